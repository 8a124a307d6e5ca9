"""An allocation problem as one loss, with exact penalties for its constraints."""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linalg import matmul
from ..._estimators.base import AbstractEstimator, AbstractSampled
from ..._estimators.ensemble import EnsembleACV
from ..._estimators.grouped import MLBLUE, GroupACV
from ..._estimators.groups import membership
from ..._estimators.trees import GIS, GRD, AbstractTree
from ..request import Request
from .bfgs import minimise

#: The weights on broken constraints, tried in turn until none is broken.
FIRST_PENALTY, _PENALTY_GROWTH, _LAST_PENALTY = 5.0, 30.0, 5e3
#: Added to the rank of a point that breaks a constraint. No logarithm of a variance comes near.
INFEASIBLE = 1e4
#: About that of the loss, in the unknowns of `Landscape._chart`.
_CURVATURE = 4.0

_Tree = TypeVar("_Tree")


class Domain(NamedTuple):
    """The limits that an algorithm sets on an estimator's counts."""

    allowed: Bool[Array, " counts"]
    required: Bool[Array, " counts"]
    #: Count k is at least count `after[k]`, which is k itself where there is no such limit.
    after: Int[Array, " counts"]


class Point(NamedTuple):
    """Counts, of which those that are not `used` are zero and those that are `fixed` stay put."""

    counts: Float[Array, " counts"]
    used: Bool[Array, " counts"]
    fixed: Bool[Array, " counts"]


class Rated(NamedTuple):
    point: Point
    #: The logarithm of the objective, plus `INFEASIBLE` or more if a constraint is broken.
    rank: Float[Array, ""]
    covariance: Float[Array, "targets targets"]
    converged: Bool[Array, ""]


def _member(estimator: AbstractEstimator) -> AbstractEstimator:
    """The estimator that gives the counts their meaning."""
    return _member(estimator.member) if isinstance(estimator, EnsembleACV) else estimator


class Landscape(eqx.Module):
    """A request, and what follows from it for each of an estimator's counts."""

    estimator: AbstractEstimator
    request: Request
    domain: Domain
    #: The least that a count can be, unless it is zero.
    lowest: Float[Array, " counts"]
    #: What one more sample costs, where it is shared with no other count's.
    unit: Float[Array, " counts"]

    def __init__(self, estimator: AbstractEstimator, request: Request, domain: Domain) -> None:
        self.estimator, self.request = estimator, request
        n, dtype = estimator.num_counts, estimator._dtype
        ones = jnp.ones(n, dtype)
        unit = jax.vmap(self.cost)(1 + jnp.eye(n, dtype=dtype)) - self.cost(ones)
        self.unit = jnp.where(unit > 0, unit, jnp.min(jnp.asarray(estimator.costs, dtype)))
        lowest = ones * (self.least if self.has_jumps else 0)
        required = domain.required
        if request.paid is not None:
            lowest, required = jnp.maximum(lowest, request.paid), required | (request.paid > 0)
        if isinstance(estimator, AbstractTree):
            required = required.at[0].set(True)
            if request.min_evaluations is not None:
                lowest = lowest.at[0].max(request.min_evaluations[0])
        self.lowest, self.domain = lowest, domain._replace(required=required)

    @property
    def least(self) -> int:
        """The fewest samples that give an estimate."""
        estimator = self.estimator
        return estimator.statistic.least_samples if isinstance(estimator, AbstractSampled) else 1

    @property
    def has_jumps(self) -> bool:
        """Whether a count of zero differs from a tiny one, so that no descent can reach it."""
        return self.least > 1 or isinstance(_member(self.estimator), AbstractTree)

    @property
    def has_kinks(self) -> bool:
        """Whether sets of samples may be nested, so that the order of the counts matters."""
        return not isinstance(_member(self.estimator), GroupACV | MLBLUE | GRD | GIS)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.estimator._dtype).eps)

    @property
    def slack(self) -> float:
        """How closely real counts meet a constraint, as a ratio."""
        return 0.2 * self.eps**0.5

    def evaluations(self, counts: Float[Array, " counts"]) -> Float[Array, " models"]:
        if isinstance(self.estimator, AbstractSampled):
            return self.estimator._evaluations(counts)
        return jnp.asarray(self.estimator.evaluations(counts), counts.dtype)

    def cost(self, counts: Float[Array, " counts"]) -> Float[Array, ""]:
        return matmul(self.evaluations(counts), jnp.asarray(self.estimator.costs, counts.dtype))

    def base(self, point: Point) -> Float[Array, " counts"]:
        """The least counts that `point` can move to."""
        return jnp.where(point.fixed, point.counts, jnp.where(point.used, self.lowest, 0))

    def afford(self, base: Array, extra: Array) -> tuple[Float[Array, " counts"], Float[Array, ""]]:
        """`base + s · extra`, and s: the largest share, up to one, that the budget pays for."""
        share = jnp.ones((), base.dtype)
        if self.request.budget is None:
            return base + extra, share
        budget = self.request.budget * (1 - 4 * self.eps)

        # The cost is convex and piecewise linear in s, so Newton's method ends in a few steps.
        def newton(share: Array, extra: Array) -> Array:
            cost, slope = jax.jvp(self.cost, (base + share * extra,), (extra,))
            slope = lax.stop_gradient(jnp.where(slope > 0, slope, jnp.inf))
            return jnp.clip(share - (cost - budget) / slope, 0, 1)

        frozen = lax.stop_gradient(extra)
        share = newton(lax.fori_loop(0, 3, lambda _, s: newton(s, frozen), share), extra)
        return base + share * extra, share

    def _terms(self, counts: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """The log objective, the excess over the budget or target, and that over other limits."""
        request, runs = self.request, self.evaluations(counts)
        cost = self.cost(counts)
        limits = [jnp.log((1 + self.least) / (1 + runs[:1]))]
        limits.append(jnp.log((1 + counts[self.domain.after]) / (1 + counts)))
        if request.min_evaluations is not None:
            limits.append(jnp.log((1 + request.min_evaluations) / (1 + runs)))
        if request.max_evaluations is not None:
            limits.append(jnp.log1p(runs) - jnp.log1p(request.max_evaluations))
        beyond = jnp.concatenate(limits)
        beyond = jnp.sum(jnp.where(beyond > 0, beyond, 0))
        if request.budget is None:
            return jnp.log(cost), jnp.max(request.shortfall(covariance)), beyond
        # A constant model 0 has no variance, whatever the plan.
        value = jnp.maximum(jnp.max(request.log_pieces(covariance)), -INFEASIBLE / 10)
        return value, cost / request.budget - (1 + 2 * self.eps), beyond

    def loss(self, base: Array, extra: Array, penalty: Array | float, margin: float) -> Array:
        """The log objective with penalties. A target is aimed at with `margin` to spare."""
        counts, share = self.afford(base, extra)
        seen = counts
        if not isinstance(self.estimator, AbstractSampled):
            # A subclass may divide by its counts, and a zero would spoil every derivative.
            seen = jnp.maximum(counts, self.slack)
        value, excess, beyond = self._terms(counts, self.estimator._dense_covariance(seen))
        if self.request.budget is None:
            excess += margin
        elif self.request.max_evaluations is not None:
            # The best plan may leave budget unspent, and only from s = 1 can a descent see that.
            value += 1 - share
        return value + penalty * (jnp.where(excess > 0, excess, 0) + beyond)

    def _clashes(self, counts: Float[Array, " counts"]) -> Float[Array, ""] | float:
        """How many sets of samples incompatible models would share."""
        estimator, pairs = self.estimator, self.request.incompatible
        if not pairs:
            return 0.0
        if not isinstance(estimator, AbstractSampled):
            raise ValueError(
                "incompatible needs to know which samples are shared, which a subclass of "
                "AbstractEstimator does not say. Leave it out, and use compatible groups only."
            )
        holds = membership(estimator.groups, len(estimator.costs))
        if hasattr(estimator, "_holds"):
            holds = estimator._holds()  # pyright: ignore[reportAttributeAccessIssue]
        first, second = np.array(pairs).T
        clash = jnp.any(holds[:, None, first] & holds[None, :, second], axis=2)
        return jnp.sum(jnp.where(clash, estimator._overlap((counts > 0).astype(counts.dtype)), 0))

    def rate(self, point: Point, converged: Bool[Array, ""]) -> Rated:
        """Rank a point. Once all its counts are fixed, it must meet the constraints exactly."""
        covariance = self.estimator._dense_covariance(point.counts)
        value, excess, beyond = self._terms(point.counts, covariance)
        slack = jnp.where(jnp.all(point.fixed | (point.counts == 0)), 0, self.slack)
        broken = jnp.maximum(excess, 0) + jnp.where(beyond > slack, beyond, 0)
        broken += self._clashes(point.counts)
        rank = value + jnp.where(broken == 0, 0, INFEASIBLE + _LAST_PENALTY * broken)
        return Rated(point, jnp.where(jnp.isnan(rank), jnp.inf, rank), covariance, converged)

    def _chart(self, point: Point) -> tuple[Array, Array, Array]:
        """`base`, `scale` and `roots`, where the counts are about `base + scale · roots²`.

        The roots are those of the counts' shares of the cost. A sum of variances vₖ/mₖ has the
        same curvature in all of them, and a count's lower limit is a smooth minimum.
        """
        base, free = self.base(point), point.used & ~point.fixed
        total = self.cost(point.counts) if self.request.budget is None else self.request.budget
        scale = jnp.where(free, total / self.unit, 0)
        # Zero is a stationary point of a square, so every count starts a little above its limit.
        extra = jnp.maximum(point.counts - base, jnp.minimum(0.05, 1e-3 * scale))
        # Exactly on a kink the gradient need not point downhill, so ties are loosened.
        extra *= 1 + 1e-3 * np.sin(1 + np.arange(len(extra), dtype=extra.dtype) ** 2)
        roots = jnp.where(free, jnp.sqrt(extra * self.unit / total), 0)
        if self.request.budget is not None and self.request.max_evaluations is None:
            # Start well inside the region where the budget binds: the loss is smooth there.
            binds = self.cost(base + 1.5 * scale * roots**2) > self.request.budget
            roots = jnp.where(binds, 1.5 * roots, roots)
        return base, scale, roots

    def survey(self, point: Point, most_evaluations: Array | int) -> tuple[Point, Float[Array, ""]]:
        """Some steps towards a local optimum, and the loss there, to compare landscapes by."""
        base, scale, roots = self._chart(point)
        roots, value, _ = minimise(
            lambda x: self.loss(base, scale * x**2, FIRST_PENALTY, 0.0),
            roots,
            _CURVATURE,
            self.slack,
            most_evaluations,
        )
        counts = self.afford(base, scale * roots**2)[0]
        value += INFEASIBLE * self._clashes(counts)
        if self.request.budget is not None:
            value += jnp.where(self.cost(base) > self.request.budget, INFEASIBLE, 0)
        return point._replace(counts=counts), jnp.where(jnp.isnan(value), jnp.inf, value)

    def settle(
        self, point: Point, tolerance: Array | float, most_evaluations: Array | int
    ) -> Rated:
        """The local optimum near `point`, over the counts that are used and not fixed."""
        base, scale, roots = self._chart(point)
        free = point.used & ~point.fixed

        def attempt(state: tuple) -> tuple:
            roots, _, penalty, _ = state
            roots, _, converged = minimise(
                lambda x: self.loss(base, scale * x**2, penalty, self.slack),
                roots,
                curvature=_CURVATURE,
                tolerance=tolerance,
                most_evaluations=most_evaluations,
            )
            counts = self.afford(base, scale * roots**2)[0]
            options = jnp.stack([self._tidy(counts, base, free), counts])
            rated = jax.vmap(lambda c: self.rate(point._replace(counts=c), converged))(options)
            rated = pick(rated, (rated.rank[0] > rated.rank[1] + self.slack).astype(int))
            # No penalty helps where the least counts are too dear, or the models clash.
            hopeless = ~jnp.any(free) | (self._clashes(counts) > 0) | ~jnp.isfinite(rated.rank)
            if self.request.budget is not None:
                hopeless |= self.cost(base) > self.request.budget
            again = (rated.rank > INFEASIBLE / 2) & ~hopeless
            return roots, rated, penalty * _PENALTY_GROWTH, again & (penalty < _LAST_PENALTY / 2)

        state = (roots, self.unrated(point), jnp.asarray(FIRST_PENALTY, roots.dtype), True)
        return lax.while_loop(lambda state: state[3], attempt, state)[1]

    def unrated(self, point: Point) -> Rated:
        """`point` with the worst rank, to start a loop with."""
        targets, dtype = len(self.request.target_weights), point.counts.dtype
        covariance = jnp.zeros((targets, targets), dtype)
        return Rated(point, jnp.asarray(jnp.inf, dtype), covariance, jnp.asarray(False))

    def _tidy(self, counts: Array, base: Array, free: Array) -> Array:
        """Put counts that have all but reached their limits, or each other, exactly there."""
        extra, near, total = counts - base, 30 * self.slack, self.cost(counts)
        counts = jnp.where((extra * self.unit < near * total) & (extra < 1e-3), base, counts)
        tied = jnp.abs(counts[:, None] - counts[None]) <= near * counts[None]
        lower = jnp.min(jnp.where(tied, counts[None], jnp.inf), axis=1)
        return jnp.where(free, jnp.maximum(lower, base), counts)


def pick(batch: Rated, index: Int[Array, "*chosen"]) -> Rated:
    return jax.tree.map(lambda leaf: leaf[index], batch)


def select(condition: Bool[Array, ""], chosen: _Tree, otherwise: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def better(first: Rated, second: Rated, by: float = 0.0) -> Rated:
    """`first`, unless `second` beats it `by` some margin."""
    return select(second.rank < first.rank - by, second, first)
