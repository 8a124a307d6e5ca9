"""ML-BLUE on groups of neighbouring levels, for the limit and for the estimate of its bias.

The number of models changes as a study goes on, and its target is a weighted sum of their means. So
it is planned on the host, where nothing is compiled. Here model l of the study is level l.
"""

import functools

import numpy as np
from jaxtyping import Float

from .._inference.limit import Limit, response_of
from .._sampling.counts import Counts, Stream
from .._sampling.points import SCRAMBLES
from .._statistics.observed import Pattern
from .points import extended, reached
from .policy import SLACK, Situation

#: A group has up to this many neighbouring levels. Three cancel the leading term of a smooth error.
WIDEST = 3
#: A new level gets at least this many samples, unless the budget is small.
FIRST_SAMPLES = 24
#: It cannot do with fewer than this.
LEAST_SAMPLES = 8
#: A study spends up to this share more on each of the finest levels, to show their differences.
_FOR_A_RATE = 0.03
#: Those should be this many standard errors.
_SHOWN = 5.0
#: The most steps of the multiplicative algorithm.
_STEPS = 40
#: It stops once a step moves less than this share of the cost.
_SETTLED = 1e-3
#: A field is planned by this many of its outputs.
_MOST_PLANNED = 64


def falling(counts: Counts, runs: np.ndarray) -> Counts:
    """With at least these runs on the points, and more of each level than of the next."""
    runs = np.maximum(runs, reached(counts, len(runs))).astype(int)
    for level in range(len(runs) - 1, 0, -1):
        runs[level - 1] = max(runs[level - 1], runs[level] + SCRAMBLES * (runs[level] > 0))
    return extended(counts, runs)


class LevelPlanner:
    def __init__(self, situation: Situation, limit: Limit, points: bool) -> None:
        """On `points`, every level runs on the start of one source."""
        self.s, self.limit, self.levels, self._points = situation, limit, len(limit.sizes), points
        self.value = np.sum(limit.for_value * limit.means, axis=1)
        #: Of the value, if the runs are normal.
        self.variance = limit.variance_of(limit.for_value[:, None])[:, 0]

    @functools.cached_property
    def allowed(self) -> Float[np.ndarray, " outputs"]:
        """The squared error to reach. With a budget alone, it only weighs the outputs."""
        request, ones = self.s.request, np.ones(len(self.value))
        if request.relative_error is None:
            return ones * np.square(1.0 if request.target_error is None else request.target_error)
        scale = np.maximum(np.abs(self.value), 1e-150)
        return np.square(request.relative_error * np.where(self.variance > 0, scale, np.inf))

    @functools.cached_property
    def groups(self) -> list[Pattern]:
        """By their levels. On points a group is one level, where the coarser ones have run."""
        if self._points:
            return [(level,) for level in range(self.levels)]
        spans = ((x - k, x + 1) for x in range(self.levels) for k in range(min(x + 1, WIDEST)))
        groups = (tuple(range(*span)) for span in spans)
        return [
            x
            for x in groups
            if self.limit.runs.observed.count(*self._models(x)) >= LEAST_SAMPLES / 2
        ]

    def _models(self, group: Pattern) -> Pattern:
        return tuple(self.levels - 1 - level for level in group[::-1])

    @functools.cached_property
    def paid(self) -> Float[np.ndarray, " groups"]:
        s = self.s
        if self._points:
            return reached(s.counts, len(s.costs))[: self.levels].astype(float)
        return np.array([s.counts.get(Stream(group), 0) for group in self.groups], float)

    @functools.cached_property
    def prices(self) -> Float[np.ndarray, " groups"]:
        return np.array([self.s.costs[list(group)].sum() for group in self.groups])

    @functools.cached_property
    def outputs(self) -> np.ndarray:
        worst = (self.variance + np.minimum(self.limit.remainder.bias, 1e150) ** 2) / self.allowed
        return np.argsort(-worst, kind="stable")[:_MOST_PLANNED]

    def _shares(
        self, counts: np.ndarray, sums: np.ndarray
    ) -> Float[np.ndarray, "outputs sums groups"]:
        """Each group's part in the variances of these weighted `sums` of the levels' means."""
        limit, rows = self.limit, []
        for group, count in zip(self.groups, counts, strict=True):
            if self._points:
                own = limit.rows(self._models(tuple(range(group[0] + 1))))[:, :1]
            else:
                own = limit.rows(self._models(group))
            rows.append(own[self.outputs] * max(count, 1e-9) ** 0.5)
        starts = np.cumsum([0] + [x.shape[1] for x in rows[:-1]])
        return np.add.reduceat((sums[self.outputs] @ response_of(rows)) ** 2, starts, axis=2)

    def best(self, cost: float, floor: np.ndarray) -> Float[np.ndarray, " groups"]:
        """The best counts for this `cost` in all, by the multiplicative algorithm."""
        limit, prices = self.limit, self.prices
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
    def work(self) -> tuple[np.ndarray, np.ndarray]:
        """For each output, its variance times the cost of a best plan; and the same a level on."""
        counts = self.best(1e3 * self.s.spent, 0 * self.paid)
        shares = self._shares(counts, self.limit.for_value[:, None])[:, 0]
        roots = np.sqrt(shares * counts * self.prices)
        finest = np.array([max(group) for group in self.groups])
        last, before = (roots[:, finest == self.levels - k].sum(axis=1) for k in (1, 2))
        growth = np.clip(last / np.maximum(before, 1e-300), 0.5, 1.5) if self.levels > 2 else 1
        return roots.sum(axis=1) ** 2, (roots.sum(axis=1) + last * growth) ** 2

    def cost_of(self, goal: np.ndarray) -> float:
        """The cost of the study once its plan gives these variances."""
        paid, sums = float(self.paid @ self.prices), self.limit.for_value[:, None]
        now = self._shares(self.paid, sums).sum(axis=(1, 2))
        goal = goal * now / np.maximum(self.variance[self.outputs], 1e-300)
        cost = paid * float(np.max(now / np.maximum(goal, 1e-300)))
        for _ in range(3):
            variance = self._shares(self.best(cost, self.paid), sums).sum(axis=(1, 2))
            cost = max(cost * float(np.max(variance / np.maximum(goal, 1e-300))), paid)
        return cost + self.s.spent - paid

    def for_a_rate(self, counts: np.ndarray, cost: float) -> Counts | None:
        """These counts, and what would show each of the finest differences, if that is little."""
        s, limit, counts = self.s, self.limit, counts.copy()
        steps = np.tile(limit.steps[:WIDEST], (len(limit.means), 1, 1))
        variances = self._shares(counts, steps).sum(axis=2)[0] if self.levels > 1 else ()
        paired = np.array([len(x) > 1 or self._points for x in self.groups])
        for model, variance in enumerate(variances):
            mean = limit.means[self.outputs[0]] @ limit.steps[model]
            own = np.flatnonzero(paired & [x[-1] == self.levels - 1 - model for x in self.groups])
            more = variance * _SHOWN**2 / max(mean**2, variance, 1e-300) - 1
            lacking = more * counts[own].sum()
            if len(own) and more > 0.5 and lacking * self.prices[own[-1]] < _FOR_A_RATE * cost:
                counts[own[-1]] += lacking
        for share in (1, 0.9, 0.7, 0.5):
            placed = self._placed(np.floor(share * (counts - self.paid) + 1e-6))
            if s.cost_with(placed) <= (s.request.budget or np.inf) * SLACK:
                return placed if s.cost_with(placed) > s.spent else None
        return None

    def _placed(self, added: np.ndarray) -> Counts:
        s, total = self.s, self.paid + added
        if self._points:
            # Points are most even at powers of two.
            even = (total >= 16 * SCRAMBLES) & (added > 0) & (s.request.target is not None)
            total = np.where(even, 2 ** np.round(np.log2(np.maximum(total, 1))), total)
            total = np.where((total > self.paid) | (added == 0), total, self.paid + added)
            return falling(s.counts, np.pad(total, (0, len(s.costs) - len(total))))
        # A few samples of a new group could not fit its regression.
        used = (added > 0) & ((self.paid > 0) | (total >= FIRST_SAMPLES))
        return s.counts | {
            Stream(x): int(n) for x, n, use in zip(self.groups, total, used, strict=True) if use
        }
