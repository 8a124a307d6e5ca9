"""The precisions of a plan on a working set of groups, with their slopes and curvature.

The information Ψ = Σ m_k Q_kᵀQ_k is never formed. Gram-Schmidt on the stacked Q_k gives
Z_k = Q_k Ψ^(−1/2) and r = Ψ^(−1/2) fᵀ. Then V = rᵀr, ∂V/∂m_k = −(Z_k r)ᵀ(Z_k r), and the second
derivatives are inner products of the y_k = Z_kᵀZ_k r.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.linalg import matmul, orthonormalise
from .problem import Problem, all_bases


class WorkingSet(NamedTuple):
    """The groups that may change, and the fixed information of the paid groups outside them."""

    indices: Int[Array, " chosen"]
    holds: Float[Array, "chosen models"]
    bases: Float[Array, "chosen blocks rows entries"] | None
    outside: Float[Array, "blocks entries entries"] | None
    outside_runs: Float[Array, " models"]


class Precisions(NamedTuple):
    values: Float[Array, " pieces"]
    slopes: Float[Array, "chosen pieces"]
    #: Minus the Hessian of piece j is the Gram matrix of `curvature[:, j]`, plus diag(`bend`).
    curvature: Float[Array, "chosen pieces rank"]
    bend: Float[Array, "chosen pieces"]
    #: The certificate's v, scaled so that any group's slope is a sum of ‖Q_k v‖².
    dual: Float[Array, "blocks entries targets"]
    #: On the scale of correlations.
    covariance: Float[Array, "blocks targets targets"]


def _triangular_factor(rows: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """R with RᵀR = rowsᵀrows, by a Gram-Schmidt process that tolerates any rank."""

    def project(columns: Array, j: Array) -> tuple[Array, Array]:
        norm = jnp.linalg.norm(columns[j])
        unit = columns[j] / jnp.where(norm > 0, norm, 1)
        products = jnp.where(jnp.arange(len(columns)) >= j, matmul(columns, unit), 0)
        return columns - jnp.outer(products, unit), products

    return lax.scan(project, rows.T, jnp.arange(rows.shape[1]))[1]


def working_set(
    problem: Problem,
    index: Int[Array, " chosen"],
    bases: Float[Array, "groups blocks rows entries"] | None,
    lower: Float[Array, " groups"],
) -> WorkingSet:
    others, outside = lower.at[index].set(0), None
    if problem.has_paid and len(index) < len(lower):
        assert bases is not None
        blocks, size = bases.shape[1], bases.shape[3]

        def compress() -> Array:
            rows = jnp.moveaxis(bases * jnp.sqrt(others)[:, None, None, None], 1, 0)
            return jax.vmap(_triangular_factor)(rows.reshape(blocks, -1, size))

        nothing = jnp.zeros((blocks, size, size), lower.dtype)
        outside = lax.cond(jnp.any(others > 0), compress, lambda: nothing)
    own = None if problem.bases is None else problem.bases[index]
    return WorkingSet(index, problem.holds[index], own, outside, matmul(others, problem.holds))


def _whiten_information(
    problem: Problem, chosen: WorkingSet, bases: Array, counts: Array
) -> tuple[Array, Array, Array]:
    """Z (blocks, entries, chosen, rows), r (blocks, entries, targets) and Ψ^(−1/2)."""
    n, blocks, rows, size = bases.shape
    known, targets = np.array(problem.known), problem.coefficients.shape[1]
    free, F = int(known.sum()), problem.whitened.rows
    unused = jnp.repeat(matmul(counts, chosen.holds) + chosen.outside_runs <= 0, targets) & ~known
    # A model that never runs gets imaginary samples on its own, which tell nothing of the others.
    design = [jnp.moveaxis(bases, 1, 0).reshape(blocks, -1, size), F]
    repeats = [jnp.repeat(counts, rows), jnp.where(unused, jnp.maximum(jnp.max(counts), 1), 0)]
    if chosen.outside is not None:
        design.append(chosen.outside)
        repeats.append(jnp.ones(size, counts.dtype))
    weights = jnp.concatenate(repeats)
    columns = jnp.concatenate(design, axis=1)[:, :, free:].mT
    Z, inverse = jax.vmap(lambda c: orthonormalise(c, lambda column: weights * column))(columns)
    root = matmul(inverse, F[:, :targets, free:].mT)
    return Z[:, :, : n * rows].reshape(blocks, -1, n, rows), root, inverse


def by_piece(problem: Problem, each: Float[Array, "*batch blocks targets"]) -> Array:
    """Sum over the targets of each piece."""
    flat = each.reshape(*each.shape[:-2], -1)
    return flat if problem.objective == "max" else jnp.sum(flat, axis=-1, keepdims=True)


def by_target(problem: Problem, each: Float[Array, "*batch pieces"]) -> Array:
    shape = problem.coefficients.shape if problem.objective == "max" else (1, 1)
    return each.reshape(*each.shape[:-1], *shape)


def precisions(
    problem: Problem,
    chosen: WorkingSet,
    counts: Float[Array, " chosen"],
    exact: Bool[Array, " chosen"],
    assumed: Float[Array, " chosen"],
) -> Precisions:
    """A group that is not `exact` has the second-order term of `assumed` samples at any count."""
    bases, sizes = chosen.bases, jnp.where(exact, jnp.maximum(counts, 2), assumed)
    if bases is None:
        bases = all_bases(problem.whitened, problem.entries[chosen.indices], sizes)
    Z, root, inverse = _whiten_information(problem, chosen, bases, counts)
    covariance = matmul(root.mT, root)
    r = root * jnp.sqrt(problem.coefficients)[:, None]
    if problem.objective == "logdet":
        kept = problem.coefficients[0] > 0
        basis, scaling = orthonormalise(r[0].T)
        r, total = basis.T[None], jnp.sum(kept.astype(r.dtype), keepdims=True)
        values = jnp.exp(2 * jnp.sum(jnp.log(jnp.where(kept, jnp.diagonal(scaling), 1))) / total)
    else:
        total = by_piece(problem, jnp.sum(r**2, axis=1))
        values = 1 / total
    factor = values / total

    # Products summed in place fuse into one loop, where tiny matrix products would not.
    seen = jnp.sum(Z[..., None] * r[:, :, None, None], axis=1)
    gained, bend = seen, jnp.zeros((len(counts), len(values)), r.dtype)
    if problem.whitened.second is not None:
        # A further sample also shrinks the second-order term of those before it.
        Q, m = bases[:, 0], sizes[:, None, None]
        shrunk = matmul(Q, matmul(problem.whitened.second, matmul(Q.mT, seen[0])))
        shrunk = jnp.where(exact[:, None, None], shrunk, 0) / (m - 1) ** 2
        gained = seen + (m * shrunk)[None]
        second = jnp.sum(2 * shrunk * (seen[0] / (m - 1) - m * shrunk), axis=1, keepdims=True)
        bend = jnp.maximum(by_piece(problem, second), 0) * factor[None]
    slopes = by_piece(problem, jnp.moveaxis(jnp.sum(seen * gained, axis=2), 1, 0))
    y = jnp.transpose(jnp.sum(Z[..., None] * gained[:, None], axis=3), (2, 0, 3, 1))
    # The part of y along r only rescales V, which leaves a precision straight.
    y -= by_target(problem, slopes / total[None])[..., None] * r.mT[None]
    if problem.objective == "logdet":
        y -= (1 - 0.5**0.5) * matmul(matmul(y, r[None]), r.mT[None])
    curvature = y.reshape(len(counts), len(values), -1) * jnp.sqrt(2 * factor)[None, :, None]
    dual = matmul(inverse.mT, r) * jnp.sqrt(by_target(problem, factor))[:, None]
    return Precisions(values, slopes * factor[None], curvature, bend, dual, covariance)


def all_slopes(
    problem: Problem,
    bases: Float[Array, "groups blocks rows entries"],
    dual: Float[Array, "blocks entries targets"],
    weights: Float[Array, " pieces"],
) -> Float[Array, " groups"]:
    """The slope of the weighted sum of the precisions, in every group."""
    v = dual * jnp.sqrt(by_target(problem, weights))[:, None]
    unknown = bases[..., sum(problem.known) :]
    seen = jnp.einsum("kbre,bet->kbrt", unknown, v, precision=lax.Precision.HIGHEST)
    return jnp.sum(seen**2, axis=(1, 2, 3))


def in_units(problem: Problem, covariance: Float[Array, "blocks targets targets"]) -> Array:
    """The covariance of all targets, in the caller's units."""
    blocks, targets = problem.coefficients.shape
    scale = jnp.where(problem.whitened.varies, problem.whitened.scale, 0)[:, :targets]
    scaled = covariance * scale[:, :, None] * scale[:, None]
    return scaled[0] if blocks == 1 else jnp.diag(scaled[:, 0, 0])
