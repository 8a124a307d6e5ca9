"""How large a pilot to run, and the cautious moments that it gives."""

import math

import numpy as np
from jaxtyping import Float

from .._core.inputs import Precision
from .._inference.pooled import SPARE_SAMPLES
from .._inference.regression import refit_penalty, regress
from .._inference.tally import Tally, summarise, vectors
from .._inference.targets import Targets
from .._statistics.base import AbstractStatistic, Known
from .._statistics.mean import Mean
from .._statistics.variance import MeanAndVariance, Variance


def default_pilot(targets: Targets, models: int, affordable: float | None) -> int:
    """`affordable` is how many samples of all the models the budget would buy, if there is one.

    A pilot's cost grows with its size and the loss from a poor plan falls with it, so the best size
    grows as the square root of the budget.
    """
    to_join = targets.runs_to_join(models)
    wanted = max(40 if targets.squares else 20, 3 * models, to_join if to_join < np.inf else 0)
    if affordable is None:
        return int(2 * wanted)
    wanted = min(max(wanted, 2 * math.sqrt(affordable)), affordable / 3)
    return int(max(wanted, min(models + SPARE_SAMPLES, affordable / 2), least_pilot(models)))


def least_pilot(models: int) -> int:
    """With fewer samples the models would seem to predict each other exactly."""
    return max(models + 1, 3)


def cautious_statistic(
    pilot: Tally,
    costs: Float[np.ndarray, " models"],
    known_means: Known,
    known_variances: Known,
    precision: Precision,
    separable: bool,
) -> AbstractStatistic:
    """The pilot's moments, with what cheaper models leave unexplained raised to its likely size.

    A small pilot flatters the cheap models, and a plan that believed it would run the costly ones
    too little. Too small a pilot says nothing on how different entries covary, so that is left
    out; `separable` allows `Mean.per_output` for it.
    """
    targets, models, n = pilot.targets, len(pilot.models), pilot.size
    q, width = targets.outputs, targets.features
    every = Targets(MeanAndVariance, q) if targets.squares else targets
    moments = summarise(pilot.gram, every).scatter / (n - 1)
    samples = None
    if pilot.values is not None:
        samples = vectors(pilot.values - pilot.centre, targets.squares)[:, 1:]
        samples -= samples.mean(axis=0)
    cheapest_first = np.append(1 + np.argsort(costs[1:], kind="stable"), 0)
    joint = n >= targets.runs_to_join(models)
    sets = [[feature] for feature in range(width)]
    if joint:
        sets = [range(q), range(q, width)] if targets.kind is Variance else [range(width)]
    cautious = np.zeros_like(moments)
    for features in sets:
        at = (cheapest_first[:, None] * width + np.array(features)).ravel()
        chosen = None if samples is None else samples[:, at]
        cautious[at[:, None], at] = _inflated(moments[at[:, None], at], n, chosen)
    if not np.isfinite(cautious).all():
        raise ValueError(
            "The pilot's values are so large that their moments overflow. Rescale them."
        )
    if not cautious[:width, :width].any():
        # Model 0 has shown no variation yet. Only more of its runs can show whether it has any.
        cautious[:width, :width] = np.eye(width)

    linear = np.arange(len(moments)) % width < q
    covariance, W = cautious[linear][:, linear], cautious[~linear][:, ~linear]
    options = {"known_means": known_means, "precision": precision}
    if targets.kind is Mean and separable and not joint:
        return Mean.per_output([covariance[i::q, i::q] for i in range(q)], **options)
    options["known_variances"] = known_variances
    if targets.kind is Mean:
        return Mean(covariance, q, **options)
    if targets.kind is Variance:
        return Variance(covariance, W, q, **options)
    return MeanAndVariance(covariance, W, cautious[linear][:, ~linear], q, **options)


def _inflated(
    covariance: Float[np.ndarray, "n n"], n: int, samples: Float[np.ndarray, "samples n"] | None
) -> Float[np.ndarray, "n n"]:
    """Raise each variable's residual, given those before it, to what new samples would show.

    That is the larger of the theory for normal variables and, where the centred `samples` are at
    hand, of leaving one out, which sees when a few of them carry the fit.
    """
    scale = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    divisor = np.where(scale > 0, scale, np.inf)
    correlation = covariance / divisor[:, None] / divisor
    rows, residuals = regress(correlation, np.diagonal(correlation))
    varies = residuals > 0
    penalty, floor = refit_penalty(n, np.cumsum(varies) - varies), 0
    if samples is not None:
        shares = (samples / divisor @ rows.T) ** 2 / np.where(varies, (n - 1) * residuals, np.inf)
        leverage = 1 / n + np.cumsum(shares, axis=1) - shares
        left_out = shares * ((1 - 1 / n) / np.maximum(1 - leverage, 1e-3)) ** 2
        penalty = np.maximum(penalty, left_out.sum(axis=0))
        # Counts and indicators agree on a few samples by chance. Expect one disagreement in n.
        levels = 1 + np.count_nonzero(np.diff(np.sort(samples, axis=0), axis=0), axis=0)
        floor = np.where(2 * levels <= n, 1 / n, 0)
    root = scale[:, None] * np.linalg.inv(rows) * np.sqrt(np.maximum(residuals * penalty, floor))
    return root @ root.T
