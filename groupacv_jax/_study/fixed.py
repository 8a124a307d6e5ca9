"""Studies whose counts and weights are fixed before the runs that give the value.

Those are exactly unbiased. One is on a given plan, and the other on a plan from a pilot.
"""

import collections
import itertools

import numpy as np

from .._allocation.plan import Plan
from .._estimators.base import AbstractSampled, sample_blocks
from .._inference.errors import Fit
from .._inference.runs import Runs
from .._statistics.observed import Pattern
from .inputs import PILOT, Stream
from .manifest import Counts, Stage
from .pilot import check_pilot_runs, first_round, largest_pilot
from .planner import Planner
from .request import Bound, StudyRequest
from .rounds import GROWTH, MARGIN, Progress
from .study import Study, by_group, pilot_of, with_pilot

#: A pilot that is too small grows this factor beyond its need, lest it be too small again.
_WORTH_GROWING = 1.25
#: The last round cannot be cut short, so it is planned for this share of the time that is left.
_SHARE_OF_SECONDS = 0.85


def run_plan_once(study: Study, plan: Plan) -> Fit:
    """Each of the plan's blocks of samples is a stream, and those of the same models take turns."""
    assert isinstance(plan.estimator, AbstractSampled)
    counts, seen = {}, collections.Counter[Pattern]()
    for block in sample_blocks(plan.estimator, np.asarray(plan.counts)):
        counts[Stream(block.models, seen[block.models])] = block.size
        seen[block.models] += 1
    study.run(counts, float(plan.cost), labelled=True)
    return study.runs.weighted(plan.estimator, plan.counts)


class Unbiased:
    """Rounds of pilot, and then a last round in streams that have never steered a study."""

    def __init__(self, study: Study, request: StudyRequest) -> None:
        self._study, self._request = study, request
        self._stage = study.stage(request, "unbiased")
        self._progress = Progress()
        if not self._stage.rounds:
            self._stage.role = _unseen_role(study.store.manifest.stages, self._stage.paid)

    def run(self) -> tuple[Runs, Fit, Plan]:
        """The last round's runs, their fit, and their plan."""
        study, request, stage = self._study, self._request, self._stage
        if not stage.rounds:
            study.record(stage, self._split(first_round(study, request, stage))[0])
        for index in itertools.count():
            if index >= len(stage.rounds) - stage.finished:
                if stage.finished or (larger := self._larger_pilot()) is None:
                    break
                study.record(stage, larger)
            counts = stage.rounds[index]
            study.run(counts, request.budget or study.cost_with(counts))
            check_pilot_runs(study)
            if request.target:
                self._progress.add(study.spent, request.shortfall(study.runs.pooled()))

        planner, plan = self._planner(self._split(stage.paid)[1]), None
        if not stage.finished:
            plan = self._with_pairs(planner)
            sizes = zip(planner.groups, np.asarray(plan.counts).tolist(), strict=True)
            last = {Stream(group, stage.role): size for group, size in sizes if size}
            study.record(stage, study.counts | self._split(stage.paid)[1] | last, last=True)
        freedom = max(int(study.runs.counts[0]) - len(study.models), 1)
        runs = study.new_runs(planner.estimator.statistic, study.runs.definition.output_shape)
        planner = self._planner(self._split(stage.rounds[-1])[1])
        plan = planner.within(0) if plan is None else plan
        study.run(stage.rounds[-1], float(plan.cost), into=runs)
        return runs, runs.weighted(planner.estimator, planner.paid, freedom=freedom), plan

    def _split(self, counts: Counts) -> tuple[Counts, Counts]:
        """The streams that steer, and those that give the value."""
        value = {stream: n for stream, n in counts.items() if stream.role == self._stage.role}
        return {stream: n for stream, n in counts.items() if stream not in value}, value

    def _planner(self, paid: Counts) -> Planner:
        study, request = self._study, self._request
        charged = study.evaluations + study.runs_in(paid)
        return Planner(request, study.moments(request), study.costs, by_group(paid), charged)

    def _bound(self) -> Bound | None:
        """The variance to plan for, unless there is no target or the pilot has not varied."""
        request = self._request
        fit = self._study.runs.pooled() if request.target else None
        if fit is None or request.shortfall(fit) == np.inf:
            return None
        return request.tightened(request.bound(fit), MARGIN, len(fit.value))

    def _larger_pilot(self) -> Counts | None:
        """For a target, the pilot grows until the last round is in proportion to it."""
        study, request = self._study, self._request
        if request.target is None or (request.budget is None and self._progress.stalled):
            return None
        paid, bound, price = self._split(self._stage.paid)[1], self._bound(), study.costs.sum()
        basis = study.cost_with(study.counts | paid)
        basis += sum(n * study.costs[list(group)].sum() for group, n in study.free.items())
        planner, size = self._planner(paid), pilot_of(study.counts)[1]
        plan = None if bound is None else planner.reaching(bound)
        needed = np.inf if plan is None else planner.added_cost(plan) / GROWTH
        more = min(GROWTH * basis, _WORTH_GROWING * needed - basis) if needed > basis else 0
        most = largest_pilot(study, request, study.counts | paid, study.models)
        larger = int(min(size + np.ceil(more / price), most))
        return with_pilot(study.counts, study.models, larger) if larger > size else None

    def _plan(self, planner: Planner, floor: np.ndarray) -> Plan:
        study, request, bound = self._study, self._request, self._bound()
        spent = study.cost_with(study.counts | self._split(self._stage.paid)[1])
        room = np.inf if request.budget is None else request.budget - spent
        most = _SHARE_OF_SECONDS * room if study.timed else room
        plan = None if bound is None else planner.reaching(bound, floor)
        if request.budget is None and (plan is None or self._progress.stalled):
            # No plan would reach the target, so this one is only in proportion to the pilot.
            most = GROWTH * spent
        if plan is not None and planner.added_cost(plan) <= most:
            return plan
        if study.timed or request.budget is None:
            runs = study.evaluations + study.options.later_runs * (
                np.arange(len(study.models)) == 0
            )
            least = request.least_cost(runs, study.costs) - study.evaluations @ study.costs
            most = max(most, float(least))
        return planner.within(most, bound, floor)

    def _with_pairs(self, planner: Planner) -> Plan:
        """A plan whose groups can measure their own variance, as far as the request allows."""
        least, floor = 2 * planner.estimator.statistic.least_samples, planner.paid
        plan = self._plan(planner, floor)
        for _ in self._study.models:
            counts = np.asarray(plan.counts)
            small = (counts > 0) & (counts < least)
            if not small.any():
                break
            try:
                plan = self._plan(planner, floor := np.where(small, least, floor))
            except ValueError:
                break
        return plan


def _unseen_role(stages: list[Stage], paid: Counts) -> int:
    """The role of streams whose values no decision has rested on."""
    if stages and stages[-1].request["method"] == "unbiased":
        role = stages[-1].role
        # An interrupted study of another kind may have gone on since, and used them.
        if all(x.finished or x.request["method"] == "unbiased" for x in stages):
            return role
    return 1 + max((stream.role for stream in paid), default=PILOT)
