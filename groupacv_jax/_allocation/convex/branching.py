"""Branch and bound, for whole counts and for a variance's groups of none or at least two samples.

Every node is solved over real counts and rounded to a plan. The search follows one child at once
and keeps the other for later. It ends when no node can improve on the best plan by much, or after
a number of nodes that grows with the problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._statistics.factor import matmul
from .interior import select
from .problem import Limits, Problem, room_within
from .relaxation import MOST_ROUNDS, Guess, Relaxed, relax
from .rounding import Candidate, finish

#: The relative gain for which it is worth searching on for better whole counts.
WORTHWHILE = 5e-4
#: A group with so many samples is hardly hindered by having to keep two.
AMPLE = 20


class Node(NamedTuple):
    limits: Limits
    guess: Guess


class Task(NamedTuple):
    root: Node
    #: Whether to solve the root alone, without the second-order term, for its floor.
    convex: Bool[Array, ""]
    whole: Bool[Array, ""]
    skip: Bool[Array, ""]


class Outcome(NamedTuple):
    best: Candidate
    #: The root's solution, its floor, and its gap or its breach of a limit if that is larger.
    guess: Guess
    floor: Float[Array, ""]
    error: Float[Array, ""]
    feasible: Bool[Array, ""]


class _Search(NamedTuple):
    node: Node
    waiting: Node
    #: The score of each waiting node's parent. It is infinite where a place is empty.
    promise: Float[Array, " places"]
    outcome: Outcome
    solved: Int[Array, ""]
    done: Bool[Array, ""]


def _assumed_sizes(problem: Problem, counts: Float[Array, " groups"]) -> Float[Array, " groups"]:
    """A hopeful count for each group: all the runs of its scarcest model."""
    runs = matmul(counts, problem.holds)
    runs = jnp.where(runs > 0.5, runs, jnp.max(runs))
    return jnp.maximum(jnp.min(jnp.where(problem.holds > 0, runs[None], jnp.inf), axis=1), 2)


def _children(
    problem: Problem, limits: Limits, relaxed: Relaxed, whole: Bool[Array, ""]
) -> tuple[Limits, Limits, Bool[Array, ""]]:
    """The child to follow, the one to keep, and whether there was anything to decide.

    The dearest model with an unsettled group comes first: its runs, and then its groups. Deciding
    the runs first stops a fraction from moving on to one similar group after another.
    """
    index, holds, point = relaxed.chosen.index, relaxed.chosen.holds, relaxed.point
    lower, near = limits.lower[index], 30 * problem.accuracy.accepted
    counts = lower + jnp.where(point.stays, point.x, 0)

    def fractional(x: Array) -> Array:
        return whole & (jnp.abs(x - jnp.round(x)) > near)

    entering = point.stays & (lower == 0)
    undecided = entering if problem.second_order else whole & entering & (counts < 0.5)
    unsettled = undecided | (point.stays & fractional(counts))
    prices = point.tangent.cost_price * problem.costs + jnp.maximum(point.tangent.run_prices, 0)
    model = jnp.argmax(jnp.where(jnp.any(unsettled[:, None] & (holds > 0), axis=0), prices, -1))
    runs = matmul(relaxed.counts, problem.holds)[model]
    fewer = limits._replace(most=limits.most.at[model].set(jnp.floor(runs)))
    more = limits._replace(least=limits.least.at[model].set(jnp.ceil(runs)))
    by_runs = select(runs % 1 > 0.5, (more, fewer), (fewer, more))

    urgency = jnp.where(undecided, 1 + counts, counts % 1) if problem.second_order else counts % 1
    slot = jnp.argmax(jnp.where(unsettled & (holds[:, model] > 0), urgency, -1))
    group, below = index[slot], jnp.floor(counts[slot])
    raised = lower.at[slot].set(below + 1)
    if problem.second_order:
        opened = undecided & ((counts >= AMPLE) | (jnp.arange(len(lower)) == slot))
        raised, below = jnp.where(opened, 2, raised), jnp.where(undecided[slot], 0, below)
    down = limits._replace(
        lower=limits.lower.at[group].set(below), free=limits.free.at[group].set(False)
    )
    up = limits._replace(lower=limits.lower.at[index].set(raised))
    by_group = select(
        counts[slot] - below > 0.2 + 0.3 * problem.second_order, (up, down), (down, up)
    )
    split_runs = fractional(runs) & (runs > limits.least[model]) & (runs < limits.most[model])
    return *select(split_runs, by_runs, by_group), jnp.any(unsettled)


def most_nodes(problem: Problem) -> int:
    return 24 + 4 * len(problem.costs) + 2 * problem.coefficients.size


def branch_and_bound(problem: Problem, task: Task) -> Outcome:
    """The best plan found within the root's limits."""
    accuracy, dtype, places = problem.accuracy, problem.costs.dtype, most_nodes(problem) // 2
    margin = jnp.where(task.whole, WORTHWHILE, accuracy.accepted).astype(dtype)
    tolerance = jnp.where(task.whole, accuracy.accepted / 10, accuracy.aim).astype(dtype)
    rounds = jnp.where(task.convex, MOST_ROUNDS, jnp.where(task.whole, 2, 4)).astype(jnp.int32)

    def visit(search: _Search) -> _Search:
        (limits, guess), best = search.node, search.outcome.best
        step = jnp.broadcast_to(task.whole.astype(dtype), limits.lower.shape)
        exact = (limits.lower > 0) & ~task.convex
        assumed = jnp.where(task.convex, accuracy.many, _assumed_sizes(problem, guess.counts))
        if problem.second_order:
            step = jnp.where(exact | task.convex, step, 2)
        room = room_within(problem, limits, step)
        cutoff = jnp.where(room.possible, best.score - margin, -jnp.inf)
        relaxed = relax(problem, limits, room, guess, exact, assumed, tolerance, cutoff, rounds)
        point = relaxed.point
        feasible = room.possible & (point.breach <= 100 * accuracy.accepted)

        follow, keep, undecided = _children(problem, limits, relaxed, task.whole)
        to_beat = jnp.where(feasible, best.score, -jnp.inf)
        found = finish(
            problem,
            limits,
            room,
            relaxed.chosen,
            point.x,
            point.stays,
            task.whole,
            point.score,
            to_beat,
        )
        best = select(
            room.possible & (task.whole | ~undecided) & (found.score < best.score), found, best
        )
        guess = Guess(relaxed.counts, relaxed.next_index, jnp.asarray(0.1, dtype))
        outcome = Outcome(best, guess, point.floor, point.error, feasible)
        outcome = select(search.solved == 0, outcome, search.outcome)._replace(best=best)

        descend = (
            feasible & undecided & (jnp.maximum(point.score, point.floor) < best.score - margin)
        )
        place = jnp.where(descend, jnp.argmax(search.promise), jnp.argmin(search.promise))
        resumed = jax.tree.map(lambda nodes: nodes[place], search.waiting)
        waiting = jax.tree.map(
            lambda nodes, new: nodes.at[place].set(new), search.waiting, Node(keep, guess)
        )
        promise = search.promise.at[place].set(jnp.where(descend, point.score, jnp.inf))
        solved = search.solved + 1
        exhausted = ~descend & ~(search.promise[place] < best.score - margin)
        tired = solved >= most_nodes(problem) * jnp.where(jnp.isfinite(best.score), 1, 10)
        node = select(descend, Node(follow, guess), resumed)
        return _Search(node, waiting, promise, outcome, solved, task.convex | exhausted | tired)

    blocks, targets = problem.coefficients.shape
    infinite = jnp.asarray(jnp.inf, dtype)
    covariance = jnp.broadcast_to(jnp.eye(targets, dtype=dtype), (blocks, targets, targets))
    nothing = Candidate(task.root.limits.lower, covariance, infinite)
    zero = jnp.zeros((), jnp.int32)
    start = _Search(
        task.root,
        jax.tree.map(lambda x: jnp.broadcast_to(x, (places, *x.shape)), task.root),
        jnp.full(places, infinite),
        Outcome(nothing, task.root.guess, -infinite, infinite, jnp.asarray(False)),
        zero,
        task.skip,
    )
    return lax.while_loop(lambda search: ~search.done, visit, start).outcome
