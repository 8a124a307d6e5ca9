"""A list of statistics, against each of them alone and against NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

import groupacv_jax as gacv

TAILS = [gacv.Quantile([0.5, 0.9]), gacv.CVaR(0.8), gacv.Probability(above=1.0)]
RATIO = gacv.Functional(lambda y: jnp.stack([y, y**2]), lambda m: m[0] ** 2 / m[1])


def runs(seed=0, scale=0.8, outputs=()):
    z = np.random.default_rng(seed).normal(size=(2, 2000, *outputs))
    table = np.stack([1 + z[0], 3 + scale * (z[0] + 0.2 * z[1])], axis=1)
    table[100:, 0] = np.nan
    return table


def numbers(result):
    return np.stack(
        [np.ravel(x) for x in (result.value, result.standard_error, *result.interval())]
    )


def test_each_entry_is_that_of_the_statistic_alone():
    listed = [gacv.Mean, gacv.StandardDeviation(), RATIO, *TAILS]
    result, alone = gacv.combine(runs(), listed), [gacv.combine(runs(), x) for x in listed]
    assert result.value.shape == (7,)
    assert result.targets == tuple(name for one in alone for name in one.targets)
    np.testing.assert_allclose(numbers(result), np.hstack(list(map(numbers, alone))), rtol=1e-8)


def test_equal_shapes_are_stacked_and_covary_as_the_samples_do():
    table = runs(outputs=(2,))[:100, :1]
    result = gacv.combine(table, [gacv.Mean, [gacv.Probability(above=1.0)]])
    features = np.hstack([table[:, 0], table[:, 0] > 1])
    np.testing.assert_allclose(result.value, features.mean(axis=0).reshape(2, 2))
    correlation = result.covariance / np.outer(result.standard_error, result.standard_error)
    np.testing.assert_allclose(correlation, np.corrcoef(features.T), atol=1e-10)


@pytest.mark.parametrize("scale", [0.8, -0.01, 100.0])
def test_a_variance_in_a_list_does_not_depend_on_a_cheap_model_s_scale(scale):
    result = gacv.combine(runs(scale=scale), [gacv.MeanAndVariance, gacv.Quantile(0.5)])
    alone = gacv.combine(runs(), gacv.Variance)
    assert result.value[0] == pytest.approx(gacv.combine(runs()).value)
    assert abs(result.value[1] - alone.value) < 0.2 * alone.standard_error
    assert result.standard_error[1] == pytest.approx(alone.standard_error, rel=0.1)


def test_an_indicator_keeps_its_interval_and_its_doubt_of_ties():
    table = np.where(np.isnan(runs()), np.nan, runs()[:, 1:] > 4.3)
    result = gacv.combine(table, [gacv.Mean, gacv.Probability(above=0.5)])
    np.testing.assert_allclose(numbers(result)[:, :1], numbers(gacv.combine(table)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": []}, "empty list"),
        ({"statistic": [gacv.Mean, gacv.Quantile]}, r"statistic\[1\].*not the class"),
        ({"statistic": [gacv.Mean(np.eye(2))]}, r"statistic\[0\] holds known moments"),
        ({"statistic": [gacv.Mean, gacv.Variance], "known_means": {1: 3.0}}, "not a list"),
    ],
)
def test_bad_lists(options, message):
    with pytest.raises(ValueError, match=message):
        gacv.combine(runs(), **options)
