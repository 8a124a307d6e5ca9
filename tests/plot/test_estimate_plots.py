import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import groupacv_jax as gacv
from groupacv_jax import plot
from groupacv_jax._statistics.sobol import SobolIndices

matplotlib.use("agg")
RNG = np.random.default_rng(0)
TABLE = RNG.normal(size=(300, 1, 2))
THRESHOLDS = np.array([1.0, -1.0, 0.0])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def indices():
    a, b = RNG.normal(size=(2, 300, 2))
    runs = [a, b, np.where([True, False], b, a), np.where([False, True], b, a)]
    table = np.stack([x @ [1, 3] for x in runs], axis=1)[:, None]
    return gacv.combine(table, SobolIndices(("wind", "load")))


@pytest.mark.parametrize(("side", "sign"), [("below", "≤"), ("above", ">")])
def test_a_distribution_is_drawn_with_its_band(side, sign):
    result = gacv.combine(TABLE, gacv.Probability(**{side: THRESHOLDS}))
    ax = plot.distribution(result, THRESHOLDS, level=0.9, output=1, log=side == "above")
    order = np.argsort(THRESHOLDS)
    expected = np.column_stack([THRESHOLDS, result.value[:, 1]])[order]
    assert ax.lines[0].get_xydata() == pytest.approx(expected) and sign in ax.get_ylabel()
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert np.unique(band) == pytest.approx(np.unique(np.array(result.interval(0.9))[:, :, 1]))


def test_indices_are_ranked_with_their_intervals(indices):
    ax = plot.sobol_indices(indices)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["load", "wind"]
    for kind, (points, _, (bars,)) in enumerate(ax.containers):
        assert points.get_xdata() == pytest.approx(indices.value[kind, ::-1])
        ends = np.array(bars.get_segments())[:, :, 0].T
        assert ends == pytest.approx(np.array(indices.interval())[:, kind, ::-1])


def test_other_results_are_refused(indices):
    curves = gacv.combine(TABLE, gacv.Probability(below=THRESHOLDS))
    for draw, message in [
        (lambda: plot.distribution(curves, THRESHOLDS), "`output` must pick one"),
        (lambda: plot.distribution(curves, [0.0], output=0), "at these 1 thresholds"),
        (lambda: plot.distribution(gacv.combine(TABLE), [0, 1]), "the first is the mean"),
        (lambda: plot.sobol_indices(curves), "must be from sobol_indices"),
        (lambda: plot.sobol_indices(indices, names=["one"]), "each of 2 inputs"),
    ]:
        with pytest.raises(ValueError, match=message):
            draw()
