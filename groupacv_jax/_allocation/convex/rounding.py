"""From a solver's approximate counts to a plan: exact limits, or whole numbers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.linalg import matmul
from .precision import WorkingSet, precisions
from .problem import Limits, Problem, Room

#: How often the budget of a target plan is raised before its rounding is given up.
MOST_TRIES = 30


class Candidate(NamedTuple):
    """A plan. Its score is infinite if it breaks a limit or misses the target."""

    counts: Float[Array, " groups"]
    covariance: Float[Array, "blocks targets targets"]
    score: Float[Array, ""]


def mend(
    problem: Problem, room: Room, holds: Array, x: Float[Array, " chosen"], sweeps: int = 20
) -> Array:
    """Scale counts above their lower limits towards the limits on runs, and into the budget."""
    member, costs = holds > 0, matmul(holds, problem.costs)

    def ratios(limit: Array, x: Array, neutral: float) -> Array:
        runs = matmul(x, holds)
        applies = (runs > 0) & jnp.isfinite(limit)
        ratio = jnp.where(applies, limit, 1) / jnp.where(applies, runs, 1)
        return jnp.where(member & applies[None], ratio[None], neutral)

    def rescale(_: int, x: Array) -> Array:
        x *= jnp.maximum(jnp.max(ratios(room.need, x, 1.0), axis=1), 1)
        return x * jnp.minimum(jnp.min(ratios(room.allowed, x, 1.0), axis=1), 1)

    x = lax.fori_loop(0, sweeps, rescale, x)
    if problem.budget is None:
        return x
    excess = jnp.maximum(matmul(x, costs) - room.spare, 0)
    # Take it from the groups that no least number of runs depends on, if they can bear it.
    loose = jnp.max(ratios(room.need, x, 0.0), axis=1) < 1 - problem.accuracy.accepted
    loose |= jnp.sum(jnp.where(loose, x * costs, 0)) <= 1.01 * excess
    pool = jnp.sum(jnp.where(loose, x * costs, 0))
    return jnp.where(loose, x * (1 - excess / jnp.where(pool > 0, pool, 1)), x)


def apportion(
    problem: Problem,
    chosen: WorkingSet,
    lower: Float[Array, " chosen"],
    x: Float[Array, " chosen"],
    budget: Float[Array, ""],
) -> Float[Array, " chosen"]:
    """Round the costliest group first, and share what that saves or costs among the rest.

    The cost of the runs that the limits still call for is held back throughout. If the groups in
    use cannot supply those runs, the cheapest others do.
    """
    limits, holds, costs = problem.limits, chosen.holds, problem.costs
    group_costs, used = matmul(holds, costs), x > 0
    order = jnp.argsort(jnp.where(used, -group_costs, group_costs))
    permitted = limits.free[chosen.indices]
    budget = budget * (1 + 2 * problem.accuracy.eps)

    def runs_of(counts: Array) -> Array:
        return chosen.outside_runs + matmul(counts, holds)

    def unfinished(state: tuple) -> Array:
        i, counts, waiting = state
        return (i < len(x)) & (jnp.any(waiting > 0) | jnp.any(runs_of(counts) < limits.least))

    def settle(state: tuple) -> tuple:
        i, counts, waiting = state
        k, runs = order[i], runs_of(counts)
        member, left = holds[k] > 0, budget - matmul(runs, costs)
        need = jnp.maximum(limits.least - runs, 0)
        wanted = jnp.where(used[k], x[k] * left / matmul(waiting, group_costs), 0)
        waiting = waiting.at[k].set(0)
        last_chance = member & (matmul(waiting, holds) <= 0)
        required = jnp.max(jnp.where(last_chance, need, 0))
        # Row j: the models whose runs cost extra, once the group has more than model j needs.
        extra = member[None] & (need[None] <= need[:, None])
        reserved = jnp.sum(jnp.where(extra, 0, (need * costs)[None]), axis=1)
        affordable = (left - reserved) / jnp.sum(jnp.where(extra, costs[None], 0), axis=1)
        most = jnp.min(jnp.where(member, jnp.minimum(affordable, limits.most - runs), jnp.inf))
        most = jnp.where(permitted[k], jnp.maximum(jnp.floor(most), 0), 0)
        added = jnp.minimum(jnp.maximum(jnp.round(wanted), required), most)
        if problem.second_order:
            pair = (most >= 2) & ((wanted >= 1) | (required > 0))
            added = jnp.where(counts[k] + added == 1, 2 * pair.astype(x.dtype), added)
        return i + 1, counts.at[k].add(added), waiting

    return lax.while_loop(unfinished, settle, (0, lower, x))[1]


def within_limits(problem: Problem, runs: Float[Array, " models"], slack: Array) -> Bool[Array, ""]:
    limits = problem.limits
    valid = jnp.all((runs >= limits.least * (1 - slack)) & (runs <= limits.most * (1 + slack)))
    if problem.budget is None:
        return valid
    return valid & (matmul(runs, problem.costs) <= problem.budget * (1 + 3 * problem.accuracy.eps))


def finish(
    problem: Problem,
    limits: Limits,
    room: Room,
    chosen: WorkingSet,
    x: Float[Array, " chosen"],
    stays: Bool[Array, " chosen"],
    whole: Bool[Array, ""],
    expected: Float[Array, ""],
    to_beat: Float[Array, ""],
) -> Candidate:
    """A plan near the counts `limits.lower + x`, whose score is about `expected`.

    Real counts lose the traces in groups that do not `stay`, unless those turn out to matter.
    Whole counts for a target are those of a budget that is raised until they meet it.
    """
    accuracy, lower, has_budget = (
        problem.accuracy,
        limits.lower[chosen.indices],
        problem.budget is not None,
    )
    pure = jnp.where(stays | (whole & (x >= 1)), x, 0)
    cost = room.spent + matmul(matmul(x, chosen.holds), problem.costs)
    slack = jnp.where(whole, 0, accuracy.accepted).astype(x.dtype)

    def attempt(state: tuple) -> tuple:
        tries, raised = state[:2]
        budget = cost * (1 + raised) if problem.budget is None else problem.budget
        counts = lax.cond(
            whole,
            lambda: apportion(problem, chosen, lower, pure, budget),
            lambda: lower + mend(problem, room, chosen.holds, jnp.where(tries == 0, pure, x)),
        )
        at = precisions(problem, chosen, counts, jnp.ones_like(stays), counts)
        runs, covariance = chosen.outside_runs + matmul(counts, chosen.holds), at.covariance
        score, valid = -jnp.log(jnp.min(at.values)), within_limits(problem, runs, slack)
        if problem.second_order:
            valid &= jnp.all((counts == 0) | (counts >= 2))
        again = jnp.asarray(False)
        if not has_budget:
            short, met = score, score <= jnp.maximum(slack, 16 * accuracy.eps)
            # Close what is left of the distance, so that a plan on target is not a hair above it.
            growth = jnp.where(short > -16 * accuracy.eps, jnp.exp(short + 32 * accuracy.eps), 1)
            counts, covariance = jnp.where(whole, counts, counts * growth), covariance / growth
            score, valid = jnp.log(matmul(runs, problem.costs)), valid & met
            raised = jnp.maximum(2 * raised, raised + 1.1 * jnp.expm1(short))
            again = ~valid & (tries < MOST_TRIES) & (jnp.log(cost * (1 + raised / 2)) < to_beat)
        score = jnp.where(valid & ~jnp.isnan(score), score, jnp.inf)
        harmed = (tries == 0) & ~(score <= expected + accuracy.accepted / 10)
        again = jnp.where(whole, again, harmed & (not problem.second_order))
        return tries + 1, raised, Candidate(counts, covariance, score), again

    blocks, targets = problem.coefficients.shape
    nothing = Candidate(lower, jnp.zeros((blocks, targets, targets), x.dtype), jnp.zeros_like(cost))
    start = (0, jnp.asarray(accuracy.accepted, x.dtype), nothing, jnp.asarray(True))
    found = lax.while_loop(lambda state: state[3], attempt, start)[2]
    return found._replace(counts=limits.lower.at[chosen.indices].set(found.counts))
