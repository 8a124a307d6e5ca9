"""Stand-in covariances for pairs of models that never run together."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

_ROUNDING = 1e-13


def complete(
    covariance: Float[np.ndarray, "models models"], pairs: Sequence[tuple[int, int]]
) -> Float[np.ndarray, "models models"]:
    """Fill in the entries of `pairs` so that the matrix is positive semidefinite.

    A plan that keeps the pairs apart does not depend on these entries, but zeros there would
    make most matrices indefinite. Newton's method maximises log det(C + tI) over them while the
    shift t falls to zero, which stays accurate where C is nearly singular.
    """
    if not pairs:
        return covariance
    i, j = np.array(pairs).T
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 0, scale, 1.0)
    C = covariance / np.outer(scale, scale)
    C[i, j] = C[j, i] = 0.0
    shift = max(0.0, -np.linalg.eigvalsh(C)[0]) + 1.0
    for _ in range(2000):
        eigenvalues, vectors = np.linalg.eigh(C)
        margin = eigenvalues[0] + shift
        if eigenvalues[0] > 0 or margin < _ROUNDING:
            break
        # With (C + tI)⁻¹ = WWᵀ the Newton step fits Wᵀ(step)W to I by least squares.
        W = vectors / np.sqrt(eigenvalues + shift)
        basis = W[i, :, None] * W[j, None, :]
        basis = (basis + basis.transpose(0, 2, 1)).reshape(len(i), -1).T
        step = np.linalg.lstsq(basis, np.eye(len(C)).ravel(), rcond=1e-15)[0]
        decrement = np.linalg.norm(basis @ step)
        if decrement < 0.25:
            shift -= margin / 2
        else:
            C[i, j] = C[j, i] = C[i, j] + step / (1 + decrement)
    if np.linalg.eigvalsh(C)[0] < -1e-8:
        raise ValueError(
            "the covariances of the pairs that can be coupled contradict each other: no "
            "distribution has them; estimate them again, or choose fewer models with --models"
        )
    completed = covariance.copy()
    completed[i, j] = completed[j, i] = C[i, j] * scale[i] * scale[j]
    return completed
