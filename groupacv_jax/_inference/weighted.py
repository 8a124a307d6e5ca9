"""The estimate whose weights were fixed before the runs, which is exactly unbiased."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.compiling import compiled
from .._estimators.base import AbstractSampled
from .._estimators.groups import Groups, member_table
from .._estimators.weights import Combination
from .._statistics.base import Moments, dense
from .result import Fit, satterthwaite
from .tally import Tally, common_centre, places, summarise


class Weights(NamedTuple):
    """An estimator at given counts, on the host."""

    groups: Groups
    weights: Float[np.ndarray, "rows targets"]
    #: What the moments predict.
    variance: Float[np.ndarray, " targets"]
    moments: Moments


class Sampled(NamedTuple):
    """One of `sample_blocks`, once it has run."""

    groups: tuple[int, ...]
    tally: Tally


@compiled
def _combine(estimator: AbstractSampled, counts: Array | np.ndarray) -> tuple[Combination, Moments]:
    estimator = estimator._prepared()
    return estimator._combine(jnp.asarray(counts)), estimator.statistic.moments()


def weights_of(estimator: AbstractSampled, counts: np.ndarray) -> Weights:
    real = np.asarray(counts, estimator._dtype)
    (weights, covariance), moments = jax.device_get(_combine(estimator, real))
    width = estimator._layout.width
    weights, variance = dense(weights, width), np.diagonal(dense(covariance, width)).astype(float)
    values = moments.values.reshape(len(moments.values), -1, width).swapaxes(0, 1).ravel()
    second = None if moments.second is None else dense(moments.second, width)
    moments = Moments(dense(moments.first, width), second, values, moments.fault, moments._layout)
    return Weights(estimator.groups, np.asarray(weights, float), variance, moments)


def weighted_fit(fixed: Weights, blocks: Sequence[Sampled], freedom: float = np.inf) -> Fit:
    """The weighted sum of the groups' estimates, with each block's variance from its own samples.

    A block that is too small for that falls back on the moments, which have this `freedom`.
    """
    moments, targets = fixed.moments, blocks[0].tally.targets
    width, is_mean = targets.width, targets.entries < targets.outputs
    centre = common_centre((block.tally for block in blocks), moments.num_models)
    # Rounding in the weights would multiply the means, so measure the means from near themselves.
    origin = np.where(is_mean, centre[:, np.where(is_mean, targets.entries, 0)], 0).ravel()
    truth = np.where(moments.known, np.asarray(moments.values, float) - origin, 0)
    ends = width * np.cumsum((member_table(fixed.groups) >= 0).sum(axis=1))
    members: dict[int, list[int]] = {}
    for index, block in enumerate(blocks):
        for k in block.groups:
            members.setdefault(k, []).append(index)

    value = origin[:width].copy()
    # The weight on one sample of each block, and on a pair of its samples.
    single, pair = np.zeros((2, len(blocks), width, len(origin)))
    for k in np.unique(np.searchsorted(ends, np.flatnonzero(fixed.weights.any(axis=1)), "right")):
        models = fixed.groups[k]
        parts = [blocks[index].tally.of_models(models) for index in members.get(k, [])]
        size = sum(tally.size for tally in parts)
        if size < moments.least_samples:
            raise ValueError(
                f"Too many runs failed: the plan's group {models} is left with {size} sample(s), "
                "and its weights need more. Mend the model, or raise the budget."
            )
        at = places(models, range(width), width)[1:] - 1
        beta = fixed.weights[ends[k] - len(at) : ends[k]].T
        gram = np.sum([tally.about(centre[list(models)]) for tally in parts], axis=0)
        value += beta @ (summarise(gram, targets).estimates - truth[at])
        cells = np.ix_(np.array(members[k]), np.arange(width), at)
        single[cells] += beta / size
        pair[cells] += beta / (size * max(size - 1, 1))

    shares, freedoms = [], []
    for (_, tally), a, b in zip(blocks, single, pair, strict=True):
        n = tally.size
        if n >= (4 if targets.squares else 2):
            a = a[:, places(tally.models, range(width), width)[1:] - 1]
            # Products about the block's own mean vary too little. This is the jackknife's factor.
            a = a * np.tile(np.where(is_mean, 1, n / max(n - 2, 1)), len(tally.models))
            shares.append(n / (n - 1) * _form(a, summarise(tally.gram, targets).scatter))
            freedoms.append(n - 1)
        else:
            second = 0 if moments.second is None else n * (n - 1) * _form(b, moments.second)
            shares.append(n * _form(a, moments.first) + second)
            freedoms.append(freedom)
    return satterthwaite(value, np.array(shares), np.array(freedoms)[:, None])


def _form(rows: np.ndarray, matrix: Array | np.ndarray) -> np.ndarray:
    return np.sum(rows @ np.asarray(matrix, float) * rows, axis=1)


def trusting(fit: Fit, predicted: Float[np.ndarray, " targets"]) -> Fit:
    """`fit` with the variance that known moments give, unless the samples plainly refute it."""
    freedom = np.minimum(fit.freedom, 1e9)
    from scipy import special  # Slow to import, and not needed for planning.

    refuted = fit.variance > predicted * np.maximum(special.chdtri(freedom, 1e-4) / freedom, 2)
    variance = np.where(refuted, fit.variance, predicted)
    return Fit(fit.value, variance, np.where(refuted, fit.freedom, np.inf))
