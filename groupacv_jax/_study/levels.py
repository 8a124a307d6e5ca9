"""A study that adds levels until the total error is met. Here model l is level l.

Each round plans ML-BLUE on groups of neighbouring levels, for the value and for the remainder that
shows its bias. It adds a level where that would be the cheaper way to the same total error. The
number of models changes as it goes, so it plans on the host, where nothing is compiled.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from .._inference.limit import Limit, response_of
from .._inference.rows import Rows
from .._inference.runs import Runs
from .._sampling.counts import Counts, Stream, runs_in
from .._sampling.points import SCRAMBLES
from .._statistics.mean import Mean
from .._statistics.observed import Pattern
from .evidence import Evidence
from .points import extended, reached
from .policy import SLACK, AbstractPolicy, Conclusion, Round, Situation

#: A store of levels has room for so many, so that a later study can add some.
MOST_LEVELS = 24
#: A group has up to so many neighbouring levels. Three cancel the leading term of a smooth error.
_WIDEST = 3
#: A new level gets at least this many samples, unless the budget is small.
_FIRST_SAMPLES = 24
#: It cannot do with fewer than this.
_LEAST_SAMPLES = 8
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
#: The last round aims at a variance so much below what is allowed.
_MARGIN = 1.03
#: Sampling is given at least this share of the squared error, whatever the bias.
_LEAST_SHARE = 0.25
#: A study spends up to this share more on each of the finest levels, to show their differences.
_FOR_A_RATE = 0.03
#: Those should be this many standard errors.
_SHOWN = 5.0
#: Levels that do not converge are given up from this one on.
_PATIENCE = 6
#: Without a budget, a study stops if it would cost as much as so many runs of level 0.
_ABSURD = 1e10
#: The most steps of the multiplicative algorithm.
_STEPS = 40
#: It stops once a step moves less than this share of the cost.
_SETTLED = 1e-3
#: A field is planned by this many of its outputs.
_MOST_PLANNED = 64


def limit_of(evidence: Evidence, levels: int) -> Limit:
    """From the runs of the first so many levels."""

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
        for size in range(_FIRST_SAMPLES, _LEAST_SAMPLES - 1, -SCRAMBLES):
            counts = paid
            for level in range(done, min(self.max_level, 2) + 1):
                counts = self.with_level(counts, level, size, len(s.costs))
            if s.cost_with(counts) <= budget / 2:
                break
        return Round(counts)  # pyright: ignore

    def with_level(self, counts: Counts, level: int, size: int, models: int) -> Counts:
        if not self.points:
            stream = Stream(tuple(range(max(level + 1 - _WIDEST, 0), level + 1)))
            return counts | {stream: max(counts.get(stream, 0), size)}
        return _falling(counts, size * (np.arange(models) == level))

    def next_round(self, situation: Situation) -> Round | None:
        counts = Step(situation, self).decide()
        return None if counts is None else Round(counts)

    def conclude(self, situation: Situation, done: bool) -> Conclusion:
        limit = Step(situation, self).limit
        return Conclusion(limit.runs, limit.fit, None)


def _falling(counts: Counts, runs: np.ndarray) -> Counts:
    """With at least these runs on the points, and more of each level than of the next."""
    runs = np.maximum(runs, reached(counts, len(runs))).astype(int)
    for level in range(len(runs) - 1, 0, -1):
        runs[level - 1] = max(runs[level - 1], runs[level] + SCRAMBLES * (runs[level] > 0))
    return extended(counts, runs)


class Step:
    """What the runs so far say of the next round."""

    def __init__(self, situation: Situation, policy: Levels) -> None:
        self.s, self._policy = situation, policy
        self.levels = levels_in(situation.evaluations - situation.failures)
        if not self.levels:
            raise ValueError("Too many runs of level 0 failed, so there is no estimate. Mend it.")
        self.limit = limit = limit_of(situation.evidence, self.levels)
        self._value = np.sum(limit.for_value * limit.means, axis=1)
        self._variance = limit.variance_of(limit.for_value[:, None])[:, 0]

    @functools.cached_property
    def allowed(self) -> Float[np.ndarray, " outputs"]:
        """The squared error to reach. With a budget alone, it only weighs the outputs."""
        request, ones = self.s.request, np.ones(len(self._value))
        if request.relative_error is None:
            return ones * np.square(1.0 if request.target_error is None else request.target_error)
        scale = np.maximum(np.abs(self._value), 1e-150)
        return np.square(request.relative_error * np.where(self._variance > 0, scale, np.inf))

    @property
    def ratio(self) -> float:
        """How many times too large the total squared error is."""
        return float(
            np.max((self.limit.fit.variance + self.limit.remainder.bias**2) / self.allowed)
        )

    @functools.cached_property
    def _groups(self) -> list[Pattern]:
        """By their levels. On points a group is one level, where the coarser ones have run."""
        if self._policy.points:
            return [(level,) for level in range(self.levels)]
        spans = ((x - k, x + 1) for x in range(self.levels) for k in range(min(x + 1, _WIDEST)))
        groups = (tuple(range(*span)) for span in spans)
        return [
            x
            for x in groups
            if self.limit.runs.observed.count(*self._models(x)) >= _LEAST_SAMPLES / 2
        ]

    def _models(self, group: Pattern) -> Pattern:
        return tuple(self.levels - 1 - level for level in group[::-1])

    @functools.cached_property
    def _paid(self) -> Float[np.ndarray, " groups"]:
        s = self.s
        if self._policy.points:
            return reached(s.counts, len(s.costs))[: self.levels].astype(float)
        return np.array([s.counts.get(Stream(group), 0) for group in self._groups], float)

    @functools.cached_property
    def _prices(self) -> Float[np.ndarray, " groups"]:
        return np.array([self.s.costs[list(group)].sum() for group in self._groups])

    @functools.cached_property
    def _outputs(self) -> np.ndarray:
        worst = (self._variance + np.minimum(self.limit.remainder.bias, 1e150) ** 2) / self.allowed
        return np.argsort(-worst, kind="stable")[:_MOST_PLANNED]

    def _shares(
        self, counts: np.ndarray, sums: np.ndarray
    ) -> Float[np.ndarray, "outputs sums groups"]:
        """Each group's part in the variances of these weighted `sums` of the levels' means."""
        limit, rows = self.limit, []
        for group, count in zip(self._groups, counts, strict=True):
            if self._policy.points:
                own = limit.rows(self._models(tuple(range(group[0] + 1))))[:, :1]
            else:
                own = limit.rows(self._models(group))
            rows.append(own[self._outputs] * max(count, 1e-9) ** 0.5)
        starts = np.cumsum([0] + [x.shape[1] for x in rows[:-1]])
        return np.add.reduceat((sums[self._outputs] @ response_of(rows)) ** 2, starts, axis=2)

    def _best(self, cost: float, floor: np.ndarray) -> Float[np.ndarray, " groups"]:
        """The best counts for this `cost` in all, by the multiplicative algorithm."""
        limit, prices = self.limit, self._prices
        # Where the remainder is not added, the error in its estimate counts in the bias.
        sums = np.stack(
            [limit.for_value, limit.for_remainder * ~limit.remainder.steady[:, None]], 1
        )
        sums = sums / np.sqrt(self.allowed)[:, None, None]
        counts = floor + cost / len(prices) / prices
        for _ in range(_STEPS):
            before = counts
            wanted = np.sqrt(counts * self._shares(counts, sums).sum(axis=(0, 1)) / prices) + 1e-150
            # Neyman's rule for those weights, with the groups that have enough left as they are.
            free = np.ones(len(prices), bool)
            for _ in prices:
                counts = (
                    wanted * max(cost - floor @ (prices * ~free), 0) / (wanted @ (prices * free))
                )
                if not (enough := free & (counts < floor)).any() or (enough == free).all():
                    break
                free &= ~enough
            counts = np.maximum(counts * free, floor)
            if np.abs(counts - before) @ prices < _SETTLED * cost:
                break
        return counts

    @functools.cached_property
    def _work(self) -> tuple[np.ndarray, np.ndarray]:
        """For each output, its variance times the cost of a best plan; and the same a level on."""
        counts = self._best(1e3 * self.s.spent, 0 * self._paid)
        shares = self._shares(counts, self.limit.for_value[:, None])[:, 0]
        roots = np.sqrt(shares * counts * self._prices)
        finest = np.array([max(group) for group in self._groups])
        last, before = (roots[:, finest == self.levels - k].sum(axis=1) for k in (1, 2))
        growth = np.clip(last / np.maximum(before, 1e-300), 0.5, 1.5) if self.levels > 2 else 1
        return roots.sum(axis=1) ** 2, (roots.sum(axis=1) + last * growth) ** 2

    def _price_of_a_level(self) -> float:
        s = self.s
        return s.cost_with(self._with_a_level(_FIRST_SAMPLES)) - s.spent

    @property
    def _samples_of_a_level(self) -> int:
        """A part of what it is likely to need, so that its own noise does not swamp the rest."""
        s, own = self.s, [x[-1] == self.levels - 1 for x in self._groups]
        spent = min(self._paid[own] @ self._prices[own] / 2, s.remaining_budget / 4)
        return int(_FIRST_SAMPLES * max(spent / self._price_of_a_level(), 1))

    def _with_a_level(self, size: int) -> Counts:
        return self._policy.with_level(self.s.counts, self.levels, size, len(self.s.costs))

    def _refining_pays(self, bias: np.ndarray) -> bool:
        """Whether a further level makes the target cheaper, or the budget's error less."""
        s, remainder, at = self.s, self.limit.remainder, self._outputs
        if self.levels > self._policy.max_level or (
            remainder.diverging.any() and self.levels > _PATIENCE
        ):
            return False
        price, budget = self._price_of_a_level(), s.request.budget or np.inf
        if price > (s.remaining_budget if np.isinf(bias).any() else s.remaining_budget / 2):
            return False
        if np.isinf(bias).any():
            return True
        biases = bias[at] ** 2, (bias * 2**-remainder.likely_rate)[at] ** 2
        if s.request.target is not None:
            room = [np.maximum(self.allowed[at] - x, 1e-300) for x in biases]
            with np.errstate(over="ignore"):
                now, then = (np.max(x / y) for x, y in zip(self._work, room, strict=True))
            if np.any(biases[0] > (1 - _LEAST_SHARE) * self.allowed[at]):
                now = np.inf
            if min(now, then + price, self._least_cost) <= budget:
                return now == np.inf or max(then, s.spent) + price < now
        errors = self._work[0] / budget + biases[0], self._work[1] / (budget - price) + biases[1]
        return bool(np.sum(errors[1] / self.allowed[at]) < np.sum(errors[0] / self.allowed[at]))

    @property
    def _least_cost(self) -> float:
        """What the target would cost if there were no bias."""
        return float(np.max(self._work[0] / self.allowed[self._outputs]))

    @functools.cached_property
    def forecast(self) -> Forecast:
        """By what the runs are sure of, so it errs on the low side."""
        remainder, finest, allowed = self.limit.remainder, self.levels - 1, self.allowed
        if self.s.request.relative_error is not None:
            allowed = (
                allowed
                * (1 + 2 * self._variance**0.5 / np.maximum(np.abs(self._value), 1e-150)) ** 2
            )
        excess = np.where(remainder.diverging, 0, remainder.sure_bias) / np.sqrt(allowed)
        more = int(np.ceil(np.max(np.log2(np.clip(excess, 1, 1e300)) / remainder.likely_rate)))
        if not (remainder.steady.all() or self.levels > _PATIENCE):
            # The first levels may converge far more slowly than later ones.
            more = min(more, _PATIENCE)
        growth = self.s.costs[finest] / self.s.costs[max(finest - 1, 0)]
        with np.errstate(over="ignore"):
            new = _LEAST_SAMPLES * self.s.costs[finest] * growth ** float(more)
            cost = np.max(self._work[0] / allowed[self._outputs]) + new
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
        wanted, variance, at = request.budget or np.inf, self._variance, self._outputs
        first = _HALFWAY * wanted
        if self.levels < levels_in(s.evaluations):
            return None
        if request.target is not None:
            if self.absurd:
                return None
            if np.all(variance < 2 * self.allowed):
                variance = self.limit.fit.variance
                if self.ratio <= 1:
                    return self._for_a_rate(self._paid, s.spent)
            first = min(first, _NEARLY * self._least_cost)
        nearly = s.spent >= 0.9 * first or bool(request.target and np.all(variance < self.allowed))
        if self._refining_pays(remainder.bias if nearly else remainder.sure_bias):
            return self._with_a_level(self._samples_of_a_level)
        if request.target is not None and nearly:
            bias = np.minimum(remainder.bias, 1e150)
            room = np.maximum(self.allowed - bias**2, _LEAST_SHARE * self.allowed)
            # Where no level can be added, less noise than the bias is no use.
            stuck = remainder.sure_bias**2 > self.allowed
            room = np.where(stuck, np.maximum(room, bias**2 / 4), room)
            if np.all(variance <= room) and np.all(stuck | (variance + bias**2 <= self.allowed)):
                return None
            goal = np.minimum(room, np.where(stuck, np.inf, variance)) / _MARGIN
            wanted = self._cost_of((goal * self._variance / np.maximum(variance, 1e-300))[at])
            wanted = min(wanted, max(_LAST_GROWTH * s.spent, (wanted + s.spent) / 2))
        elif not nearly:
            wanted = first
        growth = _GROWTH_ON_POINTS if self._policy.points or self.limit.runs.learnt else _GROWTH
        left = s.remaining_budget / (2 if s.timed and s.remaining_budget > s.spent / 8 else 1)
        added = min(max(wanted - s.spent, 0.03 * s.spent), (growth - 1) * s.spent, left)
        if added < 0.01 * s.spent:
            return None
        counts = self._best(float(self._paid @ self._prices) + added, self._paid)
        return self._for_a_rate(counts, s.spent + added)

    def _cost_of(self, goal: np.ndarray) -> float:
        """The cost of the study once its plan gives these variances."""
        paid, sums = float(self._paid @ self._prices), self.limit.for_value[:, None]
        now = self._shares(self._paid, sums).sum(axis=(1, 2))
        goal = goal * now / np.maximum(self._variance[self._outputs], 1e-300)
        cost = paid * float(np.max(now / np.maximum(goal, 1e-300)))
        for _ in range(3):
            variance = self._shares(self._best(cost, self._paid), sums).sum(axis=(1, 2))
            cost = max(cost * float(np.max(variance / np.maximum(goal, 1e-300))), paid)
        return cost + self.s.spent - paid

    def _for_a_rate(self, counts: np.ndarray, cost: float) -> Counts | None:
        """These counts, and what would show each of the finest differences, if that is little."""
        s, limit, counts = self.s, self.limit, counts.copy()
        steps = np.tile(limit.steps[:_WIDEST], (len(limit.means), 1, 1))
        variances = self._shares(counts, steps).sum(axis=2)[0] if self.levels > 1 else ()
        paired = np.array([len(x) > 1 or self._policy.points for x in self._groups])
        for model, variance in enumerate(variances):
            mean = limit.means[self._outputs[0]] @ limit.steps[model]
            own = np.flatnonzero(paired & [x[-1] == self.levels - 1 - model for x in self._groups])
            more = variance * _SHOWN**2 / max(mean**2, variance, 1e-300) - 1
            lacking = more * counts[own].sum()
            if len(own) and more > 0.5 and lacking * self._prices[own[-1]] < _FOR_A_RATE * cost:
                counts[own[-1]] += lacking
        for share in (1, 0.9, 0.7, 0.5):
            placed = self._placed(np.floor(share * (counts - self._paid) + 1e-6))
            if s.cost_with(placed) <= (s.request.budget or np.inf) * SLACK:
                return placed if s.cost_with(placed) > s.spent else None
        return None

    def _placed(self, added: np.ndarray) -> Counts:
        s, total = self.s, self._paid + added
        if self._policy.points:
            # Points are most even at powers of two.
            even = (total >= 16 * SCRAMBLES) & (added > 0) & (s.request.target is not None)
            total = np.where(even, 2 ** np.round(np.log2(np.maximum(total, 1))), total)
            total = np.where((total > self._paid) | (added == 0), total, self._paid + added)
            return _falling(s.counts, np.pad(total, (0, len(s.costs) - len(total))))
        # A few samples of a new group could not fit its regression.
        used = (added > 0) & ((self._paid > 0) | (total >= _FIRST_SAMPLES))
        return s.counts | {
            Stream(x): int(n) for x, n, use in zip(self._groups, total, used, strict=True) if use
        }
