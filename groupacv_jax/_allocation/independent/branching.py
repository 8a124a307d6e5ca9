"""How branch and bound expands a node for independent groups."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._core.batch import first_highest, lowest, put_each, select, total
from ..._core.linalg import orthonormalise
from ..rounding import Candidate, Nodes
from .apportion import complete
from .pairwise import linearised
from .problem import Counts, Limits, Outside, Problem, Runs, Scalars, slack_within
from .relaxation import Relaxed, Task, relax

#: A node's relaxation need only be good enough to round, and to compare with the best plan.
_TOLERANCE, _MOST_STEPS = 1e-6, 40
#: A count this near to a whole number is taken for it.
_NEAR = 2e-3
#: A group with this many samples is hardly hindered by having to keep two.
_AMPLE = 20
#: A model's runs are decided before its group if they matter this much as the group does.
_RUNS_FIRST = 0.05
#: More than the logarithms of any two positive numbers differ by.
_IN_USE_FIRST = 1500


class Node(NamedTuple):
    limits: Limits
    #: Its relaxed counts, and the prices of runs there.
    counts: Counts
    prices: Runs


def node_of(limits: Limits, lower: Counts, relaxed: Relaxed) -> Node:
    return Node(limits, lower + jnp.where(relaxed.in_use, relaxed.x, 0), relaxed.prices)


def _fractional(problem: Problem, values: Array) -> Array:
    is_far = jnp.abs(values - jnp.round(values)) > _NEAR + 1e-9 * values
    return (is_far | ((values > 0) & (values < 0.5))) & problem.request.integer


def _undecided(problem: Problem, node: Node) -> Bool[Array, "groups batch"]:
    """The groups in use whose fixed charge has not been counted."""
    return (node.counts > 0) & (node.limits.lower == 0) & problem.layout.pairwise


def unsettled(problem: Problem, node: Node) -> Bool[Array, "groups batch"]:
    return _fractional(problem, node.counts) | _undecided(problem, node)


def _branch(problem: Problem, node: Node, up: Bool[Array, " batch"]) -> Limits:
    """The group whose rounding is likely to lose most comes first, and its models' runs before it.

    Deciding the runs first stops a fraction from moving on to one similar group after another.
    """
    (lower, upper, least, most), counts, dtype = node.limits, node.counts, node.counts.dtype
    undecided, up = _undecided(problem, node), up[None]

    def loss(values: Array, prices: Array) -> Array:
        distance = jnp.where(values < 1, values, jnp.abs(values - jnp.round(values)))
        return prices * (0.2 + distance) / jnp.maximum(values, 1)

    prices = problem.by_group(node.prices)
    urgency = jnp.where(undecided, prices * (2 - 1 / (1 + counts)), loss(counts, prices))
    group = first_highest(jnp.where(unsettled(problem, node), urgency, -1))
    runs, members = problem.runs(counts), problem.by_model(group.astype(dtype)) > 0
    members &= _fractional(problem, runs) & (runs > least) & (runs < most)
    urgent = jnp.where(members, loss(runs, node.prices), -1)
    split = first_highest(urgent) & (
        urgent > _RUNS_FIRST * jnp.sum(jnp.where(group, urgency, 0), axis=0)[None]
    )
    by_runs = node.limits._replace(
        least=jnp.where(
            split & up, jnp.maximum(jnp.ceil(runs), 1 + problem.layout.pairwise), least
        ),
        most=jnp.where(split & ~up, jnp.floor(runs), most),
    )
    below = jnp.where(undecided, 0, jnp.floor(counts))
    raised = jnp.where(
        undecided & (group | (counts >= _AMPLE)), 2, jnp.where(group, below + 1, lower)
    )
    by_group = node.limits._replace(
        lower=jnp.where(up, raised, lower), upper=jnp.where(group & ~up, below, upper)
    )
    return select(jnp.any(split, axis=0) & ~jnp.any(undecided & group, axis=0), by_runs, by_group)


def _handed_on(problem: Problem, guess: Counts, is_open: Bool[Array, "groups batch"]) -> Counts:
    """The guess, with the money of closed groups passed to the open ones that run their models.

    Without that a dear model may start with almost no runs, which doubles Newton's steps.
    """
    lost = problem.by_model(jnp.where(is_open, 0, jnp.maximum(guess, 0))) * problem.costs
    claims = jnp.where(is_open, problem.by_group(lost), 0)
    shares = claims / jnp.maximum(total(claims), jnp.finfo(guess.dtype).tiny)[None]
    return guess + shares * total(lost)[None] / problem.by_group(problem.costs)


def expand(
    problem: Problem, root: Limits, parent: Nodes, up: Bool[Array, " batch"], cutoff: Scalars
) -> tuple[Nodes, Candidate]:
    """One child of each parent."""
    request, node = problem.request, parent.state
    limits = _branch(problem, node, up)
    info, near = linearised(problem, limits, node.counts)
    step = jnp.full_like(limits.lower, request.integer)
    if problem.layout.pairwise:
        step = jnp.where(limits.lower > 0, jnp.where(near.lower > limits.lower, 0, step), 2)
    budget = jnp.exp(cutoff) if request.budget is None else request.budget
    budget = jnp.minimum(budget, jnp.finfo(step.dtype).max ** 0.5)
    slack = slack_within(
        problem, near, budget, step, request.integer and not problem.layout.pairwise
    )
    aim = problem.tolerances.aim
    tolerance = jnp.where(problem.ill_conditioned, aim, max(_TOLERANCE, 10 * aim)).astype(
        step.dtype
    )
    task = Task(tuple(range(problem.layout.models)), True, True, tolerance, _MOST_STEPS)
    alive = (parent.bound < cutoff) & slack.possible
    guess = _handed_on(problem, node.counts - near.lower, slack.room > 0)
    relaxed = relax(problem, info, slack, guess, task, alive)
    child = node_of(limits, near.lower, relaxed)
    alive &= relaxed.error < 0.1
    child = child._replace(counts=select(alive, child.counts, root.lower))
    found = complete(problem, info, root, near.lower, child.counts, child.prices)
    bound = relaxed.bound if problem.layout.pairwise else jnp.maximum(relaxed.bound, parent.bound)
    bound = jnp.where(alive & jnp.any(unsettled(problem, child), axis=0), bound, jnp.inf)
    found = found._replace(score=jnp.where(alive, found.score, jnp.inf))
    return Nodes(bound, parent.depth + 1, child), found


def working_size(problem: Problem) -> int:
    """How many groups the rounding chooses among. An optimum uses about one for each model."""
    models, groups, _ = problem.holds.shape
    size = 16 + 3 * models + 2 * min(problem.layout.targets - 1, 32)
    return groups if groups <= 1.25 * size else size


def working_set(
    problem: Problem, node: Node, x: Counts
) -> tuple[Problem, Node, Int[Array, "chosen batch"]]:
    """The problem and its root on the groups that come nearest to being worth using.

    An interior point `x` gives them the largest shares. Each model's cheapest group is among them.
    """
    limits, holds, costs = node.limits, problem.holds, problem.by_group(problem.costs)
    is_open = limits.upper > limits.lower
    dearness = jnp.where((holds > 0) & is_open[None], costs[None], jnp.inf)
    cheapest = jnp.any(jax.vmap(first_highest)(-dearness), axis=0)
    # Groups in use come first, but where models nearly repeat there can be more of them than fit.
    spend = jnp.log(jnp.maximum(x * costs, jnp.finfo(x.dtype).tiny))
    merit = jnp.where(node.counts > limits.lower, spend + _IN_USE_FIRST, spend)
    merit = jnp.where(cheapest, jnp.inf, jnp.where(is_open, merit, -jnp.inf))
    index = jax.vmap(lambda x: lowest(-x, working_size(problem)), 1, 1)(merit)

    def chosen(array: Array) -> Array:
        array = jnp.broadcast_to(array, (*array.shape[:-1], index.shape[-1]))
        return jnp.take_along_axis(
            array, index[(None,) * (array.ndim - 2)], axis=-2, mode="promise_in_bounds"
        )

    outside = None
    if problem.request.paid is not None:
        others = put_each(limits.lower, index, 0)
        design = (problem.bases(others) * jnp.sqrt(others)[None, None, None]).swapaxes(0, 1)
        design = jnp.moveaxis(design, 3, 2).reshape(len(design), -1, *design.shape[2::2])
        root = jnp.einsum(
            "imbs,jmbs->ijbs", orthonormalise(design)[0], design, precision=lax.Precision.HIGHEST
        )
        outside = Outside(root, problem.by_model(others))
    P, Q, paid = jax.tree.map(chosen, (problem.P, problem.Q, problem.request.paid))
    request = dataclasses.replace(problem.request, paid=paid)
    problem = dataclasses.replace(
        problem, request=request, P=P, Q=Q, holds=chosen(holds), outside=outside
    )
    limits = limits._replace(lower=chosen(limits.lower), upper=chosen(limits.upper))
    return problem, Node(limits, chosen(node.counts), node.prices), index
