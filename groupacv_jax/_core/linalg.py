"""Factorisations for small, nearly singular matrices. Any batch axes come last.

They are loops of array operations, not LAPACK calls, which are slow on batches of tiny matrices
and return NaN where a pivot vanishes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from . import control
from .batch import contract, pick, positions
from .tolerances import tolerances

#: From this size on LAPACK is much faster than elimination.
_LAPACK_SIZE = 128


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b` at full precision, which accelerators do not give single precision by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def product(a: Float[Array, "i k *batch"], b: Float[Array, "k j *batch"]) -> Array:
    """The matrix product over the first two axes."""
    return contract(a[:, :, None], b[None], 1)


def identity_like(matrix: Float[Array, "n n *batch"]) -> Float[Array, "n n *batch"]:
    index = positions(len(matrix), matrix.ndim)
    return jnp.broadcast_to(index == index.swapaxes(0, 1), matrix.shape).astype(matrix.dtype)


def diagonal(matrix: Float[Array, "n n *batch"]) -> Float[Array, "n *batch"]:
    return matrix.reshape(-1, *matrix.shape[2:])[:: len(matrix) + 1]


def cholesky(matrix: Float[Array, "n n *batch"], resolution: float = 0.0) -> tuple[Array, Array]:
    """The lower Cholesky factor of a matrix whose diagonal is near one, and the factor's inverse.

    Pivot j is the variance of a combination x of the first j variables. Where that is below
    `resolution * |x|²` it is rounding error, and the variable is left out: its column of the factor
    and its row of the inverse are zero.
    """
    n = len(matrix)
    index = positions(n, matrix.ndim)

    def eliminate(j: int, rows: Array) -> Array:
        row = pick(rows, j)
        kept = pick(row, j) > resolution * jnp.sum(row[n:] ** 2, axis=0)
        row = jnp.where(kept[None], row / jnp.sqrt(jnp.where(kept, pick(row, j), 1))[None], 0)
        below = jnp.where(index > j, row[:n, None] * row[None], 0)
        return jnp.where(index == j, row[None], rows - below)

    rows = control.fori_loop(
        0, n, eliminate, jnp.concatenate([matrix, identity_like(matrix)], axis=1)
    )
    return jnp.where(index >= index.swapaxes(0, 1), rows[:, :n].swapaxes(0, 1), 0), rows[:, n:]


def solve(
    matrix: Float[Array, "n n *batch"], right: Float[Array, "n columns *batch"]
) -> Float[Array, "n columns *batch"]:
    """Solve a consistent semidefinite system, leaving out the pivots that are rounding error."""
    n, negligible = len(matrix), 16 * tolerances(matrix.dtype).eps
    if n >= _LAPACK_SIZE:
        return _solve_large(matrix, right, n * negligible / 16)
    index, least = positions(n, matrix.ndim), negligible * diagonal(matrix)

    def eliminate(j: int, rows: Array) -> Array:
        row, column = pick(rows, j), pick(rows, j, axis=1)
        pivot = pick(row, j)
        row = (row / jnp.where(pivot > pick(least, j), pivot, jnp.inf)[None])[None]
        return jnp.where(index == j, row, rows - column[:, None] * row)

    # A loop, because XLA fuses written-out steps into one another and repeats their work.
    return control.fori_loop(0, n, eliminate, jnp.concatenate([matrix, right], axis=1))[:, n:]


def _solve_large(matrix: Array, right: Array, ridge: float) -> Array:
    size = diagonal(matrix)
    scale = jnp.where(size > 0, lax.rsqrt(size), 0)[:, None]
    scaled = matrix * scale * scale.swapaxes(0, 1) + ridge * identity_like(matrix)
    scaled, right = (jnp.moveaxis(x, (0, 1), (-2, -1)) for x in (scaled, scale * right))
    solution = jax.scipy.linalg.cho_solve((lax.linalg.cholesky(scaled), True), right)
    return scale * jnp.moveaxis(solution, (-2, -1), (0, 1))


def solve_implicitly(
    matrix: Float[Array, "n n"], right: Float[Array, "n columns"]
) -> Float[Array, "n columns"]:
    """A solution of a consistent, perhaps singular system, with implicit derivatives."""
    inverse = cholesky(lax.stop_gradient(matrix), 8 * tolerances(matrix.dtype).eps)[1]
    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x),
        right,
        lambda _, b: matmul(inverse.T, matmul(inverse, b)),
        symmetric=True,
    )


def invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a matrix that need not be definite, by elimination with row pivoting."""

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        rows, unused = state
        pivot = jnp.argmax(jnp.where(unused, jnp.abs(rows[:, j]), -1))
        row = jnp.where(rows[pivot, j] == 0, 0, rows[pivot] / rows[pivot, j])
        is_pivot = jnp.arange(n) == pivot
        rows = jnp.where(is_pivot[:, None], row[None], rows - jnp.outer(rows[:, j], row))
        return (rows, unused & ~is_pivot), pivot

    n = len(matrix)
    start = jnp.hstack([matrix, identity_like(matrix)]), jnp.ones(n, bool)
    (rows, _), pivots = control.scan(eliminate, start, jnp.arange(n))
    return rows[pivots, n:]


def orthonormalise(
    rows: Float[Array, "n width *rest"],
    inner: Callable[[Array, Array], Array] | None = None,
    *,
    with_inverse: bool = False,
) -> tuple[Float[Array, "n ..."], ...]:
    """Modified Gram-Schmidt: orthonormal rows Q, and `with_inverse` also the X with Q = X rows.

    `inner(rows, row)` gives the inner products, with the axes that it sums over kept at length one.
    Zero rows stay zero. Unlike a Cholesky factor of the Gram matrix, this does not square the
    condition number.
    """
    inner = inner or (lambda rows, row: contract(rows, row, 1)[:, None])
    n, index = len(rows), positions(len(rows), rows.ndim)

    def project(j: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        products = inner(state[0], pick(state[0], j)[None])
        square = pick(products, j)[None]
        square = jnp.where(square > 0, square, 1)
        kept = jnp.where(index == j, lax.rsqrt(square), 1)
        removed = jnp.where(index > j, products, 0) / square
        return tuple(kept * x - removed * pick(x, j)[None] for x in state)

    start: tuple[Array, ...] = (rows,)
    if with_inverse:
        rest = jax.eval_shape(inner, rows, rows[:1]).shape[2:]
        start += (identity_like(jnp.zeros((n, n, *rest), rows.dtype)),)
    return control.fori_loop(0, n, jax.checkpoint(project), start)  # pyright: ignore
