"""NumPy's .npy and .npz files. Pickles are never loaded."""

import io
from typing import Any

import numpy as np

from ._disk import check_shape
from ._grid import Grid, grid_from_columns
from ._options import Reading


def load_arrays(content: bytes) -> dict[str, np.ndarray]:
    """The arrays of a .npz file by name, or that of a .npy file under the name ""."""
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"": loaded}
        return {name: np.asarray(loaded[name]) for name in loaded.files}
    except Exception as error:  # From NumPy's header parser, zipfile or zlib.
        if "allow_pickle" in str(error):
            raise ValueError(
                "it holds Python objects, which could run code when read; save arrays of floats"
            ) from None
        raise ValueError(f"the array file is damaged ({error}); save it again") from None


def as_floats(array: Any, what: str) -> np.ndarray:
    """An array, or nested lists, of real numbers."""
    try:
        array = np.asarray(array)
    except ValueError:
        raise ValueError(f"the rows of {what} are of unequal length") from None
    if array.dtype.kind not in "fiub":
        odd = next((x for x in array.ravel().tolist() if not isinstance(x, int | float)), None)
        found = "text" if array.dtype.kind in "US" else "null" if odd is None else repr(odd)
        raise ValueError(f"{what} must hold only real numbers, but holds {found}")
    return array.astype(float, copy=False)


def choose_array(arrays: dict[str, np.ndarray], sheet: str | None) -> np.ndarray:
    """The named array, or the only one that can be a table."""
    names = ", ".join(map(repr, arrays))
    if sheet is not None:
        if sheet not in arrays:
            raise ValueError(f"it has no array {sheet!r}, only {names}")
        return arrays[sheet]
    tables = [array for array in arrays.values() if array.ndim > 1 or len(arrays) == 1]
    if len(tables) != 1:
        raise ValueError(f"it holds the arrays {names}; choose one with --sheet")
    return tables[0]


def grid_from_arrays(arrays: dict[str, np.ndarray], reading: Reading) -> Grid:
    """The columns of one table, or of one vector per model, and any array named `costs`."""
    rest = {name: array for name, array in arrays.items() if name != "costs"}
    shapes = {array.shape for array in rest.values()}
    if reading.sheet is None and len(rest) > 1 and [len(shape) for shape in shapes] == [1]:
        grid = _named_columns(rest)
    elif (array := choose_array(rest, reading.sheet)).dtype.names and array.ndim == 1:
        grid = _named_columns({name: array[name] for name in array.dtype.names})
    elif 1 <= array.ndim <= 3 and array.size:
        table = array.reshape(len(array), -1)
        check_shape(*table.shape)
        grid = grid_from_columns(list(as_floats(table, "the array").T), [""] * table.shape[1])
        grid.outputs = array.shape[2] if array.ndim == 3 else None
    else:
        raise ValueError(
            f"the array has shape {array.shape}; it must be (samples, models) or "
            "(samples, models, outputs)"
        )
    if "costs" in arrays:
        grid.costs = as_floats(arrays["costs"], "'costs'").ravel()
    return grid


def _named_columns(arrays: dict[str, np.ndarray]) -> Grid:
    if any(array.ndim != 1 or not array.size for array in arrays.values()):
        raise ValueError("each named array must hold one number per sample")
    check_shape(len(next(iter(arrays.values()))), len(arrays))
    return grid_from_columns([as_floats(x, repr(name)) for name, x in arrays.items()], [*arrays])
