"""Time and memory to read runs in each layout, against their number and against NumPy's readers.

    python benchmarks/tables.py [--rows 100000 1000000] [--xlsx] [--only npy joined]

Times are CPU seconds, the least of several passes where they are short. Memory is the peak that
`tracemalloc` sees in another pass, which leaves out the buffers of pyarrow and HDF5.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import scipy.io

from groupacv_jax._files.tables import read_table
from groupacv_jax._tables.reading import Reading

NAMES = ["m0", "m1", "m2", "m3", "m4"]


def runs(rows: int) -> np.ndarray:
    """Five models; the costlier a model, the fewer the samples that it ran on."""
    x = np.random.default_rng(0).uniform(size=(rows, 1))
    ran = np.arange(rows)[:, None] < rows * np.array([0.01, 0.1, 0.3, 0.6, 1.0])
    return np.where(ran, x ** np.arange(5, 0, -1), np.nan)


def write_text(path: Path, values: np.ndarray, separator: str, mark: str) -> None:
    with path.open("w") as file:
        file.write(separator.join(["sample", *NAMES]) + "\n")
        for i, row in enumerate(values.tolist()):
            cells = ("" if x != x else repr(x).replace(".", mark) for x in row)
            file.write(separator.join([str(i), *cells]) + "\n")


def write_workbook(path: Path, values: np.ndarray) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(NAMES)
    for row in values.tolist():
        sheet.append([None if x != x else x for x in row])
    book.save(path)


def write_long(path: Path, values: np.ndarray) -> None:
    cells = np.random.default_rng(1).permutation(np.argwhere(~np.isnan(values)))
    with path.open("w") as file:
        file.write("sample,model,value\n")
        file.writelines(f"{i},{NAMES[m]},{values[i, m]}\n" for i, m in cells.tolist())


def write_per_model(path: Path, values: np.ndarray, prefix: str = "") -> list[Path]:
    """Each file has its own order of the samples."""
    paths = [path.with_name(f"{name}.csv") for name in NAMES]
    for own, name, column in zip(paths, NAMES, values.T, strict=True):
        rows = np.random.default_rng(1).permutation(np.flatnonzero(~np.isnan(column)))
        with own.open("w") as file:
            file.write(f"sample,{name}\n")
            file.writelines(f"{prefix}{i},{column[i]}\n" for i in rows.tolist())
    return paths


def vectors(values: np.ndarray) -> dict[str, np.ndarray]:
    return {name: x[~np.isnan(x)] for name, x in zip(NAMES, values.T, strict=True)}


def write_hdf5(path: Path, values: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file.update(vectors(values))


def write_parquet(path: Path, values: np.ndarray) -> None:
    pyarrow.parquet.write_table(pa.table(dict(zip(NAMES, values.T, strict=True))), path)


def write_parquet_per_model(path: Path, values: np.ndarray) -> list[Path]:
    paths = [path.with_name(f"{name}.parquet") for name in NAMES]
    for own, name, column in zip(paths, NAMES, values.T, strict=True):
        rows = np.random.default_rng(1).permutation(np.flatnonzero(~np.isnan(column)))
        pyarrow.parquet.write_table(pa.table({"sample": rows, name: column[rows]}), own)
    return paths


def measure(read: Callable[[], object]) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    times = []
    while sum(times) < 2 and len(times) < 10:
        start = time.process_time()
        read()
        times.append(time.process_time() - start)
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--xlsx", action="store_true", help="include a workbook (takes minutes)")
    parser.add_argument(
        "--only", nargs="+", default=[""], help="files whose names hold these words"
    )
    args = parser.parse_args()
    writers = {
        "commas.csv": partial(write_text, separator=",", mark="."),
        "decimal-commas.csv": partial(write_text, separator=";", mark=","),
        "long.csv": write_long,
        "joined-by-numbers": write_per_model,
        "joined-by-text": partial(write_per_model, prefix="s"),
        "array.npy": np.save,
        "vectors.h5": write_hdf5,
        "vectors.mat": lambda path, values: scipy.io.savemat(path, vectors(values)),
        "table.parquet": write_parquet,
        "joined.parquet": write_parquet_per_model,
    } | ({"workbook.xlsx": write_workbook} if args.xlsx else {})
    writers = {name: x for name, x in writers.items() if any(word in name for word in args.only)}

    print(f"{'file':<32}{'rows':>10}{'seconds':>9}{'MB':>7}{'x first: time':>15}{'memory':>8}")
    with tempfile.TemporaryDirectory() as folder:
        first: dict[str, tuple[float, float]] = {}
        for rows in args.rows:
            values = runs(rows)
            for name, write in writers.items():
                path = Path(folder, name)
                paths = write(path, values) or path
                first_name = "column_1" if name == "array.npy" else NAMES[0]
                readers = {name: partial(read_table, paths, Reading(high_fidelity=first_name))}
                found = readers[name]().values
                np.testing.assert_allclose(
                    found[found[:, -1].argsort()], values[values[:, -1].argsort()], rtol=1e-15
                )
                if name == "commas.csv":
                    peer = partial(np.genfromtxt, path, delimiter=",", skip_header=1)
                    readers[f"{name}, numpy.genfromtxt"] = peer
                for label, read in readers.items():
                    seconds, memory = measure(read)
                    base = first.setdefault(label, (seconds, memory))
                    print(
                        f"{label:<32}{rows:>10,}{seconds:>9.3f}{memory:>7.0f}"
                        f"{seconds / base[0]:>15.1f}{memory / base[1]:>8.1f}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
