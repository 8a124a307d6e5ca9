"""A lower bound on the score, from any dual variables whatever.

With weights θ on the pieces, every plan has Σ θ Φ ≥ N / Σ θ wᵀΨw, where the numerator N comes from
the tangent alone and Ψ is linear in the counts. Let each model's runs carry a charge, and let λ be
the largest gain for its cost that any open group then has. That bounds the denominator by what the
limits allow at those charges, plus λ times the money. So it bounds the variance that a budget can
buy, and the cost at which a target can be met.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._core.batch import contract, largest, total
from ..request import LOG_ZERO
from .dual import Information, Pieces, gains, quadratic, tangent
from .problem import Columns, Counts, Problem, Runs, Scalars, Slack, money


class Duals(NamedTuple):
    f: Columns
    W: Columns
    theta: Pieces
    #: For a run of each model: positive where its cap binds, and negative where its least does.
    charges: Runs
    #: For a sample of each group whose upper limit binds.
    caps: Counts | None


def certified_bound(
    problem: Problem, info: Information, slack: Slack, duals: Duals, unit: Scalars
) -> Scalars:
    """It is infinite if no plan meets the limits. `unit` is the Φ that is one for `duals.f`."""
    limits, (f, W, theta, charges, caps) = problem.tolerances, duals
    theta = jnp.maximum(theta, 0)
    worth = contract(gains(problem, info, W)[1], theta[:, None], 0)
    worth = (worth if info.slope is None else worth * info.slope) - problem.by_group(charges)
    terms = charges * jnp.where(charges > 0, slack.allowed, slack.need)
    free = jnp.sum(terms + limits.summation * jnp.abs(terms), axis=0)
    if caps is not None:
        worth, free = worth - caps, free + total(jnp.where(caps > 0, caps * slack.room, 0))
    if info.held is not None:
        free += contract(quadratic(problem, info.held, W), theta, 0)
    price = largest(jnp.where(slack.room > 0, worth / problem.by_group(problem.costs), 0))
    price, weight = jnp.maximum(price, 0), jnp.sum(theta, axis=0)
    value = contract(tangent(problem, f, W).value, theta, 0) / weight
    numerator = weight * (jnp.exp(value - 2) if problem.is_logdet else (value / 2) ** 2)
    most = jnp.minimum(slack.spare, problem.cost(slack.allowed))
    if problem.request.budget is not None:
        bound = jnp.log(unit * numerator / jnp.maximum(free + price * most, 0)) + problem.log_unit
        bound = jnp.maximum(bound, LOG_ZERO)
    else:
        added = jnp.where(numerator > free, (numerator - free) / price, 0)
        # A target that takes this many times the cost of plain Monte Carlo is out of reach.
        most = jnp.minimum(most * (1 + limits.gap), limits.many * money(problem, slack))
        bound = jnp.where(added > most, jnp.inf, jnp.log(slack.spent + added))
    return jnp.where(slack.possible, jnp.where(jnp.isnan(bound), -jnp.inf, bound), jnp.inf)
