"""The result of a study."""

import dataclasses
import numbers
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._allocation.plan import Plan

Targets = np.float64 | Float[np.ndarray, " targets"]


class Fit(NamedTuple):
    """An estimate of each target, its variance, and the degrees of freedom of that variance."""

    value: Float[np.ndarray, " targets"]
    variance: Float[np.ndarray, " targets"]
    freedom: Float[np.ndarray, " targets"]


def satterthwaite(
    value: Float[np.ndarray, " targets"],
    parts: Float[np.ndarray, "parts targets"],
    freedom: Float[np.ndarray, "parts #targets"],
) -> Fit:
    """The fit whose variance is a sum of independent estimates, each with its own freedom."""
    parts = np.maximum(parts, 0)
    variance = parts.sum(axis=0)
    shares = np.where(variance > 0, parts / np.where(variance > 0, variance, 1), 1 / len(parts))
    spread = (shares**2 / freedom).sum(axis=0)
    with np.errstate(divide="ignore", over="ignore"):
        return Fit(value, variance, 1 / spread)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """What `estimate` and `combine` return.

    With one target the first three attributes are numbers. Otherwise they have an entry for each:
    model 0's means, then the lower triangle of its outputs' covariance, row by row.

    Attributes:
        value: The estimate.
        standard_error: Its standard deviation.
        degrees_of_freedom: How well `standard_error` is known. Infinite for known moments.
        cost: The cost of all the runs, with the pilot, failed runs and those read from a store.
            `None` if the costs are not known.
        evaluations: Those runs, model by model.
        failures: How many of each model's runs failed and were skipped. `None` from `combine`.
        plan: The plan that was run. `None` from `combine`.
    """

    value: Targets
    standard_error: Targets
    degrees_of_freedom: Targets
    cost: float | None
    evaluations: Int[np.ndarray, " models"]
    failures: Int[np.ndarray, " models"] | None
    plan: Plan | None

    def interval(self, level: float = 0.95) -> tuple[Targets, Targets]:
        """The lower and upper end of a confidence interval for each target, from Student's t."""
        if not (np.ndim(level) == 0 and _is_real(level) and 0 < level < 1):
            raise ValueError(
                f"level must lie between 0 and 1, but it is {level!r:.40}. For a 95% interval "
                "pass 0.95."
            )
        from scipy import special  # Slow to import, and not needed for planning.

        half = -special.stdtrit(self.degrees_of_freedom, (1 - float(level)) / 2)
        half = half * self.standard_error
        return self.value - half, self.value + half

    def __repr__(self) -> str:
        columns = map(np.atleast_1d, (self.value, self.standard_error, *self.interval()))
        lines = [_describe(*target) for target in zip(*columns, strict=True)]
        if len(lines) > 1:
            lines = [f"target {index}: {line}" for index, line in enumerate(lines)]
        runs = f"runs of each model: {_counts(self.evaluations)}"
        lines.append(runs if self.cost is None else f"{runs}; cost {self.cost:.6g}")
        if self.failures is not None and self.failures.any():
            lines.append(f"failed and skipped: {_counts(self.failures)}")
        return "\n".join(lines)


def _is_real(level: object) -> bool:
    return isinstance(level, numbers.Real) or np.asarray(level).dtype.kind == "f"


def _counts(counts: Int[np.ndarray, " models"]) -> str:
    return ", ".join(map(str, counts))


def _describe(value: float, error: float, low: float, high: float) -> str:
    # Show the value down to the error's second digit.
    finer = np.log10(abs(value) / error) if 0 < error < abs(value) < np.inf else 0 if error else 12
    digits = min(int(finer) + 3, 17)
    return (
        f"{value:.{digits}g} with standard error {error:.2g}; "
        f"95% interval {low:.{digits}g} to {high:.{digits}g}"
    )
