"""The information form for independent groups (Corollaries 7 and 8), which never builds C(m).

Write the correlation as FFᵀ. In the coordinates v = F⁻¹u, one sample of group k gives the
information P_k = Q_kᵀQ_k, where Q_k is an orthonormal basis of the group's rows of F. That
projector is perfectly conditioned however nearly singular the correlation is. The covariance of the
estimate is f Ψ⁻¹ fᵀ, with Ψ = Σ m_k P_k and f the targets' rows of F.

Arrays end in the axes blocks, groups and batch, as far as they have them.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.batch import apart, contract, is_long, stored, take, total
from .._core.linalg import cholesky, diagonal, orthonormalise, product
from .._core.tolerances import tolerances
from .._statistics.base import Factor, Layout
from .groups import Groups, GroupTable, member_table

PerGroup = Float[Array, "rows entries blocks groups batch"]

#: With so many groups, running the projectors takes longer than compiling them.
_MANY_GROUPS = 256


def group_bases(
    factor: Factor, rows: PerGroup, counts: Float[Array, "groups batch"], with_inverse: bool = False
) -> tuple[Float[Array, "rows ... blocks groups batch"], ...]:
    """Q_k from each group's `rows` of F, padded with zeros, and perhaps X_k with Q_k = X_k F_k.

    Only a pairwise term makes them depend on the counts. Q_k is then not orthonormal.
    """
    if factor.second is None:
        return orthonormalise(rows, with_inverse=with_inverse)
    # One sample's covariance is first + second / (m − 1), and F factors first + second.
    excess = (1 - 1 / (jnp.where(counts > 1, counts, 2) - 1))[None, None, None]
    second = factor.second[:, :, :, None]

    def inner(rows: Array, row: Array) -> Array:
        return contract(rows, row - excess * product(row, second), 1)[:, None]

    return orthonormalise(rows, inner, with_inverse=with_inverse)


def gram(Q: PerGroup) -> PerGroup:
    """P_k = Q_kᵀQ_k."""
    return contract(Q[:, :, None], Q[:, None], 0)


def projectors(layout: Layout, groups: Groups | GroupTable, factor: Factor) -> PerGroup:
    """Each group's P_k, where there is no pairwise term."""
    if isinstance(groups, GroupTable):
        has_entry = jnp.repeat(groups.holds.T, layout.width, axis=0)[:, None, None, :, None]
        return gram(orthonormalise(jnp.where(has_entry, factor.rows[:, :, :, None], 0))[0])
    if layout.width == 1 and (is_long(factor.rows.shape) or len(groups) >= _MANY_GROUPS):
        return _projectors_by_prefix(factor, groups)
    members = member_table(groups).T
    entries = members[:, None] * layout.width + np.arange(layout.width)[:, None]
    entries = entries.reshape(-1, len(groups))
    rows = jnp.moveaxis(factor.rows[np.maximum(entries, 0)], 1, 3)
    return gram(orthonormalise(jnp.where((entries >= 0)[:, None, None, :, None], rows, 0))[0])


def _projectors_by_prefix(factor: Factor, groups: Groups) -> PerGroup:
    """The P_k of means of one output, in a fraction of the time that `group_bases` takes.

    Each group's projector is that of the group without its last model, plus what that model adds.
    """
    generations, places = _prefixes(groups)
    columns, grown = jnp.moveaxis(factor.rows, 0, 2), []
    for parents, models in generations:
        new = take(columns, models, 2)
        if not grown:
            grown.append(new[:, None] * new[None])
            continue
        P = take(grown[-1], parents, 3)
        # Twice, since most of a nearly repeated model cancels.
        for _ in range(2):
            new = new - contract(P, new[:, None], 0)
        new = new / jnp.sqrt(contract(new, new, 0))[None]
        grown.append(P + new[:, None] * new[None])
    every = apart(jnp.concatenate(grown, axis=3))
    return every if np.array_equal(places, range(every.shape[3])) else take(every, places, 3)


@functools.lru_cache(maxsize=16)
def _prefixes(groups: Groups) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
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


class Whitened(NamedTuple):
    """The square-root form of Ψ, on the coordinates that known entries do not fix."""

    #: Ψ^(−1/2) Q_kᵀ.
    Z: Float[Array, "unknown rows blocks groups batch"]
    #: Ψ^(−1/2) fᵀ in the targets' units. Its Gram matrix is their covariance.
    root: Float[Array, "unknown width blocks batch"]
    #: Ψ^(−1/2) itself.
    inverse_root: Float[Array, "unknown unknown blocks batch"]

    @property
    def covariance(self) -> Float[Array, "blocks width width batch"]:
        return jnp.moveaxis(contract(self.root[:, :, None], self.root[:, None], 0), 2, 0)


def whiten(
    layout: Layout,
    factor: Factor,
    Q: PerGroup,
    counts: Float[Array, "groups batch"],
    unused: Bool[Array, "models batch"],
) -> Whitened:
    """Gram-Schmidt on the Q_k side by side, which is accurate even where Ψ is nearly singular.

    Any square root of P_k serves as Q_k, so a projector serves as its own. Each `unused` model gets
    an imaginary sample by itself, which says nothing of the others.
    """
    (rows, n, blocks, groups, batch), fixed = Q.shape, len(layout.known)
    extra = -(-n // rows)
    alone = jnp.pad(factor.rows, [(0, extra * rows - n)] + [(0, 0)] * 3)
    alone = jnp.moveaxis(alone.reshape(rows, extra, n, blocks, batch), 1, 3)
    imagined = jnp.repeat(unused, layout.width, axis=0) & ~layout.is_known[:, None]
    imagined = jnp.pad(imagined.astype(Q.dtype), [(0, extra * rows - n), (0, 0)])
    repeats = [jnp.broadcast_to(counts, (rows, groups, batch)), imagined.reshape(rows, extra, -1)]
    repeats = jnp.concatenate(repeats, axis=1)[None, :, None]

    def inner(columns: Array, column: Array) -> Array:
        return total(contract(columns, repeats * column, 3), 1)[:, None, :, None]

    design = jnp.concatenate([Q, alone], axis=3).swapaxes(0, 1)[fixed:]
    Z, inverse = orthonormalise(design, inner, with_inverse=True)
    targets = factor.rows[: layout.width, fixed:] * factor.scale[: layout.width, None]
    inverse = inverse[:, :, :, 0]
    return Whitened(Z[:, :, :, :groups], product(inverse, targets.swapaxes(0, 1)), inverse)


def covariance_by_elimination(
    layout: Layout,
    factor: Factor,
    P: PerGroup,
    counts: Float[Array, "groups batch"],
    unused: Bool[Array, "models batch"],
) -> tuple[Float[Array, "blocks width width batch"], Bool[Array, " batch"]]:
    """What `whiten` gives for projectors, several times faster; and where it is as accurate.

    It takes 2 fW − WᵀΨW, which is stationary at W = Ψ⁻¹fᵀ, so the solve's error enters squared.
    """
    fixed, size = len(layout.known), jnp.max(counts, axis=0)
    imagined = (jnp.repeat(unused, layout.width, axis=0) & ~layout.is_known[:, None]).astype(
        P.dtype
    )
    alone = stored(factor.rows * jnp.sqrt(imagined * size[None])[:, None, None])
    Psi = (contract(P, counts[None, None, None], 3) + gram(alone))[fixed:, fixed:]
    f = (factor.rows[: layout.width, fixed:] * factor.scale[: layout.width, None]).swapaxes(0, 1)
    _, inverse = cholesky(Psi)
    W = product(inverse.swapaxes(0, 1), product(inverse, f))
    PW = contract(P[fixed:, :, None], W[:, None, :, :, None], 0)
    seen = contract(contract(PW[:, :, None], PW[:, None], 0), counts[None, None, None], 3)
    seen += gram(product(alone[:, fixed:], W))
    once = product(f.swapaxes(0, 1), W)
    condition = jnp.sum(inverse**2, axis=(0, 1, 2)) * size
    safe = (condition < 1e-6 / tolerances(P.dtype).eps) & jnp.all(
        diagonal(inverse) > 0, axis=(0, 1)
    )
    return jnp.moveaxis(once + once.swapaxes(0, 1) - seen, 2, 0), safe
