import json

import numpy as np
import pytest
import reference

from groupacv_jax._files.covariances import read_covariances
from groupacv_jax._tables.reading import Reading

MATRIX = np.array([[4, 1.9, -1], [1.9, 1, -0.5], [-1, -0.5, 2]])
ROWS = ["4,1.9,-1", "1.9,1,-0.5", "-1,-0.5,2"]


def labelled(header, labels):
    return header + "\n" + "".join(f"{a},{row}\n" for a, row in zip(labels, ROWS, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "c.npz"
        if isinstance(content, dict):
            np.savez(path, **content)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_covariances(path, Reading(**options))

    return read


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("\n".join(ROWS), "model_0"),
        ("\n".join(ROWS).replace(",", ";").replace(".", ","), "model_0"),
        ("a,b,c\n" + "\n".join(ROWS), "a"),
        ("64,32,16\n" + "\n".join(ROWS), "64"),
        (labelled(",a,b,c", "abc"), "a"),
        (labelled("a,b,c", "abc").replace(",", " "), "a"),
        (labelled("model,a,b,c", "abc"), "a"),
        (labelled(",0,1,2", "012"), "0"),
        (labelled(",0.1,0.2,0.4", ["0.1", "0.2", "0.4"]), "0.1"),
        (labelled(",20 (II),10 (II),5 (I)", ["20 (II)", "10 (II)", "5 (I)"]), "20 (II)"),
        (labelled("", "abc"), "model_0"),
        (",a,b,c\na,4,,\nb,1.9,1,\nc,-1,-0.5,2\n", "a"),
        (json.dumps(MATRIX.tolist(), indent=1), "model_0"),
        (json.dumps({"covariance": MATRIX.tolist(), "models": [*"abc"]}).encode("utf-16"), "a"),
        ({"sigma": MATRIX}, "model_0"),
        ({"covariances": MATRIX[None], "models": [*"abc"]}, "a"),
    ],
)
def test_forms(read, content, first):
    found = read(content)
    np.testing.assert_array_equal(found.matrices, [MATRIX])
    assert found.names[0] == first


@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 0], [0, 1]],
        [[1, 2], [2, 5]],
        [[4, 3], [3, 2.5]],
        [[2]],
        [[1, 2, 3], [2, 4.5, 6.5], [3, 6.5, 9.5]],
    ],
)
def test_whole_entries_are_neither_header_nor_labels(read, matrix):
    assert read("\n".join(",".join(map(str, row)) for row in matrix)).matrices.tolist() == [matrix]


def test_choosing_models_reorders_costs(read):
    content = {"covariance": MATRIX, "costs": [3, 2, 1], "models": [*"abc"]}
    found = read(content, models=("a", "c"), high_fidelity="c")
    assert (found.names, found.order, found.costs.tolist()) == (("c", "a"), (1, 0), [1, 3])
    assert found.matrices.tolist() == [[[2, -1], [-1, 4]]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n".join(ROWS + ROWS), "6 rows and 3 columns"),
        ("\n".join(ROWS[:2]).replace("4,", "4.5,"), "2 rows and 3 columns"),
        (labelled(",a,b,c", "bac"), "line 2 is for 'b'"),
        ("a,b\n1.5,0.5\n0.25,1.5\n", "row 'a', column 'b': 0.5 differs"),
        ("a,b\n1.5,0.5\n0.5,\n", "line 3, column 'b': the variance is missing"),
        ("[[1, 0], [0, -1]]", "negative variance"),
        ("[[1, Infinity], [Infinity, 1]]", "not a finite"),
        ("[[null, 0], [0, 1]]", "not a finite"),
        ('{"variances": [4, 3], "difference_variances": [1, 2]}', "one number fewer"),
        ("[[1, 0], [0]]", "unequal length"),
        ('{"covariance": [[1]],}', "line 1, column 2[12]: not valid JSON"),
        ('{"costs": [1], "costs": [2]}', "appears twice"),
        ('{"costs": [1]}', "needs either 'covariance'"),
        ({"covariance": MATRIX, "costs": [1, 2]}, "2 costs for 3 models"),
        ({"n_outputs": 2, "C0": MATRIX}, "'n_outputs' is 2"),
    ],
)
def test_broken_files(read, content, message):
    with pytest.raises(ValueError, match=rf"c\.npz: .*{message}"):
        read(content)


def test_bluest_model_data_loads_as_it_is():
    found = read_covariances(reference.shared("data/NS_model_data_full.npz"))
    covariances, costs = reference.data("navier_stokes")
    np.testing.assert_array_equal(found.matrices, covariances)
    np.testing.assert_array_equal(found.costs, costs)


def test_bluest_zero_is_uncoupled_and_infinity_uncorrelated(read):
    stored = np.array(
        [[1, 0.99, 0, np.inf], [0.99, 1, 0.98, 0.1], [0, 0.98, 1, 0.1], [np.inf, 0.1, 0.1, 1]]
    )
    found = read({"M": 4, "n_outputs": 1, "costs": [4, 3, 2, 1], "C0": stored})
    expected = np.where(stored == 0, np.nan, np.nan_to_num(stored, posinf=0))
    np.testing.assert_array_equal(found.matrices, [expected])


@pytest.mark.parametrize(
    "content",
    [
        "a,b,c\n4,3.94,\n3.94,3.9,3.7\n,3.7,3.6\n",
        ",a,b,c\na,4,,\nb,3.94,3.9,\nc,,3.7,3.6\n",
        "4 3.94 nan\n3.94 3.9 3.7\nnan 3.7 3.6\n",
        "[[4, 3.94, null], [3.94, 3.9, 3.7], [NaN, 3.7, 3.6]]",
        '{"variances": [4, 3.9, 3.6], "difference_variances": [0.02, 0.1]}',
        {"variances": [4, 3.9, 3.6], "difference_variances": [0.02, 0.1]},
    ],
)
def test_entries_that_are_not_known(read, content):
    expected = [[4, 3.94, np.nan], [3.94, 3.9, 3.7], [np.nan, 3.7, 3.6]]
    np.testing.assert_allclose(read(content).matrices, [expected], rtol=1e-15)
