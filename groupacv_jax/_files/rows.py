"""From rows of text to columns of numbers."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._core.errors import Message
from .._tables.cells import Column, clean_name
from .._tables.grid import Grid
from .._tables.limits import check_shape
from .._tables.reading import Reading
from .ending import check_ending
from .header import find_header
from .text import SPACES, Row, TextTable

_HEAD_ROWS = 200
# Longer chunks outlive the garbage collector's young generation, which doubles the time.
_CHUNK_ROWS = 256


def grid_from_text(content: bytes, reading: Reading) -> Grid:
    """The columns of a delimited text file."""
    text = TextTable(content, reading)
    widths = sorted(len(cells) for _, cells in itertools.islice(text.rows(), _HEAD_ROWS))
    if widths:
        check_shape(max(content.count(b"\n"), content.count(b"\r")), widths[len(widths) // 2])
    grid = grid_from_rows(text.rows(), text, reading)
    if text.could_be_two_columns:
        grid.doubts.append(
            Message(
                "its spaces were taken to group thousands, in one column; if they part columns, "
                "give it a header with a name for each"
            )
        )
    check_ending(grid, text)
    return grid


def grid_from_rows(rows: Iterator[Row], text: TextTable | None, reading: Reading) -> Grid:
    """The columns of rows of text, converted a chunk at a time so that only numbers are kept."""
    head = list(itertools.islice(rows, _HEAD_ROWS))
    if text is None:  # A worksheet does not store the empty cells at the end of a row.
        widest = max((len(cells) for _, cells in head), default=0)
        check_shape(len(head), widest)
        head = [(line, cells + [""] * (widest - len(cells))) for line, cells in head]
    start, names = find_header(head, text, reading.header)

    notes: list[str] = []
    # An apostrophe is how a run sheet keeps a name from being taken for a formula or a number.
    names = [name.removeprefix("'").replace(";'", ";") for name in names]
    columns = [Column(j, clean_name(name, notes)) for j, name in enumerate(names)]
    body = itertools.chain((row for row in head if row[0] >= start), rows)
    pieces: list[list[np.ndarray]] = [[] for _ in columns]
    lines: list[np.ndarray] = []
    count, width = 0, len(columns)
    while chunk := list(itertools.islice(body, _CHUNK_ROWS)):
        count += len(chunk)
        check_shape(count, width)
        numbers = [line for line, _ in chunk]
        cells = [row[1] if len(row[1]) == width else _mend(row, names, text) for row in chunk]
        lines.append(np.array(numbers))
        for column, piece, part in zip(columns, pieces, zip(*cells, strict=True), strict=True):
            piece.append(column.convert(part, numbers, reading.decimal))
    for column, piece in zip(columns, pieces, strict=True):
        column.values = np.concatenate(piece)
        piece.clear()
    unit, separator = ("line", text.separator) if text else ("row", None)
    return Grid(columns, np.concatenate(lines), unit, separator, notes=notes)


def _mend(row: Row, names: list[str], text: TextTable | None) -> list[str]:
    """A row of another length, where its cells' columns are still certain."""
    (line, cells), width = row, len(names)
    if len(cells) > width and not "".join(cells[width:]).strip():
        return cells[:width]
    if len(cells) < width and (text is None or (any(names) and not any(names[len(cells) :]))):
        return cells + [""] * (width - len(cells))
    remedy = "give every row a cell for each column, empty where a model was not run"
    if text and text.separator == SPACES:
        remedy = "spaces cannot show which cell is empty, so write nan where a model was not run"
    raise ValueError(
        f"{'line' if text else 'row'} {line} has {len(cells)} cell{'s' * (len(cells) != 1)} "
        f"where the table has {width} (it begins {cells[0][:30]!r}); {remedy}"
    )
