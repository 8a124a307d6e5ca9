"""A study looks where a cheap model is in doubt: where it piles up at a cap, or goes wild.

The dearer models run on some of those samples, which become a stratum with weights of its own.
"""

import collections

import numpy as np

from .._sampling.choices import Choice, Region
from .._sampling.counts import EARLIER, Stream
from .._statistics.observed import Pattern
from .policy import Situation

#: A look has up to this many runs before their own spread may ask for more.
_FIRST_RUNS = 24
#: Those cost at most this share of the study, unless it buys fewer than `_LEAST_RUNS`.
_FIRST_SHARE = 0.2
#: With fewer runs a pile is still in doubt.
_LEAST_RUNS = 10
#: No look takes more than this share of the budget that is left.
_MOST_SHARE = 0.5
#: A further look must add this share to the runs in the region, or it is not worth a round.
_WORTH_A_ROUND = 0.25
#: A cheap model matters to the estimate if it ran on this share of model 0's samples.
_IN_USE = 0.9


def look(s: Situation) -> Choice | None:
    evidence = s.evidence
    if not (evidence.chosen.can_look and evidence.pool is None):
        return None
    looks = evidence.chosen.looks
    region = looks[0].region if looks else _region_in_doubt(s)
    if region is None:
        return None
    waiting, done = collections.defaultdict(list), []
    for rows in evidence.source():
        if region.model in rows.models:
            ids = rows.ids[region.holds(rows.values[:, rows.models.index(region.model)])]  # pyright: ignore
            if 0 in rows.models:
                done += ids.tolist()
                continue
            for source, samples in evidence.addresses.split(ids):
                if source.role > EARLIER:
                    waiting[source, rows.models] += samples.tolist()
    if not waiting:
        return None
    (root, ran), samples = max(waiting.items(), key=lambda item: len(item[1]))
    models = tuple(m for m in _with_model_0(s) if m not in ran)
    price, request = s.costs[list(models)].sum(), s.request
    whole = request.budget or np.inf
    if request.target is not None:
        whole = min(whole, s.spent * np.clip(request.variance_ratio(evidence.fit), 1, 4))
    wanted = np.clip(_FIRST_SHARE * whole / price, _LEAST_RUNS, _FIRST_RUNS)
    if looks and done:
        # Neyman's allocation: runs go as the root of the region's share of error over that of cost.
        share = evidence.runs.share_of_error(np.array(done))
        wanted = max(wanted, whole * np.sqrt(share * len(done) / price / s.spent))
    allowed = (request.limits(len(s.costs))[1] - s.evaluations)[list(models)].min()
    left = (request.budget or np.inf) - request.least_cost(s.evaluations, s.costs)
    count = int(min(wanted - len(done), len(samples), _MOST_SHARE * min(left / price, allowed)))
    if count < max(_WORTH_A_ROUND * sum(len(x.samples) for x in looks), 1):
        return None
    # On Sobol points the dearer models may yet reach the first ones anyway.
    return Choice(Stream(models, s.next_role), root, np.sort(samples)[-count:], region)


def _with_model_0(s: Situation) -> Pattern:
    """The models that model 0 is regressed on, and itself."""
    runs = s.evidence.runs
    return tuple(m for m in s.models if runs.observed.count(0, m) >= _IN_USE * runs.counts[0])


def _region_in_doubt(s: Situation) -> Region | None:
    runs, used = s.evidence.runs, _with_model_0(s)
    doubts = [x for x in runs.bounds.unverified if x.model in used]
    if not doubts:
        return None
    model = max(doubts, key=lambda x: x.runs / runs.counts[x.model]).model
    edges = np.tile([[-np.inf], [np.inf]], runs.definition.outputs)
    for x in doubts:
        if x.model == model:
            edges[int(x.side > 0), x.output] = x.edge
    return Region(model, edges, tuple(m for m in used if runs.counts[m] < runs.counts[model]))


def with_the_doubted(s: Situation, added: dict[Pattern, int]) -> dict[Pattern, int]:
    """Once there is a look, the dearer models run only beside the one in doubt, at no more cost."""
    region = next((x.region for x in s.choices if x.region is not None), None)
    if region is None:
        return added
    widened = collections.Counter[Pattern]()
    for group, size in added.items():
        wider = tuple(sorted({*group, region.model})) if set(group) & set(region.dearer) else group
        widened[wider] += int(size * s.costs[list(group)].sum() / s.costs[list(wider)].sum() + 1e-9)
    runs = s.evaluations[region.model] + sum(n for x, n in widened.items() if region.model in x)
    limited = s.request.min_evaluations or runs > s.request.limits(len(s.costs))[1, region.model]
    return added if limited or not widened.total() else widened
