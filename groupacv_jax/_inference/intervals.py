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
    shift = t * (skew if curve is None else 0) / 2
    sides = (np.sqrt(1 + shift**2) + sign * shift for sign in (-1, 1))
    down, up = (t * error * np.maximum(side, ~indicator) for side in sides)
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


def _along(curve: Float[np.ndarray, "targets 2 points"], error: Targets) -> Targets:
    """The values that these errors stand for, which are infinite beyond the curve's ends."""
    errors, values = curve[:, 0], curve[:, 1]
    rise, short = np.diff(errors, axis=1), error[:, None] - errors[:, :-1]
    passed = np.where(rise > 0, np.clip(short, 0, rise) / np.where(rise > 0, rise, 1), short > 0)
    inside = values[:, 0] + (passed * np.diff(values, axis=1)).sum(axis=1)
    return np.where(error < errors[:, 0], -np.inf, np.where(error > errors[:, -1], np.inf, inside))
