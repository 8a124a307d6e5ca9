"""The size and the shape of an estimate's error, from the shares of independent sets of samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._statistics.definition import Limits, Prior
from .tally import Tally, column, places, scatter_of, square

#: Up to this many targets, an estimate has their covariance.
MOST_COVARYING = 256
#: Skewness and kurtosis count from this many of their standard errors for normal samples, and fully
#: from one more. So samples that look normal keep Student's interval, which is exact for them.
_SIGNIFICANT = 2.5
#: What models leave unexplained in each other is seldom normal, and a few samples cannot show it.
#: So with several models this many samples of this excess kurtosis are imagined.
_IMAGINED_SAMPLES, _IMAGINED_EXCESS = 8, 9
#: Below these degrees of freedom, a share of the variance is too noisy to weigh by its size.
_FEW_DEGREES = 3
#: An indicator has two values, and three where a quantile interpolates between two indicators.
_INDICATOR_VALUES = 3


class Combined(NamedTuple):
    """A weighted sum of the samples in some tallies."""

    value: Float[np.ndarray, "blocks width"]
    #: For each tally, the weights on one of its samples' influence values.
    weights: list[Float[np.ndarray, "blocks width entries"]]
    #: Each tally's share of the variance, its degrees of freedom, and the samples it rests on.
    parts: Float[np.ndarray, "tallies blocks width"]
    freedom: Float[np.ndarray, " tallies"]
    support: Int[np.ndarray, " tallies"]

    @classmethod
    def joined(cls, batches: Sequence["Combined"]) -> "Combined":
        """One result from those for batches of blocks."""
        value, weights, parts, freedom, support = zip(*batches, strict=True)
        weights = [np.concatenate(each) for each in zip(*weights, strict=True)]
        return cls(np.concatenate(value), weights, np.hstack(parts), freedom[0], support[0])


class Fit(NamedTuple):
    """An estimate of each target, and what its interval needs."""

    value: Float[np.ndarray, " targets"]
    variance: Float[np.ndarray, " targets"]
    #: The degrees of freedom of that variance.
    freedom: Float[np.ndarray, " targets"]
    #: The skewness of the estimate.
    skew: Float[np.ndarray, " targets"]
    #: Whether model 0's influence values are indicators, whose skew follows from their mean.
    indicator: Bool[np.ndarray, " targets"]
    correlation: Float[np.ndarray, "targets targets"] | None
    limits: Limits
    #: The runs of model 0 that it rests on.
    runs: int


def quadratic(
    rows: Float[np.ndarray, "blocks width n"], matrix: Float[np.ndarray, "blocks n n"]
) -> Float[np.ndarray, "blocks width"]:
    return np.sum(rows @ matrix * rows, axis=-1)


def measured(
    combined: Combined, tallies: Sequence[Tally], prior: Prior | None, limits: Limits
) -> Fit:
    """The fit, given the tallies of influence values that were `combined`."""
    value, targets = combined.value.ravel(), combined.value.size
    observed = np.maximum(combined.parts, 0).reshape(-1, targets)
    parts = (
        observed if prior is None else np.maximum(observed, _posterior(combined, tallies, prior))
    )
    variance = parts.sum(axis=0)
    divisor = np.where(variance > 0, variance, 1)
    shares = np.where(variance > 0, parts / divisor, 1 / len(parts))
    fine = np.sort(column(tallies, 0).reshape(-1, targets), axis=0)
    indicator = np.count_nonzero(fine[1:] != fine[:-1], axis=0) < _INDICATOR_VALUES
    indicator &= len(fine) > 2 * _INDICATOR_VALUES
    several = any(tally.models != (0,) for tally in tallies)

    skew, freedoms = np.zeros(targets), np.zeros(parts.shape)
    correlation = np.zeros((targets, targets)) if targets <= MOST_COVARYING else None
    for index, (tally, a) in enumerate(zip(tallies, combined.weights, strict=True)):
        z, support, freedom = (
            _standardised(tally, a),
            combined.support[index],
            combined.freedom[index],
        )
        skewness, excess = _shape(z)
        skew += skewness / np.sqrt(tally.size) * (observed[index] / divisor) ** 1.5
        # An indicator's skew allows for its tails.
        heavy = heavy_tailed(freedom, support, excess, several)
        freedoms[index] = np.where(indicator, max(freedom, 1), heavy)
        if correlation is not None:
            z *= np.sqrt(shares[index])
            correlation += scatter_of(z[:, None])[0] / len(z)
    # The error of a spread is in proportion to the spread itself.
    spread = (limits.low == 0) & (limits.high == np.inf) & (variance > 0)
    error = np.sqrt(divisor)
    skew = np.where(spread, np.maximum(skew, 2 * error / np.maximum(value, error)), skew)
    runs = sum(tally.size for tally in tallies if 0 in tally.models)
    return Fit(
        value, variance, _freedom(shares, freedoms), skew, indicator, correlation, limits, runs
    )


def heavy_tailed(
    freedom: float, support: int, excess: np.ndarray | float, several_models: bool
) -> np.ndarray:
    """Fewer degrees of freedom, since an `excess` kurtosis makes a variance harder to measure."""
    imagined = _IMAGINED_SAMPLES * several_models
    excess = (support * excess + imagined * _IMAGINED_EXCESS) / max(support + imagined, 1)
    return np.maximum(freedom / (1 + excess / 2), 1)


def _freedom(
    shares: Float[np.ndarray, "parts targets"], freedoms: Float[np.ndarray, "parts targets"]
) -> Float[np.ndarray, " targets"]:
    """The degrees of freedom of a sum of independent estimates of variance.

    That is Satterthwaite's, which takes the shares at face value. But one that rests on very few
    samples may be small by chance, so it keeps its own t, as in Banerjee's interval.
    """
    with np.errstate(divide="ignore", over="ignore"):
        freedom = 1 / (shares**2 / freedoms).sum(axis=0)
    few = freedoms < _FEW_DEGREES
    if not few.any():
        return freedom
    from scipy import special  # Slow to import, and not needed for planning.

    squared = special.stdtrit(freedom, 0.975) ** 2
    own = special.stdtrit(np.where(few, freedoms, np.inf), 0.975) ** 2
    more = (shares * np.maximum(own - squared, 0)).sum(axis=0)
    grid = np.linspace(1e-9, 1, 200)
    inverse = np.interp(squared + more, special.stdtrit(1 / grid, 0.975) ** 2, grid)
    return np.where(more > 1e-6 * squared, 1 / inverse, freedom)


def _posterior(
    combined: Combined, tallies: Sequence[Tally], prior: Prior
) -> Float[np.ndarray, "tallies targets"]:
    """Each tally's share of the variance, had the prior's samples been among those it rests on."""
    parts = []
    for tally, a, part, n in zip(
        tallies, combined.weights, combined.parts, combined.support, strict=True
    ):
        imagined = tally.size * quadratic(
            a, square(prior.scatter, places(tally.models, tally.width))
        )
        parts.append((n * part + imagined) / np.maximum(n + prior.samples[:, None], 1))
    return np.reshape(parts, (len(parts), -1))


def _shape(z: Float[np.ndarray, "samples targets"]) -> tuple[np.ndarray, np.ndarray]:
    """The skewness and the excess kurtosis of standardised samples, where they are significant."""
    n, squares = len(z), z * z
    skewness, excess = (squares * z).mean(axis=0), (squares * squares).mean(axis=0) - 3
    evidence = np.abs(skewness) * np.sqrt((n + 1) * (n + 3) / (6 * max(n - 2, 1)))
    return (
        skewness * np.clip(evidence - _SIGNIFICANT, 0, 1),
        excess * np.clip(excess * np.sqrt(n / 24) - _SIGNIFICANT, 0, 1),
    )


def _standardised(tally: Tally, weights: np.ndarray) -> Float[np.ndarray, "samples targets"]:
    """What each of the tally's first samples adds to the error, scaled to unit variance."""
    z = np.einsum("bwe,sbe->sbw", weights, tally.rows - tally.mean).reshape(len(tally.rows), -1)
    z -= z.mean(axis=0)
    deviation = np.sqrt((z * z).mean(axis=0))
    return z / np.where(deviation > 0, deviation, np.inf)
