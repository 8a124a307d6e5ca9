"""The size and the shape of an estimate's error, from the shares of independent sets of samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._statistics.definition import Limits, Prior
from .tally import Tally, places, square

#: Up to this many targets, an estimate has their covariance.
MOST_COVARYING = 256
#: Skewness counts from this many of its standard errors for normal samples, and fully from one
#: more. So samples that look normal keep Student's interval, which is exact for them.
_SIGNIFICANT = 2.5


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
    targets = combined.value.size
    observed = np.maximum(combined.parts, 0)
    parts = observed.copy()
    if prior is not None:
        for index, (tally, a) in enumerate(zip(tallies, combined.weights, strict=True)):
            n, scatter = (
                combined.support[index],
                square(prior.scatter, places(tally.models, tally.width)),
            )
            posterior = n * parts[index] + tally.size * quadratic(a, scatter)
            parts[index] = np.maximum(parts[index], posterior / (n + prior.samples[:, None]))
    observed, parts = observed.reshape(-1, targets), parts.reshape(-1, targets)
    variance = parts.sum(axis=0)
    divisor = np.where(variance > 0, variance, 1)
    shares = np.where(variance > 0, parts / divisor, 1 / len(parts))

    skew = np.zeros(targets)
    correlation = np.zeros((targets, targets)) if targets <= MOST_COVARYING else None
    for index, (tally, a) in enumerate(zip(tallies, combined.weights, strict=True)):
        z = _standardised(tally, a)
        n, squares = len(z), z * z
        skewness = (squares * z).mean(axis=0)
        evidence = np.abs(skewness) * np.sqrt((n + 1) * (n + 3) / (6 * max(n - 2, 1)))
        skewness *= np.clip(evidence - _SIGNIFICANT, 0, 1)
        skew += skewness / np.sqrt(tally.size) * (observed[index] / divisor) ** 1.5
        if correlation is not None:
            z *= np.sqrt(shares[index])
            correlation += z.T @ z / n
    # Satterthwaite's degrees of freedom for a sum of independent estimates.
    with np.errstate(divide="ignore", over="ignore"):
        freedom = 1 / (shares**2 / combined.freedom[:, None]).sum(axis=0)
    runs = sum(tally.size for tally in tallies if 0 in tally.models)
    return Fit(combined.value.ravel(), variance, freedom, skew, correlation, limits, runs)


def _standardised(tally: Tally, weights: np.ndarray) -> Float[np.ndarray, "samples targets"]:
    """What each of the tally's first samples adds to the error, scaled to unit variance."""
    z = np.einsum("bwe,sbe->sbw", weights, tally.rows - tally.mean).reshape(len(tally.rows), -1)
    z -= z.mean(axis=0)
    deviation = np.sqrt((z * z).mean(axis=0))
    return z / np.where(deviation > 0, deviation, np.inf)
