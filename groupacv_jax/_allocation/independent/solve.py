"""The road for independent groups: descend, finish and certify, then round."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core import control
from ..._core.batch import select, short_program, take
from ..._core.compiling import compiled_solver
from ..._core.scenarios import (
    Work,
    batch_length,
    count,
    for_each_scenario,
    in_batches,
    in_one_kernel,
    in_parts,
    repeats,
)
from ..._core.tolerances import tolerances
from ..._estimators.base import AbstractEstimator
from ..._estimators.grouped import MLBLUE
from ..._estimators.groups import Groups
from ..._statistics.base import Blocks, Layout
from ..request import Method, Request
from ..rounding import Candidate, needs_search
from ..screening import is_built_in, screen, with_bare_moments
from ..solution import Solution, outcome
from ..status import Status, earliest, from_fault, when
from .root import Root, Rounding, solve_root
from .whole import corrected, effort_for, in_place, round_counts

Then = Callable[[AbstractEstimator, Request, Solution], Any]

#: The memory for the projectors of the scenarios that wait for rounding.
_PART_BYTES = 32 * 1024**2
#: For `Work`: a variance takes this many times as long as a mean.
_PAIRWISE_PASSES = 5


def solve_at_once(
    estimator: AbstractEstimator, request: Request, method: Method, then: Then, quickly: bool
) -> Any:
    """`then(estimator, request, solution)` in one program with the solver, for concrete means.

    Most plans need no search, and someone who wants just one need not wait for it to compile.
    """
    arguments = estimator, request, method, then
    result, searching, state = _begin(*arguments, quickly=quickly)
    return _search(*arguments, *state, quickly=quickly) if searching else result


def _scenario(estimator: AbstractEstimator, request: Request) -> tuple[Blocks, Array, Request]:
    estimator, request, _ = screen(estimator, request)
    assert isinstance(estimator, MLBLUE)
    return estimator.statistic._blocks(), estimator.costs, request


@compiled_solver
def solve(estimator: AbstractEstimator, request: Request, method: Method) -> Solution:
    """The best counts, and a bound on any others."""
    like = Solution.blank(estimator, bounded=True) if is_built_in(estimator, method) else None
    arguments = with_bare_moments(estimator), request, method
    layout = estimator._layout
    work = Work(_projector_bytes(layout, estimator.groups), _PAIRWISE_PASSES**layout.pairwise)
    return for_each_scenario(_solve_one, *arguments, like=like, work=work, many=_solve_many)


def _projector_bytes(layout: Layout, groups: Groups) -> int:
    return len(groups) * layout.blocks * layout.entries**2 * layout.dtype.itemsize


def _solve_one(estimator: AbstractEstimator, request: Request, method: Method) -> Solution:
    scenario = _scenario(estimator, request)
    kernel = functools.partial(solve_root, estimator._layout, estimator.groups, method)
    root, rounding = in_batches(kernel, 1, *jax.tree.map(lambda x: x[None], scenario))
    return _conclude(scenario[2], method, *take(_rounded(root, rounding, method, 1), 0))


@compiled_solver
def _begin(
    estimator: AbstractEstimator, request: Request, method: Method, then: Then
) -> tuple[Any, Any, Any]:
    with control.inlining(is_built_in(estimator, method)):
        scenario = jax.tree.map(lambda x: x[None], _scenario(estimator, request))
        kernel = functools.partial(solve_root, estimator._layout, estimator.groups, method)
        root, rounding = in_batches(kernel, 1, *scenario)
        whole, searching = root.relaxed, False
        if rounding is not None:
            whole = in_place(rounding, rounding.best)
            effort = effort_for(rounding.problem, method, 1)
            searching = needs_search(rounding.nodes.bound, whole.score, effort)[0]
        solution = _conclude(take(scenario[2], 0), method, *take((root, whole), 0))
        return then(estimator, request, solution), searching, (root, rounding)


@compiled_solver
def _search(
    estimator: AbstractEstimator,
    request: Request,
    method: Method,
    then: Then,
    root: Root,
    rounding: Rounding,
) -> Any:
    with control.inlining(is_built_in(estimator, method)):
        whole = in_place(rounding, round_counts(rounding, method, 1))
        found = take((root, whole), 0)
        solution = _conclude(take(rounding.problem.request, 0), method, *found)
        return then(estimator, request, solution)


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


def _rounded(
    root: Root, rounding: Rounding | None, method: Method, length: int, repeated: Any = None
) -> tuple[Root, Candidate]:
    """The roots and their whole plans. The scenarios come first, and `repeated` ones are copied."""
    if rounding is None:
        return root, root.relaxed
    pairwise, searched = rounding.problem.layout.pairwise, rounding
    if repeated is not None:
        nodes = rounding.nodes._replace(bound=jnp.where(repeated, jnp.inf, rounding.nodes.bound))
        searched = rounding._replace(nodes=nodes)
    # Where few scenarios need the search, a long program for it would not repay its compiling.
    with contextlib.nullcontext() if pairwise else short_program():
        whole = round_counts(searched, method, length)
    if repeated is not None:
        whole = take(whole, lax.cummax(jnp.where(repeated, 0, jnp.arange(len(repeated)))))
    if pairwise and method.polish:
        relaxed, gap = in_batches(corrected, length, rounding, whole)
        root = root._replace(relaxed=in_place(rounding, relaxed), gap=jnp.maximum(root.gap, gap))
    whole = in_place(rounding, whole)
    if pairwise and not method.polish:
        root = root._replace(relaxed=whole)
    return root, whole if rounding.problem.request.integer else root.relaxed


def _solve_many(
    on_cpu: bool, estimators: AbstractEstimator, requests: Request, method: Method
) -> Solution:
    """`_solve_one` for scenarios side by side. They are the first axis of every array."""
    scenarios = eqx.filter_vmap(_scenario)(estimators, requests)
    layout, groups = take(estimators, 0)._layout, estimators.groups
    size = _projector_bytes(layout, groups)
    length = batch_length(size, count(scenarios), on_cpu)

    def root_of(*some: Any) -> Any:
        with control.inlining(method.optimizer is None):
            return solve_root(layout, groups, method, *some)

    kernel = functools.partial(in_one_kernel, root_of) if on_cpu else root_of

    def part(*some: Any) -> tuple[Root, Candidate]:
        root, rounding = in_batches(kernel, length, *some)
        with control.inlining():
            return _rounded(root, rounding, method, length, repeats(some))

    most = max(_PART_BYTES // (size * length), 1) * length if on_cpu else length
    found = in_parts(part, min(most, count(scenarios)) or 1, *scenarios)
    return jax.vmap(lambda request, found: _conclude(request, method, *found))(scenarios[2], found)
