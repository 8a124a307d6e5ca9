"""What a table says of how its rows were chosen: their chances, their units and their pool.

It is given by arguments, or by columns with the reserved names that `Estimate.runs` writes.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._core.errors import InputError, warn
from .._core.inputs import read_numbers
from .._tables.names import CHANCE, CLUSTER, POOL, SCRAMBLE, names_design
from .._tables.outputs import read_named
from .._tables.values import Values
from .design import Design
from .rows import Source, Table

#: Holes go with some labels if Pearson's statistic is this many standard deviations above its mean.
_SIGNIFICANT = 8.0
#: A model's own column may be labels if it has more whole values than a scale of grades.
_MOST_GRADES = 11


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class RowDesign:
    """For the rows of one table. What is `None` is as for independent rows."""

    #: NaN where a model did not run.
    chances: Float[np.ndarray, "samples models"] | None = None
    #: Numbered from 0, with −1 for a row that stands alone.
    units: Int[np.ndarray, " samples"] | None = None
    #: Whether those are clusters, and otherwise sequences of Sobol points.
    clustered: bool = False
    pool: int | None = None

    def __bool__(self) -> bool:
        """Whether the rows must not be taken for independent ones. Sobol points may."""
        return self.chances is not None or self.clustered or self.pool is not None

    def design(self) -> Design:
        """For samples whose ids are their rows."""
        chances, units = self.chances, self.units
        return Design(
            units=None if units is None else units.__getitem__,
            clusters=np.bincount(units[units >= 0])
            if self.clustered and units is not None
            else None,
            points=units is not None and not self.clustered,
            chances=None if chances is None else lambda ids, model: chances[ids, model],
            pool=self.pool,
        )


class DesignColumns:
    """It takes those columns out of `values`, which keeps the runs."""

    def __init__(
        self, values: Any, chances: Any = None, cluster_by: Any = None, finite: Any = False
    ) -> None:
        if not isinstance(finite, bool | np.bool_):
            raise InputError("{finite} must be True or False, not {given!r:.60}.", given=finite)
        self._columns, self._finite = _columns_of(values), finite
        taken = {name: x for name, x in self._columns.items() if names_design(name)}

        def column(argument: str, given: Any) -> Any:
            if not isinstance(given, str):
                return given
            if given not in self._columns:
                raise InputError(
                    f"{{{argument}}} is {{given!r}}, but {{values}} has {{has}}. Give a column's "
                    "name, or an entry for each row.",
                    given=given,
                    has=f"the columns {', '.join(map(str, self._columns))}"[:200]
                    if self._columns
                    else "no named columns",
                )
            return taken.setdefault(given, self._columns[given])

        own = {name.removeprefix(CHANCE): x for name, x in taken.items() if name.startswith(CHANCE)}
        if isinstance(chances, list | tuple) and chances and isinstance(chances[0], str):
            chances = dict(enumerate(chances))
        chances = _columns_of(chances) or chances
        if isinstance(chances, Mapping):
            chances = {model: column("chances", x) for model, x in chances.items()}
        self._chances = (own or None) if chances is None else column("chances", chances)
        self._clusters = (
            taken.get(CLUSTER) if cluster_by is None else column("cluster_by", cluster_by)
        )
        self._scrambles, self._pool = taken.get(SCRAMBLE), taken.get(POOL)
        self._columns = {name: x for name, x in self._columns.items() if name not in taken}
        self._any = bool(taken) or finite or not (chances is None and cluster_by is None)
        self.values = values
        if taken:
            self.values = (
                values.drop(columns=[*taken]) if hasattr(values, "iloc") else self._columns
            )
        # Only the rows of a model's dict of outputs matter here.
        self._columns = {
            name: read_named(x, f"values[{name!r}]")[0] if isinstance(x, Mapping) else x
            for name, x in self._columns.items()
        }

    def read(self, given: Values) -> tuple[Values, RowDesign]:
        """From the runs as they were read. Rows without any run are put back, as they count."""
        if not self._any:
            self._look_for_clusters(given)
            return given, RowDesign()
        table = self._all_rows(given)
        if table is None:
            raise InputError(
                "{chances}, {cluster_by} and {finite} go by the rows of a table with a row for "
                "each sample and a column for each model. {values} has another layout, so pivot it."
            )
        labels = self._scrambles if self._clusters is None else self._clusters
        pool = len(table) if self._finite else None
        design = RowDesign(
            chances=None if self._chances is None else _read_chances(self._chances, table, given),
            units=None if labels is None else _read_units(labels, len(table)),
            clustered=self._clusters is not None,
            pool=pool if self._pool is None else max(int(np.max(self._pool)), len(table)),
        )
        return given._replace(values=table), design

    def _all_rows(self, given: Values) -> np.ndarray | None:
        table = np.asarray(read_numbers("values", given.values, float))
        rows = max(map(len, self._columns.values()), default=len(table))
        if table.ndim < 2 or rows == len(table):
            return table
        if not set(given.names or [None]) <= set(map(str, self._columns)):
            return None
        kept = np.zeros(rows, bool)
        for name, column in self._columns.items():
            if str(name) in (given.names or ()):
                kept[: len(column)] |= ~_is_missing(column)
        if kept.sum() != len(table):
            return None
        whole = np.full((rows, *table.shape[1:]), np.nan)
        whole[kept] = table
        return whole

    def _look_for_clusters(self, given: Values) -> None:
        """By Pearson's test of whether model 0 ran as often under each of a column's labels."""
        first = next(
            (x for k, x in self._columns.items() if str(k) == (given.names or "_")[0]), None
        )
        if first is None or np.ndim(first) != 1:
            return
        ran = np.zeros(max(map(len, self._columns.values())), bool)
        ran[: len(first)] = ~_is_missing(first)
        for name, column in self._columns.items() if 0 < (p := ran.mean()) < 1 else ():
            is_model = str(name) in (given.names or ())
            if len(column) != len(ran) or not _may_be_labels(column, is_model):
                continue
            codes = _codes(column)
            sizes, spread = np.bincount(codes), p * (1 - p)
            least = _MOST_GRADES if is_model else 1
            if not least < len(sizes) <= len(ran) / 2:
                continue
            statistic = np.sum((np.bincount(codes, ran) - p * sizes) ** 2 / (spread * sizes))
            variance = 2 * len(sizes) + np.sum((1 - 6 * spread) / (spread * sizes))
            if statistic > len(sizes) + _SIGNIFICANT * np.sqrt(max(variance, 2)):
                warn(
                    "The rows on which model 0 ran go with the column {name!r}, so they are no "
                    "random choice of rows, and the interval is too narrow. If rows were chosen a "
                    "group at a time, name that column in {cluster_by}. If some were more likely "
                    "to be chosen, give {chances}.",
                    name=name,
                )
                return


def _columns_of(table: Any) -> dict[Any, Any]:
    """The columns of a dict, a DataFrame or an Arrow table."""
    if isinstance(table, Mapping):
        return (
            dict(table) if all(isinstance(x, str) or np.iterable(x) for x in table.values()) else {}
        )
    if hasattr(table, "iloc") and table.ndim == 2:
        return dict(table.items())
    names = getattr(table, "column_names", None) or getattr(table, "columns", ())
    return {name: table[name] for name in names}


def _is_missing(column: Any) -> np.ndarray:
    if hasattr(column, "isna"):
        return np.asarray(np.reshape(np.asarray(column.isna()), (len(column), -1)).all(axis=1))
    array = np.asarray(column).reshape(len(column), -1)
    missing = array != array
    if array.dtype.kind in "OU":
        missing |= (array == None) | (array == "")  # noqa: E711
    return np.asarray(missing.all(axis=1))


def _may_be_labels(column: Any, is_model: bool) -> bool:
    """Whether it holds text or whole numbers. A model's holes are no label."""
    start = np.asarray(column)[:1000]
    if start.ndim != 1 or (is_model and _is_missing(column).any()):
        return False
    return not any(isinstance(x, float) and x % 1 > 0 for x in start.tolist())


def _codes(labels: Any) -> Int[np.ndarray, " samples"]:
    array = np.asarray(labels)
    return np.unique(array.astype(str) if array.dtype.kind == "O" else array, return_inverse=True)[
        1
    ]


def _read_units(labels: Any, rows: int) -> Int[np.ndarray, " samples"]:
    if np.shape(labels) != (rows,):
        raise InputError(
            "{cluster_by} has shape {shape}, but there are {rows} rows. Give a label for each row, "
            "or a column's name.",
            shape=np.shape(labels),
            rows=rows,
        )
    units, given = np.full(rows, -1), ~_is_missing(labels)
    units[given] = _codes(np.asarray(labels)[given])
    return units


def _read_chances(chances: Any, table: Table, given: Values) -> Float[np.ndarray, "samples models"]:
    rows, models = table.shape[:2]
    names = list(given.names or [f"model_{m}" for m in range(models)])
    order = list(given.order or range(models))
    if not isinstance(chances, Mapping):
        array = np.asarray(read_numbers("chances", chances, float))
        chances = dict(enumerate(array.T)) if array.shape[1:] == (models,) else {names[0]: array}
    ran, found = np.asarray(~np.isnan(table.reshape(rows, models, -1)).all(axis=2)), {}
    for model, column in chances.items():
        if model not in (*names, *order):
            raise InputError(
                "{chances} has a column for {name!r}, but the models are {names}. Use their names.",
                name=model,
                names=", ".join(names),
            )
        model = names.index(model) if model in names else order.index(model)
        found[model] = _checked(column, ran[:, model], names[model] if given.names else model)
    if 0 not in found:
        raise InputError("{chances} has none for {model 0}, the one to estimate. Give those.")
    for model in set(range(models)) - set(found):
        # It is taken to have run at random, among model 0's rows and among the others.
        shares = [ran[rows, model].sum() / max(rows.sum(), 1) for rows in (~ran[:, 0], ran[:, 0])]
        found[model] = np.take(shares, ran[:, 0])
    return np.where(ran, np.stack([found[model] for model in range(models)], axis=1), np.nan)


def _checked(column: Any, ran: np.ndarray, name: Any) -> Float[np.ndarray, " samples"]:
    """A vector that stops with its model's last run will do."""
    chances = np.asarray(read_numbers("chances", column, float))
    chances = np.full(len(ran), chances) if chances.ndim == 0 else chances
    if chances.ndim != 1 or len(chances) not in (len(ran), len(ran) - np.argmax(ran[::-1])):
        raise InputError(
            "{chances} has shape {shape}, but there are {rows} rows. Give model 0's chance on each "
            "row, or a table with a column for each model.",
            shape=chances.shape,
            rows=len(ran),
        )
    chances = np.append(chances, np.full(len(ran) - len(chances), np.nan))
    for row in np.flatnonzero((chances <= 0) | (chances > 1) | (np.isnan(chances) & ran))[:1]:
        raise InputError(
            "{chances} has {chance} for model {name!r} in row {row}. Give the chance with which "
            "each run was chosen, above 0 and at most 1. Rows that had no chance cannot be "
            "estimated, so leave them out.",
            chance="nothing" if np.isnan(chances[row]) else f"{chances[row]:g}",
            name=name,
            row=row,
        )
    return chances


def exported(
    source: Source, design: Design, models: int, shape: tuple[int, ...], names: Sequence[str] | None
) -> dict[str, np.ndarray]:
    """A column for each model with NaN where it did not run, and those of the design."""
    pieces, names = list(source()), names or [f"model_{m}" for m in range(models)]
    size = sum(len(rows.values) for rows in pieces)
    values, chances = np.full((models, size, *shape), np.nan), np.full((models, size), np.nan)
    ids, start = np.arange(size), 0
    for rows in pieces:
        at = slice(start, start := start + len(rows.values))
        ids[at] = ids[at] if rows.ids is None else rows.ids
        for slot, model in enumerate(rows.models):
            values[model, at] = rows.values[:, slot].reshape(-1, *shape)
            chances[model, at] = design.chances(ids[at], model) if design.chances else np.nan
    used = [m for m in range(models) if not np.isnan(values[m]).all()]
    columns = {names[m]: values[m] for m in used}
    if design.chances is not None:
        chances /= 1 if design.pool else max(np.nanmax(chances), 1)
        columns |= {CHANCE + names[m]: chances[m] for m in used}
    if design.units is not None:
        units = design.units(ids)
        columns[SCRAMBLE if design.clusters is None else CLUSTER] = np.where(
            units < 0, np.nan, units
        )
    if design.pool is not None:
        columns[POOL] = np.full(size, design.pool)
    order = np.argsort(ids, kind="stable")
    return {name: column[order] for name, column in columns.items()}
