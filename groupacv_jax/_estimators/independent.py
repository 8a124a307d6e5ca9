"""The best weights for independent groups, and their covariance's derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.batch import contract
from .._core.linalg import matmul, product
from .._statistics.base import Moments
from .information import Whitened, gram, group_bases, whiten
from .weights import Combination, infinite_unless, unless_unobserved

Members = Int[Array | np.ndarray, "groups size"]


class _Decomposed(NamedTuple):
    whitened: Whitened
    #: X_k, for entries in their own units.
    X: Float[Array, "rows rows blocks groups 1"]
    #: The entry of each row of each group, and its samples. Padding has none.
    entries: Int[Array, "rows groups"]
    samples: Float[Array, "rows groups"]
    runs: Float[Array, " entries"]


def _decompose(moments: Moments, members: Members, counts: Float[Array, " groups"]) -> _Decomposed:
    layout, factor = moments._layout, moments.factor
    entries = (
        members.T[:, None] * layout.width + np.arange(layout.width, dtype=np.int32)[None, :, None]
    )
    present = jnp.asarray(entries.reshape(-1, len(members)) >= 0)
    entries = jnp.where(present, entries.reshape(present.shape), 0)
    counts = moments.usable(counts)
    samples = jnp.where(present, counts[None], 0)
    runs = jnp.zeros(layout.entries, counts.dtype).at[entries].add(samples)
    # The first samples of a model say nothing of the others, which matters for an empty group's
    # derivative.
    present &= ((runs > 0) | layout.is_known)[entries]
    rows = jnp.where(present[:, None, None, :, None], jnp.moveaxis(factor.rows[entries], 1, 3), 0)
    Q, X = group_bases(factor, rows, counts[:, None], with_inverse=True)
    whitened = whiten(layout, factor, Q, counts[:, None], runs[:: layout.width, None] <= 0)
    scale = jnp.where(factor.scale > 0, factor.scale, jnp.inf)[entries].swapaxes(1, 2)
    return _Decomposed(whitened, X / scale[None], entries, samples, runs)


def _seen(whitened: Whitened) -> Float[Array, "rows width blocks groups 1"]:
    """Q_k Ψ⁻¹ fᵀ: what each group sees of the dual variables."""
    return contract(whitened.Z[:, :, None], whitened.root[:, None, :, :, None], 0)


def covariance_and_gains(
    moments: Moments, members: Members, counts: Float[Array, " groups"]
) -> tuple[Float[Array, "blocks width width"], Float[Array, "blocks width width groups"]]:
    """Without a pairwise term: the estimate's covariance, and how fast each count lowers it."""
    whitened, *_, runs = _decompose(moments, members, counts)
    gains = gram(_seen(whitened))[..., 0].transpose(2, 0, 1, 3)
    return infinite_unless(runs[0] > 0, whitened.covariance[..., 0]), jnp.where(
        runs[0] > 0, gains, 0
    )


def combine_independent(
    moments: Moments, members: Members, counts: Float[Array, " groups"]
) -> Combination:
    """The best combination, with `size · width` rows of weights per group, padding included."""
    layout = moments._layout
    whitened, X, entries, samples, runs = _decompose(moments, members, counts)
    # Equation (41): β_k = m_k Σ_k⁻¹ u_k = m_k X_kᵀ Q_k v.
    weights = product(X.swapaxes(0, 1), _seen(whitened))[..., 0] * samples[:, None, None]
    weights = weights.transpose(3, 0, 2, 1).reshape(-1, layout.blocks, layout.width)
    # Any error in Rβ = e⁰ is multiplied by the models' means, so spread it over the samples.
    flat, share = entries.T.ravel(), (samples / jnp.where(runs > 0, runs, 1)[entries]).T.ravel()
    total = jnp.zeros((layout.entries, *weights.shape[1:]), counts.dtype).at[flat].add(weights)
    wanted = jnp.eye(layout.entries, layout.width, dtype=counts.dtype)[:, None]
    error = jnp.where(layout.is_known[:, None, None], 0, wanted - total)
    weights = (weights + error[flat] * share[:, None, None]).swapaxes(0, 1)
    return unless_unobserved(Combination(weights, whitened.covariance[..., 0]), runs[0] > 0)


def expand(
    moments: Moments, members: Members, counts: Float[Array, " groups"]
) -> Callable[[Moments, Array], Float[Array, "blocks width width"]]:
    """The estimate's covariance as a function, to be evaluated only at these moments and counts.

    Differentiating factorisations twice is slow to compile and to run. Here they are held fixed.
    Every matrix to invert is then the identity plus a change that is zero in value, and the first
    terms of the Neumann series give its derivatives exactly, to third order.
    """
    whitened, X, entries, _, _ = _decompose(*lax.stop_gradient((moments, members, counts)))
    Z, X = (x[..., 0].transpose(2, 3, 0, 1) for x in (whitened.Z, X))
    root, entries = whitened.root[..., 0].transpose(2, 0, 1), entries.T

    def on_groups(matrix: Array) -> Array:
        return matmul(X, matmul(matrix[:, entries[:, :, None], entries[:, None]], X.mT))

    def between_inverse(side: Array, matrix: Array) -> Array:
        """sideᵀ matrix⁻¹ side, where the matrix is the identity in value."""
        change = matrix - lax.stop_gradient(matrix)
        once = matmul(change, side)
        return matmul(side.mT, side - once) + matmul(once.mT, once - matmul(change, once))

    def covariance(moments: Moments, m: Array) -> Array:
        one_sample = on_groups(moments.first)
        if moments.second is not None:
            pairs = (jnp.where(m > 1, m, 2) - 1)[None, :, None, None]
            one_sample += on_groups(moments.second) / pairs
        each = between_inverse(Z.mT, one_sample) * moments.usable(m)[None, :, None, None]
        return between_inverse(root, jnp.sum(each, axis=1))

    return covariance
