"""`combine`: the best estimate from a table of runs with holes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._core.inputs import Numbers, is_traced, read_numbers
from .._estimators.base import read_costs
from .._statistics.base import Known
from .._statistics.definition import StatisticLike
from .._statistics.mean import Mean
from .patterns import MOST_MODELS, chunks
from .ragged import fit_by_output
from .result import Estimate
from .runs import Runs
from .samples import Table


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
        statistic: The class `Mean`, `Variance` or `MeanAndVariance`, or a statistic such as
            `Quantile(0.9)`. Its moments are fitted to the table, unless it is an object that holds
            them, such as `Mean(covariance)`.
        costs: The cost of one run of each model. Only `Estimate.cost` uses it.
        known_means: `{model: value}` for cheap models whose means are known exactly.
        known_variances: Likewise for variances.
    """
    table = _read_table(values)
    _, models, outputs = table.shape
    runs = Runs(
        statistic, models, outputs, known_means=known_means, known_variances=known_variances
    )
    counts, ragged = _survey(table)
    with jax.enable_x64(True):
        cost = (
            None if costs is None else float(counts @ np.asarray(read_costs(costs, models, float)))
        )
    if not counts[0]:
        raise ValueError(
            "values has no run of model 0, the one to estimate. Put that model in the first column."
        )
    if ragged is None:
        runs.add(table)
        return runs.estimate(runs.best(), cost=cost, evaluations=counts)
    if statistic is not Mean:
        raise ValueError(
            f"values[{ragged[0]}, {ragged[1]}] has some outputs and lacks others, which only "
            "statistic=Mean can use. Set all of that run's outputs to NaN."
        )
    return runs.estimate(fit_by_output(table, runs.known), cost=cost, evaluations=counts)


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


def _survey(table: Table) -> tuple[Int[np.ndarray, " models"], tuple[int, int] | None]:
    """The runs of each model, and the place of a run that lacks only some outputs, if any."""
    runs, ragged = np.zeros(table.shape[1], int), None
    for start, chunk in chunks(table):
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
