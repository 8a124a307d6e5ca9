"""What is estimated: features of a run, and a function of their means.

Planning, combining and intervals all derive from a definition, and none asks which class it has.
`deviation.py` is a short example of one.
"""

import abc
import copy
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.compiling import compiled
from .._core.errors import InputError
from .._core.inputs import Precision, float_type, is_traced
from .base import AbstractStatistic, Known
from .influence import Influence
from .observed import Fitted, Observed, namespace
from .pilot import labelled, read_pilot
from .tally import Prior

Means = Float[np.ndarray, "targets features"]

#: Features are computed for this many numbers at a time, which bounds their memory.
CHUNK_CELLS = 2**20
#: The most outputs, or targets. At this size a study takes tens of gigabytes.
MOST_TARGETS = 2**21
#: A result with more targets than this prints only its first and last few. It is taken for a
#: field, in which constant points, such as a boundary, are no cause for a warning.
MOST_PRINTED = 24


class Limits(NamedTuple):
    """What a definition knows of its targets' intervals, beyond their standard errors."""

    low: Float[Any, " targets"]
    high: Float[Any, " targets"]
    #: The runs of model 0.
    runs: Float[Any, " targets"]
    #: +1 where none of those bounds the target from above, and −1 from below.
    unseen: Int[Any, " targets"]
    #: Whether it is a proportion, whose variance follows from its value.
    proportion: Bool[Any, " targets"]
    #: Whether it is a spread, whose error is in proportion to its value.
    spread: Bool[Any, " targets"]
    #: Rising errors of the linearised target, and the values of the target that they stand for.
    #: They are NaN for a target that has no such curve.
    curve: Float[np.ndarray, "targets 2 points"] | None = None

    @property
    def has_curve(self) -> Bool[np.ndarray, " #targets"] | bool:
        return False if self.curve is None else ~np.isnan(self.curve[:, 0, 0])

    def with_proportions(
        self, which: Bool[Any, " targets"], plain: Float[Any, " targets"]
    ) -> "Limits":
        """With some targets as proportions, of which model 0's own runs give the `plain` values."""
        xp = namespace(which, plain)
        events = xp.rint(plain * self.runs)
        return self._replace(
            low=xp.where(which, 0.0, self.low),
            high=xp.where(which, 1.0, self.high),
            unseen=xp.where(
                which, xp.where(events == 0, 1, xp.where(events == self.runs, -1, 0)), self.unseen
            ),
            proportion=which,
        )


class AbstractDefinition(eqx.Module):
    """A statistic: each *target* is `reduce` of the means of model 0's `features`.

    A subclass gives those two and `name`; the rest has defaults for a statistic with one target
    for each output. Both must work on NumPy arrays without compiling, and on JAX arrays under any
    transformation: `observed.namespace` picks the module.

    A cheap model's features may be any function of its outputs. They help most if they predict
    model 0's, for which `fit` can learn centres, scales and regressions from the runs.
    """

    name: eqx.AbstractClassVar[str]
    #: Whether a target is the mean of its first feature. Such targets can help each other.
    linear: ClassVar[bool] = False
    #: Whether a linear target has two more features a and b, and is E e − E a · E b. The product
    #: is estimated from pairs of distinct samples, without bias. Such a class gives `holding` too.
    pairwise: ClassVar[bool] = False
    #: Whether a target depends on one output alone.
    pointwise: ClassVar[bool] = True
    #: Whether the features, and so the estimate, have a useful derivative in the outputs.
    smooth: ClassVar[bool] = True
    #: Whether a cheap model's features rest on its outputs being a straight line from model 0's.
    straight: ClassVar[bool] = False
    #: Whether a cheap model's features are what model 0's are expected to be, as for the tails.
    calibrated: ClassVar[bool] = False
    #: Whether the features that were fitted to a pilot serve for any runs, as `run_plan` needs.
    traceable: ClassVar[bool] = True
    #: Whether the targets are in different units, so that the sum of their variances means nothing.
    mixed_units: ClassVar[bool] = False

    #: The shape of one run's outputs, which `for_outputs` sets.
    output_shape: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)
    #: A name for each output, if they have any.
    output_names: tuple[str, ...] | None = eqx.field(
        static=True, default=None, kw_only=True, repr=False
    )
    #: What `fit` gave.
    fitted: Fitted | None = eqx.field(default=None, kw_only=True, repr=False)

    # Equinox makes each bound method a module, which would take most of a small study's time.
    __getattribute__ = object.__getattribute__

    @abc.abstractmethod
    def features(
        self, values: Float[Any, "samples outputs"], model: int
    ) -> Float[Any, "samples #targets features"]:
        """The features of one model's runs, for each target or for all alike."""

    @abc.abstractmethod
    def reduce(self, means: Float[Any, "targets features"]) -> Float[Any, " targets"]:
        """Each target from its own row of means. It is NaN for means that nothing could have."""

    def fit(self, observed: Observed) -> Fitted:
        """Arrays for `features` and `reduce` to use, each with the models on its first axis.

        If `fitted` is set already, a plan's weights rest on it, and it is to be kept.
        """
        return {}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result, whose flattened entries are the targets."""
        return self.output_shape

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The least and the greatest value that the targets can have."""
        return -np.inf, np.inf

    @property
    def constant(self) -> Any:
        """Whether `fit` found that each target's output never varied, if it looks for that."""
        return np.False_

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments that a saved plan can hold, in JSON's types."""
        return {}

    @property
    def identity(self) -> str:
        """How a program writes this statistic. Stores and saved plans know it by this."""
        arguments = ", ".join(f"{name}={value}" for name, value in self.settings.items())
        return f"{type(self).__name__}({arguments})"

    def __repr__(self) -> str:
        return self.identity

    def names(self) -> list[str]:
        """A name for each target."""
        return self._at_outputs([self.name])

    def jacobian(self, means: Means) -> Means:
        """The derivative of `reduce`. Times the features, it gives the influence values."""
        with jax.enable_x64(True):
            return np.asarray(_jacobian(self, means))

    def traced_jacobian(
        self, means: Float[Array, "targets features"]
    ) -> Float[Array, "targets features"]:
        # A target depends on its own row alone, so one step serves all rows at once.
        step = jnp.zeros(means.shape[1], means.dtype)
        return jax.jacfwd(lambda step: self.reduce(means + step[None]))(step)

    def prior(self, means: Float[np.ndarray, "models targets features"]) -> Prior | None:
        """What theory expects of the influence values, given each model's features' means."""
        return None

    def at_means(self, of_outputs: Float[np.ndarray, " outputs"]) -> Float[np.ndarray, " targets"]:
        """An output's number at each target that is its plain mean, and zero at the others."""
        return np.zeros(self.targets)

    def ordered(self, value: Float[Any, " targets"]) -> Float[Any, " targets"]:
        """The estimates, made consistent with each other."""
        return value

    def limits(self, means: Means, jacobian: Means, plain: Means, runs: int) -> Limits:
        """From the estimated `means`, and the `plain` means of model 0's `runs` alone.

        The standard errors were measured with this `jacobian`.
        """
        low, high = (np.broadcast_to(np.asarray(x, float), self.targets) for x in self.bounds)
        zeros, spread = np.zeros(self.targets, int), (low == 0) & (high == np.inf)
        return Limits(low, high, np.zeros(self.targets) + runs, zeros, zeros > 0, spread)

    def within_curve(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on each target that follow from these on the others."""
        return np.full(self.targets, -np.inf), np.full(self.targets, np.inf)

    def limits_of_means(self, plain: Any, others: Any, runs: int) -> Limits:
        """`limits` if `linear`. `others` counts each output's values that are not 0 or 1."""
        return self.limits(plain, plain, plain, runs)

    def doubts(self, value: Any, variance: Any, correlation: Any, observed: Observed) -> list[str]:
        """Warnings, where the estimates or the runs contradict what the method assumes."""
        return []

    def doubts_of_inputs(self, runs: Callable[[], tuple[np.ndarray, np.ndarray]]) -> list[str]:
        """Likewise, where a call of `runs` gives some inputs and model 0's outputs on them."""
        return []

    def known(
        self, models: int, known_means: Known, known_variances: Known
    ) -> Float[np.ndarray, "models targets"]:
        """The cheap models' values of the targets where they are known, and NaN elsewhere."""
        if known_means or known_variances:
            raise InputError(
                "{known_means} and {known_variances} help a mean or a variance, but would have no "
                "effect on the {name}. Leave them out.",
                name=self.name,
            )
        return np.full((models, self.targets), np.nan)

    def holding(
        self,
        first: Float[np.ndarray, "blocks entries entries"],
        factors: Float[np.ndarray, "blocks entries entries"] | None,
        **options: Any,
    ) -> AbstractStatistic:
        """The object that holds these covariances of the influence values, for the estimators.

        There is a block for each target or, if `linear`, perhaps one for all. `factors` are the
        covariances of the feature a, if `pairwise`. The `options` are `precision`, `known_means`,
        `known_variances` and whether the result may be `separable`.
        """
        return Influence(first, self, options["precision"], self.targets // len(first))

    def for_outputs(self, shape: tuple[int, ...]) -> Self:
        """This statistic for models whose runs have this shape."""
        return self.replaced(output_shape=shape).within_limit()

    def named(self, outputs: tuple[str, ...] | None) -> Self:
        """This statistic for outputs with these names. `None` keeps any that it has."""
        return self if outputs is None else self.replaced(output_names=outputs)

    def within_limit(self) -> Self:
        if max(self.outputs, self.targets) > MOST_TARGETS:
            raise InputError(
                "The models have {outputs:,} output(s) and the result would have {targets:,} "
                "value(s), but the limit for each is {most:,}. Return the field on a coarser grid, "
                "or only the part that is of interest.",
                outputs=self.outputs,
                targets=self.targets,
                most=MOST_TARGETS,
            )
        return self

    def adapted(self, observed: Observed) -> Self:
        """This statistic with what it learns from the runs."""
        return self.replaced(fitted=self.fit(observed))

    def replaced(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    @property
    def outputs(self) -> int:
        return math.prod(self.output_shape)

    @property
    def shown_outputs(self) -> tuple[str, ...] | None:
        """The names of the outputs by which the result is laid out."""
        return self.output_names

    @property
    def targets(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> int:
        """The most features that one run has, over all targets."""
        return self.targets * (3 if self.pairwise or not self.linear else 1)

    def from_pilot(
        self,
        values: Any,
        *,
        high_fidelity: str | int | None = None,
        precision: Precision = "double",
    ) -> AbstractStatistic:
        """The moments for estimators to plan with, from runs with or without holes.

        Args:
            values: As for `Mean.from_pilot`.
            high_fidelity: Likewise.
            precision: As for `Mean`.

        Returns:
            An object for any estimator, `search` and `save_plan`. It holds the covariance of the
            models' influence values, and what the statistic has fitted to the pilot.

        Raises:
            ValueError: If the values are traced or infinite, or if they are too few.

        Example:
            ```python
            gacv.MLBLUE(gacv.CVaR(0.9).from_pilot(pilot), costs)
            ```
        """
        float_type(precision)
        if is_traced(values):
            raise ValueError(
                f"values is traced, but the {self.name} is fitted to its pilot on the host. Call "
                "from_pilot outside jit, vmap and grad; its result can be used inside them."
            )
        pilot = read_pilot(values, high_fidelity, precision, lambda outputs: 1)
        pilot = pilot._replace(values=np.asarray(pilot.values, float))
        samples, models, outputs = pilot.values.shape
        observed = Observed(models, outputs, pilot.by_pattern())
        blank = self.replaced(fitted=None).named(pilot.given.outputs)
        fitted = blank.for_outputs(pilot.shape).adapted(observed)
        ran = np.ones((samples, models), bool) if pilot.ran is None else pilot.ran
        runs = [pilot.values[ran[:, m], m] for m in range(models)]
        means = np.stack([fitted.mean_features(runs[m], m) for m in range(models)])
        jacobian = fitted.checked_jacobian(means[0])
        influence = np.full((samples, models, fitted.targets), np.nan)
        for m in range(models):
            influence[ran[:, m], m] = fitted.influence(runs[m], m, jacobian)
        if not np.isfinite(influence[ran]).all():
            raise ValueError(OVERFLOW)
        joint = fitted.linear and pilot.complete_samples > models * fitted.targets
        influence = np.expand_dims(pilot.centred(influence), 2 if joint else 3)
        covariances, apart = pilot.covariances(influence, fitted.prior(means))
        if not np.isfinite(covariances).all():
            raise ValueError(OVERFLOW)
        held = fitted.holding(covariances, None, precision=precision)
        return labelled(held, pilot.given.names, apart, pilot.given.outputs)

    def mean_features(self, values: Float[np.ndarray, "samples outputs"], model: int) -> Means:
        """The means of one model's features."""
        first = self.features(values[:1], model)[0]
        chunks = _chunks(values, first.size)
        total = sum((self.features(chunk, model) - first).sum(axis=0) for chunk in chunks)
        return np.broadcast_to(first + total / len(values), (self.targets, first.shape[-1]))

    def influence(
        self, values: Float[np.ndarray, "samples outputs"], model: int, jacobian: Means
    ) -> Float[np.ndarray, "samples targets"]:
        """One model's influence values, but for a constant."""
        features = (self.features(chunk, model) for chunk in _chunks(values, jacobian.size))
        return np.concatenate([np.einsum("stf,tf->st", each, jacobian) for each in features])

    def checked_jacobian(self, means: Means) -> Means:
        """`jacobian`, refusing means at which the statistic or its derivative is not finite."""
        if not np.isfinite(means).all():
            raise ValueError(OVERFLOW)
        jacobian = self.jacobian(means)
        for what, array in (("", self.reduce(means)[:, None]), ("the derivative of ", jacobian)):
            if not np.isfinite(array).all():
                target = np.flatnonzero(~np.isfinite(array).all(axis=1))[0]
                raise ValueError(
                    f"{what}reduce gives NaN or infinity for the {self.names()[target]}, at the "
                    f"means of model 0's features, {np.array2string(means[target], threshold=8)}. "
                    "Look for a root or logarithm of a number that is not positive, or a division "
                    "by zero. Raw powers of large outputs cancel, so subtract a typical value."
                )
        return jacobian

    def _at_outputs(self, names: list[str]) -> list[str]:
        """Each of the `names` at each output in turn."""
        if self.outputs == 1 and self.output_names is None:
            return names
        outputs = self.output_names or [
            f"output {', '.join(map(str, index))}" for index in np.ndindex(self.output_shape)
        ]
        return [f"{name} of {output}" for name in names for output in outputs]


OVERFLOW = "The values are so large that their moments overflow. Rescale the models' outputs."


@compiled
def _jacobian(definition: AbstractDefinition, means: Any) -> Float[Array, "targets features"]:
    return definition.traced_jacobian(means)


def _chunks(values: np.ndarray, cells: int) -> list[np.ndarray]:
    rows = max(CHUNK_CELLS // cells, 1)
    return [values[start : start + rows] for start in range(0, len(values), rows)]


def default_shape(outputs: int) -> tuple[int, ...]:
    return () if outputs == 1 else (outputs,)
