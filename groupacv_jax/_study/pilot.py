"""The first round: which models run together to show how they relate, and on how many samples."""

import bisect
import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from .._core.errors import InputError
from .._sampling.counts import EARLIER, Counts, Stream, pilot_of, with_pilot
from .._statistics.observed import Pattern
from .._statistics.regression import SPARE_SAMPLES
from .planner import Planner
from .policy import SLACK, Situation
from .shortlist import cheapest, shortlist

#: The usual least size for a mean.
_FOR_A_MEAN = 20
#: The usual least size for a statistic that rests on higher moments or on tails.
_FOR_OTHERS = 40
#: The usual share of the budget for a pilot.
_SHARE = 1 / 3
#: The share for its cheap models, which may turn out to be useless.
_CHEAP_SHARE = 0.15
#: The share for the cheap models in a pilot that grows only to see rare events. Models that are too
#: dear to fit in it seldom agree well enough on those to repay their runs.
CHEAP_SHARE_FOR_EVENTS = 0.05
#: The share for a pilot of up to twice the size that can be fitted, which skewed values need.
_SHARE_FOR_SKEW = 0.45
#: The share for a pilot that is only just large enough to fit.
_SHARE_TO_FIT = 2 / 3
#: Likewise, for a pilot whose runs are then left out of the value.
_SHARE_TO_FIT_IF_DISCARDED = 1 / 2
#: Models that together cost at most this share of model 0 are always in the pilot. Dearer ones must
#: first be seen to have a chance, if they would take more than `_CHEAP_SHARE` of the budget.
_NEARLY_FREE = 0.15
#: A small pilot can make a model look as if the cheaper ones explained it, and then it never runs
#: again. So the models that cost less than this share of model 0 get further samples together.
_CHEAP = 0.25
#: They get this many in all.
_CHEAP_SAMPLES = 25
#: The further ones take at most this share of the budget.
_CHEAP_SAMPLES_SHARE = 0.09

#: More cheap models than this are *screened*: a small pilot ranks them, and the best run on.
_FEW = 6
#: Screening takes at least this many samples, unless they would take `_SHARE` of the budget.
_TO_SCREEN = 8
#: It never takes fewer than this.
_LEAST_TO_SCREEN = 4
#: It takes more while its cheap models cost at most this share of the budget.
_SCREENING_SHARE = 0.05
#: The share for the cheap models of the shortlist, on the samples that follow.
_SHORTLIST_SHARE = 0.02

#: A stored pilot is enlarged only by this factor or more, since a round may take a day in a queue.
_WORTH_A_ROUND = 1.5

_REMEDY = "or pass known moments, as in statistic=Mean(covariance)."


def least_pilot(models: int) -> int:
    """With fewer samples the models would seem to predict each other exactly."""
    return max(models + 1, 3)


def _enough_to_fit(models: int) -> int:
    """With fewer samples, the fitted weights' own error is most of model 0's share."""
    return models + SPARE_SAMPLES + 1


def _shared(sizes: Mapping[Pattern, int], models: Pattern) -> int:
    return sum(size for group, size in sizes.items() if set(models) <= set(group))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pilot:
    #: The samples that the caller asked for, on which every model runs.
    size: int | None = None
    #: Whether the statistic is a plain mean, as far as is known before any run.
    for_a_mean: bool = True
    #: The runs of model 0 that must follow, if the pilot's own are left out of the value.
    later_runs: int = 0

    def first(self, s: Situation) -> Counts:
        """What the store holds, and the pilot."""
        paid = self._on_earlier_inputs(s, s.stage.paid)
        ran, done = pilot_of(paid)
        if self.size is not None:
            return with_pilot(paid, s.models, max(self.size, done))
        if screening := self._screening(s, paid):
            return screening
        counts = self._default(s, paid, s.models)
        cheap = tuple(sorted({*ran, *_nearly_free(s.costs)}))
        if self._too_dear(s, paid, counts, cheap):
            return self._default(s, paid, cheap)
        return self._with_cheap_samples(s, counts)

    def check(self, s: Situation, counts: Counts) -> None:
        """Refuse a first round that is too small, or that the request does not allow."""
        request, (models, size) = s.request, pilot_of(counts)
        least = least_pilot(len(s.models))
        if self.size is not None and self.size + self._free(s, counts, s.models) < least:
            raise ValueError(
                f"pilot is {self.size}, which is too few samples: {len(s.models)} models need at "
                f"least {least}, or they would seem to predict each other exactly. Raise pilot, "
                f"{_REMEDY}"
            )
        if request.incompatible:
            raise ValueError(
                "A pilot runs all models on the same inputs, which incompatible forbids. Leave one "
                f"model of each pair out, {_REMEDY}"
            )
        if size == pilot_of(s.stage.paid)[1] or s.timed:
            return
        what = f"{'the smallest' if self.size is None else 'a'} pilot, of {size} samples,"
        if size > (most := request.limits(len(s.models))[1, list(models)].min()):
            raise ValueError(
                f"max_evaluations allows a model {most:g} runs, but {what} runs every "
                f"model. Raise the limit, leave that model out, {_REMEDY}"
            )
        cost = request.least_cost(size * np.isin(s.models, models) + self._later(s), s.costs)
        if request.budget is not None and cost > request.budget * SLACK:
            raise ValueError(
                f"budget is {request.budget:g}, but {what} needs {cost:.6g}"
                f"{' with min_evaluations' if request.min_evaluations else ''}. Raise the budget, "
                f"{'' if size <= least else 'lower pilot, '}{_REMEDY}"
            )

    def check_runs(self, s: Situation, counts: Counts) -> None:
        models, size = pilot_of(counts)
        if not (size and np.any(s.failures)):
            return
        shared, least = _shared(s.evidence.sizes, models), least_pilot(len(models))
        if size < least:
            # A screening compares each model with model 0 alone, and passes over those that fail.
            shared, least = _shared(s.evidence.sizes, (0,)), least_pilot(1)
        if shared < least:
            raise InputError(
                "Too many runs failed: all models succeeded on only {shared} of the pilot's {size} "
                "samples, and {least} are needed. The failures by model are {failures}. Mend the "
                "models and make those runs again, or raise {pilot}.",
                shared=shared,
                size=size,
                least=least,
                failures=s.failures.tolist(),
            )

    def revised(self, s: Situation) -> Counts | None:
        """More samples, for a shortlist of the models or for outputs that could help each other."""
        models, size = pilot_of(s.counts)
        if self._screens(s, models):
            return self._shortlisted(s)
        if self.size is not None or len(s.stage.rounds) > 1 or models != s.models:
            return None
        counts = self._default(s, s.counts, models, s.evidence.runs_to_join)
        return counts if pilot_of(counts)[1] > size else None

    def widened(self, s: Situation, planner: Planner) -> Counts | None:
        """The pilot with the models that it left out, unless they could not repay their runs in it.

        At best, the cheapest of them is as good as model 0 itself.
        """
        models, size = pilot_of(s.counts)
        if self._screens(s, models):
            return self._shortlisted(s)
        counts = self._default(s, s.counts, s.models, s.evidence.runs_to_join)
        counts = with_pilot(counts, s.models, max(pilot_of(counts)[1], size))
        if not _allowed(s, counts):
            return None
        costs, absent = s.costs.copy(), [model for model in s.models if model not in models]
        left, trial = s.remaining_budget, pilot_of(counts)[1] * costs[absent].sum()
        costs[0] = min(costs[0], *costs[absent])
        paid = s.groups_with(s.counts)
        at_best = Planner(s.request, planner.estimator.statistic, costs, paid, s.evaluations)
        better = at_best.within(left - trial).objective < planner.within(left).objective
        return self._with_cheap_samples(s, counts) if better else None

    def largest(
        self, s: Situation, paid: Counts, models: Pattern, cheap_share: float = _CHEAP_SHARE
    ) -> float:
        """The most samples that leave later rounds a choice, within the limits and the budget."""
        request, costs, done = s.request, s.costs, pilot_of(paid)[1]
        others = s.runs_with(with_pilot(paid, (), 0))
        most = np.min((request.limits(len(costs))[1] - others)[list(models)])
        most /= 2 if self.later_runs else 1
        if request.budget is None:
            return most
        price, fit = costs[list(models)].sum(), _enough_to_fit(len(models))
        affordable = request.budget / price
        usual = _SHARE * affordable
        if not self.later_runs:
            usual = max(usual, min(2 * (len(models) + SPARE_SAMPLES), _SHARE_FOR_SKEW * affordable))
        usual = min(usual, cheap_share * request.budget / max(price - costs[0], 1e-300))
        share = _SHARE_TO_FIT_IF_DISCARDED if self.later_runs else _SHARE_TO_FIT
        left = (request.budget - s.cost_with(with_pilot(paid, models, done))) / price
        size = int(min(most, max(usual, min(fit, share * affordable)), done + _SHARE_TO_FIT * left))
        member, others = np.isin(s.models, models), others + self._later(s)
        beyond = bisect.bisect(
            range(done + 1, size + 1),
            request.budget,
            key=lambda n: request.least_cost(others + n * member, costs),
        )
        return min(size, done + beyond)

    def _screens(self, s: Situation, models: Pattern) -> bool:
        default = self.size is None and not s.free
        return default and s.request.budget is not None and len(models) > 1 + _FEW

    def _screening(self, s: Situation, paid: Counts) -> Counts | None:
        """A pilot that only ranks many cheap models, since one that fitted them all is too dear.

        The dearest are left out if even that would take more than `_CHEAP_SHARE` of the budget.
        """
        if not self._screens(s, s.models):
            return None
        budget, (ran, done) = s.request.budget, pilot_of(paid)
        least = int(np.clip(_SHARE * budget / s.costs[0], _LEAST_TO_SCREEN, _TO_SCREEN))
        models = tuple(sorted({*ran, *cheapest(s.costs, _CHEAP_SHARE * budget / least)}))
        if not self._screens(s, models):
            return None
        size = min(self._wanted(s, len(models)), self.largest(s, paid, models))
        if not self.later_runs:
            size = min(size, _SCREENING_SHARE * budget / s.costs[list(models[1:])].sum())
        size = max(int(size), least)
        return with_pilot(paid, models, done if size < _WORTH_A_ROUND * done else size)

    def _shortlisted(self, s: Situation) -> Counts | None:
        """With the samples that a screening lacks of a whole pilot, for its best models alone."""
        models, runs = pilot_of(s.counts)[0], _shared(s.evidence.sizes, (0,))
        few = (0, *sorted(models[1:], key=lambda model: s.costs[model])[:_FEW])
        wanted = min(self._wanted(s, len(models)), self.largest(s, s.counts, few))
        if self.later_runs or wanted < _WORTH_A_ROUND * runs:
            return None
        tables = [table for x, _, table in s.evidence.tables() if x.models == models]
        price = _SHORTLIST_SHARE * s.request.budget / (wanted - runs)
        kept = shortlist(np.concatenate(tables), s.costs[list(models)], price)
        best = Stream(tuple(np.compress(kept, models).tolist()))
        more = int(min(wanted, self.largest(s, s.counts, best.models))) - runs
        counts = s.counts | {best: s.counts.get(best, 0) + more}
        return counts if more > 0 and _allowed(s, counts) else None

    def _wanted(self, s: Situation, count: int, to_join: float = 0) -> float:
        """A pilot's cost grows with its size and the loss from a poor plan falls with it.

        So the best size grows as the square root of the budget.
        """
        usual = _FOR_A_MEAN if self.for_a_mean else _FOR_OTHERS
        # However many models there are, a ridge regression has a use for only a few slopes.
        least = max(usual, 3 * min(count, 1 + _FEW), to_join)
        if s.request.target is not None:
            return 2 * least
        return max(least, 2 * math.sqrt(s.request.budget / s.costs.sum()))

    def _later(self, s: Situation) -> np.ndarray:
        return self.later_runs * (np.arange(len(s.costs)) == 0)

    def _free(self, s: Situation, counts: Counts, models: Pattern) -> int:
        """The earlier samples on which these models have all run."""
        earlier = {stream: n for stream, n in counts.items() if stream.role <= EARLIER}
        return _shared(s.groups_with(earlier), models)

    def _on_earlier_inputs(self, s: Situation, counts: Counts) -> Counts:
        """With the cheap models on the inputs of earlier costly runs, for a pilot's cost."""
        if not s.completable:
            return counts
        counts, most = dict(counts), s.request.limits(len(s.costs))[1]
        allowance = _SHARE * (s.request.budget or np.inf)
        by_cost = sorted(s.models[1:], key=lambda model: s.costs[model])
        for place, model in enumerate(by_cost):
            share = allowance / (len(by_cost) - place) / s.costs[model]
            runs = int(min(share, most[model] / 2, sum(s.free.values())))
            for (ran, role), size in s.free.items():
                if 0 in ran and model not in ran and runs > 0:
                    stream, size = Stream((model,), role), min(size, runs)
                    counts[stream] = max(counts.get(stream, 0), size)
                    runs, allowance = runs - size, allowance - size * s.costs[model]
        return counts

    def _with_cheap_samples(self, s: Situation, counts: Counts) -> Counts:
        budget, cheap = (
            s.request.budget,
            tuple(np.flatnonzero(s.costs <= _CHEAP * s.costs[0]).tolist()),
        )
        if budget is None or self.later_runs or not cheap:
            return counts
        lacking = _CHEAP_SAMPLES - _shared(s.groups_with(counts), cheap)
        share = min(_CHEAP_SAMPLES_SHARE * budget, (budget - s.cost_with(counts)) / 2)
        size = int(min(lacking, share / s.costs[list(cheap)].sum()))
        more = counts | {Stream(cheap): counts.get(Stream(cheap), 0) + size}
        return more if size > 0 and len(cheap) > 1 and _allowed(s, more) else counts

    def _too_dear(self, s: Situation, paid: Counts, counts: Counts, cheap: Pattern) -> bool:
        """Whether the pilot in `counts` should begin with the `cheap` models alone."""
        budget = s.request.budget
        if budget is None or self.later_runs:
            return False
        dear = s.cost_with(counts) - s.cost_with(with_pilot(paid, cheap, pilot_of(counts)[1]))
        beyond = s.cost_with(counts) > budget * SLACK
        return beyond or (dear > _CHEAP_SHARE * budget and not s.request.target and not s.free)

    def _default(self, s: Situation, paid: Counts, models: Pattern, to_join: float = 0) -> Counts:
        """`to_join` are the samples from which several outputs help each other."""
        count, done, free = len(models), pilot_of(paid)[1], self._free(s, paid, models)
        if free >= _enough_to_fit(count):
            return with_pilot(paid, models, done)
        wanted = self._wanted(s, count, to_join if to_join < np.inf else 0)
        if s.request.target is None and len(models) < len(s.models):
            wanted = _enough_to_fit(count)
        size = int(min(wanted - free, self.largest(s, paid, models)))
        if done >= _enough_to_fit(count) and size < _WORTH_A_ROUND * done:
            size = done
        others = s.groups_with({} if self.later_runs else with_pilot(paid, (), 0))
        return with_pilot(paid, models, max(size, done, least_pilot(count) - _shared(others, (0,))))


def _nearly_free(costs: np.ndarray) -> Pattern:
    """Model 0, the cheapest other one, and more while they add little to its cost."""
    return cheapest(costs, max(_NEARLY_FREE * costs[0], min(costs[1:], default=0)))


def _allowed(s: Situation, counts: Counts) -> bool:
    """Whether the study can have these samples within its budget and limits."""
    runs = s.runs_with(counts)
    affordable = s.request.least_cost(runs, s.costs) <= s.request.budget
    return affordable and bool(np.all(runs <= s.request.limits(len(runs))[1]))
