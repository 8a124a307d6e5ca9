"""A pairwise term, as for a variance, as a correction to the problem for a mean.

A group with m samples then gives the information m P(m), where P rises with m. That acts as a fixed
charge of about one sample on each group in use, and a group has none or at least two. Near given
counts the information is linear again.
"""

import jax.numpy as jnp

from ..._core.batch import contract, smallest
from ..._core.linalg import product
from .dual import Information, by_piece, evaluate, gains, information
from .problem import Counts, Limits, Problem


def optimistic(problem: Problem, lower: Counts | None) -> Information:
    """The information without any pairwise term, which therefore bounds the true one."""
    return information(
        problem, jnp.full((1, 1), problem.tolerances.many, problem.layout.dtype), lower
    )


def linearised(problem: Problem, limits: Limits, counts: Counts) -> tuple[Information, Limits]:
    """The information near `counts`, and the limits within which it stays positive.

    It is exact there, in value and slope, for the groups that must have samples. Any other is given
    the hopeful size of all the runs of its scarcest model.
    """
    if problem.factor.second is None:
        return information(problem, counts, limits.lower), limits
    used, runs = limits.lower > 0, problem.runs(counts)
    runs = jnp.where(runs > 0.5, runs, jnp.max(runs, axis=0, keepdims=True))
    hopeful = smallest(jnp.where(problem.holds > 0, runs[:, None], jnp.inf))
    m = jnp.clip(
        jnp.where(used, counts, hopeful), jnp.maximum(limits.lower, 2), jnp.maximum(limits.upper, 2)
    )
    info = information(problem, m, None)
    present = jnp.where(used, m, counts)
    at = evaluate(problem, info, present)
    # A further sample also shrinks the pairwise term of those before it.
    PW, each = gains(problem, info, at.W)
    shrunk = by_piece(problem, contract(PW, product(problem.factor.second[:, :, :, None], PW), 0))
    weights = (at.values / jnp.max(at.values, axis=0, keepdims=True))[:, None] ** 16
    each, shrunk = contract(each, weights, 0), contract(shrunk, weights, 0)
    slope = 1 + jnp.where(used & (each > 0), m / (m - 1) ** 2 * shrunk / each, 0)
    lower = jnp.maximum(limits.lower, jnp.where(used, m * (1 - 1 / slope), 0))
    held = jnp.where(used, jnp.maximum(m - slope * (m - lower), 0), 0)
    return info.holding(problem, held)._replace(slope=slope), limits._replace(lower=lower)
