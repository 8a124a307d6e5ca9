"""The size and the shape of an estimate's error, from each sample's share in it.

The rules here serve fitted weights and fixed ones, on the host and under `run_plan`.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._statistics.definition import Limits
from .._statistics.observed import namespace
from .._statistics.tally import scatter_of

#: Up to this many targets, an estimate has their covariance.
MOST_COVARYING = 256
#: Skewness and kurtosis count from this many of their standard errors for normal samples, and fully
#: from one more. So samples that look normal keep Student's interval, which is exact for them.
_SIGNIFICANT = 2.5

Targets = Float[Any, " targets"]
#: A number of samples: a Python integer, or for a traced plan an array of floats.
Size = Any


class Part(NamedTuple):
    """What one set of independent samples adds to the error.

    For a traced plan it holds all the sets along a first axis, and some of them may be empty.
    """

    variance: Targets
    #: That variance's degrees of freedom, if the samples are normal.
    freedom: Targets | float
    size: Size
    #: The skewness and the excess kurtosis of the samples' shares.
    skewness: Targets | float = 0.0
    excess: Targets | float = 0.0


class Fit(NamedTuple):
    """An estimate of each target, and what its interval needs."""

    value: Targets
    variance: Targets
    #: The degrees of freedom of that variance.
    freedom: Targets
    #: The skewness of the estimate.
    skew: Targets
    correlation: Float[np.ndarray, "targets targets"] | None
    limits: Limits
    #: Whether model 0's values are so nearly all one number that their variance is not yet known.
    sparse: bool = False


class Powers:
    """Sums of the squares, cubes and fourth powers of samples' shares, and of their products."""

    def __init__(self, scale: Targets) -> None:
        """`scale` is about a share's size, so that no power overflows."""
        self._scale, self.size = np.where(scale > 0, scale, 1), 0
        self._sums = np.zeros((3, len(scale)))
        self.products = np.zeros((len(scale),) * 2) if len(scale) <= MOST_COVARYING else None

    def add(self, shares: Float[np.ndarray, "samples targets"]) -> None:
        z = shares / self._scale
        squares, self.size = z * z, self.size + len(z)
        self._sums += [
            np.einsum("st,st->t", a, b) for a, b in ((z, z), (squares, z), (squares, squares))
        ]
        if self.products is not None:
            self.products += scatter_of(shares[:, None])[0]

    def part(self, freedom: Targets | float) -> Part:
        variance = self._sums[0] * self._scale**2
        return Part(variance, freedom, self.size, *shape_of(*(self._sums / self.size)))


class UnitTotals:
    """The shares of samples that depend on each other, added up unit by unit."""

    def __init__(self) -> None:
        self._totals: dict[int, np.ndarray] = {}
        #: The sum of the samples' own squares, which is the variance of independent ones.
        self.squares: Any = 0

    def add(self, units: np.ndarray, shares: Float[np.ndarray, "samples targets"]) -> None:
        self.squares += np.einsum("st,st->t", shares, shares)
        for unit in np.unique(units).tolist():
            self._totals[unit] = self._totals.get(unit, 0) + shares[units == unit].sum(axis=0)

    def __bool__(self) -> bool:
        return len(self._totals) > 1

    def powers(self, scale: Targets) -> Powers:
        totals, powers = np.array(list(self._totals.values())), Powers(scale)
        powers.add((totals - totals.mean(axis=0)) * np.sqrt(len(totals) / (len(totals) - 1)))
        return powers


def shape_of(second: Targets, third: Targets, fourth: Targets) -> tuple[Targets, Targets]:
    """The skewness and the excess kurtosis, from central moments."""
    xp = namespace(second)
    varies = second > 1e-150
    second = xp.where(varies, second, 1)
    return xp.where(varies, third / second**1.5, 0), xp.where(varies, fourth / second**2 - 3, 0)


def fit_of(value: Targets, parts: list[Part], limits: Limits, products: Any = None) -> Fit:
    """Add up independent parts. The degrees of freedom are those of Banerjee's 95% interval.

    It gives each part its own t. Satterthwaite's rule would take the parts' sizes at face value,
    although one that rests on a few samples may be small by chance.

    `products` is any matrix with the targets' correlations.
    """
    xp = namespace(value)
    variance = sum(over_sets(part.variance) for part in parts)
    # Heavy tails make a variance harder to measure. An interval of counts allows for them.
    counted = limits.proportion | limits.has_curve
    per_target: Any = variance > 0, xp.where(variance > 0, variance, 1), counted
    squared, skew = xp.zeros_like(value), xp.zeros_like(value)
    inverses, squares = (x.astype(value.dtype) for x in _squared_t())
    for part in parts:
        n, positive, divisor, counted = (
            at_least(part.size, 1),
            *(x[None] if np.ndim(part.size) else x for x in per_target),
        )
        share = xp.where(positive, part.variance / divisor, _even_share(part.size) / len(parts))
        evidence = xp.abs(part.skewness) * ((n + 1) * (n + 3) / (6 * at_least(n - 2, 1))) ** 0.5
        skewness = part.skewness * xp.clip(evidence - _SIGNIFICANT, 0, 1)
        excess = part.excess * xp.clip(part.excess * (n / 24) ** 0.5 - _SIGNIFICANT, 0, 1)
        freedom = part.freedom / (1 + xp.where(counted, 0, excess) / 2)
        squared = squared + over_sets(
            share * xp.interp(1 / xp.maximum(freedom, 1), inverses, squares)
        )
        skew = skew + over_sets(skewness / n**0.5 * _safe_power(share, 1.5))
    correlation = None
    if products is not None:
        norms = np.sqrt(np.diagonal(products))
        norms = np.where(norms > 0, norms, np.inf)
        correlation = products / norms / norms[:, None]
    inverse = xp.interp(squared, squares, inverses)
    freedom = xp.where(inverse > 1e-12, 1 / xp.maximum(inverse, 1e-12), np.inf)
    return Fit(value, variance, freedom, skew, correlation, limits)


def at_least(size: Size, least: int) -> Size:
    return size.clip(least) if hasattr(size, "clip") else max(size, least)


def over_sets(x: Any) -> Any:
    """The sum over the first axis of a `Part` that has one."""
    return x.sum(axis=0) if np.ndim(x) == 2 else x


def _even_share(size: Size) -> Any:
    return size.clip(0, 1) / at_least(size.clip(0, 1).sum(), 1) if np.ndim(size) else 1


@functools.cache
def _squared_t() -> tuple[np.ndarray, np.ndarray]:
    """Some values of one over the degrees of freedom, and the square of Student's t at each."""
    from scipy import special  # Slow to import, and not needed for planning.

    inverses = np.linspace(0, 1, 201)
    return inverses, special.stdtrit(1 / np.maximum(inverses, 1e-15), 0.975) ** 2


def _safe_power(share: Targets, power: float) -> Targets:
    xp = namespace(share)
    return xp.where(share > 0, xp.where(share > 0, share, 1) ** power, 0)


def quadratic(
    rows: Float[np.ndarray, "blocks width n"], matrix: Float[np.ndarray, "blocks n n"]
) -> Float[np.ndarray, "blocks width"]:
    return np.sum(rows @ matrix * rows, axis=-1)
