"""Factorisations for small, nearly singular covariances.

They are loops of array operations, not LAPACK calls, which are slow on batches of tiny matrices
and return NaN where a pivot vanishes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float


class Tolerances(NamedTuple):
    """What counts as rounding error, on the scale of correlations."""

    asymmetry: float
    indefiniteness: float
    #: The smallest eigenvalue that is told apart from zero.
    resolution: float


def tolerances(dtype: Any) -> Tolerances:
    # Double precision leaves room for moments that were once stored in single precision.
    if np.dtype(dtype) == np.float64:
        return Tolerances(asymmetry=1e-5, indefiniteness=1e-6, resolution=2e-13)
    return Tolerances(asymmetry=1e-4, indefiniteness=1e-4, resolution=2e-6)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which accelerators do not give single precision by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class Cholesky(NamedTuple):
    lower: Float[Array, "n n"]
    inverse: Float[Array, "n n"]
    complete: Bool[Array, ""]


def cholesky(matrix: Float[Array, "n n"], resolution: float) -> Cholesky:
    """The Cholesky factor of a matrix whose diagonal is near one, and the factor's inverse.

    Pivot j is the variance of a combination x of the first j variables. Where that is below
    `resolution * |x|²` it is rounding error: the variable is left out, its column of `lower` and
    row of `inverse` are zero, and `complete` is false.
    """
    n = matrix.shape[0]
    index = jnp.arange(n)

    def eliminate(rows: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        row = rows[j]
        kept = row[j] > resolution * jnp.sum(row[n:] ** 2)
        row = jnp.where(kept, row * lax.rsqrt(jnp.where(kept, row[j], 1)), 0)
        return rows - jnp.outer(jnp.where(index > j, row[:n], 0), row), (row, kept)

    augmented = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    _, (rows, kept) = lax.scan(eliminate, augmented, index)
    return Cholesky(jnp.tril(rows[:, :n].T), rows[:, n:], jnp.all(kept))


def solve_semidefinite(
    matrix: Float[Array, "n n"], right: Float[Array, "n columns"]
) -> Float[Array, "n columns"]:
    """A solution of a consistent, perhaps singular system, with implicit derivatives."""
    resolution = 8 * float(jnp.finfo(matrix.dtype).eps)
    inverse = cholesky(lax.stop_gradient(matrix), resolution).inverse
    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x),
        right,
        lambda _, b: matmul(inverse.T, matmul(inverse, b)),
        symmetric=True,
    )


def least_shift(correlation: Float[Array, "n n"]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """What to add to the diagonal to make it safely definite, and whether rounding explains it.

    The shift is zero for any matrix that the precision resolves. Otherwise it gives each model a
    trace of independent noise. That treats duplicates correctly: their difference becomes known,
    almost exactly, when they share a sample, and not before.
    """
    correlation = lax.stop_gradient(correlation)
    limits = tolerances(correlation.dtype)
    identity = jnp.eye(len(correlation), dtype=correlation.dtype)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = next_shift(state[0])
        return shift, cholesky(correlation + shift * identity, limits.resolution / 2).complete

    return lax.while_loop(
        lambda state: ~state[1] & (state[0] < limits.indefiniteness),
        attempt,
        (jnp.asarray(-1, correlation.dtype), jnp.asarray(False)),
    )


def next_shift(shift: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The shifts to try, from -1: zero, the resolution, then ten times the one before."""
    return jnp.where(shift < 0, 0, jnp.maximum(10 * shift, tolerances(shift.dtype).resolution))


def orthonormalise(
    rows: Float[Array, "n width"], metric: Callable[[Array], Array] = lambda row: row
) -> tuple[Float[Array, "n width"], Float[Array, "n n"]]:
    """Modified Gram-Schmidt: returns Q, with Q metric(Q)ᵀ = I, and X, with Q = X rows.

    Zero rows stay zero. Unlike a Cholesky factor of the Gram matrix, this does not square the
    condition number.
    """
    n, width = rows.shape
    index = jnp.arange(n)

    def project(state: Array, j: Array) -> tuple[Array, None]:
        products = matmul(state[:, :width], metric(state[j, :width]))
        kept = products[j] > 0
        inverse_norm = jnp.where(kept, lax.rsqrt(jnp.where(kept, products[j], 1)), 0)
        unit = state[j] * inverse_norm
        state = state - jnp.outer(jnp.where(index > j, products * inverse_norm, 0), unit)
        return state.at[j].set(unit), None

    augmented = jnp.concatenate([rows, jnp.eye(n, dtype=rows.dtype)], axis=1)
    state, _ = lax.scan(jax.checkpoint(project), augmented, index)  # pyright: ignore
    return state[:, :width], state[:, width:]
