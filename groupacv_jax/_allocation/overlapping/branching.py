"""How branch and bound expands a node for groups that share samples.

It fixes the dearest open count below and above its real value. A node whose own count was just
fixed also leads to its sibling one sample further out, so that every value stays within reach.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.batch import batch_first, batch_last, first_highest
from ..rounding import FIRST_PLAN, Candidate, Effort, Nodes, branch_and_bound
from .points import INFEASIBLE, AbstractSolver, Points, has_kinks

#: The relative gain for which it is worth searching on for better whole counts.
_WORTHWHILE = 1e-3
_BREADTH, _POOL = 4, 24
_TIED = 1e-4
#: What each child does: the count down, the count up, or the last one further out.
_DOWN, _UP, _OUTWARDS = range(3)


def _children(solver: AbstractSolver, points: Points, last: Array, kind: np.ndarray) -> tuple:
    """The points to solve, the direction of the count just fixed in each, and which exist."""
    counts, dtype = points.counts, points.counts.dtype
    is_open, lowest = ~points.fixed & (counts > 0), jnp.ceil(solver.lowest)[:, None]
    # A count below the top of a stream costs nothing, and of those the smallest matters most.
    urgency = solver.prices(points) + 1e-3 * jnp.min(jnp.asarray(solver.estimator.costs, dtype)) / (
        1 + counts
    )
    chosen = first_highest(jnp.where(is_open, urgency, -jnp.inf)) & is_open
    # A count that is whole already may be a hair over the budget, or short of the target.
    floor = jnp.floor(counts + (1e-6 if solver.request.budget is None else -1e-6))
    outwards = (kind == _OUTWARDS)[None]
    direction = jnp.where(
        outwards, last, jnp.where(chosen, np.where(kind == _UP, 1, -1).astype(dtype)[None], 0)
    )
    value = jnp.where(outwards, counts + last, floor + (kind == _UP).astype(dtype)[None])
    value = jnp.where(value >= lowest, value, jnp.where(direction > 0, lowest, 0))
    moved = direction != 0
    barred = (counts == 0) | ((value == 0) & solver.required[:, None])
    exists = jnp.any(moved, axis=0) & ~jnp.any(moved & barred, axis=0)
    if has_kinks(solver.estimator):
        # Ties are the floors of narrow valleys, so the counts that tie with this one go with it.
        # If the solver would lose the tie they are fixed too, unless they are the last, which may
        # part to spend what is left.
        old, new, way = (
            jnp.max(jnp.where(moved, x, -1), axis=0, keepdims=True)
            for x in (counts, value, direction)
        )
        tied = is_open & (jnp.abs(counts - old) <= _TIED * old) & (new >= jnp.maximum(lowest, 1))
        holds = tied & jnp.any(is_open & ~tied, axis=0, keepdims=True) & (not solver.keeps_ties)
        counts, value = (jnp.where(tied, new, x) for x in (counts, value))
        moved, direction = moved | holds, jnp.where(holds, way, direction)
    points = points._replace(counts=jnp.where(moved, value, counts), fixed=points.fixed | moved)
    return points, direction, exists


def round_counts(solver: AbstractSolver, optima: Points, polish: bool) -> Points:
    """The best whole counts found near these optima, as a batch of one, or else the first."""
    kind = np.tile([_DOWN, _UP, _OUTWARDS], _BREADTH)

    def expand(_: Array, parents: Nodes, cutoff: Array) -> tuple[Nodes, Candidate]:
        bound, depth, (points, last) = batch_last(
            jax.tree.map(lambda x: jnp.repeat(x[0], 3, axis=0), parents)
        )
        points, last, exists = _children(solver, points, last, kind)
        exists &= bound < cutoff[0]
        points = solver.adjust(points._replace(fixed=points.fixed | ~exists[None]))
        score = jnp.where(exists & (points.score < INFEASIBLE / 2), points.score, jnp.inf)
        whole = jnp.all(points.fixed | (points.counts == 0), axis=0)
        depth += (kind != _OUTWARDS).astype(depth.dtype)
        nodes = Nodes(jnp.where(whole, jnp.inf, score), depth, (points, last))
        found = Candidate(jnp.where(whole, score, jnp.inf), points)
        return jax.tree.map(lambda x: x[None], batch_first((nodes, found)))

    bound = jnp.where(optima.score < INFEASIBLE / 2, optima.score, jnp.inf)
    roots = batch_first(
        Nodes(bound, jnp.zeros_like(bound), (optima, jnp.zeros_like(optima.counts)))
    )
    nothing = Candidate(jnp.full_like(bound[:1], jnp.inf), batch_first(optima.take(np.arange(1))))
    effort = Effort(
        _WORTHWHILE if polish else FIRST_PLAN, 8 + 6 * len(optima.counts), _POOL, _BREADTH
    )
    best = branch_and_bound(expand, jax.tree.map(lambda x: x[None], roots), nothing, effort)
    return batch_last(best.plan)._replace(score=best.score)
