"""The search for one mean within a budget: screen every tree, then round and refine the best."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._allocation.nonconvex.batching import one_at_a_time
from .._core.compiling import compiled
from .._statistics.base import Moments
from .catalogue import LANES, Catalogue, Found, renumber, sortings
from .kernel import (
    Candidates,
    Ensemble,
    block_prices,
    block_step,
    highest_fixed,
    nested_step,
    places,
)

Step = Callable[[Ensemble, Candidates, Array], Candidates]

#: The steps for every candidate, after each count is rounded, and for the best of each lane.
_SCREENING, _ROUNDING = 5, 2
_SURVIVING: dict[Step, int] = {nested_step: 6, block_step: 10}
_BEAM = 8
#: For each lane of the beam, the member that it continues, and whether it is the upper branch.
_HALVES, _UP = np.divmod(np.arange(_BEAM), 2)
_MOST_REFINING = 1000
_DEMOTION = 1e3


def _advance(step: Step, ensemble: Ensemble, start: Candidates, steps: Array | int) -> Candidates:
    turns = jnp.zeros((), jnp.int32), jnp.asarray(steps, jnp.int32)
    return lax.fori_loop(*turns, lambda turn, now: step(ensemble, now, turn), start)


def _where(condition: Bool[Array, " lanes"], first: Candidates, second: Candidates) -> Candidates:
    def choose(a: Array, b: Array) -> Array:
        return jnp.where(lax.broadcast_to_rank(condition, a.ndim), a, b)

    return jax.tree.map(choose, first, second)


def _take(candidates: Candidates, lanes: Array) -> Candidates:
    return jax.tree.map(lambda leaf: leaf.at[..., lanes].get(mode="promise_in_bounds"), candidates)


def _ahead(merit: Float[Array, " lanes"]) -> Bool[Array, "lanes lanes"]:
    """Whether one lane (row) comes before another (column)."""
    earlier = np.triu(np.ones((len(merit), len(merit)), bool), 1)
    return (merit[:, None] < merit[None]) | ((merit[:, None] == merit[None]) & earlier)


def _best(merit: Float[Array, " lanes"], places: np.ndarray) -> Int[Array, " places"]:
    """The lanes that come in these places. For so few, counting is faster than sorting."""
    lane = np.arange(len(merit), dtype=np.int32)
    place = jnp.sum(_ahead(merit), axis=0, dtype=jnp.int32)
    return jnp.sum(jnp.where(place[:, None] == places.astype(np.int32)[None], lane[:, None], 0), 0)


def _distinct(candidates: Candidates) -> Float[Array, " lanes"]:
    """Merits that put each tree's best lane first, then its other orders of counts, then copies."""
    parents, counts, _, variance = candidates
    below = jnp.sum(counts[:, None] < counts[None], axis=0)
    same_tree = jnp.all(parents[:, :, None] == parents[:, None], axis=0)
    same_order = same_tree & jnp.all(below[:, :, None] == below[:, None], axis=0)
    ahead = _ahead(variance)
    merit = jnp.where(jnp.any(same_tree & ahead, axis=0), _DEMOTION * variance, variance)
    return jnp.where(jnp.any(same_order & ahead, axis=0), jnp.inf, merit)


def _swapped(ensemble: Ensemble, survivors: Candidates) -> Candidates:
    """The best survivors, each as it is and with one of its highest pairs of counts exchanged.

    Two counts on their way to crossing can meet a ridge, which no step climbs.
    """
    lanes = np.arange(LANES)
    best = _take(survivors, _best(_distinct(survivors), lanes % _BEAM))
    place = places(ensemble, best, jnp.zeros((), jnp.int32))
    upper_place = (len(place) - lanes // _BEAM).astype(place.dtype)[None]
    upper, lower = place == upper_place, place == upper_place - 1
    high, low = (
        jnp.sum(jnp.where(marked, best.counts, 0), axis=0)[None] for marked in (upper, lower)
    )
    counts = jnp.where(upper, low, jnp.where(lower, high, best.counts))
    return best._replace(
        counts=jnp.where(best.fixed | (low == 0) | (high == 0), best.counts, counts)
    )


def _screen(step: Step, ensemble: Ensemble, catalogue: Catalogue, shelf: Array) -> Candidates:
    """The best candidate of each lane, nearly converged. Memory does not grow with the shelf."""
    chunks, dtype = catalogue.num_chunks[shelf], ensemble.costs.dtype
    closed_form = catalogue.closed_form[shelf]
    # The chunks are followed by a pass over their survivors, and one that exchanges counts.
    exchanges = (step is nested_step) & ~catalogue.ordered[shelf]
    passes = chunks + jnp.where(closed_form, 0, 1 + exchanges.astype(chunks.dtype))

    def load(chunk: Array) -> Candidates:
        parents = catalogue.parents[catalogue.first_chunk[shelf] + chunk].astype(jnp.int32)
        logs = catalogue.starts[catalogue.first_chunk[shelf] + chunk].astype(dtype) / 8
        counts = jnp.where(parents < 0, 1, jnp.exp(logs + 1))
        return Candidates(parents, counts, parents < 0, jnp.full(LANES, jnp.inf, dtype))

    def visit(chunk: Array, survivors: Candidates) -> Candidates:
        sources = [lambda: load(chunk), lambda: survivors]
        if step is nested_step:
            sources.append(lambda: _swapped(ensemble, survivors))
        start = lax.switch(chunk - chunks + 1, sources)
        steps = jnp.where(closed_form, 1, jnp.where(chunk < chunks, _SCREENING, _SURVIVING[step]))
        new = _advance(step, ensemble, start, steps)
        return _where((new.variance < survivors.variance) | (chunk >= chunks), new, survivors)

    return lax.fori_loop(jnp.zeros_like(passes), passes, visit, load(jnp.zeros_like(passes)))


def _branched(step: Step, ensemble: Ensemble, beam: Candidates) -> Candidates:
    """The better half of the beam, each with one more count fixed, below and above."""
    beam, up = _take(beam, _best(beam.variance, _HALVES)), _UP.astype(beam.counts.dtype)
    if step is nested_step:
        urgency = -places(ensemble, beam, jnp.zeros((), jnp.int32))
    else:
        urgency = block_prices(ensemble, beam.parents)
    first = lax.argmax(jnp.where(beam.fixed, -jnp.inf, urgency), 0, jnp.int32)
    chosen = (np.arange(len(urgency), dtype=np.int32)[:, None] == first[None]) & ~beam.fixed
    counts = jnp.where(chosen, jnp.floor(beam.counts) + up[None], beam.counts)
    fixed = beam.fixed | chosen
    if step is nested_step:
        counts = jnp.where(fixed, counts, jnp.maximum(counts, highest_fixed(counts, fixed)))
    # With nothing left to fix, the upper branch would only repeat the lower.
    repeats = ~jnp.any(chosen, axis=0) & (up > 0)
    return Candidates(beam.parents, counts, fixed, jnp.where(repeats, jnp.inf, beam.variance))


def _traded(ensemble: Ensemble, beam: Candidates) -> Candidates:
    """The best whole plan, with its top count kept or raised, and a lower one taking the rest.

    Nested counts are fixed from the smallest up, and the last need not be the cheapest.
    """
    beam = _take(beam, _best(beam.variance, 0 * _HALVES))
    place, dtype = places(ensemble, beam, jnp.zeros((), jnp.int32)), beam.counts.dtype
    top, lower = len(place) - 1, (len(place) - 1 - _HALVES).astype(dtype)[None]
    counts = jnp.where(place == top, beam.counts + _UP.astype(dtype)[None], beam.counts)
    runs = jnp.maximum(counts, jnp.take_along_axis(counts, jnp.maximum(beam.parents, 0), axis=0))
    costs, taking = jnp.where(beam.parents >= 0, ensemble.costs, 0), place == lower
    count = jnp.sum(jnp.where(taking, counts, 0), axis=0)
    price = jnp.sum(jnp.where(runs == count[None], costs, 0), axis=0)
    # A plan that costs the budget exactly must not be lost to rounding. The step checks it.
    count += jnp.floor((ensemble.budget - jnp.sum(costs * runs, axis=0)) / price + 1e-9)
    least = jnp.max(jnp.where(place < lower, counts, 1), axis=0)
    most = jnp.min(jnp.where(place > lower, counts, jnp.inf), axis=0)
    taking &= (beam.parents >= 0) & (price > 0)[None] & (lower < top)
    return beam._replace(counts=jnp.where(taking, jnp.clip(count, least, most)[None], counts))


def _round(step: Step, ensemble: Ensemble, beam: Candidates) -> Candidates:
    """Fix one count after another below and above, solve for the rest, and keep the better half."""
    models = len(beam.counts)
    moves = [functools.partial(_branched, step, ensemble)]
    if step is nested_step:
        moves.append(functools.partial(_traded, ensemble))

    def deepen(stage: Array, beam: Candidates) -> Candidates:
        start = lax.switch(stage // models, moves, beam)
        beam = _advance(step, ensemble, start, _ROUNDING)
        return beam._replace(variance=jnp.where(start.variance < jnp.inf, beam.variance, jnp.inf))

    return lax.fori_loop(0, models + len(moves) - 1, deepen, beam)


def _refine(step: Step, ensemble: Ensemble, start: Candidates) -> tuple[Candidates, Array]:
    """The local optimum over real counts, and whether it was reached. Lanes stop one by one."""
    models = len(start.counts)
    tolerance = 0.1 * float(jnp.finfo(start.counts.dtype).eps) ** 0.75
    # A tie is only known to hold once it has been tried in other orders.
    patience = max(models, 4) if step is nested_step else 1

    def again(state: tuple) -> tuple:
        turn, now, before, streak, idle = state
        # Nesterov's momentum, which starts afresh after each step that gains nothing.
        momentum = (streak / (streak + 3))[None]
        ahead = jnp.maximum(now.counts * (now.counts / before) ** momentum, 1)
        new = step(ensemble, now._replace(counts=ahead), turn)
        active = idle < patience
        gains = active & (new.variance < now.variance * (1 - tolerance))
        idle = jnp.where(gains, 0, jnp.where(streak > 0, idle, idle + 1))
        new = _where(active & (new.variance <= now.variance), new, now)
        return turn + 1, new, now.counts, jnp.where(gains, streak + 1, 0), idle

    start, zeros = start._replace(fixed=start.parents < 0), jnp.zeros_like(start.variance)
    _, end, _, _, idle = lax.while_loop(
        lambda state: jnp.any(state[4] < patience) & (state[0] < _MOST_REFINING),
        again,
        (jnp.zeros((), jnp.int32), start, start.counts, zeros, zeros),
    )
    return end, idle >= patience


@compiled
@one_at_a_time
def search_shelves(
    moments: Moments,
    costs: Float[Array, " models"],
    budget: Float[Array, ""],
    catalogue: Catalogue,
    nested: bool,
    integer: bool,
) -> Found:
    """The best plan on each shelf, for GMF if `nested` and otherwise for GRD and GIS alike."""
    step = nested_step if nested else block_step
    variances = jnp.diagonal(moments.first[0])
    scale = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    correlation = moments.first[0] / scale[:, None] / scale[None]
    orders = sortings(moments, costs)[catalogue.sorting]
    weights = jnp.where(np.arange(len(costs)) > 0, -scale / scale[0], 1)
    # These ensembles have a lane for each shelf.
    ensembles = Ensemble(
        correlation[orders.T[:, None], orders.T[None]],
        weights[orders.T],
        catalogue.unit_weights,
        catalogue.ordered,
        costs[orders.T],
        budget,
    )

    def visit(shelf: Array, results: tuple) -> tuple:
        one = (lax.dynamic_slice_in_dim(leaf, shelf, 1, axis=-1) for leaf in ensembles[:-1])
        ensemble = Ensemble(*one, budget)  # pyright: ignore[reportCallIssue]
        survivors = _screen(step, ensemble, catalogue, shelf)
        merit = _distinct(survivors)
        beam = _take(survivors._replace(variance=merit), _best(merit, np.arange(_BEAM)))
        if integer:
            beam, converged = _round(step, ensemble, beam), jnp.ones(_BEAM, bool)
        else:
            beam, converged = _refine(step, ensemble, beam)
        best = jnp.argmin(beam.variance)
        return jax.tree.map(
            lambda every, lanes: every.at[..., shelf].set(lanes[..., best]),
            results,
            (beam, converged),
        )

    shape, shelves = orders.T.shape, len(orders)
    nothing = Candidates(
        jnp.full(shape, -1, jnp.int32),
        jnp.ones(shape, costs.dtype),
        jnp.ones(shape, bool),
        jnp.full(shelves, jnp.inf, costs.dtype),
    )
    first = jnp.zeros_like(catalogue.num_shelves)
    whole, converged = lax.fori_loop(
        first, catalogue.num_shelves, visit, (nothing, jnp.ones(shelves, bool))
    )
    relaxed = whole
    if integer:
        relaxed, converged = _refine(step, ensembles, whole)
    unused = jnp.arange(shelves, dtype=jnp.int32) >= catalogue.num_shelves
    rank = jnp.where(unused, jnp.inf, jnp.log(whole.variance))
    return renumber(
        Found(whole.parents.T, whole.counts.T, relaxed.counts.T, rank, converged), orders
    )
