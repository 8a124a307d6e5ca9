"""The limit of some levels: the finest one's mean, and the remainder where its rate is known."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._core.errors import warn
from .._statistics.observed import Pattern
from .convergence import Convergence, Neighbours
from .errors import Fit
from .rates import Remainder, power_of, remainder_of
from .result import Estimate
from .runs import Runs

#: Within a sample, a level is taken to depend on the coarser ones through this many of them.
_NEAREST = 2
#: One over the relative error that a value without noise is given.
_EXACT = 1e12


class Limit:
    """For `runs` of a mean whose models are levels, the finest first, with these mesh `sizes`."""

    def __init__(self, runs: Runs, sizes: Float[np.ndarray, " models"]) -> None:
        self.runs, self.sizes = runs, sizes
        self._pooled, self._shares = runs.fitted, runs.shares_left if runs.on_points else None
        self.rows = functools.cache(self._rows)
        #: Each level's mean, (outputs, models).
        self.means = self._pooled.solution

    def _rows(self, group: Pattern) -> Float[np.ndarray, "outputs equations models"]:
        """From the levels' means to the residuals of one sample of a group, at unit variance."""
        rows = np.zeros((len(self.means), len(group), len(self.sizes)))
        for place, model in enumerate(group):
            link = (*group[place + 1 : place + 1 + _NEAREST][::-1], model)
            share = 1 if self._shares is None else self._shares[model]
            rows[:, place, link] = self._pooled.whitened(link)[:, 0] / share**0.5
        # An output that is not random is known exactly, and has no variance to go by.
        size = np.maximum(np.abs(self.means).max(axis=1), 1e-100)
        return rows * np.where(self._varies, 1, _EXACT / size)[:, None, None]

    @functools.cached_property
    def _varies(self) -> Bool[np.ndarray, " outputs"]:
        each = (np.ptp(self.runs.observed.of(m)[:, 0], axis=0) for m in range(len(self.sizes)))
        return np.any([spread > 0 for spread in each], axis=0)

    @property
    def silent(self) -> bool:
        """Whether all runs of all levels gave the same, as they would before a rare event."""
        return not (self._varies.any() or np.ptp(self.means, axis=1).any())

    @functools.cached_property
    def _response(self) -> Float[np.ndarray, "outputs models equations"]:
        return response_of([self.rows(ran) * n**0.5 for ran, n in self.runs.sizes.items()])

    def variance_of(
        self, weights: Float[np.ndarray, "#outputs sums models"]
    ) -> Float[np.ndarray, "outputs sums"]:
        """Of weighted sums of the `means`, if the runs are normal."""
        return np.sum((weights @ self._response) ** 2, axis=2)

    @property
    def steps(self) -> Float[np.ndarray, "differences models"]:
        """The weights on the `means` that give their differences."""
        return -np.diff(np.eye(len(self.sizes)), axis=0)

    @functools.cached_property
    def _differences(self) -> tuple[np.ndarray, np.ndarray]:
        """The finest first, and their standard errors."""
        errors = np.sqrt(self.variance_of(self.steps[None])) * self._varies[:, None]
        return self.means @ self.steps.T, errors

    @functools.cached_property
    def remainder(self) -> Remainder:
        if len(self.sizes) > 1:
            # A level that had to be bounded no longer has its own mean.
            usable = min([*self.runs.bounds.changed, len(self.sizes)]) - 1
            means, errors = self._differences
            found = remainder_of(means[:, :usable], errors[:, :usable], self.sizes)
            weights = np.pad(found.weights, ((0, 0), (0, len(self.sizes) - 1 - usable)))
            return found._replace(weights=weights)
        ones = np.ones(len(self.means))
        rate, never, unknown = np.full((2, len(ones)), np.nan), ones < 0, np.inf * ones
        return Remainder(rate, ones, never, never, np.zeros((len(ones), 0)), unknown, unknown)

    @property
    def for_remainder(self) -> Float[np.ndarray, "outputs models"]:
        """The weights on the `means` that give the remainder."""
        return self.remainder.weights @ self.steps

    @property
    def for_value(self) -> Float[np.ndarray, "outputs models"]:
        return np.eye(len(self.sizes))[0] + self.remainder.steady[:, None] * self.for_remainder

    @functools.cached_property
    def fit(self) -> Fit:
        return self.runs.combination(self.for_value)

    def estimate(self, costs: np.ndarray | None, names: Sequence[str], **fields: Any) -> Estimate:
        """The user's result, with a warning for whatever is doubtful in it."""
        runs, remainder, shape = self.runs, self.remainder, self.runs.definition.shape
        _ = runs.pooled  # `Estimate.explain` is about the finest level.
        neighbours = Neighbours(runs.source, runs.observed)
        for doubt in (*neighbours.doubts(names), *self._doubts()):
            warn("{doubt}", doubt=doubt)

        def by_level(x: np.ndarray) -> np.ndarray:
            return x.T[::-1].reshape(-1, *shape)

        each = np.full(runs.models, np.nan) if costs is None else np.asarray(costs, float)
        convergence = Convergence(
            self.sizes[::-1],
            each[::-1],
            by_level(self._differences[0]),
            by_level(neighbours.variances),
            by_level(self._differences[1]),
            by_level(neighbours.errors),
            remainder.rate.reshape(2, *shape),
            power_of(neighbours.variances, neighbours.errors, self.sizes[:-1], 2).reshape(
                2, *shape
            ),
            power_of(each[None], 0 * each[None], 1 / self.sizes, 0.1)[:, 0],
            remainder.steady.reshape(shape)[()],
        )
        fields |= {"bias": remainder.bias.reshape(shape)[()], "convergence": convergence}
        return runs.estimate(self.fit, costs, _notes=tuple(self._notes(names[0])), **fields)

    def _doubts(self) -> Iterator[str]:
        if len(self.sizes) < 3:
            yield (
                f"There are only {len(self.sizes)} level(s), and a rate needs three. "
                "So the bias is a guess, or unbounded. Add a level."
            )
        if self.remainder.diverging.any():
            yield (
                "The levels do not converge: their differences do not fall as the mesh is refined. "
                "So the limit is not bounded, and the value is only the finest level's. Check that "
                "every part of the model is refined with the level."
            )

    def _notes(self, finest: str) -> Iterator[str]:
        remainder, total = self.remainder, np.hypot(self.fit.variance**0.5, self.remainder.bias)
        if len(total) > 1:
            yield (
                f"{remainder.steady.sum():,} of {len(total):,} outputs were extrapolated beyond "
                f"{finest}; the intervals allow for a bias of up to {remainder.bias.max():.2g}"
            )
            return
        rate = "rate {:.2f} ± {:.2f}".format(*remainder.rate[:, 0])
        if remainder.steady[0]:
            yield f"extrapolated beyond {finest} to the limit, at the steady {rate}"
        else:
            yield f"not extrapolated beyond {finest}, since the runs confirm no steady rate"
        if np.isinf(bias := remainder.bias[0]):
            yield "the runs set no bound on the bias, and so none on the total error"
        else:
            yield f"the interval allows for a bias of about {bias:.2g}; total error {total[0]:.2g}"


def response_of(
    rows: Sequence[Float[np.ndarray, "outputs equations models"]],
) -> Float[np.ndarray, "outputs models equations"]:
    """How the least-squares means follow some equations, whose errors have unit variance."""
    design = np.concatenate(rows, axis=1)
    # The finest levels' rows are larger by many orders, so avoid the normal equations.
    order = np.argsort(-np.abs(design).max(axis=(0, 2)))
    Q, R = np.linalg.qr(design[:, order])
    return np.linalg.solve(R, Q.mT)[..., np.argsort(order)]
