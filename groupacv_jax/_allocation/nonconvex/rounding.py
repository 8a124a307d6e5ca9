"""Whole counts: fix the costliest count below and above, solve for the rest, keep the best few."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .landscape import Landscape, Point, Rated, pick
from .relaxed import WIDTH, most_evaluations


def _open(point: Point) -> Bool[Array, "*batch counts"]:
    return ~point.fixed & (point.counts > 0)


def _branch(landscape: Landscape, point: Point, up: Bool[Array, ""]) -> tuple[Point, Array]:
    """`point` with one more count fixed, and whether that only repeats the other branch."""
    counts, is_open = point.counts, _open(point)
    n = len(counts)
    # A count below the top of a stream costs nothing more, and is best fixed with its ties.
    raised = jax.vmap(landscape.cost)(counts[None] + jnp.eye(n, dtype=counts.dtype))
    price = raised - landscape.cost(counts) + 1e-3 * landscape.unit
    k = jnp.argmax(jnp.where(is_open, price, -jnp.inf))

    # A count that is whole already may be a hair over the budget, or short of the target.
    nudge = 1e-6 if landscape.request.budget is None else -1e-6
    low = jnp.maximum(jnp.floor(counts[k] + nudge), 0)
    lowest = jnp.ceil(landscape.lowest[k])
    low = jnp.where(low >= lowest, low, jnp.where(landscape.domain.required[k], lowest, 0))
    value = jnp.where(up, jnp.maximum(low + 1, lowest), low)
    chosen = (jnp.arange(n) == k) & is_open
    fixed = point.fixed | chosen | ~jnp.any(is_open)
    return Point(jnp.where(chosen, value, counts), point.used, fixed), up & ~jnp.any(is_open)


def round_counts(landscape: Landscape, relaxed: Rated, polish: bool) -> Rated:
    """The best whole counts that a beam search finds, from the optimum over real ones."""
    request = landscape.request
    plain = request.budget is not None and not request.constrained
    tolerance = landscape.slack if plain else 10 * landscape.eps
    # Without a finish, the other counts only grow or shrink together to spend the budget.
    limit = most_evaluations(landscape) if polish or not plain else 0
    lanes = jnp.arange(WIDTH)

    def deepen(beam: Rated) -> Rated:
        parents = pick(beam, jnp.argsort(beam.rank)[lanes // 2])
        points, repeats = jax.vmap(_branch, (None, 0, 0))(landscape, parents.point, lanes % 2 == 1)
        dead = repeats | (parents.rank == jnp.inf)
        points = points._replace(fixed=points.fixed | dead[:, None])
        rated = jax.vmap(lambda point: landscape.settle(point, tolerance, limit))(points)
        return rated._replace(rank=jnp.where(dead, jnp.inf, rated.rank))

    beam = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (WIDTH, *leaf.shape)), relaxed)
    beam = beam._replace(rank=jnp.where(lanes == 0, beam.rank, jnp.inf))
    beam = lax.while_loop(lambda beam: jnp.any(_open(beam.point)), deepen, beam)
    return pick(beam, jnp.argmin(beam.rank))
