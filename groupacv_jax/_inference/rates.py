"""How fast levels converge, and what is left beyond the finest.

A level's mean is taken to be the limit plus c·hᵅ for its mesh size h, as in Richardson's
extrapolation. For each rate α on a grid, c follows from the finest differences by least squares.
Their errors are those of sampling, and an allowance for the terms of higher order.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

#: A rate is fitted to at most this many of the finest differences.
FITTED = 4
#: The rates that are tried.
_RATES = np.arange(-2.975, 8, 0.05)
#: Terms of higher order may be this share of the finest difference, and more of each coarser one.
_HIGHER_ORDER = 0.05 * 1.6 ** np.arange(FITTED)
#: Until the runs say otherwise a rate is lognormal, with this median and this spread.
_USUAL_RATE, _USUAL_SPREAD = 1.2, 0.6
#: A fit is poor if its χ² is above this, by its degrees of freedom. They are 97.5% points.
_POOR_FIT = np.array([5.0, 5.0, 7.4])
#: Two differences alone are believed only if they fit a rate up to this one.
_FASTEST_UNCONFIRMED = 2.0
#: A steady rate is at least this.
_SLOWEST = 0.3
#: It is also at least this many of its standard errors.
_KNOWN_RATE = 3.0
#: The finest differences must then be this many of their standard errors.
_KNOWN_DIFFERENCE = 2.0
#: Where no rate fits, the last differences are carried on at one between these.
_CAUTIOUS_RATES = 0.5, 1.0
#: A rate from two differences may be off by this share on finer levels, and less so from more.
_DRIFT = 0.2
#: Extrapolation is thought to leave at least this share of what it corrects, as rates drift.
_LEFT = 1 / 3

Outputs = Float[np.ndarray, " outputs"]


class Remainder(NamedTuple):
    """The limit less the finest level's mean."""

    #: The rate of convergence and its standard error, from the runs alone.
    rate: Float[np.ndarray, "2 outputs"]
    #: The rate to go by, which allows for what is usual.
    likely_rate: Outputs
    #: Whether the runs confirm a steady rate, so that the remainder is added to the estimate.
    steady: Bool[np.ndarray, " outputs"]
    #: Whether they show that the differences do not fall.
    diverging: Bool[np.ndarray, " outputs"]
    #: From the differences to the remainder, at the likely rate.
    weights: Float[np.ndarray, "outputs differences"]
    #: The root mean square of the error that is left, after any extrapolation.
    bias: Outputs
    #: The part of that which more runs would not remove.
    sure_bias: Outputs


def remainder_of(
    differences: Float[np.ndarray, "outputs differences"],
    errors: Float[np.ndarray, "outputs differences"],
    sizes: Float[np.ndarray, " levels"],
) -> Remainder:
    """The finest difference, and the finest of the mesh `sizes`, come first."""
    d, s = differences[:, :FITTED], errors[:, :FITTED]
    h = sizes[: d.shape[1] + 1] / sizes[0]
    count, scale = d.shape[1], np.maximum(np.hypot(d, s).max(axis=1, keepdims=True), 1e-300)
    d, s = d / scale, s / scale
    # A remainder of one gives these differences, (rates, differences).
    shapes = np.diff(h ** _RATES[:, None], axis=1)
    variances = np.maximum(s**2 + (_HIGHER_ORDER[:count] * d) ** 2, 1e-24)[:, None]
    information = np.sum(shapes**2 / variances, axis=2)
    weights = shapes / variances / information[..., None]
    sizes_of = np.sum(weights * d[:, None], axis=2)
    misfit = np.sum((d[:, None] - sizes_of[..., None] * shapes) ** 2 / variances, axis=2)

    likelihood = _normalised(-misfit / 2)
    rate = likelihood @ _RATES
    error = np.sqrt(np.sum(likelihood * (_RATES - rate[:, None]) ** 2, axis=1))
    logs = np.log(np.maximum(_RATES, 1e-300) / _USUAL_RATE)
    posterior = _normalised(-misfit / 2 - logs - (logs / _USUAL_SPREAD) ** 2 / 2)
    likely, mean = posterior @ _RATES, np.sum(posterior * sizes_of, axis=1)
    spread = np.sqrt(np.sum(posterior * (sizes_of - mean[:, None]) ** 2, axis=1))
    noise = np.sum(posterior * np.sum((weights * s[:, None]) ** 2, axis=2), axis=1)

    least = misfit[:, (count > 2) | (_RATES < _FASTEST_UNCONFIRMED)].min(axis=1)
    fits = (count >= 2) & (least < _POOR_FIT[max(count - 2, 0)])
    known = np.all(np.sign(mean)[:, None] * d[:, :2] > _KNOWN_DIFFERENCE * s[:, :2], axis=1)
    steady = (count >= 3) & fits & known & (rate > np.maximum(_SLOWEST, _KNOWN_RATE * error))
    # Without a fit, one difference may be small only because two terms of the error cancel. So
    # the larger of the last two is carried on, at a cautious rate at which their sizes have fallen.
    sure, falling = np.maximum(np.abs(d) - 2 * s, 0), np.full(len(d), _CAUTIOUS_RATES[1])
    if count > 2:
        finer, coarser = (
            np.hypot(d, s)[:, at].max(axis=1) + 1e-12 for at in (slice(2), slice(-2, None))
        )
        falling = np.clip(np.log(coarser / finer) / np.log(h[-3]), *_CAUTIOUS_RATES)
    likely, slow = np.where(fits, likely, falling), np.diff(h[:3] ** falling[:, None], axis=1)
    guard, sure_guard = ((np.abs(x[:, :2]) / slow).max(axis=1) for x in (np.hypot(d, s), sure))
    bias = np.where(fits, np.sqrt(mean**2 + spread**2 + noise), guard)
    sure_bias = np.maximum(np.abs(mean) - 2 * np.sqrt(spread**2 + noise), 0)
    sure_bias = np.where(fits, sure_bias, sure_guard)
    # Differences that change sign fit no rate, so their sizes are judged.
    diverging = (count >= 2) & (sure[:, 0] > 0) & (rate + 2 * error < _SLOWEST) & fits
    if count > 2:
        diverging |= sure[:, :2].min(axis=1) > (0.8 * np.abs(d) + 2 * s)[:, 2:].max(axis=1)
    bias = np.where(steady, np.hypot(spread, _LEFT * mean), np.where(diverging, np.inf, bias))
    sure_bias = np.where(steady, _LEFT * np.abs(mean), np.where(diverging, np.inf, sure_bias))
    linear = np.zeros(differences.shape)
    linear[:, :count] = np.einsum("or,ord->od", posterior, weights) * fits[:, None]
    linear[:, 0] += ~fits / slow[:, 0]
    error = _widened(rate, error, misfit.min(axis=1), count)
    rate = np.stack([rate, error]) if count >= 2 else np.full((2, len(d)), np.nan)
    scale = np.where(np.any(differences, axis=1) | (errors.max(axis=1) > 0), scale[:, 0], 0)
    return Remainder(
        rate, likely, steady & ~diverging, diverging, linear, bias * scale, sure_bias * scale
    )


def _widened(rate: Outputs, error: Outputs, misfit: Outputs, points: Any) -> Outputs:
    """From the error of the fitted levels' common rate to that of the rate on further levels.

    A misfit beyond chance shows that each level has a rate of its own. As in a prediction interval
    for random effects, their scatter then counts in full: more levels do not average it away.
    """
    excess = np.maximum(misfit / np.maximum(points - 2, 1) - 1, 0)
    # The variance of the slope between two neighbours, over that of the slope through all points.
    leverage = points * (points**2 - 1) / 6
    drift = _DRIFT * rate / np.maximum(points - 1, 1)
    return np.sqrt(error**2 * (1 + leverage * excess) + drift**2)


def _normalised(logs: Float[np.ndarray, "outputs rates"]) -> Float[np.ndarray, "outputs rates"]:
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def power_of(
    values: Float[np.ndarray, "outputs levels"],
    errors: Float[np.ndarray, "outputs levels"],
    sizes: Float[np.ndarray, " levels"],
    order: float,
) -> Float[np.ndarray, "2 outputs"]:
    """The p of values ∝ sizesᵖ at the finest levels, which come first, and its standard error.

    Terms of higher order count `order` times as much as in a difference.
    """
    y, s, x = values[:, :FITTED], errors[:, :FITTED], np.log(sizes[:FITTED])
    valid = y > 0
    y = np.where(valid, y, 1)
    weights = valid / ((s / y) ** 2 + (order * _HIGHER_ORDER[: len(x)]) ** 2)
    x = x - (weights @ x / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
    information = np.where(valid.sum(axis=1) >= 2, np.sum(weights * x**2, axis=1), np.nan)
    logs = np.log(y)
    logs -= (np.sum(weights * logs, axis=1) / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
    power = np.sum(weights * x * logs, axis=1) / information
    misfit = np.sum(weights * (logs - power[:, None] * x) ** 2, axis=1)
    return np.stack(
        [power, _widened(order / 2 * power, information**-0.5, misfit, valid.sum(axis=1))]
    )
