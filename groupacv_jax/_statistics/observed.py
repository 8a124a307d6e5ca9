"""The runs that a definition adapts to, and the regression of model 0 on each cheap model."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

Pattern = tuple[int, ...]
Fitted = dict[str, Any]

#: A model is regressed on model 0 itself if they share this many runs, and else through another.
_DIRECT_RUNS = 10
#: A line through fewer points leaves too little to measure its residual by.
_LEAST_RUNS = 4
#: With this share of model 0's spread as noise, rounding does not decide on which side of a
#: threshold a duplicate model's prediction lies.
_LEAST_NOISE = 1e-6


def namespace(*arrays: Any) -> Any:
    """NumPy if all `arrays` are NumPy's, so that the host compiles nothing, and else JAX."""
    return np if all(isinstance(array, np.ndarray | np.generic) for array in arrays) else jnp


def exact_mean(values: Any) -> Any:
    """The mean over the first axis. Taking one sample off first makes it exact for a constant."""
    return values[0] + (values - values[:1]).mean(axis=0)


def along_grid(
    grid: Float[Any, "targets points"], passed: Float[Any, "targets points-1"]
) -> Float[Any, " targets"]:
    """The place that has `passed` these shares of the grid's steps. At a point it is exact."""
    xp, rows = namespace(grid, passed), np.arange(len(grid))
    whole = xp.minimum(xp.sum(passed >= 1, axis=1), passed.shape[1] - 1)
    share = passed[rows, whole]
    start, end = xp.asarray(grid)[rows, whole], xp.asarray(grid)[rows, whole + 1]
    return xp.where(share >= 1, end, start + share * (end - start))


def typical_jump(values: Float[np.ndarray, "samples *shape"]) -> Float[np.ndarray, "*shape"]:
    """Where most values are tied, the size of a disagreement, and zero elsewhere.

    It is the root mean square distance from the median of those that are not at it. For counts and
    grades, which are also tied elsewhere, it is the mean distance between distinct values.
    """
    ordered = np.sort(values, axis=0)
    gaps = np.count_nonzero(ordered[1:] != ordered[:-1], axis=0)
    tied = 2 * (gaps + 1) <= len(values)
    if not tied.any():
        return np.zeros(values.shape[1:])
    distances = ordered - ordered[len(values) // 2]
    others = np.count_nonzero(distances, axis=0)
    jump = np.sqrt((distances**2).sum(axis=0) / np.maximum(others, 1))
    step = (ordered[-1] - ordered[0]) / np.maximum(gaps, 1)
    return np.where(tied, np.where(2 * others < len(values), jump, step), 0)


class Observed:
    """Runs, as tables (samples, models, outputs) with the models that ran in each."""

    def __init__(
        self,
        models: int,
        outputs: int,
        tables: Iterable[tuple[Pattern, Any]],
        sizes: Mapping[Pattern, int] | None = None,
    ) -> None:
        """If the tables have only a random part of the samples, `sizes` has their full numbers."""
        self.models, self.outputs, self.tables = models, outputs, list(tables)
        self.sizes = sizes or {ran: len(table) for ran, table in self.tables}
        #: Where the runs had unequal chances, this gives a model's `typical` values.
        self.evenly: Callable[[int], np.ndarray] | None = None

    def typical(self, model: int) -> Float[Any, "samples outputs"]:
        """Values that show a model's distribution."""
        return self.of(model)[:, 0] if self.evenly is None else self.evenly(model)

    def count(self, *models: int) -> int:
        """The samples on which all these models ran."""
        return sum(size for ran, size in self.sizes.items() if set(models) <= set(ran))

    def of(self, *models: int) -> Float[Any, "samples models outputs"]:
        """The values on those samples."""
        parts = [
            table[:, np.array([ran.index(model) for model in models])]
            for ran, table in self.tables
            if set(models) <= set(ran)
        ]
        if not parts:
            return np.zeros((0, len(models), self.outputs))
        return namespace(*parts).concatenate(parts)

    def centres(self) -> Float[Any, "models outputs"]:
        """Each model's mean, or zero if it has not run."""
        columns = (self.of(model)[:, 0] for model in range(self.models))
        means = [exact_mean(y) if len(y) else np.zeros(self.outputs, y.dtype) for y in columns]
        return namespace(*means).stack(means)


def regressions(observed: Observed, *, match_spread: bool = False) -> Fitted:
    """For each model and output, the line that predicts model 0: see `predicted`.

    `noise` is the standard deviation that the line leaves. With `match_spread` the prediction has
    model 0's variance, which suits a feature that is not smoothed by that noise.
    """
    shape = observed.models, observed.outputs
    fitted = {name: np.zeros(shape) for name in ("centre", "level", "slope", "noise")}
    fitted["slope"][0] = 1
    linked, others = [0], list(range(1, observed.models))
    while others:
        shared = {(p, model): observed.count(p, model) for p in linked for model in others}
        parent, model = max(
            shared, key=lambda pair: (pair[0] == 0 and shared[pair] >= _DIRECT_RUNS, shared[pair])
        )
        pair = observed.of(parent, model)
        if (n := len(pair)) < _LEAST_RUNS:
            break
        y, x = predicted(fitted, pair[:, 0], parent), pair[:, 1]
        centre, level = exact_mean(x), exact_mean(y)
        # Counts and indicators agree on a few samples by chance, so expect one disagreement.
        unseen = typical_jump(y) ** 2
        x, y = x - centre, y - level
        xx, xy, yy = (x * x).sum(axis=0), (x * y).sum(axis=0), (y * y).sum(axis=0)
        slope = xy / np.where(xx > 0, xx, np.inf)
        residual = (((y - slope * x) ** 2).sum(axis=0) + unseen) / (n - 3)
        residual += _LEAST_NOISE**2 * yy / n
        if match_spread:
            slope = np.where(xy < 0, -1, 1) * np.sqrt(yy / np.where(xx > 0, xx, np.inf))
        fitted["centre"][model], fitted["level"][model] = centre, level
        fitted["slope"][model] = slope
        fitted["noise"][model] = np.sqrt(residual + fitted["noise"][parent] ** 2)
        linked.append(model)
        others.remove(model)
    return fitted


def predicted(
    fitted: Fitted, values: Float[Any, "samples outputs"], model: int
) -> Float[Any, "samples outputs"]:
    """Model 0's outputs, as one model's `values` predict them."""
    centre, level, slope = (fitted[name][model][None] for name in ("centre", "level", "slope"))
    return level + slope * (values - centre)


def centred_regressions(observed: Observed) -> Fitted:
    """Lines that give every model the spread of model 0, about a common centre near zero.

    They suit features that are powers, as raw powers cancel badly.
    """
    fitted = regressions(observed, match_spread=True)
    centre = exact_mean(observed.of(0)[:, 0])
    fitted["centre"][0] = centre
    fitted["level"][1:] = np.where(fitted["slope"][1:] != 0, fitted["level"][1:] - centre, 0)
    return fitted
