"""The result of an allocation."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Real

from .._core.linalg import matmul
from .._core.tolerances import tolerances
from .._estimators.base import AbstractEstimator, AbstractSampled, variances
from .report import describe
from .request import Request
from .solution import Solution
from .status import Status, has_plan, when


class Plan(eqx.Module):
    """Which models to run together, and how often. Print it for a table.

    Attributes:
        counts: The estimator's counts. Whole numbers unless `integer=False`.
        evaluations: The runs of each model.
        variance: The variance of the estimate, with one entry per target if there are several.
        cost: The cost of all the runs. It never exceeds the budget.
        relaxed_counts: The optimum over real counts, under the same constraints. In a whole plan
            for a variance, it is the optimum on the groups that the plan uses.
        relaxed_variance: Its variance. Both are differentiable in the moments, costs and budget.
        objective: What was minimised: the variance, the objective over several targets, or the
            cost where a `target_variance` was given.
        lower_bound: For independent groups, a proven floor on `objective` for any counts that
            meet the same budget and constraints. Otherwise `None`.
        ok: Whether the input was valid and the optimiser converged.
        status: If not, why not. After bad input the counts and evaluations are zero and the other
            numbers NaN.
        estimator: The estimator that the counts are for.

    Example:
        ```python
        standard_error = plan.variance**0.5
        most_to_gain = plan.objective / plan.lower_bound - 1
        ```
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


def make_plan(estimator: AbstractEstimator, request: Request, solution: Solution) -> Plan:
    """Present a solution, blanking it if its status says that the input was bad."""
    counts, status = solution.counts, solution.status
    dtype = counts.dtype
    evaluations, limits = estimator._evaluations(counts), tolerances(dtype)
    if request.integer:
        uncountable = has_plan(status) & (jnp.max(evaluations) > 2 / limits.eps)
        status = when(uncountable, Status.budget_too_large, status)
    valid = has_plan(status)
    costs = jnp.where(valid, jnp.asarray(estimator.costs, dtype), 1)
    counts, evaluations = jnp.where(valid, counts, 0), jnp.where(valid, evaluations, 0)
    cost = matmul(evaluations, costs)
    if request.budget is not None:
        # Summed in another order, a cost that equals the budget can come out an ulp above it.
        excess = cost - request.budget
        rounding = (excess > 0) & (excess <= limits.summation * request.budget)
        cost = jnp.where(rounding, request.budget, cost)
    if request.integer:
        whole = jnp.int64 if dtype == jnp.float64 else jnp.int32
        counts = jnp.round(counts).astype(whole)
        if isinstance(estimator, AbstractSampled):
            evaluations = jnp.round(evaluations).astype(whole)

    covariance, relaxed_covariance = solution.covariance, solution.relaxed_covariance
    if request.budget is None:
        covariance, relaxed_covariance = (
            _on_target(request, x) for x in (covariance, relaxed_covariance)
        )

    def or_nan(value: Array) -> Array:
        return jnp.where(valid, value, jnp.nan)

    return Plan(
        counts=counts,
        evaluations=evaluations,
        variance=or_nan(variances(covariance)),
        cost=or_nan(cost),
        relaxed_counts=or_nan(solution.relaxed_counts),
        relaxed_variance=or_nan(variances(relaxed_covariance)),
        objective=or_nan(request.objective_at(covariance, cost)),
        lower_bound=None if solution.lower_bound is None else or_nan(solution.lower_bound),
        ok=status == Status.ok,
        status=status,
        estimator=estimator,
    )


def _on_target(request: Request, covariance: Array) -> Array:
    """A covariance that meets its target but for rounding error is not reported above it."""
    excess = lax.stop_gradient(request.log_variance(covariance))
    rounding = 16 * tolerances(excess.dtype).summation
    return covariance * jnp.where(jnp.abs(excess) < rounding, 1 - excess - rounding / 8, 1)
