"""The estimate with a plan's own weights, as in `weighted`, for runs that JAX may be tracing.

The weights are found on the host. The runs enter only through sums, so they can come in chunks.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import matmul
from .._estimators.base import AbstractSampled, Block, sample_blocks
from .._statistics.definition import AbstractDefinition
from .errors import heavy_tailed
from .linearisation import HALVINGS
from .tally import places
from .weighted import Weights, predicted_part, weighted_groups, weights_of

Features = Float[Array, "#blocks models width features"]


class Sums(NamedTuple):
    """Sums over samples, of their features less an origin and of the products of those."""

    first: Features
    second: Float[Array, "#blocks numbers numbers"]


class Share(NamedTuple):
    """The part that one set of independent samples has in the estimate."""

    size: int
    models: tuple[int, ...]
    #: The weights on one of its samples.
    weights: Float[np.ndarray, "blocks width models width"]
    #: Its part of the variance by the plan's moments, if it is too small to measure that.
    predicted: Float[np.ndarray, "blocks width"] | None


class Weighing(NamedTuple):
    """What a plan fixes about its estimate."""

    shares: list[Share]
    #: For each group that has weights: its models, the `shares` that it uses, and the weights.
    groups: list[tuple[tuple[int, ...], list[int], Float[np.ndarray, "blocks width entries"]]]
    #: Each entry's value if it is known, and else NaN.
    known: Float[np.ndarray, "blocks models width"]
    #: What the moments predict.
    variance: Float[np.ndarray, "blocks width"]


def weighing_of(estimator: AbstractSampled, counts: np.ndarray) -> Weighing:
    fixed, blocks = weights_of(estimator, counts), sample_blocks(estimator, counts)
    layout, groups = fixed.moments._layout, []
    for k, beta in weighted_groups(fixed):
        uses = [index for index, block in enumerate(blocks) if k in block.groups]
        groups.append((fixed.groups[k], uses, beta))
    known = np.where(layout.is_known, fixed.moments.values, np.nan)
    return Weighing(
        [_share(fixed, blocks, index, groups) for index in range(len(blocks))],
        groups,
        known.reshape(layout.blocks, layout.models, layout.width),
        np.diagonal(fixed.covariance, axis1=1, axis2=2),
    )


def _share(fixed: Weights, blocks: list[Block], index: int, groups: list[Any]) -> Share:
    layout, (n, _, models) = fixed.moments._layout, blocks[index]
    single, pair = np.zeros((2, layout.blocks, layout.width, len(models) * layout.width))
    for members, uses, beta in groups:
        if index in uses:
            size = sum(blocks[used].size for used in uses)
            at = places(map(models.index, members), layout.width)
            single[..., at] += beta / size
            pair[..., at] += beta / (size * max(size - 1, 1))
    small = n < 2 * fixed.moments.least_samples
    predicted = predicted_part(fixed.moments, models, n, single, pair) if small else None
    return Share(n, models, single.reshape(*single.shape[:2], -1, layout.width), predicted)


@eqx.filter_jit
def sums_of(
    definition: AbstractDefinition,
    values: dict[int, Float[Array, "samples outputs"]],
    width: int,
    origin: Features | None,
) -> tuple[Features, Sums]:
    """The origin, which by default is the first sample's features, and the sums about it."""
    features = jnp.stack([definition.features(y, model) for model, y in values.items()], axis=1)
    samples, models, _, count = features.shape
    features = features.reshape(samples, models, -1, width, count).transpose(2, 1, 3, 4, 0)
    origin = lax.stop_gradient(features[..., 0]) if origin is None else origin
    shifted = features - origin[..., None]
    numbers = shifted.reshape(len(shifted), -1, samples)
    return origin, Sums(shifted.sum(axis=-1), matmul(numbers, numbers.mT))


class _Summary(NamedTuple):
    mean: Features
    scatter: Float[Array, "#blocks numbers numbers"]


def _summarise(origin: Features, sums: Sums, size: int) -> _Summary:
    flat = sums.first.reshape(len(origin), -1)
    return _Summary(
        origin + sums.first / size, sums.second - flat[:, :, None] * flat[:, None] / size
    )


@eqx.filter_jit
def traced_fit(
    definition: AbstractDefinition, weighing: Weighing, totals: list[tuple[Features, Sums]]
) -> tuple[Array, Array, Array]:
    """Each target's value, standard error and degrees of freedom, from each share's sums."""
    shares = weighing.shares
    summaries = [_summarise(*x, share.size) for x, share in zip(totals, shares, strict=True)]
    means = _estimated(definition, weighing, summaries)
    value = means[:, 0] if definition.linear else definition.ordered(definition.reduce(means))

    parts, freedoms = [], []
    several = any(share.models != (0,) for share in shares)
    for share, summary in zip(shares, summaries, strict=True):
        if share.predicted is None:
            parts.append(_measured(definition, share, summary, means))
            freedoms.append(heavy_tailed(share.size - 1, share.size, 0, several))
        else:
            parts.append(share.predicted)
            freedoms.append(np.inf)
    parts = jnp.stack(parts).reshape(len(shares), -1)
    variance = parts.sum(axis=0)
    if not definition.smooth:
        # Few runs may show no event at all, which does not make a probability certain.
        variance = jnp.maximum(variance, weighing.variance.ravel())
    # The root has no derivative at zero, where a constant output is.
    divisor = jnp.where(variance == 0, 1, variance)
    relative = lax.stop_gradient(parts / divisor[None])
    uncertainty = jnp.sum(relative**2 / np.array(freedoms)[:, None], axis=0)
    return value, jnp.where(variance == 0, 0, jnp.sqrt(divisor)), 1 / uncertainty


def _estimated(
    definition: AbstractDefinition, weighing: Weighing, summaries: list[_Summary]
) -> Float[Array, "targets features"]:
    """Model 0's features' means. Those of a linear statistic are just its targets."""
    shares = weighing.shares

    def pooled(arrays: list[Array], model: int, uses: Any) -> Array:
        """One model's mean over some shares, which is exact for a constant."""
        uses = [index for index in uses if model in shares[index].models]
        first, *others = (arrays[i][:, shares[i].models.index(model)] for i in uses)
        size = sum(shares[index].size for index in uses)
        weighted = zip(uses[1:], others, strict=True)
        return first + sum((x - first) * (shares[index].size / size) for index, x in weighted)

    each = [summary.mean for summary in summaries]
    if definition.pairwise:
        each = [_with_product(x, share.size) for x, share in zip(summaries, shares, strict=True)]

    def estimates(model: int, uses: Any) -> Array:
        means = pooled(each, model, uses)
        if not definition.pairwise:
            return means
        e, a, b, ab = jnp.unstack(means, axis=-1)
        size = sum(shares[index].size for index in uses if model in shares[index].models)
        # The product of two means exceeds that of their expectations by their covariance.
        return (e - a * b + (ab - a * b) / max(size - 1, 1))[..., None]

    # Rounding in the weights would multiply the means, so measure the means from near themselves.
    own = {}
    for model in {model for models, _, _ in weighing.groups for model in models}:
        known = weighing.known[:, model, :, None]
        own[model] = jnp.where(jnp.isnan(known), estimates(model, range(len(shares))), known)
    correction = jnp.zeros_like(own[0])
    for models, uses, beta in weighing.groups:
        gaps = jnp.concatenate([estimates(model, uses) - own[model] for model in models], axis=1)
        correction += matmul(jnp.asarray(beta), gaps)
    start, correction = (x.reshape(definition.targets, -1) for x in (own[0], correction))
    if definition.linear:
        return start + correction
    # Few runs can give means that nothing could have, such as a negative variance.
    steps = jnp.asarray(np.append(0.5 ** np.arange(HALVINGS), 0))
    tried = lax.stop_gradient(start[None] + steps[:, None, None] * correction[None])
    possible = jnp.isfinite(jax.vmap(definition.reduce)(tried))
    # If none is, as after a run that gave NaN, the whole step is taken and the value is NaN.
    return start + steps[jnp.argmax(possible, axis=0)][:, None] * correction


def _with_product(summary: _Summary, size: int) -> Features:
    """The means of a pairwise statistic's features e, a and b, and then that of ab."""
    mean, first = summary.mean, np.arange(0, summary.scatter.shape[-1], 3)
    covariance = summary.scatter[:, first + 1, first + 2].reshape(mean.shape[:-1]) / size
    return jnp.concatenate([mean, (covariance + mean[..., 1] * mean[..., 2])[..., None]], axis=-1)


def _measured(
    definition: AbstractDefinition, share: Share, summary: _Summary, means: Array
) -> Float[Array, "blocks width"]:
    """A share's part of the variance, from the scatter of its influence values."""
    n, weights = share.size, jnp.asarray(share.weights)[..., None]
    if definition.pairwise:
        _, a, b = jnp.unstack(summary.mean, axis=-1)
        varies = jnp.diagonal(summary.scatter, axis1=1, axis2=2)[:, 1::3].reshape(a.shape) > 0
        # Products about their own mean vary too little. This is the jackknife's factor.
        factor = jnp.where(varies, n / (n - 2), 1.0)[..., None]
        weights = weights * (factor * jnp.stack([jnp.ones_like(a), -b, -a], axis=-1))[:, None]
    elif not definition.linear:
        weights = weights * definition.traced_jacobian(means)[:, None, None, None]
    rows = weights.reshape(*weights.shape[:2], -1)
    return jnp.maximum(n / (n - 1) * jnp.sum(matmul(rows, summary.scatter) * rows, axis=-1), 0)
