"""Properties of `combine` on tables whose every value and hole is drawn."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import groupacv_jax as gacv

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STATISTICS = [
    gacv.Mean,
    gacv.MeanAndVariance,
    gacv.StandardDeviation(),
    gacv.Probability(above=[0.3, 2.1]),
    gacv.Quantile([0.31, 0.77]),
    gacv.CVaR(0.63),
]


@st.composite
def tables(draw):
    """Multiples of a half, so that ties, constants and duplicate models are common."""
    shape = draw(st.integers(3, 40)), draw(st.integers(1, 4))
    steps = draw(arrays(float, shape, elements=st.integers(-8, 8), fill=st.nothing())) / 2
    table = (steps * draw(arrays(bool, shape[1], fill=st.nothing()))).cumsum(axis=1)
    holes = draw(arrays(bool, shape))
    holes[:3, 0] = False
    return np.where(holes, np.nan, table)


@pytest.mark.parametrize(
    "statistic", STATISTICS, ids=lambda x: getattr(x, "name", None) or x.__name__
)
@given(table=tables(), data=st.data())
def test_intervals_are_nested_and_ignore_the_order_of_rows(statistic, table, data):
    result = gacv.combine(table, statistic)
    (low, high), (lower, higher) = result.interval(0.8), result.interval(0.99)
    assert np.all(np.isfinite(result.value) & np.isfinite(result.standard_error))
    assert np.all((lower <= low) & (low <= high) & (high <= higher) & (result.value <= high))
    assert np.linalg.eigvalsh(result.covariance)[0] >= -1e-9 * result.covariance.max()
    shuffled = gacv.combine(table[data.draw(st.permutations(range(len(table))))], statistic)
    assert np.all(abs(shuffled.value - result.value) <= 1e-2 * result.standard_error + 1e-6)


@given(table=tables(), power=st.integers(-40, 40), shift=st.integers(-1000, 1000))
def test_the_mean_follows_model_zero_s_units_alone(table, power, shift):
    expected, scale = gacv.combine(table), np.append(2.0**power, np.full(table.shape[1] - 1, 8.0))
    result = gacv.combine((table + shift) * scale)
    error = 1e-3 * expected.standard_error + 1e-6
    assert result.value / scale[0] - shift == pytest.approx(expected.value, abs=error)


@given(table=tables())
def test_cheap_models_without_further_runs_change_nothing(table):
    table = np.nan_to_num(table)
    assert gacv.combine(table).value == pytest.approx(table[:, 0].mean(), abs=1e-7)
    assert gacv.combine(table, gacv.Variance).value == pytest.approx(
        table[:, 0].var(ddof=1), abs=1e-6
    )
