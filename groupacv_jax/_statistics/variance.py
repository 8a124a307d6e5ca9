"""The variance, alone or with the mean, with exact finite-sample covariances."""

from typing import Any, ClassVar, Self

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
    dense,
    known_entries,
    known_or_nan,
    known_table,
    read_known,
)
from .checks import Fault, check_covariance, repair
from .definition import AbstractDefinition, default_shape
from .fourth_moments import (
    few_outputs,
    joint_moments,
    pair_term,
    product_rows,
    read_moments,
    triangle,
    varies_without_variance,
)
from .mean import MeanDefinition
from .observed import Fitted, Observed, namespace
from .pilot import labelled, products, read_pilot


class _AbstractSecondOrder(AbstractStatistic):
    covariance: eqx.AbstractVar[Float[Array, "entries entries"]]
    W: eqx.AbstractVar[Float[Array, "products products"]]
    outputs: eqx.AbstractVar[int]

    @classmethod
    def _defined(cls) -> AbstractDefinition:
        return VarianceDefinition()

    @property
    def definition(self) -> AbstractDefinition:
        """What these are the moments of."""
        return self._defined().for_outputs(default_shape(self.outputs)).named(self._output_names)

    def _laid_out(self, width: int, known: tuple[int, ...]) -> Layout:
        models = self.covariance.shape[-1] // self.outputs
        return Layout(models, self.covariance.dtype, width=width, pairwise=True, known=known)

    def _one_block(self, first: Array, second: Array, values: Array, fault: Array) -> Blocks:
        impossible = jnp.any(varies_without_variance(self.covariance, self.W, self.outputs))
        fault = jnp.where(impossible & (fault == 0), np.int32(Fault.INDEFINITE), fault)
        return Blocks(first[None], second[None], values.reshape(1, -1), fault)


class Variance(_AbstractSecondOrder):
    """The variance of model 0's output, or the lower triangle of its outputs' covariance.

    Args:
        covariance: As for `Mean`.
        W: With f̃ = f − E f, `W[a, b]` = Cov(f̃_a², f̃_b²). With several outputs it has a row for
            each product of two of a model's outputs (lower triangle, row by row), model by model.
        outputs: How many outputs each model has.
        known_means: Accepted as by the other statistics. It has no bearing on the variance alone;
            `MeanAndVariance` can use it.
        known_variances: `{model: value}` for cheap models whose variances are known exactly.
        precision: As for `Mean`.

    Raises:
        ValueError: If the moments do not fit each other, or no distribution has them.

    Example:
        ```python
        gacv.Variance(problem.covariance, problem.W)
        ```
    """

    covariance: Float[Array, "entries entries"]
    W: Float[Array, "products products"]
    known_variances: dict[int, Float[Array, " triangle"]]
    outputs: int = eqx.field(static=True)

    def __init__(
        self,
        covariance: Numbers,
        W: Numbers,
        outputs: int = 1,
        *,
        known_means: Known = None,
        known_variances: Known = None,
        precision: Precision = "double",
    ) -> None:
        dtype = float_type(precision)
        self.outputs = read_integer("outputs", outputs, 1)
        second, fourth = read_moments(covariance, W, self.outputs, dtype)
        self.covariance, self.W = jnp.asarray(second), jnp.asarray(fourth)
        layout = len(second) // self.outputs, self.outputs, dtype
        read_known("known_means", known_means, *layout)
        self.known_variances = read_known("known_variances", known_variances, *layout)

    @classmethod
    def from_pilot(
        cls,
        values: Any,
        *,
        high_fidelity: str | int | None = None,
        known_means: Known = None,
        known_variances: Known = None,
        precision: Precision = "double",
    ) -> Self:
        """From runs of the models, with or without holes.

        The arguments and errors are those of `Mean.from_pilot`.

        Returns:
            The statistic, with the moments of the runs.

        Example:
            ```python
            gacv.Variance.from_pilot(pilot)
            ```
        """
        pilot = read_pilot(values, high_fidelity, precision, lambda q: triangle(few_outputs(q)))
        centred, known = pilot.centred(), pilot.known(known_means, known_variances)
        covariance, apart = pilot.covariance(centred)
        W, more = pilot.covariance(pilot.centred(products(centred)))
        variance = cls(covariance, W, centred.shape[2], **known, precision=precision)
        return labelled(variance, pilot.given.names, apart + more, pilot.given.outputs)

    @property
    def _layout(self) -> Layout:
        width = triangle(self.outputs)
        return self._laid_out(width, known_entries(self.known_variances, width, range(width)))

    def _blocks(self) -> Blocks:
        covariance, fault = repair(self.covariance, self.outputs)
        values = known_table(self.known_variances, self.num_models, self.width, self.dtype)
        return self._one_block(self.W, pair_term(covariance, self.outputs), values, fault)


class MeanAndVariance(_AbstractSecondOrder):
    """Model 0's means, then its variances, each helping to estimate the other.

    Args:
        covariance: As for `Mean`.
        W: As for `Variance`.
        B: With f̃ = f − E f, `B[a, b]` = E[f̃_a f̃_b²]. It has a row for each row of `covariance`,
            and a column for each row of `W`.
        outputs: How many outputs each model has.
        known_means: `{model: value}` for cheap models whose means are known exactly.
        known_variances: Likewise for variances.
        precision: As for `Mean`.

    Raises:
        ValueError: If the moments do not fit each other, or no distribution has them.

    Example:
        ```python
        gacv.MeanAndVariance(problem.covariance, problem.W, problem.B)
        ```
    """

    covariance: Float[Array, "entries entries"]
    W: Float[Array, "products products"]
    B: Float[Array, "entries products"]
    known_means: dict[int, Float[Array, " outputs"]]
    known_variances: dict[int, Float[Array, " triangle"]]
    outputs: int = eqx.field(static=True)

    def __init__(
        self,
        covariance: Numbers,
        W: Numbers,
        B: Numbers,
        outputs: int = 1,
        *,
        known_means: Known = None,
        known_variances: Known = None,
        precision: Precision = "double",
    ) -> None:
        dtype = float_type(precision)
        self.outputs = read_integer("outputs", outputs, 1)
        second, fourth = read_moments(covariance, W, self.outputs, dtype)
        third = read_numbers("B", B, dtype)
        if third.shape != (len(second), len(fourth)):
            raise ValueError(
                f"B has shape {third.shape}, but must be {(len(second), len(fourth))}: a row for "
                "each row of covariance, and a column for each row of W."
            )
        check_covariance(
            "The joint matrix [[covariance, B], [Bᵀ, W]] (is B transposed?)",
            joint_moments(second, fourth, third, self.outputs),
            self.outputs + triangle(self.outputs),
        )
        self.covariance, self.W, self.B = map(jnp.asarray, (second, fourth, third))
        layout = len(second) // self.outputs, self.outputs, dtype
        self.known_means = read_known("known_means", known_means, *layout)
        self.known_variances = read_known("known_variances", known_variances, *layout)

    @classmethod
    def from_pilot(
        cls,
        values: Any,
        *,
        high_fidelity: str | int | None = None,
        known_means: Known = None,
        known_variances: Known = None,
        precision: Precision = "double",
    ) -> Self:
        """From runs of the models, with or without holes.

        The arguments and errors are those of `Mean.from_pilot`.

        Returns:
            The statistic, with the moments of the runs.

        Example:
            ```python
            gacv.MeanAndVariance.from_pilot(pilot)
            ```
        """
        pilot = read_pilot(values, high_fidelity, precision, lambda q: q + triangle(few_outputs(q)))
        centred, known = pilot.centred(), pilot.known(known_means, known_variances)
        features = namespace(centred).concatenate([centred, pilot.centred(products(centred))], 2)
        joint, apart = pilot.covariance(features)
        _, models, q = centred.shape
        a, b = (x.ravel() for x in np.hsplit(np.arange(len(joint)).reshape(models, -1), [q]))
        both = cls(joint[a][:, a], joint[b][:, b], joint[a][:, b], q, **known, precision=precision)
        return labelled(both, pilot.given.names, apart, pilot.given.outputs)

    @classmethod
    def _defined(cls) -> AbstractDefinition:
        return MeanAndVarianceDefinition()

    @property
    def _layout(self) -> Layout:
        q, width = self.outputs, self.outputs + triangle(self.outputs)
        known = known_entries(self.known_means, width, range(q))
        known += known_entries(self.known_variances, width, range(q, width))
        return self._laid_out(width, tuple(sorted(known)))

    def _blocks(self) -> Blocks:
        q, models = self.outputs, self.num_models
        covariance, fault = repair(self.covariance, q)
        means = known_table(self.known_means, models, q, self.dtype)
        variances = known_table(self.known_variances, models, triangle(q), self.dtype)
        return self._one_block(
            joint_moments(self.covariance, self.W, self.B, q),
            joint_moments(0 * covariance, pair_term(covariance, q), jnp.zeros_like(self.B), q),
            jnp.hstack([means, variances]),
            fault,
        )


class VarianceDefinition(AbstractDefinition):
    """What the class `Variance` stands for as `statistic=`: E ab − E a · E b for outputs a, b."""

    name: ClassVar[str] = "variance"
    linear: ClassVar[bool] = True
    straight: ClassVar[bool] = True
    pairwise: ClassVar[bool] = True
    pointwise: ClassVar[bool] = False

    @property
    def identity(self) -> str:
        return "Variance"

    def for_outputs(self, shape: tuple[int, ...]) -> Self:
        few_outputs(int(np.prod(shape)))
        return super().for_outputs(shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return default_shape(triangle(self.outputs))

    @property
    def bounds(self) -> tuple[Any, Any]:
        return np.where(np.equal(*np.tril_indices(self.outputs)), 0, -np.inf), np.inf

    def names(self) -> list[str]:
        pairs = zip(*np.tril_indices(self.outputs), strict=True)
        variances, own = self._at_outputs(["variance"]), self.output_names

        def both(a: Any, b: Any) -> str:
            return f"{own[a]} and {own[b]}" if own else f"outputs {a} and {b}"

        return [variances[a] if a == b else f"covariance of {both(a, b)}" for a, b in pairs]

    def fit(self, observed: Observed) -> Fitted:
        # No result depends on the centres, but raw products cancel badly.
        return {"centre": observed.centres()}

    def features(
        self, values: Float[Any, "samples outputs"], model: int
    ) -> Float[Any, "samples targets 3"]:
        centred = values if self.fitted is None else values - self.fitted["centre"][model][None]
        a, b = (centred[:, index] for index in np.tril_indices(self.outputs))
        return namespace(a).stack([a * b, a, b], axis=-1)

    def reduce(self, means: Float[Any, "targets 3"]) -> Float[Any, " targets"]:
        return means[:, 0] - means[:, 1] * means[:, 2]

    def known(
        self, models: int, known_means: Known, known_variances: Known
    ) -> Float[np.ndarray, "models targets"]:
        with jax.enable_x64(True):
            read_known("known_means", known_means, models, self.outputs, float)
            known = read_known("known_variances", known_variances, models, self.outputs, float)
        return known_or_nan(known, models, triangle(self.outputs))

    def holding(self, first: np.ndarray, factors: np.ndarray | None, **options: Any) -> Any:
        assert factors is not None
        del options["separable"]
        W, q = dense(first, 1), self.outputs
        squares = np.equal(*product_rows(len(W) // self.targets, q))
        covariance = dense(factors, 1)[squares][:, squares]
        possible = ~varies_without_variance(covariance, W, q)
        return Variance(covariance, W * np.outer(possible, possible), q, **options)


class MeanAndVarianceDefinition(VarianceDefinition):
    """What the class `MeanAndVariance` stands for as `statistic=`."""

    name: ClassVar[str] = "mean and variance"

    @property
    def identity(self) -> str:
        return "MeanAndVariance"

    @property
    def _means(self) -> MeanDefinition:
        return MeanDefinition().for_outputs(self.output_shape).named(self.output_names)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.outputs + triangle(self.outputs),)

    @property
    def bounds(self) -> tuple[Any, Any]:
        return np.append(np.full(self.outputs, -np.inf), super().bounds[0]), np.inf

    def names(self) -> list[str]:
        return self._means.names() + super().names()

    def features(
        self, values: Float[Any, "samples outputs"], model: int
    ) -> Float[Any, "samples targets 3"]:
        xp = namespace(values)
        means = xp.stack([values, xp.zeros_like(values), xp.zeros_like(values)], axis=-1)
        return xp.concatenate([means, super().features(values, model)], axis=1)

    def known(
        self, models: int, known_means: Known, known_variances: Known
    ) -> Float[np.ndarray, "models targets"]:
        given = models, known_means, known_variances
        return np.hstack([self._means.known(*given), super().known(*given)])

    def holding(self, first: np.ndarray, factors: np.ndarray | None, **options: Any) -> Any:
        del options["separable"]
        joint, q = dense(first, 1), self.outputs
        means = np.arange(len(joint)) % self.targets < q
        covariance, W = joint[means][:, means], joint[~means][:, ~means]
        possible = ~varies_without_variance(covariance, W, q)
        B = joint[means][:, ~means] * possible
        return MeanAndVariance(covariance, W * np.outer(possible, possible), B, q, **options)
