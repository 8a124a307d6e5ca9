"""Probabilities, quantiles and CVaR.

A biased cheap model crosses a threshold at the wrong place, and a small pilot may see no event at
all. So a cheap model's feature is what model 0's is expected to be, given the line that predicts
model 0 from that model and normal noise about the line. Every run informs that line.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError
from .._core.inputs import Numbers, is_traced, read_numbers
from .definition import AbstractDefinition, Limits, Means
from .normal import (
    density,
    exceeds,
    excess_covariance,
    indicator_covariance,
    moments_given,
    positive_part,
    shared_variance,
    special,
)
from .observed import Fitted, Observed, along_grid, exact_mean, namespace, predicted, regressions
from .tally import Prior

#: The prior is worth the samples in which the best cheap model is expected to miss this often.
_PRIOR_MISSES = 1.0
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


class Focus(NamedTuple):
    """For each target, where in its output's range it is decided."""

    output: Int[np.ndarray, " targets"]
    threshold: Float[np.ndarray, " targets"]
    #: The chance of lying above that.
    above: Float[np.ndarray, " targets"]
    #: Whether the threshold is a quantile, and so only an estimate.
    estimated: Bool[np.ndarray, " targets"]
    #: Whether it matters by how much a run exceeds it.
    by_how_much: Bool[np.ndarray, " targets"]


class _AbstractTail(AbstractDefinition):
    """A target for each of some points, which are thresholds or levels, and each output."""

    straight: ClassVar[bool] = True
    calibrated: ClassVar[bool] = True
    #: Whether a feature is the excess over a threshold, and otherwise an indicator.
    _by_how_much: ClassVar[bool] = False

    _points: tuple[float, ...] = eqx.field(static=True)
    _scalar: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (() if self._scalar else (len(self._points),)) + self.output_shape

    @property
    def _given(self) -> float | list[float]:
        return self._points[0] if self._scalar else list(self._points)

    @property
    def _each(self) -> Float[np.ndarray, " targets"]:
        """Each target's point."""
        return np.repeat(self._points, self.outputs)

    def fit(self, observed: Observed) -> Fitted:
        fine = observed.typical(0)
        spread = np.sqrt(((fine - exact_mean(fine)) ** 2).sum(axis=0) / max(len(fine) - 1, 1))
        fitted = self.fitted
        if fitted is None:
            fitted = regressions(observed)
            fitted["shared"] = shared_variance(observed, fitted, spread)
        runs = np.array([observed.count(model) for model in range(observed.models)], float)
        chosen = {} if observed.evenly is None else {"chosen": np.ones(observed.models)}
        return fitted | chosen | {"spread": np.tile(spread, (observed.models, 1)), "runs": runs}

    @property
    def _thresholds(self) -> Float[np.ndarray, "targets features"]:
        return self._each[:, None]

    def unexplained(
        self, values: Float[np.ndarray, "samples outputs"], model: int
    ) -> Float[np.ndarray, "samples targets features"]:
        """The variance of each of model 0's features, given a cheap model's values."""
        return moments_given(*self._excess(values, model, self._thresholds), self._by_how_much)[1]

    def focus(
        self, values: Float[np.ndarray, "samples outputs"], weights: Float[np.ndarray, " samples"]
    ) -> Focus:
        """If model 0 is distributed as these values, whose weights add up to one."""
        output = self._by_target(np.arange(self.outputs))
        if estimated := not self.traceable:
            levels = np.array(self._points)
            each = np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")
            threshold, above = each.ravel(), 1 - self._each
        else:
            threshold = self._each
            above = np.array(
                [weights @ (values[:, k] > t) for k, t in zip(output, threshold, strict=True)]
            )
        flags = (np.full(self.targets, flag) for flag in (estimated, self._by_how_much))
        return Focus(output, threshold, above, *flags)

    @property
    def constant(self) -> Any:
        return self._by_target(self._fitted("spread")) == 0

    def _fitted(self, name: str, model: int = 0) -> Any:
        assert self.fitted is not None
        return self.fitted[name][model]

    def _by_target(self, array: Any) -> Any:
        """An array whose last axis is the outputs, repeated for each point."""
        return namespace(array).tile(array, len(self._points))

    def _excess(self, values: Any, model: int, thresholds: Any) -> tuple[Any, Any]:
        """By how much the prediction exceeds `thresholds`, (targets, features), and its noise."""
        assert self.fitted is not None
        prediction = self._by_target(predicted(self.fitted, values, model))
        noise = self._by_target(self._fitted("noise", model))
        return prediction[:, :, None] - thresholds[None], noise[None, :, None]

    def _exceeds(self, values: Any, model: int, thresholds: Any) -> Any:
        excess, noise = self._excess(values, model, thresholds)
        return exceeds(excess, noise) if model else (excess > 0).astype(excess.dtype)

    def _prior(self, score: np.ndarray, covariance: Any, scale: np.ndarray) -> Prior:
        """Normal theory's `covariance` at each target's normal `score`, times `scale` squared."""
        assert self.fitted is not None
        h, r = score[:, None, None], np.moveaxis(self._by_target(self.fitted["shared"]), -1, 0)
        variances = np.diagonal(indicator_covariance(h, r), axis1=1, axis2=2)
        missed = variances[:, 0] - variances[:, 1:].max(axis=1, initial=0)
        samples = _PRIOR_MISSES / np.maximum(missed, 1e-3 * variances[:, 0])
        return Prior((samples * scale**2)[:, None, None] * covariance(h, r), samples)

    def _in_order(self, value: np.ndarray, rising: bool) -> np.ndarray:
        """Sorting a curve never moves it further from a monotone truth."""
        table = namespace(value).sort(value.reshape(-1, self.outputs), axis=0)
        order = np.argsort(self._points, kind="stable")
        return table[np.argsort(order if rising else order[::-1])].ravel()


def _read_points(name: str, given: Any) -> tuple[tuple[float, ...], bool]:
    if is_traced(given):
        raise ValueError(f"{name} is traced, but it must be a concrete number. Fix it outside jit.")
    points = np.asarray(read_numbers(name, given, float))
    if points.ndim > 1 or points.size == 0 or not np.isfinite(points).all():
        raise InputError(
            "{" + name + "} must be a finite number or a list of them, but it is {given!r:.60}.",
            given=given,
        )
    return tuple(points.ravel().tolist()), points.ndim == 0


class Probability(_AbstractTail):
    """The probability that each of model 0's outputs is above a threshold, or not above it.

    Let the models return their continuous outputs, not indicators: a cheap model then helps even
    if it is biased, and so do the runs in which nothing happened.

    Args:
        above: The threshold t of P(f > t). An array gives a monotone curve, on a leading axis.
        below: The threshold t of P(f ≤ t), likewise. Give one of the two.

    Raises:
        ValueError: If both or neither are given, or if a threshold is not finite.

    Example:
        ```python
        gacv.combine(table, gacv.Probability(above=0.5))
        ```
    """

    name: ClassVar[str] = "probability"
    smooth: ClassVar[bool] = False

    _above: bool = eqx.field(static=True)

    def __init__(self, *, above: Numbers | None = None, below: Numbers | None = None) -> None:
        if (above is None) == (below is None):
            raise InputError(
                "A probability needs exactly one of {above} and {below}, but got {count}. Give the "
                "threshold that the output is to exceed, or the one that it is not to.",
                count="neither" if above is None else "both",
            )
        self._above = below is None
        name, given = ("above", above) if self._above else ("below", below)
        self._points, self._scalar = _read_points(name, given)

    @property
    def settings(self) -> dict[str, Any]:
        return {"above" if self._above else "below": self._given}

    @property
    def bounds(self) -> tuple[float, float]:
        return 0, 1

    def names(self) -> list[str]:
        side = "above" if self._above else "at or below"
        return self._at_outputs([f"probability {side} {t:.12g}" for t in self._points])

    def features(self, values: Any, model: int) -> Float[Any, "samples targets 1"]:
        above = self._exceeds(values, model, self._each[:, None].astype(values.dtype))
        return above if self._above else 1 - above

    def reduce(self, means: Any) -> Float[Any, " targets"]:
        return means[:, 0]

    def jacobian(self, means: Means) -> Means:
        return np.ones_like(means)

    def prior(self, means: np.ndarray) -> Prior:
        # Model 0's runs may show no event where the cheap models' predictions do.
        assert self.fitted is not None
        weights = self._by_target(np.einsum("llq->lq", self.fitted["shared"]))
        guesses = np.stack([means[0, :, 0], np.average(means[..., 0], axis=0, weights=weights)])
        rarer = np.minimum(guesses, 1 - guesses).max(axis=0)
        score = special().ndtri(np.maximum(rarer, 0.1 / self._fitted("runs")))
        return self._prior(score, indicator_covariance, np.ones(self.targets))

    def ordered(self, value: np.ndarray) -> np.ndarray:
        return self._in_order(value.clip(0, 1), rising=not self._above)

    def within_curve(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on each probability that follow from these on the other thresholds'."""
        t = np.array(self._points) * (1 if self._above else -1)
        rarer = (t[:, None] > t)[..., None]
        low, high = (x.reshape(-1, self.outputs) for x in (low, high))
        least = np.where(rarer.swapaxes(0, 1), low, 0).max(axis=1)
        return least.ravel(), np.where(rarer, high, 1).min(axis=1).ravel()

    def limits(self, means: Means, jacobian: Means, plain: Means, runs: int) -> Limits:
        limits = super().limits(means, jacobian, plain, runs)
        return limits.with_proportions(np.ones(self.targets, bool), plain[:, 0])


class _AbstractAtLevel(_AbstractTail):
    """A statistic whose features are on a grid of thresholds about the quantile."""

    traceable: ClassVar[bool] = False

    def __init__(self, level: Numbers) -> None:
        self._points, self._scalar = _read_points("level", level)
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
