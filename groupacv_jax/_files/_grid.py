"""A file's columns, before it is known which of them are models."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from ._cells import RUN_MARK, WORDS, Cell, Column, Kind
from ._disk import check_shape
from ._layout import find_layout
from ._options import Reading
from ._text import SPACES, Row, TextTable, clean_name

_HEAD_ROWS = 200
# Longer chunks outlive the garbage collector's young generation, which doubles the time.
_CHUNK_ROWS = 256


@dataclass
class Grid:
    """Columns of equal length, and for each row the `unit` ("line", "row") it came from."""

    columns: list[Column]
    lines: Int[np.ndarray, " samples"]
    unit: str = "row"
    separator: str | None = None
    outputs: int | None = None
    costs: Float[np.ndarray, " models"] | None = None
    notes: list[str] = field(default_factory=list)

    def place(self, line: int | np.ndarray, column: Column) -> str:
        """A cell's place, for a message."""
        name = repr(column.name) if column.name else column.position + 1
        return f"{self.unit} {line}, column {name}"

    def numbers(self, columns: list[Column]) -> Float[np.ndarray, "samples columns"]:
        """The values of columns that must hold only numbers and holes."""
        if found := self.earliest(columns, *WORDS):
            place, text = found
            if text.lower() == RUN_MARK:
                raise ValueError(
                    f"{place}: still marked {text!r}; put the model's value there, or empty the "
                    "cell if the model was not run"
                )
            if all(c.name and c.first.get(Kind.TEXT, (0, ""))[1] == c.name for c in columns):
                raise ValueError(f"{place}: the header is repeated; keep only the first one")
            raise ValueError(f"{place}: {text[:40]!r} is not a number; correct or empty the cell")
        self._check_decimal_mark(columns)
        values = np.column_stack([column.values for column in columns])
        if np.isinf(values).any():
            i, j = np.argwhere(np.isinf(values))[0]
            raise ValueError(
                f"{self.place(self.lines[i], columns[j])}: the value is infinite; "
                "correct or empty the cell"
            )
        return values

    def earliest(self, columns: list[Column], *kinds: Kind) -> tuple[str, str] | None:
        """The place and text of the first cell of these kinds."""
        cells = [(cell, column) for column in columns if (cell := column.earliest(*kinds))]
        if not cells:
            return None
        cell, column = min(cells, key=lambda pair: pair[0].line)
        return self.place(cell.line, column), cell.text

    def _check_decimal_mark(self, columns: list[Column]) -> None:
        point = self.earliest(columns, Kind.POINT, Kind.MAYBE_POINT)
        comma = self.earliest(columns, Kind.COMMA, Kind.MAYBE_COMMA)
        if point and comma:
            raise ValueError(
                f"{comma[0]} has {comma[1]!r} but {point[0]} has {point[1]!r}; use one decimal "
                "mark, or name it with --decimal if the other groups thousands"
            )
        if self.earliest(columns, Kind.POINT, Kind.COMMA):
            return
        # Semicolons imply decimal commas. There 1.234 beside 987 is as likely a thousand.
        doubtful = comma
        if self.separator == ";":
            whole = [c.values[c.values == np.round(c.values)] for c in columns]
            hundreds = any(np.any(np.abs(values) >= 100) for values in whole)
            doubtful = point if hundreds and self.earliest(columns, Kind.UNMARKED) else None
        if doubtful:
            raise ValueError(
                f"{doubtful[0]}: the mark in {doubtful[1]!r} could be a decimal mark or group "
                "thousands; give --decimal , or --decimal ."
            )


def grid_from_text(content: bytes, reading: Reading) -> Grid:
    """The columns of a delimited text file."""
    text = TextTable(content, reading)
    widths = sorted(len(cells) for _, cells in itertools.islice(text.rows(), _HEAD_ROWS))
    if widths:
        check_shape(max(content.count(b"\n"), content.count(b"\r")), widths[len(widths) // 2])
    return grid_from_rows(text.rows(), text, reading)


def grid_from_rows(rows: Iterator[Row], text: TextTable | None, reading: Reading) -> Grid:
    """The columns of rows of text, converted a chunk at a time so that only numbers are kept."""
    head = list(itertools.islice(rows, _HEAD_ROWS))
    if text is None:  # A worksheet does not store the empty cells at the end of a row.
        widest = max((len(cells) for _, cells in head), default=0)
        check_shape(len(head), widest)
        head = [(line, cells + [""] * (widest - len(cells))) for line, cells in head]
    start, names = find_layout(head, text, reading.header)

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


def grid_from_columns(values: list[Float[np.ndarray, " samples"]], names: list[str]) -> Grid:
    """The grid of columns that are numbers already."""
    columns = []
    for j, (column, name) in enumerate(zip(values, names, strict=True)):
        first = {} if np.isnan(column).all() else {Kind.POINT: Cell(1, "")}
        columns.append(Column(j, clean_name(name, []), column, first))
    return Grid(columns, np.arange(1, len(values[0]) + 1))
