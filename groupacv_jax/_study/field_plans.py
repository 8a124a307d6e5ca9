"""One plan for very many targets, from a problem with one mean.

A weighted sum of the targets' covariances is the covariance of one mean. That mean's variance
bounds the same sum of the targets' variances, since each target then gets its own best weights.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._allocation.allocate import allocate
from .._allocation.plan import Plan
from .._core.compiling import compiled
from .._estimators.grouped import MLBLUE
from .._estimators.groups import member_table
from .._estimators.independent import combine_independent
from .._statistics.base import AbstractStatistic
from .._statistics.mean import Mean
from .._statistics.pilot import labelled

#: Up to so many targets are planned for exactly.
_MOST_EXACT = 64
#: Variances are computed for so many targets and groups at a time, so fields share one compilation.
_TARGETS_AT_ONCE, _GROUPS_AT_ONCE = 512, 8
#: For the largest variance, weight moves towards the worst targets in this many passes, each time
#: by this power of a target's variance. A higher power would swing between single targets.
_PASSES, _POWER = 5, 2
#: A plan for a bound is accepted within this share below it, or after this many corrections.
_CLOSE, _CORRECTIONS = 0.02, 8


def is_field(statistic: AbstractStatistic) -> bool:
    layout = statistic._layout
    return layout.blocks > _MOST_EXACT and layout.width == 1 and not layout.pairwise


def allocate_field(
    estimator: MLBLUE,
    *,
    objective: str,
    target_weights: Any,
    target_variance: Any = None,
    **others: Any,
) -> Plan:
    """`allocate` for a statistic that `is_field`. The plan has no lower bound."""
    bounds_each = np.ndim(target_variance) > 0
    scales = np.ones(estimator.statistic.width) if target_weights is None else target_weights
    scales = 1 / np.asarray(target_variance) if bounds_each else np.asarray(scales)
    field = _Field(estimator, scales, bounds_each or objective == "max", others)
    bound = None if target_variance is None else 1.0 if bounds_each else float(target_variance)

    tried, focus = [], np.ones(len(scales))
    for _ in range(_PASSES if field.largest else 1):
        summed = field.summed(focus / focus.sum() if field.largest else focus)
        tried.append(field.solve(summed, bound))
        if not tried[-1].size:
            break
        focus = focus * (scales * tried[-1].variance / tried[-1].size) ** _POWER
        focus = focus / focus.max() if focus.any() else np.ones(len(scales))
    if bound is None:
        best = min(tried, key=lambda trial: trial.size)
    else:
        best = field.meeting(bound, min(tried, key=lambda x: max(x.size, bound) * x.cost))
    plan, dtype = best.plan, estimator.statistic.dtype
    return dataclasses.replace(
        plan,
        estimator=estimator,
        variance=jnp.asarray(best.variance, dtype),
        relaxed_variance=jnp.asarray(field.variances(plan.relaxed_counts), dtype),
        objective=jnp.asarray(best.size, dtype) if bound is None else plan.cost,
        lower_bound=None,
    )


@dataclasses.dataclass
class _Trial:
    #: For the one mean.
    plan: Plan
    variance: Float[np.ndarray, " targets"]
    #: The sum or the largest of the scaled variances.
    size: float

    @property
    def cost(self) -> float:
        return float(self.plan.cost)


class _Field:
    """The problem of making the sum, or the `largest`, of `scales` times the variances small."""

    def __init__(
        self, estimator: MLBLUE, scales: np.ndarray, largest: bool, options: dict[str, Any]
    ) -> None:
        self._estimator, self._scales, self._options = estimator, scales, options
        self.largest = largest
        self._blocks = np.asarray(estimator.statistic._blocks().first)
        self._members = member_table(estimator.groups)
        # A cheap model's scale and sign at a target change no variance, but would blur the sum.
        spread = np.sqrt(np.maximum(np.diagonal(self._blocks, axis1=1, axis2=2), 0))
        signs = np.where(self._blocks[:, 0] < 0, -1, 1)
        factors = signs * spread[:, :1] / np.where(spread > 0, spread, np.inf)
        self._aligned = self._blocks * factors[:, :, None] * factors[:, None]

    def summed(self, focus: Float[np.ndarray, " targets"]) -> MLBLUE:
        statistic = self._estimator.statistic
        covariance = np.tensordot(self._scales * focus, self._aligned.astype(float), 1)
        # If no target that counts has varied, any plan will do.
        covariance[0, 0] = covariance[0, 0] or 1
        mean = Mean(covariance, **self._mean_options(0.0))
        mean = labelled(mean, None, statistic._apart)
        return MLBLUE(mean, np.asarray(self._estimator.costs), self._estimator.groups)

    def _mean_options(self, value: Any) -> dict[str, Any]:
        layout = self._estimator._layout
        precision = "double" if layout.dtype == np.float64 else "single"
        return {"known_means": dict.fromkeys(layout.known, value), "precision": precision}

    def solve(self, summed: Any, target: float | None) -> _Trial:
        plan = allocate(summed, target_variance=target, **self._options)
        variance = self.variances(plan.counts)
        scaled = self._scales * variance
        return _Trial(plan, variance, float(scaled.max() if self.largest else scaled.sum()))

    def meeting(self, bound: float, trial: _Trial) -> _Trial:
        """The cheapest plan found that meets the bound, by correcting the one mean's target."""
        trials = [trial]
        for step in range(_CORRECTIONS):
            paid_only = np.array_equal(trial.plan.counts, self._options["paid"])
            if trial.size <= bound and (paid_only or trial.size >= (1 - _CLOSE) * bound):
                break
            # The margin doubles, so that whole counts cannot keep the plans just above the bound.
            margin = 1 + _CLOSE / 4 * 2**step
            target = float(trial.plan.variance) * bound / max(trial.size, 1e-6 * bound) / margin
            trials.append(trial := self.solve(trial.plan.estimator, target))
        met = [trial for trial in trials if trial.size <= bound]
        if not met:
            raise ValueError("No plan within the limits meets the target at every point.")
        return min(met, key=lambda trial: trial.cost)

    def variances(self, counts: Any) -> Float[np.ndarray, " targets"]:
        """Each target's variance with its own weights."""
        counts, blocks = np.asarray(counts, self._blocks.dtype), self._blocks
        used = np.argsort(counts == 0, kind="stable")
        used = used[: -(-np.count_nonzero(counts) // _GROUPS_AT_ONCE) * _GROUPS_AT_ONCE]
        padded = np.pad(blocks, ((0, -len(blocks) % _TARGETS_AT_ONCE), (0, 0), (0, 0)), "edge")
        parts = padded.reshape(-1, _TARGETS_AT_ONCE, *blocks.shape[1:])
        options = self._mean_options(np.zeros(_TARGETS_AT_ONCE))
        means = (Mean(part, len(part), _separable=True, **options) for part in parts)
        each = [_variances(mean, self._members[used], counts[used]) for mean in means]
        return np.concatenate(jax.device_get(each))[: len(blocks)].astype(float)


@compiled
def _variances(statistic: Mean, members: Any, counts: Any) -> Float[Array, " targets"]:
    return combine_independent(statistic.moments(), members, counts).covariance[:, 0, 0]
