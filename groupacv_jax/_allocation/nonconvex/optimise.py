"""From several starts to whole counts, in one loop, so that the finish is compiled only once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..request import Method
from .landscape import INFEASIBLE, Landscape, Point, Rated, better, pick, select
from .rounding import branches, seed, shortlist, unrounded
from .starts import CLOSE, WIDTH, descended, moves, neighbours, starts


class _Progress(NamedTuple):
    turn: Int[Array, ""]
    #: The last turn that tried starts or improved `relaxed`.
    last_gain: Int[Array, ""]
    relaxed: Rated
    rounding: Bool[Array, ""]
    beam: Rated


def optimise(
    landscape: Landscape, method: Method, given: Point | None = None
) -> tuple[Rated, Rated]:
    """The best real counts found, and the best whole ones if the request wants them.

    Each turn settles `WIDTH` points: first the starts, of which `given` is one, then the best
    point's neighbours while they improve on it, then the branches of the rounding.
    """
    request, n = landscape.request, len(landscape.unit)
    rounds = 2 if landscape.has_kinks and n > 3 else 1
    points = starts(landscape, rounds * WIDTH)
    if given is not None:
        points = jax.tree.map(lambda batch, one: batch.at[-1].set(one), points, given)
    if method.optimizer is not None or method.steps is not None or not method.polish:
        points = jax.vmap(lambda start: descended(landscape, start, method))(points)
    unpolished = None
    if not method.polish:
        rated = jax.vmap(landscape.rate, (0, None))(points, jnp.asarray(False))
        unpolished = pick(rated, jnp.argmin(rated.rank))
    patience = -(-len(moves(landscape)) // (WIDTH - 1))
    plain = request.budget is not None and not request.constrained

    def advance(state: _Progress) -> _Progress:
        turn, last_gain, relaxed, rounding, beam = state
        first = WIDTH * jnp.minimum(turn, rounds - 1)
        batch = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, WIDTH), points)
        if patience:
            batch = select(turn < rounds, batch, neighbours(landscape, relaxed.point, turn))
        dead = jnp.zeros(WIDTH, bool)
        if request.integer:
            batch, dead = select(rounding, branches(landscape, beam), (batch, dead))
        # A rounding that only has a budget to meet needs no precision, and no finish either.
        rough = rounding & plain
        tolerance = jnp.where(rough, landscape.slack, 10 * landscape.eps)
        limit = jnp.where(rough & (not method.polish), 0, 300 + 60 * n)
        rated = jax.vmap(lambda point: landscape.settle(point, tolerance, limit))(batch)
        rated = rated._replace(rank=jnp.where(dead, jnp.inf, rated.rank))

        found = better(relaxed, pick(rated, jnp.argmin(rated.rank)), by=landscape.slack)
        # Where several kinks meet, one descent may still crawl at an optimum that another reached.
        confirms = rated.converged & (rated.rank <= found.rank + 30 * landscape.slack)
        found = found._replace(converged=found.converged | jnp.any(confirms))
        last_gain = jnp.where((turn < rounds) | (found.rank < relaxed.rank), turn, last_gain)
        finished = (turn >= rounds - 1) & (
            turn >= jnp.minimum(last_gain + patience, 4 * patience + 4)
        )
        if unpolished is not None:
            # The finish only judges the descent, and stands in if that broke a constraint.
            judged = unpolished._replace(converged=unpolished.rank <= found.rank + CLOSE)
            found = select(finished, better(judged, found, by=INFEASIBLE / 2), found)
        beam = shortlist(beam, rated) if method.polish and request.integer else seed(found)
        exploring = _Progress(turn + 1, last_gain, found, finished, beam)
        return select(rounding, state._replace(beam=rated), exploring)

    def unfinished(state: _Progress) -> Bool[Array, ""]:
        return ~state.rounding | (request.integer & jnp.any(unrounded(state.beam.point)))

    turn = jnp.zeros((), jnp.int32)
    nothing = landscape.unrated(jax.tree.map(lambda leaf: leaf[0], points))
    end = lax.while_loop(
        unfinished, advance, _Progress(turn, turn, nothing, turn > 0, seed(nothing))
    )
    whole = pick(end.beam, jnp.argmin(end.beam.rank))._replace(converged=end.relaxed.converged)
    # Whole counts are real counts too, and rounding can stumble into a better valley.
    return better(end.relaxed, whole), whole
