"""The search for one mean within a budget: screen every tree, then round and refine the best."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._statistics.base import Moments
from ..._statistics.compiling import compiled
from .catalogue import LANES, Catalogue, Found, renumber, sortings
from .kernel import Candidates, Ensemble, block_prices, block_step, fold, nested_step, places

Step = Callable[[Ensemble, Candidates, Array], Candidates]

#: The steps for every candidate, for the best of each lane, and after each count is rounded.
_SCREENING, _SURVIVING, _ROUNDING = 4, 12, 2
_BEAM = 8
_MOST_REFINING = 1000


def _advance(step: Step, ensemble: Ensemble, start: Candidates, steps: Array | int) -> Candidates:
    turns = jnp.zeros((), jnp.int32), jnp.asarray(steps, jnp.int32)
    return lax.fori_loop(*turns, lambda turn, now: step(ensemble, now, turn), start)


def _where(condition: Bool[Array, " lanes"], first: Candidates, second: Candidates) -> Candidates:
    def choose(a: Array, b: Array) -> Array:
        return jnp.where(lax.broadcast_to_rank(condition, a.ndim), a, b)

    return jax.tree.map(choose, first, second)


def _take(candidates: Candidates, lanes: Array) -> Candidates:
    return jax.tree.map(lambda leaf: leaf.at[..., lanes].get(mode="promise_in_bounds"), candidates)


def _best(merit: Float[Array, " lanes"], places: np.ndarray) -> Int[Array, " places"]:
    """The lanes that come in these places. For so few, counting is faster than sorting."""
    lane = np.arange(len(merit), dtype=np.int32)
    ahead = (merit[:, None] < merit[None]) | (
        (merit[:, None] == merit[None]) & (lane[:, None] < lane)
    )
    place = jnp.sum(ahead, axis=0, dtype=jnp.int32)
    return jnp.sum(jnp.where(place[:, None] == places.astype(np.int32)[None], lane[:, None], 0), 0)


def _screen(step: Step, ensemble: Ensemble, catalogue: Catalogue, shelf: Array) -> Candidates:
    """The best candidate of each lane, nearly converged. Memory does not grow with the shelf."""
    chunks, dtype = catalogue.num_chunks[shelf], ensemble.costs.dtype
    # Several chunks are followed by one more pass, over their survivors.
    last = jnp.where(chunks > 1, chunks, 0)

    def load(chunk: Array) -> Candidates:
        parents = catalogue.parents[catalogue.first_chunk[shelf] + chunk].astype(jnp.int32)
        logs = catalogue.starts[catalogue.first_chunk[shelf] + chunk].astype(dtype) / 8
        counts = jnp.where(parents < 0, 1, 2 * jnp.exp(logs))
        return Candidates(parents, counts, parents < 0, jnp.full(LANES, jnp.inf, dtype))

    def visit(chunk: Array, survivors: Candidates) -> Candidates:
        start = _where((chunk == chunks)[None], survivors, load(jnp.minimum(chunk, chunks - 1)))
        steps = jnp.where(chunk == last, _SURVIVING, _SCREENING)
        new = _advance(step, ensemble, start, jnp.where(catalogue.closed_form[shelf], 1, steps))
        return _where((new.variance < survivors.variance) | (chunk == last), new, survivors)

    return lax.fori_loop(jnp.zeros_like(last), last + 1, visit, load(jnp.zeros_like(last)))


def _distinct(candidates: Candidates) -> Float[Array, " lanes"]:
    """The variances, with infinity for all but the best lane of each tree."""
    parents, variance = candidates.parents, candidates.variance
    same = fold(jnp.logical_and, parents[:, :, None] == parents[:, None])
    earlier = np.triu(np.ones((LANES, LANES), bool), 1)
    ahead = (variance[:, None] < variance[None]) | ((variance[:, None] == variance[None]) & earlier)
    return jnp.where(jnp.any(same & ahead, axis=0), jnp.inf, variance)


def _round(step: Step, ensemble: Ensemble, survivors: Candidates) -> Candidates:
    """Fix one count after another below and above, solve for the rest, and keep the better half."""
    models = len(survivors.counts)
    halves, up = np.arange(_BEAM) // 2, (np.arange(_BEAM) % 2).astype(survivors.counts.dtype)
    index = np.arange(models, dtype=np.int32)[:, None]

    def deepen(_: Array, beam: Candidates) -> Candidates:
        beam = _take(beam, _best(beam.variance, halves))
        if step is nested_step:
            urgency = -places(ensemble, beam, jnp.zeros((), jnp.int32))
        else:
            urgency = block_prices(ensemble, beam.parents)
        first = lax.argmax(jnp.where(beam.fixed, -jnp.inf, urgency), 0, jnp.int32)
        chosen = (index == first[None]) & ~beam.fixed
        counts = jnp.where(chosen, jnp.floor(beam.counts) + up[None], beam.counts)
        # With nothing left to fix, the upper branch would only repeat the lower.
        dead = (beam.variance == jnp.inf) | (~jnp.any(chosen, axis=0) & (up > 0))
        fixed = beam.fixed | chosen
        if step is nested_step:
            counts = jnp.where(
                fixed,
                counts,
                jnp.maximum(counts, fold(jnp.maximum, jnp.where(fixed, counts, 1))[None]),
            )
        beam = _advance(step, ensemble, beam._replace(counts=counts, fixed=fixed), _ROUNDING)
        return beam._replace(variance=jnp.where(dead, jnp.inf, beam.variance))

    return lax.fori_loop(0, models, deepen, survivors)


def _refine(step: Step, ensemble: Ensemble, start: Candidates) -> tuple[Candidates, Array]:
    """The local optimum over real counts, and whether it was reached. Lanes stop one by one."""
    models = len(start.counts)
    tolerance = 0.1 * float(jnp.finfo(start.counts.dtype).eps) ** 0.75
    # A tie is only known to hold once it has been tried in other orders.
    patience = max(models, 4) if step is nested_step else 1

    def again(state: tuple) -> tuple:
        turn, now, idle = state
        new = step(ensemble, now, turn)
        gains = new.variance < now.variance * (1 - tolerance)
        idle = jnp.where(gains & (idle < patience), 0, idle + 1)
        return turn + 1, _where(idle <= patience, new, now), idle

    turn = jnp.zeros((), jnp.int32)
    _, end, idle = lax.while_loop(
        lambda state: jnp.any(state[2] < patience) & (state[0] < _MOST_REFINING),
        again,
        (turn, start._replace(fixed=start.parents < 0), jnp.zeros(start.variance.shape, jnp.int32)),
    )
    return end, idle >= patience


@compiled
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
    variances = jnp.diagonal(moments.first)
    scale = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    correlation = moments.first / scale[:, None] / scale[None]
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
