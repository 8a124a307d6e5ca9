"""Derivatives of an optimum, by the implicit function theorem rather than through a solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._estimators.base import AbstractEstimator, AbstractSampled
from .._estimators.grouped import MLBLUE
from .._estimators.groups import member_table
from .._estimators.independent import combine_independent
from .plan import Solution
from .request import Request
from .status import has_plan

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
    moving = jax.tree.map(lambda _, t: t is not None, problem, change, is_leaf=lambda x: x is None)
    parameters, fixed = eqx.partition(problem, moving, is_leaf=lambda x: x is None)

    def along(function: Callable[[Problem], Any]) -> Any:
        return jax.jvp(lambda p: function(eqx.combine(p, fixed)), (parameters,), (change,))[1]

    # A scenario without a plan must not leak NaN into parameters that a batch shares.
    valid = has_plan(solution.status)
    counts = jnp.where(valid, solution.relaxed_counts, 3)
    chosen = _chosen(problem[0], counts)
    shift = _optimum_change(problem, along, chosen, counts[chosen])
    shift = jnp.where(valid, shift, 0)
    at_rest = along(lambda p: _measure(p[0], chosen, counts[chosen])[:2])
    moved = jax.jvp(lambda x: _measure(problem[0], chosen, x)[:2], (counts[chosen],), (shift,))[1]
    relaxed, cost = jax.tree.map(jnp.add, at_rest, moved)
    shift = jnp.zeros_like(counts).at[chosen].set(shift)
    whole, request = (shift, relaxed), problem[1]
    if request.integer:
        counts = jnp.where(valid, solution.counts, 3)
        chosen = _chosen(problem[0], counts)
        whole = jnp.zeros_like(counts), along(lambda p: _measure(p[0], chosen, counts[chosen])[0])
    bound = None
    if solution.lower_bound is not None:
        at = jnp.where(valid, solution.relaxed_covariance, jnp.eye(len(relaxed), dtype=cost.dtype))
        score = jax.jvp(request.score, (at,), (relaxed,))[1] + along(lambda p: p[1].score(at))
        bound = cost if request.budget is None else score
    status = jax.tree.map(lambda _: None, solution.status)
    return solution, Solution(*whole, shift, relaxed, bound, status)


def _chosen(estimator: AbstractEstimator, counts: Array) -> Int[Array, " chosen"]:
    """The counts that can matter. Of many independent groups an optimum uses only a few."""
    if not isinstance(estimator, MLBLUE):
        return jnp.arange(len(counts))
    most = 16 + 3 * len(estimator.statistic.known)
    return lax.top_k(lax.stop_gradient(counts), min(most, len(counts)))[1]


class _Measures(NamedTuple):
    covariance: Float[Array, "targets targets"]
    cost: Float[Array, ""]
    evaluations: Float[Array, " models"]
    sizes: Float[Array, " sets"]


def _measure(estimator: AbstractEstimator, chosen: Array, counts: Array) -> _Measures:
    costs, sizes = jnp.asarray(estimator.costs, counts.dtype), counts
    if isinstance(estimator, MLBLUE):
        members = jnp.asarray(member_table(estimator.groups))[chosen]
        covariance = combine_independent(estimator.statistic.moments(), members, counts).covariance
        holds = jnp.any(members[:, :, None] == np.arange(len(costs), dtype=np.int32)[None, None], 1)
        evaluations = counts @ holds.astype(counts.dtype)
    else:
        covariance = estimator._combine(counts).covariance
        evaluations = jnp.asarray(estimator.evaluations(counts), counts.dtype)
        if isinstance(estimator, AbstractSampled):
            sizes = jnp.concatenate([counts, jnp.diagonal(estimator._overlap(counts))])
    return _Measures(covariance, evaluations @ costs, evaluations, sizes)


def _conditions(problem: Problem, chosen: Array, counts: Array) -> tuple[Array, Array]:
    """The functions whose largest is minimised, and those that must not be positive."""
    estimator, request = problem
    covariance, cost, evaluations, sizes = _measure(estimator, chosen, counts)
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
        return jnp.log(cost)[None], jnp.concatenate([*limits, request.shortfall(covariance)])
    limits.append(beyond(cost[None], request.budget[None]))
    return request.log_pieces(covariance), jnp.concatenate(limits)


def _optimum_change(
    problem: Problem, along: Callable, chosen: Array, counts: Array
) -> Float[Array, " chosen"]:
    """Differentiate the optimality conditions, with the constraints that bind as equalities.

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

    pieces, limits = lax.stop_gradient(_conditions(problem, chosen, counts))
    binding = jnp.concatenate([pieces >= jnp.max(pieces) - near, jnp.abs(limits) <= near])
    is_piece = (jnp.arange(len(binding)) < len(pieces)) & binding
    binding &= jnp.isfinite(jnp.concatenate([pieces, limits]))

    def equations(z: Array, problem: Problem) -> Array:
        values = jnp.concatenate(_conditions(problem, chosen, counts * jnp.exp(together @ z)))
        return jnp.where(binding, values, 0)

    origin = jnp.zeros(n, dtype)
    J = jax.jacfwd(equations)(origin, problem)
    # Scale each unknown by its effect, which spans many orders of magnitude.
    effect = lax.stop_gradient(jnp.sum(jnp.abs(J), axis=0))
    scale = jnp.where(effect > eps**2, lax.rsqrt(jnp.maximum(effect, eps**2)), 0)
    J = jnp.hstack([J * scale[None], -is_piece[:, None].astype(dtype)])
    ridge = jnp.diag(jnp.where(binding, 1e3 * eps, 1).astype(dtype))
    multipliers = jnp.linalg.solve(J @ J.T + ridge, is_piece.astype(dtype))

    def stationarity(z: Array, problem: Problem) -> Array:
        return scale * jax.grad(lambda z: multipliers @ equations(z, problem))(z)

    H = jax.jacfwd(stationarity)(origin, problem) * scale[None]
    H = jnp.pad(H + eps**0.6 * jnp.eye(n, dtype=dtype), (0, 1))
    H = H.at[n, n].set(jnp.where(jnp.any(binding & is_piece), 0, 1).astype(dtype))
    forces = along(
        lambda p: jnp.concatenate([jnp.pad(stationarity(origin, p), (0, 1)), equations(origin, p)])
    )
    response = jnp.linalg.inv(jnp.block([[H, J.T], [J, -ridge]]))[:n]
    return -counts * (together @ (scale * (response @ forces)))
