"""Time and memory to read a table of runs, against its length and against NumPy's readers.

    python benchmarks/tables.py [--rows 100000 1000000] [--xlsx]

Times are CPU seconds. Memory is the peak that `tracemalloc` sees, in a second pass.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl

from groupacv_jax._files._tables import read_table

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


def measure(read: Callable[[], object]) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    start = time.process_time()
    read()
    seconds = time.process_time() - start
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--xlsx", action="store_true", help="include a workbook (takes minutes)")
    args = parser.parse_args()
    writers = {
        "commas.csv": partial(write_text, separator=",", mark="."),
        "decimal-commas.csv": partial(write_text, separator=";", mark=","),
        "array.npy": np.save,
    } | ({"workbook.xlsx": write_workbook} if args.xlsx else {})

    print(f"{'file':<32}{'rows':>10}{'seconds':>9}{'MB':>7}{'x first: time':>15}{'memory':>8}")
    with tempfile.TemporaryDirectory() as folder:
        first: dict[str, tuple[float, float]] = {}
        for rows in args.rows:
            values = runs(rows)
            for name, write in writers.items():
                path = Path(folder, name)
                write(path, values)
                np.testing.assert_allclose(read_table(path).values, values, rtol=1e-15)
                readers = {name: partial(read_table, path)}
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
