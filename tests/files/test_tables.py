import csv
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from groupacv_jax._files import sizes
from groupacv_jax._files.tables import read_table
from groupacv_jax._tables import limits
from groupacv_jax._tables.cells import Column, parse
from groupacv_jax._tables.reading import Reading

VALUES = np.array(
    [
        [1250.5, -0.2531, 0.001],
        [0.0325, 0.1257, 0.5123],
        [-3.75, 0.0642, 0.7591],
        [12.125, 1.5, 0.0625],
        [0.5, -2.25, 0.3127],
    ]
)
NAMES = ("fine", "medium", "coarse")
UNNAMED = ("column_1", "column_2", "column_3")
NAN = np.nan


def body(separator=",", cell=repr, labels=None, end=""):
    rows = [[cell(x) for x in row] for row in VALUES.tolist()]
    if labels is not None:
        rows = [[str(label), *row] for label, row in zip(labels, rows, strict=False)]
    return "".join(separator.join(row) + end + "\n" for row in rows)


def comma(x):
    return repr(x).replace(".", ",")


HEADER = "fine,medium,coarse\n"
CLEAN = HEADER + body()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, Reading(**options))

    return read


def saved(save, *args, **kwargs):
    file = io.BytesIO()
    save(file, *args, **kwargs)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def edited(archive, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as source, zipfile.ZipFile(file, "w") as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


SHEET = [NAMES, *VALUES.tolist()]
WITH_NAMES = {
    "clean": CLEAN,
    "semicolons": "fine;medium;coarse\n" + body(";"),
    "decimal commas": "fine;medium;coarse\n" + body(";", comma),
    "decimal commas, tabs": "fine\tmedium\tcoarse\n" + body("\t", comma),
    "decimal commas, spaces": "fine medium coarse\n" + body(" ", comma),
    "decimal commas, quoted": HEADER + body(",", lambda x: f'"{comma(x)}"'),
    "thousands": HEADER + body(",", lambda x: f'"{x:,}"'),
    "aligned": "  fine   medium  coarse\n" + body("", lambda x: f"{x:14.6f}"),
    "tabs and spaces": "fine\t medium coarse\n" + body(" \t ").replace(" \t ", " ", 3),
    "space after comma": "fine, medium, coarse\n" + body(", "),
    "trailing separator": HEADER + body(end=","),
    "trailing separators": "fine;medium;coarse;;\n" + body(";", end=";;") + ";;;;\n",
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\n \n,,\n"),
    "title": "Pilot of 3 models, March 2024\n\n" + CLEAN,
    "padded title": "Pilot,,\nSamples:,5,\n,,\n" + CLEAN,
    "title of three words": "My pilot study\nfine medium coarse\n" + body(" "),
    "title with a number": "Pilot 2024\n# fine medium coarse\n" + body(" "),
    "labels with spaces": "\tfine\tmedium\tcoarse\n" + body("\t", labels=["case 7"] * 5),
    "units": HEADER + "(m),(s),(kg)\n" + body(),
    "groups": "high,low,\n" + CLEAN,
    "sep line": "sep=;\nfine;medium;coarse\n" + body(";"),
    "# header": "# made on Monday\n# fine medium coarse\n" + body(" "),
    "# header, commas": "# fine medium coarse\n" + body(),
    "comments": HEADER + "#9.5,9.5,9.5\n" + body() + "# done\n",
    "fortran": HEADER + body(",", lambda x: f"{x:.8E}".replace("E", "D")),
    "minus sign": CLEAN.replace("-", "−"),
    "pandas": "," + HEADER + body(labels=range(5)),
    "pandas, filtered": "," + HEADER + body(labels=[7, 2, 30, 11, 5]),
    "pandas, twice": ",Unnamed: 0," + HEADER + body(labels=[f"{i},{i + 4}" for i in range(5)]),
    "R csv": '"","fine","medium","coarse"\n' + body(labels=[f'"{i}"' for i in range(1, 6)]),
    "R csv2": '"";"fine";"medium";"coarse"\n' + body(";", comma, [f'"{i}"' for i in range(1, 6)]),
    "R table": '"fine" "medium" "coarse"\n' + body(" ", labels=[f'"{i}"' for i in (3, 1, 8, 9, 4)]),
    "dakota": "%eval_id interface fine medium coarse \n"
    + body("   ", labels=[f"{i}  NO_ID" for i in (1, 2, 4, 3, 5)], end=" "),
    "numbered by #": "#," + HEADER + body(labels=range(1, 6)),
    "numbered, any name": "Probe," + HEADER + body(labels=[f"{i}.0" for i in range(101, 106)]),
    "labels": "when," + HEADER + body(labels=[f"2024-03-0{i} 10:00" for i in range(1, 6)]),
    "remarks": "fine,medium,coarse,remark\n" + body(end=',"good, I think"'),
    "npz of vectors": saved(np.savez, **dict(zip(NAMES, VALUES.T, strict=True))),
    "npy of records": saved(np.save, np.rec.fromarrays(VALUES.T, names=NAMES)),
    "xlsx": workbook(runs=SHEET),
    "xlsx, offset": workbook(notes=[["by", "me"]], runs=[["Pilot"], *[[None, *r] for r in SHEET]]),
    "xlsx, wrong size": edited(workbook(runs=SHEET), b'ref="A1:C6"', b'ref="A1:B2"'),
    "xlsx, formula": edited(workbook(runs=SHEET), b"<v>1.5</v>", b"<f>3/2</f><v>1.5</v>"),
}
WITHOUT_NAMES = {
    "commas": body(),
    "decimal commas": body(";", comma),
    "title": "Pilot study\n" + body(),
    "savetxt": saved(np.savetxt, VALUES),
    "npy": saved(np.save, VALUES),
    "npy, big-endian": saved(np.save, np.asfortranarray(VALUES).astype(">f8")),
    "npz": saved(np.savez_compressed, values=VALUES, seed=3),
    "xlsx": workbook(runs=SHEET[1:]),
}


@pytest.mark.parametrize("form", WITH_NAMES)
def test_forms_with_names(read, form):
    table = read(WITH_NAMES[form])
    np.testing.assert_array_equal(table.values, VALUES)
    assert table.names == NAMES


@pytest.mark.parametrize("form", WITHOUT_NAMES)
def test_forms_without_names(read, form):
    table = read(WITHOUT_NAMES[form])
    np.testing.assert_array_equal(table.values, VALUES)
    assert table.names == UNNAMED


@pytest.mark.parametrize(
    "content",
    [
        body(labels=range(5)),
        body(" ", labels=range(1, 6)),
        saved(np.save, np.c_[np.arange(5), VALUES]),
        "0,1,2\n" + body(),
        ",0,1,2\n" + body(labels=range(5)),
        "sample,64,32,16\n" + body(labels=range(5)),
        "200 (II),100 (II),50 (I)\n" + body(),
        '"fine\nmodel",b,c\n' + body(),
    ],
)
def test_numbers_of_rows_and_columns_are_not_values(read, content):
    np.testing.assert_array_equal(read(content).values, VALUES)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Maß"), ("cp1251", "сетка"), ("gbk", "细网格"), ("cp932", "表")],
)
def test_code_pages_change_only_names(read, encoding, name):
    content = CLEAN.replace("fine", name).encode(encoding)
    guessed = read(content)
    np.testing.assert_array_equal(guessed.values, VALUES)
    assert "--encoding" in guessed.notes[0]
    assert read(content, encoding=encoding).names == (name, "medium", "coarse")


@pytest.mark.parametrize(
    "content",
    [
        "a,b,c\n,,0.5\n1.5,2.5,\n,3.5,4.5\n",
        "a\tb\tc\n\t\t0,5\n1,5\t2,5\t\n\t3,5\t4,5\n",
        "a b c\nnan NA 0.5\n1.5 2.5 -\nNaN 3.5 4.5\n",
        "a,b,c\n#N/A,#N/A,0.5\n1.5,2.5,#N/A\n#N/A,3.5,4.5\n",
        ",,0.5\n1.5,2.5,\n,3.5,4.5\n",
        "run,a,b,c\n1,,,0.5\n2,1.5,2.5,\n3,,,\n4,,3.5,4.5\n",
        workbook(runs=[["a", "b", "c"], [None, None, 0.5], [1.5, 2.5], [None, 3.5, 4.5]]),
    ],
)
def test_holes(read, content):
    expected = [[NAN, NAN, 0.5], [1.5, 2.5, NAN], [NAN, 3.5, 4.5]]
    np.testing.assert_array_equal(read(content).values, expected)


def test_failed_runs_among_empty_cells_are_noted(read):
    assert "line 3, column 'a'" in read("a,b\n,1.5\nNaN,2.5\n0.5,3.5\n").notes[0]


def test_choosing_and_ordering_models(read):
    table = read(CLEAN, high_fidelity="COARSE")
    assert (table.names, table.order) == (("coarse", "fine", "medium"), (2, 0, 1))
    np.testing.assert_array_equal(table.values, VALUES[:, [2, 0, 1]])
    table = read(body(), models=("column_3", "column_1"))
    np.testing.assert_array_equal(table.values, VALUES[:, [2, 0]])
    table = read(saved(np.savez, v=VALUES, costs=[3, 2, 1]), high_fidelity="column_2")
    assert table.costs.tolist() == [2, 3, 1]


def test_several_outputs(read):
    values = np.random.default_rng(0).normal(size=(6, 3, 2))
    np.testing.assert_array_equal(read(saved(np.save, values)).values, values)
    table = read(saved(np.savetxt, values.reshape(6, 6)), outputs=2, high_fidelity="column_3")
    np.testing.assert_array_equal(table.values, values[:, [1, 0, 2]])
    values[4, 1, 0] = NAN
    with pytest.raises(ValueError, match="row 5, column 3: no value, but the model's other"):
        read(saved(np.save, values))


def test_whole_values_are_models(read):
    values = [[1, 0.75], [0, 0.25], [0, 0.125], [1, 0.5], [1, 0.875], [0, 0.5]]
    content = "failed,surrogate\n" + "".join(f"{a},{b}\n" for a, b in values)
    assert read(content).values.tolist() == values


AMBIGUOUS = [
    ("64,32,16\n" + body(), "line 1 .* --header or --no-header", {"header": True}, VALUES),
    (
        "0.01,0.02\n0.123456,0.234567\n0.345678,0.456789\n",
        "--header or --no-header",
        {"header": False},
        [[0.01, 0.02], [0.123456, 0.234567], [0.345678, 0.456789]],
    ),
    (
        "a\tb\n1,234\t987\n2,500\t12\n",
        "line 2, column 'a'.* --decimal",
        {"decimal": "."},
        [[1234, 987], [2500, 12]],
    ),
    ("a;b\n1.234;987\n2.500;12\n", "--decimal", {"decimal": ","}, [[1234, 987], [2500, 12]]),
    ("0,512\n1,031\n0,25\n", "--decimal", {"decimal": ","}, [[0.512], [1.031], [0.25]]),
    ("a\n0,512\n0,31\n0,25\n", "--decimal", {"decimal": ","}, [[0.512], [0.31], [0.25]]),
    ("My first pilot\n0 1 2\n" + body(" "), "line 2 .* --header", {"header": True}, VALUES),
    ("# a\n1,25e1\n2,031e0\n", "--decimal", {"decimal": ","}, [[12.5], [2.031]]),
    ("k," + HEADER + body(labels=[2, 3, 7, 9, 30]), "k .* row numbers", {"models": NAMES}, VALUES),
    ("k," + HEADER + body(labels=[0, 1, 2, 0, 1]), "row numbers", {"models": NAMES}, VALUES),
    ("," + HEADER + body(labels=[0.5, 1, 1.5, 2, 2.5]), "an index", {"models": NAMES}, VALUES),
    (
        "%eval_id interface x1 fine medium coarse\n"
        + body(" ", labels=[f"{i} NO_ID 0.{i}" for i in range(1, 6)]),
        "'x1' looks like an input",
        {"models": NAMES},
        VALUES,
    ),
    (workbook(a=SHEET[:4], b=SHEET), "'a', 'b' .* --sheet", {"sheet": "b"}, VALUES),
    (saved(np.savez, x=VALUES + 1, y=VALUES), "'x', 'y'.* --sheet", {"sheet": "y"}, VALUES),
]


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"), AMBIGUOUS, ids=[case[1] for case in AMBIGUOUS]
)
def test_ambiguity_is_refused_until_an_option_settles_it(read, content, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **options).values, expected)


BROKEN = [
    ("", "empty"),
    (HEADER, "no rows of numbers"),
    (CLEAN.replace("1250.5", "about 1250.5"), "line 2, column 'fine': 'about 1250.5' is not"),
    (body().replace("1250.5", "oops"), "line 1, column 1: 'oops' is not"),
    (CLEAN.replace("0.0325", "#DIV/0!"), "line 3, column 'fine': '#DIV/0!'"),
    (CLEAN.replace("0.0325", "1_000"), "'1_000' is not"),
    (CLEAN.replace("0.0325", "10²"), "'10²' is not"),
    (CLEAN.replace("0.1257", "-inf"), "line 3, column 'medium': the value is infinite"),
    (HEADER + "failed,failed,failed\n" + body(), "line 2, column 'fine': 'failed'"),
    (HEADER + "1.5 m,2.5,3.5\n2.5 m,1.5,0.5\n4.5 m,0.5,1.5\n", "'1.5 m' is not"),
    (HEADER + "1.5,2.5\n" + body(), "line 2 has 2 cells where the table has 3"),
    ("1.5,2.5\n" + body(), "line 1 has 2 cells"),
    (CLEAN + "1.5,2.5,3.5,4.5\n", "line 7 has 4 cells"),
    (body(" ") + "1.5 2.5\n", "line 6 .* write nan"),
    (HEADER + body(",", comma), "line 2 .* could be decimal marks"),
    ("a,b,c,d\n" + body(), "line 1 has 4 names but line 2 has 3"),
    (CLEAN + CLEAN, "line 7, column 'fine': the header is repeated"),
    (CLEAN + '"1.5,2.5,3.5\n', "line 7: a quotation mark"),
    ("a;b\n1,5;2,5\n3.5;4,5\n", "line 2, column 'a' has '1,5' but line 3"),
    ("id," + HEADER + body(labels=[1, 2, 3, 4, "Mean"]), "line 6, .* 'Mean' is not a sample"),
    ("id," + HEADER + body(labels=[1, 2, 3, 4, ""]), "line 6, .* may be a total"),
    ("sample,a,b\n1,run,run\n2,,run\n", "line 2, column 'a': still marked 'run'"),
    ("sample,a,b\n1,run,0.5\n2,,0.25\n3,run,1.5\n", "still marked 'run'"),
    ("sample,a,b\n1,run,run\n2,,0.25\n3,0.5,1.5\n", "line 2, .* still marked 'run'"),
    ("0.5,oops,n.a.\n" + body(), "line 1, column 2: 'oops'"),
    ("a,b\n,0.5\n,0.25\n", "a, has no runs"),
    (saved(np.savetxt, VALUES.T), "transpose"),
    (saved(np.save, VALUES)[:-9], "damaged"),
    (saved(np.save, VALUES * 1j), "real numbers"),
    (saved(np.save, np.array([{}])), "Python objects"),
    (workbook(runs=SHEET)[:-30], "damaged"),
    (edited(workbook(runs=SHEET), b"</sheetData>", b"<"), "damaged"),
    (workbook(runs=[*SHEET, [1.5, "=A7*2", 2.5]]), "cell B7 holds a formula without its result"),
    (workbook(runs=[*SHEET, [1.5, True, 2.5]]), "row 7, column 'medium': 'True'"),
    (b"\xd0\xcf\x11\xe0" + bytes(100), "old or password-protected Excel"),
    (bytes(range(256)), "not a text table"),
    ("1.5," * 2000 + "\n", "2,001 columns, above the limit"),
    ("1.5," * 30000, "line 1 is longer than the limit"),
]


@pytest.mark.parametrize(("content", "message"), BROKEN, ids=[case[1] for case in BROKEN])
def test_broken_files_get_one_line(read, content, message):
    with pytest.raises(ValueError, match=rf"table\.dat: .*{message}") as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_size_limits(read, tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(sizes.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="above the limit of 1 GiB"):
        read_table(tmp_path / "huge.csv")
    monkeypatch.setattr(sizes, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="above the limit"):
        read(saved(np.savez_compressed, np.zeros((1000, 3))))
    monkeypatch.setattr(limits, "MAX_CELLS", 14)
    with pytest.raises(ValueError, match="limit of 14 cells"):
        read(CLEAN)


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ",")])
def test_long_tables_are_checked_to_the_end(read, separator, mark):
    values = np.random.default_rng(0).normal(size=(12_000, 3))
    values[::3, 0] = NAN
    file = io.StringIO()
    rows = [["" if x != x else repr(x).replace(".", mark) for x in row] for row in values.tolist()]
    csv.writer(file, delimiter=separator).writerows([NAMES, *rows])
    np.testing.assert_array_equal(read(file.getvalue()).values, values)
    with pytest.raises(ValueError, match="line 12002, column 'medium'"):
        read(file.getvalue() + separator.join(["1", "1_0", "1"]))


def test_fortran_drops_the_letter_of_long_exponents():
    assert parse("0.12345-100")[0] == 0.12345e-100
    assert np.isnan(parse("2024-101")[0])


@given(st.sampled_from(["0.5", "0,5", "7"]), st.lists(st.text("01.,eD-+ naN", max_size=5)))
def test_the_quick_conversion_agrees_with_the_careful_one(seen, cells):
    for cell in cells:
        column = Column(0)
        column.convert([seen, "", "nan"], [1, 2, 3], None)
        np.testing.assert_array_equal(column.convert([cell], [4], None), [parse(cell)[0]])
