"""Checks of moments: errors where they are concrete, a `Fault` where they are traced."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import least_shift, tolerances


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
    diagonal = np.eye(n, dtype=bool).reshape((n, n) + (1,) * (matrix.ndim - 2))
    variance = xp.where(diagonal, matrix, 0).sum(axis=0)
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
    correlation = xp.where(diagonal, 1, xp.where(both_vary, (scaled + mirrored) / 2, 0))
    return Standardised(correlation, scale, varies, faults)


def first_fault(faults: Int[Array, "..."], axis: Any = None) -> Int[Array, "..."]:
    """The most basic of several faults: the lowest that is not `Fault.NONE`."""
    return jnp.min(jnp.where(faults == 0, len(Fault), faults), axis=axis) % len(Fault)


def repair(matrix: Float[Array, "n n"], width: int) -> tuple[Float[Array, "n n"], Int[Array, ""]]:
    """The covariance with its rounding errors mended, and its fault. A faulty one becomes I."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    fault = first_fault(standardise(matrix, width).faults)
    correlation, scale, varies, _ = standardise(jnp.where(fault == 0, matrix, identity), width)
    shift, definite = least_shift(correlation)
    fault = jnp.where(definite, fault, np.int32(Fault.INDEFINITE))
    scale = jnp.where(varies, scale, 0)
    mended = (correlation + shift * identity) * jnp.outer(scale, scale)
    return jnp.where(fault == 0, mended, identity), fault


def check_square(name: str, matrix: np.ndarray | Array) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(
            f"{name} must be a square matrix, but its shape is {matrix.shape}. Give one row and "
            "one column per model. For samples use from_pilot; for a batch, jax.vmap or sweep."
        )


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
