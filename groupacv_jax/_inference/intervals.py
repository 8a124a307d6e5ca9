"""Score intervals: the values that a test does not reject, each with the variance it would imply.

For a proportion that is Wilson's interval. For a spread the error is in proportion to the value.
For anything else the variance grows along the skew, and without skew the interval is Student's.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._statistics.definition import Limits
from .._statistics.observed import along_grid

Targets = Float[np.ndarray, " targets"]


class Asymmetry(NamedTuple):
    """How intervals depart from Student's."""

    skew: Targets
    limits: Limits


def interval(
    value: Targets, error: Targets, freedom: Targets, asymmetry: Asymmetry | None, level: float
) -> tuple[Targets, Targets]:
    from scipy import special  # Slow to import, and not needed for planning.

    t = -special.stdtrit(freedom, (1 - level) / 2)
    if asymmetry is None:
        return value - t * error, value + t * error
    skew, limits = asymmetry
    least, most, unseen = limits.low, limits.high, limits.unseen
    inside = np.clip(value, least, most)
    relative = 2 * error / np.maximum(np.maximum(value, error), 1e-300)
    skew = np.where(limits.spread, np.maximum(skew, relative), skew)
    # A skew that is measured on a heavy tail is noisy, so it lengthens one side and does not
    # shorten the other.
    down, up = (t * error * _stretch(t * np.maximum(slope, 0)) for slope in (-skew, skew))
    low, high = inside - down, inside + up
    if limits.curve is not None:
        curved = limits.has_curve & (error > 0)
        low = np.where(curved, np.minimum(_along(limits.curve, -t * error), value), low)
        high = np.where(curved, np.maximum(_along(limits.curve, t * error), value), high)
    low, high = np.where(unseen < 0, least, low), np.where(unseen > 0, most, high)
    if limits.proportion.any():
        ends = _wilson(np.clip(value, 0, 1), t * error)
        # An event that no run of model 0 showed may have this chance, by the binomial distribution.
        reach = -np.expm1(np.log1p(-level) / limits.runs)
        below = np.where(
            unseen > 0, 0, np.where(unseen < 0, np.minimum(ends[0], 1 - reach), ends[0])
        )
        above = np.where(unseen < 0, 1, np.where(unseen > 0, np.maximum(ends[1], reach), ends[1]))
        low, high = np.where(limits.proportion, (below, above), (low, high))
    return np.clip(low, least, most), np.clip(high, least, most)


def _stretch(slope: Targets) -> Targets:
    """A side's length over Student's, if the variance grows by this share along Student's side."""
    return np.sqrt(1 + slope**2 / 4) + slope / 2


def _wilson(p: Targets, reach: Targets) -> tuple[Targets, Targets]:
    """Wilson's interval for as many trials as would give this standard error (Korn and Graubard).

    An estimate within its error of 0 or 1 would make that number nil, so for the end that faces
    away it is taken no nearer.
    """
    edge = np.minimum(reach / 2, 0.5)
    ends = []
    for side, near in ((-1, np.minimum(p, 1 - edge)), (1, np.maximum(p, edge))):
        k = reach**2 / np.maximum(near * (1 - near), 1e-100)
        end = (p + k / 2 + side * np.sqrt(k * p * (1 - p) + k**2 / 4)) / (1 + k)
        ends.append(np.minimum(end, p) if side < 0 else np.maximum(end, p))
    return ends[0], ends[1]


def _along(curve: Float[np.ndarray, "targets 2 points"], error: Targets) -> Targets:
    """Woodruff's interval for a quantile: read its ends off the estimated distribution function.

    An end beyond the thresholds at which that function was estimated is infinite.
    """
    errors, values = curve[:, 0], curve[:, 1]
    rise, short = np.diff(errors, axis=1), error[:, None] - errors[:, :-1]
    passed = np.where(rise > 0, np.clip(short, 0, rise) / np.where(rise > 0, rise, 1), short > 0)
    inside = along_grid(values, passed)
    return np.where(error < errors[:, 0], -np.inf, np.where(error > errors[:, -1], np.inf, inside))
