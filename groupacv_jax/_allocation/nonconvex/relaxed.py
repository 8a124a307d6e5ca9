"""The optimum over real counts: several starts, then changes to which counts are in use."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from ..._estimators.grouped import GroupACV
from ..._estimators.trees import GIS, GRD
from ..descent import DEFAULT_STEPS, descend
from ..request import Method
from .landscape import FIRST_PENALTY, INFEASIBLE, Landscape, Point, Rated, better, pick

#: How many points are improved side by side.
WIDTH = 8
#: Before a finish, the descent only has to choose a valley.
_STEPS_BEFORE_FINISH = 20
#: A descent alone is called converged if the finish would gain less than this share.
_CLOSE = 1e-3


def scattered(points: int, dimensions: int) -> Float[np.ndarray, "points dimensions"]:
    """Evenly spread points of the unit cube: multiples of the square roots of primes."""
    numbers = np.arange(2, 20 + 12 * dimensions)
    primes = [p for p in numbers if np.all(p % numbers[: int(np.sqrt(p)) - 1])][:dimensions]
    return np.outer(np.arange(1, points + 1) * 7, np.sqrt(primes)) % 1


def most_evaluations(landscape: Landscape) -> int:
    return 300 + 60 * len(landscape.unit)


def starts(landscape: Landscape, number: int) -> Point:
    """Counts that fall with their cost, as most optima do, and then ever more varied ones."""
    unit, allowed = landscape.unit, landscape.domain.allowed
    n = len(unit)
    noise = 6 * (scattered(number, n) - 0.5)
    noise[:2] = 0.01 * np.arange(n)
    powers = np.resize([0.5, 0.8, 0.0, 0.5], number)
    noise[2:3] = np.arange(n)
    logs = jnp.asarray(noise, unit.dtype) - jnp.outer(powers.astype(unit.dtype), jnp.log(unit))
    return jax.vmap(lambda shape: to_scale(landscape, shape, allowed))(jnp.exp(logs))


def to_scale(landscape: Landscape, shape: Array, used: Array) -> Point:
    """Counts in proportion to `shape` that about spend the budget, or reach the target."""
    request, shape = landscape.request, jnp.where(used, shape, 0)
    if request.budget is None:
        shape = 10 * shape / jnp.min(jnp.where(used, shape, jnp.inf))
        missing = jnp.max(request.shortfall(landscape.estimator._combine(shape).covariance))
        counts = shape * jnp.exp(jnp.where(jnp.isfinite(missing), missing, 0))
    else:
        counts = shape * request.budget / landscape.cost(shape)
    return Point(jnp.where(used, landscape.lowest + counts, 0), used, jnp.zeros_like(used))


def _descend(landscape: Landscape, start: Point, method: Method) -> Point:
    steps = _STEPS_BEFORE_FINISH if method.polish and method.optimizer is None else DEFAULT_STEPS
    steps = steps if method.steps is None else method.steps
    optimizer = method.optimizer
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.2, max(steps, 1), 1e-3))
    base = landscape.base(start)

    def extra(logs: Array) -> Array:
        return jnp.where(start.used, jnp.exp(logs), 0)

    logs = jnp.log(jnp.where(start.counts > base, start.counts - base, 1))
    if landscape.request.budget is not None and landscape.request.max_evaluations is None:
        # Only the proportions matter then, and from up here the budget always binds.
        logs += 5
    # Optax mixes its integer step counter with floats.
    with jax.numpy_dtype_promotion("standard"):
        logs = descend(
            lambda logs: landscape.loss(base, extra(logs), FIRST_PENALTY, _CLOSE / 2),
            logs,
            optimizer,
            steps,
        )
    return start._replace(counts=landscape.afford(base, extra(logs))[0])


def _neighbours(landscape: Landscape, point: Point, turn: Array) -> Point:
    """Points that each switch one count on or off. The first drops all that are at their limit."""
    domain, n = landscape.domain, len(point.counts)
    optional = domain.allowed & ~domain.required
    lanes = turn * (WIDTH - 1) + jnp.arange(WIDTH - 1, dtype=turn.dtype)
    switched = (lanes % n)[:, None] == jnp.arange(n, dtype=turn.dtype)[None]
    idle = point.used & (point.counts <= landscape.lowest)
    used = point.used[None] ^ (jnp.vstack([idle[None], switched]) & optional[None])
    # A count that is switched on starts with a fair share of the cost.
    fair = landscape.lowest + landscape.cost(point.counts) / (n * landscape.unit)
    counts = jnp.where(used, jnp.where(point.used, point.counts, fair)[None], 0)
    return Point(counts, used, jnp.zeros_like(used))


def relax(landscape: Landscape, method: Method, given: Point | None = None) -> Rated:
    """The best local optimum found. A point that is `given` is one of the starts."""
    n = len(landscape.unit)
    # Without counts that cross there are few valleys to choose from.
    rounds = 1 if isinstance(landscape.estimator, GroupACV | GRD | GIS) or n < 4 else 3
    points = starts(landscape, rounds * WIDTH)
    points = jax.vmap(lambda start: _descend(landscape, start, method))(points)
    if given is not None:
        points = jax.tree.map(lambda batch, one: batch.at[-1].set(one), points, given)
    switches = landscape.has_jumps or bool(landscape.request.incompatible)
    patience = -(-n // (WIDTH - 1)) if switches else 0

    def improve(state: tuple) -> tuple:
        turn, last_gain, best = state
        first = WIDTH * jnp.minimum(turn, rounds - 1)
        batch = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, WIDTH), points)
        if switches:
            others = _neighbours(landscape, best.point, turn)
            batch = jax.tree.map(lambda a, b: jnp.where(turn < rounds, a, b), batch, others)
        limit = most_evaluations(landscape)
        rated = jax.vmap(lambda point: landscape.settle(point, 10 * landscape.eps, limit))(batch)
        found = better(best, pick(rated, jnp.argmin(rated.rank)), by=landscape.slack)
        gained = (turn < rounds) | (found.rank < best.rank)
        return turn + 1, jnp.where(gained, turn, last_gain), found

    def unfinished(state: tuple) -> Array:
        turn, last_gain, _ = state
        return (turn < rounds) | ((turn <= last_gain + patience) & (turn < 4 * n + 8))

    turn = jnp.zeros((), jnp.int32)
    nothing = landscape.unrated(jax.tree.map(lambda leaf: leaf[0], points))
    best = lax.while_loop(unfinished, improve, (turn, turn, nothing))[2]
    if method.polish:
        return best
    # The finish only judges the descent's result, and stands in if that breaks a constraint.
    descended = jax.vmap(landscape.rate, (0, None))(points, jnp.asarray(False))
    descended = pick(descended, jnp.argmin(descended.rank))
    descended = descended._replace(converged=descended.rank <= best.rank + _CLOSE)
    return better(descended, best, by=INFEASIBLE / 2)
