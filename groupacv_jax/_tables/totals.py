"""Rows of sums or means below a table, which have no label to give them away."""

import re

import numpy as np
from jaxtyping import Float

from .cells import is_whole

# A sum, a mean and a standard deviation are as many as a spreadsheet's user tends to add.
_MOST_ROWS = 3
_LEAST_SAMPLES = 3
# This many columns that match are proof enough.
_MOST_COLUMNS = 10
# This many cells show how many digits a column was written with.
_FIRST_CELLS = 20
# A sample may match a total by chance. Only a match that is less likely than this counts.
_CHANCE = 1e-4


def find_totals(values: Float[np.ndarray, "rows columns"]) -> tuple[int, str] | None:
    """How many rows at the end are no samples, and whether they begin with a "sum" or a "mean"."""
    for rows in range(min(_MOST_ROWS, len(values) - _LEAST_SAMPLES), 0, -1):
        above, last = values[:-rows], values[-rows]
        given = np.flatnonzero(~np.isnan(last))[:_MOST_COLUMNS]
        for what in ("sum", "mean"):
            with np.errstate(all="ignore"):
                matched = all(_gap(above[:, j], float(last[j]), what) < np.inf for j in given)
                if matched and _chance(above[:, given], last[given], what) < _CHANCE:
                    return rows, what
    return None


def _gap(column: Float[np.ndarray, " rows"], last: float, what: str) -> float:
    """How near `last` is to the column's total, or infinity if rounding cannot explain that."""
    column = column[~np.isnan(column)]
    if len(column) < 2:
        return 0.0
    total = column.sum() if what == "sum" else column.mean()
    # The total may have been taken before the values were rounded.
    unit = min(map(_last_place, column[:_FIRST_CELLS].tolist())) * (
        not is_whole(column[:_FIRST_CELLS])
    )
    rounding = _last_place(last) / 2 + unit * (np.sqrt(len(column)) if what == "sum" else 1)
    gap = abs(last - total)
    return max(gap, _last_place(last) / 2) if gap <= rounding + 1e-12 * abs(total) else np.inf


def _chance(above: Float[np.ndarray, "rows columns"], last: np.ndarray, what: str) -> float:
    """Roughly how likely a sample is to lie as near to all the totals as `last` does."""
    chance, earlier = 1.0, []
    for column, value in zip(above.T, last, strict=True):
        runs = column[~np.isnan(column)]
        if len(runs) < 2 or not (spread := runs.std()) > 0:
            continue
        # Cauchy's density, so that one far sample in a heavy tail is not taken for a sum.
        density = 1 / (np.pi * spread * (1 + ((value - runs.mean()) / spread) ** 2))
        # A match in one model makes a match in a similar one likely.
        unexplained = min((_unexplained(column, other) for other in earlier), default=1.0)
        chance *= min(1.0, 2 * _gap(runs, float(value), what) * density / unexplained)
        earlier.append(column)
    return chance


def _unexplained(column: np.ndarray, other: np.ndarray) -> float:
    """The share of a column's standard deviation that another leaves."""
    both = ~np.isnan(column + other)
    if both.sum() < _LEAST_SAMPLES:
        return 1.0
    return float(np.sqrt(np.fmax(1 - np.corrcoef(column[both], other[both])[0, 1] ** 2, 1e-30)))


def _last_place(value: float) -> float:
    """The unit of the last digit with which a value was written."""
    digits, _, exponent = repr(value).removesuffix(".0").partition("e")
    decimals = re.search(r"\.(\d+)", digits)
    return 10.0 ** (int(exponent or 0) - (len(decimals[1]) if decimals else 0))
