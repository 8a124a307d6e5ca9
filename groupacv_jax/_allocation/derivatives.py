"""Derivatives of an optimum, by the implicit function theorem rather than through a solver."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.linalg import matmul, solve_semidefinite
from .._estimators.base import AbstractEstimator, AbstractSampled
from .._estimators.grouped import MLBLUE
from .._estimators.groups import member_table, membership
from .expansion import expand
from .plan import Solution
from .request import Request
from .status import has_plan

#: Derivatives take in so many groups where `paid` may have filled any number of them.
MOST_PAID_GROUPS = 255

Problem = tuple[AbstractEstimator, Request]
Solver = Callable[[AbstractEstimator, Request], Solution]


def with_derivatives(solve: Solver, estimator: AbstractEstimator, request: Request) -> Solution:
    """`solve(estimator, request)`, differentiable in both although `solve` is not.

    The relaxed optimum moves so as to stay optimal. Whole counts stay as they are.
    """
    return _solved((estimator, request), solve=solve)


@eqx.filter_custom_jvp
def _solved(problem: Problem, *, solve: Solver) -> Solution:
    return solve(*problem)


@_solved.def_jvp
def _solved_jvp(primals: tuple, tangents: tuple, *, solve: Solver) -> tuple[Solution, Any]:
    (problem,), (change,) = primals, tangents
    solution = _solved(problem, solve=solve)
    # A scenario without a plan must not leak NaN into parameters that a batch shares.
    valid = has_plan(solution.status)
    change = jax.tree.map(lambda t: jnp.where(valid, t, 0), change)
    problem, change = eqx.filter_jvp(lambda p: (p[0]._prepared(), p[1]), (problem,), (change,))
    moving = jax.tree.map(lambda _, t: t is not None, problem, change, is_leaf=lambda x: x is None)
    parameters, fixed = eqx.partition(problem, moving, is_leaf=lambda x: x is None)

    def along(function: Callable[[Problem], Any]) -> Any:
        return jax.jvp(lambda p: function(eqx.combine(p, fixed)), (parameters,), (change,))[1]

    estimator, request = problem
    counts = jnp.where(valid, solution.relaxed_counts, 3)
    chosen = _chosen(estimator, request, counts)
    shift, relaxed, log_objective = _optimum_change(problem, along, chosen, counts[chosen])
    shift = jnp.zeros_like(counts).at[chosen].set(shift, unique_indices=True)
    if request.budget is not None and len(relaxed) == 1:
        # The envelope theorem spares the commonest derivative all second derivatives.
        log_weight = along(lambda p: jnp.log(p[1].target_weights[0]))
        relaxed = solution.relaxed_covariance * (log_objective - log_weight)
    whole = shift, relaxed
    if request.integer:
        counts = jnp.where(valid, solution.counts, 3)
        chosen = _chosen(estimator, request, counts)
        measure = _measurer(estimator, chosen, counts[chosen])
        whole = jnp.zeros_like(counts), along(lambda p: measure(p[0], counts[chosen]).covariance)
    bound = None
    if solution.lower_bound is not None:
        is_logarithm = request.budget is not None and request.objective == "logdet"
        bound = log_objective * (request.num_weighted if is_logarithm else solution.lower_bound)
    tangent = Solution(*whole, shift, relaxed, bound, jax.tree.map(lambda _: None, solution.status))
    # Too many groups in use would give wrong derivatives, so give none.
    crowded = request.paid is not None and jnp.sum(solution.relaxed_counts > 0) > len(chosen)
    factor = jnp.where(valid & crowded, jnp.nan, 1).astype(counts.dtype)
    return solution, jax.tree.map(lambda t: jnp.where(valid, t * factor, 0), tangent)


def _chosen(estimator: AbstractEstimator, request: Request, counts: Array) -> Int[Array, " chosen"]:
    """The counts that can matter. Of many independent groups an optimum uses only a few."""
    if not isinstance(estimator, MLBLUE):
        return jnp.arange(len(counts))
    most = 16 + 3 * len(estimator.statistic.known)
    if request.paid is not None:
        most = max(most, MOST_PAID_GROUPS)
    return lax.top_k(lax.stop_gradient(counts), min(most, len(counts)))[1]


class _Measures(NamedTuple):
    covariance: Float[Array, "targets targets"]
    cost: Float[Array, ""]
    evaluations: Float[Array, " models"]
    sizes: Float[Array, " sets"]


Measure = Callable[[Any, Float[Array, " chosen"]], _Measures]


def _measurer(estimator: AbstractEstimator, chosen: Array, counts: Array) -> Measure:
    """A function of the estimator and the `chosen` counts, for derivatives at these ones."""
    dtype = counts.dtype

    def general(estimator: AbstractEstimator, counts: Array) -> _Measures:
        evaluations, sizes = jnp.asarray(estimator.evaluations(counts), dtype), counts
        if isinstance(estimator, AbstractSampled):
            sizes = jnp.concatenate([counts, jnp.diagonal(estimator._overlap(counts))])
        cost = matmul(evaluations, jnp.asarray(estimator.costs, dtype))
        return _Measures(estimator._dense_covariance(counts), cost, evaluations, sizes)

    if not isinstance(estimator, MLBLUE):
        return general
    groups, moments = estimator.groups, estimator.statistic.moments()
    covariance = expand(moments, jnp.asarray(member_table(groups))[chosen], counts)
    holds = jnp.asarray(membership(groups, moments.num_models))[chosen].astype(dtype)

    def independent(estimator: MLBLUE, counts: Array) -> _Measures:
        evaluations, moments = matmul(counts, holds), estimator.statistic.moments()
        cost = matmul(evaluations, estimator.costs)
        return _Measures(covariance(moments, counts), cost, evaluations, counts)

    return independent


def _conditions(
    problem: Problem, measure: Measure, chosen: Array, counts: Array
) -> tuple[Array, Array, Array]:
    """The functions whose largest is minimised, those that bind at zero, and the covariance."""
    estimator, request = problem
    covariance, cost, evaluations, sizes = measure(estimator, counts)
    least = estimator.statistic.least_samples if isinstance(estimator, AbstractSampled) else 1
    limits = [1 - evaluations[:1] / least]
    if least > 1 or not isinstance(estimator, MLBLUE):
        limits.append(1 - sizes / least)

    def beyond(value: Array, limit: Array) -> Array:
        applies = jnp.isfinite(limit) & (limit > 0)
        return jnp.where(applies, value / jnp.where(applies, limit, 1) - 1, jnp.inf)

    for limit in (request.min_evaluations, request.max_evaluations):
        if limit is not None:
            limits.append(beyond(evaluations, limit))
    if request.paid is not None:
        limits.append(beyond(counts, request.paid[chosen]))
    if request.budget is None:
        limits.append(request.shortfall(covariance))
        return jnp.log(cost)[None], jnp.concatenate(limits), covariance
    limits.append(beyond(cost[None], request.budget[None]))
    return request.log_pieces(covariance), jnp.concatenate(limits), covariance


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan elimination with row pivoting, as a loop that batches well."""
    n = len(matrix)

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        rows, unused = state
        pivot = jnp.argmax(jnp.where(unused, jnp.abs(rows[:, j]), -1))
        row = jnp.where(rows[pivot, j] == 0, 0, rows[pivot] / rows[pivot, j])
        rows = (rows - jnp.outer(rows[:, j], row)).at[pivot].set(row)
        return (rows, unused.at[pivot].set(False)), pivot

    start = jnp.hstack([matrix, jnp.eye(n, dtype=matrix.dtype)]), jnp.ones(n, bool)
    (rows, _), pivots = lax.scan(eliminate, start, jnp.arange(n))
    return rows[pivots, n:]


def _optimum_change(
    problem: Problem, along: Callable, chosen: Array, counts: Array
) -> tuple[Float[Array, " chosen"], Float[Array, "targets targets"], Float[Array, ""]]:
    """The changes in the counts, in the covariance and in the logarithm of the objective.

    They come from the optimality conditions, with the constraints that bind as equalities.
    The unknowns are changes z in the log counts, so that empty groups stay empty, and the level t
    that the largest pieces of the objective share.
    """
    dtype, n = counts.dtype, len(counts)
    eps = float(jnp.finfo(dtype).eps)
    near = eps**0.33
    together = jnp.eye(n, dtype=dtype)
    if not isinstance(problem[0], MLBLUE):
        # An optimum can sit on the kink where two counts cross. They then move as one.
        tied = (jnp.abs(counts[:, None] - counts[None]) <= near * counts[None]).astype(dtype)
        together = tied / jnp.sum(tied, axis=1, keepdims=True)

    measure = _measurer(problem[0], chosen, counts)

    def conditions(z: Array, problem: Problem) -> tuple[Array, Array, Array]:
        return _conditions(problem, measure, chosen, counts * jnp.exp(matmul(together, z)))

    origin = jnp.zeros(n, dtype)
    (*slopes, covariance_slopes), (pieces, limits, _) = jax.jacfwd(
        lambda z: (conditions(z, problem),) * 2, has_aux=True
    )(origin)
    binding = jnp.concatenate([pieces >= jnp.max(pieces) - near, jnp.abs(limits) <= near])
    binding &= jnp.isfinite(jnp.concatenate([pieces, limits]))
    is_piece = ((jnp.arange(len(binding)) < len(pieces)) & binding).astype(dtype)

    def equations(parts: Sequence[Array]) -> Array:
        return jnp.where(binding, jnp.concatenate(parts[:2]), 0)

    J = jnp.where(binding[:, None], jnp.concatenate(slopes), 0)
    # Scale each unknown by its effect, which spans many orders of magnitude.
    effect = jnp.sum(jnp.abs(J), axis=0)
    scale = jnp.where(effect > eps**2, lax.rsqrt(jnp.maximum(effect, eps**2)), 0)
    J = jnp.hstack([J * scale[None], -is_piece[:, None]])
    ridge = jnp.diag(jnp.where(binding, 30 * eps, 1).astype(dtype))
    gram = matmul(J, J.T)
    multipliers = solve_semidefinite(gram + ridge * (1 + gram), is_piece[:, None])[:, 0]
    at_rest = along(lambda p: conditions(origin, p))

    def stationarity(z: Array, problem: Problem) -> Array:
        return scale * jax.grad(lambda z: matmul(multipliers, equations(conditions(z, problem))))(z)

    H = jax.jacfwd(stationarity)(origin, problem) * scale[None]
    H = jnp.pad(H + eps**0.6 * jnp.eye(n, dtype=dtype), (0, 1))
    force = jnp.pad(along(lambda p: stationarity(origin, p)), (0, 1))
    response = _inverse(jnp.block([[H, J.T], [J, -ridge]]))[:n]
    z = -scale * matmul(response, jnp.concatenate([force, equations(at_rest)]))
    covariance = at_rest[2] + matmul(covariance_slopes, z)
    return counts * matmul(together, z), covariance, matmul(multipliers, equations(at_rest))
