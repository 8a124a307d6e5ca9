"""One study of three models, and its runs in the layouts that people keep."""

import csv
from pathlib import Path

import numpy as np

COUNTS = (15, 40, 80)
_rng = np.random.default_rng(7)
INPUTS = np.round(_rng.uniform(1, 3, size=(80, 2)), 6)
_shared = 10 + 2 * (INPUTS[:, :1] - 2) + _rng.normal(size=(80, 1))
FULL = np.round(_shared + _rng.normal(size=(80, 3)) * [0.05, 0.2, 0.5] - [0, 0.4, 0.9], 3)
RUNS = np.where(np.arange(80)[:, None] < np.array([COUNTS]), FULL, np.nan)
IDS = 1001 + _rng.permutation(80)
VECTORS = [RUNS[:count, model] for model, count in enumerate(COUNTS)]


def long_rows(names, ids=IDS):
    """(id, model, value) for each run, shuffled."""
    rows = [(ids[i], names[m], RUNS[i, m]) for i, m in np.argwhere(~np.isnan(RUNS))]
    return [rows[i] for i in np.random.default_rng(1).permutation(len(rows))]


def write(path, header, rows, separator=",", mark=".", encoding="utf-8"):
    def cell(x):
        if isinstance(x, float):
            return "" if np.isnan(x) else repr(float(x)).replace(".", mark)
        return x

    Path(path).parent.mkdir(exist_ok=True)
    with open(path, "w", newline="", encoding=encoding) as file:
        lines = [[cell(x) for x in row] for row in rows]
        csv.writer(file, delimiter=separator).writerows([header, *lines] if header else lines)
    return path


def assert_same_runs(values, expected=RUNS):
    """The same rows, in any order."""

    def ordered(table):
        return table[np.lexsort(np.nan_to_num(table.reshape(len(table), -1)).T)]

    np.testing.assert_array_equal(ordered(np.asarray(values)), ordered(expected))
