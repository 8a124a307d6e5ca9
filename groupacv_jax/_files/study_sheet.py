"""The run sheets of `groupacv ask` and `tell`: each sample's number, its inputs, and its runs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._core.errors import warn
from .._study.batch import Batch
from .._tables.cells import FAILURE, NUMBERS, RUN_MARK, Kind, parse
from .._tables.names import SHEET_INDEX
from .._tables.reading import Reading
from .formats import file_format
from .rows import grid_from_text
from .run_sheet import Outputs, check_size, columns_of, writing
from .sizes import PathLike, read_bytes
from .text import TextTable
from .workbook import rows_of_first_sheet

Numbers = Int[np.ndarray, " samples"]


class Filled(NamedTuple):
    """What a sheet holds."""

    samples: Numbers
    lines: Numbers
    #: The inputs that it has columns for, with NaN for a cell that is no number.
    inputs: dict[str, Float[np.ndarray, " samples"]]
    #: For each model that has any: its samples, and their values or NaN for a failure.
    runs: list[tuple[str, Numbers, Float[np.ndarray, "samples outputs"]]]
    #: Whether it has columns of the user's own, such as the ids of jobs.
    annotated: bool


def write_study_sheet(
    path: PathLike,
    batches: Sequence[Batch],
    inputs: Sequence[str],
    models: Sequence[str],
    outputs: Outputs,
) -> int:
    """Write a row for each sample of the `batches`, and return how many there are."""
    header = [*inputs, *columns_of(models, outputs)]
    check_size(max(map(len, batches), default=0), len(header))
    samples = np.unique(np.concatenate([np.zeros(0, int), *(x.samples for x in batches)]))
    check_size(len(samples), len(header))
    columns = np.empty((len(samples), len(header)), object)
    columns[:] = ""
    for batch in batches:
        rows, drawn = np.searchsorted(samples, batch.samples), batch.inputs
        for place, name in enumerate(inputs):
            columns[rows, place] = [repr(x).removesuffix(".0") for x in drawn[name].tolist()]
        width = (len(header) - len(inputs)) // len(models)
        first = len(inputs) + width * models.index(batch.model)
        columns[rows, first : first + width] = RUN_MARK
    with writing(path, header) as file:
        file.writelines(f"{n},{','.join(row)}\n" for n, row in zip(samples, columns, strict=True))
    return len(samples)


def read_study_sheet(
    path: PathLike, inputs: Sequence[str], models: Sequence[str], outputs: Outputs
) -> Filled:
    """It may lack rows and columns, or have them in another order. Other columns are ignored."""
    rows = [(line, cells) for line, cells in _rows(read_bytes(path)) if "".join(cells).strip()]
    names = [_plain(cell) for cell in rows[0][1]] if rows else []
    wanted = [SHEET_INDEX, *inputs, *columns_of(models, outputs)]
    if twice := [name for name in wanted if names.count(_plain(name)) > 1]:
        raise ValueError(f"it has two columns called {twice[0]!r}; keep one")
    places = {name: names.index(_plain(name)) for name in wanted if _plain(name) in names}
    present = [m for m in models if any(x in places for x in columns_of([m], outputs))]
    lacking = [x for x in (SHEET_INDEX, *columns_of(present or models, outputs)) if x not in places]
    if lacking:
        raise ValueError(
            f"its first row has no column {lacking[0]!r}; keep the header of the sheet that "
            "`groupacv ask` wrote"
        )
    if long := [line for line, row in rows[1:] if "".join(row[len(names) :]).strip()]:
        raise ValueError(
            f"line {long[0]} has more cells than the header; if a decimal comma has split a value, "
            "write a point"
        )
    lines = np.array([line for line, _ in rows[1:]], int)
    cells = {
        name: [row[place] if place < len(row) else "" for _, row in rows[1:]]
        for name, place in places.items()
    }
    # A spreadsheet writes one decimal mark throughout, which settles cells such as 1,234.
    kinds = {parse(cell)[1] for column in cells.values() for cell in column[:1000]}
    decimal = "," if Kind.COMMA in kinds else "." if Kind.POINT in kinds else None

    def numbers(name: str) -> np.ndarray:
        return np.array([parse(cell, decimal)[0] for cell in cells[name]], float)

    samples = numbers(SHEET_INDEX)
    if (bad := ~(np.abs(samples) < 2**53) | (samples != np.round(samples))).any():
        raise ValueError(
            f"line {lines[bad.argmax()]} has no sample number; restore it, or remove it"
        )
    samples, runs = samples.astype(int), []
    for model in present:
        states = [_states(cells[x], x, lines, decimal) for x in columns_of([model], outputs)]
        values, given = (np.stack(each, axis=1) for each in zip(*states, strict=True))
        told = given.all(axis=1) | (given & ~np.isfinite(values)).any(axis=1)
        if (partly := given.any(axis=1) & ~told).any():
            raise ValueError(
                f"line {lines[partly.argmax()]} has some outputs of {model} and lacks others; give "
                'them all, or write "failed"'
            )
        if told.any():
            runs.append((model, samples[told], values[told]))
    drawn = {name: numbers(name) for name in inputs if name in places}
    return Filled(samples, lines, drawn, runs, annotated=len(names) > len(places))


def _plain(name: str) -> str:
    return name.strip().removeprefix("'").replace(";'", ";").casefold()


def _states(
    cells: list[str], name: str, lines: Numbers, decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """A column's values, with NaN for a failure, and whether each cell tells of a run."""
    values, given = np.full(len(cells), np.nan), np.ones(len(cells), bool)
    for row, cell in enumerate(cells):
        values[row], kind = parse(cell, decimal)
        if kind is Kind.BLANK or cell.strip().lower() == RUN_MARK:
            given[row] = False
        elif kind not in {*NUMBERS, Kind.MISSING} and not FAILURE.fullmatch(cell.strip()):
            raise ValueError(
                f"line {lines[row]}, column {name!r}: {cell[:40]!r} is not a number; give the "
                f'value, write "failed", or leave "{RUN_MARK}" until the run has ended'
            )
    return values, given


def _rows(content: bytes) -> Iterator[tuple[int, list[str]]]:
    form = file_format(content)
    if form == "workbook":
        return rows_of_first_sheet(content)
    if form != "text":
        raise ValueError("it is neither CSV nor an Excel workbook; give the run sheet, filled in")
    for doubt in grid_from_text(content, Reading()).doubts:
        warn(doubt)
    return iter(TextTable(content, Reading()).rows())
