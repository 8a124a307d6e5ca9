"""The largest table that is read, joined or pivoted."""

MAX_CELLS = 100_000_000
MAX_COLUMNS = 1_000


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table above the limits."""
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"it has {columns:,} columns, above the limit of {MAX_COLUMNS:,}; "
            "a table needs a row per sample and a column per model"
        )
    check_cells(rows * columns)


def check_cells(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(
            f"it has more than the limit of {MAX_CELLS:,} cells; for more data, "
            "pass an array to groupacv_jax.combine in Python"
        )
