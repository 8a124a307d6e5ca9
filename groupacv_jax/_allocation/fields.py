"""One plan for very many targets, from smaller problems.

A weighted sum of the targets' covariances is the covariance of one mean. That mean's variance
bounds the same sum of the targets' variances, since each target then gets its own best weights.
The largest variance is decided by a few targets, and a working set of them finds those.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._core.errors import InputError
from .._core.tolerances import tolerances
from .._estimators.grouped import MLBLUE
from .._statistics.base import AbstractStatistic
from .._statistics.checks import standardise
from .._statistics.mean import Mean
from .._statistics.pilot import labelled
from .plan import Plan
from .request import Request
from .tangent import tangent_bound

#: The exact road, which raises if there is no plan.
Solve = Callable[[MLBLUE, Request], Plan]

#: A study plans exactly for up to this many targets. It is also the size of a working set.
_MOST_EXACT = 64
#: The exact road takes 50 bytes for each number in the groups' matrices, so here about 25 GB.
_MOST_NUMBERS = 5 * 10**8
#: For the largest of this many variances it takes half a minute, and may not converge.
_MOST_PIECES = 1000
#: A working set is changed at most this often.
_EXCHANGES = 12
#: For the largest variance, weight moves towards the worst targets in this many passes, each time
#: by this power of a target's variance. A higher power would swing between single targets.
_PASSES, _POWER = 5, 2
#: A plan for a bound is accepted within this share below it, or after this many corrections.
_CLOSE, _CORRECTIONS = 0.02, 8
#: A fraction of a sample is ignored if it costs at most this many units in the cost's last place.
_CRUMBS = 16


def is_field(statistic: AbstractStatistic) -> bool:
    layout = statistic._layout
    return layout.blocks > _MOST_EXACT and layout.width == 1 and not layout.pairwise


def is_too_large(estimator: MLBLUE, request: Request) -> bool:
    """Whether it is a field for which the exact road is impractical."""
    layout = estimator._layout
    numbers = layout.blocks * len(estimator.groups) * layout.entries**2
    many = _is_largest(request) and layout.blocks > _MOST_PIECES
    return is_field(estimator.statistic) and (many or numbers > _MOST_NUMBERS)


def _is_largest(request: Request) -> bool:
    return request.bounds_each or request.objective == "max"


def proven_field_plan(estimator: MLBLUE, request: Request, solve: Solve) -> Plan:
    """A plan with a lower bound, for a concrete field."""
    field = _Field(estimator, request, solve)
    best, floor = _rough(field), 0.0
    if not field.largest:
        floor = tangent_bound(estimator, request, *field.tangent(best.plan.relaxed_counts))
    chosen, scaled = np.zeros(0, int), field.scales * best.variance
    for _ in range(_EXCHANGES * field.largest):
        # Keep the worst half, and fill up with targets spread over those that are worse still.
        chosen = chosen[np.argsort(-scaled[chosen])[: _MOST_EXACT // 2]]
        order = np.setdiff1d(np.arange(len(scaled)), chosen)
        order = order[np.argsort(-scaled[order])]
        free = _MOST_EXACT - len(chosen)
        worse = max(np.sum(scaled > scaled[chosen].max(initial=0)), free)
        chosen = np.append(
            chosen, order[np.linspace(0, min(worse, len(order)) - 1, free, dtype=int)]
        )
        trial = field.solve(field.part(chosen), field.bound)
        # Leaving targets out only relaxes the problem, so its bound holds for all.
        floor, scaled = max(floor, float(trial.plan.lower_bound)), field.scales * trial.variance  # pyright: ignore
        if field.bound is None:
            best = min(trial, best, key=lambda x: x.size)
        elif trial.size <= field.bound * (1 + tolerances(estimator._dtype).summation):
            best = min(trial, best, key=lambda x: x.cost)
        if scaled.argmax() in chosen:
            break
    plan = field.presented(best)
    return dataclasses.replace(plan, lower_bound=jnp.minimum(floor, plan.objective))


def rough_field_plan(estimator: MLBLUE, request: Request, solve: Solve) -> Plan:
    """A plan without a bound, which compiles only the solver for one mean."""
    field = _Field(estimator, request, solve)
    return field.presented(_rough(field))


def _rough(field: "_Field") -> "_Trial":
    scales, bound = field.scales, field.bound
    tried, focus = [], np.ones(len(scales))
    for _ in range(_PASSES if field.largest else 1):
        summed = field.summed(focus / focus.sum() if field.largest else focus)
        tried.append(field.solve(summed, bound))
        if not tried[-1].size:
            break
        focus = focus * (scales * tried[-1].variance / tried[-1].size) ** _POWER
        focus = focus / focus.max() if focus.any() else np.ones(len(scales))
    if bound is None:
        return min(tried, key=lambda trial: trial.size)
    return field.meeting(bound, min(tried, key=lambda x: max(x.size, bound) * x.cost))


@dataclasses.dataclass
class _Trial:
    #: For the smaller problem.
    plan: Plan
    variance: Float[np.ndarray, " targets"]
    #: The sum or the largest of the scaled variances.
    size: float

    @property
    def cost(self) -> float:
        return float(self.plan.cost)


class _Field:
    """The problem of making the sum, or the `largest`, of `scales` times the variances small."""

    def __init__(self, estimator: MLBLUE, request: Request, solve: Solve) -> None:
        self._estimator, self._request, self._solve = estimator, request, solve
        target, each = request.target_variance, request.bounds_each
        self.scales = 1 / np.asarray(target) if each else np.asarray(request.target_weights)
        self.bound = None if target is None else 1.0 if each else float(target)
        self.largest = _is_largest(request)
        self._prices = estimator._holds @ np.asarray(estimator.costs)
        blocks, layout = np.asarray(estimator.statistic._blocks().first), estimator._layout
        self._variance = np.maximum(blocks[:, 0, 0], 0).astype(float)
        correlation = standardise(np.moveaxis(blocks, 0, -1), 1, np).correlation
        correlation = np.moveaxis(np.asarray(correlation), -1, 0).astype(float)
        # A trace of independent noise lets duplicate models be factorised.
        shift = tolerances(layout.dtype).resolution - np.linalg.eigvalsh(correlation)[:, 0]
        correlation += np.maximum(shift, 0)[:, None, None] * np.eye(layout.models)
        # A cheap model's scale and sign at a target change no variance, but would blur the sum.
        signs = np.where(correlation[:, 0] < 0, -1, 1)
        self._correlation = correlation * signs[:, :, None] * signs[:, None]
        self._whiteners: dict[tuple[int, ...], np.ndarray] = {}

    def summed(self, focus: Float[np.ndarray, " targets"]) -> MLBLUE:
        weights = self.scales * focus * self._variance
        # If no target that counts has varied, any plan will do.
        weights = weights if weights.any() else np.full(len(weights), np.finfo(np.float32).eps)
        return self._smaller(np.tensordot(weights, self._correlation, 1)[None])

    def part(self, chosen: np.ndarray) -> MLBLUE:
        """The chosen targets alone, with their scales taken into their moments."""
        weights = (self.scales * self._variance)[chosen]
        return self._smaller(weights[:, None, None] * self._correlation[chosen])

    def _smaller(self, covariances: np.ndarray) -> MLBLUE:
        estimator = self._estimator
        mean = Mean.per_output(
            covariances,
            known_means=dict.fromkeys(estimator._layout.known, np.zeros(len(covariances))),
            precision="double" if estimator._dtype == np.float64 else "single",
        )
        mean = labelled(mean, None, estimator.statistic._apart)
        return MLBLUE(mean, np.asarray(estimator.costs), estimator.groups)

    def solve(self, smaller: Any, target: float | None) -> _Trial:
        dtype, targets = smaller._dtype, smaller.statistic.width
        request = dataclasses.replace(
            self._request,
            target_variance=None if target is None else np.asarray(target, dtype),
            target_weights=np.ones(targets, dtype),
            objective="max" if targets > 1 else "trace",
        )
        plan = self._solve(smaller, request)
        variance = self.variances(plan.counts)
        scaled = self.scales * variance
        return _Trial(plan, variance, float(scaled.max() if self.largest else scaled.sum()))

    def presented(self, trial: _Trial) -> Plan:
        plan, dtype = trial.plan, self._estimator._dtype
        return dataclasses.replace(
            plan,
            estimator=self._estimator,
            variance=jnp.asarray(trial.variance, dtype),
            relaxed_variance=jnp.asarray(self.variances(plan.relaxed_counts), dtype),
            objective=jnp.asarray(trial.size, dtype) if self.bound is None else plan.cost,
            lower_bound=None,
        )

    def tangent(self, counts: Any) -> tuple[float, Float[np.ndarray, " groups"]]:
        """The scaled sum of the variances at these counts, and how fast each count lowers it."""
        R, unknown = self._root(counts)
        groups, weights = self._estimator.groups, self.scales * self._variance
        # The dual variables Ψ⁻¹e⁰. A model that does not run gets its regression on the others.
        last = np.broadcast_to(np.eye(len(unknown))[-1, :, None], (len(R), len(unknown), 1))
        u = np.zeros(self._correlation.shape[:2])
        u[:, unknown] = np.linalg.solve(R, last)[..., 0] / R[:, -1, -1:]

        def solved(group: Any) -> np.ndarray:
            return np.linalg.solve(self._correlation[:, group][:, :, group], u[:, group, None])

        given = [*unknown, *self._estimator._layout.known]
        u = (self._correlation[:, :, given] @ solved(given))[..., 0]
        gains = [weights @ np.sum(u[:, group] * solved(group)[..., 0], axis=1) for group in groups]
        return float(weights @ u[:, 0]), np.array(gains)

    def meeting(self, bound: float, trial: _Trial) -> _Trial:
        """The cheapest plan found that meets the bound, by correcting the one mean's target."""
        trials = [trial]
        for step in range(_CORRECTIONS):
            paid_only = np.array_equal(trial.plan.counts, self._request.paid)  # pyright: ignore
            if trial.size <= bound and (paid_only or trial.size >= (1 - _CLOSE) * bound):
                break
            # The margin doubles, so that whole counts cannot keep the plans just above the bound.
            margin = 1 + _CLOSE / 4 * 2**step
            target = float(trial.plan.variance) * bound / max(trial.size, 1e-6 * bound) / margin
            trials.append(trial := self.solve(trial.plan.estimator, target))
        met = [trial for trial in trials if trial.size <= bound]
        if not met:
            raise InputError("No plan within the limits meets the target at every point.")
        return min(met, key=lambda trial: trial.cost)

    def variances(self, counts: Any) -> Float[np.ndarray, " targets"]:
        """Each target's variance with its own weights: equation (42), in square-root form.

        It takes only the groups in use and compiles nothing, unlike the estimator's own method.
        """
        return self._variance / self._root(counts)[0][:, -1, -1] ** 2

    def _root(self, counts: Any) -> tuple[Any, list[int]]:
        """A triangular root of each target's information, and the models of its columns."""
        counts, layout = np.asarray(counts, float), self._estimator._layout
        # What rounding leaves of a budget that is spent may be spread over all the groups.
        spent = counts * self._prices
        matters = (counts >= 1) | (spent > _CRUMBS * tolerances(layout.dtype).eps * spent.sum())
        used = {self._estimator.groups[k]: counts[k] for k in np.flatnonzero(matters)}
        rows = np.hstack([count**0.5 * self._whitener(group) for group, count in used.items()])
        unknown = {model for group in used for model in group} - set(layout.known)
        # With model 0 last, the last pivot is the information that is left for it.
        columns = sorted(unknown, reverse=True)
        return np.linalg.qr(rows[:, :, columns], mode="r"), columns

    def _whitener(self, group: tuple[int, ...]) -> Float[np.ndarray, "targets members models"]:
        if group not in self._whiteners:
            rows = np.zeros((len(self._variance), len(group), self._correlation.shape[1]))
            lower = np.linalg.cholesky(self._correlation[:, group][:, :, group])
            rows[:, :, group] = np.linalg.inv(lower)
            self._whiteners[group] = rows
        return self._whiteners[group]
