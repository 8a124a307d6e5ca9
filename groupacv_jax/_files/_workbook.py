"""Excel workbooks."""

import contextlib
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

from ._cells import NUMBERS, kind
from ._grid import Grid, grid_from_rows
from ._options import Reading
from ._text import Row


def grid_from_workbook(content: bytes, reading: Reading) -> Grid:
    """The columns of the named worksheet, or of the only one that holds numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions, which do not change values.
        with _damage():
            names = [sheet.title for sheet in _open(content, results=False).worksheets]
        if reading.sheet is not None:
            if reading.sheet not in names:
                raise ValueError(f"it has no sheet {reading.sheet!r}, only {_listed(names)}")
            names = [reading.sheet]
        elif len(names) > 1:
            names = [name for name in names if _holds_table(_rows(content, name))] or names[:1]
        if len(names) != 1:
            raise ValueError(f"sheets {_listed(names)} all hold numbers; choose one with --sheet")
        return grid_from_rows(_rows(content, names[0]), None, reading)


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))


def _holds_table(rows: Iterator[Row]) -> bool:
    top = itertools.islice(rows, 50)
    return sum(any(kind(cell) in NUMBERS for cell in cells) for _, cells in top) > 1


@contextlib.contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise ValueError(f"the workbook is damaged ({error}); save it again") from None


def _open(content: bytes, *, results: bool) -> Any:
    import openpyxl  # Slow to import, and seldom needed.

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)


def _cells(content: bytes, name: str, *, results: bool) -> Iterator[tuple[int, Any]]:
    with _damage():
        sheet = _open(content, results=results)[name]
        sheet.reset_dimensions()  # Some writers state too small a size, which would cut rows off.
        yield from enumerate(sheet.iter_rows(), start=1)


def _rows(content: bytes, name: str) -> Iterator[Row]:
    # A formula that was never calculated reads as an empty cell, and would pass for a model that
    # was not run. So read the formulas, and look their results up in a second, lazy pass.
    results = _cells(content, name, results=True)
    for number, row in _cells(content, name, results=False):
        if any(cell.data_type == "f" for cell in row):
            formulas, row = row, next(cells for line, cells in results if line == number)
            for formula, cell in zip(formulas, row, strict=True):
                if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                    raise ValueError(
                        f"cell {formula.coordinate} holds a formula without its result; "
                        "open the workbook in a spreadsheet program and save it"
                    )
        cells = [_text(cell.value) for cell in row]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield number, cells


def _text(value: object) -> str:
    return "" if value is None else str(value)
