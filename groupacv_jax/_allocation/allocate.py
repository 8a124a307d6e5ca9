"""`allocate`: from an estimator and a budget, or a target, to a plan."""

import functools
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from .._core.compiling import compiled
from .._core.inputs import Numbers, float_type, is_traced
from .._estimators.base import AbstractEstimator, AbstractSampled, read_costs
from .._estimators.ensemble import EnsembleACV
from .._estimators.grouped import MLBLUE
from .._estimators.groups import read_groups
from .._estimators.trees import AbstractTree
from . import convex, nonconvex, scalar
from .arguments import PerModel, read_method, read_request, screen_request
from .derivatives import Solver, with_derivatives
from .plan import Plan, Solution, make_plan
from .request import Method, Objective, Request
from .status import Status, earliest, from_fault, has_plan, unless


def allocate(
    estimator: AbstractEstimator,
    *,
    budget: Numbers | None = None,
    target_variance: Numbers | None = None,
    objective: Objective = "trace",
    target_weights: Numbers | None = None,
    min_evaluations: PerModel = None,
    max_evaluations: PerModel = None,
    paid: Numbers | None = None,
    incompatible: Iterable[tuple[int, int]] = (),
    integer: bool = True,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    polish: bool = True,
) -> Plan:
    """The most precise plan within a budget, or the cheapest that reaches a target.

    Concrete bad input raises `ValueError`. Under `jit` or `vmap` it fails that scenario alone:
    see `Plan.ok` and `Plan.status`.

    Args:
        estimator: Any estimator. For `MLBLUE` the result is proven by `Plan.lower_bound`.
        budget: The most that the plan may cost, in the units of the costs.
        target_variance: In place of a budget: one bound on the objective, or one for each target.
            Under `"logdet"` a single bound is on the log determinant.
        objective: With several targets, what to minimise: the sum of their weighted variances
            (`"trace"`), the largest (`"max"`), or their covariance's log determinant (`"logdet"`).
        target_weights: A weight for each target's variance in the objective.
        min_evaluations: The fewest runs of each model, as `{model: runs}` or one number each.
        max_evaluations: The most runs, likewise.
        paid: Counts that have been run already, or `{group: samples}`. The plan tops them up, and
            its counts, its cost and the budget include them.
        incompatible: Pairs of models that cannot run on the same input.
        integer: Whether to round the counts to whole numbers.
        optimizer: An optax optimiser for the descent on the log counts.
        steps: The steps of that descent.
        polish: Whether a second-order method finishes what the descent began.
    """
    _check_estimator(estimator)
    request = read_request(
        estimator,
        budget=budget,
        target_variance=target_variance,
        objective=objective,
        target_weights=target_weights,
        min_evaluations=min_evaluations,
        max_evaluations=max_evaluations,
        paid=paid,
        incompatible=incompatible,
        integer=integer,
    )
    method = read_method(optimizer, steps, polish)
    small = isinstance(estimator, MLBLUE) and _is_small(estimator) and method == Method()
    return or_raise((_allocate_small if small else _allocate)(estimator, request, method))


def or_raise(plan: Plan) -> Plan:
    """Turn a concrete plan's bad input into an error."""
    if not is_traced(plan.status) and not has_plan(jax.device_get(plan.status)):
        raise ValueError(Status[plan.status])
    return plan


def _check_estimator(estimator: AbstractEstimator) -> None:
    if not isinstance(estimator, AbstractEstimator):
        raise ValueError(
            f"estimator must be an estimator, not a {type(estimator).__name__}. Build one first, "
            "such as MLBLUE(Mean(covariance), costs)."
        )
    if not isinstance(estimator, AbstractSampled):
        read_costs(estimator.costs, len(estimator.costs), estimator._dtype)
        read_groups(estimator.groups, len(estimator.costs))
    elif estimator.statistic.dtype == jnp.float64:
        float_type("double")


def _is_small(estimator: MLBLUE) -> bool:
    """Whether solving takes milliseconds, so that the caller waits only for the compiler."""
    return estimator.statistic.width == 1 and len(estimator.groups) < 64


def _plan(estimator: AbstractEstimator, request: Request, method: Method) -> Plan:
    return solve_with(functools.partial(_dispatch, method=method), estimator, request)


_allocate, _allocate_small = compiled(_plan), compiled(_plan, quickly=True)


def _dispatch(estimator: AbstractEstimator, request: Request, method: Method) -> Solution:
    if isinstance(estimator, MLBLUE) and scalar.applies(estimator, request):
        return scalar.solve(estimator, request, method)
    estimator, status = prepare(estimator)
    if isinstance(estimator, MLBLUE):
        return with_status(convex.solve(estimator, request, method), status)
    return with_status(nonconvex.solve(estimator, request, method), status)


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
        status = earliest(status, unless(~is_tree, Status.bad_parents))
        parents = jnp.where(is_tree, estimator.parents, 0)
        estimator = eqx.tree_at(lambda e: e.parents, estimator, parents)
    return estimator, status


def with_status(solution: Solution, status: Status) -> Solution:
    """`solution` with `status` taking precedence over its own."""
    return eqx.tree_at(lambda s: s.status, solution, earliest(status, solution.status))


def screen(
    estimator: AbstractEstimator, request: Request
) -> tuple[AbstractEstimator, Request, Status]:
    """Replace bad costs and a bad request by stand-ins, so that no solver meets NaN."""
    costs = jnp.asarray(estimator.costs)
    bad_costs = ~jnp.all(jnp.isfinite(costs) & (costs > 0))
    if isinstance(estimator, AbstractSampled):
        estimator = eqx.tree_at(lambda e: e.costs, estimator, jnp.where(bad_costs, 1, costs))
    status = screen_request(request, estimator)
    request = jax.tree.map(lambda value: jnp.where(status == Status.ok, value, 1), request)
    return estimator, request, earliest(unless(bad_costs, Status.bad_costs), status)


def solve_with(solve: Solver, estimator: AbstractEstimator, request: Request) -> Plan:
    """Screen the input, solve, attach the derivatives, and present the plan."""
    screened, request, status = screen(estimator, request)
    solution = with_status(with_derivatives(solve, screened, request), status)
    return make_plan(estimator, request, solution)
