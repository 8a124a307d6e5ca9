"""Each variable regressed on those before it, in NumPy, for batches of small scatter matrices."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._statistics.observed import Pattern

#: A residual below this share of a variable's own variance is rounding error.
RESOLUTION = 1e-13
#: A regression needs this many samples beyond its entries for its error to have a finite variance
#: even when one sample is deleted.
SPARE_SAMPLES = 3
#: With this many its error has a finite variance.
LEAST_SPARE_SAMPLES = 2


def diagonal(matrices: Float[np.ndarray, "*batch n n"]) -> Float[np.ndarray, "*batch n"]:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def regress(
    scatter: Float[np.ndarray, "*batch n n"], reference: Float[np.ndarray, "*#batch n"]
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
        rounding = RESOLUTION * np.einsum("...i,...i,...i", row[..., n:], row[..., n:], reference)
        kept = (row[..., j] > rounding) & (reference[..., j] > 0)
        residuals[..., j] = np.where(kept, row[..., j], 0)
        slopes = row[..., j + 1 : n] / np.where(kept, row[..., j], np.inf)[..., None]
        rows[..., j + 1 :, :] -= slopes[..., None] * row[..., None, :]
    return rows[..., n:], residuals


def refit_penalty(samples: np.ndarray | float, predictors: np.ndarray | int) -> np.ndarray:
    """How far a regression's error on new samples exceeds its error on the `samples` it was fit to.

    One factor restores the degrees of freedom that the fit used. The other is the price of its
    estimated slopes (Lavenberg and Welch's loss factor for control variates).
    """
    left = np.maximum(samples - 1 - np.asarray(predictors), 1)
    return np.maximum(samples - 1, 1) / left * np.maximum(samples - 2, 1) / np.maximum(left - 1, 1)


def supported(
    models: Pattern, width: int, samples: Callable[[Pattern], int], runs: np.ndarray, spare: int
) -> Pattern:
    """Predictors and then their model, less predictors until there are `samples` to fit them."""
    while len(models) > 1:
        # The first predictor gains so much that it is worth a noisier error bar.
        needed = len(models) * width + (spare if len(models) > 2 else LEAST_SPARE_SAMPLES)
        count = samples(models)
        if count >= 2 * needed:
            break

        def merit(place: int, models: Pattern = models) -> tuple[int, bool, int]:
            # Drop the predictor that frees most samples. Failing that, one with no more runs than
            # the model, which is of no help, or the one with most, which tends to be the coarsest.
            rest = models[:place] + models[place + 1 :]
            return samples(rest), runs[models[place]] == runs[models[-1]], -place

        place = max(range(len(models) - 1), key=merit)
        rest = models[:place] + models[place + 1 :]
        # A predictor that can be fitted is given up only for many more samples.
        if count >= needed and samples(rest) < 2 * count:
            break
        models = rest
    return models
