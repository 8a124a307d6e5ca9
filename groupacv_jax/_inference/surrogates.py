"""Control variates that are learnt from the inputs, at no further run of any model.

Each model's features are regressed on those of the models that ran more, plus a Gaussian process in
the inputs: Kennedy and O'Hagan's chain. So the process for model 0 learns only what the cheap
models leave. A model's *surrogate* is its process plus its slopes times their surrogates, less the
mean of that over the inputs. Subtracting it changes no mean, and leaves far less to estimate.

The samples fall into *folds*, and each gets the surrogate that was fitted without its own fold.
"""

import collections
import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._sampling.points import SCRAMBLES
from .design import PLACE_BITS, Coordinates, Design, Ids
from .errors import Part, quadratic
from .kernels import LENGTHS, cross_fitted, kernel, likeliest, metric_for, squared_distances
from .rows import Features, Rows

#: A fold of Sobol points is one whole sequence, since its points depend on each other.
FOLDS = SCRAMBLES
#: The most features of a run, each of which has a process of its own.
MOST_COLUMNS = 200
#: The most numbers in an input. Beyond them, a few hundred runs can teach nothing.
MOST_INPUTS = 256
#: A process is fitted to at most this many samples. Its cost on each further one is in proportion.
_MOST_TRAINING = 256
#: The inputs' weights are taken from at most this many.
_MOST_WEIGHING = 2048
#: A model needs this many runs for a process.
_LEAST_RUNS = 10
#: It gets a predictor for every batch of this many runs.
_RUNS_PER_PREDICTOR = 5
#: The kernel is computed for this many samples at a time.
_CHUNK = 512
#: Where a surrogate's mean is not exact, the variance of its draws is to be this share of the rest.
_DRAWS_SHARE = 0.05
#: There are at least this many.
_LEAST_DRAWS = 2**12
#: There are at most this many.
_MOST_DRAWS = 2**18


class _Level(NamedTuple):
    """One model's regression, for each fold."""

    predictors: list[int]
    slopes: Float[np.ndarray, "folds predictors columns"]
    points: Coordinates
    #: For each length in use: its columns, and the weights on the kernel (points, folds, columns).
    processes: list[tuple[float, np.ndarray, np.ndarray]]
    #: The effective number of parameters.
    used: float


class Surrogates:
    """It is false if no process was worth fitting."""

    def __init__(self, runs: Iterable[tuple[Rows, Features]], design: Design) -> None:
        assert design.inputs is not None
        self._design, self._levels = design, dict[int, _Level]()
        #: The covariance of the error in model 0's surrogate's mean, over its columns.
        self._uncertainty: np.ndarray | None = None
        ids, table, counts = _training(runs, design)
        if counts[0] < _LEAST_RUNS:
            return
        order = [
            m for m in sorted(counts, key=lambda m: (-counts[m], -m)) if counts[m] >= _LEAST_RUNS
        ]
        ran = {m: ~np.isnan(table[m][:, 0]) for m in order}
        inputs, first = design.inputs(ids), np.flatnonzero(ran[order[0]])[:_MOST_WEIGHING]
        self._metric = metric_for(inputs[first], table[order[0]][first], design.draws is None)
        points = self._metric(inputs)
        for place, model in enumerate(order):
            rows, predictors = ran[model], []
            for other in reversed(order[:place]):
                shared = rows & ran[other]
                enough = 0.8 * min(np.count_nonzero(ran[model]), _MOST_TRAINING)
                if shared.sum() >= max(enough, _RUNS_PER_PREDICTOR * (len(predictors) + 1)):
                    rows, predictors = shared, [*predictors, other]
            rows = np.flatnonzero(rows)[:_MOST_TRAINING]
            columns = np.stack([table[m][rows] for m in (*predictors, model)])
            self._levels[model] = _fitted(predictors, columns, points[rows], ids[rows] % FOLDS)
        if not any(level.processes for level in self._levels.values()):
            self._levels = {}
            return
        #: For each model, the factor on its residuals' variance. Each fold is in the fits for the
        #: others, so their errors covary, as much more as a fit has parameters for each run.
        self.losses = {m: 1 + level.used / counts[m] for m, level in self._levels.items()}
        self._means = dict.fromkeys(self._levels, np.zeros((FOLDS, table[0].shape[1])))
        if design.draws is None:
            self._means = self._chained(self._exact_means)
            return
        own = self._at(points, ids % FOLDS)
        left = np.min([np.nanvar(table[0] - own[0], axis=0) / counts[m] for m in order], axis=0)
        left += np.nanvar(table[0] - own[0] - self._explained(table, own), axis=0) / counts[0]
        wanted = own[0].var(axis=0) / np.where(left > 0, _DRAWS_SHARE * left, np.inf)
        self._average_over_draws(np.clip(wanted.max(), _LEAST_DRAWS, _MOST_DRAWS))

    def _explained(self, table: dict[int, np.ndarray], own: dict[int, np.ndarray]) -> Any:
        """What the cheap models' residuals explain of model 0's."""
        level = self._levels[0]
        slopes = zip(level.predictors, level.slopes.mean(axis=0), strict=True)
        return sum((table[model] - own[model]) * each for model, each in slopes)

    def parts(self, targets: int, jacobian: np.ndarray | None) -> list[Part]:
        """The error in the surrogate's mean, unless that is exact."""
        if (covariance := self._uncertainty) is None:
            return []
        if jacobian is None:
            # The factors of a pairwise term are centred, so only the first feature counts.
            jacobian = np.tile(np.eye(len(covariance) // targets)[0], (targets, 1))
        count = jacobian.shape[1]
        blocks = covariance.reshape(-1, count, len(covariance) // count, count)
        variance = quadratic(jacobian[:, None], np.einsum("tftg->tfg", blocks))[:, 0]
        return [Part(variance, np.inf, _LEAST_DRAWS)]

    def for_samples(self, design: Design) -> "Surrogates":
        """The same functions of the inputs, for samples that they were not fitted to."""
        frozen = copy.copy(self)
        frozen._design = design
        return frozen

    def __bool__(self) -> bool:
        return bool(self._levels)

    def subtracted(self, rows: Rows, features: Features) -> Features:
        assert self._design.inputs is not None and rows.ids is not None
        points = self._metric(self._design.inputs(rows.ids))
        own = self._at(points, rows.ids % FOLDS, rows.models)
        flat = features.reshape(*features.shape[:2], -1).copy()
        for slot, model in enumerate(rows.models):
            flat[:, slot] -= own.get(model, 0)
        return flat.reshape(features.shape)

    def _chained(
        self, process: Any, folds: Any = slice(None), models: Any = None
    ) -> dict[int, np.ndarray]:
        """The surrogates of these `models` and their predictors, from each level's `process`."""
        needed, found = set(models or self._levels), {}
        for model in reversed(self._levels):
            needed.update(self._levels[model].predictors if model in needed else ())
        for model, level in self._levels.items():
            if model in needed:
                slopes = zip(level.predictors, level.slopes.swapaxes(0, 1), strict=True)
                found[model] = process(level) + sum(found[m] * each[folds] for m, each in slopes)
        return found

    def _processes(
        self, level: _Level, points: Coordinates
    ) -> Float[np.ndarray, "samples folds columns"]:
        found = np.zeros((len(points), FOLDS, level.slopes.shape[2]))
        for start in range(0, len(points), _CHUNK) if level.processes else ():
            rows = slice(start, start + _CHUNK)
            squares = squared_distances(points[rows], level.points)
            for length, columns, weights in level.processes:
                values = kernel(squares, length) @ weights.reshape(len(weights), -1)
                found[rows, :, columns] = values.reshape(-1, FOLDS, len(columns))
        return found

    def _at(self, points: Coordinates, folds: Ids, models: Any = None) -> dict[int, np.ndarray]:
        rows = np.arange(len(points))
        found = self._chained(
            lambda level: self._processes(level, points)[rows, folds], folds, models
        )
        return {model: values - self._means[model][folds] for model, values in found.items()}

    def _exact_means(self, level: _Level) -> Float[np.ndarray, "folds columns"]:
        means = np.zeros((FOLDS, level.slopes.shape[2]))
        for length, columns, weights in level.processes:
            means[:, columns] = np.tensordot(
                self._metric.integrals(level.points, length), weights, 1
            )
        return means

    def _average_over_draws(self, wanted: float) -> None:
        """Their number is fixed before they are seen, so that their mean is unbiased."""
        assert self._design.draws is not None
        totals, size, scatter = dict.fromkeys(self._levels, np.zeros(())), 0, np.zeros(())
        for inputs in self._design.draws():
            points = self._metric(inputs)
            found = self._chained(lambda level, points=points: self._processes(level, points))
            totals = {model: totals[model] + values.sum(axis=0) for model, values in found.items()}
            size += len(points)
            centred = found[0].mean(axis=1) - totals[0].mean(axis=0) / size
            scatter = scatter + centred.T @ centred
            if size >= wanted:
                break
        self._means = {model: total / size for model, total in totals.items()}
        self._uncertainty = scatter / size**2


def _training(
    runs: Iterable[tuple[Rows, Features]], design: Design
) -> tuple[Ids, dict[int, Float[np.ndarray, "samples columns"]], collections.Counter[int]]:
    """The samples to learn from, best first; each model's features there or NaN; and its runs."""

    def rank(ids: Ids) -> np.ndarray:
        if design.ordered:
            return ids.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing
        return ids % 2**PLACE_BITS

    kept, counts = {}, collections.Counter[int]()
    for rows, features in runs:
        assert rows.ids is not None
        counts.update(dict.fromkeys(rows.models, len(features)))
        ids, flat = rows.ids, features.reshape(*features.shape[:2], -1)
        if rows.models in kept:
            ids, flat = map(np.concatenate, zip(kept[rows.models], (ids, flat), strict=True))
        first = np.argsort(rank(ids), kind="stable")[:_MOST_WEIGHING]
        kept[rows.models] = ids[first], flat[first]
    ids = np.concatenate([ids for ids, _ in kept.values()])
    order, columns = np.lexsort((ids, rank(ids))), next(iter(kept.values()))[1].shape[2]
    table, start = {model: np.full((len(ids), columns), np.nan) for model in counts}, 0
    for ran, (_, flat) in kept.items():
        for slot, model in enumerate(ran):
            table[model][start : start + len(flat)] = flat[:, slot]
        start += len(flat)
    return ids[order], {model: values[order] for model, values in table.items()}, counts


def _fitted(
    predictors: list[int],
    columns: Float[np.ndarray, "models samples columns"],
    points: Coordinates,
    folds: Ids,
) -> _Level:
    """The last of the `columns` on the others and on the `points`."""
    n, centred = len(points), columns - columns.mean(axis=1, keepdims=True)
    scale = np.sqrt((centred**2).mean(axis=1))
    scale = np.where(scale > 0, scale, np.inf)
    standard = (centred / scale[:, None]).T
    values, trend = standard[..., -1], np.insert(standard[..., :-1], 0, 1, axis=2)
    squares, members = squared_distances(points, points), folds == np.arange(FOLDS)[:, None]
    lengths, nuggets = likeliest(squares, trend, values)
    fits = np.zeros((FOLDS, n + trend.shape[2], len(values)))
    used = np.zeros(len(values))
    if members.sum(axis=1).max() + trend.shape[2] < n:
        for length in np.unique(lengths):
            shared = kernel(squares, float(LENGTHS[length])) if length >= 0 else np.zeros((n, n))
            for k in np.flatnonzero((lengths == length) & np.isfinite(scale[-1])):
                nugget = nuggets[k] if length >= 0 else 1.0
                fit, used[k] = cross_fitted(shared, nugget, trend[k], values[k], members)
                fits[..., k] = scale[-1, k] * fit
    processes = [
        (
            float(LENGTHS[length]),
            at := np.flatnonzero(lengths == length),
            fits[:, :n, at].swapaxes(0, 1).copy(),
        )
        for length in np.unique(lengths[lengths >= 0])
    ]
    return _Level(predictors, fits[:, n + 1 :] / scale[:-1], points, processes, used.mean())
