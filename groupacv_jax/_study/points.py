"""A study on Sobol points, in which every model runs on the start of one source.

Its plans are those for independent draws, but with each model's residual scaled down by what the
points gain on it. That gain grows with the runs, so the plan is made again for the runs it chose.
"""

import dataclasses
import functools
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int

from .._sampling.counts import PILOT, POINTS, Counts, Stream, pilot_of, runs_in
from .._sampling.points import SCRAMBLES
from .._statistics.base import AbstractStatistic
from .adaptive import Adaptive, LearningStep
from .pilot import Pilot, least_pilot
from .planner import Planner
from .policy import Round, Situation

Runs = Int[np.ndarray, " models"]

#: Surrogates and gains are learnt from cheap runs, so the first round has up to this many of each.
_FIRST_CHEAP_RUNS = 256
#: Those of each model cost at most this share of the pilot. They also show a jump that the cheap
#: models put in different places, without which a small residual would be trusted too soon.
_FIRST_CHEAP_SHARE = 0.3
#: From this many runs on, a count may be rounded to a power of two, at which points are most even.
_LEAST_ROUNDED = 16 * SCRAMBLES
#: That is done where the points leave less than this share of the variance.
_WORTH_ROUNDING = 0.6


def reached(counts: Counts, models: int, role: int = POINTS) -> Runs:
    """How far into the points each model has run."""
    return runs_in({stream: n for stream, n in counts.items() if stream.role == role}, models)


def extended(counts: Counts, runs: Runs, role: int = POINTS) -> Counts:
    """With each model on at least the given number of points."""
    more = np.flatnonzero(runs > reached(counts, len(runs), role)).tolist()
    return counts | {Stream((model,), role): int(runs[model]) for model in more}


def _as_pilot(counts: Counts) -> Counts:
    """The points on which several models were asked to run together are the pilot."""
    return {
        Stream(x.models, PILOT) if x.role == POINTS and len(x.models) > 1 else x: n
        for x, n in counts.items()
    }


def on_points(s: Situation, wanted: Counts, before: Counts) -> Counts:
    """What a `Pilot` has added to `before`, on the points unless it extends a random pilot."""
    if pilot_of(before)[1]:
        return wanted
    (models, size), counts = pilot_of(wanted), dict(before)
    added = {x: n - before.get(x, 0) for x, n in wanted.items() if x.role >= 0}
    counts |= {x: n for x, n in wanted.items() if x.role < 0 and x.role != PILOT}
    if size:
        counts = {x: n for x, n in counts.items() if x.role != POINTS or len(x.models) == 1}
        counts[Stream(models, POINTS)] = size
    return extended(counts, reached(counts, len(s.costs)) + runs_in(added, len(s.costs)))


def first_on_points(s: Situation, pilot: Pilot) -> Counts:
    paid, models = s.stage.paid, len(s.costs)
    if reached(paid, models)[0] >= least_pilot(models):
        return extended(paid, np.full(models, pilot.size or 0))
    wanted = pilot.first(s)
    pilot.check(s, wanted)
    counts = on_points(s, wanted, paid)
    runs, cost = reached(counts, models), s.cost_with(counts)
    share = _FIRST_CHEAP_SHARE * min(1, 2 / max(models - 1, 1))
    affordable = np.minimum(share * cost / s.costs, _FIRST_CHEAP_RUNS)
    more = extended(counts, (runs > 0) * 2 ** np.log2(np.maximum(affordable, 1)).astype(int))
    spent = s.request.least_cost(s.runs_with(more), s.costs)
    within = np.all(2 * s.runs_with(more) <= s.request.limits(models)[1])
    return more if within and spent <= 0.75 * (s.request.budget or np.inf) else counts


def balanced(s: Situation, now: Runs, added: Runs, even: np.ndarray, last: bool) -> Runs:
    """`added`, with the counts of the `even` models at powers of two, and at no greater cost.

    What that frees or takes is shared among the others.
    """
    wanted, (least, most) = now + added, s.request.limits(len(now)) - (s.evaluations - now)
    rounded, fixed, allowance = wanted.astype(float), np.zeros(len(now), bool), added @ s.costs
    for model in np.argsort(s.costs):
        if model and even[model] and wanted[model] >= _LEAST_ROUNDED and added[model]:
            nearest = 2 ** np.round(np.log2(wanted[model]) - 0.2 * (not last))
            for count in np.maximum([nearest, nearest / 2], now[model]):
                extra = (np.where(fixed, rounded, now) - now) @ s.costs
                extra += (count - now[model]) * s.costs[model]
                if least[model] <= count <= most[model] and (
                    count <= wanted[model] or extra <= 0.7 * allowance
                ):
                    rounded[model], fixed[model] = count, True
                    break
    free = np.where(fixed, 0, added).astype(float)
    if not free.any():
        free[0] = 1
    left = allowance - ((rounded - now) * fixed) @ s.costs
    result = np.where(fixed, rounded, now + np.floor(free * left / (free @ s.costs) + 1e-9))
    # The cheapest of the others takes the change.
    change = min(np.flatnonzero(free), key=lambda model: s.costs[model])
    result[change] += max(np.floor((allowance - (result - now) @ s.costs) / s.costs[change]), 0)
    allowed = np.all((np.minimum(least, wanted) <= result) & (result <= most) & (result >= now))
    return (result - now).astype(int) if allowed and (result > now).any() else added


class PointsStep(LearningStep):
    # Powers of two leave a third round little to choose.
    shares = (0.35,)

    @functools.cached_property
    def _now(self) -> Runs:
        return reached(self.situation.counts, len(self.situation.costs))

    @functools.cached_property
    def _left(self) -> Float[np.ndarray, " models"]:
        """What the points leave of each model's variance, at the runs that a plan would have."""
        s, measured = self.situation, self.situation.evidence.shares_left
        if s.request.target is not None or not (measured < 1).any():
            return measured
        paid = s.groups_with(s.counts)
        planner = Planner(s.request, s.moments(measured), s.costs, paid, s.evaluations)
        runs = self._now + planner.added(planner.within(s.remaining_budget)) @ planner.members
        # A share is taken to go on falling as it has since each sequence had one point.
        rates = np.log(measured) / np.log(np.maximum(self._now / SCRAMBLES, 2))
        return measured * (np.maximum(runs, 1) / np.maximum(self._now, 1)) ** np.maximum(rates, -1)

    def moments(self) -> AbstractStatistic:
        return self.situation.moments(self._left)

    @functools.cached_property
    def _as_random(self) -> LearningStep:
        s = self.situation
        stage = dataclasses.replace(s.stage, rounds=list(map(_as_pilot, s.stage.rounds)))
        counts = _as_pilot(s.counts)
        # The pilot's logic counts each model's points once.
        alone = {x: n for x, n in counts.items() if x.role != POINTS}
        situation = dataclasses.replace(
            s,
            counts=alone,
            stage=stage,
            other_runs=s.evaluations - runs_in(alone, len(s.costs)),
            evidence_of=lambda *_, **__: s.evidence,
        )
        return LearningStep(situation, self._pilot)

    @property
    def steered(self) -> int:
        return self._as_random.steered

    def more_pilot(self) -> Counts | None:
        counts, wanted = self.situation.counts, self._as_random.more_pilot()
        if wanted is None or pilot_of(counts)[1]:
            return wanted and counts | wanted
        return on_points(self.situation, wanted, counts)

    def placed(self, added: np.ndarray, whole: bool) -> Counts:
        s, runs = self.situation, (added @ self.planner.members).astype(int)
        even = (self._left < _WORTH_ROUNDING) | (self._now < _LEAST_ROUNDED)
        return extended(s.counts, self._now + balanced(s, self._now, runs, even, whole))


@dataclasses.dataclass(frozen=True)
class OnPoints(Adaptive):
    method: ClassVar[str] = "sobol"

    def first_round(self, situation: Situation) -> Round:
        return Round(first_on_points(situation, self.pilot))

    def next_round(self, situation: Situation) -> Round | None:
        self.check_runs(situation)
        return PointsStep(situation, self.pilot, looks=self.looks).decide()

    def check_runs(self, situation: Situation) -> None:
        self.pilot.check_runs(situation, _as_pilot(situation.counts))
