"""A request for independent groups, and the limits that it or a branch of the rounding sets.

Every array ends in a batch axis.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import control
from ..._core.batch import contract, is_long, short_program
from ..._core.linalg import diagonal, orthonormalise, product
from ..._core.tolerances import Tolerances, tolerances
from ..._estimators.groups import Groups, GroupTable, membership
from ..._estimators.information import (
    PerGroup,
    covariance_by_elimination,
    gram,
    group_bases,
    projectors,
    whiten,
)
from ..._statistics.base import Factor, Layout
from ..request import Covariance, Request
from ..rules import compatible

Counts = Float[Array, "groups batch"]
Runs = Float[Array, "models batch"]
Scalars = Float[Array, " batch"]
#: A vector in the coordinates of `Factor` for each target.
Columns = Float[Array, "entries width blocks batch"]

#: The condition number beyond which some models nearly repeat others.
_ILL_CONDITIONED = 1e6


class Limits(NamedTuple):
    lower: Counts
    upper: Counts
    least: Runs
    most: Runs


class Outside(NamedTuple):
    """The paid samples of the groups that are not in a working set."""

    #: A square root of their information.
    root: Float[Array, "entries entries blocks batch"]
    runs: Runs


class Problem(eqx.Module):
    """What is minimised is Φ: the trace, largest diagonal entry or mean eigenvalue of f Ψ⁻¹ fᵀ.

    The mean is the geometric one. The request's `log_variance` is `log_unit` + log Φ.
    """

    request: Request
    factor: Factor
    #: The information in one sample of each group. With a pairwise term it depends on the count.
    P: PerGroup | None
    #: A square root of it, unless it is a projector and so its own.
    Q: PerGroup | None
    holds: Float[Array, "models groups #batch"]
    costs: Runs
    f: Columns
    log_unit: Scalars
    outside: Outside | None
    layout: Layout = eqx.field(static=True)

    @property
    def tolerances(self) -> Tolerances:
        return tolerances(self.layout.dtype)

    @property
    def pieces(self) -> int:
        """How many smooth functions Φ is the largest of."""
        each = self.request.objective == "max" or self.request.bounds_each
        return self.layout.targets if each else 1

    @property
    def ill_conditioned(self) -> Bool[Array, " batch"]:
        return self.factor.condition > _ILL_CONDITIONED

    @property
    def is_logdet(self) -> bool:
        return self.request.objective == "logdet" and self.layout.width > 1

    def by_group(self, per_model: Runs) -> Counts:
        return contract(self.holds, per_model[:, None], 0)

    def by_model(self, per_group: Counts) -> Runs:
        return contract(self.holds, per_group[None], 1)

    def runs(self, counts: Counts) -> Runs:
        runs = self.by_model(counts)
        return runs if self.outside is None else runs + self.outside.runs

    def cost(self, runs: Runs) -> Scalars:
        return contract(runs, self.costs, 0)

    def bases(self, counts: Counts) -> PerGroup:
        """A square root of each group's information at these counts."""
        if self.P is not None:
            return self.P if self.Q is None else self.Q
        has_entry = jnp.repeat(self.holds, self.layout.width, axis=0)[:, None, None]
        return group_bases(self.factor, self.factor.rows[:, :, :, None] * has_entry, counts)[0]

    def covariance(self, counts: Counts) -> Covariance:
        """The estimate's covariance. A long batch takes a shorter way where that is as good."""
        Q, unused = self.bases(counts), self.runs(counts) <= 0
        if self.outside is not None:
            Q = jnp.concatenate([Q, self.outside.root[:, :, :, None]], axis=3)
            counts = jnp.pad(counts, [(0, 1), (0, 0)], constant_values=1)

        def precise() -> Covariance:
            return whiten(self.layout, self.factor, Q, counts, unused).covariance

        if not is_long(counts.shape) or Q is not self.P:
            return precise()
        quick, safe = covariance_by_elimination(self.layout, self.factor, Q, counts, unused)
        return control.cond(jnp.all(safe), lambda: quick, short_program()(precise))


def build(layout: Layout, groups: Groups, factor: Factor, costs: Runs, request: Request) -> Problem:
    holds = jnp.asarray(membership(groups, layout.models).T[:, :, None].astype(layout.dtype))
    P, Q = None if layout.pairwise else projectors(layout, groups, factor), None
    width, blocks = layout.width, layout.blocks
    rows, scale = factor.rows[:width], factor.scale[:width]
    one_sample = product(rows, rows.swapaxes(0, 1)) * scale[:, None] * scale[None]
    log_unit = request.log_variance(jnp.moveaxis(one_sample, 2, 0))
    a = request.coefficients().reshape(blocks, width, -1).swapaxes(0, 1)
    if request.objective == "logdet" and width > 1:
        rows = orthonormalise(jnp.where(a[:, None] > 0, rows, 0))[0]
    else:
        a *= diagonal(one_sample)
        each = request.objective == "max" or request.bounds_each
        size = (jnp.max if each else jnp.sum)(a, axis=(0, 1), keepdims=True)
        # Constant targets have no variance under any plan, so any will do.
        rows *= jnp.sqrt(jnp.where(size > 0, a / size, 1))[:, None]
    f, fixed = rows.swapaxes(0, 1), len(layout.known)
    f = jnp.pad(f[fixed:], [(fixed, 0)] + [(0, 0)] * 3)
    permitted = compatible(groups, layout.models, request.incompatible)
    members = membership(groups, layout.models)
    if P is not None and (isinstance(groups, GroupTable) or not members[permitted].all(1).any()):
        # If two near duplicates never run together, no group sees their difference well and Ψ is
        # nearly singular. So take the coordinates in which a sample of every group gives I.
        unused = ~members[permitted].any(axis=0)
        counts, unused = (
            jnp.tile(jnp.asarray(x)[:, None], costs.shape[-1]) for x in (permitted, unused)
        )
        X = whiten(layout, factor, P, counts.astype(costs.dtype), unused).inverse_root
        X = jnp.pad(X, [(fixed, 0)] * 2 + [(0, 0)] * 2)
        f, Q = product(X, f), product(P, X.swapaxes(0, 1)[:, :, :, None])
        P, factor = gram(Q), factor._replace(rows=product(factor.rows, X.swapaxes(0, 1)))
    return Problem(request, factor, P, Q, holds, costs, f, log_unit, None, layout)


def limits_of(problem: Problem, groups: Groups) -> Limits:
    request, (models, batch) = problem.request, problem.costs.shape
    fewest, zeros = 1 + problem.layout.pairwise, jnp.zeros_like(problem.costs)
    lower = jnp.zeros((len(groups), batch), zeros.dtype) if request.paid is None else request.paid
    least = zeros if request.min_evaluations is None else request.min_evaluations
    most = zeros + jnp.inf if request.max_evaluations is None else request.max_evaluations
    if fewest > 1:
        lower, least = (jnp.where(x > 0, jnp.maximum(x, fewest), 0) for x in (lower, least))
        most = jnp.where(most < fewest, 0, most)
    upper = jnp.where(compatible(groups, models, request.incompatible)[:, None], jnp.inf, lower)
    least = jnp.maximum(least, fewest * np.eye(models, 1, dtype=zeros.dtype))
    return Limits(lower, upper, least, most)


class Slack(NamedTuple):
    """What limits leave, once every group has its `lower` count."""

    lower: Counts
    #: The samples that each group may gain. It is zero for a group that is closed.
    room: Counts
    spent: Scalars
    #: The cost that may be added.
    spare: Scalars
    #: The runs of each model that must be added, and those that may be.
    need: Runs
    allowed: Runs
    #: False if the limits plainly conflict.
    possible: Bool[Array, " batch"]


def slack_within(
    problem: Problem, limits: Limits, budget: Scalars | None, step: Counts | None, whole: bool
) -> Slack:
    """Close the groups that cannot rise at all, or by `step`, the least that they can rise by."""
    holds, costs, rounding = problem.holds, problem.costs, problem.tolerances.summation
    runs = problem.runs(limits.lower)
    spent = problem.cost(runs)
    need = jnp.where(limits.least > runs * (1 + rounding), limits.least - runs, 0)
    allowed = jnp.where(limits.most > runs * (1 + rounding), limits.most - runs, 0)
    possible = jnp.all(jnp.maximum(runs, limits.least) <= limits.most * (1 + rounding), axis=0)
    room, spare = limits.upper - limits.lower, jnp.full_like(spent, jnp.inf)
    if budget is not None:
        spare, rounding = budget - spent, rounding * budget
        surplus = spare - problem.cost(need)
        possible &= surplus >= -rounding
        allowed = jnp.where((surplus <= rounding)[None], need, allowed)
        if whole:
            allowed = jnp.minimum(allowed, need + jnp.floor((surplus + rounding)[None] / costs))
        if step is not None:
            unneeded = jnp.maximum(step[None] - need[:, None], 0) * costs[:, None]
            room = jnp.where(contract(holds, unneeded, 0) <= (surplus + rounding)[None], room, 0)
    short = allowed[:, None] <= 0 if step is None else allowed[:, None] < step[None]
    room = jnp.where(contract(holds, short.astype(holds.dtype), 0) > 0, 0, room)
    reachable = problem.by_model((room > 0).astype(holds.dtype)) > 0
    possible &= jnp.all(reachable | (need == 0), axis=0)
    allowed = jnp.where(reachable, allowed, 0)
    return Slack(limits.lower, room, spent, jnp.maximum(spare, 0), need, allowed, possible)


def target_level(problem: Problem) -> Scalars:
    """The Φ that meets the target. Any valid plan reaches the largest."""
    return jnp.exp(jnp.minimum(-problem.log_unit, np.log(2 * problem.layout.targets).item()))


def money(problem: Problem, slack: Slack) -> Scalars:
    """What to spend at first: the rest of the budget, or what Monte Carlo needs for the target."""
    wanted = slack.spare
    if problem.request.budget is None:
        wanted = jnp.minimum(wanted, problem.costs[0] / target_level(problem))
        wanted = jnp.maximum(wanted, problem.cost(slack.need))
    least = problem.tolerances.eps * (slack.spent + problem.costs[0])
    return jnp.maximum(jnp.minimum(wanted, problem.cost(slack.allowed)), least)
