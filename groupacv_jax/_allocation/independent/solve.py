"""The road for independent groups: descend, finish and certify, then round."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.batch import select, short_program, take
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
from ..._statistics.base import Blocks, Layout
from ..request import Method, Request
from ..rounding import Candidate, needs_search
from ..screening import screen
from ..solution import Solution, outcome
from ..status import Status, earliest, from_fault, when
from .root import Root, Rounding, solve_root
from .whole import corrected, effort_for, in_place, round_counts

#: The memory for the projectors of the scenarios that wait for rounding.
_PART_BYTES = 32 * 1024**2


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
    kernel = functools.partial(solve_root, estimator._layout, estimator.groups, method)
    root, rounding = in_batches(kernel, 1, *scenario)
    whole, searching = root.relaxed, False
    if rounding is not None:
        whole = in_place(rounding, rounding.best)
        searching = needs_search(
            rounding.nodes.bound, whole.score, effort_for(rounding.problem, method, 1)
        )[0]
    state = scenario[2], root, rounding
    return _conclude(take(scenario[2], 0), method, *take((root, whole), 0)), searching, state


@compiled_solver
def _search(request: Request, root: Root, rounding: Rounding, method: Method) -> Solution:
    whole = in_place(rounding, round_counts(rounding, method, 1))
    return _conclude(take(request, 0), method, *take((root, whole), 0))


def _conclude(request: Request, method: Method, root: Root, whole: Candidate) -> Solution:
    # Whole counts are real counts too.
    relaxed = select(whole.score < root.relaxed.score, whole, root.relaxed)
    eps, converged = tolerances(root.gap.dtype).eps, root.gap <= tolerances(root.gap.dtype).gap
    # In single precision a finish that stalls has run out of digits.
    error = jnp.where(~converged & method.polish & (eps > 1e-10), 1, root.error)
    status = outcome(request, whole.score < jnp.inf, converged, error)
    if request.budget is None:
        status = when(root.possible, status, Status.conflicting_constraints)
    # A relaxed plan may breach a limit by a hair, which near a target can be worth much.
    bound = jnp.minimum(root.bound, (whole if request.budget is None else relaxed).score)
    bound += jnp.log1p(-root.error) - 4 * eps * (4 + jnp.abs(bound))
    status = earliest(from_fault(root.fault), status)
    (counts, covariance), (real, real_covariance) = whole.plan, relaxed.plan
    return Solution(counts, covariance, real, real_covariance, request.from_score(bound), status)


def _solve_many(
    layout: Layout, groups: Groups, method: Method, *scenarios: Any
) -> tuple[Root, Candidate]:
    size = len(groups) * layout.blocks * layout.entries**2 * layout.dtype.itemsize
    length = batch_length(size, count(scenarios))
    kernel = functools.partial(solve_root, layout, groups, method)

    def part(*some: Any) -> tuple[Root, Candidate]:
        root, rounding = in_batches(kernel, length, *some)
        if rounding is None:
            return root, root.relaxed
        repeated = repeats(some)
        nodes = rounding.nodes._replace(bound=jnp.where(repeated, jnp.inf, rounding.nodes.bound))
        # Where few scenarios need the search, a long program for it would not repay its compiling.
        with contextlib.nullcontext() if layout.pairwise else short_program():
            whole = round_counts(rounding._replace(nodes=nodes), method, length)
        whole = take(whole, lax.cummax(jnp.where(repeated, 0, jnp.arange(len(repeated)))))
        if layout.pairwise and method.polish:
            relaxed, gap = in_batches(corrected, length, rounding, whole)
            root = root._replace(
                relaxed=in_place(rounding, relaxed),
                gap=jnp.maximum(root.gap, gap),
            )
        whole = in_place(rounding, whole)
        if layout.pairwise and not method.polish:
            root = root._replace(relaxed=whole)
        return root, whole if some[2].integer else root.relaxed

    most = max(_PART_BYTES // (size * length), 1) * length if on_cpu() else length
    return in_parts(part, min(most, count(scenarios)) or 1, *scenarios)
