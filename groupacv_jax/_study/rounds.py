"""A study in rounds: run a little, refit from all runs, and plan the rest again.

Each round is decided from the runs before it and recorded before it starts, so neither the executor
nor an interruption changes it.
"""

import contextlib
import itertools

import numpy as np

from .._allocation.plan import Plan
from .._inference.errors import Fit
from .inputs import SIZES, Stream
from .manifest import Counts
from .pilot import (
    CHEAP_SHARE_FOR_EVENTS,
    check_pilot_runs,
    first_round,
    largest_pilot,
    widened_pilot,
)
from .planner import Planner
from .request import StudyRequest
from .study import Study, by_group, pilot_of, with_pilot

#: No round costs more than so many times all before it, since its plan rests on those alone.
GROWTH = 3
#: The share of what a plan adds that each round after the pilot runs. Later rounds run all of it.
_SHARES = (1 / 3, 1 / 2)
#: What a plan adds is not worth splitting if it is below this share of what has been spent.
_SMALL = 0.1
#: A count is rounded down to a size of batch if it has so many of those.
_LEAST_BATCHES = 4
#: A plan aims at a variance so much below the target, or half of all studies would need another.
MARGIN = 1.1
#: In seconds, a round takes at most half of what is left, in case its runs are slower than those
#: before. Once at most the first share of the budget is left, a last round takes the second of it.
_NEARLY_SPENT, _LAST_SHARE = 1 / 16, 0.6
#: Without a budget, a study gives up once it has grown by the first factor while its distance from
#: the target fell by less than the second. It should have fallen by the first.
_PATIENCE, _LEAST_PROGRESS = 250, 16
#: Where `max_evaluations` rules the target out, a round must still promise to gain this factor.
_LEAST_GAIN = 1.1
#: With known moments, a relative error needs a first value, from the cost of so many full samples.
_FIRST_VALUE_SAMPLES = 20


class Progress:
    """Whether spending more has been bringing the target nearer."""

    def __init__(self) -> None:
        self._history: list[tuple[float, float]] = []

    def add(self, spent: float, shortfall: float) -> None:
        self._history.append((spent, shortfall))

    @property
    def stalled(self) -> bool:
        spent, now = self._history[-1]
        earlier = (then for cost, then in self._history if 0 < _PATIENCE * cost <= spent)
        return any(_LEAST_PROGRESS * now >= then for then in earlier)


class Rounds:
    """The course of a study whose value uses all its runs."""

    def __init__(self, study: Study, request: StudyRequest) -> None:
        self._study, self._request, self._held = study, request, study.options.held
        self._stage = study.stage(request, "pooled" if self._held is None else "moments")
        self._progress = Progress()
        #: For the runs so far, once they are asked for.
        self._fit: Fit | None = None
        self._planner: Planner | None = None
        #: The latest plan that was run whole.
        self._plan: Plan | None = None

    def run(self) -> tuple[Fit, Plan]:
        study, request, stage = self._study, self._request, self._stage
        if not stage.rounds:
            study.record(stage, first_round(study, request, stage))
        for index in itertools.count():
            counts = stage.rounds[index] if index < len(stage.rounds) else self._next_round()
            if counts is None:
                break
            whole = max(study.cost_with(counts), 0 if request.target else request.budget)
            with study.runner.keeping() if self._may_widen(counts) else contextlib.nullcontext():
                study.run(counts, whole)
            self._fit = self._planner = None
            if self._held is None:
                check_pilot_runs(study)
            if request.target and self._has_value:
                self._progress.add(self._basis, request.shortfall(self.fit))
        study.record(stage, None, last=True)
        return self.fit, self._whole_plan()

    @property
    def planner(self) -> Planner:
        if self._planner is None:
            study, request = self._study, self._request
            moments, paid = study.moments(request), by_group(study.counts) + study.free
            self._planner = Planner(request, moments, study.costs, paid, study.evaluations)
        return self._planner

    @property
    def fit(self) -> Fit:
        runs = self._study.runs
        if self._fit is None and self._held is None:
            self._fit = runs.pooled(adapted=bool(self._study.counts))
        elif self._fit is None:
            trusted = not self._study.runner.usage.failures.any()
            self._fit = runs.weighted(self.planner.estimator, self.planner.paid, trusted=trusted)
        return self._fit

    @property
    def _has_value(self) -> bool:
        if self._held is None:
            return True
        return any(0 in g for g, n in zip(self.planner.groups, self.planner.paid, strict=True) if n)

    @property
    def _basis(self) -> float:
        """The cost of the runs that the next plan rests on, free or not."""
        study = self._study
        return study.spent + sum(n * study.costs[list(g)].sum() for g, n in study.free.items())

    @property
    def _unavoidable(self) -> float:
        """The cost of the runs that `min_evaluations` or a first value still needs."""
        runs, costs = self._study.evaluations, self._study.costs
        first = np.zeros_like(runs)
        first[0] = 0 if self._has_value else self.planner.estimator.statistic.least_samples
        return float(self._request.least_cost(runs + first, costs) - runs @ costs)

    def _may_widen(self, counts: Counts) -> bool:
        narrow = 0 < len(pilot_of(counts)[0]) < len(self._study.models)
        return narrow and self._held is None and counts is self._stage.rounds[0]

    def _next_round(self) -> Counts | None:
        """Decide and record it. `None` ends the study."""
        study, request, stage = self._study, self._request, self._stage
        steers = self._held is None or request.relative_error is not None
        if stage.finished and not (request.target and steers and request.shortfall(self.fit) > 1):
            return None
        room = np.inf if request.budget is None else request.budget - study.spent
        if stage.finished and self._nearly_out_of_time(room):
            return None
        if study.timed:
            # The costs were not known beforehand, so these runs are made even if they do not fit.
            room = max(room, self._unavoidable)
        if room <= 0 or (request.budget is None and self._has_value and self._progress.stalled):
            return None
        counts = self._more_pilot()
        if counts is None:
            return self._planned(room, steers)
        study.record(stage, counts)
        return counts

    def _nearly_out_of_time(self, room: float) -> bool:
        return self._study.timed and room <= _NEARLY_SPENT * (self._request.budget or 0)

    def _more_pilot(self) -> Counts | None:
        """A larger pilot, if this one cannot yet show which models help."""
        study, request = self._study, self._request
        if self._held is not None:
            return None
        if self._may_widen(self._stage.rounds[-1]) and request.target is None:
            return widened_pilot(study, request, self.planner)
        models, size = pilot_of(study.counts)
        if not size or self._steered or not study.few_events:
            return None
        most = largest_pilot(study, request, study.counts, models, CHEAP_SHARE_FOR_EVENTS)
        larger = int(min((1 + GROWTH) * size, most))
        if request.target and request.shortfall(self.fit) < np.inf:
            larger = int(min(larger, size * request.shortfall(self.fit)))
        return with_pilot(study.counts, models, larger) if larger > (1 + _SMALL) * size else None

    def _planned(self, room: float, steers: bool) -> Counts | None:
        """Part or all of what a new plan adds."""
        study, request, planner = self._study, self._request, self.planner
        ending = self._nearly_out_of_time(room)
        if ending:
            room = max(_LAST_SHARE * room, self._unavoidable)
        plan, split = (planner.within(room), True) if request.target is None else self._aim(room)
        if plan is None or not planner.added(plan).any():
            return None
        cost, share = planner.added_cost(plan), 1.0
        if steers and self._has_value and cost > _SMALL * self._basis:
            early = split and self._steered < len(_SHARES)
            share = min(_SHARES[self._steered] if early else 1.0, GROWTH * self._basis / cost)
        if study.timed and not ending and cost > room / 2:
            share = min(share, room / 2 / cost)
        added = self._part(planner.added(plan), share)
        whole = np.array_equal(added, planner.added(plan))
        added = planner.nested(added) if self._held is None else added
        counts = dict(study.counts)
        for index in np.flatnonzero(added):
            stream = Stream(planner.groups[index])
            counts[stream] = counts.get(stream, 0) + int(added[index])
        self._plan = plan if whole else None
        last = whole and (request.target is None or not steers)
        study.record(self._stage, counts, last=last or ending)
        return counts

    @property
    def _steered(self) -> int:
        """How many rounds have followed a plan."""
        rounds = [with_pilot(counts, (), 0) for counts in self._stage.rounds]
        return sum(before != after for before, after in itertools.pairwise(rounds))

    def _part(self, added: np.ndarray, share: float) -> np.ndarray:
        """That share of each count, rounded down so that it stays within every limit."""
        if share >= 1:
            return added
        planner = self.planner
        part = np.floor(share * added + 1e-9).astype(int)
        for size in SIZES[1:]:
            # Large batches take less of the library's time, and the last round evens it out.
            part -= np.where(part >= _LEAST_BATCHES * size, part % size, 0)
        part[planner.paid + part < planner.estimator.statistic.least_samples] = 0
        usable = part.any() and (
            self._has_value or any(0 in planner.groups[k] for k in np.flatnonzero(part))
        )
        return part if usable else added

    def _aim(self, room: float) -> tuple[Plan | None, bool]:
        """A plan towards the target, and whether it is for the whole rest of the study.

        Otherwise it is for one round, which only grows the study.
        """
        request, planner = self._request, self.planner
        if not self._has_value and request.relative_error is not None:
            costs = self._study.costs
            first = request.least_cost(np.full(len(costs), _FIRST_VALUE_SAMPLES), costs)
            return planner.within(min(room, first)), False
        if self._held is not None and request.relative_error is None:
            bound = request.bound(None)
            plan = planner.reaching(bound, or_raise=room == np.inf)
            affordable = plan is not None and planner.added_cost(plan) <= room
            return plan if affordable else planner.within(room, bound), True
        fit = self.fit
        bound, shortfall = request.bound(fit), request.shortfall(fit)
        plan = None if shortfall == np.inf else self._reaching(bound, shortfall)
        if plan is not None and planner.added_cost(plan) <= room:
            return plan, True
        growth = GROWTH * self._basis + self._unavoidable
        if plan is not None or room <= growth:
            return planner.within(room, bound), True
        plan = planner.within(growth, bound)
        if shortfall < np.inf and request.max_evaluations is not None:
            now, then = (np.ravel(x.variance) for x in (planner.within(0, bound), plan))
            if request.shortfall(fit, now) < _LEAST_GAIN * request.shortfall(fit, then):
                return None, True
        return plan, False

    def _reaching(self, bound: np.ndarray, shortfall: float) -> Plan | None:
        """A plan for the target, which adds nothing once both the moments and the runs meet it.

        Stopping on the measured error alone would favour the studies that underrate it.
        """
        request, planner, targets = self._request, self.planner, len(self.fit.value)
        if shortfall <= 1:
            plan = planner.reaching(bound)
            if plan is None or not planner.added(plan).any():
                return planner.within(0, bound) if plan is None else plan
        plan = planner.reaching(request.tightened(bound, MARGIN, targets))
        if plan is not None and shortfall > 1 and planner.added_cost(plan) < _SMALL * self._basis:
            # The runs show more error than the moments predict, so ask those for as much less.
            predicted = request.shortfall(self.fit, np.ravel(plan.variance))
            factor = MARGIN * shortfall / max(predicted, 1e-12)
            return planner.reaching(request.tightened(bound, factor, targets))
        return plan

    def _whole_plan(self) -> Plan:
        """The plan whose counts are those of all rounds."""
        request, planner = self._request, self.planner
        if self._held is not None and self._plan is not None:
            return self._plan
        bound = request.bound(self.fit) if request.target else None
        if bound is not None and request.shortfall(self.fit) <= 1:
            plan = planner.reaching(bound)
            if plan is not None and not planner.added(plan).any():
                return plan
        return planner.within(0, bound)
