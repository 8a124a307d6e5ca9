"""A study that adds levels until the total error is met. Here model l is level l.

It grows in rounds, and adds a level where that would be the cheaper way to the same total error.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from .._inference.limit import Limit
from .._inference.rows import Rows
from .._inference.runs import Runs
from .._sampling.counts import Counts, Stream, runs_in
from .._sampling.points import SCRAMBLES
from .._statistics.mean import Mean
from .evidence import Evidence
from .level_plans import FIRST_SAMPLES, LEAST_SAMPLES, WIDEST, LevelPlanner, falling
from .policy import AbstractPolicy, Conclusion, Round, Situation

#: A store of levels has room for this many levels, so that a later study can add some.
MOST_LEVELS = 24
#: No round multiplies the cost by more than this.
_GROWTH = 8.0
#: Likewise where points and surrogates make the error fall faster than any plan foresees.
_GROWTH_ON_POINTS = 2.0
#: The bias is judged in full once the study has this share of what its variance alone would cost.
_NEARLY = 0.85
#: Likewise for a budget, of which a new level will need its share.
_HALFWAY = 0.5
#: From there on a round multiplies the cost by at most this, since the bias may yet look smaller.
_LAST_GROWTH = 1.2
#: The last round aims at a variance this much below what is allowed.
_MARGIN = 1.03
#: A level is added if the bias leaves sampling less than this share of the squared error.
_LEAST_SHARE = 0.25
#: Without a budget, runs that all agree are given up at this many times the first round.
_SEARCH = 250
#: Levels that do not converge are given up from this one on.
_PATIENCE = 6
#: Without a budget, a study stops if it would cost as much as this many runs of level 0.
_ABSURD = 1e10


def limit_of(evidence: Evidence, levels: int) -> Limit:
    """From the runs of the coarsest `levels`."""

    def source() -> Iterator[Rows]:
        for rows in evidence.source():
            if kept := sum(level < levels for level in rows.models):
                models = tuple(levels - 1 - level for level in rows.models[:kept][::-1])
                yield rows._replace(models=models, values=rows.values[:, :kept][:, ::-1])

    options = {"design": evidence.design, "output_names": evidence.output_names}
    runs = Runs(Mean, source, levels, evidence.shape, levels=True, **options)  # pyright: ignore
    return Limit(runs, 2.0 ** -np.arange(levels)[::-1])


def levels_in(runs: np.ndarray) -> int:
    """How many levels have runs enough to be used."""
    return int(np.argmin(np.append(runs >= 3, False)))


class Forecast(NamedTuple):
    """What it would take to reach the target."""

    cost: float
    level: int


@dataclasses.dataclass(frozen=True)
class Levels(AbstractPolicy):
    method: ClassVar[str] = "levels"
    max_level: int
    #: Whether every level runs on the start of one source of Sobol points.
    points: bool

    def first_round(self, situation: Situation) -> Round:
        s, paid = situation, situation.stage.paid
        done, budget = levels_in(runs_in(paid, len(s.costs))), s.request.budget or np.inf
        for size in range(FIRST_SAMPLES, LEAST_SAMPLES - 1, -SCRAMBLES):
            counts = paid
            for level in range(done, min(self.max_level, 2) + 1):
                counts = self.with_level(counts, level, size, len(s.costs))
            if s.cost_with(counts) <= budget / 2:
                break
        return Round(counts)  # pyright: ignore

    def with_level(self, counts: Counts, level: int, size: int, models: int) -> Counts:
        if not self.points:
            stream = Stream(tuple(range(max(level + 1 - WIDEST, 0), level + 1)))
            return counts | {stream: max(counts.get(stream, 0), size)}
        return falling(counts, size * (np.arange(models) == level))

    def next_round(self, situation: Situation) -> Round | None:
        counts = Step(situation, self).decide()
        return None if counts is None else Round(counts)

    def conclude(self, situation: Situation, done: bool) -> Conclusion:
        limit = Step(situation, self).limit
        return Conclusion(limit.runs, limit.fit, None)


class Step:
    """What the runs so far say of the next round."""

    def __init__(self, situation: Situation, policy: Levels) -> None:
        self.s, self._policy = situation, policy
        self.levels = levels_in(situation.evaluations - situation.failures)
        if not self.levels:
            raise ValueError("Too many runs of level 0 failed, so there is no estimate. Mend it.")
        self.limit = limit_of(situation.evidence, self.levels)
        self._planner = LevelPlanner(situation, self.limit, policy.points)
        self.allowed, self._variance = self._planner.allowed, self._planner.variance

    @property
    def ratio(self) -> float:
        """How many times too large the total squared error is."""
        if self.limit.silent:
            return np.inf
        return float(
            np.max((self.limit.fit.variance + self.limit.remainder.bias**2) / self.allowed)
        )

    def _price_of_a_level(self) -> float:
        s = self.s
        return s.cost_with(self._with_a_level(FIRST_SAMPLES)) - s.spent

    @property
    def _samples_of_a_level(self) -> int:
        """A part of what it is likely to need, so that its own noise does not swamp the rest."""
        s, own = self.s, [x[-1] == self.levels - 1 for x in self._planner.groups]
        spent = min(self._planner.paid[own] @ self._planner.prices[own] / 2, s.remaining_budget / 4)
        return int(FIRST_SAMPLES * max(spent / self._price_of_a_level(), 1))

    def _with_a_level(self, size: int) -> Counts:
        return self._policy.with_level(self.s.counts, self.levels, size, len(self.s.costs))

    def _refining_pays(self, bias: np.ndarray) -> bool:
        """Whether a further level makes the target cheaper, or the budget's error less."""
        s, remainder, at = self.s, self.limit.remainder, self._planner.outputs
        # A level that has run and is not in use has failed.
        if (
            self.levels > self._policy.max_level
            or s.evaluations[self.levels]
            or (remainder.diverging.any() and self.levels > _PATIENCE)
        ):
            return False
        price, budget = self._price_of_a_level(), s.request.budget or np.inf
        if price > (s.remaining_budget if np.isinf(bias).any() else s.remaining_budget / 2):
            return False
        if np.isinf(bias).any():
            return True
        biases = bias[at] ** 2, (bias * 2**-remainder.likely_rate)[at] ** 2
        if s.request.target is not None:
            variances = [np.maximum(self.allowed[at] - x, 1e-300) for x in biases]
            with np.errstate(over="ignore"):
                now, then = np.max(np.divide(self._planner.work, variances), axis=1)
            if np.any(biases[0] > (1 - _LEAST_SHARE) * self.allowed[at]):
                now = np.inf
            if min(now, then + price, self._least_cost) <= budget:
                return now == np.inf or max(then, s.spent) + price < now
        errors = (
            self._planner.work[0] / budget + biases[0],
            self._planner.work[1] / (budget - price) + biases[1],
        )
        return bool(np.sum(errors[1] / self.allowed[at]) < np.sum(errors[0] / self.allowed[at]))

    @property
    def _least_cost(self) -> float:
        """What the target would cost if there were no bias."""
        return float(np.max(self._planner.work[0] / self.allowed[self._planner.outputs]))

    @functools.cached_property
    def forecast(self) -> Forecast:
        """By what the runs are sure of, so it errs on the low side."""
        remainder, finest, allowed = self.limit.remainder, self.levels - 1, self.allowed
        if self.s.request.relative_error is not None:
            allowed = (
                allowed
                * (1 + 2 * self._variance**0.5 / np.maximum(np.abs(self._planner.value), 1e-150))
                ** 2
            )
        excess = np.where(remainder.diverging, 0, remainder.sure_bias) / np.sqrt(allowed)
        more = int(np.ceil(np.max(np.log2(np.clip(excess, 1, 1e300)) / remainder.likely_rate)))
        if not (remainder.steady.all() or self.levels > _PATIENCE):
            # The first levels may converge far more slowly than later ones.
            more = min(more, _PATIENCE)
        growth = self.s.costs[finest] / self.s.costs[max(finest - 1, 0)]
        with np.errstate(over="ignore"):
            new = LEAST_SAMPLES * self.s.costs[finest] * growth ** float(more)
            cost = np.max(self._planner.work[0] / allowed[self._planner.outputs]) + new
        return Forecast(float(cost), finest + more)

    @property
    def absurd(self) -> bool:
        request = self.s.request
        if request.budget is not None or self.levels < 2:
            return False
        far = self.forecast.level >= MOST_LEVELS and self._policy.max_level == MOST_LEVELS - 1
        return far or self.forecast.cost > _ABSURD * self.s.costs[0]

    def decide(self) -> Counts | None:
        s, request, remainder = self.s, self.s.request, self.limit.remainder
        wanted, variance, at = request.budget or np.inf, self._variance, self._planner.outputs
        first = _HALFWAY * wanted
        if self.limit.silent:
            return self._searching()
        if request.target is not None:
            if self.absurd:
                return None
            if np.all(variance < 2 * self.allowed):
                variance = self.limit.fit.variance
                if self.ratio <= 1:
                    return self._planner.for_a_rate(self._planner.paid, s.spent)
            first = min(first, _NEARLY * self._least_cost)
        nearly = s.spent >= 0.9 * first or bool(request.target and np.all(variance < self.allowed))
        if self._refining_pays(remainder.bias if nearly else remainder.sure_bias):
            return self._with_a_level(self._samples_of_a_level)
        if request.target is not None and nearly:
            bias = np.minimum(remainder.bias, 1e150)
            target = np.maximum(self.allowed - bias**2, _LEAST_SHARE**2 * self.allowed)
            # Where no level can be added, much less noise than the bias is no use.
            target = np.where(remainder.sure_bias**2 > self.allowed, bias**2 / 4, target)
            if np.all(variance <= target):
                return None
            goal = target / _MARGIN * self._variance / np.maximum(variance, 1e-300)
            wanted = self._planner.cost_of(np.maximum(goal, 1e-300)[at])
            wanted = min(wanted, max(_LAST_GROWTH * s.spent, (wanted + s.spent) / 2))
        elif not nearly:
            wanted = first
        growth = _GROWTH_ON_POINTS if self._policy.points or self.limit.runs.learnt else _GROWTH
        left = s.remaining_budget / (2 if s.timed else 1)
        added = min(max(wanted - s.spent, 0.03 * s.spent), (growth - 1) * s.spent, left)
        if added < 0.01 * s.spent:
            return None
        counts = self._planner.best(
            float(self._planner.paid @ self._planner.prices) + added, self._planner.paid
        )
        return self._planner.for_a_rate(counts, s.spent + added)

    def _searching(self) -> Counts | None:
        """More of the same, until some run differs."""
        s = self.s
        most = s.request.budget or _SEARCH * s.cost_with(s.stage.rounds[0])
        factor = min(_GROWTH, most / s.spent / (2 if s.timed else 1))
        return {x: int(factor * n) for x, n in s.counts.items()} if factor > 1.1 else None
