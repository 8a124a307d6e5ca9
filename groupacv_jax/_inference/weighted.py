"""The estimate whose weights were fixed before the runs, which is exactly unbiased."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.compiling import compiled
from .._estimators.base import AbstractSampled
from .._estimators.groups import Groups
from .._estimators.weights import Combination
from .._statistics.base import Moments
from .errors import Combined, Fit, quadratic
from .tally import Tally, common_origin, merge, places, square, summarise

#: Samples overrule known moments if they show this multiple of the variance, at this significance.
_REFUTING_RATIO, _REFUTING_LEVEL = 2, 1e-4


class Weights(NamedTuple):
    """An estimator at given counts, on the host."""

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
    real = np.asarray(counts, estimator._dtype)
    (weights, covariance), moments = jax.device_get(_combine(estimator, real))
    return Weights(
        estimator.groups, np.asarray(weights, float), np.asarray(covariance, float), moments
    )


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
    ends = width * np.cumsum([len(group) for group in fixed.groups])
    members: dict[int, list[int]] = {}
    for index, groups in enumerate(users):
        for k in groups:
            members.setdefault(k, []).append(index)

    value = origin[:, :width].copy()
    # The weight on one sample of each tally, and on a pair of its samples.
    single, pair = np.zeros((2, len(tallies), layout.blocks, width, layout.entries))
    weighted = np.flatnonzero(fixed.weights.any(axis=(0, 2)))
    for k in np.unique(np.searchsorted(ends, weighted, "right")):
        models, indices = fixed.groups[k], members.get(k, [])
        size = sum(tallies[index].size for index in indices)
        if size < moments.least_samples:
            raise ValueError(
                f"Too many runs failed: the plan's group {models} is left with {size} sample(s), "
                "and its weights need more. Mend the model, or raise the budget."
            )
        (tally,) = merge(tallies[index].of_models(models) for index in indices)
        at = places(models, width)
        beta = fixed.weights[:, ends[k] - len(at) : ends[k]].swapaxes(1, 2)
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
            part = n * quadratic(a, square(np.asarray(moments.first, float), at))
            if moments.second is not None:
                second = square(np.asarray(moments.second, float), at)
                part += n * (n - 1) * quadratic(b[..., at], second)
            parts.append(part)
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
