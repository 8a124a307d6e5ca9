"""One mean on a recursion tree or on nested groups, as a sum over independent levels.

Every such estimator is model 0's mean on one set of samples, plus *controls*: differences of one
model's means on two sets. The samples fall into independent *levels*: the blocks of GRD, or the
stretches of a stream between one count and the next. Control i enters level k with the weight
Eₖᵢ αᵢ, where Eₖᵢ is −1, 0 or 1, and the variance is Σₖ τₖ tₖ with tₖ = Var(Σᵢ Eₖᵢ αᵢ Qᵢ). This is
(13) and (14) of the parametric ACV paper with G = Eᵀ diag(τ) E. For a mean, GIS is GRD with its
weights rescaled.

Given the counts, the best weights solve a linear system. Given the weights, the variance is
Σ aₖ/mₖ, and the best counts have MLMC's closed form, or MFMC's where they must keep their order.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.batch import apart, contract, largest, positions, smallest, stored, total
from ..._core.linalg import solve
from ..._core.tolerances import tolerances
from ..._estimators.base import AbstractSampled
from ..._estimators.groups import stacking
from ..._estimators.trees import GMF, GRD, AbstractTree
from .points import Counts, Points, TreeChoice, has_kinks

#: The least count of a nested group that is in use. One that stays near it is not worth a sample.
TRACE = 1e-6
#: Stands for a count of zero, below every other.
UNUSED = 1e-15

Scalars = Float[Array, " batch"]


class Held(NamedTuple):
    """The problem in the counts, with the weights and the order of the counts held."""

    a: Counts
    prices: Counts
    lower: Counts
    #: `None` where no count is fixed.
    upper: Counts | None
    #: The squares of the best counts, up to a factor, from `a` and `prices`.
    ratio: Callable[[Counts, Counts], Counts]
    variance: Callable[[Counts], Scalars]


class Levels(eqx.Module):
    """The estimator is prepared, and stands for all that a point's choice can make."""

    estimator: AbstractSampled
    correlation: Float[Array, "models models 1"]
    #: The fixed weights of GRD, or else MLMC's, on the scale of the correlation.
    weights: Float[Array, "models 1"]

    def __init__(self, estimator: AbstractSampled) -> None:
        self.estimator = estimator
        covariance = estimator.statistic.moments().first[0]
        scale = jnp.sqrt(jnp.where(jnp.diagonal(covariance) > 0, jnp.diagonal(covariance), 1))
        self.correlation = (covariance / scale[:, None] / scale[None])[..., None]
        alpha = estimator.alpha if isinstance(estimator, GRD) else None
        cheap = scale[1:] / scale[0] * (-1 if alpha is None else alpha)
        self.weights = jnp.pad(cheap, (1, 0), constant_values=1)[:, None]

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

    def _signs(self, points: Points, used: Array) -> Float[Array, "levels models batch"]:
        """E, where the levels are blocks."""
        marks, runs = self._tree(points, used)
        own = np.diag(np.arange(len(used)) > 0).astype(marks.dtype)
        return marks - own[:, :, None] * runs[None]

    def _block_prices(self, E: Float[Array, "levels models batch"]) -> Counts:
        return contract(jnp.abs(E), self.estimator.costs[None, :, None], 1)

    def _blocks(self, points: Points, used: Array, rounding: bool) -> Held:
        counts, E = points.counts, self._signs(points, used)
        G = contract((E * (1 / jnp.where(used, counts, 1))[:, None])[:, :, None], E[:, None], 0)
        t = self._level_variances(points, E, G, self.correlation)
        return Held(
            t,
            self._block_prices(E),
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
            jnp.concatenate([jnp.where(top[:1] < jnp.inf, top[:1], 1 / UNUSED), starred]),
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

    def _parted(
        self, points: Points, used: Array, turn: Array, rounding: bool
    ) -> tuple[Counts, Counts]:
        """The counts in their required order, and their inverses u, of which no two are equal."""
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
        return counts, (1 - parting * key.astype(dtype)) / jnp.where(used, counts, UNUSED)

    def _stream_prices(self, u: Counts, top: Float[Array, "models batch"]) -> Counts:
        return total(jnp.where(top[:, None] == u[None], self.estimator.costs[:, None, None], 0))

    def _stream(self, points: Points, used: Array, turn: Array, rounding: bool) -> Held:
        (counts, u), dtype = self._parted(points, used, turn, rounding), points.counts.dtype
        starred, own, top, models = self._controls(points, used, u)
        E = (starred[None] >= u[:, None]).astype(dtype) - (own[None] >= u[:, None]).astype(dtype)
        high, low = jnp.maximum(starred, own), jnp.minimum(starred, own)
        shared = jnp.minimum(high[:, None], high[None]) - jnp.maximum(low[:, None], low[None])
        rises = starred > own
        G = jnp.where(rises[:, None] == rises[None], 1, -1).astype(dtype) * jnp.maximum(shared, 0)
        t = self._level_variances(points, E, G, self.correlation[models][:, models])

        up_to = u[:, None] >= u[None]
        above = largest(jnp.where(up_to, 0, u[:, None]))
        prices = self._stream_prices(u, top)
        lower = jnp.where(
            used, 1 if isinstance(self.estimator, GMF) else jnp.where(u <= top[:1], 1, TRACE), 0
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
            inverse = 1 / jnp.where(used, new, UNUSED)
            return contract(
                t, inverse - total(jnp.where(u[:, None] == above[None], inverse[:, None], 0)), 0
            )

        a = t - total(jnp.where(above[:, None] == u[None], t[:, None], 0))
        return Held(a, prices, lower, upper, ratio, variance)

    def held(self, points: Points, used: Array, turn: Array, rounding: bool) -> Held:
        """Without `rounding` no count is fixed."""
        if has_kinks(self.estimator):
            return self._stream(points, used, turn, rounding)
        return self._blocks(points, used, rounding)

    def prices(self, points: Points) -> Counts:
        """Those of `held` while rounding, without the work on the weights."""
        used = points.counts > 0
        if not has_kinks(self.estimator):
            return self._block_prices(self._signs(points, used))
        u = self._parted(points, used, jnp.zeros((), jnp.int32), rounding=True)[1]
        return self._stream_prices(u, self._controls(points, used, u)[2])
