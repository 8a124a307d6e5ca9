"""Runs as Python holds them: an array, a DataFrame, or a vector for each model."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import InputError, naming, warn
from .._core.inputs import is_traced, read_integer, read_numbers
from .arrow import grid_from_arrow
from .axes import Axis, Variable, arrange
from .grid import Grid, grid_from_columns
from .ids import Ids, encode
from .join import join
from .names import bare, matches, names_labels, names_models
from .outputs import OutputNames, read_named
from .part import Part, read_part
from .reading import BY_ROW, Reading
from .sense import doubt_of_other_items
from .table import from_parts

_SOURCE = "values"
# Up to this many models, a table with fewer rows than models may be just that.
_FEW_MODELS = 6


class Values(NamedTuple):
    """`values`, with the high-fidelity model first, and what else the caller's table told."""

    #: (samples, models[, outputs]). What is no table at all is passed on as it was given.
    values: Any
    names: tuple[str, ...] | None = None
    #: The place of each model among the caller's columns, if that is not its number.
    order: tuple[int, ...] | None = None
    #: Whether model 0 is only the first of named columns, with nothing seen against it.
    assumed: bool = False
    outputs: tuple[str, ...] | None = None

    def with_outputs(self, wanted: tuple[str, ...] | None) -> "Values":
        """In the order of the outputs that some known moments are for, if both have names."""
        if wanted is None or self.outputs is None:
            return self
        places = OutputNames(self.outputs, True).places(wanted, _SOURCE, "statistic")
        table = self.values.reshape(*self.values.shape[:2], -1)
        return self._replace(values=table[:, :, places], outputs=wanted)


class _Choice(NamedTuple):
    """What the caller's arguments say of the high-fidelity model."""

    given: str | int | None
    planned: str | None


def read_values(
    values: Any,
    high_fidelity: str | int | None = None,
    *,
    models: int | None = None,
    planned: str | None = None,
) -> Values:
    """The runs in `values`, with a warning for any doubt.

    Args:
        values: As the user gave them.
        high_fidelity: Likewise.
        models: How many models there are, if other arguments tell.
        planned: The name of model 0, if other arguments tell.
    """
    choice = _Choice(high_fidelity, planned)
    if _is_frame(values):
        return _from_frame(values, choice)
    if _has_axes(values) and values.ndim > 1:
        return _from_axes({_SOURCE: values}, choice)
    if isinstance(values, Mapping):
        return _from_mapping(values, choice)
    if isinstance(values, np.ndarray) and values.dtype.names and values.ndim == 1:
        return _from_mapping({name: values[name] for name in values.dtype.names}, choice)
    if _is_vector_per_model(values, models):
        part, shape, outputs = _side_by_side({f"model_{i}": x for i, x in enumerate(values)})
        if doubt := doubt_of_other_items(part.values[:, :, 0], part.names, part.ragged):
            warn(doubt)
        table, names = _matched(part.values, outputs, Values(None, part.names))
        by_place = read_values(table.reshape(*table.shape[:2], *shape), high_fidelity)
        return by_place._replace(outputs=names)
    if isinstance(values, list | tuple) and high_fidelity is not None:
        values = read_numbers("values", values, float)
    shape = getattr(values, "shape", ())
    if high_fidelity is None or len(shape) < 2:
        return Values(values)
    if isinstance(high_fidelity, str):
        raise InputError(
            "{high_fidelity} is {name!r}, but an array's columns have no names. Give the column's "
            "number, or pass a DataFrame or a dict.",
            name=high_fidelity,
        )
    first = _position(high_fidelity, shape[1])
    order = (first, *(i for i in range(shape[1]) if i != first))
    table: Any = values
    return Values(table[:, np.array(order)], None, order) if first else Values(table)


def warn_if_transposed(shape: tuple[int, ...]) -> None:
    """Object to an array that has many more models than samples."""
    if shape[1] > max(2 * shape[0], _FEW_MODELS):
        warn(
            "{values} was read as {columns} models on {rows} samples. If its rows are the models, "
            "transpose it, or pass a dict with a vector for each.",
            rows=shape[0],
            columns=shape[1],
        )


def _position(high_fidelity: Any, models: int) -> int:
    return read_integer("high_fidelity", high_fidelity, 0, models - 1)


def _is_frame(values: Any) -> bool:
    """Whether it has named columns, as the tables of pandas, polars and pyarrow do."""
    return hasattr(values, "columns") and len(getattr(values, "shape", ())) == 2


def _is_vector_per_model(values: Any, models: int | None) -> bool:
    """Whether a list holds the runs of each model, and not the rows of a table."""
    if not isinstance(values, list | tuple) or not values or is_traced(values):
        return False
    if not all(isinstance(x, list | tuple) or getattr(x, "ndim", 0) for x in values):
        return False
    lengths = {len(vector) for vector in values}
    if len(lengths) > 1:  # Rows with a cell left out are short, and there are many of them.
        return max(lengths) > max(len(values), _FEW_MODELS) or models == len(values) != max(lengths)
    (length,) = lengths
    if models is not None:
        return models == len(values) != length
    arrays = not any(isinstance(vector, list | tuple) for vector in values)
    return arrays and length > len(values) and length >= min(2 * len(values), _FEW_MODELS + 1)


def _vector(column: Any) -> np.ndarray:
    """A column as NumPy holds it, with NaN or `None` for each kind of hole."""
    if hasattr(column, "isna"):
        if getattr(column, "ndim", 1) == 2 or column.dtype.kind in "fiub":
            return column.to_numpy(dtype=float, na_value=np.nan)
        return column.astype(object).to_numpy(na_value=None)
    if np.ma.isMA(column):
        return np.ma.filled(column.astype(float), np.nan)
    array = np.asarray(column)
    if array.dtype.kind == "c":
        raise ValueError("it holds complex numbers; give each part as an output of its own")
    return array.astype(str) if array.dtype.kind in "mM" else array


def _from_frame(frame: Any, choice: _Choice) -> Values:
    if 0 in frame.shape:
        raise InputError("{values} has shape {shape}. Give it some runs.", shape=frame.shape)
    if hasattr(getattr(frame, "schema", None), "pandas_metadata"):
        return _from_grid(grid_from_arrow(frame, first_row=0), choice)
    if not hasattr(frame, "iloc"):
        names = getattr(frame, "column_names", None) or frame.columns
        return _from_mapping({name: frame[name] for name in names}, choice)
    if (level := _level_of_models(frame.columns)) is not None:
        models = frame.columns.get_level_values(level).unique()
        return _from_mapping({name: frame.xs(name, axis=1, level=level) for name in models}, choice)
    with naming(_SOURCE):
        labels = _labels(frame.columns)
        vectors = [_vector(frame.iloc[:, j]) for j in range(len(labels))]
    pivoted = any(name is not None for name in frame.columns.names)
    numbered = labels == [*map(str, range(len(labels)))] and not pivoted
    if numbered and all(vector.dtype.kind == "f" for vector in vectors):
        return read_values(np.column_stack(vectors), choice.given)
    # An index may hold the samples' ids and, in a long table, the models' names.
    columns = len(labels)
    for place, name in enumerate("" if x is None else str(x) for x in frame.index.names):
        level = frame.index.get_level_values(place)
        if name not in labels[:columns] and (names_labels(name) or not level.is_unique):
            vectors.append(_vector(level.to_series()))
            labels.append(name)
    grid = grid_from_columns(vectors, labels, 0, range(columns, len(labels)))
    grid.pivoted = pivoted
    return _from_grid(grid, choice)


def _has_axes(array: Any) -> bool:
    """Whether it is a DataArray of xarray's."""
    return isinstance(getattr(array, "dims", None), tuple) and hasattr(array, "coords")


def _from_axes(given: Mapping[Any, Any], choice: _Choice) -> Values:
    def axis(array: Any, name: Any) -> Axis:
        return Axis(str(name), np.asarray(array[name]) if name in array.coords else None)

    with naming(_SOURCE):
        arranged = arrange(
            {
                str(name): Variable(np.asarray(x), tuple(axis(x, k) for k in x.dims))
                for name, x in given.items()
                if x.dims
            }
        )
    if arranged.table:
        return read_values(next(iter(arranged.arrays.values())), choice.given)
    return _from_mapping(arranged.arrays, choice)


def _level_of_models(columns: Any) -> int | None:
    """Of two levels of columns that both vary, the one whose name says that it has the models."""
    if columns.nlevels != 2 or min(columns.get_level_values(k).nunique() for k in (0, 1)) < 2:
        return None
    names = [bare(str(name)) for name in columns.names]
    found = [k for k in (0, 1) if names_models(names[k]) or names[1 - k] in ("output", "outputs")]
    return found[0] if len(found) == 1 else None


def _labels(columns: Any) -> list[str]:
    levels = [columns.get_level_values(k) for k in range(columns.nlevels)]
    varied = [level for level in levels if level.nunique() > 1] or levels[-1:]
    if len(varied) > 1:
        raise ValueError(
            "its columns have several levels, and either could name the models; pass a dict with "
            'a table of its outputs for each model, or name the two levels "model" and "output"'
        )
    return [str(label) for label in varied[0]]


def _from_grid(grid: Grid, choice: _Choice) -> Values:
    named = choice.given if isinstance(choice.given, str) else None
    reading = Reading(high_fidelity=named, planned=choice.planned, strict=False)
    with naming(_SOURCE):
        part = read_part(_SOURCE, grid, reading)
    return _finish(part, choice)


def _from_mapping(given: Mapping[Any, Any], choice: _Choice) -> Values:
    if not given:
        raise InputError("{values} is empty. Give a vector of runs for each model.")
    if is_traced(list(given.values())):
        raise InputError("{values} is a dict of traced arrays. Stack them as (samples, models).")
    if all(_has_axes(x) for x in given.values()) and any(x.dims for x in given.values()):
        return _from_axes(given, choice)
    vectors = {str(name): vector for name, vector in given.items()}
    if not any(isinstance(x, Mapping) for x in vectors.values()) and not _ids_of_series(vectors):
        with naming(_SOURCE):
            arrays = [_vector(vector) for vector in vectors.values()]
        if all(array.ndim == 1 and array.size for array in arrays):
            return _from_grid(grid_from_columns(arrays, [*vectors], first_row=0), choice)
    part, shape, outputs = _side_by_side(vectors)
    runs = _finish(part, choice)
    table = runs.values.reshape(*runs.values.shape[:2], -1)
    table, names = _matched(table, [outputs[m] for m in runs.order or range(len(outputs))], runs)
    return runs._replace(values=table.reshape(*table.shape[:2], *shape), outputs=names)


def _matched(
    table: np.ndarray, outputs: list[OutputNames | None], runs: Values
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Every model's outputs in the order of the first model that names them, and those names."""
    named = {model: own for model, own in enumerate(outputs) if own is not None}
    if not named:
        return table, None
    sources = [f"{_SOURCE}[{name!r}]" for name in runs.names or ()]
    first = min(named)
    for model, own in named.items():
        places = own.places(named[first].names, sources[model], sources[first])
        if np.any(np.diff(places) < 0):
            table[:, model] = table[:, model][:, places]
    return table, named[first].names


def _first_entry(runs: Any) -> Any:
    """Of a dict of outputs. The others are taken to be for the same samples."""
    return _first_entry(next(iter(runs.values()), None)) if isinstance(runs, Mapping) else runs


def _ids_of_series(vectors: Mapping[str, Any]) -> list[np.ndarray] | None:
    """The indexes of pandas's Series, if they pair the runs otherwise than their places do."""
    vectors = {name: _first_entry(x) for name, x in vectors.items()}
    if not all(hasattr(vector, "iloc") for vector in vectors.values()):
        return None
    indexes = [vector.index for vector in vectors.values()]
    longest = max(indexes, key=len)
    if all(index.equals(longest[: len(index)]) for index in indexes):
        return None
    keys = [
        index.to_numpy(float) if index.dtype.kind in "fiu" else np.array([*map(str, index)], object)
        for index in indexes
    ]
    # Series that were cut from one long table share no label.
    return keys if len(encode(*keys)[1]) < sum(map(len, keys)) else None


def _side_by_side(
    vectors: Mapping[str, Any],
) -> tuple[Part, tuple[int, ...], list[OutputNames | None]]:
    """The models' runs with their outputs on one axis, and the shape and names that those had."""
    keys, parts, shapes, outputs = _ids_of_series(vectors), [], [], []
    for i, (name, vector) in enumerate(vectors.items()):
        source = f"{_SOURCE}[{i if name == f'model_{i}' else repr(name)}]"
        vector, own = read_named(vector, source)
        outputs.append(own)
        with naming(source):
            column = _vector(vector)
        array = np.asarray(read_numbers(source, column, float))
        shapes.append(() if array.shape[1:] == (1,) else array.shape[1:])
        if not array.ndim or not array.size or shapes[-1] != shapes[0]:
            raise ValueError(
                f"{source} has shape {array.shape}. Give each model's runs as (samples,) or "
                "(samples, outputs), with the same outputs for all."
            )
        ids = None if keys is None else Ids("index", keys[i])
        parts.append(Part(source, array.reshape(len(array), 1, -1), (name,), ids))
    whole = join(parts, BY_ROW if keys is None else "index", [part.names for part in parts])
    ragged = keys is None and len({len(part.values) for part in parts}) > 1
    return dataclasses.replace(whole, source=_SOURCE, ragged=ragged), shapes[0], outputs


def _finish(part: Part, choice: _Choice) -> Values:
    name = None if choice.given is None else str(choice.given)
    if name is not None and not isinstance(choice.given, str) and not matches(part.names, name):
        name = part.names[_position(choice.given, len(part.names))]
    reading = Reading(high_fidelity=name, planned=choice.planned, strict=False)
    table = from_parts([part], reading)
    for doubt in table.doubts:
        warn(doubt)
    reordered = table.order != tuple(range(len(table.order)))
    order = table.order if reordered else None
    return Values(table.values, table.names, order, table.assumed, table.output_names)
