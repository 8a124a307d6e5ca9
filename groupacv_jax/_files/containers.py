"""Parquet, HDF5 and MATLAB files, each measured against the limits before it is unpacked."""

import contextlib
import importlib
import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._tables.grid import Grid, grid_from_columns
from .._tables.limits import check_cells, check_shape
from .arrays import Arrays, within
from .sizes import check_bytes

_MATLAB_HEADER = 128
_MATLAB_COMPRESSED = 15
_MATLAB_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")


def _library(module: str, extra: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"it is {what}, which needs {module.partition('.')[0]}; install it with "
            f"pip install 'groupacv-jax[{extra}]', or save the table as CSV"
        ) from None


@contextlib.contextmanager
def _damage(what: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # These libraries pass on whatever their parsers raise.
        raise ValueError(f"the {what} file is damaged ({error}); save it again") from None


def grid_from_parquet(content: bytes) -> Grid:
    parquet = _library("pyarrow.parquet", "parquet", "a Parquet file")
    arrow = _library("pyarrow", "parquet", "a Parquet file")
    with _damage("Parquet"):
        about = parquet.read_metadata(arrow.BufferReader(content))
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        schema = about.schema.to_arrow_schema()
    check_shape(about.num_rows, about.num_columns)
    stored = sum(group.total_byte_size for group in groups)
    check_bytes(max(stored, 8 * about.num_rows * about.num_columns))
    for field in schema:
        if arrow.types.is_nested(field.type):
            raise ValueError(f"column {field.name!r} holds lists; give each output a column")
    if not about.num_rows or not about.num_columns:
        raise ValueError("the table is empty")
    with _damage("Parquet"):
        # As dictionaries, texts that repeat are not unpacked once for each row.
        file = parquet.ParquetFile(arrow.BufferReader(content), read_dictionary=schema.names)
        table = file.read(use_threads=False)
        columns = [_from_arrow(arrow, column) for column in table.columns]
    # pandas stores an index without a name last, and under a name of its own.
    kept = [j for j, name in enumerate(schema.names) if not name.startswith("__index_level_")]
    return grid_from_columns([columns[j] for j in kept], [schema.names[j] for j in kept])


def _from_arrow(arrow: Any, column: Any) -> np.ndarray:
    kind, types = column.type, arrow.types
    if types.is_dictionary(kind):
        pieces = []
        for chunk in column.chunks:
            labels = np.array([*chunk.dictionary.to_pylist(), None], object)
            pieces.append(labels[chunk.indices.fill_null(len(labels) - 1).to_numpy()])
        return np.concatenate(pieces)
    numeric = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal)
    if any(test(kind) for test in numeric):
        return column.cast(arrow.float64(), safe=False).to_numpy()
    return np.array([None if x is None else str(x) for x in column.to_pylist()], object)


def load_hdf5(content: bytes, sheet: str | None) -> Arrays:
    """The datasets in the group `sheet`, or else all. MATLAB 7.3 files are HDF5 too."""
    matlab = content.startswith(b"MATLAB")
    h5py = _library("h5py", "hdf5", "a MATLAB 7.3 file" if matlab else "an HDF5 file")
    found: dict[str, Any] = {}
    with contextlib.ExitStack() as stack:
        with _damage("HDF5"):
            file = stack.enter_context(h5py.File(io.BytesIO(content), "r"))
            file.visititems(found.__setitem__)  # It follows no link to another file.
            from_pandas = any("pandas_type" in item.attrs for item in found.values())
            found = {
                path: item
                for path, item in found.items()
                if isinstance(item, h5py.Dataset) and item.shape and not path.startswith("#")
                if not matlab or _holds_matlab_numbers(item.attrs)
            }
        if from_pandas:
            raise ValueError("it is in pandas's own layout; save the frame with to_parquet")
        chosen = {name: found[path] for name, path in within([*found], sheet).items()}
        check_cells(sum(math.prod(x.shape) * len(x.dtype.names or "1") for x in chosen.values()))
        # Chunks are unpacked whole, however small the dataset.
        sizes = (max(math.prod(x.shape), math.prod(x.chunks or ())) for x in chosen.values())
        check_bytes(sum(n * x.dtype.itemsize for n, x in zip(sizes, chosen.values(), strict=True)))
        for name, item in chosen.items():
            if item.is_virtual or item.external:
                raise ValueError(f"{name!r} is stored in other files; copy its values into this")
        with _damage("HDF5"):
            arrays = {name: item[()] for name, item in chosen.items()}
    return {name: _flat(x.T if matlab else x) for name, x in arrays.items() if x.size > matlab}


def _holds_matlab_numbers(attributes: Any) -> bool:
    kind = attributes.get("MATLAB_class", b"")
    kind = kind.encode() if isinstance(kind, str) else bytes(kind)
    return kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in attributes


def _flat(array: np.ndarray) -> np.ndarray:
    """A single row or column as a vector, which is all that MATLAB has for one."""
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def load_matlab(content: bytes, sheet: str | None) -> Arrays:
    """The numeric variables, and fields of structs, of a MATLAB file of version 5 to 7."""
    from scipy.io import loadmat  # Slow to import, and seldom needed.

    with _damage("MATLAB"):
        size = _unpacked_size(content)
    check_bytes(size)
    with _damage("MATLAB"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of objects, which are not read.
        variables = loadmat(io.BytesIO(content), simplify_cells=True)
    found = dict(_numeric({k: x for k, x in variables.items() if not k.startswith("__")}, ""))
    if not found:
        raise ValueError(
            "it holds no numeric array; save a matrix or a vector for each model, or write a "
            "MATLAB table with writetable"
        )
    check_cells(sum(array.size for array in found.values()))
    return {name: found[path] for name, path in within([*found], sheet).items()}


def _unpacked_size(content: bytes) -> int:
    """Each variable begins with its type and size, also inside its compressed form."""
    tag = struct.Struct("<II" if content[_MATLAB_HEADER - 2 : _MATLAB_HEADER] == b"IM" else ">II")
    total, place = 0, _MATLAB_HEADER
    while place + tag.size <= len(content):
        kind, size = tag.unpack_from(content, place)
        place += tag.size
        if kind == _MATLAB_COMPRESSED:
            start = zlib.decompressobj().decompress(content[place : place + 4096], tag.size)
            total += tag.unpack(start)[1]
        else:
            total += size
        place += size
    return total


def _numeric(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _numeric(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "fiubc" and value.size > 1:
            yield prefix + name, value
        elif isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
            cells = {f"{name}_{i}": cell for i, cell in enumerate(value, start=1)}
            yield from _numeric(cells, prefix)
