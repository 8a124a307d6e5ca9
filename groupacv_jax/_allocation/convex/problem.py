"""A request for independent groups, free of units.

Every objective is written as *precisions* g_j(m), of which the least counts: 1/(a_j V_jj) for
"max", 1/Σ a_j V_jj for "trace" and det(aV)^(−1/T) for "logdet". For a mean they are concave and
proportional to the counts. A budget plan maximises the least; a target plan brings it to one.
A *score* is the logarithm of what is minimised: −log min g, or log cost.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.linalg import matmul
from ..._estimators.grouped import MLBLUE
from ..._estimators.groups import member_table, membership
from ..._estimators.independent import Whitened, by_block, group_basis, group_entries, whiten
from ..conflicts import compatible
from ..request import Objective, Request


class Accuracy(NamedTuple):
    """Relative gaps that suit a precision."""

    #: The gap to aim for.
    aim: float
    #: The gap, and the breach of a limit, that still count as converged.
    accepted: float
    #: So many samples that the second-order term vanishes.
    many: float
    eps: float


def accuracy(dtype: Any) -> Accuracy:
    eps = float(np.finfo(dtype).eps)
    if np.dtype(dtype) == np.float64:
        return Accuracy(aim=1e-9, accepted=1e-6, many=1e12, eps=eps)
    return Accuracy(aim=2e-5, accepted=1e-3, many=1e6, eps=eps)


class Limits(NamedTuple):
    """The constraints of the request, or those of a branch of the search."""

    lower: Float[Array, " groups"]
    #: Whether a group may rise above `lower`.
    free: Bool[Array, " groups"]
    least: Float[Array, " models"]
    most: Float[Array, " models"]


class Problem(eqx.Module):
    """There is one block, or one for each output where nothing is known across outputs."""

    whitened: Whitened
    #: Each group's Q_k, unless it depends on the count.
    bases: Float[Array, "groups blocks rows entries"] | None
    entries: Int[Array, "groups rows"]
    holds: Float[Array, "groups models"]
    costs: Float[Array, " models"]
    #: The a_j, on the scale of correlations.
    coefficients: Float[Array, "blocks targets"]
    #: The logarithm of the objective is this plus the score.
    log_unit: Float[Array, ""]
    budget: Float[Array, ""] | None
    limits: Limits
    objective: Objective = eqx.field(static=True)
    #: Whether each entry of a block is known.
    known: tuple[bool, ...] = eqx.field(static=True)
    has_paid: bool = eqx.field(static=True)

    @property
    def second_order(self) -> bool:
        return self.whitened.second is not None

    @property
    def accuracy(self) -> Accuracy:
        return accuracy(self.costs.dtype)

    @property
    def group_costs(self) -> Float[Array, " groups"]:
        return matmul(self.holds, self.costs)

    def cost(self, counts: Float[Array, " groups"]) -> Float[Array, ""]:
        return matmul(matmul(counts, self.holds), self.costs)


def all_bases(
    whitened: Whitened, entries: Int[Array, "groups rows"], counts: Float[Array, " groups"]
) -> Float[Array, "groups blocks rows entries"]:
    def one(entries: Array, count: Array) -> Array:
        return jax.vmap(lambda block: group_basis(block, entries, count)[0])(whitened)

    return jax.vmap(one)(entries, counts)


def _coefficients(request: Request, variance: Array) -> tuple[Objective, Array, Array]:
    """The objective, its a_j and the logarithm of its unit, given each target's `variance`."""
    target, weights = request.target_variance, request.target_weights
    if request.objective == "logdet":
        kept = weights > 0
        logs = jnp.where(kept & (variance > 0), jnp.log(weights) + jnp.log(variance), 0)
        log_unit = jnp.sum(logs) / request.num_weighted
        level = 0.0 if target is None else log_unit - target / request.num_weighted
        return "logdet", jnp.where(kept, jnp.exp(jnp.asarray(level, logs.dtype)), 0), log_unit
    each = target is not None and target.ndim > 0
    a = weights * variance if target is None else weights * (variance / target)
    largest = jnp.max(a)
    # Constant targets have no variance under any plan, so one run of model 0 must satisfy them.
    a = jnp.where(largest > 0, a / (largest if target is None else 1), 0.5 / len(a))
    a = jnp.maximum(a, accuracy(a.dtype).eps ** 2 * jnp.max(a))
    return "max" if each else request.objective, a, jnp.log(largest)


def _limits(estimator: MLBLUE, request: Request) -> Limits:
    groups, statistic, dtype = estimator.groups, estimator.statistic, estimator._dtype
    models, fewest = statistic.num_models, statistic.least_samples
    lower = jnp.zeros(len(groups), dtype) if request.paid is None else request.paid
    least = jnp.zeros(models, dtype) if request.min_evaluations is None else request.min_evaluations
    most = request.max_evaluations
    most = jnp.full(models, jnp.inf, dtype) if most is None else most
    if fewest > 1:
        lower, least = (jnp.where(x > 0, jnp.maximum(x, fewest), 0) for x in (lower, least))
        most = jnp.where(most < fewest, 0, most)
    free = jnp.asarray(compatible(groups, models, request.incompatible))
    return Limits(lower, free, least.at[0].max(fewest), most)


def build(estimator: MLBLUE, request: Request) -> Problem:
    moments = estimator.statistic.moments()
    blocks = by_block(moments)
    whitened = eqx.filter_vmap(lambda one: whiten(one, jnp.ones(one._layout.entries, bool)))(blocks)
    entries = group_entries(jnp.asarray(member_table(estimator.groups)), blocks._layout.width)
    bases = None
    if moments.second is None:
        bases = all_bases(whitened, entries, jnp.ones(len(entries), moments.dtype))
    variance = jnp.where(whitened.varies, whitened.scale**2, 0)[:, : blocks._layout.width]
    objective, coefficients, log_unit = _coefficients(request, variance.ravel())
    # A power of two, so that a cost is within the budget in these units if it is in the caller's.
    unit = jnp.ldexp(jnp.ones((), moments.dtype), jnp.frexp(estimator.costs[0])[1])
    return Problem(
        whitened=whitened,
        bases=bases,
        entries=entries,
        holds=jnp.asarray(membership(estimator.groups, moments.num_models)).astype(moments.dtype),
        costs=estimator.costs / unit,
        coefficients=coefficients.reshape(variance.shape),
        log_unit=jnp.log(unit) if request.budget is None else log_unit,
        budget=None if request.budget is None else request.budget / unit,
        limits=_limits(estimator, request),
        objective=objective,
        known=tuple(blocks._layout.is_known.tolist()),
        has_paid=request.paid is not None,
    )


class Room(NamedTuple):
    """What limits leave, once every group has its `lower` count."""

    free: Bool[Array, " groups"]
    spent: Float[Array, ""]
    #: The cost that may be added.
    spare: Float[Array, ""]
    #: The runs of each model that must be added, and those that may be.
    need: Float[Array, " models"]
    allowed: Float[Array, " models"]
    #: False if the limits plainly conflict.
    possible: Bool[Array, ""]


def room_within(problem: Problem, limits: Limits, step: Float[Array, " groups"]) -> Room:
    """Close the groups that cannot rise at all, or by `step`, the least that they can rise by."""
    holds, costs, fuzz = problem.holds > 0, problem.costs, 4 * problem.accuracy.eps
    runs = matmul(limits.lower, problem.holds)
    spent = matmul(runs, costs)
    need = jnp.where(limits.least > runs * (1 + fuzz), limits.least - runs, 0)
    allowed = jnp.where(limits.most > runs * (1 + fuzz), limits.most - runs, 0)
    possible = jnp.all(jnp.maximum(runs, limits.least) <= limits.most * (1 + fuzz))
    free, spare = limits.free, jnp.full_like(spent, jnp.inf)
    if problem.budget is not None:
        spare, fuzz = problem.budget - spent, fuzz * problem.budget
        surplus = spare - matmul(need, costs)
        possible &= surplus >= -fuzz
        allowed = jnp.where(surplus <= fuzz, need, allowed)
        unneeded = jnp.maximum(step[:, None] - need[None], 0)
        free &= matmul(problem.holds * unneeded, costs) <= surplus + fuzz
    short = (allowed[None] < step[:, None]) | (allowed <= 0)[None]
    free &= ~jnp.any(holds & short, axis=1)
    reachable = jnp.any(holds & free[:, None], axis=0)
    possible &= jnp.all(reachable | (need == 0))
    allowed = jnp.where(reachable, allowed, 0)
    return Room(free, spent, jnp.maximum(spare, 0), need, allowed, possible)
