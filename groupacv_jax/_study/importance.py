"""A study of a tail, which runs the dearer models where the cheaper ones leave doubt.

After the pilot it makes *waves*. A wave takes fresh candidates, and passes a fixed number of them
to each model of a chain in turn, one round for each. A sample's chance is set once, from what the
model before gave on it. A surrogate may choose for the first model.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from .._core.errors import InputError
from .._inference.design import Ids
from .._inference.screen import Screen
from .._sampling.choices import Choice, scale_for, systematic
from .._sampling.counts import EARLIER, POINTS, Stream, candidates_of
from .._statistics.observed import Pattern, predicted
from .adaptive import Adaptive
from .doubt import Tail, best_chain, runs_for, shares_of
from .features import MOST_FOCUSED
from .points import OnPoints, reached
from .policy import GROWTH, MARGIN, SLACK, Conclusion, Round, Situation
from .pool import InPool, whole_pool
from .unbiased import check_done

#: With more left than this many times what is spent, a wave takes only `_EARLY_SHARE` of it, so
#: that the next one can rest on runs in the tail.
_LAST_WAVE = 2.0
_EARLY_SHARE = 0.3
#: With a budget in seconds, a wave takes this share of what is left.
_SHARE_OF_SECONDS = 0.6
#: No wave is made for less than this share of what has been spent.
_SMALLEST = 0.05
#: On independent draws, a surrogate first learns from up to this many runs of the cheapest model.
_FIRST_CHEAP_RUNS = 256
#: Those cost at most this share of the pilot.
_FIRST_CHEAP_SHARE = 0.3
#: A surrogate is to find about one event for this many runs of the first model.
_RUNS_PER_EVENT = 8
#: It looks at no more than this many candidates for each run.
_MOST_CANDIDATES_PER_RUN = 32
#: Beyond this many candidates in a wave, it looks at only `_RUNS_PER_EVENT` for each run.
_MANY_CANDIDATES = 2**17
#: A wave gives no model more runs than this, which bounds its memory.
_MOST_RUNS = 2**19


@dataclasses.dataclass(frozen=True)
class Importance(Adaptive):
    """Where waves promise nothing, it goes on as a study without them."""

    method: ClassVar[str] = "importance"
    points: bool = False
    surrogate: bool = False
    pool: int | None = None
    #: Whether to make one wave, and to take the value from that alone.
    unbiased: bool = False

    @property
    def _even(self) -> Adaptive:
        if self.pool is not None:
            return InPool(self.pilot, rows=self.pool)
        return (OnPoints if self.points else Adaptive)(self.pilot, self.looks)

    def first_round(self, situation: Situation) -> Round:
        s, counts = situation, self._even.first_round(situation).counts
        if self.points or self.pool or not self.surrogate:
            return Round(counts)
        model, cost = int(np.argmin(s.costs)), s.cost_with(counts)
        left = (s.request.budget or np.inf) - cost
        lacking = min(_FIRST_CHEAP_RUNS, s.request.limits(len(s.costs))[1, model] / 2)
        lacking -= s.runs_with(counts)[model]
        more = int(min(lacking, _FIRST_CHEAP_SHARE * min(cost, left) / s.costs[model]))
        stream = Stream((model,))
        return Round(counts | {stream: counts.get(stream, 0) + more} if more > 0 else counts)

    def next_round(self, situation: Situation) -> Round | None:
        s, request = situation, situation.request
        waves = s.evidence.chosen.waves
        if not waves:
            exact = self.pool is not None and whole_pool(s, s.counts, self.pool)
            field = s.evidence.runs.definition.targets > MOST_FOCUSED and not self.unbiased
            if exact or field:
                return self._even.next_round(s)
            self._even.check_runs(s)
        step = _Step(s, self)
        if waves and (later := waves[-1].later) and waves[-1].statistic == step.identity:
            cost = sum(runs * s.costs[model] for model, runs in later)
            if s.timed or s.spent + cost <= (request.budget or np.inf) * SLACK:
                return Round(s.counts, choice=step.passed_on(waves[-1]))
        if self.unbiased:
            # Only a wave that this request has made itself has steered nothing.
            if len(s.stage.rounds) > 1:
                return None
            cost = s.remaining_budget * (_SHARE_OF_SECONDS if s.timed else 1)
            if (choice := step.started(cost)) is None or (choice.later or [choice.stream.models])[
                -1
            ][0]:
                raise InputError("{budget} leaves no run of {model 0} after the pilot. Raise it.")
            return Round(s.counts, choice=choice)
        if not waves and step.shares is None:
            return self._even.next_round(s)
        cost, progress = s.remaining_budget, None
        if s.timed or cost > _LAST_WAVE * s.spent:
            cost *= _SHARE_OF_SECONDS if s.timed and cost <= s.spent else _EARLY_SHARE
            cost = min(cost, GROWTH * s.spent)
        if s.evidence.pool is not None:
            cost = 0 if waves else s.remaining_budget
        if request.target is not None:
            progress, ratio = s.progress(s.evidence.fit), request.variance_ratio(s.evidence.fit)
            if (ratio <= 1 and waves) or s.stalled(progress):
                return None
            # A pilot is no guide to what waves will need.
            growth = max(MARGIN * ratio - 1, 4 * _SMALLEST) if waves else 1
            cost = min(cost, growth * s.spent)
        choice = step.started(cost) if cost >= _SMALLEST * s.spent else None
        return None if choice is None else Round(s.counts, progress=progress, choice=choice)

    def conclude(self, situation: Situation, done: bool) -> Conclusion:
        evidence = situation.evidence
        if self.unbiased:
            check_done(done)
            runs = evidence.last_wave
            return Conclusion(runs, runs.pooled, None)
        if not evidence.chosen.waves:
            return self._even.conclude(situation, done)
        return Conclusion(evidence.runs, evidence.fit, None)

    def remedies(self, situation: Situation) -> Iterator[str]:
        if situation.remaining_budget < max(_SMALLEST * situation.spent, situation.costs.sum()):
            yield "The budget is spent. Raise it; with a store, the runs so far are kept."
        yield from super().remedies(situation)


class _Step:
    """What the runs so far say of the next choice."""

    def __init__(self, situation: Situation, policy: Importance) -> None:
        self.s, self._policy, self._evidence = situation, policy, situation.evidence
        self._runs = situation.evidence.runs
        self.identity, self._lines = self._runs.definition.identity, self._runs.lines
        self._noise = self._lines["noise"].copy()
        self._noise[1:][~self._lines["slope"][1:].any(axis=1)] = np.inf
        self._column = functools.cache(self._predictions)

    def _predictions(self, model: int) -> tuple[Ids, np.ndarray, np.ndarray]:
        """A model's samples in order, what it predicts of model 0 there, and their weights."""
        ids, values, weights = self._runs.column(model)
        return ids, predicted(self._lines, values, model), weights

    def _tail(self, values: np.ndarray, noise: np.ndarray, weights: np.ndarray) -> Tail:
        values = values + noise * np.random.default_rng(0).normal(size=values.shape)
        return Tail(self._runs.definition, values, weights)

    def _tail_by(self, model: int) -> Tail:
        _, values, weights = self._column(model)
        return self._tail(values, self._lines["noise"][model], weights)

    @functools.cached_property
    def _rough_tail(self) -> Tail:
        """By the model whose runs and noise together tell most."""
        runs, noise = np.maximum(self._runs.counts, 1e-9), self._noise.sum(axis=1)
        spread = self._column(0)[1].std(axis=0).sum()
        return self._tail_by(int(np.argmin(noise**2 / runs[0] + spread**2 / runs)))

    @functools.cached_property
    def chain(self) -> Pattern:
        """All waves for a statistic have one chain, since a link needs its models on every run."""
        for step in self._evidence.chosen.waves:
            chain = (*step.stream.models, *(model for model, _ in step.later))
            if step.statistic == self.identity and chain[-1] == 0:
                return chain
        return best_chain(self._rough_tail, self._noise, self.s.costs)

    @functools.cached_property
    def _screen(self) -> Screen | None:
        if not self._policy.surrogate:
            return None
        ids, values, _ = self._column(self.chain[0])
        known = self._evidence.addresses.roles(ids) > EARLIER
        output, threshold = self._rough_tail.focus[:2]
        scale = np.maximum(values.std(axis=0), 1e-300)[output]

        def nearness(values: np.ndarray) -> np.ndarray:
            return (np.abs(values[:, output] - threshold) / scale).min(axis=1)

        return Screen(self._evidence.design, ids[known], values[known], nearness) or None

    @property
    def _screen_noise(self) -> np.ndarray | None:
        own = self._lines["noise"][self.chain[0]]
        return None if self._screen is None else np.hypot(self._screen.noise, own)

    @functools.cached_property
    def shares(self) -> Float[np.ndarray, " chain"] | None:
        noise = self._lines["noise"][list(self.chain)]
        steps = zip(noise, [self._screen_noise, *noise], strict=False)
        needs = [self._rough_tail.need(*pair, k == 0) for k, pair in enumerate(steps)]
        shares = shares_of(np.array(needs), self.s.costs[list(self.chain)])
        if shares is None and (self._evidence.chosen.waves or self._policy.unbiased):
            # Only waves can now add to the runs in the tail.
            shares = shares_of(np.array(needs) / sum(needs) / 2, self.s.costs[list(self.chain)])
        return shares

    def started(self, cost: float) -> Choice | None:
        """The first step of a wave of this cost."""
        s, chain, pool, first = self.s, list(self.chain), self._evidence.pool, 0
        root, most = candidates_of(s.next_role, self._policy.points), _MOST_RUNS * 1.0
        if pool is not None:
            root, first = Stream((), POINTS), int(reached(s.counts, len(s.costs)).max())
            most = pool - first
        limits = np.minimum((s.request.limits(len(s.costs))[1] - s.evaluations)[chain], most)
        assert self.shares is not None
        runs = runs_for(self.shares, s.costs[chain], cost, limits)
        # Later waves can go on without a model that has reached its limit.
        if not runs[-1] and not (runs[0] and self._evidence.chosen.waves and limits.min() < 1):
            return None
        count = int(runs[0])
        if self._screen:
            each = min(
                1 / (_RUNS_PER_EVENT * self._rough_tail.rarity.min()), _MOST_CANDIDATES_PER_RUN
            )
            count = int(min(max(each, 2) * count, max(_MANY_CANDIDATES, _RUNS_PER_EVENT * count)))
            count = count if pool is None else int(most)
        steps = tuple((model, n) for model, n in zip(chain, runs.tolist(), strict=True) if n)
        samples = np.arange(first, first + count)
        fresh = Choice(Stream(()), root, samples, None, np.full(count, 1.0 * count), (), steps)
        even, addresses = self._even_ids(chain[0]), self._evidence.addresses
        densities = np.full(count + len(even), 1.0 * count)
        if not self._screen:
            return self._chosen(fresh, even, densities, np.ones(len(densities)), np.arange(count))
        values = self._screen(np.append(addresses.ids(root, samples), even))
        noise, weights = self._screen_noise, 1.0 * (np.arange(len(values)) < count)
        assert noise is not None
        tail = self._tail(values[:count], self._lines["noise"][chain[0]], weights[:count])
        sizes = tail.sizes(values, noise, weights, steps[0][1], True)
        return self._chosen(fresh, even, densities, sizes, np.argsort(values[:count, 0]))

    def passed_on(self, before: Choice) -> Choice:
        """The next step of a wave."""
        addresses, (parent,), model = (
            self._evidence.addresses,
            before.stream.models,
            before.later[0][0],
        )
        ids, values, _ = self._column(parent)
        ran = np.isin(own := addresses.ids(before.root, before.samples), ids)
        if not ran.any():
            raise ValueError(
                f"Every chosen run of model {parent} failed. Mend it, and run them again."
            )
        before = before._replace(samples=before.samples[ran], densities=before.densities[ran])
        marked = [(addresses.ids(x, y), z) for x, y, z in before.even if addresses.has(x)]
        even, densities = (
            np.concatenate([x, *y]) for x, *y in zip((own[:0], np.zeros(0)), *marked, strict=True)
        )
        kept, count = np.isin(even, self._even_ids(model)) & np.isin(even, ids), len(before.samples)
        even, densities = even[kept], np.append(before.densities, densities[kept])
        values = values[np.searchsorted(ids, np.append(own[ran], even))]
        weights = (np.arange(len(values)) < count) / densities
        noise = self._lines["noise"][parent]
        sizes = self._tail_by(parent).sizes(values, noise, weights, before.later[0][1], False)
        return self._chosen(before, even, densities, sizes, np.argsort(values[:count, 0]))

    def _even_ids(self, model: int) -> Ids:
        """A model's evenly spread runs, if their inputs are the study's own."""
        ids, addresses = self._column(model)[0], self._evidence.addresses
        own = (x for x in self.s.choices if model in x.stream.models)
        waves = [addresses.ids(x.root, x.samples) for x in own]
        return ids[
            (addresses.roles(ids) > EARLIER) & ~np.isin(ids, np.concatenate([ids[:0], *waves]))
        ]

    def _chosen(
        self, before: Choice, even: Ids, densities: np.ndarray, sizes: np.ndarray, order: np.ndarray
    ) -> Choice:
        """The `densities` so far and the `sizes` are of `before`'s samples, and then of `even`."""
        ((model, runs), *later), count = before.later, len(before.samples)
        stream, sizes = Stream((model,), self.s.next_role), sizes / densities
        chances = np.minimum(scale_for(sizes[:count], runs) * sizes, 1)
        rows = systematic(chances[:count], order, self._evidence.uniform(stream))[:runs]
        densities, addresses = densities * chances, self._evidence.addresses
        marked = tuple(
            (source, samples, densities[count:][np.isin(even, addresses.ids(source, samples))])
            for source, samples in addresses.split(even)
        )
        rest = densities[rows], marked, tuple(later), self.identity
        return Choice(stream, before.root, before.samples[rows], None, *rest)
