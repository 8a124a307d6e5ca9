"""The road for groups that share samples: descend from many starts, finish, then round."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.batch import lowest, select
from ..._core.compiling import compiled_solver
from ..._core.scenarios import Work, for_each_scenario
from ..._core.tolerances import tolerances
from ..._estimators.base import AbstractEstimator, AbstractSampled
from ..._estimators.ensemble import EnsembleACV
from ..._estimators.trees import AbstractTree
from ..request import Method, Request
from ..screening import is_built_in, screen, with_bare_moments
from ..solution import Solution, outcome
from ..status import Status, earliest, from_fault, when
from . import alternation
from .branching import round_counts
from .explore import Starts, explore, varied_starts
from .penalty import CLOSE, Penalty
from .points import INFEASIBLE, AbstractSolver, Points

#: For `Work`. It makes a sweep of five models worth optimising from 500 to 900 scenarios on.
_PASSES = 6


@compiled_solver
def solve(estimator: AbstractEstimator, request: Request, method: Method) -> Solution:
    """The best counts found. Any of them may be zero, unless the request says otherwise."""
    return solve_each(_solve_one, Solution.blank(estimator, False), estimator, request, method)


def solve_each(
    one: Callable[..., Any],
    like: Any,
    estimator: AbstractEstimator,
    request: Request,
    method: Method,
    *more: Any,
) -> Any:
    """`for_each_scenario` for a solver of this family, which holds C(m) for a batch of points."""
    layout = estimator._layout
    rows = layout.width * sum(map(len, estimator.groups))
    return for_each_scenario(
        one,
        *(with_bare_moments(estimator), request, method, *more),
        like=like if is_built_in(estimator, method) else None,
        work=Work(alternation.Alternation.batch * layout.blocks * rows**2 * 8, _PASSES),
    )


def _solve_one(estimator: AbstractEstimator, request: Request, method: Method) -> Solution:
    estimator, request, _ = screen(estimator, request)
    estimator, status = prepare(estimator)
    solver = solver_for(estimator, request, method, switches=True)
    relaxed, whole = optimise(solver, varied_starts(solver), method)
    return conclude(estimator, request, method, relaxed, whole).after(status)


def prepare(estimator: AbstractEstimator) -> tuple[AbstractEstimator, Status]:
    """Check the moments and the tree once. Faulty ones are replaced by harmless stand-ins."""
    if isinstance(estimator, EnsembleACV):
        member, status = prepare(estimator.member)
        return eqx.tree_at(lambda e: e.member, estimator, member), status
    estimator, status = estimator._prepared(), Status.ok
    if isinstance(estimator, AbstractSampled):
        fault = estimator.statistic.moments().fault
        status = from_fault(fault)
        estimator = eqx.tree_at(lambda e: e.statistic.fault, estimator, jnp.zeros_like(fault))
    if isinstance(estimator, AbstractTree):
        is_tree = estimator._is_tree
        status = earliest(status, when(~is_tree, Status.bad_parents))
        parents = jnp.where(is_tree, estimator.parents, 0)
        estimator = eqx.tree_at(lambda e: e.parents, estimator, parents)
    return estimator, status


def solver_for(
    estimator: AbstractEstimator, request: Request, method: Method, switches: bool
) -> AbstractSolver:
    if alternation.applies(estimator, request, method):
        assert isinstance(estimator, AbstractSampled)
        return alternation.Alternation(estimator, request, switches)
    return Penalty(estimator, request, switches, method)


def optimise(solver: AbstractSolver, starts: Starts, method: Method) -> tuple[Points, Points]:
    """The best real counts and the best whole ones, as batches of one."""
    return rounded(solver, local_optima(solver, starts, method, briefly=False), method)


def local_optima(solver: AbstractSolver, starts: Starts, method: Method, briefly: bool) -> Points:
    """The best few, best first. If the search goes only `briefly` they have yet to be finished."""
    optima, begun = explore(solver, starts, briefly)
    if not briefly:
        optima = solver.finish(optima, compete=True)
        optima = optima.take(lowest(optima.score, len(optima.score)))
    if not method.polish:
        # The finish only judges the descent, and stands in if that broke a constraint.
        rough = begun.take(jnp.full(len(optima.score), jnp.argmin(begun.score)))
        rough = rough._replace(converged=rough.score <= optima.score[0] + CLOSE)
        optima = select(rough.score < INFEASIBLE / 2, rough, optima)
    return optima


def rounded(solver: AbstractSolver, optima: Points, method: Method) -> tuple[Points, Points]:
    """The best whole counts near these optima, after the best real ones with the same choice."""
    first = optima.take(np.arange(1))
    if not solver.request.integer:
        return first, first
    whole = round_counts(solver, optima, method.polish)
    if whole.choice is not None and optima.choice is not None:
        first = optima.take(jnp.argmax(jnp.all(optima.choice == whole.choice, axis=0))[None])
    # Whole counts are real counts too, and rounding can stumble into a better valley.
    stumbled = whole._replace(fixed=first.fixed, converged=first.converged)
    return select(whole.score < first.score, stumbled, first), whole


def finished(solver: AbstractSolver, relaxed: Points, whole: Points) -> tuple[Points, Points]:
    relaxed = solver.finish(relaxed, compete=False)
    if not solver.request.integer:
        return relaxed, relaxed
    return select(
        whole.score < relaxed.score, whole._replace(converged=relaxed.converged), relaxed
    ), whole


def conclude(
    estimator: AbstractEstimator, request: Request, method: Method, relaxed: Points, whole: Points
) -> Solution:
    """The solution with these counts, but for any fault in the estimator itself."""
    counts, error = jnp.stack([whole.counts[:, 0], relaxed.counts[:, 0]]), 0.0
    single, tuned = counts.dtype == jnp.float32, alternation.applies(estimator, request, method)
    if tuned and request.budget is not None and not single:
        # The scores are the variances, so Theorem 6 need not be compiled.
        covariance = jnp.exp(jnp.stack([whole.score, relaxed.score])) / request.target_weights[None]
        covariance = covariance[..., None, None]
    else:
        estimator = prepare(estimator)[0]
        weights, covariance = jax.vmap(estimator._combine)(counts)
        if single:
            error = _rounding_error(estimator, counts[0], weights[0], covariance[0])
    status = outcome(request, whole.score[0] < INFEASIBLE / 2, relaxed.converged[0], error)
    return Solution(counts[0], covariance[0], counts[1], covariance[1], None, status)


def _rounding_error(
    estimator: AbstractEstimator, counts: Array, weights: Array, covariance: Array
) -> Array:
    """The variance is what is left after large terms cancel, and each of those is uncertain."""
    sizes = jnp.diagonal(estimator._block_covariance(counts), axis1=1, axis2=2)
    terms = jnp.sum(sizes[:, :, None] * weights**2, axis=1)
    ratios = jnp.where(terms > 0, terms / jnp.diagonal(covariance, axis1=1, axis2=2), 0)
    return tolerances(counts.dtype).resolution * jnp.max(ratios)
