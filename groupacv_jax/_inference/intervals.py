"""Confidence intervals that respect a statistic's range and its skew."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._statistics.definition import Limits

Targets = Float[np.ndarray, " targets"]


class Asymmetry(NamedTuple):
    """How intervals depart from Student's."""

    skew: Targets
    indicator: Bool[np.ndarray, " targets"]
    limits: Limits
    #: The runs of model 0, which bound the chance of an event that none of them showed.
    runs: int


def interval(
    value: Targets, error: Targets, freedom: Targets, asymmetry: Asymmetry | None, level: float
) -> tuple[Targets, Targets]:
    """The values of each target that a test at this `level` does not reject.

    A skewed estimate's variance grows with the truth, by its third cumulant over its variance.
    Testing each value with the variance that it implies gives Wilson's interval for a proportion,
    and Student's where there is no skew. But a skew that is measured on a heavy tail is noisy, so
    except for an indicator it only lengthens one side, and does not shorten the other.
    """
    from scipy import special  # Slow to import, and not needed for planning.

    t = -special.stdtrit(freedom, (1 - level) / 2)
    if asymmetry is None:
        return value - t * error, value + t * error
    skew, indicator, (least, most, unseen, curve), runs = asymmetry
    skew = skew if curve is None else np.zeros_like(skew)
    down, up = (
        t * error * np.maximum(_stretch(t * np.maximum(slope, _steepest(error, room))), ~indicator)
        for slope, room in ((-skew, value - least), (skew, most - value))
    )
    if curve is None:
        inside = np.clip(value, least, most)
        low, high = value - down, inside + up
    else:
        low = np.where(error > 0, np.minimum(_along(curve, -down), value), value)
        high = np.where(error > 0, np.maximum(_along(curve, up), value), value)
    # An event that no run showed may have this chance, by the binomial distribution.
    reach = (most - least) * -np.expm1(np.log1p(-level) / runs)
    with np.errstate(invalid="ignore"):
        bounded = np.isfinite(reach)
        high = np.where(unseen > 0, np.where(bounded, np.maximum(high, least + reach), most), high)
        low = np.where(unseen < 0, np.where(bounded, np.minimum(low, most - reach), least), low)
    low, high = (
        np.where(bounded & (unseen > 0), least, low),
        np.where(bounded & (unseen < 0), most, high),
    )
    return np.clip(low, least, most), np.clip(high, least, most)


def _stretch(slope: Targets) -> Targets:
    """A side's length over Student's, if the variance grows by this share along Student's side."""
    return np.sqrt(1 + slope**2 / 4) + slope / 2


def _steepest(error: Targets, room: Targets) -> Targets:
    """The lowest slope of the variance, at which it vanishes just at the end of the range.

    A proportion's variance falls no faster, so a steeper slope is the noise of a few events.
    """
    bounded = np.isfinite(room) & (room > 0)
    return np.where(bounded, -error / np.where(bounded, room, 1), -np.inf)


def _along(curve: Float[np.ndarray, "targets 2 points"], error: Targets) -> Targets:
    """The values that these errors stand for, which are infinite beyond the curve's ends."""
    errors, values = curve[:, 0], curve[:, 1]
    rise, short = np.diff(errors, axis=1), error[:, None] - errors[:, :-1]
    passed = np.where(rise > 0, np.clip(short, 0, rise) / np.where(rise > 0, rise, 1), short > 0)
    inside = values[:, 0] + (passed * np.diff(values, axis=1)).sum(axis=1)
    return np.where(error < errors[:, 0], -np.inf, np.where(error > errors[:, -1], np.inf, inside))
