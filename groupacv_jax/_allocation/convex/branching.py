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

from ..._core.linalg import matmul
from .interior import select
from .problem import Limits, Problem, room_within
from .relaxation import MOST_ROUNDS, Guess, Relaxed, relax
from .rounding import Candidate, finish

#: The relative gain for which it is worth searching on for better whole counts.
WORTHWHILE = 5e-4
#: A group with so many samples is hardly hindered by having to keep two.
AMPLE = 20


class Branch(NamedTuple):
    limits: Limits
    #: The group that this branch has just fixed, and the least count that it could have instead.
    fixed: Int[Array, ""]
    lowest: Float[Array, ""]

    @staticmethod
    def of(limits: Limits) -> "Branch":
        """A branch that has fixed no group."""
        return Branch(limits, jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, limits.lower.dtype))


class Node(NamedTuple):
    branch: Branch
    guess: Guess


class Task(NamedTuple):
    limits: Limits
    guess: Guess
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


class _Pool(NamedTuple):
    """The nodes that wait. When it is full, the least promising gives way."""

    nodes: Node
    #: The score of each node's parent. It is infinite where a place is empty.
    promise: Float[Array, " places"]

    def add(self, node: Node, promise: Float[Array, ""], wanted: Bool[Array, ""]) -> "_Pool":
        place = jnp.where(wanted, jnp.argmax(self.promise), len(self.promise))
        new = _Pool(node, promise)
        return jax.tree.map(lambda every, one: every.at[place].set(one, mode="drop"), self, new)

    def take(self, wanted: Bool[Array, ""]) -> tuple["_Pool", Node, Float[Array, ""]]:
        place = jnp.argmin(self.promise)
        node, promise = jax.tree.map(lambda every: every[place], self)
        left = self.promise.at[place].set(jnp.where(wanted, jnp.inf, promise))
        return self._replace(promise=left), node, promise


class _Search(NamedTuple):
    node: Node
    pool: _Pool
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
) -> tuple[Branch, Branch, Bool[Array, ""]]:
    """The child to follow, the one to keep, and whether there was anything to decide.

    The dearest model with an unsettled group comes first: its runs, and then its groups. Deciding
    the runs first stops a fraction from moving on to one similar group after another.
    """
    index, holds, point = relaxed.chosen.indices, relaxed.chosen.holds, relaxed.point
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
    fewer = Branch.of(limits._replace(most=limits.most.at[model].set(jnp.floor(runs))))
    more = Branch.of(limits._replace(least=limits.least.at[model].set(jnp.ceil(runs))))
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
    down = Branch(down, group, lower[slot])
    up = Branch.of(limits._replace(lower=limits.lower.at[index].set(raised)))
    by_group = select(
        counts[slot] - below > 0.2 + 0.3 * problem.second_order, (up, down), (down, up)
    )
    split_runs = fractional(runs) & (runs > limits.least[model]) & (runs < limits.most[model])
    return *select(split_runs, by_runs, by_group), jnp.any(unsettled)


def _lowered(branch: Branch) -> tuple[Branch, Bool[Array, ""]]:
    """The branch with one sample fewer in the group that it fixed, and whether there is one.

    The score only worsens from there on, so this is needed only while `branch` is promising.
    """
    limits = branch.limits
    fewer = limits._replace(lower=limits.lower.at[branch.fixed].add(-1))
    return branch._replace(limits=fewer), limits.lower[branch.fixed] > branch.lowest


def most_nodes(problem: Problem) -> int:
    """Enough for a dive through every group in use, and more where nodes cost little."""
    dive = 24 + 4 * len(problem.costs) + 2 * problem.coefficients.size
    return max(dive, min(1500 // len(problem.holds), 160))


def branch_and_bound(problem: Problem, task: Task) -> Outcome:
    """The best plan found within the root's limits."""
    accuracy, dtype, places = problem.accuracy, problem.costs.dtype, most_nodes(problem) // 2
    margin = jnp.where(task.whole, WORTHWHILE, accuracy.accepted).astype(dtype)
    tolerance = jnp.where(task.whole, accuracy.accepted / 10, accuracy.aim).astype(dtype)
    rounds = jnp.where(task.convex, MOST_ROUNDS, jnp.where(task.whole, 2, 4)).astype(jnp.int32)

    def visit(search: _Search) -> _Search:
        (branch, guess), best = search.node, search.outcome.best
        limits = branch.limits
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
        guess = relaxed.as_guess(problem)
        outcome = Outcome(best, guess, point.floor, point.error, feasible)
        outcome = select(search.solved == 0, outcome, search.outcome)._replace(best=best)

        promising = feasible & (jnp.maximum(point.score, point.floor) < best.score - margin)
        descend, pool = promising & undecided, search.pool
        lowered, can_lower = _lowered(branch)
        pool = pool.add(Node(lowered, guess), point.score, promising & can_lower)
        pool = pool.add(Node(keep, guess), point.score, descend)
        pool, resumed, promise = pool.take(~descend)
        solved = search.solved + 1
        exhausted = ~descend & ~(promise < best.score - margin)
        tired = solved >= most_nodes(problem) * jnp.where(jnp.isfinite(best.score), 1, 10)
        node = select(descend, Node(follow, guess), resumed)
        return _Search(node, pool, outcome, solved, task.convex | exhausted | tired)

    blocks, targets = problem.coefficients.shape
    infinite = jnp.asarray(jnp.inf, dtype)
    covariance = jnp.broadcast_to(jnp.eye(targets, dtype=dtype), (blocks, targets, targets))
    nothing = Candidate(task.limits.lower, covariance, infinite)
    root = Node(Branch.of(task.limits), task.guess)
    nodes = jax.tree.map(lambda x: jnp.broadcast_to(x, (places, *x.shape)), root)
    outcome = Outcome(nothing, task.guess, -infinite, infinite, jnp.asarray(False))
    pool, zero = _Pool(nodes, jnp.full(places, infinite)), jnp.zeros((), jnp.int32)
    start = _Search(root, pool, outcome, zero, task.skip)
    return lax.while_loop(lambda search: ~search.done, visit, start).outcome
