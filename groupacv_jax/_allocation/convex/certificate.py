"""A floor under the score, from any plan and any multipliers.

Concave precisions lie below their tangents, so for weights that sum to one every plan x′ has
min g ≤ intercept + d·x′, with d the weighted slopes. Let ν price the limits on the models' runs,
and let λ be the least price of cost at which d_k ≤ λc_k + Σ_{l in k} ν_l for every free group k.
Then min g ≤ intercept + ν·limits + λ·cost. That bounds the precision that a budget can buy, and
the cost at which the precision can reach one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.linalg import matmul
from .problem import Problem, Room


class Tangent(NamedTuple):
    weights: Float[Array, " pieces"]
    intercept: Float[Array, ""]
    #: Positive where a model's most runs bind, and negative where its least do.
    run_prices: Float[Array, " models"]
    cost_price: Float[Array, ""]


def least_price(
    problem: Problem,
    room: Room,
    holds: Float[Array, "groups models"],
    slopes: Float[Array, " groups"],
    tangent: Tangent,
) -> Float[Array, ""]:
    """λ: the most precision that a free group gives for its cost."""
    worth = (slopes - matmul(holds, tangent.run_prices)) / matmul(holds, problem.costs)
    return jnp.max(jnp.where(room.free, worth, 0), initial=0)


def floor(problem: Problem, room: Room, tangent: Tangent, price: Float[Array, ""]) -> Array:
    """The least score of groups worth at most `price`: infinite if no plan meets the limits."""
    prices = tangent.run_prices
    limit = jnp.where(prices > 0, room.allowed, room.need)
    terms = prices * limit
    rounding = 4 * problem.accuracy.eps * (jnp.sum(jnp.abs(terms)) + jnp.abs(tangent.intercept))
    free_of_charge = tangent.intercept + jnp.sum(terms) + rounding
    spare = jnp.minimum(room.spare, matmul(room.allowed, problem.costs))
    if problem.budget is not None:
        return -jnp.log(jnp.maximum(free_of_charge + price * spare, 0))
    added = jnp.where(free_of_charge < 1, (1 - free_of_charge) / price, 0)
    # A target that takes so many times the cost of plain Monte Carlo is out of reach.
    plain = room.spent + problem.costs[0] * jnp.sum(problem.coefficients)
    dearest = problem.accuracy.many * (plain + matmul(room.need, problem.costs))
    beyond = added > jnp.minimum(spare * (1 + problem.accuracy.accepted), dearest)
    return jnp.where(beyond, jnp.inf, jnp.log(room.spent + added))
