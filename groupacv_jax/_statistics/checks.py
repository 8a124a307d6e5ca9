"""Checks of moments: errors where they are concrete, a `Fault` where they are traced."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.batch import positions, select
from .._core.linalg import cholesky, diagonal, identity_like, product
from .._core.tolerances import tolerances


class Fault(enum.IntEnum):
    NONE = 0
    NOT_FINITE = 1
    NOT_SYMMETRIC = 2
    INDEFINITE = 3


class Standardised(NamedTuple):
    """A covariance on the scale of correlations. Trailing axes are scenarios."""

    #: Symmetric. A constant variable appears as independent noise, which is just as useless.
    correlation: Float[Array, "n n *batch"]
    #: Standard deviations, and a stand-in for those that are zero.
    scale: Float[Array, "n *batch"]
    varies: Bool[Array, "n *batch"]
    #: The `Fault` that each entry shows by itself.
    faults: Int[Array, "n n *batch"]


def standardise(matrix: Any, width: int = 1, xp: Any = jnp) -> Standardised:
    """Scale a covariance that has `width` variables per model. `xp` is NumPy or `jax.numpy`."""
    n = len(matrix)
    limits = tolerances(matrix.dtype)
    on_diagonal = np.eye(n, dtype=bool).reshape((n, n) + (1,) * (matrix.ndim - 2))
    variance = xp.where(on_diagonal, matrix, 0).sum(axis=0)
    varies = variance > 0
    # A variance that is not positive has no scale of its own, so judge it by model 0's.
    reference = xp.concatenate([xp.abs(variance[:width])] * (n // width))
    scale = xp.sqrt(xp.where(varies, variance, xp.where(reference > 0, reference, 1)))
    scaled = matrix / scale[:, None] / scale[None]
    mirrored = xp.swapaxes(scaled, 0, 1)
    both_vary = varies[:, None] & varies[None]
    largest = xp.where(both_vary, 1 + limits.indefiniteness, limits.resolution).astype(scale.dtype)
    faults = xp.where(xp.abs(scaled) > largest, np.int32(Fault.INDEFINITE), np.int32(Fault.NONE))
    asymmetric = xp.abs(scaled - mirrored) > limits.asymmetry
    faults = xp.where(asymmetric, np.int32(Fault.NOT_SYMMETRIC), faults)
    faults = xp.where(xp.isfinite(matrix), faults, np.int32(Fault.NOT_FINITE))
    correlation = xp.where(on_diagonal, 1, xp.where(both_vary, (scaled + mirrored) / 2, 0))
    return Standardised(correlation, scale, varies, faults)


def first_fault(faults: Int[Array, "..."], axis: Any = None) -> Int[Array, "..."]:
    """The most basic of several faults: the lowest that is not `Fault.NONE`."""
    return jnp.min(jnp.where(faults == 0, len(Fault), faults), axis=axis) % len(Fault)


class Factored(NamedTuple):
    """A covariance with its rounding errors mended. A faulty one becomes the identity."""

    covariance: Float[Array, "n n *batch"]
    #: The standard deviations.
    scale: Float[Array, "n *batch"]
    #: The Cholesky factor of the correlation, and its inverse.
    lower: Float[Array, "n n *batch"]
    inverse: Float[Array, "n n *batch"]
    fault: Int[Array, "*batch"]


def factorise(
    matrix: Float[Array, "n n *batch"], width: int, first: tuple[int, ...] = ()
) -> Factored:
    """Check, mend and factorise a covariance. The variables `first` are eliminated first."""
    identity = identity_like(matrix)
    correlation, scale, varies, faults = standardise(matrix, width)
    fault = first_fault(faults, axis=(0, 1))
    correlation = select(fault == 0, correlation, identity)
    order = np.argsort(~np.isin(np.arange(len(matrix)), first), kind="stable")
    lower, inverse, shift = _shifted_cholesky(
        correlation[order][:, order] if first else correlation
    )
    if first:
        lower, inverse = lower[np.argsort(order)], inverse[:, np.argsort(order)]
    fault = jnp.where(shift < jnp.inf, fault, np.int32(Fault.INDEFINITE))
    scale = select(fault == 0, jnp.where(varies, scale, 0), jnp.ones_like(scale))
    mended = select(fault == 0, correlation + shift[None, None] * identity, identity)
    return Factored(mended * scale[:, None] * scale[None], scale, lower, inverse, fault)


def repair(matrix: Float[Array, "n n"], width: int) -> tuple[Float[Array, "n n"], Int[Array, ""]]:
    """The mended covariance, and its fault."""
    factored = factorise(matrix, width)
    return factored.covariance, factored.fault


@jax.custom_jvp
def _shifted_cholesky(correlation: Float[Array, "n n *batch"]) -> tuple[Array, Array, Array]:
    """`cholesky` after the least shift of the diagonal that makes it safe, and that shift.

    The shift is zero for any matrix that the precision resolves, and infinite if rounding cannot
    explain it. Otherwise it gives each model a trace of independent noise. That treats duplicates
    correctly: their difference becomes known, almost exactly, once they share a sample.
    """
    limits, identity = tolerances(correlation.dtype), identity_like(correlation)

    def attempt(state: tuple) -> tuple:
        shift, safe, _ = state
        larger = jnp.where(shift < 0, 0, jnp.maximum(10 * shift, limits.resolution))
        shift = jnp.where(safe, shift, larger)
        factors = cholesky(correlation + shift[None, None] * identity, limits.resolution / 2)
        return shift, jnp.all(diagonal(factors[0]) > 0, axis=0), factors

    none = jnp.full_like(correlation[0, 0], -1)
    shift, safe, factors = lax.while_loop(
        lambda state: jnp.any(~state[1] & (state[0] < limits.indefiniteness)),
        attempt,
        (none, none > 0, (identity, identity)),
    )
    return *select(safe, factors, (identity, identity)), jnp.where(safe, shift, jnp.inf)


@_shifted_cholesky.defjvp
def _shifted_cholesky_jvp(primals: tuple, tangents: tuple) -> tuple:
    lower, inverse, shift = _shifted_cholesky(*primals)
    index = positions(len(lower), lower.ndim)
    half = jnp.asarray((np.sign(index - index.swapaxes(0, 1)) + 1) / 2, lower.dtype)
    change = half * product(inverse, product(tangents[0], inverse.swapaxes(0, 1)))
    changes = product(lower, change), -product(change, inverse), jnp.zeros_like(shift)
    return (lower, inverse, shift), changes


def check_square(name: str, matrix: np.ndarray | Array) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(
            f"{name} must be a square matrix, but its shape is {matrix.shape}. Give one row and "
            "one column per model. For samples use from_pilot; for a batch, jax.vmap or sweep."
        )


def check_covariances(name: str, stack: np.ndarray, width: int) -> None:
    """`check_covariance` for each of many matrices, at the speed of one call."""
    with np.errstate(all="ignore"):
        correlation, _, _, faults = standardise(np.moveaxis(stack, 0, -1), width, np)
    correlation = np.moveaxis(np.where(faults == 0, correlation, 0), -1, 0).astype(float)
    indefinite = np.linalg.eigvalsh(correlation)[:, 0] < -tolerances(stack.dtype).indefiniteness
    for index in np.flatnonzero(faults.any(axis=(0, 1)) | indefinite):
        check_covariance(f"{name}[{index}]", stack[index], width)


def check_covariance(name: str, matrix: np.ndarray | Array, width: int) -> None:
    """Refuse a concrete matrix that is no covariance. A traced one is left to `repair`."""
    if not isinstance(matrix, np.ndarray):
        return
    with np.errstate(all="ignore"):
        correlation, _, _, faults = standardise(matrix, width, np)
    for i, j in np.argwhere(faults == Fault.NOT_FINITE)[:1]:
        raise ValueError(
            f"{name} is not finite: entry [{i}, {j}] is {matrix[i, j]}. Remove failed runs from "
            "the samples that it was computed from, or leave that model out."
        )
    for i, j in np.argwhere(faults == Fault.NOT_SYMMETRIC)[:1]:
        raise ValueError(
            f"{name} is not symmetric: entry [{i}, {j}] is {matrix[i, j]:.9g} but [{j}, {i}] is "
            f"{matrix[j, i]:.9g}. Fill in both triangles with the same values."
        )
    remedy = (
        "No distribution has such moments. Compute all entries from the same samples, as "
        "from_pilot does, and keep all their digits."
    )
    for i in np.flatnonzero(np.diag(faults))[:1]:
        raise ValueError(
            f"{name} is indefinite (not positive semidefinite): the variance at [{i}, {i}] is "
            f"negative, {matrix[i, i]:.6g}. {remedy}"
        )
    for i, j in np.argwhere(faults == Fault.INDEFINITE)[:1]:
        raise ValueError(
            f"{name} is indefinite (not positive semidefinite): entry [{i}, {j}] implies a "
            f"correlation beyond ±1. {remedy}"
        )
    least = np.linalg.eigvalsh(np.asarray(correlation, dtype=float))[0]
    if least < -tolerances(matrix.dtype).indefiniteness:
        raise ValueError(
            f"{name} is indefinite (not positive semidefinite): its correlation matrix has the "
            f"eigenvalue {least:.3g}. {remedy}"
        )
