"""The tuned solver: one mean on a recursion tree or on nested groups, without limits on runs.

Every such estimator is model 0's mean on one set of samples, plus *controls*: differences of one
model's means on two sets. The samples fall into independent *levels*: the blocks of GRD, or the
stretches of a stream between one count and the next. Control i enters level k with the weight
Eₖᵢ αᵢ, where Eₖᵢ is −1, 0 or 1, and the variance is Σₖ τₖ tₖ with tₖ = Var(Σᵢ Eₖᵢ αᵢ Qᵢ). This is
(13) and (14) of the parametric ACV paper with G = Eᵀ diag(τ) E. For a mean, GIS is GRD with its
weights rescaled.

Given the counts, the best weights solve a linear system. Given the weights, the variance is
Σ aₖ/mₖ, and the best counts have MLMC's closed form, or MFMC's where they must keep their order.
Alternating between the two never raises the variance, and lands exactly on ties.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.batch import apart, contract, largest, positions, select, smallest, stored, total
from ..._core.linalg import solve
from ..._core.tolerances import tolerances
from ..._estimators.base import AbstractEstimator, AbstractSampled
from ..._estimators.grouped import NestedGroupACV
from ..._estimators.groups import stacking
from ..._estimators.trees import GMF, GRD, AbstractTree
from ..descent import Slope, descend
from ..request import Method, Request
from .points import AbstractSolver, Counts, Points, TreeChoice, has_kinks

#: The steps after each count is rounded, and the most that a finish takes.
_ADJUSTING, _MOST_STEPS = 2, 1000
#: The steps of a finish after which the points can be compared.
_FAIR_TRIAL = 12
#: The least count of a nested group that is in use. One that stays near it is not worth a sample.
_TRACE = 1e-6
#: Stands for a count of zero, below every other.
_UNUSED = 1e-15
#: No variance, in units of one run's, is this large unless model 0 never runs.
_NO_RUN = 1e14

Scalars = Float[Array, " batch"]


class _Held(NamedTuple):
    """The problem in the counts, with the weights and the order of the counts held."""

    a: Counts
    prices: Counts
    lower: Counts
    #: `None` where no count is fixed.
    upper: Counts | None
    #: The squares of the best counts, up to a factor, from `a` and `prices`.
    ratio: Callable[[Counts, Counts], Counts]
    variance: Callable[[Counts], Scalars]


def applies(estimator: AbstractEstimator, request: Request, method: Method) -> bool:
    layout = estimator._layout
    one_mean = layout.targets == 1 and not layout.pairwise and not layout.known
    known_form = isinstance(estimator, AbstractTree | NestedGroupACV)
    return one_mean and known_form and method.is_default and not request.constrained


class Alternation(AbstractSolver):
    estimator: AbstractSampled
    request: Request
    switches: bool = eqx.field(static=True)
    correlation: Float[Array, "models models 1"]
    #: The fixed weights of GRD, or else MLMC's, on the scale of the correlation.
    weights: Float[Array, "models 1"]
    #: The logarithm of the objective, or of its ratio to the target, for one run of model 0.
    log_unit: Float[Array, ""]
    batch: ClassVar[int] = 32
    keeps_ties: ClassVar[bool] = True

    def __init__(self, estimator: AbstractSampled, request: Request, switches: bool) -> None:
        self.estimator, self.request, self.switches = estimator, request, switches
        covariance = estimator.statistic.moments().first[0]
        scale = jnp.sqrt(jnp.where(jnp.diagonal(covariance) > 0, jnp.diagonal(covariance), 1))
        self.correlation = (covariance / scale[:, None] / scale[None])[..., None]
        alpha = estimator.alpha if isinstance(estimator, GRD) else None
        cheap = scale[1:] / scale[0] * (-1 if alpha is None else alpha)
        self.weights = jnp.pad(cheap, (1, 0), constant_values=1)[:, None]
        self.log_unit = request.log_variance(covariance[None, :1, :1])

    def _tree(
        self, points: Points, used: Array
    ) -> tuple[Float[Array, "parent models batch"], Array]:
        """Marks the parent of each model that runs, and says which those are."""
        assert isinstance(self.estimator, AbstractTree)
        parents = self.estimator._parent[:, None]
        parents = parents if points.choice is None else TreeChoice.of(points.choice).parents
        marks = (positions(len(used), 3) == parents[None]) & used[:, None] & used[None]
        marks = marks.astype(points.counts.dtype)
        return marks, total(marks)

    def _level_variances(
        self, points: Points, E: Array, G: Array, correlation: Array
    ) -> Float[Array, "levels batch"]:
        """tₖ under the weights that minimise the variance, unless the weights are fixed."""
        alpha = jnp.ones_like(G[0, :1])
        if len(G) > 1:
            A = apart((G * correlation)[1:])
            alpha = jnp.concatenate([alpha, -solve(A[:, 1:], A[:, :1])[:, 0]])
        if isinstance(self.estimator, GRD) and points.choice is not None:
            alpha = jnp.where(TreeChoice.of(points.choice).unit_weights > 0, self.weights, alpha)
        elif isinstance(self.estimator, GRD) and self.estimator.alpha is not None:
            alpha = self.weights
        y = stored(E * alpha[None])
        return jnp.maximum(contract(y, contract(y[:, :, None], correlation[None], 1), 1), 0)

    def _blocks(self, points: Points, used: Array, rounding: bool) -> _Held:
        counts, (marks, runs) = points.counts, self._tree(points, used)
        E = (
            marks
            - np.diag(np.arange(len(counts)) > 0).astype(counts.dtype)[:, :, None] * runs[None]
        )
        G = contract((E * (1 / jnp.where(used, counts, 1))[:, None])[:, :, None], E[:, None], 0)
        t = self._level_variances(points, E, G, self.correlation)
        return _Held(
            t,
            contract(jnp.abs(E), self.estimator.costs[None, :, None], 1),
            jnp.where(points.fixed, counts, used.astype(counts.dtype)),
            jnp.where(points.fixed, counts, jnp.inf) if rounding else None,
            lambda a, prices: jnp.where(prices > 0, a / prices, 0),
            lambda new: total(t / jnp.where(used, new, 1)),
        )

    def _controls(
        self, points: Points, used: Array, u: Counts
    ) -> tuple[Array, Array, Array, np.ndarray]:
        """For each control, `u` of its two sets, or zeros; `u` of each model's largest set; and the
        controls' models. The first control is model 0's mean, whose second set is endless."""
        if isinstance(self.estimator, GMF):
            marks, runs = self._tree(points, used)
            starred, is_cheap = contract(marks, u[:, None], 0), positions(len(u), 2) > 0
            top = jnp.minimum(starred, u)
            return starred, jnp.where(is_cheap, u * runs, 0), top, np.arange(len(u))
        group, model = stacking(self.estimator.groups, 1)
        present = used[group]
        if points.choice is not None:
            present &= points.choice > (model - group).astype(np.int32)[:, None]
        rows = jnp.where(present, u[group], jnp.inf)
        own = model[None] == np.arange(len(self.estimator.costs))[:, None]
        top = smallest(jnp.where(own[:, :, None], rows[None], jnp.inf), 1)
        # Each row is compared with its model's largest set. That one stands in for the first row.
        first = np.argmax(own, axis=1)[model]
        others = np.flatnonzero(first != np.arange(len(model)))
        best = top[model[others]]
        starred = jnp.where(rows[others] == best, rows[first[others]], rows[others])
        starred, best = (jnp.where(starred < jnp.inf, x, 0) for x in (starred, best))
        return (
            jnp.concatenate([jnp.where(top[:1] < jnp.inf, top[:1], 1 / _UNUSED), starred]),
            jnp.pad(best, [(1, 0), (0, 0)]),
            top,
            np.append(0, model[others]),
        )

    def _in_order(self, points: Points, used: Array, position: Array) -> Counts:
        """The counts, with the open ones moved as little as their required order calls for."""
        earlier = position[:, None] < position[None]
        counts = jnp.maximum(points.counts, largest(jnp.where(earlier, points.counts[:, None], 0)))
        later = earlier & (points.fixed & used)[None]
        counts = jnp.minimum(counts, smallest(jnp.where(later, points.counts[None], jnp.inf), 1))
        return jnp.where(points.fixed | ~used, points.counts, counts)

    def _stream(self, points: Points, used: Array, turn: Array, rounding: bool) -> _Held:
        counts, dtype, n = points.counts, points.counts.dtype, len(used)
        # Ties take another order on each turn, so that they can part.
        index = positions(n, 2)
        key, position = (jnp.where(turn % 2 == 0, index, -index) + turn // 2) % n, None
        if isinstance(self.estimator, GMF) and points.choice is not None:
            position = TreeChoice.of(points.choice).position
            key = jnp.where(position >= 0, position, key)
            counts = self._in_order(points, used, position) if rounding else counts
        # So a model that ties with its parent takes the weight that it would on parting.
        parting = tolerances(dtype).eps ** 0.6
        u = (1 - parting * key.astype(dtype)) / jnp.where(used, counts, _UNUSED)
        starred, own, top, models = self._controls(points, used, u)
        E = (starred[None] >= u[:, None]).astype(dtype) - (own[None] >= u[:, None]).astype(dtype)
        high, low = jnp.maximum(starred, own), jnp.minimum(starred, own)
        shared = jnp.minimum(high[:, None], high[None]) - jnp.maximum(low[:, None], low[None])
        rises = starred > own
        G = jnp.where(rises[:, None] == rises[None], 1, -1).astype(dtype) * jnp.maximum(shared, 0)
        t = self._level_variances(points, E, G, self.correlation[models][:, models])

        up_to = u[:, None] >= u[None]
        above = largest(jnp.where(up_to, 0, u[:, None]))
        prices = total(jnp.where(top[:, None] == u[None], self.estimator.costs[:, None, None], 0))
        lower = jnp.where(
            used, 1 if self.has_jumps else jnp.where(u <= top[:1], 1, _TRACE), 0
        ).astype(dtype)
        span, upper = up_to & used[:, None], None
        if rounding:
            # A fixed count divides the stream. Those on either side stay there, and tie only there.
            below = largest(jnp.where(up_to & points.fixed[:, None], counts[:, None], 0))
            upper = smallest(
                jnp.where(up_to & (points.fixed & used)[None], counts[None], jnp.inf), 1
            )
            lower = jnp.where(points.fixed | ~used, counts, jnp.maximum(lower, below))
            upper = jnp.maximum(jnp.where(used, upper, 0), jnp.where(points.fixed, counts, 0))
            part = total((up_to & points.fixed[:, None]).astype(dtype))
            span &= (part[:, None] == part[None]) & ~points.fixed[:, None]

        def ratio(a: Counts, prices: Counts) -> Counts:
            """An isotonic regression. Entry (i, j) of `tied` is for the levels i to j as one."""
            risen = total(jnp.where(up_to, a[:, None], 0))
            onward = total(jnp.where(up_to, prices[None], 0), 1)
            price = onward[:, None] - (onward - prices)[None]
            price = jnp.maximum(price, tolerances(dtype).eps ** 2 * self.estimator.costs[0])
            tied = (risen[None] - (risen - a)[:, None]) / price
            least = smallest(jnp.where(span[None], tied[:, None], jnp.inf), 2)
            return largest(jnp.where(span, jnp.maximum(least, 0), 0))

        def variance(new: Counts) -> Scalars:
            inverse = 1 / jnp.where(used, new, _UNUSED)
            return contract(
                t, inverse - total(jnp.where(u[:, None] == above[None], inverse[:, None], 0)), 0
            )

        a = t - total(jnp.where(above[:, None] == u[None], t[:, None], 0))
        return _Held(a, prices, lower, upper, ratio, variance)

    def _held(self, points: Points, used: Array, turn: Array, rounding: bool) -> _Held:
        """Without `rounding` no count is fixed."""
        if has_kinks(self.estimator):
            return self._stream(points, used, turn, rounding)
        return self._blocks(points, used, rounding)

    def _scaled(self, held: _Held, shape: Counts) -> tuple[Counts, Scalars]:
        """`shape` times the factor that spends the budget or meets the target, and its score."""
        (a, prices, lower, upper, *_), budget = held, self.request.budget
        rounding, level = tolerances(shape.dtype).summation, jnp.exp(jnp.minimum(-self.log_unit, 1))
        shape = jnp.where(lower > 0 if upper is None else upper > lower, shape, 0)
        # Between the factors at which a count meets a limit, the cost is linear in the factor, and
        # the variance in its inverse.
        limits = lower if upper is None else jnp.concatenate([lower, upper])
        factors = jnp.nan_to_num(
            limits / jnp.tile(shape, (len(limits) // len(shape), 1)), nan=jnp.inf, posinf=jnp.inf
        )

        def at(factor: Array) -> Array:
            return jnp.clip(
                factor[:, None] * shape[None], lower[None], None if upper is None else upper[None]
            )

        if budget is None:
            short = contract(a[None], 1 / jnp.maximum(at(factors), _UNUSED), 1) > level
        else:
            short = contract(prices[None], at(factors), 1) <= budget * (1 - rounding)
        start = largest(jnp.where(short & (factors < jnp.inf), factors, 0))
        free = factors[: len(shape)] <= start[None]
        free &= upper is None or factors[len(shape) :] > start[None]
        rest = jnp.where(free, 0, at(start[None])[0])
        if budget is None:
            room = level * (1 - 8 * rounding) - jnp.sum(jnp.where(rest > 0, a / rest, 0), axis=0)
            factor = jnp.sum(jnp.where(free, a / shape, 0), axis=0) / room
        else:
            room = budget * (1 - rounding) - jnp.sum(prices * rest, axis=0)
            factor = room / jnp.sum(jnp.where(free, prices * shape, 0), axis=0)
        counts = at(jnp.where((factor > start) & (factor < jnp.inf), factor, start)[None])[0]
        variance, cost = held.variance(counts), jnp.sum(prices * counts, axis=0)
        if budget is None:
            value, valid = cost, variance <= level * (1 + 4 * rounding)
        else:
            value, valid = variance, cost <= budget * (1 + rounding / 2)
        return counts, jnp.where(valid & (variance >= 0) & (variance < _NO_RUN), value, jnp.inf)

    def _score(self, value: Scalars) -> Scalars:
        """From the variance on the scale of the correlation, or the cost."""
        score = jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))
        return score if self.request.budget is None else score + self.log_unit

    def step(self, points: Points, turn: Array) -> Points:
        """The descent's step without logarithms, so that ties and whole counts are exact."""
        held = self._held(points, points.counts > 0, turn, rounding=True)
        counts, value = self._scaled(held, jnp.sqrt(held.ratio(held.a, held.prices)))
        if isinstance(self.estimator, GMF) and points.choice is not None:
            position = TreeChoice.of(points.choice).position
            falls = (position[:, None] < position[None]) & (counts[:, None] > counts[None])
            value = jnp.where(jnp.any(falls & (counts > 0)[None], axis=(0, 1)), jnp.inf, value)
        return points._replace(counts=counts, score=self._score(value))

    def begin(self, points: Points) -> Points:
        return points

    def improve(self, points: Points, effort: Array) -> Points:
        used = points.counts > 0

        def logarithm(counts: Counts) -> Counts:
            return jnp.log(apart(jnp.where(used, counts, 1)))

        def slope_at(logs: Counts, turn: Array) -> Slope:
            counts = stored(jnp.exp(logs))
            held = self._held(points._replace(counts=counts), used, turn, rounding=False)
            lowering, shares = held.a / counts, held.prices * counts
            lowering *= jnp.sum(shares, 0, keepdims=True) / jnp.sum(
                jnp.abs(lowering), 0, keepdims=True
            )

            def project(logs: Counts) -> tuple[Counts, Scalars]:
                counts, value = self._scaled(held, stored(jnp.exp(logs)))
                return logarithm(counts), value

            def pooled(lowering: Counts, shares: Counts) -> Counts:
                return held.ratio(lowering * counts, held.prices) / counts**2

            return Slope(points.score, shares - lowering, shares, pooled, project)

        momentum = jnp.ones_like(points.score)
        if isinstance(self.estimator, GMF) and points.choice is not None:
            # It could carry counts out of their required order.
            momentum = jnp.where(TreeChoice.of(points.choice).position[0] < 0, momentum, 0)
        logs, value = descend(slope_at, logarithm(points.counts), points.score, effort, momentum)
        return points._replace(counts=jnp.where(used, jnp.exp(logs), 0), score=self._score(value))

    def adjust(self, points: Points) -> Points:
        turns = jnp.zeros((), jnp.int32), jnp.asarray(_ADJUSTING, jnp.int32)
        return lax.fori_loop(*turns, lambda turn, now: self.step(now, turn), points)

    def finish(self, points: Points, compete: bool) -> Points:
        tolerance = 0.1 * tolerances(points.counts.dtype).eps ** 0.75
        # A tie is only known to hold once it has been tried in other orders.
        patience = max(len(points.counts), 4) if has_kinks(self.estimator) else 1

        def again(state: tuple) -> tuple:
            turn, now, before, streak, idle = state
            # Nesterov's momentum, which starts afresh after each step that gains nothing.
            growth = jnp.where(before > 0, now.counts / before, 1) ** (streak / (streak + 3))[None]
            new = self.step(now._replace(counts=now.counts * growth), turn)
            # One that is far behind the best is not worth its last digits.
            behind = (now.score > jnp.min(now.score) + 0.01) & (turn >= _FAIR_TRIAL) & compete
            active = (idle < patience) & ~behind
            gains = active & (new.score < now.score - tolerance)
            idle = jnp.where(gains, 0, jnp.where(streak > 0, idle, idle + 1))
            idle = jnp.where(behind, patience, idle)
            new = select(active & (new.score <= now.score), new, now)
            return turn + 1, new, now.counts, jnp.where(gains, streak + 1, 0), idle

        start, zeros = Points.at(points.counts, points.choice), jnp.zeros_like(points.score)
        _, end, _, _, idle = lax.while_loop(
            lambda state: jnp.any(state[4] < patience) & (state[0] < _MOST_STEPS),
            again,
            (
                jnp.zeros((), jnp.int32),
                start,
                start.counts,
                zeros,
                jnp.where(points.score < jnp.inf, zeros, patience),
            ),
        )
        counts = jnp.where(end.counts <= _TRACE, 0, end.counts)
        return end._replace(counts=counts, converged=idle >= patience)

    def prices(self, points: Points) -> Counts:
        # XLA keeps only the part of this that the prices need.
        return self._held(points, points.counts > 0, jnp.zeros((), jnp.int32), True).prices
