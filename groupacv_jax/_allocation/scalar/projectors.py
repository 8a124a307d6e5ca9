"""Each group's information as a projector, lane by lane.

See `_estimators.independent` for the coordinates. Model 0 comes first in the factor, so the target
is the first unit vector, and the variance is entry [0, 0] of (Σ m_k P_k)⁻¹.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linalg import next_shift, tolerances
from ..._estimators.groups import Groups
from ..._statistics.checks import Fault, first_fault, standardise
from .lanes import along_groups, contract, pick, select, solve

Projectors = Float[Array, "models models groups *lanes"]


class Factor(NamedTuple):
    #: The Cholesky factor of the correlation, transposed: the identity where that is faulty.
    upper: Float[Array, "models models lanes"]
    #: The variance of model 0.
    variance: Float[Array, " lanes"]
    #: The trace of the correlation's inverse, which exceeds one over its least eigenvalue.
    condition: Float[Array, " lanes"]
    fault: Int[Array, " lanes"]


def factorise(covariance: Float[Array, "models models lanes"]) -> Factor:
    """What `repair` and `cholesky` do for one scenario."""
    n, dtype = len(covariance), covariance.dtype
    limits = tolerances(dtype)
    correlation, _, varies, faults = standardise(covariance)
    fault = first_fault(faults, axis=(0, 1))
    identity = jnp.broadcast_to(jnp.eye(n, dtype=dtype)[:, :, None], correlation.shape)
    correlation = jnp.where((fault == 0)[None, None], correlation, identity)
    index = jnp.arange(n)[:, None, None]

    def eliminate(j: int, rows: Array) -> Array:
        row = pick(rows, j)
        row = row * lax.rsqrt(pick(row, j))[None]
        return jnp.where(
            index == j, row[None], rows - jnp.where(index > j, row[:n, None], 0) * row[None]
        )

    def attempt(state: tuple) -> tuple:
        shift, definite, *_ = state
        shift = jnp.where(definite, shift, next_shift(shift))
        rows = jnp.concatenate([correlation + shift[None, None] * identity, identity], axis=1)
        rows = lax.fori_loop(0, n, eliminate, rows)
        sizes = jnp.sum(rows[:, n:] ** 2, axis=1)
        return shift, jnp.all(sizes < 2 / limits.resolution, axis=0), rows[:, :n], sizes.sum(0)

    lanes = jnp.zeros(covariance.shape[2:], dtype)
    _, definite, upper, condition = lax.while_loop(
        lambda state: jnp.any(~state[1] & (state[0] < limits.indefiniteness)),
        attempt,
        (lanes - 1, lanes != 0, identity, lanes),
    )
    upper = jnp.where(definite[None, None] & (index <= index.swapaxes(0, 1)), upper, identity)
    variance = jnp.where(varies[0], covariance[0, 0], 0)
    return Factor(
        upper, variance, condition, jnp.where(definite, fault, np.int32(Fault.INDEFINITE))
    )


@functools.lru_cache(maxsize=16)
def _family(groups: Groups) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """The groups and their beginnings, as generations in which each has one more model.

    Returns each generation's parents and new models, and the groups' places among all of them.
    """
    ordered = [tuple(sorted(group)) for group in groups]
    generations, places = [], {}
    previous: dict[tuple[int, ...], int] = {(): 0}
    for size in range(1, max(map(len, groups)) + 1):
        nodes = sorted({group[:size] for group in ordered if len(group) >= size})
        parents = np.array([previous[node[:-1]] for node in nodes], dtype=np.int32)
        generations.append((parents, np.array([node[-1] for node in nodes], dtype=np.int32)))
        previous = {node: i for i, node in enumerate(nodes)}
        first = len(places)
        places.update((node, first + i) for node, i in previous.items())
    return generations, np.array([places[group] for group in ordered], dtype=np.int32)


def projectors(upper: Float[Array, "models models lanes"], groups: Groups) -> Projectors:
    """Each group's projector is its parent's, plus that onto what its last model adds."""
    generations, places = _family(groups)
    grown: list[Projectors] = []
    for parents, models in generations:
        new = select(upper, models)
        if not grown:
            grown.append(new[:, None] * new[None])
            continue
        P = select(grown[-1], parents)
        # Twice, since most of a nearly repeated model cancels.
        for _ in range(2):
            new = new - apply(P, new)
        new = new * lax.rsqrt(contract(new, new, 0))[None]
        grown.append(P + new[:, None] * new[None])
    return select(jnp.concatenate(grown, axis=2), places)


def apply(
    P: Projectors, v: Float[Array, "models #groups *lanes"]
) -> Float[Array, "models groups *lanes"]:
    return contract(P, v[:, None], 0)


def information(
    P: Projectors, counts: Float[Array, "groups *lanes"]
) -> Float[Array, "models models *lanes"]:
    return contract(P, counts[None, None], 2)


class Evaluation(NamedTuple):
    variance: Float[Array, "*lanes"]
    v: Float[Array, "models *lanes"]
    #: P_k v.
    g: Float[Array, "models groups *lanes"]
    #: ‖P_k v‖²: how fast the variance falls with each count.
    gains: Float[Array, "groups *lanes"]


def evaluate(P: Projectors, counts: Float[Array, "groups *lanes"]) -> Evaluation:
    M = information(P, counts)
    target = jnp.broadcast_to(along_groups(np.arange(len(M)) == 0, M[0]), M.shape[1:])
    v = solve(M, target.astype(M.dtype))
    g = apply(P, v[:, None])
    gains = contract(g, g, 0)
    # This form of the variance is stationary in v, so the solve's error enters squared.
    return Evaluation(2 * v[0] - contract(counts, gains, 0), v, g, gains)


def precise_variance(
    P: Projectors,
    counts: Float[Array, "groups lanes"],
    upper: Float[Array, "models models lanes"],
    unused: Bool[Array, "models lanes"],
) -> Float[Array, " lanes"]:
    """The variance by Gram-Schmidt, which is accurate where `information` is nearly singular.

    A projector is its own square root, so the projectors side by side are a design matrix, and the
    variance is one over the squared part of its first row that the others do not explain. Each
    `unused` model gets one imaginary run by itself, which says nothing of the rest.
    """
    n = len(P)
    rows = jnp.concatenate([P, upper[:, :, None]], axis=2)
    repeats = jnp.broadcast_to(counts[None], P.shape[1:])
    repeats = jnp.concatenate([repeats, unused[:, None].astype(P.dtype)], axis=1)

    # The products pass through the loop's state, or XLA would recompute them for every entry.
    def project(j: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, parts = carry
        products, done = jnp.sum(parts, axis=1), jnp.minimum(n - j, n - 1)
        size = pick(products, done)
        products /= jnp.where(size > 0, size, 1)[None]
        rows -= products[:, None, None] * pick(rows, done)[None]
        return rows, contract(rows, (repeats * pick(rows, n - 1 - j))[None], 2)

    parts = lax.fori_loop(0, n, project, (rows, jnp.zeros_like(upper)))[1]
    return 1 / jnp.sum(parts[0], axis=0)
