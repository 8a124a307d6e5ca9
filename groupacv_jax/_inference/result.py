"""The result of a study."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._allocation.plan import Plan
from .._core.errors import warn
from .._core.inputs import is_traced
from .._statistics.definition import MOST_PRINTED, OVERFLOW, AbstractDefinition
from .._statistics.observed import namespace
from .errors import MOST_COVARYING, Fit
from .intervals import Asymmetry, interval

Targets = np.float64 | Float[np.ndarray, "*shape"]

#: A result that is too long to print shows this many targets at each end.
_PRINTED_ENDS = 3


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
        design: `"sobol"` if the runs were on scrambled Sobol points, and otherwise `"random"`.
        surrogate: Whether a surrogate that was learnt from the inputs helped, and so was used.
        importance: Whether the runs were chosen with unequal chances, and weighted by them.
        bias: For an estimate of the limit of some levels, the size of the error that is thought to
            remain from the finest one. Otherwise `None`.
        total_error: The root of the sum of the squares of `standard_error` and any `bias`.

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
    design: str = dataclasses.field(default="random", metadata={"static": True})
    surrogate: bool = dataclasses.field(default=False, metadata={"static": True})
    importance: bool = dataclasses.field(default=False, metadata={"static": True})
    bias: Targets | None = None
    _asymmetry: Asymmetry | None = None
    #: Further lines to print: what the method did, and what its interval assumes.
    _notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def total_error(self) -> Targets:
        if self.bias is None:
            return self.standard_error
        return (self.standard_error**2 + self.bias**2) ** 0.5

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
        # Under `vmap` every array has the batch's axes first.
        asymmetry = jax.tree.map(
            lambda x: np.ravel(x) if np.size(x) == len(value) else np.asarray(x), self._asymmetry
        )
        low, high = interval(value, error, freedom, asymmetry, float(level))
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

        if count <= MOST_PRINTED:
            lines = list(map(line, range(count)))
        else:
            lines = [*map(line, range(_PRINTED_ENDS)), _summary(self.value, table)]
            lines += map(line, range(count - _PRINTED_ENDS, count))
        runs = f"runs of each model: {self._by_model(self.evaluations)}"
        lines.append(
            runs if self.cost is None or np.ndim(self.cost) else f"{runs}; cost {self.cost:.6g}"
        )
        used = ["scrambled Sobol points"] * (self.design == "sobol")
        if used := used + ["surrogates learnt from the inputs"] * self.surrogate:
            lines.append(f"used {' and '.join(used)}")
        lines += self._notes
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


def to_estimate(
    fit: Fit, definition: AbstractDefinition, doubts: Sequence[str], **fields: Any
) -> Estimate:
    """The result for the user, with a warning for each of the `doubts`. It may be traced."""
    xp = namespace(fit.value)
    if xp is np and not (np.isfinite(fit.value).all() and np.isfinite(fit.variance).all()):
        raise ValueError(OVERFLOW)
    # The root has no derivative at zero, where a constant output is.
    error = xp.where(fit.variance == 0, 0, xp.sqrt(xp.where(fit.variance == 0, 1, fit.variance)))
    covariance = None
    if fit.correlation is not None:
        covariance = fit.correlation * error * error[:, None]
        np.fill_diagonal(covariance, fit.variance)
    for doubt in doubts:
        warn("{doubt}", doubt=doubt)
    return Estimate(
        value=fit.value.reshape(definition.shape)[()],
        standard_error=error.reshape(definition.shape)[()],
        degrees_of_freedom=fit.freedom.reshape(definition.shape)[()],
        covariance=covariance,
        targets=tuple(definition.names()) if len(fit.value) <= MOST_COVARYING else None,
        _asymmetry=Asymmetry(fit.skew, fit.limits),
        **fields,
    )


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
