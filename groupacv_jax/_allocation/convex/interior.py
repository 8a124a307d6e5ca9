"""A primal-dual interior-point method (Mehrotra's) on a working set of groups.

The unknowns are x, the counts above their lower limits, and a level θ. With a budget, θ is the
least precision and is maximised; with a target it is the cost and is minimised. The inequalities
are, in order: x ≥ 0, the precisions, the cost, and the least and the most runs of each model. The
start need not meet them. The method stops on the certificate's gap, not on its own residuals.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linalg import matmul, orthonormalise
from .certificate import Tangent, floor, least_price
from .precision import Precisions
from .problem import Problem, Room

MOST_STEPS = 100


class Point(NamedTuple):
    """The best point seen, and what is known about it."""

    x: Float[Array, " chosen"]
    #: Whether x tends to a positive number, rather than to zero.
    stays: Bool[Array, " chosen"]
    score: Float[Array, ""]
    floor: Float[Array, ""]
    #: The largest relative breach of a limit.
    breach: Float[Array, ""]
    slopes: Float[Array, " chosen"]
    dual: Float[Array, "blocks entries targets"]
    tangent: Tangent

    @property
    def error(self) -> Float[Array, ""]:
        return jnp.maximum(jnp.abs(self.score - self.floor), self.breach)


class _State(NamedTuple):
    slacks: Float[Array, " inequalities"]
    multipliers: Float[Array, " inequalities"]
    level: Float[Array, ""]
    last_length: Float[Array, ""]
    best: Point
    steps: Int[Array, ""]
    idle: Int[Array, ""]
    done: Bool[Array, ""]


def select(condition: Bool[Array, ""], chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def zeros_like_result(function: Callable[..., Any], *arguments: Any) -> Any:
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *arguments))


def _newton_step(
    hessian_root: Float[Array, "unknowns rank"],
    G: Float[Array, "unknowns inequalities"],
    gradient: Float[Array, " unknowns"],
    residual: Float[Array, " inequalities"],
    active: Bool[Array, " inequalities"],
    s: Float[Array, " inequalities"],
    y: Float[Array, " inequalities"],
    last_length: Float[Array, ""],
    lag: Float[Array, ""],
) -> tuple[Array, Array, Array, Array, Array]:
    """Changes in the slacks, multipliers and level, their length, and which slacks will stay."""
    root = jnp.where(active, jnp.sqrt(y / s), 1)
    # The Newton matrix is this one's Gram matrix, which would square a condition number of 1/μ.
    Q, X = orthonormalise(jnp.concatenate([G * root[None], hessian_root], axis=1))

    def direction(wanted: Array, share: Array | float) -> tuple[Array, Array, Array]:
        """Bring s·y to `wanted` and remove a `share` of the residual."""
        pull = (wanted + share * y * residual) / s
        c = -matmul(X, gradient + matmul(G, pull))
        moved = matmul(c, Q[:, : len(s)])
        ds, dy = -share * residual - moved / root, pull - y + root * moved
        return jnp.where(active, ds, 0), jnp.where(active, dy, 0), matmul(c, X[:, -1])

    def reach(ds: Array, dy: Array) -> Array:
        return jnp.max(jnp.where(active, jnp.maximum(-ds / s, -dy / y), 0))

    gap = jnp.sum(s * y)
    ds, dy, _ = direction(jnp.zeros_like(s), 1.0)
    stays = ds * y > dy * s
    length = 1 / jnp.maximum(reach(ds, dy), 1)
    predicted = jnp.sum((s + length * ds) * (y + length * dy)) / gap
    centring = jnp.clip(jnp.maximum(predicted**2, 0.5 * (1 - last_length) ** 2), 0.01, 0.9)
    mean = gap / jnp.sum(active.astype(s.dtype))
    # Where a model drops out, the slopes depend on ratios of vanishing counts, which long steps
    # scramble. The certificate then lags behind the gap until the point is centred again.
    astray = lag > 5 * gap
    wanted = jnp.where(astray, mean, centring * mean - length * ds * dy)
    centring = jnp.where(astray, 1, centring)
    # A residual that vanished before the gap would blow up the multipliers of equal limits.
    ds, dy, dlevel = direction(wanted, 1 - 0.8 * centring)
    fraction = jnp.clip(1 - centring, 0.8, 0.97)
    return ds, dy, dlevel, fraction / jnp.maximum(reach(ds, dy), fraction), stays


def minimise(
    problem: Problem,
    room: Room,
    holds: Float[Array, "chosen models"],
    evaluate: Callable[[Float[Array, " chosen"]], Precisions],
    start: Float[Array, " chosen"],
    doubt: Float[Array, ""],
    tolerance: Float[Array, ""],
    cutoff: Float[Array, ""],
) -> Point:
    """Solve to a relative gap of `tolerance`, or until the score is proven above `cutoff`.

    `doubt`, at most one, is roughly the relative gap of `start`.
    """
    (n, models), dtype, has_budget = holds.shape, holds.dtype, problem.budget is not None
    costs, accuracy = matmul(holds, problem.costs), problem.accuracy
    pieces = problem.coefficients.size if problem.objective == "max" else 1
    first_linear = n + pieces
    linear = jnp.concatenate([costs[:, None], -holds, holds], axis=1)
    capped = jnp.isfinite(room.allowed) & (room.allowed > 0)
    ceiling = matmul(room.allowed, problem.costs)
    affordable = ceiling <= room.spare * (1 + 8 * accuracy.eps)
    priced = ~affordable if has_budget else jnp.asarray(True)
    active = jnp.concatenate(
        [room.free, jnp.ones(pieces, bool), priced[None], room.need > 0, capped]
    )
    spare = room.spare if has_budget else jnp.zeros((), dtype)
    bounds = jnp.concatenate([spare[None], -room.need, jnp.where(capped, room.allowed, 0)])
    position = jnp.arange(len(active))
    in_level = (
        (position >= n) & (position < first_linear) if has_budget else position == first_linear
    )
    sign = 1 if has_budget else -1
    level_row = sign * in_level.astype(dtype)
    gradient = jnp.zeros(n + 1, dtype).at[n].set(-sign)
    count = jnp.sum(active.astype(dtype))

    def begin(x: Array, g: Array, values: Array) -> tuple[Array, Array, Array]:
        """Slacks, multipliers and a level at which all products s·y are equal."""
        cost = matmul(x, costs)
        size = jnp.min(g) if has_budget else jnp.where(cost > 0, cost, room.spent)
        level = size * (1 - sign * doubt / count)
        per_piece = jnp.full(pieces, size if has_budget else 1, dtype)
        sizes = jnp.abs(bounds).at[0].set(spare if has_budget else size)
        least = jnp.concatenate([x, jnp.concatenate([per_piece, sizes]) * doubt / count])
        s = jnp.where(active, jnp.maximum(jnp.abs(values + level * level_row), least), 1)
        return s, jnp.where(active, size * doubt / count / s, 0), level

    def rebalance(s: Array, y: Array) -> tuple[Array, Array]:
        """Equal limits have one price, the difference of two multipliers. Keep them near it."""
        pair = y[-2 * models :].reshape(2, models)
        common, net = jnp.min(pair, axis=0), jnp.abs(pair[0] - pair[1])
        enough = 10 * (net + y[first_linear] * problem.costs + jnp.sum(s * y) / room.need)
        excess = jnp.where(capped & (room.need >= room.allowed), jnp.maximum(common - enough, 0), 0)
        lowered = y.at[-2 * models :].add(-jnp.tile(excess, 2))
        return jnp.where(lowered < y, s * y / lowered, s), lowered

    def assess(x: Array, at: Precisions, values: Array, y: Array) -> tuple[Point, Array]:
        y = y / jnp.sum(y[n:first_linear])
        weights, prices = y[n:first_linear], y[first_linear:]
        slopes = matmul(at.slopes, weights)
        intercept = matmul(at.values, weights) - matmul(slopes, x)
        tangent = Tangent(weights, intercept, prices[-models:] - prices[1:-models], prices[0])
        excess = jnp.where(bounds != 0, values[first_linear:] / jnp.abs(bounds), 0)
        breach, least = jnp.max(excess, initial=0), jnp.min(at.values)
        score = -jnp.log(least)
        if not has_budget:
            score, breach = jnp.log(room.spent + matmul(x, costs)), jnp.maximum(breach, score)
        price = least_price(problem, room, holds, slopes, tangent)
        bound = floor(problem, room, tangent, price)
        return Point(x, room.free, score, bound, breach, slopes, at.dual, tangent), price

    def step(state: _State) -> _State:
        x = jnp.where(room.free, state.slacks[:n], 0)
        at = evaluate(x)
        values = jnp.concatenate(
            [-x, (0 if has_budget else 1) - at.values, matmul(x, linear) - bounds]
        )
        s, y, level = select(state.steps == 0, begin(x, at.values, values), state[:3])
        # A precision far above the level would otherwise carry its curvature as a residual.
        true = -(values + level * level_row)
        ample = (position >= n) & (position < first_linear) & (true > 0.5 * s)
        s = jnp.where(ample, true, s)
        residual = jnp.where(active, s - true, 0)

        weights = y[n:first_linear]
        G = jnp.concatenate([-jnp.eye(n, dtype=dtype), -at.slopes, linear], axis=1)
        G = jnp.concatenate([jnp.where(room.free[:, None], G, 0), level_row[None]])
        root = (at.curvature * jnp.sqrt(weights)[None, :, None]).reshape(n, -1)
        if problem.second_order:
            root = jnp.concatenate([root, jnp.diag(jnp.sqrt(matmul(at.bend, weights)))], axis=1)
        root = jnp.pad(jnp.where(room.free[:, None], root, 0), ((0, 1), (0, 0)))
        point, price = assess(x, at, values, y)
        spend = jnp.minimum(ceiling, room.spare if has_budget else matmul(x, costs))
        lag = (price * jnp.sum(weights) - y[first_linear]) * spend
        ds, dy, dlevel, length, stays = _newton_step(
            root,
            jnp.where(active[None], G, 0),
            gradient,
            residual,
            active,
            s,
            y,
            state.last_length,
            lag,
        )

        point = point._replace(stays=stays[:n] & room.free)
        hopeless = point.floor >= cutoff
        better = (state.steps == 0) | hopeless | (point.error < state.best.error)
        better |= (state.best.error > 1) & jnp.isfinite(point.score) & ~jnp.isnan(point.floor)
        best, idle = select(better, point, state.best), jnp.where(better, 0, state.idle + 1)
        stalled = idle >= jnp.where(best.error < accuracy.accepted, 3, 20)
        done = hopeless | (best.error <= tolerance) | stalled | ~jnp.isfinite(length + dlevel)
        s, y, level = s + length * ds, y + length * dy, level + length * dlevel
        s, y = rebalance(s, y)
        return _State(s, y, level, length, best, state.steps + 1, idle, done)

    s = jnp.ones(len(active), dtype).at[:n].set(start)
    blank = zeros_like_result(lambda: assess(start, evaluate(start), s, s)[0])
    zero, one = jnp.zeros((), jnp.int32), jnp.ones((), dtype)
    state = _State(s, s, one, one, blank, zero, zero, jnp.asarray(False))
    state = lax.while_loop(lambda state: ~state.done & (state.steps < MOST_STEPS), step, state)
    return state.best
