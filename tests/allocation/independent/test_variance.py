"""Plans for a variance, whose groups have no samples or at least two."""

import numpy as np
import plain
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st

import groupacv_jax as gacv
from groupacv_jax import problems, strategies

E = problems.monomial()


def plan_for(budget, costs=E.costs, most=(None,) * 5, ensemble=E):
    estimator = gacv.MLBLUE(gacv.Variance(ensemble.covariance, ensemble.W), costs)
    plan = gacv.allocate(estimator, budget=budget, max_evaluations=most)
    assert plan.ok and plan.cost <= budget
    assert plan.lower_bound <= plan.relaxed_variance <= plan.variance
    for counts, variance in (
        (plan.counts, plan.variance),
        (plan.relaxed_counts, plan.relaxed_variance),
    ):
        assert np.all((counts == 0) | (counts >= 2))
        second = 2 * ensemble.covariance**2
        expected = plain.covariance(ensemble.W, estimator.groups, counts, second=second)
        np.testing.assert_allclose(variance, expected[0, 0], rtol=1e-6)
    return plan


@pytest.mark.slow
def test_plans_lie_between_the_floor_and_pyapprox():
    for case in reference.cases("variance"):
        plan = plan_for(
            case["budget"], case["costs"], ensemble=problems.monomial(powers=case["powers"])
        )
        assert case["floor"] <= plan.variance <= case["pyapprox"]
        np.testing.assert_allclose(plan.lower_bound, case["floor"], rtol=1e-6)


@pytest.mark.parametrize("budget", [2.0, 2.9, 4.1, 6.2])
@pytest.mark.parametrize("most", [np.inf, 5])
def test_small_budgets_match_enumeration(budget, most):
    costs, keep, groups = (
        np.array([1, 0.5, 0.3, 0.2, 0.1]),
        np.ix_(*[[0, 2, 4]] * 2),
        gacv.all_groups(3),
    )
    plans = plain.whole_plans(groups, costs[::2], budget)
    runs = plans @ plain.holds(groups)
    plans = plans[(plans != 1).all(axis=1) & (runs[:, 0] > 0) & (runs[:, 1] <= most)]
    best = plain.covariance(E.W[keep], groups, plans, second=2 * E.covariance[keep] ** 2).min()
    plan = plan_for(budget, costs, [np.inf, 0, most, 0, np.inf])
    assert best * (1 - 1e-9) <= plan.variance <= 1.005 * best


@given(strategies.covariances(3), strategies.costs(3, cheapest=0.2), st.integers(200, 650))
def test_any_gaussian_models_match_enumeration(covariance, costs, hundredths):
    groups, budget = gacv.all_groups(3), hundredths / 100
    plans = plain.whole_plans(groups, costs, budget)
    plans = plans[(plans != 1).all(axis=1) & (plans @ plain.holds(groups)[:, 0] > 0)]
    # For Gaussian models both terms of the variance's covariance are 2C².
    W = plain.regular(2 * covariance**2)
    best = plain.covariance(W, groups, plans, second=W).min()

    # Two more models, which may not run, keep to the shapes that are compiled already.
    padded = np.pad(covariance, (0, 2)) + np.diag([0, 0, 0, 1, 1])
    estimator = gacv.MLBLUE(gacv.Variance(padded, 2 * padded**2), np.append(costs, [1, 1]))
    plan = gacv.allocate(estimator, budget=budget, max_evaluations=[np.inf] * 3 + [0, 0])
    counts = np.asarray(plan.counts)[[estimator.groups.index(group) for group in groups]]
    assert plan.ok and plan.cost <= budget and not np.any(counts == 1)
    attained = plain.covariance(W, groups, counts, second=W)[0, 0]
    np.testing.assert_allclose(plan.variance, attained, rtol=1e-5)
    assert plan.lower_bound <= best * (1 + 1e-5) and plan.variance <= best * 1.005
    assert plan.variance <= 2 * covariance[0, 0] ** 2 / (int(budget) - 1) * (1 + 1e-12)
