"""The estimate whose weights were fixed before the runs, which is exactly unbiased.

It works on NumPy arrays and on traced ones alike, so `estimate(plan=)` and `run_plan` differ only
in how they sum over the samples: `summed.py` on the host, `traced.py` for concrete counts, and
`padded.py` for traced ones.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._allocation.derivatives import without_derivatives
from .._core.compiling import compiled
from .._core.inputs import is_traced
from .._core.linalg import matmul
from .._estimators.base import AbstractSampled, Block
from .._estimators.grouped import MLBLUE
from .._estimators.weights import Combination
from .._statistics.base import AbstractStatistic, Moments, known_table
from .._statistics.definition import AbstractDefinition
from .._statistics.observed import Pattern, namespace
from .._statistics.tally import places, square
from .errors import Fit, Part, Size, at_least, fit_of, over_sets, quadratic
from .linearisation import possible_means

#: Samples overrule known moments only if they show this multiple of the variance.
_REFUTING_RATIO = 2
#: That must also be significant at this level.
_REFUTING_LEVEL = 1e-4
#: If the groups' matrices hold more numbers, independent groups without samples are left out.
#: Below it they stay, so that all plans of an estimator share one compiled program.
_MOST_NUMBERS = 10**7

#: The means of some samples' features. A pairwise statistic has a fourth: the product of a and b.
FeatureMeans = Float[Any, "#blocks models width features"]


class Share(NamedTuple):
    """The part that one block of independent samples has in the estimate."""

    size: Size
    models: Pattern
    #: The weights on one of its samples.
    weights: Float[Any, "blocks width models width"]
    #: Its part of the variance by the plan's moments.
    predicted: Float[Any, " targets"]
    #: Whether it is too small to measure that.
    small: Any


class Weighing(NamedTuple):
    """What a plan fixes about its estimate."""

    shares: list[Share]
    #: For each group that has weights: its models, the `shares` that it uses, and the weights.
    groups: list[tuple[Pattern, list[int], Float[Any, "blocks width entries"]]]
    #: Each entry's value if it is known, and else NaN.
    known: Float[Any, "blocks models width"]
    #: What the moments predict.
    covariance: Float[Any, "blocks width width"]
    #: The runs of model 0.
    runs: Size
    #: Whether all outputs share the weights, so that the moments predict only up to a factor.
    shared: bool


@compiled
def _combine(estimator: AbstractSampled, counts: Array | np.ndarray) -> tuple[Combination, Moments]:
    estimator = estimator._prepared()
    return estimator._combine(jnp.asarray(counts)), estimator.statistic.moments()


def fixed_weights(estimator: AbstractSampled, counts: Any) -> tuple[Combination, Moments]:
    """No derivative passes through them. Any weights leave the estimate's derivative unbiased."""
    found = _combine(*without_derivatives((estimator, counts)))  # pyright: ignore
    return found if is_traced(found) else jax.device_get(found)


def is_shared(statistic: AbstractStatistic) -> bool:
    return getattr(statistic, "_shared", False)


def known_values(statistic: Any, targets: int) -> Float[Any, "blocks models width"]:
    """`Weighing.known`. Unlike the weights, these pass their derivatives on."""
    layout = statistic._layout
    shape = (targets // layout.width, layout.models, layout.width)
    if not layout.known:
        return np.full(shape, np.nan)
    if is_shared(statistic):
        for model, mean in statistic.known_means.items():
            if mean.size != targets:
                raise ValueError(
                    f"known_means[{model}] has {mean.size} number(s), but the models have "
                    f"{targets} output(s). Give these outputs' means with plan.with_statistic."
                )
        values = known_table(statistic.known_means, layout.models, targets, layout.dtype).T
    else:
        values = statistic._blocks().values
    values = values if is_traced(values) else np.asarray(values)
    known = namespace(values).where(layout.is_known[None], values.astype(float), np.nan)
    return known.reshape(shape)


def weighing_of(
    estimator: AbstractSampled, counts: np.ndarray, blocks: Sequence[Block], targets: int
) -> Weighing:
    """The weights for these `counts`, on `blocks` that failed runs may have left smaller.

    The moments may be traced. Only shared weights serve other `targets` than their own.
    """
    real, members, layout = (
        np.asarray(counts, estimator._dtype),
        estimator.groups,
        estimator._layout,
    )
    if (
        isinstance(estimator, MLBLUE)
        and layout.blocks * len(members) * layout.entries**2 > _MOST_NUMBERS
    ):
        members = tuple(group if count else () for group, count in zip(members, real, strict=True))
        estimator = MLBLUE(estimator.statistic, estimator.costs, filter(None, members))
        real = real[real > 0]
    (weights, covariance), moments = fixed_weights(estimator, real)
    xp, sizes = namespace(weights), layout.width * np.array([len(group) for group in members])
    ends, groups, samples = np.cumsum(sizes), [], np.zeros(len(members), int)
    for block in blocks:
        samples[list(block.groups)] += block.size
    weighted = np.flatnonzero(samples >= moments.least_samples)
    if xp is np:
        weighted = np.unique(
            np.searchsorted(ends, np.flatnonzero(weights.any(axis=(0, 2))), "right")
        )
    for k in weighted:
        if samples[k] < moments.least_samples:
            raise ValueError(
                f"Too many runs failed: the plan's group {members[k]} is left with {samples[k]} "
                "sample(s), and its weights need more. Mend the model, or raise the budget."
            )
        beta = weights[:, ends[k] - sizes[k] : ends[k]].astype(float).swapaxes(1, 2)
        uses = [index for index, block in enumerate(blocks) if k in block.groups]
        groups.append((members[k], uses, beta))
    return Weighing(
        [_share(moments, blocks, index, groups, targets) for index in range(len(blocks))],
        groups,
        known_values(estimator.statistic, targets),
        covariance.astype(float),
        sum(block.size for block in blocks if 0 in block.models),
        is_shared(estimator.statistic),
    )


def _share(
    moments: Moments, blocks: Sequence[Block], index: int, groups: list[Any], targets: int
) -> Share:
    layout, (n, _, models) = moments._layout, blocks[index]
    xp = namespace(moments.first)
    single, pair = xp.zeros((2, layout.blocks, layout.width, len(models) * layout.width))
    for members, uses, beta in groups:
        if index in uses:
            size = sum(blocks[used].size for used in uses)
            at = places(map(models.index, members), layout.width)
            placed = xp.zeros_like(single)
            if xp is np:
                placed[..., at] = beta
            else:
                placed = placed.at[..., at].set(beta)
            single, pair = single + placed / size, pair + placed / (size * max(size - 1, 1))
    return share_of(moments, n, models, single, pair, targets)


def share_of(
    moments: Any,
    n: Size,
    models: Pattern,
    single: Float[Any, "blocks width entries"],
    pair: Float[Any, "blocks width entries"],
    targets: int,
) -> Share:
    """From the weights on a `single` one of its n samples, and on a `pair` of them."""
    xp, width = namespace(single), moments._layout.width
    at = places(models, width)
    predicted = n * quadratic(single, square(moments.first, at).astype(float))
    if moments.second is not None:
        predicted += n * (n - 1) * quadratic(pair, square(moments.second, at).astype(float))
    shape = (targets // width, width, len(models), width)
    weights = xp.broadcast_to(single.reshape(-1, *shape[1:]), shape)
    predicted = xp.broadcast_to(predicted.ravel(), (targets,))
    return Share(n, models, weights, predicted, n < 2 * moments.least_samples)


def estimated(
    definition: AbstractDefinition, weighing: Weighing, each: list[FeatureMeans]
) -> tuple[Float[Any, "targets features"], Float[Any, "targets features"]]:
    """Model 0's features' means from those of `each` share, and its plain means.

    Those of a linear statistic are just its targets.
    """
    shares, xp = weighing.shares, namespace(*each)

    def estimates(model: int, uses: Any) -> Any:
        """One model's, over some shares. They are exact for a constant."""
        uses = [index for index in uses if model in shares[index].models]
        first, *others = (each[i][:, shares[i].models.index(model)] for i in uses)
        size = sum(shares[index].size for index in uses)
        weighted = zip(uses[1:], others, strict=True)
        means = first + sum((x - first) * (shares[index].size / size) for index, x in weighted)
        return unbiased(definition, means, size)

    # Rounding in the weights would multiply the means, so measure the means from near themselves.
    own = {}
    for model in {model for models, _, _ in weighing.groups for model in models} | {0}:
        known = weighing.known[:, model, :, None]
        own[model] = xp.where(xp.isnan(known), estimates(model, range(len(shares))), known)
    correction, multiply = xp.zeros_like(own[0]), np.matmul if xp is np else matmul
    for models, uses, beta in weighing.groups:
        gaps = xp.concatenate([estimates(model, uses) - own[model] for model in models], axis=1)
        correction = correction + multiply(xp.asarray(beta), gaps)
    return corrected(definition, own[0], correction)


def unbiased(definition: AbstractDefinition, means: Any, size: Size) -> Any:
    """The estimates from the features' `means` over the given samples."""
    if not definition.pairwise:
        return means
    e, a, b, ab = (means[..., term : term + 1] for term in range(4))
    # The product of two means exceeds that of their expectations by their covariance.
    return e - a * b + (ab - a * b) / at_least(size - 1, 1)


def corrected(definition: AbstractDefinition, plain: Any, correction: Any) -> tuple[Any, Any]:
    """What `estimated` gives, from model 0's own estimates and what the weights add to them."""
    plain, correction = (x.reshape(definition.targets, -1) for x in (plain, correction))
    if definition.linear:
        return plain + correction, plain
    return possible_means(definition, plain, correction), plain


def feature_weights(
    definition: AbstractDefinition, share: Share, means: FeatureMeans, jacobian: Any
) -> Float[Any, "blocks width numbers"]:
    """From a sample's features, less their `means`, to its share in the error."""
    xp, n = namespace(means, share.weights), share.size
    weights = xp.asarray(share.weights)[..., None] * (at_least(n, 1) / at_least(n - 1, 1)) ** 0.5
    if definition.pairwise:
        a, b, ab = means[..., 1], means[..., 2], means[..., 3]
        # Products about their own mean vary too little. This is the jackknife's factor.
        factor = xp.where(ab != a * b, n / at_least(n - 2, 1), 1.0)[..., None]
        weights = weights * (factor * xp.stack([xp.ones_like(a), -b, -a], axis=-1))[:, None]
    elif jacobian is not None:
        weights = weights * jacobian[:, None, None, None]
    return weights.reshape(*weights.shape[:2], -1)


def fixed_fit(
    definition: AbstractDefinition,
    weighing: Weighing,
    means: tuple[Any, Any],
    jacobian: Any,
    measured: list[Part],
    others: Any,
    *,
    freedom: float = np.inf,
    products: Any = None,
) -> Fit:
    """From what `estimated` gave, and each share's `measured` part of the error.

    `others` counts model 0's values that are not 0 or 1. `freedom` is that of the plan's moments.
    """
    (estimate, plain), xp, runs = means, namespace(means[0]), weighing.runs
    if definition.linear:
        value, limits = estimate[:, 0], definition.limits_of_means(plain[:, 0], others, runs)
    else:
        value = definition.ordered(definition.reduce(estimate))
        limits = definition.limits(estimate, jacobian, plain, runs)
    counts_events, parts = limits.proportion | (not definition.smooth), []
    scale = _measured_over_predicted(weighing.shares, measured) if weighing.shared else xp.ones(1)
    for share, part in zip(weighing.shares, measured, strict=True):
        factor, events = (x[None] if np.ndim(part.size) else x for x in (scale, counts_events))
        predicted = xp.where(share.predicted == 0, 0, share.predicted * factor)
        # A few samples may hold no event, so there the moments act as pseudo-observations.
        raised = xp.where(events & (predicted > part.variance), predicted, part.variance)
        parts.append(
            Part(
                xp.where(share.small, predicted, raised),
                xp.where(share.small, freedom, part.freedom * 1.0),
                part.size,
                *(xp.where(share.small, 0, x) for x in (part.skewness, part.excess)),
            )
        )
    return fit_of(value, parts, limits, products)


def _measured_over_predicted(shares: list[Share], measured: list[Part]) -> Float[Array, " targets"]:
    """For each target, over the shares that are large enough. It is NaN if none is."""
    seen, expected = (
        sum(over_sets(jnp.where(s.small, 0, x)) for s, x in zip(shares, each, strict=True))
        for each in ([part.variance for part in measured], [share.predicted for share in shares])
    )
    return jnp.where(expected > 0, seen / jnp.where(expected > 0, expected, 1), jnp.nan)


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
        limits=fit.limits._replace(unseen=fit.limits.unseen * refuted),
    )
