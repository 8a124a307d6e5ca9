import io
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from layouts import FULL, IDS, RUNS, VECTORS, assert_same_runs, long_rows

from groupacv_jax._files import sizes
from groupacv_jax._files.covariances import read_covariances
from groupacv_jax._files.tables import read_table
from groupacv_jax._tables import limits
from groupacv_jax._tables.reading import Reading

NAMED = dict(zip("abc", VECTORS, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, reader=read_table, **options):
        (tmp_path / "runs").write_bytes(content)
        return reader(tmp_path / "runs", Reading(**options))

    return read


def hdf5(arrays, **options):
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, **options)
    return content.getvalue()


def matlab(arrays, **options):
    content = io.BytesIO()
    scipy.io.savemat(content, arrays, **options)
    return content.getvalue()


def matlab_73(arrays):
    """HDF5 after a header of 512 bytes, with each array transposed and its class beside it."""
    content = io.BytesIO()
    with h5py.File(content, "w", userblock_size=512) as file:
        for name, array in {**arrays, "title": np.arange(65, 90, dtype=np.uint16)}.items():
            file[name] = np.reshape(array, (len(array), -1)).T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "title" else "double")
    return b"MATLAB 7.3 MAT-file".ljust(512) + content.getvalue()[512:]


def parquet(columns):
    content = io.BytesIO()
    pq.write_table(pa.table(columns), content, row_group_size=50)
    return content.getvalue()


LONG = dict(zip(("id", "model", "value"), zip(*long_rows("abc"), strict=True), strict=True))
FORMS = {
    "hdf5, a group for each model": hdf5({f"study/{k}/drag": x for k, x in NAMED.items()}),
    "hdf5, records": hdf5({"table": np.rec.fromarrays(RUNS.T, names="a,b,c")}),
    "hdf5, columns": hdf5({k: x[:, None] for k, x in NAMED.items()}, compression="gzip"),
    "hdf5, long": hdf5(LONG | {"model": np.array(LONG["model"], "S")}),
    "matlab, columns": matlab(NAMED, oned_as="column"),
    "matlab, struct": matlab({"runs": NAMED}, do_compression=True),
    "matlab 7.3": matlab_73(NAMED),
    "parquet, nulls": parquet(
        {k: pa.array(x, mask=np.isnan(x)) for k, x in zip("abc", RUNS.T, strict=True)}
    ),
    "parquet, labelled": parquet(
        {"id": IDS, "when": pd.to_datetime(IDS), **dict(zip("abc", RUNS.T, strict=True))}
    ),
    "parquet, long": parquet(LONG),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form):
    table = read(FORMS[form], high_fidelity="a")
    assert (table.names, table.doubts) == (("a", "b", "c"), ())
    assert_same_runs(table.values)


@pytest.mark.parametrize("save", [hdf5, matlab, matlab_73])
def test_a_matrix_keeps_its_shape_and_costs(read, save):
    table = read(save({"values": RUNS, "costs": [4.0, 2, 1]}))
    np.testing.assert_array_equal(table.values, RUNS)
    assert table.costs.tolist() == [4, 2, 1]
    covariance = np.cov(FULL.T)
    found = read(save({"covariance": covariance}), read_covariances)
    np.testing.assert_array_equal(found.matrices, [covariance])


def test_an_array_of_outputs_for_each_model(read):
    content = hdf5({name: np.c_[x, 2 * x] for name, x in NAMED.items()})
    with pytest.raises(ValueError, match="--outputs"):
        read(content, high_fidelity="a")
    table = read(content, high_fidelity="a", outputs=2)
    np.testing.assert_array_equal(table.values, np.stack([RUNS, 2 * RUNS], axis=2))


ZEROS = np.zeros(50_000)
PACKED = {
    "hdf5": hdf5({"a": ZEROS}, compression="gzip"),
    "matlab": matlab({"runs": {"a": ZEROS}}, do_compression=True),
    "parquet": parquet({"a": ZEROS[:3000]}),
}


@pytest.mark.parametrize("form", PACKED)
def test_limits_hold_for_what_is_unpacked(read, monkeypatch, form):
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    with pytest.raises(ValueError, match="limit of 1,000 cells"):
        read(PACKED[form])
    monkeypatch.setattr(limits, "MAX_CELLS", 10**8)
    monkeypatch.setattr(sizes, "MAX_BYTES", len(PACKED[form]) + 1)
    with pytest.raises(ValueError, match="its content is above the limit"):
        read(PACKED[form])


def test_limits_hold_for_a_pivoted_table(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    rows = "".join(f"{i // 2},m{i % 20},{i}.5\n" for i in range(300))
    with pytest.raises(ValueError, match="limit of 1,000 cells"):
        read(f"id,model,value\n{rows}".encode(), high_fidelity="m0")


@pytest.mark.parametrize("form", ["hdf5, records", "matlab, struct", "parquet, long", "matlab 7.3"])
def test_a_file_cut_short_is_damaged(read, form):
    with pytest.raises(ValueError, match="damaged"):
        read(FORMS[form][:-200], high_fidelity="a")


@pytest.mark.parametrize(
    ("form", "module", "extra"),
    [("hdf5, records", "h5py", "hdf5"), ("parquet, long", "pyarrow.parquet", "parquet")],
)
def test_a_missing_library_is_named(read, monkeypatch, form, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"pip install 'groupacv-jax\[{extra}\]'"):
        read(FORMS[form])


def test_hdf5_reads_no_other_file(read, tmp_path):
    content = io.BytesIO()
    RUNS.tofile(tmp_path / "raw")
    with h5py.File(content, "w") as file:
        file.create_dataset("a", (9,), float, external=[(str(tmp_path / "raw"), 0, 72)])
    with pytest.raises(ValueError, match="stored in other files"):
        read(content.getvalue())


def workbook(rows, *edits):
    book, plain, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            for old, new in edits:
                content = content.replace(old, new)
            target.writestr(name, content)
    return edited.getvalue()


@pytest.mark.parametrize("decimal", [None, ",", "."])
def test_numeric_cells_have_no_decimal_mark(read, decimal):
    rows = [[1.234, 987], [2.5, 12.125], [0.75, 3.0]]
    assert read(workbook([["a", "b"], *rows]), decimal=decimal).values.tolist() == rows


def test_numbers_typed_as_text_keep_theirs(read):
    table = read(workbook([["a", "b"], [1.234, "2,5"], ["1.234", 0.5]]), decimal=",")
    assert table.values.tolist() == [[1.234, 2.5], [1234, 0.5]]


def test_formulas_that_their_writer_left_at_zero(read):
    rows = [["a", "b"], [1.5, 2.5], [7.5, 3.5], [7.5, 0.5], [2.5, 1.5]]
    zero = (b"<v>7.5</v>", b"<f>15/2</f><v>0</v>")
    with pytest.raises(ValueError, match=r"cell A3 .* never have been calculated"):
        read(workbook(rows, zero))
    calculated = (b'fullCalcOnLoad="1"', b"")
    assert "cell A3" in str(read(workbook(rows, zero, calculated)).doubts[0])
    other = (b"<v>3.5</v>", b"<f>7/2</f><v>3.5</v>")
    assert read(workbook(rows, zero, other, calculated)).doubts == ()


def test_one_column_with_spaces_between_thousands(read):
    assert read(b"drag\n1 184,5\n939,0\n1 053,25\n").values.tolist() == [[1184.5], [939], [1053.25]]
    assert read(b"k drag\n1 184.5\n2 939.0\n3 153.25\n").values.tolist() == [
        [184.5],
        [939],
        [153.25],
    ]
    assert "group thousands" in str(read(b"1 184,5\n1 939,0\n2 053,25\n").doubts[0])


def test_spaces_still_part_numbers_with_decimal_commas(read):
    table = read(b"a b\n112,25 125,5\n150,5 130,25\n170,75 110,5\n")
    assert table.values.tolist() == [[112.25, 125.5], [150.5, 130.25], [170.75, 110.5]]
    table = read(b"a,b\n1 184,1 141\n1 150,1 030\n1 270,1 110\n")
    assert table.values.tolist() == [[1184, 1141], [1150, 1030], [1270, 1110]]


def test_unreadable_first_rows_are_not_passed_over(read):
    with pytest.raises(ValueError, match="line 2, column 'a'"):
        read(b"id;a;b\n1;1_184,0;1_141,5\n2;939,0;898,9\n3;925,5;865,6\n4;968,8;927,7\n")
    with pytest.raises(ValueError, match="line 2, column 'value'"):
        read(b"id,model,value\n1,fine,about 8.5\n1,b,7.5\n2,fine,3.5\n2,b,2.5\n3,b,1.5\n")


def test_a_models_name_may_be_typed_in_several_ways(read):
    rows = [f"{i},{name},{x}\n" for i, name, x in long_rows(("fine", "medium", "coarse"))]
    text = "id,model,value\n" + "".join(rows)
    table = read(text.replace("coarse", "Coarse ", 1).replace("medium", "medium.", 1).encode())
    assert (table.names, table.doubts) == (("fine", "medium", "coarse"), ())
    assert_same_runs(table.values)
    assert "stands for 'coarse'" in str(
        read(text.replace("coarse", "corase", 1).encode()).doubts[0]
    )
