"""The estimate whose weights were fixed before the runs, which is exactly unbiased."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.compiling import compiled
from .._estimators.base import AbstractSampled
from .._estimators.grouped import MLBLUE
from .._estimators.groups import Groups
from .._estimators.weights import Combination
from .._statistics.base import Moments
from .errors import Combined, Fit, quadratic
from .tally import Tally, common_origin, merge, places, square, summarise

#: Samples overrule known moments if they show this multiple of the variance, at this significance.
_REFUTING_RATIO, _REFUTING_LEVEL = 2, 1e-4
#: Beyond so many numbers in the groups' matrices, independent groups without samples are left out.
#: Below it they stay, so that all plans of an estimator share one compiled program.
_MOST_NUMBERS = 10**7


class Weights(NamedTuple):
    """An estimator at given counts, on the host."""

    #: A group without samples may be given as empty.
    groups: Groups
    weights: Float[np.ndarray, "blocks rows width"]
    #: What the moments predict.
    covariance: Float[np.ndarray, "blocks width width"]
    moments: Moments


@compiled
def _combine(estimator: AbstractSampled, counts: Array | np.ndarray) -> tuple[Combination, Moments]:
    estimator = estimator._prepared()
    return estimator._combine(jnp.asarray(counts)), estimator.statistic.moments()


def weights_of(estimator: AbstractSampled, counts: np.ndarray) -> Weights:
    real, groups, layout = np.asarray(counts, estimator._dtype), estimator.groups, estimator._layout
    numbers = layout.blocks * len(groups) * layout.entries**2
    if isinstance(estimator, MLBLUE) and numbers > _MOST_NUMBERS:
        groups = tuple(group if count else () for group, count in zip(groups, real, strict=True))
        estimator = MLBLUE(estimator.statistic, estimator.costs, filter(None, groups))
        real = real[real > 0]
    (weights, covariance), moments = jax.device_get(_combine(estimator, real))
    return Weights(groups, np.asarray(weights, float), np.asarray(covariance, float), moments)


def weighted_groups(
    fixed: Weights,
) -> Iterator[tuple[int, Float[np.ndarray, "blocks width entries"]]]:
    """Each group that has any weight, with its weights."""
    sizes = fixed.moments._layout.width * np.array([len(group) for group in fixed.groups])
    ends, rows = np.cumsum(sizes), np.flatnonzero(fixed.weights.any(axis=(0, 2)))
    for k in np.unique(np.searchsorted(ends, rows, "right")).tolist():
        yield k, fixed.weights[:, ends[k] - sizes[k] : ends[k]].swapaxes(1, 2)


def predicted_part(
    moments: Moments, models: Sequence[int], n: int, single: np.ndarray, pair: np.ndarray
) -> Float[np.ndarray, "blocks width"]:
    """The variance from `n` samples, with these weights on each one and on each pair of them."""
    at = places(models, moments._layout.width)
    part = n * quadratic(single, square(np.asarray(moments.first, float), at))
    if moments.second is not None:
        part += n * (n - 1) * quadratic(pair, square(np.asarray(moments.second, float), at))
    return part


def weighted_fit(
    fixed: Weights, tallies: Sequence[Tally], users: Sequence[Sequence[int]], freedom: float
) -> Combined:
    """The weighted sum of the groups' estimates, with each tally's variance from its own samples.

    The tallies are of disjoint samples, and `users` has the groups that use each. One that is too
    small to measure its variance falls back on the moments, which have this `freedom`.
    """
    moments, layout, terms = fixed.moments, fixed.moments._layout, tallies[0].terms
    width = layout.width
    # Rounding in the weights would multiply the means, so measure the means from near themselves.
    centre, origin = common_origin(tallies, layout.models)
    truth = np.where(layout.is_known, np.asarray(moments.values, float) - origin, 0)
    members: dict[int, list[int]] = {}
    for index, groups in enumerate(users):
        for k in groups:
            members.setdefault(k, []).append(index)

    value = origin[:, :width].copy()
    # The weight on one sample of each tally, and on a pair of its samples.
    single, pair = np.zeros((2, len(tallies), layout.blocks, width, layout.entries))
    for k, beta in weighted_groups(fixed):
        models, indices = fixed.groups[k], members.get(k, [])
        size = sum(tallies[index].size for index in indices)
        if size < moments.least_samples:
            raise ValueError(
                f"Too many runs failed: the plan's group {models} is left with {size} sample(s), "
                "and its weights need more. Mend the model, or raise the budget."
            )
        (tally,) = merge(tallies[index].of_models(models) for index in indices)
        at = places(models, width)
        gram = tally.gram(centre[:, places(models, terms * width)])
        value += (beta @ (summarise(gram, terms, width).estimates - truth[:, at])[..., None])[
            ..., 0
        ]
        for index in indices:
            single[index][..., at] += beta / size
            pair[index][..., at] += beta / (size * max(size - 1, 1))

    weights, parts, freedoms = [], [], []
    for tally, a, b in zip(tallies, single, pair, strict=True):
        n, at = tally.size, places(tally.models, width)
        weights.append(a := a[..., at])
        if n >= 2 * moments.least_samples:
            if terms > 1:
                # Products about their own mean vary too little. This is the jackknife's factor.
                a = a * np.where(tally.of_term(1).scatter.any(axis=1), n / (n - 2), 1)[:, None]
            parts.append(n / (n - 1) * quadratic(a, tally.linearised(tally.mean).scatter))
            freedoms.append(n - 1)
        else:
            parts.append(predicted_part(moments, tally.models, n, a, b[..., at]))
            freedoms.append(freedom)
    sizes = np.array([tally.size for tally in tallies])
    return Combined(value, weights, np.array(parts), np.array(freedoms, float), sizes)


def trusting(fit: Fit, predicted: Float[np.ndarray, "blocks width width"]) -> Fit:
    """`fit` with the variance that known moments give, unless the samples plainly refute it."""
    from scipy import special  # Slow to import, and not needed for planning.

    variance = np.diagonal(predicted, axis1=1, axis2=2).ravel()
    freedom = np.minimum(fit.freedom, 1e9)
    ratio = np.maximum(special.chdtri(freedom, _REFUTING_LEVEL) / freedom, _REFUTING_RATIO)
    refuted = fit.variance > variance * ratio
    correlation = fit.correlation
    if len(predicted) == 1 and correlation is not None and not refuted.any():
        scale = np.sqrt(np.where(variance > 0, variance, np.inf))
        correlation = predicted[0] / scale / scale[:, None]
    return fit._replace(
        variance=np.where(refuted, fit.variance, variance),
        freedom=np.where(refuted, fit.freedom, np.inf),
        skew=np.where(refuted, fit.skew, 0),
        correlation=correlation,
    )
