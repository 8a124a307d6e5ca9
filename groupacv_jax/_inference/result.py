"""The result of a study."""

import dataclasses
import numbers
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._allocation.plan import Plan
from .._core.inputs import is_traced
from .._statistics.definition import OVERFLOW, AbstractDefinition
from .errors import MOST_COVARYING, Fit
from .intervals import Asymmetry, interval

Targets = np.float64 | Float[np.ndarray, "*shape"]

#: A result with more targets than this prints only its first and last few. It is taken for a
#: field, in which constant points, such as a boundary, are no cause for a warning.
_MOST_PRINTED, _PRINTED_ENDS = 24, 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """What `estimate`, `combine` and `run_plan` return. It is a pytree.

    With one target the first three attributes are numbers, and otherwise arrays of one shape. An
    array of levels or thresholds is on the first axis. `MeanAndVariance` gives model 0's means,
    then the lower triangle of its outputs' covariance, row by row.

    Attributes:
        value: The estimate.
        standard_error: Its standard deviation.
        degrees_of_freedom: How well `standard_error` is known. Infinite for known moments.
        cost: The cost of all the runs, with the pilot, failed runs and those read from a store.
            `None` if the costs are not known.
        evaluations: Those runs, model by model.
        failures: How many of each model's runs failed and were skipped. `None` from `combine`.
        plan: The plan that was run. `None` from `combine` and `run_plan`.
        covariance: The covariance of `value.ravel()`. `None` for more than 256 targets.
        reached: Whether a target accuracy was met. `None` without one.
        targets: The name of each entry of `value.ravel()`. `None` for more than 256 targets.
        models: The models' names, if they have any.

    Example:
        ```python
        result = gacv.combine(table)
        print(result.value, result.standard_error, result.evaluations)
        ```
    """

    value: Targets
    standard_error: Targets
    degrees_of_freedom: Targets
    cost: float | None
    evaluations: Int[np.ndarray, " models"]
    failures: Int[np.ndarray, " models"] | None
    plan: Plan | None
    covariance: Float[np.ndarray, "targets targets"] | None = None
    reached: bool | None = None
    targets: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    models: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    _asymmetry: Asymmetry | None = None

    def interval(self, level: float = 0.95) -> tuple[Targets, Targets]:
        """A confidence interval for each target.

        It is Student's if the runs look normal. Otherwise it leans the way they are skewed. It
        stays within the statistic's range, and is one-sided for a tail that no run has reached.

        Args:
            level: The chance that an interval holds its target.

        Returns:
            The lower and the upper ends, each shaped like `value`.

        Raises:
            ValueError: If `level` is not between 0 and 1, or if the result is being traced.

        Example:
            ```python
            low, high = gacv.combine(table).interval(0.99)
            ```
        """
        if not (np.ndim(level) == 0 and _is_real(level) and 0 < level < 1):
            raise ValueError(
                f"level must lie between 0 and 1, but it is {level!r:.40}. For a 95% interval "
                "pass 0.95."
            )
        numbers = self.value, self.standard_error, self.degrees_of_freedom
        if is_traced(numbers):
            raise ValueError(
                "interval needs a concrete result. Call it outside jit, vmap and grad."
            )
        value, error, freedom = map(np.ravel, np.broadcast_arrays(*map(np.asarray, numbers)))
        low, high = interval(value, error, freedom, jax.device_get(self._asymmetry), float(level))
        return low.reshape(np.shape(self.value))[()], high.reshape(np.shape(self.value))[()]

    def __repr__(self) -> str:
        if is_traced(self.value):
            return f"Estimate(value={self.value}, standard_error={self.standard_error})"
        table = np.stack([np.ravel(x) for x in (self.value, self.standard_error, *self.interval())])
        count = table.shape[1]

        def line(index: int) -> str:
            place = ", ".join(map(str, np.unravel_index(index, np.shape(self.value))))
            named = self.targets is not None and len(self.targets) == count
            name = self.targets[index] if self.targets and named else f"target {place}".strip()
            return f"{name}: {_describe(*table[:, index])}"

        if count <= _MOST_PRINTED:
            lines = list(map(line, range(count)))
        else:
            lines = [*map(line, range(_PRINTED_ENDS)), _summary(self.value, table)]
            lines += map(line, range(count - _PRINTED_ENDS, count))
        runs = f"runs of each model: {self._by_model(self.evaluations)}"
        lines.append(
            runs if self.cost is None or np.ndim(self.cost) else f"{runs}; cost {self.cost:.6g}"
        )
        if self.failures is not None and self.failures.any():
            lines.append(f"failed and skipped: {self._by_model(self.failures)}")
        if self.reached is not None:
            lines.append(f"the target accuracy was {'' if self.reached else 'not '}reached")
        return "\n".join(lines)

    def _by_model(self, counts: Int[np.ndarray, " models"]) -> str:
        # Under `vmap` every result has the same counts.
        counts = np.asarray(counts).reshape(-1, np.shape(counts)[-1])[0]
        if self.models is None:
            return ", ".join(map(str, counts))
        return ", ".join(f"{name} {n}" for name, n in zip(self.models, counts, strict=False))


def to_estimate(fit: Fit, definition: AbstractDefinition, **fields: Any) -> Estimate:
    """The result for the user, with a warning for what is doubtful."""
    if not (np.isfinite(fit.value).all() and np.isfinite(fit.variance).all()):
        raise ValueError(OVERFLOW)
    error, few = np.sqrt(fit.variance), len(fit.value) <= MOST_COVARYING
    covariance = None
    if fit.correlation is not None:
        covariance = fit.correlation * error * error[:, None]
        np.fill_diagonal(covariance, fit.variance)
    result = Estimate(
        value=fit.value.reshape(definition.shape)[()],
        standard_error=error.reshape(definition.shape)[()],
        degrees_of_freedom=fit.freedom.reshape(definition.shape)[()],
        covariance=covariance,
        targets=tuple(definition.names()) if few else None,
        _asymmetry=Asymmetry(fit.skew, fit.indicator, fit.limits, fit.runs),
        **fields,
    )
    for text in _doubts(result, fit, definition):
        warnings.warn(text, stacklevel=4)
    return result


def _doubts(result: Estimate, fit: Fit, definition: AbstractDefinition) -> list[str]:
    def named(which: np.ndarray) -> str:
        others = f" (and {which.sum() - 1} more)" if which.sum() > 1 else ""
        return definition.names()[np.argmax(which)] + others

    doubts = []
    if (negative := fit.value < fit.limits.low).any():
        doubts.append(
            f"The estimate of the {named(negative)} is negative, {fit.value[negative][0]:.3g}. It "
            "is reported as it is, since clipping would bias it. More runs of model 0 will help."
        )
    low, high = map(np.ravel, result.interval())
    beyond = (fit.limits.unseen != 0) | np.isinf(high - low)
    if definition.outputs > _MOST_PRINTED and not definition.constant.all():
        beyond &= ~definition.constant
    if beyond.any():
        doubts.append(
            f"The {named(beyond)} is about a tail that model 0's {fit.runs} runs have hardly "
            "reached, so its interval is one-sided. Rely on that interval rather than on the "
            "value, or run model 0 more often."
        )
    constant = (fit.variance == 0) & (fit.freedom < np.inf)
    of_outputs = (definition.linear or definition.pointwise) and len(constant) <= _MOST_PRINTED
    if constant.all() or (constant.any() and of_outputs):
        doubts.append(
            "A standard error is zero, because the runs showed no variation. Unless the output is "
            "constant, they have missed a rare event and the interval is too narrow."
        )
    return doubts


def _is_real(level: object) -> bool:
    return isinstance(level, numbers.Real) or np.asarray(level).dtype.kind == "f"


def _summary(value: Targets, table: Float[np.ndarray, "4 targets"]) -> str:
    values, errors = table[:2]
    return (
        f"... {len(values)} targets in all, of shape {np.shape(value)}, from {values.min():.4g} to "
        f"{values.max():.4g}, with standard errors up to {errors.max():.2g}"
    )


def _describe(value: float, error: float, low: float, high: float) -> str:
    # Show the value down to the error's second digit.
    finer = np.log10(abs(value) / error) if 0 < error < abs(value) < np.inf else 0 if error else 12
    digits = min(int(finer) + 3, 17)
    return (
        f"{value:.{digits}g} with standard error {error:.2g}; "
        f"95% interval {low:.{digits}g} to {high:.{digits}g}"
    )
