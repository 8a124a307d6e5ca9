"""Studies whose counts and weights are fixed before the runs that give the value.

Those are exactly unbiased. One is on a given plan, and the other on a plan from a pilot.
"""

import collections
import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from .._allocation.plan import Plan
from .._core.errors import InputError
from .._estimators.base import AbstractSampled, sample_blocks
from .._sampling.counts import (
    PILOT,
    POINTS,
    Counts,
    Stream,
    by_group,
    is_points,
    pilot_of,
    with_pilot,
)
from .._statistics.observed import Pattern
from .._store.manifest import Stage
from .pilot import Pilot
from .planner import Planner
from .points import balanced, extended, reached
from .policy import GROWTH, MARGIN, AbstractPolicy, Conclusion, Round, Situation
from .request import Bound

#: A pilot that is too small grows this factor beyond its need, lest it be too small again.
_WORTH_GROWING = 1.25
#: The last round cannot be cut short, so it is planned for this share of the time that is left.
_SHARE_OF_SECONDS = 0.85


def check_done(done: bool) -> None:
    if not done:
        raise ValueError(
            "With plan or unbiased=True the value rests on all runs of the last round, and some "
            "have not been told. Tell them, with NaN for any that failed."
        )


@dataclasses.dataclass(frozen=True)
class GivenPlan(AbstractPolicy):
    """Each of the plan's blocks of samples is a stream, and those of the same models take turns."""

    method: ClassVar[str] = "plan"
    plan: Plan

    @property
    def counts(self) -> Counts:
        assert isinstance(self.plan.estimator, AbstractSampled)
        counts, seen = {}, collections.Counter[Pattern]()
        for block in sample_blocks(self.plan.estimator, np.asarray(self.plan.counts)):
            counts[Stream(block.models, seen[block.models])] = block.size
            seen[block.models] += 1
        return counts

    def first_round(self, situation: Situation) -> Round:
        return Round(self.counts, last=True)

    def next_round(self, situation: Situation) -> None:
        return None

    def conclude(self, situation: Situation, done: bool) -> Conclusion:
        check_done(done)
        plan = self.plan
        assert isinstance(plan.estimator, AbstractSampled)
        runs = situation.evidence.runs_for(situation.evidence.statistic, labelled=True)
        return Conclusion(runs, runs.weighted(plan.estimator, plan.counts), plan)


@dataclasses.dataclass(frozen=True)
class Unbiased(AbstractPolicy):
    """Rounds of pilot, and then a last round in streams that have never steered a study."""

    method: ClassVar[str] = "unbiased"
    pilot: Pilot
    #: Whether the last round is on Sobol points.
    points: bool = False

    def role(self, stages: list[Stage], paid: Counts) -> int:
        # An interrupted study of another kind may have gone on since, and used the last role.
        unused = all(x.finished or x.request["method"] == self.method for x in stages)
        latest = stages[-1] if stages and stages[-1].request["method"] == self.method else None
        if latest is not None and unused and (latest.role < 0) == self.points:
            return latest.role
        if self.points:
            return min([POINTS, *(stream.role for stream in paid if is_points(stream))]) - 1
        return 1 + max([PILOT, *(stream.role for stream in paid)])

    def first_round(self, situation: Situation) -> Round:
        counts = self.pilot.first(situation)
        self.pilot.check(situation, counts)
        return Round(_split(situation, counts)[0])

    def next_round(self, situation: Situation) -> Round | None:
        s = situation
        if s.stage.finished:
            return None
        self.pilot.check_runs(s, s.counts)
        progress = s.progress(s.evidence.fit) if s.request.target else None
        stalled, paid = progress is not None and s.stalled(progress), _split(s, s.stage.paid)[1]
        larger = self.pilot.revised(s)
        if larger is None and progress is not None and not stalled:
            larger = self._larger_pilot(s, paid)
        if larger is not None:
            return Round(larger, progress=progress)
        planner = _planner(s, paid)
        plan = self._with_pairs(s, planner, stalled)
        sizes = zip(planner.groups, np.asarray(plan.counts).tolist(), strict=True)
        last = {Stream(group, s.stage.role): size for group, size in sizes if size}
        if not self.points:
            return Round(s.counts | paid | last, True, progress, plan)
        now, role = reached(paid, len(s.costs), s.stage.role), s.stage.role
        added = (planner.added(plan) @ planner.members).astype(int)
        # Fewer runs of a model than planned could miss a target.
        even = np.full(len(now), s.request.target is None)
        added = balanced(dataclasses.replace(s, counts=s.counts | paid), now, added, even, True)
        return Round(s.counts | extended(paid, now + added, role), True, progress)

    def conclude(self, situation: Situation, done: bool) -> Conclusion:
        check_done(done)
        steering, last = _split(situation, situation.counts)
        before = dataclasses.replace(situation, counts=steering)
        planner = _planner(before, last)
        runs = situation.evidence_of(last, free=False).runs_for(planner.estimator.statistic)
        fit = runs.weighted(planner.estimator, planner.paid, before.evidence.runs)
        return Conclusion(runs, fit, situation.plan or planner.within(0))

    def remedies(self, situation: Situation) -> Iterator[str]:
        yield "An unbiased study cannot go on by what it sees. Ask for a smaller error."

    def _larger_pilot(self, s: Situation, paid: Counts) -> Counts | None:
        """For a target, the pilot grows until the last round is in proportion to it."""
        planner, bound, size = _planner(s, paid), _bound(s), pilot_of(s.counts)[1]
        basis = s.basis + s.cost_with(s.counts | paid) - s.spent
        plan = None if bound is None else planner.reaching(bound)
        needed = np.inf if plan is None else planner.added_cost(plan) / GROWTH
        more = min(GROWTH * basis, _WORTH_GROWING * needed - basis) if needed > basis else 0
        most = self.pilot.largest(s, s.counts | paid, s.models)
        larger = int(min(size + np.ceil(more / s.costs.sum()), most))
        return with_pilot(s.counts, s.models, larger) if larger > size else None

    def _plan(self, s: Situation, planner: Planner, floor: np.ndarray, stalled: bool) -> Plan:
        request, bound = s.request, _bound(s)
        spent = s.cost_with(s.counts | _split(s, s.stage.paid)[1])
        left = np.inf if request.budget is None else request.budget - spent
        most = _SHARE_OF_SECONDS * left if s.timed else left
        plan = None if bound is None else planner.reaching(bound, floor)
        if request.budget is None and (plan is None or stalled):
            # No plan would reach the target, so this one is only in proportion to the pilot.
            most = GROWTH * spent
        if plan is not None and planner.added_cost(plan) <= most:
            return plan
        if s.timed or request.budget is None:
            runs = s.evaluations + self.pilot.later_runs * (np.arange(len(s.costs)) == 0)
            most = max(most, float(request.least_cost(runs, s.costs) - s.evaluations @ s.costs))
        return planner.within(most, bound, floor)

    def _with_pairs(self, s: Situation, planner: Planner, stalled: bool) -> Plan:
        """A plan whose groups can measure their own variance, as far as the request allows."""
        least, floor = 2 * planner.estimator.statistic.least_samples, planner.paid
        plan = self._plan(s, planner, floor, stalled)
        for _ in s.models:
            counts = np.asarray(plan.counts)
            small = (counts > 0) & (counts < least)
            if not small.any():
                break
            try:
                plan = self._plan(s, planner, floor := np.where(small, least, floor), stalled)
            except InputError:
                break
        return plan


def _split(s: Situation, counts: Counts) -> tuple[Counts, Counts]:
    """The streams that steer, and those that give the value."""
    value = {stream: n for stream, n in counts.items() if stream.role == s.stage.role}
    return {stream: n for stream, n in counts.items() if stream not in value}, value


def _planner(s: Situation, paid: Counts) -> Planner:
    return Planner(s.request, s.moments(), s.costs, by_group(paid), s.runs_with(s.counts | paid))


def _bound(s: Situation) -> Bound | None:
    """The variance to plan for, unless there is no target or the pilot has not varied."""
    request = s.request
    if request.target is None or request.variance_ratio(s.evidence.fit) == np.inf:
        return None
    return request.tightened(request.bound(s.evidence.fit), MARGIN, len(s.evidence.fit.value))
