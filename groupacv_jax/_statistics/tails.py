"""Probabilities, and what quantiles and CVaR share with them.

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
    exceeds,
    indicator_covariance,
    moments_given,
    shared_variance,
    special,
)
from .observed import Fitted, Observed, exact_mean, namespace, predicted, regressions
from .tally import Prior

#: The prior is worth the samples in which the best cheap model is expected to miss this often.
_PRIOR_MISSES = 1.0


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


class AbstractTail(AbstractDefinition):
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


def read_points(name: str, given: Any) -> tuple[tuple[float, ...], bool]:
    if is_traced(given):
        raise ValueError(f"{name} is traced, but it must be a concrete number. Fix it outside jit.")
    points = np.asarray(read_numbers(name, given, float))
    if points.ndim > 1 or points.size == 0 or not np.isfinite(points).all():
        raise InputError(
            "{" + name + "} must be a finite number or a list of them, but it is {given!r:.60}.",
            given=given,
        )
    return tuple(points.ravel().tolist()), points.ndim == 0


class Probability(AbstractTail):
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
        self._points, self._scalar = read_points(name, given)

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
        t = np.array(self._points) * (1 if self._above else -1)
        rarer = (t[:, None] > t)[..., None]
        low, high = (x.reshape(-1, self.outputs) for x in (low, high))
        least = np.where(rarer.swapaxes(0, 1), low, 0).max(axis=1)
        return least.ravel(), np.where(rarer, high, 1).min(axis=1).ravel()

    def limits(self, means: Means, jacobian: Means, plain: Means, runs: int) -> Limits:
        limits = super().limits(means, jacobian, plain, runs)
        return limits.with_proportions(np.ones(self.targets, bool), plain[:, 0])
