"""Several outputs, known means, and more groups than the working set holds."""

import numpy as np
import plain
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st

import groupacv_jax as gacv
from groupacv_jax import problems, strategies

E = problems.multi_output()
GROUPS = gacv.all_groups(3)


@pytest.mark.parametrize(("objective", "known"), [("trace", {2: [0.0, 0.0]}), ("logdet", {})])
def test_objectives_and_their_bounds_agree_with_scipy(objective, known):
    estimator = gacv.MLBLUE(gacv.Mean(E.covariance, 2, known_means=known), E.costs)

    def score(counts, weights):
        V = plain.covariance(E.covariance, GROUPS, counts, width=2, known=known)
        weighted = (np.sqrt(np.outer(weights, weights)) * V)[np.ix_(weights > 0, weights > 0)]
        return np.log([np.trace(weighted) if objective == "trace" else np.linalg.det(weighted)])

    for weights in np.array([[1.0, 5.0], [0.0, 2.0], [1e-12, 1e12]]):
        plan = gacv.allocate(estimator, budget=40.0, objective=objective, target_weights=weights)
        limits = np.array([1, 0, 0]), np.full(3, np.inf), np.zeros(7)
        optimum = plain.least_largest(
            lambda m, w=weights: score(m, w), GROUPS, E.costs, 40, *limits
        )
        as_score = np.log if objective == "trace" else np.asarray
        assert plan.ok and plan.cost <= 40
        np.testing.assert_allclose(as_score(plan.lower_bound), optimum, atol=1e-6)
        np.testing.assert_allclose(score(plan.relaxed_counts, weights), optimum, atol=1e-6)
        np.testing.assert_allclose(as_score(plan.objective), score(plan.counts, weights)[0])
        assert as_score(plan.objective) < optimum + 0.01


@given(
    st.tuples(*[strategies.covariances(3)] * 2),
    strategies.costs(3, cheapest=0.2),
    st.integers(100, 500),
    st.sampled_from([1.0, 3.0, 0.0]),
)
def test_the_larger_of_any_two_variances_matches_enumeration(
    covariances, costs, hundredths, weight
):
    covariances, budget = np.array(covariances), hundredths / 100
    weights = np.array([1, weight]) / covariances[:, 0, 0]
    plans = plain.whole_plans(GROUPS, costs, budget)
    plans = plans[plans @ plain.holds(GROUPS)[:, 0] > 0]
    each = [plain.covariance(plain.regular(C), GROUPS, plans)[:, 0, 0] for C in covariances]
    best = np.max(weights[:, None] * each, axis=0).min()

    estimator = gacv.MLBLUE(gacv.Mean.per_output(covariances), costs)
    plan = gacv.allocate(estimator, budget=budget, objective="max", target_weights=weights)
    assert plan.ok and plan.cost <= budget
    attained = [plain.least_variance(C, GROUPS, plan.counts) for C in covariances]
    np.testing.assert_allclose(plan.variance, attained)
    assert plan.lower_bound <= best * (1 + 1e-5) and plan.objective <= best * 1.005
    assert plan.objective <= max(1, weight) / int(budget) * (1 + 1e-12)


def test_a_target_for_each_output_with_paid_samples_in_most_groups():
    rng = np.random.default_rng(0)
    factors = 1 + rng.normal(size=(2, 7, 9)) * np.linspace(0.05, 0.6, 7)[:, None]
    covariances, costs = factors @ factors.transpose(0, 2, 1), 0.3 ** np.arange(7)
    estimator = gacv.MLBLUE(gacv.Mean.per_output(covariances), costs)
    H = plain.holds(estimator.groups)
    permitted = H[:, 1] * H[:, 2] == 0
    paid, target = permitted.astype(int), np.array([1e-3, 2e-3])
    plan = gacv.allocate(estimator, target_variance=target, paid=paid, incompatible=[(2, 1)])

    def variances(counts):
        return np.array(
            [plain.covariance(C, estimator.groups, counts)[..., 0, 0] for C in covariances]
        )

    assert plan.ok and np.all(plan.counts >= paid) and not plan.counts[~permitted].any()
    np.testing.assert_allclose(plan.variance, variances(plan.counts))
    assert np.all(plan.variance <= target) and plan.cost <= 1.002 * plan.lower_bound
    # The optimality conditions: under some prices on the targets, every group in use just pays
    # its way and no other does better.
    counts = np.asarray(plan.relaxed_counts)
    gains = (variances(counts - 1e-3 * np.eye(127)) - variances(counts + 1e-3 * np.eye(127))).T
    gains, used = gains / (H @ costs)[:, None], counts > paid + 1e-3
    worth = gains @ np.linalg.lstsq(gains[used], np.ones(used.sum()))[0]
    np.testing.assert_allclose(worth[used], 1, rtol=1e-4)
    assert used.sum() > 2 and worth[permitted].max() < 1 + 1e-4
    np.testing.assert_allclose(counts @ H @ costs, plan.lower_bound, rtol=1e-6)


def test_all_six_navier_stokes_outputs_together():
    covariances, costs = reference.data("navier_stokes")
    estimator = gacv.MLBLUE(gacv.Mean.per_output(covariances), costs)

    def solve(budget, weights):
        options = {"objective": "max", "target_weights": weights, "integer": False}
        plan = gacv.allocate(estimator, budget=budget, **options)
        assert plan.ok and plan.lower_bound <= plan.objective <= (1 + 1e-6) * plan.lower_bound
        return plan

    case = next(c for c in reference.cases("published") if c["ensemble"] == "navier_stokes/0")
    alone = solve(case["budget"], np.eye(6)[0])
    np.testing.assert_allclose(alone.objective, case["relaxed_optimum"], rtol=1e-6)
    together = solve(case["budget"], 1 / covariances[:, 0, 0])
    used = np.flatnonzero(together.counts)
    groups, counts = [estimator.groups[k] for k in used], together.counts[used]
    expected = [plain.covariance(C, groups, counts)[0, 0] for C in covariances]
    np.testing.assert_allclose(together.variance, expected, rtol=1e-3)
    assert together.variance[0] >= alone.lower_bound
