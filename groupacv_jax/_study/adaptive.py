"""Studies in rounds: run a little, refit from all runs, and plan the rest again."""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from .._allocation.plan import Plan
from .._estimators.groups import Groups
from .._inference.errors import Fit
from .._sampling.choices import Choice
from .._sampling.counts import Counts, Stream, pilot_of, with_pilot
from .._sampling.streams import SIZES
from .._statistics.base import AbstractStatistic
from .looking import look, with_the_doubted
from .pilot import CHEAP_SHARE_FOR_EVENTS, Pilot
from .planner import Planner
from .policy import GROWTH, MARGIN, AbstractPolicy, Conclusion, Round, Situation
from .request import MOST_RUNS

#: What a plan adds is not worth splitting if it is below this share of what has been spent.
_SMALL = 0.1
#: A count is rounded down to a size of batch if it has this many of those.
_LEAST_BATCHES = 4
#: With a budget in seconds, a round takes at most half of what is left, in case its runs are slower
#: than those before. The last round comes once this share of the budget is left.
_NEARLY_SPENT = 1 / 16
#: That round takes this share of what is left.
_LAST_SHARE = 0.6
#: Where `max_evaluations` rules the target out, a round must still promise to gain this factor.
_LEAST_GAIN = 1.1
#: With known moments, a relative error's first value may cost as much as this many full samples.
_FIRST_VALUE_SAMPLES = 20


class _AbstractStep(abc.ABC):
    """The choice of one round. It keeps the moments and the fit that the choice asks for."""

    def __init__(self, situation: Situation, groups: Groups | None = None) -> None:
        self.situation, self.request, self._groups = situation, situation.request, groups

    @abc.abstractmethod
    def moments(self) -> AbstractStatistic: ...

    @property
    @abc.abstractmethod
    def fit(self) -> Fit: ...

    #: The share of what a plan adds that each round after the pilot runs. Later ones run all of it.
    shares: tuple[float, ...] = (1 / 3, 1 / 2)
    #: Whether the values can change what is run next.
    steers = True
    #: Whether model 0 has run.
    has_value = True

    @functools.cached_property
    def planner(self) -> Planner:
        s = self.situation
        paid = s.groups_with(s.counts)
        return Planner(s.request, self.moments(), s.costs, paid, s.evaluations, self._groups)

    def more_pilot(self) -> Counts | None:
        return None

    def look(self) -> Choice | None:
        return None

    def placed(self, added: np.ndarray, whole: bool) -> Counts:
        """The counts with these samples `added` to each group, which may be the `whole` plan's."""
        counts = dict(self.situation.counts)
        sizes = {x: n for x, n in zip(self.planner.groups, added.tolist(), strict=True) if n}
        for group, size in with_the_doubted(self.situation, sizes).items():
            if size:
                counts[Stream(group)] = counts.get(Stream(group), 0) + size
        return counts

    def decide(self) -> Round | None:
        s, request = self.situation, self.request
        watching = request.target is not None and self.steers and self.has_value
        left = s.remaining_budget
        if s.stage.finished and (
            not (watching and request.variance_ratio(self.fit) > 1) or self._nearly_out_of_time
        ):
            return None
        progress = s.progress(self.fit) if watching else None
        if s.timed:
            # The costs were not known beforehand, so these runs are made even if they do not fit.
            left = max(left, self._unavoidable)
        if left <= 0 or (progress is not None and s.stalled(progress)):
            return None
        counts = self.more_pilot()
        if counts is None and (choice := self.look()) is not None:
            return Round(s.counts, choice=choice)
        chosen = self._planned(left) if counts is None else Round(counts)
        return None if chosen is None else chosen._replace(progress=progress)

    def remainder(self, left: float) -> tuple[Plan | None, bool]:
        """A plan that adds at most this cost, and whether it is for the whole rest of the study.

        Otherwise it is for one round, which only grows the study towards a target.
        """
        request, planner = self.request, self.planner
        if request.target is None:
            return planner.within(left), True
        fit = self.fit
        bound, ratio = request.bound(fit), request.variance_ratio(fit)
        plan = None if ratio == np.inf else self._reaching(bound, ratio)
        if plan is not None and planner.added_cost(plan) <= left:
            hopeless = request.relative_error is None and planner.added(plan).max() > MOST_RUNS
            return None if hopeless else plan, True
        growth = GROWTH * self.situation.basis + self._unavoidable
        if plan is not None or left <= growth:
            return planner.within(left, bound), True
        plan = planner.within(growth, bound)
        if ratio < np.inf and request.max_evaluations is not None:
            now, then = (np.ravel(x.variance) for x in (planner.within(0, bound), plan))
            if request.variance_ratio(fit, now) < _LEAST_GAIN * request.variance_ratio(fit, then):
                return None, True
        return plan, False

    def whole_plan(self, done: bool) -> Plan:
        """The plan whose counts are those of all rounds."""
        s, request, planner = self.situation, self.request, self.planner
        if not done:
            return Planner(request, self.moments(), s.costs, s.evidence.sizes, 0).within(0)
        bound = request.bound(self.fit) if request.target else None
        if bound is not None and request.variance_ratio(self.fit) <= 1:
            plan = planner.reaching(bound)
            if plan is not None and not planner.added(plan).any():
                return plan
        return planner.within(0, bound)

    @property
    def _nearly_out_of_time(self) -> bool:
        s = self.situation
        return s.timed and s.remaining_budget <= _NEARLY_SPENT * (s.request.budget or 0)

    @property
    def _unavoidable(self) -> float:
        """The cost of the runs that `min_evaluations` or a first value still needs."""
        runs, costs = self.situation.evaluations, self.situation.costs
        first = np.zeros_like(runs)
        first[0] = 0 if self.has_value else self.planner.estimator.statistic.least_samples
        return float(self.request.least_cost(runs + first, costs) - runs @ costs)

    @property
    def steered(self) -> int:
        """How many rounds have followed a plan."""
        rounds = [with_pilot(counts, (), 0) for counts in self.situation.stage.rounds]
        return sum(before != after for before, after in itertools.pairwise(rounds))

    def _planned(self, left: float) -> Round | None:
        """Part or all of what a new plan adds."""
        s, planner, ending = self.situation, self.planner, self._nearly_out_of_time
        if ending:
            left = max(_LAST_SHARE * left, self._unavoidable)
        plan, split = self.remainder(left)
        if plan is None or not planner.added(plan).any():
            return None
        cost, share = planner.added_cost(plan), 1.0
        if self.steers and self.has_value and cost > _SMALL * s.basis:
            early = split and self.steered < len(self.shares)
            share = min(self.shares[self.steered] if early else 1.0, GROWTH * s.basis / cost)
        if s.timed and not ending and cost > left / 2:
            share = min(share, left / 2 / cost)
        added = self._part(planner.added(plan), share)
        whole = np.array_equal(added, planner.added(plan))
        counts = self.placed(added, whole)
        last = whole and (self.request.target is None or not self.steers)
        return Round(counts, last or ending, plan=plan if whole else None)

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
            self.has_value or any(0 in planner.groups[k] for k in np.flatnonzero(part))
        )
        return part if usable else added

    def _reaching(self, bound: np.ndarray, ratio: float) -> Plan | None:
        """A plan for the target, which adds nothing once both the moments and the runs meet it.

        Stopping on the measured error alone would favour the studies that underrate it.
        """
        request, planner, targets = self.request, self.planner, len(self.fit.value)
        if ratio <= 1:
            plan = planner.reaching(bound)
            if plan is None or not planner.added(plan).any():
                return planner.within(0, bound) if plan is None else plan
        plan = planner.reaching(request.tightened(bound, MARGIN, targets))
        small = _SMALL * self.situation.basis
        if plan is not None and ratio > 1 and planner.added_cost(plan) < small:
            # The runs show more error than the moments predict, so ask those for as much less.
            predicted = request.variance_ratio(self.fit, np.ravel(plan.variance))
            factor = MARGIN * ratio / max(predicted, 1e-12)
            return planner.reaching(request.tightened(bound, factor, targets))
        return plan


class LearningStep(_AbstractStep):
    """With moments and weights that are fitted to all runs so far."""

    def __init__(
        self, situation: Situation, pilot: Pilot, groups: Groups | None = None, looks: bool = False
    ) -> None:
        super().__init__(situation, groups)
        self._pilot, self._looks = pilot, looks

    def look(self) -> Choice | None:
        return look(self.situation) if self._looks else None

    def moments(self) -> AbstractStatistic:
        return self.situation.moments()

    @property
    def fit(self) -> Fit:
        return self.situation.evidence.fit

    def placed(self, added: np.ndarray, whole: bool) -> Counts:
        return super().placed(self.planner.nested(added), whole)

    def more_pilot(self) -> Counts | None:
        """A larger pilot, if this one cannot yet show which models help."""
        s, request, (models, size) = self.situation, self.request, pilot_of(self.situation.counts)
        if len(s.stage.rounds) == 1 and 0 < len(models) < len(s.models) and not request.target:
            return self._pilot.widened(s, self.planner)
        if size and request.target:
            ratio = request.variance_ratio(self.fit)
            if request.variance_ratio(self.fit, self.fit.variance) <= 1 < ratio:
                # Only the interval is too wide, for want of degrees of freedom.
                more = (ratio - 1) * s.evaluations[0] + 1
                larger = int(min(size + more, self._pilot.largest(s, s.counts, models)))
                return with_pilot(s.counts, models, larger) if larger > size else None
        if not size or self.steered:
            return None
        if not s.evidence.few_events:
            return self._pilot.revised(s)
        most = self._pilot.largest(s, s.counts, models, CHEAP_SHARE_FOR_EVENTS)
        larger = int(min((1 + GROWTH) * size, most))
        if request.target and request.variance_ratio(self.fit) < np.inf:
            larger = int(min(larger, size * request.variance_ratio(self.fit)))
        return with_pilot(s.counts, models, larger) if larger > (1 + _SMALL) * size else None


def top_up(situation: Situation, groups: Groups | None) -> tuple[Plan, np.ndarray]:
    """The plan for all that is left of a study in one round, and the counts that it has already."""
    step = LearningStep(situation, Pilot(), groups)
    plan, planner = step.remainder(situation.remaining_budget)[0], step.planner
    return plan or planner.within(0), planner.paid


class _KnowingStep(_AbstractStep):
    def __init__(self, situation: Situation, known_moments: AbstractStatistic) -> None:
        super().__init__(situation)
        self._known_moments = known_moments
        self.steers = situation.request.relative_error is not None
        groups = situation.groups_with(situation.counts).items()
        self.has_value = any(0 in group and n >= known_moments.least_samples for group, n in groups)

    def moments(self) -> AbstractStatistic:
        return self._known_moments

    @functools.cached_property
    def _fit(self) -> Fit:
        s = self.situation
        return s.evidence.runs.best(self.planner.groups, trusted=not np.any(s.failures))

    @property
    def fit(self) -> Fit:
        return self._fit

    def remainder(self, left: float) -> tuple[Plan | None, bool]:
        request, planner, costs = self.request, self.planner, self.situation.costs
        if self.steers and not self.has_value:
            first = request.least_cost(np.full(len(costs), _FIRST_VALUE_SAMPLES), costs)
            return planner.within(min(left, first)), False
        if self.steers or request.target is None:
            return super().remainder(left)
        bound = request.bound(None)
        plan = planner.reaching(bound, or_raise=left == np.inf)
        affordable = plan is not None and planner.added_cost(plan) <= left
        return plan if affordable else planner.within(left, bound), True


@dataclasses.dataclass(frozen=True)
class Adaptive(AbstractPolicy):
    """The default: a pilot, then planned rounds, and a value that uses all the runs."""

    method: ClassVar[str] = "pooled"
    weighs: ClassVar[bool] = True
    pilot: Pilot
    #: Whether the dearer models are run where a cheap one is in doubt.
    looks: bool = False

    def first_round(self, situation: Situation) -> Round:
        counts = self.pilot.first(situation)
        self.pilot.check(situation, counts)
        return Round(counts)

    def next_round(self, situation: Situation) -> Round | None:
        self.check_runs(situation)
        return LearningStep(situation, self.pilot, looks=self.looks).decide()

    def check_runs(self, situation: Situation) -> None:
        self.pilot.check_runs(situation, situation.counts)

    def conclude(self, situation: Situation, done: bool) -> Conclusion:
        # The plan holds the models' own moments, so that it can be saved and run by itself.
        evidence = situation.evidence
        plain = dataclasses.replace(situation, evidence_of=lambda _: evidence.without_surrogates)
        return Conclusion(
            evidence.runs, evidence.fit, LearningStep(plain, self.pilot).whole_plan(done)
        )

    def remedies(self, situation: Situation) -> Iterator[str]:
        yield from super().remedies(situation)
        relative = situation.request.relative_error is not None
        yield (
            "The error has stopped falling towards it, or it would take more than "
            f"{MOST_RUNS:.0e} runs. To go on all the same, give a budget."
            + " For a value that may be zero, give target_error instead."
            * relative
        )


@dataclasses.dataclass(frozen=True)
class KnownMoments(AbstractPolicy):
    """No pilot, and one round unless the target is relative to the value."""

    method: ClassVar[str] = "moments"
    moments: AbstractStatistic

    def first_round(self, situation: Situation) -> Round:
        return Round(situation.stage.paid)

    def next_round(self, situation: Situation) -> Round | None:
        return _KnowingStep(situation, self.moments).decide()

    def conclude(self, situation: Situation, done: bool) -> Conclusion:
        step, plan = _KnowingStep(situation, self.moments), situation.plan if done else None
        return Conclusion(situation.evidence.runs, step.fit, plan or step.whole_plan(done))

    def remedies(self, situation: Situation) -> Iterator[str]:
        yield from super().remedies(situation)
        yield "The runs vary more than the given moments say. Pass the statistic without them."
