"""The road for independent groups: descend, finish and certify, then round."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._core.batch import batch_first, batch_last, select, take
from ..._core.compiling import compiled, compiled_solver, is_concrete
from ..._core.scenarios import (
    all_at_once,
    batch_length,
    count,
    in_batches,
    in_parts,
    on_cpu,
    repeats,
)
from ..._core.tolerances import tolerances
from ..._estimators.base import AbstractEstimator
from ..._estimators.grouped import MLBLUE
from ..._estimators.groups import Groups
from ..._statistics.base import Blocks, Layout, factorise_blocks
from ..request import Method, Request
from ..rounding import FIRST_PLAN, Candidate, Effort, Nodes, branch_and_bound, needs_search
from ..screening import screen
from ..solution import Solution, outcome
from ..status import Status, earliest, from_fault, when
from .apportion import complete, nothing, rate
from .branching import expand, node_of, working_set, working_size
from .pairwise import linearised, optimistic
from .problem import Counts, Limits, Problem, Runs, Scalars, Slack, build, limits_of, slack_within
from .relaxation import Relaxed, Task, relax
from .start import descend_counts, within_limits

_MOST_STEPS = 100
#: The relative gain for which it is worth searching on for better whole counts.
_WORTHWHILE = 1.5e-3
#: The memory for the projectors of the scenarios that wait for rounding.
_PART_BYTES = 32 * 1024**2
#: With a pairwise term, how often the relaxed plan is corrected.
_MOST_CORRECTIONS = 30


class _Root(NamedTuple):
    relaxed: Candidate
    bound: Scalars
    #: How far the relaxed plan may be from the optimum, and the error that rounding may cause.
    gap: Scalars
    error: Scalars
    possible: Bool[Array, " batch"]
    fault: Int[Array, " batch"]


class _Rounding(NamedTuple):
    """What the rounding starts from. `chosen` says which groups its problem has, if not all."""

    problem: Problem
    nodes: Nodes
    best: Candidate
    chosen: Int[Array, "chosen batch"] | None
    #: The least counts of all groups.
    lower: Counts


def solve(
    estimator: AbstractEstimator, request: Request, method: Method, quickly: bool
) -> Solution:
    """See `compiled` for `quickly`."""
    if not is_concrete(estimator, request) or estimator._layout.pairwise:
        return _solve(estimator, request, method, quickly=quickly)
    # Most plans need no search, and someone who wants just one need not wait for it to compile.
    solution, searching, state = _begin(estimator, request, method, quickly=quickly)
    return _search(*state, method, quickly=quickly) if searching else solution


@compiled
def _scenario(estimator: AbstractEstimator, request: Request) -> tuple[Blocks, Array, Request]:
    estimator, request, _ = screen(estimator, request)
    assert isinstance(estimator, MLBLUE)
    return estimator.statistic._blocks(), estimator.costs, request


@compiled_solver
def _solve(estimator: AbstractEstimator, request: Request, method: Method) -> Solution:
    scenario = _scenario(estimator, request)
    many = functools.partial(_solve_many, estimator._layout, estimator.groups, method)
    return _conclude(scenario[2], method, *all_at_once(many, *scenario))


@compiled_solver
def _begin(
    estimator: AbstractEstimator, request: Request, method: Method
) -> tuple[Solution, Any, Any]:
    scenario = jax.tree.map(lambda x: x[None], _scenario(estimator, request))
    kernel = functools.partial(_root, estimator._layout, estimator.groups, method)
    root, rounding = in_batches(kernel, 1, *scenario)
    whole, searching = root.relaxed, False
    if rounding is not None:
        whole = _in_place(rounding, rounding.best)
        searching = needs_search(
            rounding.nodes.bound, whole.score, _effort(rounding.problem, method, 1)
        )[0]
    state = scenario[2], root, rounding
    return _conclude(take(scenario[2], 0), method, *take((root, whole), 0)), searching, state


@compiled_solver
def _search(request: Request, root: _Root, rounding: _Rounding, method: Method) -> Solution:
    whole = _in_place(rounding, _round(rounding, method, 1))
    return _conclude(take(request, 0), method, *take((root, whole), 0))


def _conclude(request: Request, method: Method, root: _Root, whole: Candidate) -> Solution:
    # Whole counts are real counts too.
    relaxed = select(whole.score < root.relaxed.score, whole, root.relaxed)
    eps, converged = tolerances(root.gap.dtype).eps, root.gap <= tolerances(root.gap.dtype).gap
    # In single precision a finish that stalls has run out of digits.
    error = jnp.where(~converged & method.polish & (eps > 1e-10), 1, root.error)
    status = outcome(request, whole.score < jnp.inf, converged, error)
    if request.budget is None:
        status = when(root.possible, status, Status.conflicting_constraints)
    bound = jnp.minimum(root.bound, relaxed.score)
    bound += jnp.log1p(-root.error) - 4 * eps * (4 + jnp.abs(bound))
    status = earliest(from_fault(root.fault), status)
    (counts, covariance), (real, real_covariance) = whole.plan, relaxed.plan
    return Solution(counts, covariance, real, real_covariance, request.from_score(bound), status)


def _solve_many(
    layout: Layout, groups: Groups, method: Method, *scenarios: Any
) -> tuple[_Root, Candidate]:
    size = len(groups) * layout.blocks * layout.entries**2 * layout.dtype.itemsize
    length = batch_length(size, count(scenarios))
    kernel = functools.partial(_root, layout, groups, method)

    def part(*some: Any) -> tuple[_Root, Candidate]:
        root, rounding = in_batches(kernel, length, *some)
        if rounding is None:
            return root, root.relaxed
        repeated = repeats(some)
        nodes = rounding.nodes._replace(bound=jnp.where(repeated, jnp.inf, rounding.nodes.bound))
        whole = _round(rounding._replace(nodes=nodes), method, length)
        whole = take(whole, lax.cummax(jnp.where(repeated, 0, jnp.arange(len(repeated)))))
        if layout.pairwise and method.polish:
            relaxed, gap = in_batches(_corrected, length, rounding, whole)
            root = root._replace(
                relaxed=_in_place(rounding, relaxed),
                gap=jnp.maximum(root.gap, gap),
            )
        whole = _in_place(rounding, whole)
        if layout.pairwise and not method.polish:
            root = root._replace(relaxed=whole)
        return root, whole if some[2].integer else root.relaxed

    most = max(_PART_BYTES // (size * length), 1) * length if on_cpu() else length
    return in_parts(part, min(most, count(scenarios)) or 1, *scenarios)


def _task(problem: Problem) -> Task:
    request = problem.request
    caps = request.max_evaluations is not None
    return Task(request.limited, caps, False, problem.tolerances.aim, _MOST_STEPS)


def _root(
    layout: Layout, groups: Groups, method: Method, blocks: Blocks, costs: Runs, request: Request
) -> tuple[_Root, _Rounding | None]:
    _, factor, fault = factorise_blocks(layout, blocks)
    problem = build(layout, groups, factor, costs, request)
    limits = limits_of(problem, groups)
    slack = slack_within(problem, limits, request.budget, None, False)
    info = optimistic(problem, None if request.paid is None else limits.lower)
    guess = descend_counts(problem, info, slack, method)
    finished = relax(problem, info, slack, guess, _task(problem), fault == 0)
    relaxed, gap = nothing(problem, guess), finished.error
    if not layout.pairwise:
        relaxed = _tidied(problem, limits, slack, finished, None if method.polish else guess)
        gap = relaxed.score - finished.bound
    if not method.polish:
        shares = guess * problem.by_group(costs)
        finished = finished._replace(
            x=guess, in_use=shares > 1e-3 * jnp.sum(shares, 0, keepdims=True)
        )
    # An error δ in the correlation R leaves it above (1 − δ/λ_min) R, and V scales with it.
    error = jnp.minimum(problem.tolerances.eps * (16 + layout.entries * factor.condition), 1)
    error = error if layout.dtype == np.float32 else jnp.zeros_like(error)
    root = _Root(relaxed, finished.bound, gap, error, slack.possible, fault)
    if not (request.integer or layout.pairwise):
        return root, None

    node, index = node_of(limits, limits.lower, finished), None
    if working_size(problem) < len(groups):
        problem, node, index = working_set(problem, node, finished.x)
        info = optimistic(problem, node.limits.lower)
    best = complete(problem, info, node.limits, node.limits.lower, node.counts, node.prices)
    bound = jnp.where(fault == 0, finished.bound, jnp.inf)
    if index is None:
        problem = eqx.tree_at(
            lambda p: p.holds,
            problem,
            jnp.broadcast_to(problem.holds, (layout.models, *guess.shape)),
        )
    return root, _Rounding(
        problem, Nodes(bound, jnp.zeros_like(bound), node), best, index, limits.lower
    )


def _tidied(
    problem: Problem, limits: Limits, slack: Slack, finished: Relaxed, rough: Counts | None
) -> Candidate:
    """The relaxed plan, exactly within its budget or on its target.

    It loses the traces that an interior point leaves in unused groups, unless those turn out to
    matter. A `rough` plan from the descent alone takes its place if it is valid.
    """
    tolerances, request = problem.tolerances, problem.request

    def attempt(carry: tuple) -> tuple:
        tries, best, done = carry
        first = jnp.where(finished.in_use, finished.x, 0) if rough is None else rough
        spend = problem.cost(problem.by_model(finished.x))
        x = lax.cond(
            tries == 0, lambda: first, lambda: within_limits(problem, slack, finished.x, spend, 8)
        )
        if request.budget is not None:
            spare = jnp.maximum(slack.spare - 2 * tolerances.summation * request.budget, 0)
            spare = jnp.maximum(spare, jnp.minimum(slack.spare, problem.cost(slack.need)))
            cost = problem.cost(problem.by_model(x))
            x *= (jnp.minimum(spare, cost) / jnp.where(cost > 0, cost, 1))[None]
        found, excess = rate(problem, limits, limits.lower + x, tolerances.breach)
        if request.budget is None:
            growth = jnp.exp(jnp.where(found.score < jnp.inf, jnp.maximum(excess, 0), 0))
            counts, covariance = found.plan
            found = Candidate(
                found.score, (counts * growth[None], covariance / growth[None, None, None])
            )
        best = select(~done & ((tries == 0) | (found.score < best.score)), found, best)
        close = best.score <= finished.bound + tolerances.gap / 30
        return (
            tries + 1,
            best,
            (close if rough is None else best.score < jnp.inf) | (finished.bound == jnp.inf),
        )

    start = (0, nothing(problem, finished.x), finished.bound < -jnp.inf)
    return lax.while_loop(lambda carry: (carry[0] < 2) & ~jnp.all(carry[2]), attempt, start)[1]


def _effort(problem: Problem, method: Method, length: int) -> Effort:
    layout = problem.layout
    tolerance = _WORTHWHILE if method.polish else FIRST_PLAN
    slots = max(length // 8, 1) if on_cpu() else length
    if layout.pairwise:
        return Effort(
            tolerance,
            rounds=24,
            pool=24,
            slots=4 * slots if length > 1 else 1,
        )
    work = layout.blocks * layout.width * layout.entries**2
    return Effort(tolerance, rounds=min(max(8000 // work, 32), 400), pool=48, slots=slots)


def _round(rounding: _Rounding, method: Method, length: int) -> Candidate:
    """The arguments and the result have the scenarios first."""

    def children(scenario: Array, parents: Nodes, cutoff: Array) -> tuple[Nodes, Candidate]:
        twice = jnp.repeat(scenario, 2)
        problem, root = batch_last(take((rounding.problem, rounding.nodes.state.limits), twice))
        parents, cutoff = jax.tree.map(
            lambda x: jnp.repeat(x, 2, axis=0), (take(parents, 0, 1), cutoff)
        )
        both = expand(problem, root, batch_last(parents), np.arange(len(twice)) % 2 == 1, cutoff)
        return jax.tree.map(lambda x: x.reshape(-1, 2, *x.shape[1:]), batch_first(both))

    roots = jax.tree.map(lambda x: x[:, None], rounding.nodes)
    return branch_and_bound(
        children, roots, rounding.best, _effort(rounding.problem, method, length)
    )


def _corrected(rounding: _Rounding, whole: Candidate) -> tuple[Candidate, Scalars]:
    """With a pairwise term: the best real counts on the groups that a plan uses, and their gap."""
    problem, root, counts = rounding.problem, rounding.nodes.state.limits, whole.plan[0]
    limits = root._replace(
        lower=jnp.where(counts > 0, jnp.maximum(root.lower, 2), 0),
        upper=jnp.where(counts > 0, root.upper, 0),
    )

    def correct(carry: tuple) -> tuple:
        tries, counts, change, _ = carry
        info, near = linearised(problem, limits, counts)
        slack = slack_within(problem, near, problem.request.budget, None, False)
        running = change > problem.tolerances.gap
        relaxed = relax(problem, info, slack, counts - near.lower, _task(problem), running)
        new = select(running, near.lower + relaxed.x, counts)
        change = jnp.max(jnp.abs(new - counts) / (1 + counts), axis=0)
        return tries + 1, new, change, jnp.where(running, relaxed.error, carry[3])

    valid = whole.score < jnp.inf
    _, counts, _, gap = lax.while_loop(
        lambda carry: (carry[0] < _MOST_CORRECTIONS) & jnp.any(carry[2] > problem.tolerances.gap),
        correct,
        (0, counts, valid.astype(counts.dtype), jnp.zeros_like(whole.score)),
    )
    x = jnp.maximum(counts - limits.lower, 0)
    slack = slack_within(problem, limits, problem.request.budget, None, False)
    finished = Relaxed(x, x > 0, problem.costs, jnp.full_like(gap, jnp.inf), gap)
    relaxed = _tidied(problem, limits, slack, finished, None)
    return select(relaxed.score < whole.score, relaxed, whole), gap


def _in_place(rounding: _Rounding, found: Candidate) -> Candidate:
    """A plan on the working set, as one on all groups. The scenarios come first."""
    if rounding.chosen is None:
        return found
    counts, covariance = found.plan
    every = jnp.put_along_axis(rounding.lower, rounding.chosen, counts, axis=1, inplace=False)
    return Candidate(found.score, (every, covariance))
