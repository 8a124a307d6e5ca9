"""Whether a text file was cut short inside its last number."""

import re

import numpy as np

from .._core.errors import Message
from .._tables.cells import NUMBERS, kind
from .._tables.grid import Grid
from .text import TextTable, split

# Fewer cells than this can share a format, or lie close together, by chance.
_LEAST_CELLS = 5
# A value is far out if it lies this many times the others' range beyond them.
_FAR = 2.0


def check_ending(grid: Grid, text: TextTable) -> None:
    """Object to a last number that has no line end after it and is unlike those above it."""
    *above, last = (split(line, text.separator) for line in text.last_lines())
    if not last or len(last) > len(grid.columns) or not re.search(r"[\d.,]$", last[-1]):
        return
    column = grid.columns[len(last) - 1]
    cells = [row[-1] for row in above if len(row) == len(last) and kind(row[-1]) in NUMBERS]
    others, value = column.values[:-1][np.isfinite(column.values[:-1])], column.values[-1]
    if min(len(cells), len(others)) < _LEAST_CELLS or not np.isfinite(value):
        return
    shorter = any(
        len(set(lengths)) == 1 and own < lengths[0]
        for own, *lengths in zip(*map(_format, [last[-1], *cells]), strict=True)
    )
    far = 0 < _FAR * np.ptp(others) < max(value - others.max(), others.min() - value)
    cause = (
        f"{grid.place(grid.lines[-1], column)}: the file ends in {last[-1].strip()!r}, which is "
        "unlike the numbers above it, so it may have been cut short inside that number; copy the "
        "file again or remove the line, or add a line end if the number is complete"
    )
    if shorter and far:
        raise ValueError(cause)
    if shorter or far:
        grid.doubts.append(Message("{cause}", cause=cause))


def _format(cell: str) -> tuple[int, int]:
    """The lengths of a number's fraction and of its exponent."""
    digits, *exponent = re.split("[eEdD]", cell.strip())
    fraction = re.search(r"[.,]\d*$", digits)
    return len(fraction[0]) if fraction else 0, len("".join(exponent))
