"""Ridge regression on batches of small scatter matrices, in NumPy.

The penalty is the empirical Bayes choice: slopes on standardised predictors have one normal prior,
whose variance maximises the marginal likelihood. Predictors that plainly help keep their
least-squares slopes, many alike ones act as their average, and useless ones get no weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .observed import Pattern

#: A residual below this share of a variable's own variance is rounding error.
RESOLUTION = 1e-13
#: A regression needs this many samples beyond its entries for its error to have a finite variance
#: even when one sample is deleted.
SPARE_SAMPLES = 3
#: The penalties that are tried, for predictors of unit scatter. The last leaves no slope at all.
_PENALTIES = np.append(10 ** np.arange(-14, 2.1, 1 / 3), np.inf)
#: A penalty that would save fewer degrees of freedom than this is dropped.
_NEGLIGIBLE = 0.05
#: The penalties are tried on this many blocks at a time, so that a field's work stays in the cache.
_MOST_BLOCKS = 512


def diagonal(matrices: Float[np.ndarray, "*batch n n"]) -> Float[np.ndarray, "*batch n"]:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


class Regression(NamedTuple):
    """Some responses, each with its own penalty, on the same predictors."""

    slopes: Float[np.ndarray, "blocks responses predictors"]
    #: The scatter that the slopes leave.
    residual: Float[np.ndarray, "blocks responses responses"]
    #: The effective number of slopes.
    used: Float[np.ndarray, "blocks responses"]
    #: From centred predictors to principal components, and those components' inverse scatter.
    axes: Float[np.ndarray, "blocks predictors components"]
    inverse: Float[np.ndarray, "blocks responses components"]

    def on_rows(
        self, centred: Float[np.ndarray, "blocks samples entries"], samples: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals and leverages, (blocks, samples, responses), and the components."""
        predictors = self.slopes.shape[2]
        x, y = centred[..., :predictors], centred[..., predictors:]
        if not predictors:
            return y, np.full((1, 1, 1), 1 / samples), x
        components = product(x, self.axes)
        leverage = 1 / samples + product(components**2, self.inverse.mT)
        return y - product(x, self.slopes.mT), leverage, components


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`a @ b`, which has a fixed price for each block even when there is nothing to sum."""
    return a * b if a.shape[-1] == 1 else a @ b


def regress(
    scatter: Float[np.ndarray, "blocks entries entries"],
    responses: int,
    samples: Float[np.ndarray, " #blocks"],
    *,
    penalised: bool = True,
) -> Regression:
    """The last entries on the others, from the scatter of the `samples` about their mean."""
    blocks, p = len(scatter), scatter.shape[1] - responses
    yy = scatter[:, p:, p:]
    if not p:
        nothing = np.zeros((blocks, responses, 0))
        return Regression(nothing, yy, np.zeros((blocks, responses)), nothing[:, :0], nothing)
    scale = np.sqrt(np.maximum(diagonal(scatter)[:, :p], 0))
    scale = np.where(scale > 0, scale, np.inf)
    sizes, axes = np.linalg.eigh(scatter[:, :p, :p] / scale[:, :, None] / scale[:, None])
    kept = sizes > RESOLUTION * p
    sizes, axes = np.where(kept, sizes, 1), axes * kept[:, None] / scale[:, :, None]
    cross = scatter[:, p:, :p] @ axes
    penalty = np.zeros((blocks, responses))
    if penalised:
        penalty = _likeliest(sizes * kept, cross**2 / sizes[:, None], diagonal(yy), samples)
    inverse = kept[:, None] / (sizes[:, None] + penalty[..., None])
    fitted = cross * inverse
    residual = yy - fitted @ cross.mT - cross @ fitted.mT + (fitted * sizes[:, None]) @ fitted.mT
    own = np.arange(responses)
    residual[:, own, own] = np.maximum(diagonal(residual), 0)
    return Regression(fitted @ axes.mT, residual, (inverse * sizes[:, None]).sum(2), axes, inverse)


def _likeliest(
    sizes: Float[np.ndarray, "blocks components"],
    explained: Float[np.ndarray, "blocks responses components"],
    total: Float[np.ndarray, "blocks responses"],
    samples: Float[np.ndarray, " #blocks"],
) -> Float[np.ndarray, "blocks responses"]:
    """The penalty, given each component's scatter and what it explains of each response's."""
    if len(sizes) > _MOST_BLOCKS:
        arrays = sizes, explained, total, np.broadcast_to(samples, len(sizes))
        starts = range(0, len(sizes), _MOST_BLOCKS)
        return np.vstack([_likeliest(*(x[k : k + _MOST_BLOCKS] for x in arrays)) for k in starts])
    ratios = sizes[:, :, None] / _PENALTIES
    left = 1 / (1 + ratios)
    used, n = (1 - left).sum(axis=1), np.reshape(samples, (-1, 1))
    least = np.maximum(total - explained.sum(axis=2), RESOLUTION * total)
    misfit = np.log(np.maximum(least[..., None] + explained @ left, 1e-300))
    # A fit that nearly interpolates can be likely by chance, and leaves nothing to measure its
    # error by. So the prior on the penalty falls with the price of the slopes.
    spare = n - 2 - used
    price = np.where(spare > 0.9, 2 * np.log(np.maximum(n - 2, 1) / np.maximum(spare, 0.9)), np.inf)
    price[:, -1] = 0
    score = (np.log1p(ratios).sum(axis=1) + price)[:, None] + (n[..., None] - 1) * misfit
    best = np.where(total > 0, np.argmin(score, axis=2), -1)
    saved = np.count_nonzero(sizes, axis=1)[:, None] - np.take_along_axis(used, best, 1)
    return np.where(saved < _NEGLIGIBLE, 0, _PENALTIES[best])


def whitener(
    covariance: Float[np.ndarray, "blocks n n"], least: Float[np.ndarray, "blocks n"]
) -> Float[np.ndarray, "blocks n n"]:
    """The lower triangle that makes the variables independent with unit variance.

    What the earlier ones leave of a variable is taken to have at least the variance `least`.
    """
    n = covariance.shape[-1]
    rows = np.concatenate([covariance, np.broadcast_to(np.eye(n), covariance.shape)], axis=-1)
    for j in range(n):
        rows[:, j] /= np.sqrt(np.maximum(rows[:, j, j], least[:, j]))[:, None]
        rows[:, j + 1 :] -= rows[:, j, j + 1 : n, None] * rows[:, j, None]
    return rows[..., n:]


def refit_penalty(samples: np.ndarray | float, used: np.ndarray | float) -> np.ndarray:
    """How far a regression's error on new samples exceeds its error on the `samples` it was fit to.

    One factor restores the degrees of freedom that the fit `used`. The other is the price of its
    estimated slopes (Lavenberg and Welch's loss factor for control variates).
    """
    left = np.maximum(samples - 1 - np.asarray(used), 1)
    return np.maximum(samples - 1, 1) / left * np.maximum(samples - 2, 1) / np.maximum(left - 1, 1)


def supported(models: Pattern, width: int, samples: Callable[[Pattern], int]) -> Pattern:
    """Predictors and then their model, less any predictor that leaves it too few `samples`."""
    while len(models) > 1 and (count := samples(models)) < 2 * (
        len(models) * width + SPARE_SAMPLES
    ):
        others = (models[:place] + models[place + 1 :] for place in range(len(models) - 1))
        rest = max(others, key=samples)
        if samples(rest) < max(2 * count, 1):
            break
        models = rest
    return models
