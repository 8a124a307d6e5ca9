"""The covariance for independent groups as a polynomial that has the right derivatives.

Differentiating factorisations twice is slow to compile and to run. Here they are done once and held
fixed. Every matrix to invert is then the identity plus a change that is zero in value, and the
first terms of the Neumann series give its derivatives exactly, to third order.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.linalg import matmul, orthonormalise
from .._estimators.independent import by_block, group_basis, group_entries, whiten
from .._statistics.base import Moments, dense

Expansion = Callable[[Moments, Float[Array, " groups"]], Float[Array, "targets targets"]]


def _inverse_near_identity(change: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    square = matmul(change, change)
    identity = jnp.broadcast_to(jnp.eye(change.shape[-1], dtype=change.dtype), change.shape)
    return identity - change + square - matmul(square, change)


def expand(
    moments: Moments, members: Int[Array, "groups size"], counts: Float[Array, " groups"]
) -> Expansion:
    """The estimate's covariance as a function, to be evaluated only at these moments and counts.

    The notation is that of `combine_independent`, which gives the same value.
    """
    layout = moments._layout

    def covariance(now: Moments, m: Array) -> Array:
        each = eqx.filter_vmap(lambda one, moved: _expand(one, members, counts)(moved, m))
        return dense(each(by_block(moments), by_block(now)), layout.width)

    return covariance


def _expand(moments: Moments, members: Array, counts: Array) -> Expansion:
    moments, counts = lax.stop_gradient((moments, counts))
    targets, known, counts = moments._layout.width, moments._layout.is_known, moments.usable(counts)
    entries, size, free = group_entries(members, targets), len(known), int(known.sum())
    samples = jnp.where(entries >= 0, counts[:, None], 0).ravel()
    used = (jnp.zeros(size, counts.dtype).at[entries.ravel()].add(samples) > 0) | known
    whitened = whiten(moments, used)
    Q, X = jax.vmap(group_basis, (None, 0, 0))(whitened, entries, counts)
    design = jnp.concatenate([Q.reshape(-1, size), whitened.rows])[:, free:]
    repeats = jnp.concatenate([samples, (~used).astype(counts.dtype)])
    columns, inverse = orthonormalise(design.T, lambda column: repeats * column)
    Z = columns.T[: len(samples)].reshape(*entries.shape, -1)
    scale = jnp.where(whitened.varies, whitened.scale, 0)
    root = matmul(inverse, whitened.rows[:targets, free:].T) * scale[None, :targets]
    X = X * jnp.where(whitened.varies, 1 / whitened.scale, 0)[entries][:, None]

    def whitened_blocks(matrix: Array) -> Array:
        return matmul(X, matmul(matrix[entries[:, :, None], entries[:, None]], X.mT))

    def change(value: Array) -> Array:
        return value - lax.stop_gradient(value)

    def covariance(moments: Moments, m: Array) -> Array:
        one_sample = whitened_blocks(moments.first)
        if moments.second is not None:
            one_sample += (
                whitened_blocks(moments.second) / (jnp.where(m > 1, m, 2) - 1)[:, None, None]
            )
        each = matmul(Z.mT, matmul(_inverse_near_identity(change(one_sample)), Z))
        information = matmul(moments.usable(m), each.reshape(len(m), -1)).reshape(each.shape[1:])
        return matmul(root.T, matmul(_inverse_near_identity(change(information)), root))

    return covariance
