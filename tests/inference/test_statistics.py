"""The statistics other than means and variances, through `combine`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import groupacv_jax as gacv
from benchmarks.intervals import ENSEMBLES, FUNCTIONAL

TABLE = ENSEMBLES["jump"].table((80, 300, 2000), seed=0)
BUILT_IN = {
    "sd": lambda at: gacv.StandardDeviation(),
    "probability": lambda at: gacv.Probability(above=at(0.5)),
    "quantile": lambda at: gacv.Quantile([0.3, 0.9]),
    "cvar": lambda at: gacv.CVaR(0.8),
}
every_statistic = pytest.mark.parametrize("name", BUILT_IN)


def test_one_model_gives_the_textbook_estimates():
    y = np.random.default_rng(0).gamma(3.0, size=4000)

    def alone(statistic):
        return gacv.combine(y[:, None], statistic)

    assert alone(gacv.StandardDeviation()).value == pytest.approx(y.std())
    assert alone(FUNCTIONAL).value == pytest.approx(y.mean() + 3 * y.std())
    cvar = alone(gacv.CVaR(0.9))
    assert cvar.value == pytest.approx(np.sort(y)[-400:].mean(), abs=0.05 * cvar.standard_error)
    quantile = alone(gacv.Quantile(0.9))
    exact = stats.quantile_test(y, p=0.9).confidence_interval()
    assert quantile.value == pytest.approx(np.quantile(y, 0.9), abs=0.2 * quantile.standard_error)
    assert quantile.interval() == pytest.approx(exact, abs=0.3 * quantile.standard_error)
    wilson = stats.binomtest(int((y > 10).sum()), 4000).proportion_ci(method="wilson")
    assert alone(gacv.Probability(above=10)).interval() == pytest.approx(wilson, rel=0.02)
    assert gacv.combine(y[:, None] > 10).interval() == pytest.approx(wilson, rel=0.02)


@every_statistic
@pytest.mark.parametrize(("scale", "shift"), [(1e8, 0), (1e-8, 0), (1, 1e8), (1, 1e-8)])
def test_results_move_with_the_outputs(name, scale, shift):
    expected = gacv.combine(TABLE, BUILT_IN[name](lambda t: t))
    result = gacv.combine(scale * TABLE + shift, BUILT_IN[name](lambda t: scale * t + shift))
    numbers = np.array([result.value, *result.interval()])
    numbers = (numbers - shift * (name in ("quantile", "cvar"))) / scale ** (name != "probability")
    assert numbers == pytest.approx(np.array([expected.value, *expected.interval()]), rel=1e-5)


@every_statistic
def test_a_cheap_model_s_bias_and_units_change_nothing(name):
    statistic = BUILT_IN[name](lambda t: t)
    expected = gacv.combine(TABLE, statistic)
    useless = np.column_stack([np.full(2000, 0.1), np.full(2000, np.nan)])
    result = gacv.combine(TABLE * [1, -1e6, 1e-3] + [0, 7, 100], statistic)
    assert result.value == pytest.approx(expected.value, rel=1e-7)
    assert result.standard_error == pytest.approx(expected.standard_error, rel=1e-6)
    padded = gacv.combine(np.column_stack([TABLE, useless]), statistic)
    assert np.all(abs(padded.value - expected.value) < 0.3 * expected.standard_error)


@every_statistic
def test_each_output_stands_alone(name):
    statistic, other = BUILT_IN[name](lambda t: t), np.exp(TABLE / 4) - 0.5
    result = gacv.combine(np.stack([TABLE, other], axis=2), statistic)
    each = [gacv.combine(table, statistic) for table in (TABLE, other)]
    assert result.value == pytest.approx(np.stack([one.value for one in each], axis=-1))
    assert result.interval()[1] == pytest.approx(np.stack([one.interval()[1] for one in each], -1))
    assert result.targets[1].endswith("of output 1") and result.targets[-1] in repr(result)


def test_a_model_that_never_ran_with_model_zero_helps_through_another():
    table = ENSEMBLES["wave"].table([20_000] * 5, seed=1)[:, :3]
    table[200:, 0] = table[:200, 2] = table[1200:, 1] = np.nan
    errors = [gacv.combine(table[:, :n], gacv.CVaR(0.7)).standard_error for n in (1, 2, 3)]
    assert errors[2] < 0.8 * errors[1] < 0.5 * errors[0]


def test_curves_are_monotone_and_within_their_range():
    thresholds = np.random.default_rng(2).permutation(np.linspace(-1.5, 3.3, 60))
    order = np.argsort(thresholds)
    below = gacv.combine(TABLE, gacv.Probability(below=thresholds))
    above = gacv.combine(TABLE, gacv.Probability(above=thresholds))
    low, high = below.interval(0.999)
    assert np.all(np.diff(below.value[order]) >= 0) and above.value == pytest.approx(
        1 - below.value
    )
    assert np.all((low >= 0) & (low < below.value) & (below.value < high) & (high <= 1))
    levels = np.linspace(0.9, 0.2, 40)
    for kind in (gacv.Quantile, gacv.CVaR):
        assert np.all(np.diff(gacv.combine(TABLE, kind(levels)).value) <= 0)
    assert gacv.combine(TABLE, gacv.Quantile([0.5])).value.shape == (1,)


@pytest.mark.parametrize(
    ("statistic", "ends"),
    [
        (gacv.Probability(above=50), (0, 1 - 0.05 ** (1 / 80))),
        (gacv.Probability(below=50), (0.05 ** (1 / 80), 1)),
        (gacv.Quantile(0.99999), (None, np.inf)),
        (gacv.Quantile(0.00001), (-np.inf, None)),
        (gacv.CVaR(0.99999), (None, np.inf)),
    ],
    ids=str,
)
def test_beyond_all_runs_the_interval_is_one_sided(statistic, ends):
    with pytest.warns(UserWarning, match="one-sided"):
        result = gacv.combine(TABLE, statistic)
    assert result.standard_error > 0
    for found, end in zip(result.interval(), ends, strict=True):
        assert np.isfinite(found) if end is None else found == pytest.approx(end)


def test_a_quantile_at_an_atom_is_that_atom():
    table = np.round(ENSEMBLES["wave"].table((200, 1000, 1000, 1000, 1000), seed=3))
    result = gacv.combine(table, gacv.Quantile([0.5, 0.8]))
    assert np.array([result.value, *result.interval()]) == pytest.approx(np.tile([0, 1], (3, 1)))


@pytest.mark.parametrize("name", ["sd", "quantile", "cvar"])
def test_a_constant_is_exact(name):
    table = np.column_stack([np.full(40, 0.1), TABLE[:40, 1]])
    with pytest.warns(UserWarning, match="no variation"):
        result = gacv.combine(table, BUILT_IN[name](None))
    assert np.all(np.array([result.value, *result.interval()]) == 0.1 * (name != "sd"))


def test_a_spread_stays_positive_where_a_variance_would_not():
    cheap = np.append([-3.0, 3, 4, -4, 5, -5], np.tile([-0.1, 0.1], 500))
    table = np.column_stack([np.append([0.0, 0, 3, -3, 5, -5], np.full(1000, np.nan)), cheap])
    result = gacv.combine(table, gacv.StandardDeviation())
    low, high = result.interval()
    assert 0 <= low < result.value < high


def test_a_functional_for_the_mean_is_the_mean():
    table = np.stack([TABLE, np.exp(TABLE / 4)], axis=2)
    result, mean = (
        gacv.combine(table, gacv.Functional(lambda y: y, lambda m: m)),
        gacv.combine(table),
    )
    assert result.value == pytest.approx(mean.value, rel=1e-9)
    assert result.covariance == pytest.approx(mean.covariance, rel=1e-7)
    with pytest.warns(UserWarning, match="standard error is zero"):
        assert gacv.combine(TABLE, gacv.Functional(lambda y: y + 5, jnp.floor)).value == 5


def test_the_covariance_is_that_of_the_estimates():
    x = np.random.default_rng(4).exponential(size=(500, 1, 3)).cumsum(axis=2)
    assert gacv.combine(x).covariance == pytest.approx(np.cov(x[:, 0].T) / 500)
    # For a distribution function, Cov = F(s)(1 − F(t))/n.
    result = gacv.combine(x[:, :, 0], gacv.Probability(below=[0.5, 1.5]))
    assert result.covariance[0, 1] == pytest.approx(
        result.value[0] * (1 - result.value[1]) / 499, rel=0.01
    )
    both = gacv.combine(np.stack([TABLE, -2 * TABLE], axis=2), gacv.StandardDeviation())
    assert both.covariance == pytest.approx(np.outer(both.standard_error, both.standard_error))


def test_a_result_is_a_pytree_that_keeps_its_intervals():
    result = gacv.combine(TABLE, gacv.Quantile([0.5, 0.9]))
    passed = jax.jit(lambda result: result)(result)
    assert np.array(passed.interval()) == pytest.approx(np.array(result.interval()))
    assert repr(passed) == repr(result) and repr(result).startswith("0.5 quantile: ")


def test_another_table_compiles_nothing(jax_events):
    statistics = [gacv.Mean, FUNCTIONAL, *(make(lambda t: t) for make in BUILT_IN.values())]
    for statistic in statistics:
        gacv.combine(TABLE, statistic)
    jax_events.clear()
    for statistic in statistics:
        gacv.combine(TABLE[7:1500], statistic)
    assert not [event for event in jax_events if "backend_compile" in event]
