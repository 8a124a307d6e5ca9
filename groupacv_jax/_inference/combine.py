"""`combine`: the best estimate from a table of runs with holes."""

import collections
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._core.inputs import Numbers, is_traced, read_numbers
from .._estimators.base import read_costs
from .._estimators.grouped import MLBLUE
from .._statistics.base import AbstractStatistic, Known
from .._statistics.mean import Mean
from .pooled import pooled_fit
from .result import Estimate, Fit
from .tally import MOST_MODELS, Tallies, add_rows, pattern_codes
from .targets import StatisticLike, Targets, present, read_kind, targets_of
from .weighted import Sampled, trusting, weighted_fit, weights_of

Table = Float[np.ndarray, "samples models outputs"]

#: Rarer patterns of holes are used in part, which bounds the work for any table.
MOST_PATTERNS = 256
_CHUNK_CELLS = 2**19


def combine(
    values: Numbers,
    statistic: StatisticLike = Mean,
    costs: Numbers | None = None,
    *,
    known_means: Known = None,
    known_variances: Known = None,
) -> Estimate:
    """The best estimate from whatever runs exist.

    Each row must be an independent input, and which models ran on it must not depend on its values.

    Args:
        values: (samples, models) or (samples, models, outputs), with NaN where a model was not
            run. Model 0 is the one to estimate. Include a pilot's rows.
        statistic: The class `Mean`, `Variance` or `MeanAndVariance`, whose moments are then fitted
            to the table, or an instance of one if they are known.
        costs: The cost of one run of each model. Only `Estimate.cost` uses it.
        known_means: `{model: value}` for cheap models whose means are known exactly.
        known_variances: Likewise for variances.
    """
    kind = read_kind(statistic, known_means, known_variances)
    table = _read_table(values)
    _, models, outputs = table.shape
    targets = Targets(kind, outputs)
    known = targets.known(models, known_means, known_variances)
    runs, ragged = _survey(table)
    with jax.enable_x64(True):
        cost = None if costs is None else float(runs @ np.asarray(read_costs(costs, models, float)))
    if not runs[0]:
        raise ValueError(
            "values has no run of model 0, the one to estimate. Put that model in the first column."
        )
    if ragged is not None and statistic is not Mean:
        raise ValueError(
            f"values[{ragged[0]}, {ragged[1]}] has some outputs and lacks others, which only "
            "statistic=Mean can use. Set all of that run's outputs to NaN."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(statistic, AbstractStatistic):
            fit = _with_moments(table, statistic)
        elif kind is Mean and (ragged is not None or targets.runs_to_join(models) > runs[0]):
            each = [
                pooled_fit(_tally(table[:, :, i : i + 1], Targets(Mean, 1)), known[:, [i]])
                for i in range(outputs)
            ]
            fit = Fit(*map(np.concatenate, zip(*each, strict=True)))
        else:
            fit = pooled_fit(_tally(table, targets), known)
    return present(fit, targets, cost=cost, evaluations=runs, failures=None, plan=None)


def _read_table(values: Any) -> Table:
    if is_traced(values):
        raise ValueError("values is traced, but combine works on the host. Call it outside jit.")
    # A large array is read in place.
    plain = isinstance(values, np.ndarray | jax.Array) and not np.ma.isMA(values)
    plain = plain and values.dtype.kind in "biuf"
    table = np.asarray(values if plain else read_numbers("values", values, float))
    if table.ndim not in (2, 3) or table.size == 0:
        raise ValueError(
            f"values has shape {table.shape}. Give (samples, models) or (samples, models, "
            "outputs), with NaN where a model was not run."
        )
    if table.shape[1] > MOST_MODELS:
        raise ValueError(
            f"values has shape {table.shape}, which means {table.shape[1]} models, and the limit "
            f"is {MOST_MODELS}. If its rows are the models, transpose it."
        )
    return table if table.ndim == 3 else table[:, :, None]


def _chunks(table: Table) -> Iterator[tuple[int, Table]]:
    rows = max(_CHUNK_CELLS // table[0].size, 1)
    for start in range(0, len(table), rows):
        yield start, np.asarray(table[start : start + rows], float)


def _survey(table: Table) -> tuple[Int[np.ndarray, " models"], tuple[int, int] | None]:
    """The runs of each model, and the place of a run that lacks only some outputs, if any."""
    runs, ragged = np.zeros(table.shape[1], int), None
    for start, chunk in _chunks(table):
        for row, model, output in np.argwhere(np.isinf(chunk))[:1]:
            raise ValueError(
                f"values[{start + row}, {model}] is {chunk[row, model, output]}: that run of model "
                f"{model} failed. Run it again, or set it to NaN, which can bias the estimate."
            )
        given = ~np.isnan(chunk)
        ran = given.any(axis=2)
        runs += ran.sum(axis=0)
        for row, model in np.argwhere(ran & ~given.all(axis=2))[:1]:
            ragged = ragged or (start + row, model)
    return runs, ragged


def _tally(table: Table, targets: Targets) -> Tallies:
    models = tuple(range(table.shape[1]))
    codes = [pattern_codes(~np.isnan(chunk[:, :, 0])) for _, chunk in _chunks(table)]
    kept = _commonest(codes, len(models))
    tallies: Tallies = {}
    for (_, chunk), code in zip(_chunks(table), codes, strict=True):
        add_rows(tallies, chunk, models, targets, code if kept is None else _largest_in(code, kept))
    return tallies


def _commonest(codes: list[np.ndarray], models: int) -> list[int] | None:
    """The patterns to keep, worst first, or `None` if there is room for all."""
    counts: collections.Counter[int] = collections.Counter()
    runs, crowded = np.zeros(models, int), False
    for chunk in codes:
        unique, repeats = np.unique(chunk, return_counts=True)
        runs += [repeats @ (unique >> model & 1) for model in range(models)]
        crowded |= len(unique) > MOST_PATTERNS
        top = np.argsort(-repeats, kind="stable")[: 4 * MOST_PATTERNS]
        counts.update(dict(zip(unique[top].tolist(), repeats[top].tolist(), strict=True)))
    if not crowded and len(counts) <= MOST_PATTERNS:
        return None
    # However scattered the holes, most rows hold the first few of the most-run models.
    chain = np.cumsum(1 << 1 + np.argsort(-runs[1:], kind="stable")).tolist()
    kept = {1, *chain, *(code | 1 for code in chain)}
    kept.update(code for code, _ in counts.most_common(MOST_PATTERNS - len(kept)))
    return sorted(kept, key=lambda code: (code & 1, code.bit_count(), counts[code], code))


def _largest_in(codes: Int[np.ndarray, " samples"], kept: list[int]) -> Int[np.ndarray, " samples"]:
    """For each pattern the best of `kept` that lies within it. No run of model 0 is lost."""
    unique, inverse = np.unique(codes, return_inverse=True)
    best = np.zeros_like(unique)
    for code in kept:
        best[unique & code == code] = code
    return best[inverse]


def _with_moments(table: Table, statistic: AbstractStatistic) -> Fit:
    targets = targets_of(statistic)
    if table.shape[1:] != (statistic.num_models, targets.outputs):
        raise ValueError(
            f"values has {table.shape[1]} models with {table.shape[2]} output(s), but statistic "
            f"has {statistic.num_models} with {targets.outputs}. Give both for the same models."
        )
    tallies = _tally(table, targets)
    patterns = sorted(key for key in tallies if tallies[key].size >= statistic.least_samples)
    if not any(0 in pattern for pattern in patterns):
        raise ValueError(
            "values has no two rows on which model 0 ran with the same other models, and a "
            "variance needs them. Run more samples."
        )
    estimator = MLBLUE(statistic, np.ones(statistic.num_models), patterns)
    fixed = weights_of(estimator, np.array([tallies[pattern].size for pattern in patterns]))
    blocks = [Sampled((k,), tallies[pattern]) for k, pattern in enumerate(patterns)]
    return trusting(weighted_fit(fixed, blocks), fixed.variance)
