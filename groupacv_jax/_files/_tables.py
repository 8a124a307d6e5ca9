"""Tables of model values: a row per sample and a column per model."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ._arrays import grid_from_arrays, load_arrays
from ._cells import Column, Kind
from ._columns import first_then_rest, model_columns, model_names
from ._disk import PathLike, archive_names, naming, read_bytes
from ._grid import Grid, grid_from_text
from ._options import Reading
from ._run_sheet import count_outputs
from ._workbook import grid_from_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB 5.0": "a MATLAB file",
    b"MATLAB 7.3": "a MATLAB file",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF document",
}


@dataclass(frozen=True, kw_only=True)
class Models:
    """What a file says of its models, the high-fidelity one first.

    `order[i]` is model i's place in the file, or in `--models`: the order in which a user lists
    costs. `notes` tell of the choices that the reader made.
    """

    names: tuple[str, ...]
    order: tuple[int, ...]
    costs: Float[np.ndarray, " models"] | None
    notes: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Table(Models):
    """Values of shape (samples, models) or (samples, models, outputs); NaN where not run."""

    values: Float[np.ndarray, "samples models *outputs"]


def file_format(content: bytes) -> str:
    """One of "arrays", "workbook" and "text", by the content: extensions are often wrong."""
    if content.startswith(b"\x93NUMPY"):
        return "arrays"
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        names = archive_names(content)
        if any(name.startswith("xl/") for name in names):
            return "workbook"
        if names and all(name.endswith(".npy") for name in names):
            return "arrays"
        raise ValueError("it is an archive, but not .xlsx or .npz; save the table as CSV")
    for start, what in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"it is {what}; save the table as CSV, .xlsx or .npy")
    return "text"


def read_table(path: PathLike, reading: Reading | None = None, *, holes: bool = True) -> Table:
    """Read a table of runs, or with `holes=False` a pilot, in which every model always ran."""
    reading = reading or Reading()
    with naming(path):
        grid = _read_grid(read_bytes(path), reading)
        columns = model_columns(grid, reading.models)
        values = grid.numbers(columns)
        labels = [column.label for column in columns]
        outputs = grid.outputs or count_outputs(labels) or reading.outputs or 1
        if reading.outputs not in (None, outputs):
            raise ValueError(f"it has {outputs} outputs, not --outputs {reading.outputs}")
        if len(columns) % outputs:
            raise ValueError(
                f"its {len(columns)} columns of values do not divide into {outputs} outputs a model"
            )
        names = model_names(columns, outputs)
        order = first_then_rest([*names], reading.high_fidelity)
        if len(order) > len(values) and reading.models is None:
            raise ValueError(
                f"it has {len(order)} columns of models but only {len(values)} rows; a table "
                "needs a row per sample, so add samples or transpose it"
            )
        ran = _check_holes(grid, columns, np.isnan(values), outputs, holes)
        values = values.reshape(len(values), -1, outputs)[np.ix_(ran, np.array(order))]
        if np.isnan(values[:, 0]).all():
            raise ValueError(f"the high-fidelity model, {names[order[0]]}, has no runs")
        return Table(
            values=values[..., 0] if outputs == 1 else values,
            names=tuple(names[i] for i in order),
            order=tuple(order),
            costs=_costs(grid, [columns[i * outputs] for i in order], outputs),
            notes=tuple(grid.notes),
        )


def _read_grid(content: bytes, reading: Reading) -> Grid:
    match file_format(content):
        case "arrays":
            arrays = load_arrays(content)
            if "C0" in arrays and "n_outputs" in arrays:
                raise ValueError("it holds covariances, not runs; give it to --covariance")
            return grid_from_arrays(arrays, reading)
        case "workbook":
            return grid_from_workbook(content, reading)
        case _ if content[:100].lstrip(b"\xef\xbb\xbf \r\n").startswith(b"{"):
            raise ValueError("it is JSON, not a table; give covariances to --covariance")
        case _:
            return grid_from_text(content, reading)


def _check_holes(
    grid: Grid, columns: list[Column], empty: np.ndarray, outputs: int, allowed: bool
) -> np.ndarray:
    """Which rows hold a run. A run has all of its outputs, and a pilot's row all of its runs."""
    ran = np.asarray(~empty.all(axis=1))
    if allowed:
        by_model = empty.reshape(len(empty), -1, outputs)
        wrong = (by_model & ~by_model.all(axis=2, keepdims=True)).reshape(empty.shape)
        cause = "the model's other outputs are there; give all of them or none"
    else:
        wrong = empty & ran[:, None]
        cause = "a pilot needs every model on every sample; fill it in or remove the row"
    if wrong.any():
        i, j = np.argwhere(wrong)[0]
        raise ValueError(f"{grid.place(grid.lines[i], columns[j])}: no value, but {cause}")
    if (spelt := grid.earliest(columns, Kind.MISSING)) and grid.earliest(columns, Kind.BLANK):
        grid.notes.append(
            f"{spelt[0]}: {spelt[1]!r} is taken as not run, like the empty cells; leaving out "
            "runs that failed can bias the result"
        )
    return ran


def _costs(grid: Grid, models: list[Column], outputs: int) -> np.ndarray | None:
    if grid.costs is None:
        return None
    if len(grid.costs) * outputs != len(grid.columns):
        raise ValueError(f"it has {len(grid.costs)} costs for {len(grid.columns)} columns")
    return grid.costs[[column.position // outputs for column in models]]
