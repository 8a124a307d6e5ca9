import csv

import numpy as np
import pytest

from groupacv_jax._files.run_sheet import is_unfilled_run_sheet, write_run_sheet
from groupacv_jax._files.tables import read_table

BLOCKS = [(2, (0, 1, 2)), (3, (1, 2)), (1, (2,))]


def fill(path):
    path.write_bytes(path.read_bytes().replace(b",run", b",0.25"))


def test_rows_mark_the_models_to_run(tmp_path):
    path = tmp_path / "runs.csv"
    assert write_run_sheet(path, [(1, (0, 2)), (2, (2,))], "abc", 1) == 3
    assert path.read_text() == "sample,a,b,c\n1,run,,run\n2,,,run\n3,,,run\n"
    assert is_unfilled_run_sheet(path)
    path.write_text(path.read_text().replace("3,,,run", "3,,,7"))
    assert not is_unfilled_run_sheet(path)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize(
    "names",
    [
        ("=1+1", "+A1", "@SUM(A1)"),
        ("-2+3", "007", "1e-3"),
        ("0.01", "0.02", "0.04"),
        ("TRUE", "MARCH1", "1/2"),
        ("'quoted'", "#1", "%x"),
    ],
)
def test_names_stay_text_and_come_back(tmp_path, names, outputs):
    path = tmp_path / "runs.csv"
    write_run_sheet(path, BLOCKS, names, outputs)
    header = next(csv.reader(path.read_text().splitlines()))
    assert all(cell[0] == "'" or (cell[0].isalpha() and outputs > 1) for cell in header[1:])
    fill(path)
    table = read_table(path)
    assert table.names == names
    ran = ~np.isnan(table.values).reshape(6, 3, outputs)
    assert ran.sum(axis=0).tolist() == [[2] * outputs, [5] * outputs, [6] * outputs]


def test_names_with_separators_and_accents(tmp_path):
    path, names = tmp_path / "runs.csv", ('fine, "new"', "größer", "a;=1+1")
    write_run_sheet(path, BLOCKS, names, 1)
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    assert b";=" not in path.read_bytes()
    fill(path)
    assert read_table(path).names == names


def test_a_sheet_too_large_to_read_back_is_refused(tmp_path):
    with pytest.raises(ValueError, match="1,000,000,000 rows"):
        write_run_sheet(tmp_path / "runs.csv", [(10**9, (0,))], "a", 1)
    assert not list(tmp_path.iterdir())
