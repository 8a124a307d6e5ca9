"""Columns that say how a table's rows were chosen, and so are no models."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.errors import InputError, naming
from .grid import Grid
from .long import find_long
from .names import CHANCE, CLUSTER, find, names_design
from .reading import Reading


def set_aside(grids: Sequence[tuple[str, Grid]], reading: Reading) -> dict[str, np.ndarray]:
    """Take those that `reading` names out of the table, and any that `Estimate.runs` wrote."""
    found = {}
    for source, grid in grids:
        with naming(source):
            places = {name: find(grid.labels, name, option) for option, name in reading.aside}
        places |= {name: j for j, name in enumerate(grid.labels) if names_design(name)}
        found |= {name: _cells(grid, place) for name, place in places.items()}
        grid.columns = [x for j, x in enumerate(grid.columns) if j not in places.values()]
    if (found or reading.all_rows) and (len(grids) > 1 or find_long(grids[0][1], reading, True)):
        raise InputError(
            "{source}: chances, clusters and a finite population go by the rows of one table, with "
            "a row for each sample and a column for each model; put the runs into such a table",
            source=", ".join(source for source, _ in grids),
        )
    return found


def refuse_chosen_rows(names: Iterable[Any]) -> None:
    """A plan's moments are those of random rows."""
    for name in names:
        if isinstance(name, str) and name.startswith((CHANCE, CLUSTER)):
            raise ValueError(
                f"The column {name!r} says that the rows were not drawn one by one at random, so "
                "they are no pilot. Plan from random rows, or give these to estimate as its runs."
            )


def without_design(values: Any) -> Any:
    """A pilot's dict or DataFrame, without the columns that `Estimate.runs` adds to the models'."""
    is_frame = hasattr(values, "iloc") and values.ndim == 2
    names = list(values) if is_frame or isinstance(values, Mapping) else []
    if not (own := [name for name in names if names_design(name)]):
        return values
    refuse_chosen_rows(own)
    kept = [name for name in names if name not in own]
    return values[kept] if is_frame else {name: values[name] for name in kept}


def _cells(grid: Grid, place: int) -> np.ndarray:
    """Numbers with NaN for an empty cell, or else text with "" for one."""
    column = grid.columns[place]
    if not column.words:
        return column.values
    cells = np.where(np.isnan(column.values), "", column.values.astype(str)).astype(object)
    cells[np.searchsorted(grid.lines, column.word_lines)] = column.words
    return cells
