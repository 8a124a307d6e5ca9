"""The mean of one output or of several."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.inputs import Numbers, Precision, float_type, read_integer, read_numbers
from .base import (
    AbstractStatistic,
    Blocks,
    Known,
    Layout,
    count_models,
    dense,
    known_entries,
    known_or_nan,
    known_table,
    read_known,
)
from .checks import check_covariance, check_covariances, check_square
from .definition import MOST_PRINTED, AbstractDefinition, Limits, default_shape
from .incomplete import made_valid
from .pilot import flat_outputs, labelled, read_pilot


class Mean(AbstractStatistic):
    """The mean of each of model 0's outputs.

    Args:
        covariance: Of all models' outputs, model by model: (models · outputs)².
        outputs: How many outputs each model has.
        known_means: `{model: value}` for cheap models whose means are known exactly. They may be
            traced, and `run_plan` passes derivatives through them.
        known_variances: Accepted as by the other statistics. It has no bearing on a mean.
        precision: `"single"` computes in 32 bits, which needs no 64-bit mode.

    Raises:
        ValueError: If the covariance is not finite, symmetric and positive semidefinite, or if
            64-bit mode is off in double precision.

    Example:
        ```python
        gacv.Mean([[1.0, 0.9], [0.9, 1.0]], known_means={1: 0.5})
        ```
    """

    #: One matrix, or after `per_output` one for each output.
    _given: Float[Array, "*blocks entries entries"]
    known_means: dict[int, Float[Array, " outputs"]]
    outputs: int = eqx.field(static=True)
    _separable: bool = eqx.field(static=True)
    #: Whether the one matrix is a sum over outputs. The known means are then those of all outputs.
    _shared: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        covariance: Numbers,
        outputs: int = 1,
        *,
        known_means: Known = None,
        known_variances: Known = None,
        precision: Precision = "double",
        _separable: bool = False,
        _shared: bool = False,
    ) -> None:
        dtype = float_type(precision)
        self.outputs = read_integer("outputs", outputs, 1)
        matrix = read_numbers("covariance", covariance, dtype)
        if _separable:
            models = matrix.shape[-1]
        else:
            check_square("covariance", matrix)
            models = count_models("covariance", len(matrix), self.outputs)
            check_covariance("covariance", matrix, self.outputs)
        read_known("known_variances", known_variances, models, self.outputs, dtype)
        self._given, self._separable = jnp.asarray(matrix), _separable
        self._shared, width = _shared, self.outputs
        if isinstance(known_means, Mapping) and known_means:
            known_means = {model: flat_outputs(mean) for model, mean in known_means.items()}
            if _shared:
                width = read_numbers("known_means", next(iter(known_means.values())), dtype).size
        self.known_means = read_known("known_means", known_means, models, width, dtype)

    @classmethod
    def per_output(
        cls, covariances: Numbers, *, known_means: Known = None, precision: Precision = "double"
    ) -> "Mean":
        """Several means, from one covariance for each output.

        Nothing is known across outputs, so no output helps to estimate another.

        Args:
            covariances: An array (outputs, models, models).
            known_means: As for `Mean`.
            precision: As for `Mean`.

        Returns:
            The statistic, with a target for each output.

        Raises:
            ValueError: If a matrix is no covariance.

        Example:
            ```python
            gacv.Mean.per_output([[[1.0, 0.9], [0.9, 1.0]], [[4.0, 1.9], [1.9, 1.0]]])
            ```
        """
        stack = read_numbers("covariances", covariances, float_type(precision))
        if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or stack.size == 0:
            raise ValueError(
                f"covariances has shape {stack.shape}. Give one square matrix per output: "
                "(outputs, models, models)."
            )
        if isinstance(stack, np.ndarray):
            check_covariances("covariances", stack, 1)
        several = len(stack) > 1
        return cls(
            stack if several else stack[0],
            len(stack),
            known_means=known_means,
            precision=precision,
            _separable=several,
        )

    @classmethod
    def from_pilot(
        cls,
        values: Any,
        *,
        high_fidelity: str | int | None = None,
        known_means: Known = None,
        known_variances: Known = None,
        precision: Precision = "double",
        shared: bool = False,
    ) -> "Mean":
        """From runs of the models, with or without holes.

        With too few samples to show how different outputs covary, the result is as from
        `per_output`. Two models that ran together too seldom never do in a plan.

        Args:
            values: (samples, models) or (samples, models, outputs), with NaN where a model was not
                run; or a DataFrame, or a dict of vectors, whose names are kept. In a dict or a list
                of the models, each may have a pytree of arrays with a row for each sample.
            high_fidelity: The name or number of the column to estimate, if it is not the first.
            known_means: As for `Mean`. A model may be given by its name.
            known_variances: Likewise.
            precision: As for `Mean`.
            shared: Whether all outputs get one set of weights, which is planned on the sum of their
                covariances. `run_plan` runs such a plan on any number of outputs, so a plan for a
                gradient can run under `grad` of the value. A list then holds the models' runs.

        Returns:
            The statistic, with the high-fidelity model as model 0.

        Raises:
            ValueError: If a value is infinite, or if there are too few samples.

        Example:
            ```python
            gacv.Mean.from_pilot(table)
            ```
        """
        pilot = read_pilot(values, high_fidelity, precision, lambda outputs: 1, by_model=shared)
        centred, known = pilot.centred(), pilot.known(known_means, known_variances)
        if shared:
            each, apart = pilot.covariances(centred[..., None])
            mean = cls(
                each.sum(axis=0),
                known_means=known["known_means"],
                precision=precision,
                _shared=True,
            )
            return labelled(mean, pilot.given.names, apart)
        _, models, outputs = centred.shape
        separable = outputs > 1 and pilot.complete_samples <= models * outputs
        moments, apart = (
            pilot.covariances(centred[..., None]) if separable else pilot.covariance(centred)
        )
        mean = cls(moments, outputs, **known, precision=precision, _separable=separable)
        return labelled(mean, pilot.given.names, apart, pilot.given.outputs)

    @classmethod
    def from_partial(
        cls,
        covariance: Numbers,
        outputs: int = 1,
        *,
        known_means: Known = None,
        precision: Precision = "double",
    ) -> "Mean":
        """From a covariance of which only some entries are known.

        No plan runs two models together whose covariance is not known. Their entries are filled
        with stand-ins, so do not ask an estimator for the variance of counts that do.

        Args:
            covariance: As for `Mean`, or for `per_output`, with NaN for what is not known. It is
                enough to give an entry in one triangle.
            outputs: As for `Mean`.
            known_means: As for `Mean`.
            precision: As for `Mean`.

        Returns:
            The statistic.

        Raises:
            ValueError: If a variance is NaN, if the known entries contradict each other, or if
                the matrix is traced.

        Example:
            ```python
            gacv.Mean.from_partial([[4, 3.94, np.nan], [3.94, 3.9, 3.7], [np.nan, 3.7, 3.6]])
            ```
        """
        return cls._made_valid(covariance, outputs, known_means, precision, mend=False)

    @classmethod
    def nearest(
        cls,
        covariance: Numbers,
        outputs: int = 1,
        *,
        known_means: Known = None,
        precision: Precision = "double",
    ) -> "Mean":
        """From a covariance that may be indefinite, as rounded or separate estimates often are.

        The variances are kept, and the correlations move as little as they can while staying a
        small margin from singular. A warning says by how much. A valid matrix is left as it is.

        Args:
            covariance: As for `from_partial`.
            outputs: As for `Mean`.
            known_means: As for `Mean`.
            precision: As for `Mean`.

        Returns:
            The statistic.

        Raises:
            ValueError: If the matrix is not symmetric, has a negative variance, or is traced.

        Example:
            ```python
            gacv.Mean.nearest([[1, 0.99, 0.9], [0.99, 1, 0.99], [0.9, 0.99, 1]])  # Warns.
            ```
        """
        return cls._made_valid(covariance, outputs, known_means, precision, mend=True)

    @classmethod
    def _made_valid(
        cls, covariance: Numbers, outputs: int, known: Known, precision: Precision, *, mend: bool
    ) -> "Mean":
        dtype, outputs = float_type(precision), read_integer("outputs", outputs, 1)
        given = read_numbers("covariance", covariance, np.float64)
        if not isinstance(given, np.ndarray):
            raise ValueError(
                "covariance is traced, but it is completed and mended on the host. Do that outside "
                "jit, vmap and grad; the result can be used inside them."
            )
        options: dict[str, Any] = {"known_means": known, "precision": precision}
        if given.ndim == 3 and given.size:
            check_square("Each matrix of covariance", given[0])
            stack, apart = made_valid(given, 1, dtype, mend=mend)
            return labelled(cls.per_output(stack, **options), None, apart)
        check_square("covariance", given)
        count_models("covariance", len(given), outputs)
        stack, apart = made_valid(given[None], outputs, dtype, mend=mend)
        return labelled(cls(stack[0], outputs, **options), None, apart)

    @property
    def covariance(self) -> Float[Array, "*batch entries entries"]:
        """As the constructor takes it. After `per_output` it is zero across outputs."""
        if not self._separable:
            return self._given
        spread = jnp.vectorize(lambda blocks: dense(blocks, 1), signature="(b,n,n)->(m,m)")
        return spread(self._given)

    @classmethod
    def _defined(cls) -> AbstractDefinition:
        return MeanDefinition()

    @property
    def definition(self) -> AbstractDefinition:
        """What these are the moments of."""
        return self._defined().for_outputs(default_shape(self.outputs)).named(self._output_names)

    @property
    def _layout(self) -> Layout:
        blocks, width = (self.outputs, 1) if self._separable else (1, self.outputs)
        known = known_entries(self.known_means, width, range(width))
        return Layout(self._given.shape[-1] // width, self._given.dtype, blocks, width, known=known)

    def _blocks(self) -> Blocks:
        first = self._given if self._separable else self._given[None]
        if not self.known_means:
            return Blocks(first)
        # One finite number then stands for all outputs, since no plan depends on the values.
        known = {
            m: x.sum(keepdims=True) if self._shared else x for m, x in self.known_means.items()
        }
        values = known_table(known, self.num_models, self.outputs, self.dtype)
        return Blocks(first, values=values.T if self._separable else values.reshape(1, -1))


class MeanDefinition(AbstractDefinition):
    """What the class `Mean` stands for as `statistic=`."""

    name: ClassVar[str] = "mean"
    linear: ClassVar[bool] = True
    straight: ClassVar[bool] = True

    @property
    def identity(self) -> str:
        return "Mean"

    def features(
        self, values: Float[Any, "samples outputs"], model: int
    ) -> Float[Any, "samples outputs 1"]:
        return values[:, :, None]

    def reduce(self, means: Float[Any, "outputs 1"]) -> Float[Any, " outputs"]:
        return means[:, 0]

    def at_means(self, of_outputs: Float[np.ndarray, " outputs"]) -> Float[np.ndarray, " outputs"]:
        return of_outputs

    def limits_of_means(self, plain: Any, others: Any, runs: int) -> Limits:
        binary = others == 0
        if self.outputs > MOST_PRINTED:
            # In a field, a point that is always 0 or always 1 is taken for a boundary.
            binary = binary & (plain > 0) & (plain < 1)
        return super().limits_of_means(plain, others, runs).with_proportions(binary, plain)

    def known(
        self, models: int, known_means: Known, known_variances: Known
    ) -> Float[np.ndarray, "models outputs"]:
        with jax.enable_x64(True):
            read_known("known_variances", known_variances, models, self.outputs, float)
            known = read_known("known_means", known_means, models, self.outputs, float)
        return known_or_nan(known, models, self.outputs)

    def holding(self, first: np.ndarray, factors: np.ndarray | None, **options: Any) -> Mean:
        given = {"known_means": options["known_means"], "precision": options["precision"]}
        if len(first) > 1 and options["separable"]:
            return Mean.per_output(first, **given)
        return Mean(dense(first, 1), self.outputs, **given)
