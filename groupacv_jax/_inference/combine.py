"""`combine`: the best estimate from a table of runs with holes."""

from collections.abc import Sized
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._core.errors import InputError, Model, warn
from .._core.host import refuse_traced
from .._core.inputs import read_numbers
from .._estimators.base import read_costs
from .._statistics.argument import StatisticLike, read_definition
from .._statistics.base import AbstractStatistic, Known
from .._statistics.mean import Mean
from .._statistics.wrapped import unwrapped
from .._tables.labels import Costs, by_label, by_model
from .._tables.sense import doubt_of_costs
from .._tables.values import Values, read_values, warn_if_transposed
from .columns import DesignColumns
from .doubts import of_fit
from .gaps import filled
from .learning import design_of_table
from .limit import Limit
from .meshes import by_mesh_size, finest_of
from .patterns import MOST_MODELS, by_pattern, chunks
from .ragged import fit_by_output
from .result import Estimate, to_estimate
from .rows import Table
from .runs import Runs
from .weighting import with_holes_filled


def combine(
    values: Any,
    statistic: StatisticLike = Mean,
    costs: Costs | None = None,
    *,
    high_fidelity: str | int | None = None,
    known_means: Known = None,
    known_variances: Known = None,
    run_inputs: Any = None,
    sampler: Any = None,
    chances: Any = None,
    cluster_by: Any = None,
    finite: bool = False,
    mesh_sizes: Costs | None = None,
) -> Estimate:
    """The best estimate from whatever runs exist.

    Each row must be an independent input, unless `cluster_by` says otherwise. Which models ran on
    it must not depend on its values, unless `chances` says how. A named table that may have been
    misread gives a warning.

    Args:
        values: (samples, models) or (samples, models, outputs), with NaN where a model was not
            run; or a DataFrame, wide or long; or a dict of vectors that start on the same sample.
            In a dict, each model may have a dict or a DataFrame of named outputs. Include a pilot's
            rows.
        statistic: The class `Mean`, `Variance` or `MeanAndVariance`, or a statistic such as
            `Quantile(0.9)`, or a list of those. Its moments are fitted to the table, unless it is
            an object that holds them, such as `Mean(covariance)`.
        costs: The cost of one run of each model, by name or in the order of the columns. Only
            `Estimate.cost` and `Estimate.explain` use it.
        high_fidelity: The name or number of the column to estimate, if it is not the first. It
            becomes model 0 of the result.
        known_means: `{model: value}` for cheap models whose means are known exactly, by name or by
            the number of the column.
        known_variances: Likewise for variances.
        run_inputs: The input of each row, in the form that `sampler` gives.
        sampler: The `Inputs` or the function that those were drawn from. With both, a surrogate is
            learnt from the inputs, and used where it helps.
        chances: The known chance that model 0 was run on each row, or a column's name; or a table
            or a dict of them for every model. Each run is weighted by one over its chance.
        cluster_by: A label for each row, or a column's name. Rows with one label may depend on each
            other, and may have been chosen together. The result is still about a row.
        finite: Whether the rows are the whole population, and the result is about them alone.
        mesh_sizes: If the models are one solver at several resolutions, each one's mesh size or
            time step, like `costs`. The result is then their means' limit, as in `multilevel`.

    Returns:
        The estimate, with its standard error and the models' names.

    Raises:
        ValueError: If a value is infinite, if the high-fidelity model has too few runs, or if a
            table's layout cannot be told.

    Example:
        ```python
        gacv.combine({"coarse": pilot[:, 2], "fine": pilot[:20, 0]}, high_fidelity="fine")
        ```
    """
    refuse_traced("combine", values, statistic, costs, known_means, known_variances)
    held = statistic if isinstance(statistic, AbstractStatistic) else None
    columns = DesignColumns(values, chances, cluster_by, finite)
    if mesh_sizes is not None and high_fidelity is None:
        high_fidelity = finest_of(mesh_sizes)
    given, rows = columns.read(_read(columns.values, high_fidelity, held, costs))
    sizes = None
    if mesh_sizes is not None:
        plain = statistic is Mean and not (rows or known_means or known_variances)
        given, sizes = by_mesh_size(given, mesh_sizes, plain)
    table, shape = read_table(given.values)
    models = table.shape[1]
    statistic = unwrapped(statistic, models, shape)
    knowns = {
        "known_means": by_model("known_means", known_means, given.names, given.order),
        "known_variances": by_model("known_variances", known_variances, given.names, given.order),
    }
    counts, ragged = survey(table)
    if not counts[0]:
        raise ValueError(
            "values has no run of model 0, the one to estimate. Put that model in the first column."
        )
    if rows and held is not None:
        raise InputError(
            "Known moments fix the weights for independent rows with equal chances, which these "
            "are not. Leave the moments out, as in {statistic=Mean}."
        )
    if rows.chances is not None:
        table, rows = with_holes_filled(table, rows)
    plain = held is not None or ragged or rows.chances is not None or sizes is not None
    source = by_pattern(table if plain else filled(table))
    definition = read_definition(statistic).for_outputs(shape)
    design = design_of_table(run_inputs, sampler, len(table), definition, held is not None, rows)
    options: Any = {"design": design, "output_names": given.outputs, "levels": sizes is not None}
    runs = Runs(statistic, source, models, shape, **options, **knowns)
    if held is not None:
        _refuse_apart(table, held)
    elif costs is None and given.names is None:
        warn_if_transposed(table.shape)
    names = given.names or (None if held is None else held._names)
    each = _costs(costs, models, given, names)
    cost = None if each is None else float(counts @ each)
    fields = {"evaluations": counts, "cost": cost, "models": names}
    if ragged is None and sizes is not None:
        shown = [repr(name) for name in names] if names else [f"mesh size {x:g}" for x in sizes]
        return Limit(runs, sizes).estimate(each, shown, **fields)
    if ragged is None:
        return runs.estimate(runs.best(), each, **fields)
    if statistic is not Mean or rows or design.surrogate or sizes is not None:
        raise ValueError(
            f"values[{ragged[0]}, {ragged[1]}] has some outputs and lacks others, which only "
            "statistic=Mean on plain rows can use. Set all of that run's outputs to NaN."
        )
    fit, fields = fit_by_output(table, runs.known), fields | {"failures": None, "plan": None}
    return to_estimate(fit, runs.definition, of_fit(fit, runs.definition, None), **fields)


def _read(values: Any, high_fidelity: Any, held: AbstractStatistic | None, costs: Any) -> Values:
    """The runs, with their models in the order of the known moments if both have names."""
    if held is None:
        priced = isinstance(costs, Sized) and getattr(costs, "ndim", 1)
        return read_values(values, high_fidelity, models=len(costs) if priced else None)
    planned = held._names[0] if held._names else None
    given = read_values(values, high_fidelity, models=held.num_models, planned=planned)
    given = given.with_outputs(held._output_names)
    if given.names is None or held._names is None:
        return given
    places = by_label("values", {name: i for i, name in enumerate(given.names)}, held._names)
    if places == [*range(len(given.names))]:
        return given
    if places[0] and high_fidelity is not None:
        raise InputError(
            "{high_fidelity} is {name}, but the moments in {statistic} are for {planned}.",
            name=given.names[0],
            planned=planned,
        )
    order = tuple(given.order[i] if given.order else i for i in places)
    names = tuple(given.names[i] for i in places)
    return Values(given.values[:, places], names, order, outputs=given.outputs)


def _costs(costs: Any, models: int, given: Values, names: Any) -> np.ndarray | None:
    if costs is None:
        return None
    with jax.enable_x64(True):
        each = by_label("costs", costs, names, given.order)
        each = np.asarray(read_costs(each, models, float))
    if given.assumed and (doubt := doubt_of_costs(names, each)):
        warn(doubt)
    return each


def _refuse_apart(table: Table, held: AbstractStatistic) -> None:
    for i, j in held._apart:
        if (~np.isnan(table[:, i, 0]) & ~np.isnan(table[:, j, 0])).any():
            raise InputError(
                "{one} and {other} ran together, but the given moments do not know their "
                "covariance. Leave the moments out, so that they are fitted to the runs.",
                one=Model(i),
                other=Model(j),
            )


def read_table(values: Any) -> tuple[Table, tuple[int, ...]]:
    """The runs with their outputs on one axis, and the shape that those had."""
    # A large array is read in place.
    plain = isinstance(values, np.ndarray | jax.Array) and not np.ma.isMA(values)
    plain = plain and values.dtype.kind in "biuf"
    table = np.asarray(values if plain else read_numbers("values", values, float))
    if table.ndim < 2 or table.size == 0:
        raise ValueError(
            f"values has shape {table.shape}. Give (samples, models) or (samples, models, "
            "outputs), with NaN where a model was not run."
        )
    if table.shape[1] > MOST_MODELS:
        raise ValueError(
            f"values has shape {table.shape}, which means {table.shape[1]} models, and the limit "
            f"is {MOST_MODELS}. If its rows are the models, transpose it."
        )
    flat = table.reshape(*table.shape[:2], -1)
    return flat, () if flat.shape[2] == 1 else table.shape[2:]


def survey(table: Table) -> tuple[Int[np.ndarray, " models"], tuple[int, int] | None]:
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
