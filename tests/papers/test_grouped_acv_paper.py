"""Gorodetsky, Jakeman and Eldred, "Grouped approximate control variate estimators"."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import groupacv_jax as gacv
from groupacv_jax import problems


def test_figure_1_has_both_regimes():
    def is_over_mf(r01, r02, r12, m1, m2):
        statistic = gacv.Mean([[1, r01, r02], [r01, 1, r12], [r02, r12, 1]])
        arguments = statistic, np.ones(3), gacv.acv_groups(3)
        independent = gacv.MLBLUE(*arguments).variance([5, m1 - 5, m2 - 5])
        return independent / gacv.NestedGroupACV(*arguments).variance([5, m1, m2])

    assert is_over_mf(0.7, 0.9, 0.9, 6, 6) < 1 < is_over_mf(0.7, 0.9, 0.9, 6, 56)
    rising = [is_over_mf(0.95, 0.9, 0.8, m1, m1 + 10) for m1 in (50, 100, 200)]
    assert rising[0] < rising[1] < rising[2] < 1


def test_figure_2_fully_recursive_groups_tie():
    covariance, costs = problems.monomial().covariance, np.ones(5)
    saob = gacv.MLBLUE(gacv.Mean(covariance), costs, gacv.saob_groups(5, 5))
    for counts in np.random.default_rng(0).integers(1, 100, (5, 5)):
        nested, converted = gacv.nest(saob, counts)
        assert_allclose(nested.variance(converted), saob.variance(counts), rtol=1e-8)


def test_figure_2_nesting_mostly_wins_at_times_twofold_but_can_cost_more():
    def convert(key):
        covariance, costs = problems.close_scenario(key)
        saob = gacv.MLBLUE(gacv.Mean(covariance), costs, gacv.saob_groups(5, 3))
        plan = gacv.allocate(saob, budget=1000.0, integer=False)
        nested, counts = gacv.nest(saob, plan.counts)
        return plan.variance / nested.variance(counts), nested.cost(counts) / plan.cost

    keys = jax.random.split(jax.random.key(0), 1000)
    ratio, overspend = jax.device_get(gacv.sweep(convert, keys))
    assert np.mean(ratio / overspend > 1) > 0.5
    assert np.max(ratio / overspend) > 2
    # Equation (47) would have the two costs equal.
    assert overspend.min() > 1 - 1e-9 and overspend.max() > 1.05
