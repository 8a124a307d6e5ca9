"""The tuned solver: one mean on a recursion tree or on nested groups, without limits on runs.

It alternates between the best weights and the best counts, which never raises the variance and
lands exactly on ties. `levels.py` has the formulas.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core import control
from ..._core.batch import apart, contract, largest, select, stored
from ..._core.tolerances import tolerances
from ..._estimators.base import AbstractEstimator, AbstractSampled
from ..._estimators.grouped import NestedGroupACV
from ..._estimators.trees import GMF, AbstractTree
from ..descent import Slope, descend
from ..request import Method, Request
from .levels import TRACE, UNUSED, Held, Levels, Scalars
from .points import AbstractSolver, Counts, Points, TreeChoice, has_kinks

#: The steps after each count is rounded, and the most that a finish takes.
_ADJUSTING, _MOST_STEPS = 2, 1000
#: The steps of a finish after which the points can be compared.
_FAIR_TRIAL = 12
#: No variance, in units of one run's, is this large unless model 0 never runs.
_NO_RUN = 1e14


def applies(estimator: AbstractEstimator, request: Request, method: Method) -> bool:
    layout = estimator._layout
    one_mean = layout.targets == 1 and not layout.pairwise and not layout.known
    known_form = isinstance(estimator, AbstractTree | NestedGroupACV)
    return one_mean and known_form and method.is_default and not request.constrained


class Alternation(AbstractSolver):
    estimator: AbstractSampled
    request: Request
    levels: Levels
    switches: bool = eqx.field(static=True)
    #: The logarithm of the objective, or of its ratio to the target, for one run of model 0.
    log_unit: Float[Array, ""]
    batch: ClassVar[int] = 32
    keeps_ties: ClassVar[bool] = True

    def __init__(self, estimator: AbstractSampled, request: Request, switches: bool) -> None:
        self.estimator, self.request, self.switches = estimator, request, switches
        self.levels = Levels(estimator)
        self.log_unit = request.log_variance(estimator.statistic.moments().first[:, :1, :1])

    def _scaled(self, held: Held, shape: Counts) -> tuple[Counts, Scalars]:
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
            short = contract(a[None], 1 / jnp.maximum(at(factors), UNUSED), 1) > level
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
        # A tree always runs model 0, and fixed weights can give it any variance.
        most = jnp.inf if isinstance(self.estimator, AbstractTree) else _NO_RUN
        valid &= (cost > 0) & (variance >= 0) & (variance < most)
        return counts, jnp.where(valid, value, jnp.inf)

    def _score(self, value: Scalars) -> Scalars:
        """From the variance on the scale of the correlation, or the cost."""
        score = jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))
        return score if self.request.budget is None else score + self.log_unit

    def step(self, points: Points, turn: Array) -> Points:
        """The descent's step without logarithms, so that ties and whole counts are exact."""
        held = self.levels.held(points, points.counts > 0, turn, rounding=True)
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
            held = self.levels.held(points._replace(counts=counts), used, turn, rounding=False)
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
        return control.fori_loop(*turns, lambda turn, now: self.step(now, turn), points)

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
        _, end, _, _, idle = control.while_loop(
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
        counts = jnp.where(end.counts <= TRACE, 0, end.counts)
        return end._replace(counts=counts, converged=idle >= patience)

    def prices(self, points: Points) -> Counts:
        return self.levels.prices(points)
