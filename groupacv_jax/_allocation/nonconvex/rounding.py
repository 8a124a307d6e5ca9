"""Whole counts: fix the costliest count below and above, solve for the rest, keep the best few."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .landscape import Landscape, Point, Rated, pick
from .starts import WIDTH


def unrounded(point: Point) -> Bool[Array, "*batch counts"]:
    return ~point.fixed & (point.counts > 0)


def _branch(landscape: Landscape, point: Point, up: Bool[Array, ""]) -> tuple[Point, Array]:
    """`point` with one more count fixed, and whether that only repeats the other branch."""
    counts, is_open = point.counts, unrounded(point)
    n = len(counts)
    # A count below the top of a stream costs nothing more, so it can wait.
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
    if landscape.has_kinks:
        # Ties hold, except the last, which may split to spend what is left.
        tied = is_open & (counts == counts[k]) & (landscape.lowest <= value)
        chosen |= tied & jnp.any(is_open & ~tied) & (value > 0)
    fixed = point.fixed | chosen | ~jnp.any(is_open)
    return Point(jnp.where(chosen, value, counts), point.used, fixed), up & ~jnp.any(is_open)


def seed(relaxed: Rated) -> Rated:
    """A beam whose only live member is the optimum over real counts."""
    beam = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (WIDTH, *leaf.shape)), relaxed)
    return beam._replace(rank=jnp.where(jnp.arange(WIDTH) == 0, beam.rank, jnp.inf))


def shortlist(beam: Rated, found: Rated) -> Rated:
    """The best distinct optima of both. With few samples, a runner-up often rounds better."""
    both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), beam, found)
    used, rank = both.point.used, both.rank
    same = jnp.all(used[:, None] == used[None], axis=2) & (abs(rank[:, None] - rank[None]) < 1e-6)
    rank = jnp.where(jnp.any(jnp.tril(same, -1), axis=1), jnp.inf, rank)
    return pick(both._replace(rank=rank), jnp.argsort(rank)[:WIDTH])


def branches(landscape: Landscape, beam: Rated) -> tuple[Point, Bool[Array, " beam"]]:
    """Both branches of each of the better half of `beam`, and which of them are dead."""
    lanes = jnp.arange(WIDTH)
    parents = pick(beam, jnp.argsort(beam.rank)[lanes // 2])
    points, repeats = jax.vmap(_branch, (None, 0, 0))(landscape, parents.point, lanes % 2 == 1)
    dead = repeats | (parents.rank == jnp.inf)
    return points._replace(fixed=points.fixed | dead[:, None]), dead
