"""A caller's optax optimiser, on the logarithms of the counts above their lower limits."""

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from ..._core.linalg import matmul
from ..descent import DEFAULT_STEPS, descend
from ..request import Method
from .precision import WorkingSet, precisions, working_set
from .problem import Problem, Room, room_within
from .rounding import Candidate, finish, mend

#: The weight of a breach of the limits, or of the target, in the loss.
PENALTY = 10


def _every_group(problem: Problem) -> WorkingSet:
    index = jnp.arange(len(problem.holds), dtype=jnp.int32)
    return working_set(problem, index, problem.bases, problem.limits.lower)


def _shortfall(problem: Problem, counts: Float[Array, " groups"]) -> Float[Array, ""]:
    """−log min g. Its gradient comes from the slopes, not from differentiating a factorisation."""
    fixed = lax.stop_gradient(counts)
    at = precisions(problem, _every_group(problem), fixed, fixed >= 2, jnp.full_like(fixed, 2))
    return -jnp.log(jnp.min(at.values + matmul(counts - fixed, at.slopes)))


def _spread(problem: Problem, room: Room, x: Float[Array, " groups"], sweeps: int) -> Array:
    if problem.budget is not None:
        cost = problem.cost(x)
        x *= room.spare / jnp.where(cost > 0, cost, 1)
    return mend(problem, room, problem.holds, x, sweeps)


def descend_counts(problem: Problem, method: Method) -> Float[Array, " groups"]:
    """The best counts that the optimiser visits. A group may still have less than one sample."""
    lower = problem.limits.lower
    room = room_within(problem, problem.limits, jnp.zeros_like(lower))
    steps = DEFAULT_STEPS if method.steps is None else method.steps
    optimizer = method.optimizer or optax.adam(optax.cosine_decay_schedule(0.3, max(steps, 1)))

    def counts_at(logs: Array) -> Array:
        return lower + _spread(problem, room, jnp.where(room.free, jnp.exp(logs), 0), 2)

    def loss(logs: Array) -> Array:
        counts = counts_at(logs)
        runs, least = matmul(counts, problem.holds), problem.limits.least
        missing = jnp.maximum(least - runs, 0) / jnp.where(least > 0, least, 1)
        shortfall = _shortfall(problem, counts)
        if problem.budget is None:
            # Without limits, scaling the counts by e^shortfall meets the target at just this cost.
            shortfall += jnp.log(problem.cost(counts)) + PENALTY * shortfall**2
        return shortfall + PENALTY * jnp.sum(missing)

    spend = problem.costs[0] * jnp.sum(problem.coefficients) / len(lower)
    # Optax mixes its integer step count with floats.
    with jax.numpy_dtype_promotion("standard"):
        logs = descend(loss, jnp.log(spend / problem.group_costs), optimizer, steps)
    return counts_at(logs)


def unpolished(problem: Problem, counts: Float[Array, " groups"]) -> tuple[Candidate, Candidate]:
    """The descent's counts as real and as whole plans, with no further optimisation."""
    limits = problem.limits
    if problem.second_order:
        used = counts >= 1
        lower = jnp.where(used, jnp.maximum(limits.lower, 2), 0)
        limits = limits._replace(lower=lower, free=limits.free & used)
    room = room_within(problem, limits, jnp.zeros_like(counts))

    def rescale(_: int, x: Array) -> Array:
        if problem.budget is None:
            x *= jnp.exp(jnp.clip(_shortfall(problem, limits.lower + x), -1, 1))
        return _spread(problem, room, x, 2)

    x = jnp.where(room.free, jnp.maximum(counts - limits.lower, problem.accuracy.eps), 0)
    x = lax.fori_loop(0, 100, rescale, x)
    matters = x * problem.group_costs > 1e-3 * problem.cost(x)
    infinite = jnp.asarray(jnp.inf, x.dtype)

    def plan(whole: Array) -> Candidate:
        stays = matters | ~whole
        return finish(
            problem, limits, room, _every_group(problem), x, stays, whole, infinite, infinite
        )

    both = lax.map(plan, jnp.array([False, True]))
    return jax.tree.map(lambda a: a[0], both), jax.tree.map(lambda a: a[1], both)
