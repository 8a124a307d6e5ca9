"""The best real counts within some limits, over all groups.

An optimum uses few groups. So the interior-point method runs on a working set, which takes in the
groups that break the certificate's inequality until none does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linalg import matmul
from .certificate import floor, least_price
from .interior import Point, minimise, zeros_like_result
from .precision import WorkingSet, all_slopes, precisions, working_set
from .problem import Limits, Problem, Room, all_bases

MOST_ROUNDS = 200


class Guess(NamedTuple):
    counts: Float[Array, " groups"]
    #: The working set.
    indices: Int[Array, " chosen"]
    #: One for no knowledge of the counts, and less the nearer they are to the optimum.
    doubt: Float[Array, ""]
    #: The relative rise in cost that a relative rise in precision takes.
    stiffness: Float[Array, ""]


class Relaxed(NamedTuple):
    counts: Float[Array, " groups"]
    chosen: WorkingSet
    #: Its `floor` holds for all groups.
    point: Point
    #: The working set to go on with.
    next_index: Int[Array, " chosen"]

    def as_guess(self, problem: Problem) -> Guess:
        doubt = jnp.where(self.point.breach < 0.01, 0.1, 1).astype(self.counts.dtype)
        stiffness = 1 / (self.point.tangent.cost_price * problem.cost(self.counts))
        stiffness = jnp.fmin(jnp.maximum(stiffness, 1), problem.accuracy.many**0.5)
        return Guess(self.counts, self.next_index, doubt, stiffness)


def working_size(problem: Problem) -> int:
    groups, models = problem.holds.shape
    size = min(24 + models * (2 + problem.coefficients.size), 128 + 3 * models)
    return groups if groups <= 1.5 * size else size


def _highest(priority: Float[Array, " groups"], size: int) -> Int[Array, " chosen"]:
    if size == len(priority):
        return jnp.arange(size, dtype=jnp.int32)
    return lax.top_k(priority, size)[1]


def _marked(index: Int[Array, " some"], size: int) -> Bool[Array, " groups"]:
    return jnp.zeros(size, bool).at[index].set(True)


def _covering(problem: Problem, free: Bool[Array, " groups"]) -> Bool[Array, " groups"]:
    """Each model's cheapest group, which lets the working set meet a least number of runs."""
    costs = jnp.where((problem.holds > 0) & free[:, None], problem.group_costs[:, None], jnp.inf)
    return _marked(jnp.argmin(costs, axis=0), len(free))


def first_guess(problem: Problem, counts: Float[Array, " groups"] | None = None) -> Guess:
    """Without `counts`, prefer groups of models that are neighbours in cost, as hierarchies do."""
    limits, holds = problem.limits, problem.holds[:, jnp.argsort(problem.costs)]
    if counts is None:
        breaks = jnp.sum(jnp.abs(jnp.diff(holds, axis=1, prepend=0, append=0)), axis=1)
        priority = (1 + holds[:, 0]) / (2 + breaks)
    else:
        priority = counts * problem.group_costs / problem.cost(counts)
    priority = jnp.where(_covering(problem, limits.free), 2, jnp.where(limits.free, priority, -1))
    doubt = jnp.asarray(1 if counts is None else 0.1, holds.dtype)
    counts = limits.lower if counts is None else counts
    stiffness = jnp.where(jnp.all(jnp.isinf(limits.most)), 1, problem.accuracy.many**0.5)
    index = _highest(priority, working_size(problem))
    return Guess(counts, index, doubt, stiffness.astype(holds.dtype))


def _start(problem: Problem, room: Room, holds: Array, above: Array, guess: Guess) -> Array:
    """Between the guess and equal shares of the cost, with every free group in play."""
    costs, free = matmul(holds, problem.costs), room.free.astype(holds.dtype)
    above = jnp.where(room.free, jnp.maximum(above, 0), 0)
    spend, doubt = room.spare, guess.doubt
    if problem.budget is None:
        monte_carlo = problem.costs[0] * jnp.sum(problem.coefficients)
        spend = jnp.where(doubt < 1, matmul(above, costs) + 0.1 * room.spent, monte_carlo)
        # Under caps a target can be nearly out of reach. Newton's method finds it from a cost that
        # is far too high, but not from one that is far too low.
        spend = jnp.maximum(spend, matmul(room.need, problem.costs)) * guess.stiffness**1.5
    shares = room.allowed / jnp.maximum(matmul(free, holds), 1)
    cap = jnp.min(jnp.where(holds > 0, shares[None], jnp.inf), axis=1)
    even = jnp.minimum(spend / jnp.sum(free) / costs, cap)
    return jnp.where(room.free, (1 - doubt) * above + doubt * even, 0)


def _renewed(
    problem: Problem, room: Room, chosen: WorkingSet, point: Point, slopes: Array, lower: Array
) -> Int[Array, " chosen"]:
    """Swap the members that are furthest from paying their way for the outsiders that best do."""
    size, tangent = len(chosen.indices), point.tangent
    gain = slopes + matmul(problem.holds, jnp.maximum(-tangent.run_prices, 0))
    price = matmul(
        problem.holds, tangent.cost_price * problem.costs + jnp.maximum(tangent.run_prices, 0)
    )
    merit = jnp.where(room.free, jnp.nan_to_num(gain / (gain + price)), -1)
    member = _marked(chosen.indices, len(slopes))
    entering = _marked(_highest(jnp.where(member, -1, merit), size // 3), len(slopes))
    used = jnp.zeros_like(member).at[chosen.indices].set(point.stays)
    kept = used | (lower > problem.limits.lower) | _covering(problem, room.free)
    rank = jnp.where(kept, 6, jnp.where(entering & (merit > 0.5), 4, jnp.where(member, 2, 0)))
    return _highest(rank.astype(merit.dtype) + merit, size)


def relax(
    problem: Problem,
    limits: Limits,
    room: Room,
    guess: Guess,
    exact: Bool[Array, " groups"],
    assumed: Float[Array, " groups"],
    tolerance: Float[Array, ""],
    cutoff: Float[Array, ""],
    rounds: Int[Array, ""],
) -> Relaxed:
    """Solve to `tolerance`, for at most `rounds` working sets. See `precisions` and `minimise`."""
    lower, partial = limits.lower, len(guess.indices) < len(limits.lower)
    bases = problem.bases
    if bases is None and partial:
        bases = all_bases(problem.whitened, problem.entries, jnp.where(exact, lower, assumed))

    def solve(guess: Guess, tolerance: Array) -> Relaxed:
        index = guess.indices
        chosen, own = (
            working_set(problem, index, bases, lower),
            room._replace(free=room.free[index]),
        )
        base, is_exact, sizes = lower[index], exact[index], assumed[index]
        point = minimise(
            problem,
            own,
            chosen.holds,
            lambda x: precisions(problem, chosen, base + x, is_exact, sizes),
            _start(problem, own, chosen.holds, guess.counts[index] - base, guess),
            guess.doubt,
            tolerance,
            jnp.where(partial, jnp.inf, cutoff),
        )
        if partial:
            assert bases is not None
            slopes = all_slopes(problem, bases, point.dual, point.tangent.weights)
            slopes = slopes.at[index].set(point.slopes)
            price = least_price(problem, room, problem.holds, slopes, point.tangent)
            point = point._replace(floor=floor(problem, room, point.tangent, price))
            index = _renewed(problem, room, chosen, point, slopes, lower)
        return Relaxed(lower.at[chosen.indices].add(point.x), chosen, point, index)

    if not partial:
        return solve(guess, tolerance)

    def unfinished(state: tuple) -> Array:
        done, last, _, goal = state
        changed = jnp.any(~_marked(last.chosen.indices, len(lower))[last.next_index])
        open_gap = ~(last.point.error <= 10 * tolerance) & (changed | (goal > tolerance))
        return (done == 0) | ((done < rounds) & open_gap & ~(last.point.floor >= cutoff))

    def refine(state: tuple) -> tuple:
        done, last, guess, _ = state
        # While groups are missing, an accurate solution on the others is wasted.
        rough = jnp.fmin(1e-3 * last.point.error, 1e-4)
        goal = jnp.where((done + 1 < rounds) & (rough > 10 * tolerance), rough, tolerance)
        result = solve(guess, goal)
        return done + 1, result, result.as_guess(problem), goal

    blank = zeros_like_result(solve, guess, tolerance)
    blank = blank._replace(
        point=blank.point._replace(breach=jnp.where(guess.doubt < 1, 0 * tolerance, 1))
    )
    return lax.while_loop(unfinished, refine, (jnp.zeros_like(rounds), blank, guess, tolerance))[1]
