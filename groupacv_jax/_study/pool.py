"""A study of a finite pool, whose rows every model takes in one random order.

Drawing without replacement takes model 0's variance over the pool's size off any plan's variance.
So the best plan for a budget is the usual one, and a target is that much nearer.
"""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from .._allocation.plan import Plan
from .._sampling.counts import Counts
from .pilot import least_pilot
from .points import OnPoints, PointsStep, extended, reached
from .policy import MARGIN, SLACK, Round, Situation

#: With a target, a pool of up to this many times the least pilot is run whole at once.
_SMALL_POOL = 8


def whole_pool(s: Situation, counts: Counts, rows: int) -> Counts | None:
    """With model 0 on every row, if the request allows it."""
    runs = np.where(np.arange(len(s.costs)) == 0, rows, s.request.limits(len(s.costs))[0])
    whole = extended(counts, runs.astype(int))
    affordable = s.cost_with(whole) <= (s.request.budget or np.inf) * SLACK
    return whole if affordable and rows <= s.request.limits(len(runs))[1, 0] else None


class _PoolStep(PointsStep):
    def placed(self, added: np.ndarray, whole: bool) -> Counts:
        s, rows = self.situation, self.situation.evidence.pool or 0
        counts = extended(s.counts, self._now + (added @ self.planner.members).astype(int))
        exact = whole_pool(s, s.counts, rows)
        return exact if exact and s.cost_with(exact) <= s.cost_with(counts) else counts

    def _reaching(self, bound: np.ndarray, ratio: float) -> Plan | None:
        s, planner, now = self.situation, self.planner, self.planner.within(0, bound)
        if ratio <= 1:
            return now
        moments, variance = planner.estimator.statistic.moments(), self.fit.variance
        own = np.diagonal(np.asarray(moments.first), axis1=1, axis2=2)[:, : moments._layout.width]
        saved = own.ravel() / (s.evidence.pool or 1)
        share = (variance / (MARGIN * ratio) + saved) / np.maximum(variance + saved, 1e-300)
        wanted = np.where(variance > 0, np.ravel(now.variance) * share, np.inf)
        whole = (s.evidence.pool or 0) * s.costs.sum() - s.spent
        return planner.reaching(wanted) or planner.within(whole, bound)


@dataclasses.dataclass(frozen=True)
class InPool(OnPoints):
    method: ClassVar[str] = "pool"
    rows: int = 0

    def first_round(self, situation: Situation) -> Round:
        s, whole = situation, whole_pool(situation, situation.stage.paid, self.rows)
        if whole and (not s.request.target or self.rows <= _SMALL_POOL * least_pilot(len(s.costs))):
            return Round(whole, last=True)
        return super().first_round(s)

    def next_round(self, situation: Situation) -> Round | None:
        if reached(situation.counts, len(situation.costs))[0] >= self.rows:
            return None
        self.check_runs(situation)
        return _PoolStep(situation, self.pilot).decide()

    def remedies(self, situation: Situation) -> Iterator[str]:
        yield "Raise the budget or max_evaluations; with a store, the runs so far are kept."
