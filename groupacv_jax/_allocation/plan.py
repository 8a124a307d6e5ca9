"""The result of an allocation."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Real

from .._core.linalg import matmul
from .._estimators.base import AbstractEstimator, AbstractSampled, variances
from .report import describe
from .request import Request
from .status import Status, earliest, has_plan, unless


class Plan(eqx.Module):
    """Which models to run together, and how often. Print it for a table.

    Attributes:
        counts: The estimator's counts. Whole numbers unless `integer=False`.
        evaluations: The runs of each model.
        variance: The variance of the estimate, with one entry per target if there are several.
        cost: The cost of all the runs. It never exceeds the budget.
        relaxed_counts: The optimum over real counts, under the same constraints.
        relaxed_variance: Its variance. Both are differentiable in the moments, costs and budget.
        objective: What was minimised: the variance, the objective over several targets, or the
            cost where a `target_variance` was given.
        lower_bound: For independent groups, a proven floor on `objective` for any counts that
            meet the same budget and constraints. Otherwise `None`.
        ok: Whether the input was valid and the optimiser converged.
        status: If not, why not. After bad input the counts and evaluations are zero and the other
            numbers NaN.
        estimator: The estimator that the counts are for.
    """

    counts: Real[Array, " counts"]
    evaluations: Real[Array, " models"]
    variance: Float[Array, "*targets"]
    cost: Float[Array, ""]
    relaxed_counts: Float[Array, " counts"]
    relaxed_variance: Float[Array, "*targets"]
    objective: Float[Array, ""]
    lower_bound: Float[Array, ""] | None
    ok: Bool[Array, ""]
    status: Status
    estimator: AbstractEstimator

    def __repr__(self) -> str:
        return describe(self)


class Solution(eqx.Module):
    """What a solver returns. Without `request.integer`, the whole plan is the relaxed one."""

    counts: Float[Array, " counts"]
    covariance: Float[Array, "targets targets"]
    relaxed_counts: Float[Array, " counts"]
    relaxed_covariance: Float[Array, "targets targets"]
    lower_bound: Float[Array, ""] | None
    status: Status


def make_plan(estimator: AbstractEstimator, request: Request, solution: Solution) -> Plan:
    """Present a solution, blanking it if its status says that the input was bad."""
    counts, status = solution.counts, solution.status
    dtype = counts.dtype
    if isinstance(estimator, AbstractSampled):
        evaluations = estimator._evaluations(counts)
    else:
        evaluations = jnp.asarray(estimator.evaluations(counts), dtype)
    if request.integer:
        uncountable = has_plan(status) & (jnp.max(evaluations) > 2 / jnp.finfo(dtype).eps)
        status = earliest(unless(uncountable, Status.budget_too_large), status)
    valid = has_plan(status)
    costs = jnp.where(valid, jnp.asarray(estimator.costs, dtype), 1)
    counts, evaluations = jnp.where(valid, counts, 0), jnp.where(valid, evaluations, 0)
    cost = matmul(evaluations, costs)
    if request.budget is not None:
        # Summed in another order, a cost that equals the budget can come out an ulp above it.
        excess = cost - request.budget
        rounding = (excess > 0) & (excess <= 4 * jnp.finfo(dtype).eps * request.budget)
        cost = jnp.where(rounding, request.budget, cost)
    if request.integer:
        whole = jnp.int64 if dtype == jnp.float64 else jnp.int32
        counts = jnp.round(counts).astype(whole)
        if isinstance(estimator, AbstractSampled):
            evaluations = jnp.round(evaluations).astype(whole)

    def or_nan(value: Array) -> Array:
        return jnp.where(valid, value, jnp.nan)

    return Plan(
        counts=counts,
        evaluations=evaluations,
        variance=or_nan(variances(solution.covariance[None])),
        cost=or_nan(cost),
        relaxed_counts=or_nan(solution.relaxed_counts),
        relaxed_variance=or_nan(variances(solution.relaxed_covariance[None])),
        objective=or_nan(cost if request.budget is None else request.score(solution.covariance)),
        lower_bound=None if solution.lower_bound is None else or_nan(solution.lower_bound),
        ok=status == Status.ok,
        status=status,
        estimator=estimator,
    )
