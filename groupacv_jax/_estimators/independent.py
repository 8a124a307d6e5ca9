"""Corollaries 7 and 8: the best weights for independent groups, without building C(m).

Write the correlation as FFᵀ. In the coordinates v = F⁻¹u, one sample of group k gives the
information Q_kᵀQ_k, where Q_k is an orthonormal basis of the group's rows of F. That projector is
perfectly conditioned however nearly singular the correlation is. The covariance of the estimate is
f (Σ m_k Q_kᵀQ_k)⁻¹ fᵀ, with f the targets' rows of F.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import cholesky, matmul, orthonormalise
from .._statistics.base import Moments
from .weights import Combination, unless_unobserved


class Whitened(NamedTuple):
    """The moments in the coordinates v."""

    #: F, with a row per entry. Known entries are eliminated first, so that v starts with zeros.
    rows: Float[Array, "entries entries"]
    #: The second-order term. F factors its sum with the first-order one.
    second: Float[Array, "entries entries"] | None
    #: Each entry's standard deviation, or one where that is zero.
    scale: Float[Array, " entries"]
    varies: Bool[Array, " entries"]


def whiten(moments: Moments, used: Bool[Array, " entries"]) -> Whitened:
    """Factor the moments, with the entries that are not `used` made independent of the rest."""
    total = moments.first if moments.second is None else moments.first + moments.second
    varies = jnp.diagonal(total) > 0
    scale = jnp.sqrt(jnp.where(varies, jnp.diagonal(total), 1))
    kept = used & varies
    order = np.argsort(~moments._layout.is_known, kind="stable")

    def scaled(matrix: Array, otherwise: Array | float) -> Array:
        matrix = matrix / scale[:, None] / scale[None]
        return jnp.where(kept[:, None] & kept[None], matrix, otherwise)[order][:, order]

    lower, inverse, _ = cholesky(scaled(total, jnp.eye(len(total), dtype=total.dtype)), 0.0)
    second = None
    if moments.second is not None:
        second = matmul(inverse, matmul(scaled(moments.second, 0.0), inverse.T))
    return Whitened(lower[np.argsort(order)], second, scale, varies)


def group_entries(members: Int[Array, "groups size"], width: int) -> Int[Array, "groups rows"]:
    """Each group's entries, from its row of `member_table`. Padding stays negative."""
    entries = members[:, :, None] * width + jnp.arange(width, dtype=members.dtype)[None, None]
    return entries.reshape(len(members), -1)


def group_basis(
    whitened: Whitened, entries: Int[Array, " rows"], count: Float[Array, ""]
) -> tuple[Float[Array, "rows entries"], Float[Array, "rows rows"]]:
    """Q_k, and X_k with Q_k = X_k F_k. Only a second-order term makes them depend on `count`."""
    rows = jnp.where(entries[:, None] >= 0, whitened.rows[entries], 0)
    second = whitened.second
    if second is None:
        return orthonormalise(rows)
    # One sample's covariance is first + second / (m − 1), and F factors first + second.
    excess = 1 - 1 / (jnp.where(count > 1, count, 2) - 1)
    return orthonormalise(rows, lambda row: row - excess * matmul(second, row))


def combine_independent(
    moments: Moments, members: Int[Array, "groups size"], counts: Float[Array, " groups"]
) -> Combination:
    """The best combination, with `size · width` rows of weights per group, padding included.

    `members` is a `member_table`. It may be traced, so a solver can pass a few groups of many.
    """
    each = eqx.filter_vmap(lambda one: _combine_block(one, members, counts))
    return each(by_block(moments))


def by_block(moments: Moments) -> Moments:
    """`moments` with a fault for each block, so that `vmap` maps over the blocks."""
    faults = jnp.broadcast_to(moments.fault, len(moments.first))
    return eqx.tree_at(lambda m: m.fault, moments, faults)


def _combine_block(
    moments: Moments, members: Int[Array, "groups size"], counts: Float[Array, " groups"]
) -> Combination:
    targets, known = moments._layout.width, moments._layout.is_known
    size, free = len(known), int(known.sum())
    entries = group_entries(members, targets)
    counts = moments.usable(counts)
    flat = jnp.where(entries >= 0, entries, 0).ravel()
    samples = jnp.where(entries >= 0, counts[:, None], 0).ravel()
    runs = jnp.zeros(size, counts.dtype).at[flat].add(samples)
    used = (runs > 0) | known

    whitened = whiten(moments, used)
    Q, X = jax.vmap(group_basis, (None, 0, 0))(whitened, entries, counts)
    # An unused entry gets one imaginary sample. It is independent of the rest, so nothing changes.
    design = jnp.concatenate([Q.reshape(-1, size), whitened.rows])[:, free:]
    repeats = jnp.concatenate([samples, (~used).astype(counts.dtype)])
    columns, inverse = orthonormalise(design.T, lambda column: repeats * column)
    root = matmul(inverse, whitened.rows[:targets, free:].T)
    scale = whitened.scale[:targets]
    deviation = root * jnp.where(whitened.varies[:targets], scale, 0)[None]

    # Equation (41): β_k = m_k Σ_k⁻¹ u_k = m_k X_kᵀ Q_k v.
    projected = matmul(columns.T, root)[: len(flat)].reshape(*entries.shape, targets)
    weights = matmul(X.mT, projected).reshape(-1, targets) * samples[:, None]
    weights = weights * scale[None] / whitened.scale[flat][:, None]
    # Any error in Rβ = e⁰ is multiplied by the models' means, so spread it over the samples.
    total = jnp.zeros((size, targets), counts.dtype).at[flat].add(weights)
    error = jnp.where(known[:, None], 0, jnp.eye(size, targets, dtype=counts.dtype) - total)
    weights += error[flat] * (samples / jnp.where(runs > 0, runs, 1)[flat])[:, None]
    return unless_unobserved(Combination(weights, matmul(deviation.T, deviation)), runs[0] > 0)
