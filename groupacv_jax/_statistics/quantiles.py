"""Quantiles and CVaR, whose features lie on a grid of thresholds about the quantile."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from .._core.errors import InputError
from .._core.inputs import Numbers
from .definition import Limits, Means
from .normal import density, excess_covariance, indicator_covariance, positive_part, special
from .observed import Fitted, Observed, along_grid, namespace, predicted
from .tails import AbstractTail, read_points
from .tally import Prior

#: A grid of thresholds spans this many standard errors of model 0's own quantile to each side.
_GRID_ERRORS = 4.5
#: It spans no more than this on the scale of normal scores.
_WIDEST_GRID = 2.5
#: Its points are half a standard error apart.
_GRID_POINTS = 19
#: More targets than this are a field, for which time counts.
_FIELD = 256
#: A field's points are about one standard error apart, and it has no finer grid.
_FIELD_GRID_POINTS = 9
#: The finer grid has this many points.
_FINER_POINTS = 10
#: It spans no more than this to each side, on the scale of normal scores.
_WIDEST_FINER = 0.5


class _AbstractAtLevel(AbstractTail):
    traceable: ClassVar[bool] = False

    def __init__(self, level: Numbers) -> None:
        self._points, self._scalar = read_points("level", level)
        if not all(0 < point < 1 for point in self._points):
            raise InputError(
                "{level} must lie strictly between 0 and 1, but it is {given!r:.60}. For the 95th "
                "percentile give 0.95.",
                given=level,
            )

    @property
    def settings(self) -> dict[str, Any]:
        return {"level": self._given}

    def names(self) -> list[str]:
        return self._at_outputs([f"{level:.12g} {self.name}" for level in self._points])

    def ordered(self, value: np.ndarray) -> np.ndarray:
        return self._in_order(value, rising=True)

    def fit(self, observed: Observed) -> Fitted:
        fitted = super().fit(observed)
        grids = [self._grid(np.sort(observed.typical(0), axis=0), fitted["spread"][0])]
        if self.targets <= _FIELD:
            grids.append(self._finer_grid(observed, fitted, grids[0], _WIDEST_FINER))
        if "chosen" in fitted:
            # Runs that were chosen near the quantile place it more precisely still.
            grids.append(self._finer_grid(observed, fitted, grids[0], _WIDEST_FINER / 4))
        grid = np.sort(np.hstack(grids), axis=1)
        return fitted | {"grid": np.broadcast_to(grid, (observed.models, *grid.shape))}

    @property
    def _thresholds(self) -> Float[np.ndarray, "targets features"]:
        return self._fitted("grid")

    @property
    def _chosen(self) -> bool:
        """Whether the runs had unequal chances, so that their number says little of the tail."""
        return "chosen" in (self.fitted or {})

    def _finer_grid(
        self, observed: Observed, fitted: Fitted, grid: np.ndarray, widest: float
    ) -> np.ndarray:
        """Thresholds close about the quantile, as the most telling cheap model predicts it.

        Its many runs can place a quantile far more precisely than model 0's own grid resolves.
        """
        runs, spread, level = fitted["runs"], fitted["spread"][0], np.array(self._points)[:, None]
        noise = np.where(fitted["slope"] != 0, fitted["noise"] / np.where(spread > 0, spread, 1), 1)
        noise = np.minimum(noise, 1) ** 2
        model = int(np.argmin(noise.mean(axis=1) / runs[0] + 1 / np.maximum(runs, 1e-9)))
        score = special().ndtri(level)
        error = np.sqrt(level * (1 - level) / runs[0]) / density(score)
        scores = score + np.minimum(1.5 * error, widest) * np.linspace(-1, 1, _FINER_POINTS)
        z = predicted(fitted, observed.typical(model), model)
        # A prediction lacks the spread of its noise.
        z = z.mean(axis=0) + (z - z.mean(axis=0)) / np.sqrt(np.maximum(1 - noise[model], 0.25))
        finer = np.quantile(z, special().ndtr(scores), axis=0).swapaxes(1, 2)
        return np.clip(finer.reshape(self.targets, -1), grid[:, :1], grid[:, -1:])

    def _grid(self, fine: np.ndarray, spread: np.ndarray) -> Float[np.ndarray, "targets points"]:
        """Model 0's own quantiles at levels about each target's, continued beyond its runs."""
        n, level = len(fine), np.array(self._points)[:, None]
        score = special().ndtri(level)
        error = np.sqrt(level * (1 - level) / n) / density(score)
        points = _GRID_POINTS if self.targets <= _FIELD else _FIELD_GRID_POINTS
        scores = score + np.minimum(_GRID_ERRORS * error, _WIDEST_GRID) * np.linspace(-1, 1, points)
        seen = special().ndtri((np.arange(n) + 0.5) / n)
        place = np.interp(scores, seen, np.arange(n))
        below = np.minimum(place.astype(int), max(n - 2, 0))
        above = np.minimum(below + 1, n - 1)
        grid = fine[below] + (place - below)[..., None] * (fine[above] - fine[below])
        # Tails may be heavier than normal, so go on at twice the slope from the median outwards.
        beyond = (scores - np.clip(scores, seen[0], seen[-1]))[..., None]
        reach = np.abs(np.where(beyond > 0, fine[-1], fine[0]) - fine[n // 2]) / max(seen[-1], 1)
        grid += 2 * beyond * np.maximum(reach, spread / 2)
        return grid.swapaxes(1, 2).reshape(self.targets, points)


class Quantile(_AbstractAtLevel):
    """The quantile of each of model 0's outputs.

    It inverts the estimated distribution function, and its interval inverts that function's.

    Args:
        level: Between 0 and 1. An array of levels gives values in order, on a leading axis.

    Raises:
        ValueError: If a level is not between 0 and 1.

    Example:
        ```python
        gacv.combine(table, gacv.Quantile([0.5, 0.9]))
        ```
    """

    name: ClassVar[str] = "quantile"
    smooth: ClassVar[bool] = False

    def features(self, values: Any, model: int) -> Float[Any, "samples targets points"]:
        grid, xp = self._fitted("grid", model), namespace(self._fitted("grid"))
        # Equal thresholds mark an atom. The first of them measures what lies strictly below it.
        steps = xp.diff(grid, axis=1, prepend=-np.inf, append=np.inf)
        opens = (steps[:, :-1] > 0) & (steps[:, 1:] == 0)
        return 1 - self._exceeds(values, model, xp.where(opens, xp.nextafter(grid, -np.inf), grid))

    def reduce(self, means: Any) -> Float[Any, " targets"]:
        return self._inverse(means, self._each)

    def _passed(self, means: Any, level: np.ndarray) -> Float[Any, "targets points-1"]:
        """How much of each step of the grid lies below the quantile."""
        xp = namespace(means)
        curve = xp.sort(means, axis=1)
        short, rise = level[:, None].astype(means.dtype) - curve[:, :-1], xp.diff(curve, axis=1)
        # A level that the curve meets exactly must not turn on how the means were rounded.
        return xp.clip((short - 1e-12) / xp.maximum(rise, 1e-14), 0, 1)

    def _inverse(self, means: Any, level: np.ndarray) -> Float[Any, " targets"]:
        return along_grid(self._fitted("grid"), self._passed(means, level))

    def _sparsity(self, means: Means) -> Float[np.ndarray, " targets"]:
        """One over the density: a secant, as the slope between neighbouring points is noisy."""
        level = self._each
        step = 2 * np.sqrt(level * (1 - level) / self._fitted("runs"))
        step = np.minimum(step, (0.3 if self._chosen else 0.75) * np.minimum(level, 1 - level))
        secant = (self._inverse(means, level + step) - self._inverse(means, level - step)) / step
        return np.maximum(secant / 2, 1e-3 * self._by_target(self._fitted("spread")))

    def jacobian(self, means: Means) -> Means:
        interpolation = np.diff(self._passed(means, self._each), axis=1, prepend=1, append=0)
        return self._sparsity(means)[:, None] * interpolation

    def prior(self, means: np.ndarray) -> Prior:
        score = special().ndtri(self._each)
        return self._prior(score, indicator_covariance, self._sparsity(means[0]))

    def limits(self, means: Means, jacobian: Means, plain: Means, runs: int) -> Limits:
        passed, rows = self._passed(means, self._each).sum(axis=1), np.arange(self.targets)
        below = np.rint(runs * plain)
        under, over = (below[rows, end(passed).astype(int)] for end in (np.floor, np.ceil))
        varies = self._by_target(self._fitted("spread")) > 0
        unseen = varies * ((under == runs).astype(int) - (over == 0))
        curve = np.clip(np.sort(means, axis=1), 0, 1)
        errors = (self._each[:, None] - curve) * jacobian.sum(axis=1, keepdims=True)
        curve = np.stack([errors, self._fitted("grid")], axis=1)
        return super().limits(means, jacobian, plain, runs)._replace(unseen=unseen, curve=curve)


class CVaR(_AbstractAtLevel):
    """The conditional value at risk: the mean of each output's upper tail beyond a quantile.

    It is the least value over t of t + E max(f − t, 0) / (1 − level), as Rockafellar and Uryasev
    showed. For a lower tail, negate the outputs.

    Args:
        level: The quantile's level, between 0 and 1. An array adds a leading axis.

    Raises:
        ValueError: If a level is not between 0 and 1.

    Example:
        ```python
        gacv.combine(table, gacv.CVaR(0.9))
        ```
    """

    name: ClassVar[str] = "CVaR"
    _by_how_much: ClassVar[bool] = True

    def features(self, values: Any, model: int) -> Float[Any, "samples targets points"]:
        excess, noise = self._excess(values, model, self._fitted("grid", model))
        return positive_part(excess, noise) if model else namespace(excess).maximum(excess, 0)

    def _candidates(self, means: Any) -> Float[Any, "targets points"]:
        tail = (1 - self._each[:, None]).astype(means.dtype)
        return self._fitted("grid") + namespace(means).maximum(means, 0) / tail

    def reduce(self, means: Any) -> Float[Any, " targets"]:
        return self._candidates(means).min(axis=1)

    def _at_quantile(self, means: Means) -> Float[np.ndarray, "targets points"]:
        return np.eye(means.shape[1])[self._candidates(means).argmin(axis=1)]

    def jacobian(self, means: Means) -> Means:
        return self._at_quantile(means) / (1 - self._each[:, None])

    def prior(self, means: np.ndarray) -> Prior:
        # The normal distribution whose mean excess is the estimated one.
        score, spread = special().ndtri(self._each), self._by_target(self._fitted("spread"))
        excess = (means[0] * self._at_quantile(means[0])).sum(axis=1)
        scale = np.maximum(excess / positive_part(-score, np.ones(())), spread / 2)
        return self._prior(score, excess_covariance, scale / (1 - self._each))

    def limits(self, means: Means, jacobian: Means, plain: Means, runs: int) -> Limits:
        empty = (plain * self._at_quantile(means)).sum(axis=1) <= 0
        varies = self._by_target(self._fitted("spread")) > 0
        unseen = varies & (empty | ((runs * (1 - self._each) < 1) & (not self._chosen)))
        return super().limits(means, jacobian, plain, runs)._replace(unseen=unseen.astype(int))
