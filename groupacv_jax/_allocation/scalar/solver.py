"""From a covariance, costs and a budget to a certified plan, lane by lane."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._estimators.grouped import MLBLUE
from ..._estimators.groups import Groups, membership
from ..._statistics.mean import Mean
from ..plan import Solution
from ..request import Method, Request
from ..status import Status, earliest, from_fault, unless
from .lanes import LANES, contract, lanewise
from .newton import Problem, certified_bound, finish, one_run
from .projectors import evaluate, factorise, precise_variance, projectors
from .rounding import BEAM, Menu, groups_in_use, whole_counts
from .start import WARM_UP_STEPS, Shares, descend_shares, warm_up, with_model_zero

#: The relative gap between variance and bound that a converged plan proves.
CERTIFIED_GAP = {"float64": 1e-6, "float32": 1e-2}
#: The gap that the Newton method aims for.
NEWTON_GAP = {"float64": 1e-10, "float32": 2e-5}
#: The condition number beyond which some models nearly repeat others.
DELICATE = 1e6


def applies(estimator: MLBLUE, request: Request) -> bool:
    statistic = estimator.statistic
    plain_mean = (
        isinstance(statistic, Mean) and statistic.outputs == 1 and not statistic.known_means
    )
    has_budget = request.budget is not None and not request.constrained
    return plain_mean and has_budget and request.objective != "logdet"


class _Result(NamedTuple):
    counts: Float[Array, "groups lanes"]
    variance: Float[Array, " lanes"]
    relaxed_counts: Float[Array, "groups lanes"]
    relaxed_variance: Float[Array, " lanes"]
    bound: Float[Array, " lanes"]
    #: How much of the bound is given up to the rounding of single precision.
    doubt: Float[Array, " lanes"]
    affordable: Bool[Array, " lanes"]
    fault: Int[Array, " lanes"]


def solve(estimator: MLBLUE, request: Request, method: Method) -> Solution:
    statistic = estimator.statistic
    assert isinstance(statistic, Mean)
    dtype = statistic.dtype
    kernel = functools.partial(_kernel, estimator.groups, request.integer, method)
    bytes_each = len(estimator.groups) * statistic.num_models**2 * dtype.itemsize
    # Rounding gives each scenario a lane for each of its branches.
    lanes = LANES // (2 * BEAM) if request.integer else LANES
    result = lanewise(kernel, bytes_each, lanes)(
        statistic.covariance, estimator.costs, request.budget
    )
    proven = result.bound >= (1 - CERTIFIED_GAP[dtype.name]) * result.relaxed_variance
    imprecise = ~proven & method.polish & (dtype == jnp.float32)
    status = earliest(
        from_fault(result.fault),
        unless(~result.affordable, Status.budget_too_small),
        unless(imprecise | (result.doubt > CERTIFIED_GAP[dtype.name]), Status.imprecise),
        unless(~proven, Status.not_converged),
    )
    return Solution(
        result.counts,
        result.variance.reshape(1, 1),
        result.relaxed_counts,
        result.relaxed_variance.reshape(1, 1),
        request.target_weights[0] * result.bound,
        status,
    )


def _optimise(
    problem: Problem, method: Method, valid: Bool[Array, " lanes"], delicate: Bool[Array, " lanes"]
) -> tuple[
    Shares, Float[Array, "models lanes"], Float[Array, " lanes"], Bool[Array, "groups lanes"]
]:
    """The best shares, the v and μ that certify them, and the groups in use."""
    shares, steps = lax.rsqrt(problem.reach), WARM_UP_STEPS
    if method != Method():
        shares, steps = descend_shares(problem, shares, method), 0
    if not method.polish:
        v = evaluate(problem.P, problem.counts(shares)).v
        return shares, v, jnp.zeros_like(v[0]), shares > 1e-3
    tolerance = NEWTON_GAP[shares.dtype.name]
    point, _ = finish(problem, *warm_up(problem, shares, steps), tolerance, valid)
    return point.x, point.dual[:-2], point.dual[-2], groups_in_use(point, delicate)


def _kernel(
    groups: Groups,
    integer: bool,
    method: Method,
    covariance: Float[Array, "models models lanes"],
    model_costs: Float[Array, "models lanes"],
    budget: Float[Array, " lanes"],
) -> _Result:
    dtype, models = covariance.dtype, len(covariance)
    eps = float(jnp.finfo(dtype).eps)
    factor = factorise(covariance)
    P = projectors(factor.upper, groups)
    table = membership(groups, models).T[:, :, None]
    holds = jnp.asarray(table)
    costs = contract(holds.astype(dtype), model_costs[:, None], 0)
    has_zero = jnp.broadcast_to(holds[0], costs.shape)
    least = jnp.min(jnp.where(has_zero, costs, jnp.inf), axis=0)
    affordable = budget >= least
    budget = jnp.where(affordable, budget, 2 * least)
    bought = budget[None] / costs
    # Variances are computed per `unit` samples, so that no size of budget overflows.
    unit = budget / least
    # The Newton method needs an interior, which a budget of exactly one run would not leave.
    problem = Problem(P, least[None] / costs, one_run(bought * (1 + 64 * eps), has_zero))

    delicate = factor.condition > DELICATE
    shares, v, mu, in_use = _optimise(problem, method, affordable, delicate)
    shares = with_model_zero(shares, one_run(bought * (1 - 32 * eps), has_zero))
    unused = jnp.broadcast_to(~table.any(axis=1), model_costs.shape)
    relaxed_variance = precise_variance(P, problem.counts(shares), factor.upper, unused)
    bound = certified_bound(problem, v, mu)
    doubt = jnp.zeros_like(bound)
    if dtype == jnp.float32:
        # An error δ in the correlation R leaves it above (1 − δ/λ_min) R, and V scales with it.
        doubt = jnp.minimum(eps * (16 + models * factor.condition), 1)
    bound = jnp.minimum(bound, relaxed_variance) * (1 - doubt) * (1 - 16 * eps)

    # Rounding errors must take the plan neither over budget nor below one run of model 0.
    counts = relaxed = (
        shares * bought * jnp.where(unit > 1 + 32 * eps, 1 - 8 * eps, 1).astype(dtype)[None]
    )
    variance = relaxed_variance = relaxed_variance / unit
    if integer:
        menu = Menu(P, costs, jnp.broadcast_to(holds, (models, *costs.shape)))
        counts, *few = whole_counts(menu, model_costs, budget, relaxed, in_use, delicate)
        unused = ~jnp.any(holds & (counts > 0)[None], axis=1)
        variance = precise_variance(few[0], few[1], factor.upper, unused)
    scale = factor.variance
    return _Result(
        counts,
        scale * variance,
        relaxed,
        scale * relaxed_variance,
        scale * bound / unit,
        doubt,
        affordable,
        factor.fault,
    )
