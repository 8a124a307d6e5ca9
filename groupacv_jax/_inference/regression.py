"""Each variable regressed on those before it, in NumPy, for batches of small scatter matrices."""

import numpy as np
from jaxtyping import Float

#: A residual below this share of a variable's own variance is rounding error.
RESOLUTION = 1e-13


def regress(
    scatter: Float[np.ndarray, "*batch n n"], reference: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "*batch n n"], Float[np.ndarray, "*batch n"]]:
    """The unit lower triangle that maps variables to their residuals, and those residuals' scatter.

    A variable that the earlier ones explain to within the rounding error of `reference`, its
    scatter before any sample was deleted, has a residual of zero and predicts nothing.
    """
    n = scatter.shape[-1]
    rows = np.concatenate([scatter, np.broadcast_to(np.eye(n), scatter.shape)], axis=-1)
    residuals = np.zeros(scatter.shape[:-1])
    for j in range(n):
        row = rows[..., j, :]
        kept = (row[..., j] > RESOLUTION * (row[..., n:] ** 2 @ reference)) & (reference[j] > 0)
        residuals[..., j] = np.where(kept, row[..., j], 0)
        slopes = row[..., j + 1 : n] / np.where(kept, row[..., j], np.inf)[..., None]
        rows[..., j + 1 :, :] -= slopes[..., None] * row[..., None, :]
    return rows[..., n:], residuals


def refit_penalty(samples: float, predictors: np.ndarray | int) -> np.ndarray:
    """How far a regression's error on new samples exceeds its error on the `samples` it was fit to.

    One factor restores the degrees of freedom that the fit used. The other is the price of its
    estimated slopes (Lavenberg and Welch's loss factor for control variates).
    """
    left = np.maximum(samples - 1 - np.asarray(predictors), 1)
    return max(samples - 1, 1) / left * max(samples - 2, 1) / np.maximum(left - 1, 1)
