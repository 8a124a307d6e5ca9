"""The mean of one output or of several."""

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
    known_table,
    read_known,
)
from .checks import check_covariance, check_square
from .definition import AbstractDefinition, default_shape
from .pilot import centred_pilot, sample_covariance


class Mean(AbstractStatistic):
    """The mean of each of model 0's outputs.

    Args:
        covariance: Of all models' outputs, model by model: (models · outputs)².
        outputs: How many outputs each model has.
        known_means: `{model: value}` for cheap models whose means are known exactly.
        known_variances: Accepted as by the other statistics. It has no bearing on a mean.
        precision: `"single"` computes in 32 bits, which needs no 64-bit mode.
    """

    #: One matrix, or after `per_output` one for each output.
    _given: Float[Array, "*blocks entries entries"]
    known_means: dict[int, Float[Array, " outputs"]]
    outputs: int = eqx.field(static=True)
    _separable: bool = eqx.field(static=True)

    def __init__(
        self,
        covariance: Numbers,
        outputs: int = 1,
        *,
        known_means: Known = None,
        known_variances: Known = None,
        precision: Precision = "double",
        _separable: bool = False,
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
        self.known_means = read_known("known_means", known_means, models, self.outputs, dtype)

    @classmethod
    def per_output(
        cls, covariances: Numbers, *, known_means: Known = None, precision: Precision = "double"
    ) -> "Mean":
        """Several means, from one covariance per output: (outputs, models, models).

        Nothing is known across outputs, so no output helps to estimate another.
        """
        stack = read_numbers("covariances", covariances, float_type(precision))
        if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or stack.size == 0:
            raise ValueError(
                f"covariances has shape {stack.shape}. Give one square matrix per output: "
                "(outputs, models, models)."
            )
        if isinstance(stack, np.ndarray):
            for output, matrix in enumerate(stack):
                check_covariance(f"covariances[{output}]", matrix, 1)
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
        values: Numbers,
        *,
        known_means: Known = None,
        known_variances: Known = None,
        precision: Precision = "double",
    ) -> "Mean":
        """From all models run on the same inputs: (samples, models[, outputs])."""
        centred = centred_pilot(values, precision, lambda outputs: outputs)
        return cls(
            sample_covariance(centred, centred),
            centred.shape[2],
            known_means=known_means,
            known_variances=known_variances,
            precision=precision,
        )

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
        return self._defined().for_outputs(default_shape(self.outputs))

    @property
    def _layout(self) -> Layout:
        blocks, width = (self.outputs, 1) if self._separable else (1, self.outputs)
        known = known_entries(self.known_means, width, range(width))
        return Layout(self._given.shape[-1] // width, self._given.dtype, blocks, width, known=known)

    def _blocks(self) -> Blocks:
        first = self._given if self._separable else self._given[None]
        if not self.known_means:
            return Blocks(first)
        values = known_table(self.known_means, self.num_models, self.outputs, self.dtype)
        return Blocks(first, values=values.T if self._separable else values.reshape(1, -1))


class MeanDefinition(AbstractDefinition):
    """What the class `Mean` stands for as `statistic=`."""

    name: ClassVar[str] = "mean"
    linear: ClassVar[bool] = True

    @property
    def identity(self) -> str:
        return "Mean"

    def features(
        self, values: Float[Any, "samples outputs"], model: int
    ) -> Float[Any, "samples outputs 1"]:
        return values[:, :, None]

    def reduce(self, means: Float[Any, "outputs 1"]) -> Float[Any, " outputs"]:
        return means[:, 0]

    def known(
        self, models: int, known_means: Known, known_variances: Known
    ) -> Float[np.ndarray, "models outputs"]:
        table = np.full((models, self.outputs), np.nan)
        with jax.enable_x64(True):
            read_known("known_variances", known_variances, models, self.outputs, float)
            known = read_known("known_means", known_means, models, self.outputs, float)
        for model, value in known.items():
            table[model] = value
        return table

    def holding(self, first: np.ndarray, factors: np.ndarray | None, **options: Any) -> Mean:
        given = {"known_means": options["known_means"], "precision": options["precision"]}
        if len(first) > 1 and options["separable"]:
            return Mean.per_output(first, **given)
        return Mean(dense(first, 1), self.outputs, **given)
