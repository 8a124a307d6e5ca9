"""Where to look for the optimum over real counts."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..descent import DEFAULT_STEPS, descend
from ..request import Method
from .landscape import FIRST_PENALTY, Landscape, Point

#: How many points are improved side by side.
WIDTH = 8
#: A descent alone is called converged if the finish would gain less than this share.
CLOSE = 1e-3


def scattered(points: int, dimensions: int) -> Float[np.ndarray, "points dimensions"]:
    """Evenly spread points of the unit cube: multiples of the square roots of primes."""
    numbers = np.arange(2, 20 + 12 * dimensions)
    primes = [p for p in numbers if np.all(p % numbers[: int(np.sqrt(p)) - 1])][:dimensions]
    return np.outer(np.arange(1, points + 1) * 7, np.sqrt(primes)) % 1


def starts(landscape: Landscape, number: int) -> Point:
    """Counts that fall with their cost, as most optima do, and then ever more varied ones."""
    unit = landscape.unit
    n = len(unit)
    noise = 6 * (scattered(number, n) - 0.5)
    noise[:2] = 0.01 * np.arange(n)
    powers = np.resize([0.5, 0.8, 0.0, 0.5], number)
    noise[2:3] = np.arange(n)
    logs = jnp.asarray(noise, unit.dtype) - jnp.outer(powers.astype(unit.dtype), jnp.log(unit))
    return jax.vmap(lambda shape: to_scale(landscape, shape))(jnp.exp(logs))


def to_scale(landscape: Landscape, shape: Array) -> Point:
    """Counts in proportion to `shape` that about spend the budget, or reach the target."""
    request, used = landscape.request, landscape.domain.allowed
    shape = jnp.where(used, shape, 0)
    if request.budget is None:
        shape = 10 * shape / jnp.min(jnp.where(used, shape, jnp.inf))
        missing = jnp.max(request.shortfall(landscape.estimator._dense_covariance(shape)))
        counts = shape * jnp.exp(jnp.where(jnp.isfinite(missing), missing, 0))
    else:
        counts = shape * request.budget / landscape.cost(shape)
    return Point(jnp.where(used, landscape.lowest + counts, 0), used, jnp.zeros_like(used))


def descended(landscape: Landscape, start: Point, method: Method) -> Point:
    """The best point on an optax descent of the log counts."""
    steps = DEFAULT_STEPS if method.steps is None else method.steps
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
            lambda logs: landscape.loss(base, extra(logs), FIRST_PENALTY, CLOSE / 2),
            logs,
            optimizer,
            steps,
        )
    return start._replace(counts=landscape.afford(base, extra(logs))[0])


def moves(landscape: Landscape) -> np.ndarray:
    """Changes to try on an optimum. Each row has a count, and how many places it moves among the
    sorted counts. Zero places switches it on or off."""
    n = len(landscape.unit)
    places = [0] if landscape.has_jumps or landscape.request.incompatible else []
    if landscape.has_kinks:
        places += [sign * size for size in range(1, min(n, 4)) for sign in (1, -1)]
    return np.array([(k, place) for place in places for k in range(n)], np.int32).reshape(-1, 2)


def neighbours(landscape: Landscape, point: Point, turn: Array) -> Point:
    """The points that this turn's `moves` lead to. The first drops every count at its limit."""
    domain, counts, table = landscape.domain, point.counts, moves(landscape)
    n = len(counts)
    lanes = turn * (WIDTH - 1) + jnp.arange(WIDTH - 1, dtype=turn.dtype)
    k, places = jnp.asarray(table)[lanes % len(table)].T
    chosen = k[:, None] == np.arange(n, dtype=np.int32)[None]
    idle = point.used & (counts <= landscape.lowest)
    switched = jnp.vstack([idle[None], chosen & (places == 0)[:, None]])
    used = point.used[None] ^ (switched & (domain.allowed & ~domain.required)[None])
    # A count that is switched on starts with a fair share of the cost.
    fair = landscape.lowest + landscape.cost(counts) / (n * landscape.unit)
    moved = jnp.broadcast_to(jnp.where(point.used, counts, fair), used.shape)
    if landscape.has_kinks:
        # Ties are the floors of narrow valleys, so a count moves onto another, or else far off.
        order = jnp.argsort(counts).astype(k.dtype)
        place = jnp.argsort(order).astype(k.dtype)[k] + places
        onto = counts[order[place % n]]
        onto = jnp.where(onto == counts[k], onto * 4.0 ** places.astype(onto.dtype), onto)
        used = used.at[1:].max(chosen & (places != 0)[:, None] & domain.allowed[None])
        moved = moved.at[1:].set(
            jnp.where(chosen & (places != 0)[:, None], onto[:, None], moved[1:])
        )
    return Point(jnp.where(used, moved, 0), used, jnp.zeros_like(used))
