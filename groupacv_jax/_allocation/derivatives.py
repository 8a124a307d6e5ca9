"""Derivatives of an optimum, by the implicit function theorem rather than through a solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.compiling import compiled
from .._core.inputs import is_traced
from .._core.linalg import invert, matmul, solve_implicitly
from .._core.tolerances import tolerances
from .._estimators.base import AbstractEstimator, AbstractSampled
from .._estimators.grouped import MLBLUE
from .._estimators.groups import member_table, membership
from .._estimators.independent import expand
from .request import LOG_ZERO, Covariance, Request
from .screening import screen
from .solution import Solution
from .status import has_plan

#: Derivatives take in this many groups where `paid` may have filled any number of them.
MOST_PAID_GROUPS = 255

Problem = tuple[AbstractEstimator, Request]


def without_derivatives(problem: Problem) -> Problem:
    """The problem as a solver gets it."""
    if not is_traced(problem):
        return problem
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, problem)


def with_derivatives(estimator: AbstractEstimator, request: Request, found: Solution) -> Solution:
    """The solution that a solver `found`, as a differentiable function of its problem.

    The relaxed optimum moves so as to stay optimal. Whole counts stay as they are.
    """
    return _solved((estimator, request), found)


@eqx.filter_custom_jvp
def _solved(problem: Problem, found: Solution) -> Solution:
    return found


@_solved.def_jvp
def _solved_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Any]:
    (problem, found), (change, _) = primals, tangents
    solution = _solved(problem, found)
    tangent = _change(problem, solution, change)
    moving = jax.tree.map(lambda _, t: t is not None, problem, change, is_leaf=lambda x: x is None)
    slopes = _envelope(problem, solution, moving)
    return solution, _with_envelope(problem[1], solution, tangent, slopes, change)


@compiled
@eqx.filter_checkpoint
def _change(problem: Problem, solution: Solution, change: Any) -> tuple[Array, Array, Array]:
    """The changes in the relaxed counts, in their covariance and in that of the whole counts.

    Nothing is computed ahead, so a gradient compiles only those that it asks for.
    """
    valid = has_plan(solution.status)
    # A scenario without a plan must not leak NaN into parameters that a batch shares.
    change = jax.tree.map(lambda t: jnp.where(valid, t, 0), change)
    problem, change = eqx.filter_jvp(_prepared, (problem,), (change,))
    moving = jax.tree.map(lambda _, t: t is not None, problem, change, is_leaf=lambda x: x is None)
    parameters, fixed = eqx.partition(problem, moving, is_leaf=lambda x: x is None)

    def along(function: Callable[[Problem], Any]) -> Any:
        return jax.jvp(lambda p: function(eqx.combine(p, fixed)), (parameters,), (change,))[1]

    chosen, counts = _chosen(problem, jnp.where(valid, solution.relaxed_counts, 3))
    shift, relaxed = _optimum_change(_optimum(problem, chosen, counts), problem, along)
    shift = jnp.zeros_like(solution.counts).at[chosen].set(counts * shift, unique_indices=True)
    whole = relaxed
    if problem[1].integer:
        chosen, counts = _chosen(problem, jnp.where(valid, solution.counts, 3))
        measure = _measurer(problem[0], chosen, counts)
        whole = along(lambda p: measure(p[0], counts).covariance)
    # Too many groups in use would give wrong derivatives, so give none.
    crowded = problem[1].paid is not None and jnp.sum(solution.relaxed_counts > 1e-6) > len(chosen)
    factor = jnp.where(valid & crowded, jnp.nan, 1).astype(counts.dtype)
    return jax.tree.map(lambda t: jnp.where(valid, t * factor, 0), (shift, relaxed, whole))


@functools.partial(compiled, quickly=True)
def _envelope(problem: Problem, solution: Solution, moving: Any) -> Any:
    """The gradient of the optimum's score, which by the envelope theorem is the Lagrangian's."""
    valid = has_plan(solution.status)
    parameters, fixed = eqx.partition(problem, moving, is_leaf=lambda x: x is None)
    prepared, back = eqx.filter_vjp(lambda p: _prepared(eqx.combine(p, fixed)), parameters)
    chosen, counts = _chosen(prepared, jnp.where(valid, solution.relaxed_counts, 3))
    optimum = _optimum(prepared, chosen, counts)
    slopes = back(
        eqx.filter_grad(lambda p: optimum.lagrangian(jnp.zeros_like(counts), p))(prepared)
    )[0]
    crowded = problem[1].paid is not None and jnp.sum(solution.relaxed_counts > 1e-6) > len(chosen)
    return jax.tree.map(lambda g: jnp.where(valid, jnp.where(crowded, jnp.nan, g), 0), slopes)


@compiled
def _with_envelope(
    request: Request, solution: Solution, tangent: tuple, slopes: Any, change: Any
) -> Solution:
    (shift, relaxed, whole), valid = tangent, has_plan(solution.status)
    terms = jax.tree.map(lambda g, t: jnp.sum(g * jnp.where(valid, t, 0)), slopes, change)
    score = sum(jax.tree.leaves(terms), jnp.zeros((), shift.dtype))
    if request.budget is not None and relaxed.size == 1:
        weight = change[1].target_weights
        weight = 0 if weight is None else weight[0] / request.target_weights[0]
        relaxed = jnp.where(valid, solution.relaxed_covariance, 0) * jnp.where(
            valid, score - weight, 0
        )
    bound = solution.lower_bound
    if bound is not None:
        is_logarithm = request.budget is not None and request.objective == "logdet"
        bound = score * jnp.where(valid, request.num_weighted if is_logarithm else bound, 0)
    plan = (jnp.zeros_like(shift), whole) if request.integer else (shift, relaxed)
    return Solution(*plan, shift, relaxed, bound, jax.tree.map(lambda _: None, solution.status))


def _prepared(problem: Problem) -> Problem:
    estimator, request, _ = screen(*problem)
    return estimator._prepared(), request


def _chosen(problem: Problem, counts: Array) -> tuple[Int[Array, " chosen"], Array]:
    """The counts that can matter. Of many independent groups an optimum uses only a few."""
    estimator, request = problem
    most = 8 + 3 * estimator._layout.models * estimator._layout.targets
    if request.paid is not None:
        most = max(most, MOST_PAID_GROUPS)
    if not isinstance(estimator, MLBLUE) or most >= len(counts):
        return jnp.arange(len(counts)), counts
    chosen = lax.top_k(lax.stop_gradient(counts), most)[1]
    return chosen, counts[chosen]


class _Measures(NamedTuple):
    covariance: Covariance
    cost: Float[Array, ""]
    evaluations: Float[Array, " models"]
    sizes: Float[Array, " sets"]


Measure = Callable[[Any, Float[Array, " chosen"]], _Measures]


def _measurer(estimator: AbstractEstimator, chosen: Array, counts: Array) -> Measure:
    """A function of the estimator and the `chosen` counts, for derivatives at these ones."""
    dtype = counts.dtype

    def general(estimator: AbstractEstimator, counts: Array) -> _Measures:
        evaluations, sizes = estimator._evaluations(counts), counts
        if isinstance(estimator, AbstractSampled):
            sizes = jnp.concatenate([counts, jnp.diagonal(estimator._overlap(counts))])
        cost = matmul(evaluations, jnp.asarray(estimator.costs, dtype))
        return _Measures(estimator._combine(counts).covariance, cost, evaluations, sizes)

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
    least = 1 + estimator._layout.pairwise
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
        limits.append(request.log_pieces(covariance))
        return jnp.log(cost)[None], jnp.concatenate(limits), covariance
    limits.append(beyond(cost[None], request.budget[None]))
    return request.log_pieces(covariance), jnp.concatenate(limits), covariance


class _Optimum(NamedTuple):
    """The optimality conditions, with the constraints that bind as equalities.

    The unknowns are changes z in the log counts, so that empty groups stay empty, and the level
    that the largest pieces of the objective share.
    """

    #: From z and the problem, the pieces and limits that bind, and the covariance.
    equations: Callable[[Array, Problem], tuple[Array, Covariance]]
    multipliers: Float[Array, " equations"]
    #: The equations' Jacobian in z / `scale` and the level, and the covariance's in z.
    J: Float[Array, "equations chosen+1"]
    covariance_slopes: Array
    scale: Float[Array, " chosen"]
    ridge: Float[Array, "equations equations"]
    #: Averages the changes of tied counts.
    together: Float[Array, "chosen chosen"]

    def lagrangian(self, z: Array, problem: Problem) -> Float[Array, ""]:
        return matmul(self.multipliers, self.equations(z, problem)[0])


def _optimum(problem: Problem, chosen: Array, counts: Array) -> _Optimum:
    dtype, n = counts.dtype, len(counts)
    eps = tolerances(dtype).eps
    near = eps**0.33
    together = jnp.eye(n, dtype=dtype)
    if not isinstance(problem[0], MLBLUE):
        # An optimum can sit on the kink where two counts cross. They then move as one.
        tied = (jnp.abs(counts[:, None] - counts[None]) <= near * counts[None]).astype(dtype)
        together = tied / jnp.sum(tied, axis=1, keepdims=True)
    measure = _measurer(problem[0], chosen, counts)

    @eqx.filter_jit  # So that it is traced once for all its derivatives.
    def conditions(z: Array, problem: Problem) -> tuple[Array, Array, Array]:
        return _conditions(problem, measure, chosen, counts * jnp.exp(matmul(together, z)))

    (*slopes, covariance_slopes), (pieces, limits, _) = jax.jacfwd(
        lambda z: (conditions(z, problem),) * 2, has_aux=True
    )(jnp.zeros(n, dtype))
    binding = jnp.concatenate([pieces >= jnp.max(pieces) - near, jnp.abs(limits) <= near])
    binding &= jnp.concatenate([pieces, limits]) > LOG_ZERO
    is_piece = ((jnp.arange(len(binding)) < len(pieces)) & binding).astype(dtype)

    def equations(z: Array, problem: Problem) -> tuple[Array, Covariance]:
        *parts, covariance = conditions(z, problem)
        return jnp.where(binding, jnp.concatenate(parts), 0), covariance

    J = jnp.where(binding[:, None], jnp.concatenate(slopes), 0)
    # Scale each unknown by its effect, which spans many orders of magnitude.
    effect = jnp.sum(jnp.abs(J), axis=0)
    scale = jnp.where(effect > eps**2, lax.rsqrt(jnp.maximum(effect, eps**2)), 0)
    J = jnp.hstack([J * scale[None], -is_piece[:, None]])
    ridge = jnp.diag(jnp.where(binding, 30 * eps, 1).astype(dtype))
    gram = matmul(J, J.T)
    multipliers = solve_implicitly(gram + ridge * (1 + gram), is_piece[:, None])[:, 0]
    return _Optimum(equations, multipliers, J, covariance_slopes, scale, ridge, together)


def _optimum_change(
    optimum: _Optimum, problem: Problem, along: Callable
) -> tuple[Float[Array, " chosen"], Covariance]:
    """The changes in the log counts and in the covariance."""
    J, scale = optimum.J, optimum.scale
    origin, n = jnp.zeros_like(scale), len(scale)

    @eqx.filter_jit
    def stationarity(z: Array, problem: Problem) -> Array:
        return scale * jax.grad(optimum.lagrangian)(z, problem)

    H = jax.jacfwd(stationarity)(origin, problem) * scale[None]
    H = jnp.pad(H + tolerances(H.dtype).eps ** 0.6 * jnp.eye(n, dtype=H.dtype), (0, 1))
    force = jnp.pad(along(lambda p: stationarity(origin, p)), (0, 1))
    equations, covariance = along(lambda p: optimum.equations(origin, p))
    response = invert(jnp.block([[H, J.T], [J, -optimum.ridge]]))[:n]
    z = -scale * matmul(response, jnp.concatenate([force, equations]))
    return matmul(optimum.together, z), covariance + matmul(optimum.covariance_slopes, z)
