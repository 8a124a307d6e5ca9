"""Tables of runs, from files of any format."""

import os

from .._core.errors import naming
from .._tables.grid import Grid
from .._tables.reading import Reading
from .._tables.table import Table, assemble
from .arrays import grid_from_arrays
from .containers import grid_from_parquet
from .formats import file_format, load_arrays
from .rows import grid_from_text
from .sizes import PathLike, read_bytes
from .workbook import grid_from_workbook


def read_table(paths: PathLike | list[PathLike], reading: Reading | None = None) -> Table:
    """The runs in one file or in several."""
    reading = reading or Reading()
    grids = []
    for path in paths if isinstance(paths, list) else [paths]:
        with naming(path):
            grids.append((os.fspath(path), _read_grid(read_bytes(path), reading)))
    return assemble(grids, reading)


def _read_grid(content: bytes, reading: Reading) -> Grid:
    match form := file_format(content):
        case "numpy" | "hdf5" | "matlab":
            arrays = load_arrays(content, reading.sheet)
            if "C0" in arrays and "n_outputs" in arrays:
                raise ValueError("it holds covariances, not runs; give it to --covariance")
            grid = grid_from_arrays(arrays, reading)
            # HDF5 lists its datasets by name, and MATLAB saves a workspace so.
            records = any(array.dtype.names for array in arrays.values())
            grid.ordered = form == "numpy" or records or not grid.columns[0].name
            return grid
        case "parquet":
            return grid_from_parquet(content)
        case "workbook":
            return grid_from_workbook(content, reading)
        case _ if content[:100].lstrip(b"\xef\xbb\xbf \r\n").startswith(b"{"):
            raise ValueError("it is JSON, not a table; give covariances to --covariance")
        case _:
            return grid_from_text(content, reading)
