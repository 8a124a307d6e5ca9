"""One mean under limits, with a budget or a target, against enumeration and SciPy."""

import jax
import numpy as np
import optax
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import groupacv_jax as gacv
from groupacv_jax import Status, problems, strategies

GROUPS = gacv.all_groups(3)
H = plain.holds(GROUPS)
MONOMIAL, COSTS = problems.monomial(powers=(5, 3, 1)).covariance, np.array([1, 0.1, 0.01])
FREE = np.full(3, np.inf)


def plan_for(covariance=MONOMIAL, costs=COSTS, least=(0, 0, 0), most=FREE, paid=(0,) * 7, **goal):
    estimator = gacv.MLBLUE(gacv.Mean(covariance), costs)
    return gacv.allocate(estimator, min_evaluations=least, max_evaluations=most, paid=paid, **goal)


def scenario(seed):
    """Limits that a random whole plan meets, some of them with equality."""
    rng = np.random.default_rng(seed)
    factor = 1 + rng.normal(size=(3, 4)) * np.array([[0.1], [0.3], [0.7]])
    costs = np.array([1, rng.uniform(0.3, 0.6), rng.uniform(0.1, 0.25)])
    counts = rng.multinomial(3, np.ones(7) / 7) + np.eye(7)[0]
    runs = counts @ H
    limits = {
        "least": np.where(rng.random(3) < 0.4, runs, 0),
        "most": np.where(rng.random(3) < 0.4, runs + rng.integers(2, size=3), np.inf),
        "paid": np.where(rng.random(7) < 0.3, counts, 0),
    }
    return factor @ factor.T, costs, runs @ costs + rng.uniform(0, 2), limits


def meets(counts, least, most, paid, slack=0.0):
    runs = np.asarray(counts) @ H
    within = (runs >= np.maximum(least, [1, 0, 0]) * (1 - slack)) & (runs <= most * (1 + slack))
    return within.all(-1) & (np.asarray(counts) >= paid).all(-1)


@pytest.mark.parametrize("seed", range(20))
def test_whole_plans_are_as_good_as_enumeration_finds(seed):
    covariance, costs, budget, limits = scenario(seed)
    plans = plain.whole_plans(GROUPS, costs, budget)
    plans = plans[meets(plans, **limits)]
    variances = plain.covariance(covariance, GROUPS, plans)[:, 0, 0]

    plan = plan_for(covariance, costs, budget=budget, **limits)
    assert plan.ok and meets(plan.counts, **limits) and plan.cost <= budget
    np.testing.assert_allclose(
        plan.variance, plain.covariance(covariance, GROUPS, plan.counts)[0, 0]
    )
    assert plan.lower_bound <= variances.min() >= plan.variance / 1.002

    target = 1.1 * variances.min()
    cheapest = (plans[variances <= target] @ H @ costs).min()
    plan = plan_for(covariance, costs, target_variance=target, **limits)
    assert plan.ok and meets(plan.counts, **limits)
    assert plain.covariance(covariance, GROUPS, plan.counts)[0, 0] <= target
    assert plan.lower_bound <= cheapest >= plan.cost / 1.002
    assert plan.objective == plan.cost


@st.composite
def requests(draw, cheapest=0.15):
    """Costs, a budget and limits that some whole plan meets, a few of them with equality."""
    costs, counts = draw(strategies.costs(3, cheapest=cheapest)), np.zeros(7)
    counts[draw(st.sampled_from(np.flatnonzero(H[:, 0]).tolist()))] += 1
    counts[draw(st.lists(st.integers(0, 6), max_size=2))] += 1
    runs = counts @ H
    limits = {
        "least": np.where(draw(arrays(bool, 3)), runs, 0),
        "most": np.where(draw(arrays(bool, 3)), runs + draw(st.integers(0, 2)), np.inf),
        "paid": np.where(draw(arrays(bool, 7)), counts, 0),
    }
    return costs, runs @ costs + draw(st.integers(1, 200)) / 100, limits


@settings(max_examples=60)
@given(strategies.covariances(3), requests())
def test_any_covariance_under_any_limits_matches_enumeration(covariance, request):
    costs, budget, limits = request
    plans = plain.whole_plans(GROUPS, costs, budget)
    plans = plans[meets(plans, **limits)]
    variances = plain.covariance(plain.regular(covariance), GROUPS, plans)[:, 0, 0]
    best = plain.least_variance(covariance, GROUPS, plans[variances.argmin()])

    plan = plan_for(covariance, costs, budget=budget, **limits)
    assert plan.ok and meets(plan.counts, **limits) and plan.cost <= budget
    np.testing.assert_allclose(plan.variance, plain.least_variance(covariance, GROUPS, plan.counts))
    assert plan.lower_bound <= best * (1 + 1e-9) and plan.variance <= best * 1.005
    monte_carlo = ~plans[:, 1:].any(axis=1)
    assert np.all(plan.variance <= covariance[0, 0] / plans[monte_carlo, 0] * (1 + 1e-12))

    target = 1.137 * best
    reached, prices = variances <= target, plans @ H @ costs
    plan = plan_for(covariance, costs, target_variance=target, **limits)
    assert plan.ok and meets(plan.counts, **limits)
    assert plain.least_variance(covariance, GROUPS, plan.counts) <= target * (1 + 1e-9)
    assert plan.lower_bound <= prices[reached].min() >= plan.cost / 1.005
    assert np.all(plan.cost <= prices[reached & monte_carlo] * (1 + 1e-12))


@settings(max_examples=8)
@given(
    strategies.covariances(3, singular=False),
    strategies.costs(3, cheapest=1e-3),
    st.integers(1, 40),
)
def test_any_relaxed_plan_agrees_with_scipy(covariance, costs, runs):
    least, regular = np.array([runs, 0, 0]), plain.regular(covariance) / covariance[0, 0]
    plan = plan_for(covariance, costs, least, budget=50.0)
    optimum = plain.least_largest(
        lambda counts: np.log(plain.covariance(regular, GROUPS, counts)[0]),
        *(GROUPS, costs, 50.0, least, FREE, np.zeros(7)),
    )
    found = np.array([plan.relaxed_variance, plan.lower_bound]) / covariance[0, 0]
    np.testing.assert_allclose(found, np.exp(optimum), rtol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_the_relaxed_plan_and_its_bound_agree_with_scipy(seed):
    covariance, costs, budget, limits = scenario(seed)
    plan = plan_for(covariance, costs, budget=budget, **limits)
    optimum = plain.least_largest(
        lambda counts: np.log(plain.covariance(covariance, GROUPS, counts)[0]),
        GROUPS,
        costs,
        budget,
        **limits | {"least": np.maximum(limits["least"], [1, 0, 0])},
    )
    assert meets(plan.relaxed_counts, **limits, slack=1e-6)
    attained = plain.covariance(covariance, GROUPS, plan.relaxed_counts)[0, 0]
    np.testing.assert_allclose(plan.relaxed_variance, attained)
    np.testing.assert_allclose(
        [plan.relaxed_variance, plan.lower_bound], np.exp(optimum), rtol=1e-6
    )


@pytest.mark.parametrize("most", [FREE, (np.inf, 300, np.inf)])
@pytest.mark.parametrize("target", [1e-3, 1e-4, 1e-5])
def test_the_budget_plan_at_a_target_plans_cost_agrees_with_it(target, most):
    cheapest = plan_for(target_variance=target, most=most)
    cost = cheapest.relaxed_counts @ H @ COSTS
    assert cheapest.variance <= target and cheapest.relaxed_variance <= target
    np.testing.assert_allclose(cheapest.lower_bound, cost, rtol=1e-6)
    np.testing.assert_allclose(plan_for(budget=cost, most=most).relaxed_variance, target, rtol=1e-6)


def test_fixed_runs_of_model_0_tend_to_the_optimal_control_variate():
    limit = 1 / np.linalg.inv(MONOMIAL)[0, 0] / 10
    fixed = {"least": (10, 0, 0), "most": (10, np.inf, np.inf)}
    plans = [plan_for(budget=budget, **fixed) for budget in (1e2, 1e4, 1e6, 1e8)]
    excess = np.array([plan.variance / limit - 1 for plan in plans])
    assert all(plan.ok and plan.evaluations[0] == 10 for plan in plans)
    assert np.all(excess > 0) and np.all(excess[1:] < excess[:-1] / 50)
    for target in limit * (1 + np.array([1e-1, 1e-3, 1e-5])):
        plan = plan_for(target_variance=target, **fixed)
        assert plan.ok and plan.variance <= target and plan.cost < 1.002 * plan.lower_bound
    with pytest.raises(ValueError, match="reach target_variance"):
        plan_for(target_variance=0.999 * limit, **fixed)


def test_a_target_that_a_whole_plan_attains_exactly_needs_no_further_run():
    plan = plan_for(np.eye(3), target_variance=0.01)
    assert plan.counts.tolist() == [100, 0, 0, 0, 0, 0, 0] and plan.variance <= 0.01


def test_paid_samples_can_be_the_whole_plan():
    paid = [0, 0, 0, 0, 0, 0, 10]
    assert plan_for(budget=11.1, paid=paid).counts.tolist() == paid
    assert plan_for(target_variance=1.0, paid=paid).counts.tolist() == paid


def test_a_duplicate_counts_only_once_it_has_run_with_its_twin():
    covariance = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 0]])
    plan = plan_for(covariance, [1, 0.01, 0.001], budget=100.0)
    assert plan.ok and plan.counts[GROUPS.index((0, 1))] == 1
    np.testing.assert_allclose(plan.variance, 1 / 9900, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("finest", [1e-5, 1e-7])
def test_many_models_that_nearly_repeat_get_whole_plans_near_the_bound(finest):
    # Their relaxed plans leave traces in more groups than the rounding chooses among.
    rng, costs = np.random.default_rng(0), np.geomspace(1, 1e-4, 11)
    for _ in range(5):
        errors = rng.normal(size=(11, 22)) * np.geomspace(finest, 0.5, 11)[:, None]
        factor = rng.normal(size=(1, 22)) + np.cumsum(errors, axis=0)
        plan = gacv.allocate(gacv.MLBLUE(gacv.Mean(factor @ factor.T), costs), budget=10.0)
        assert plan.cost <= 10 and plan.variance <= plan.lower_bound * 1.01


def test_a_constant_model_0_needs_one_run():
    covariance = np.diag([0.0, 1, 1])
    assert plan_for(covariance, target_variance=1e-9).evaluations.tolist() == [1, 0, 0]
    plan = plan_for(covariance, budget=5.0)
    assert plan.ok and plan.variance == plan.lower_bound == 0


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_units_do_not_matter(scale):
    usual = plan_for(target_variance=1e-4)
    scaled = plan_for(scale * MONOMIAL, COSTS / scale, target_variance=1e-4 * scale)
    np.testing.assert_allclose(scaled.lower_bound * scale, usual.lower_bound, rtol=1e-8)
    np.testing.assert_allclose(scaled.cost * scale, usual.cost, rtol=1e-3)


def test_single_precision_under_vmap_fails_only_the_bad_scenarios():
    groups = [(0, 1), (0, 1, 2), (1, 2), (2,)]

    def solve(covariance, budget, least, most):
        estimator = gacv.MLBLUE(gacv.Mean(covariance, precision="single"), COSTS, groups)
        limits = {"min_evaluations": {0: least}, "max_evaluations": {1: most}}
        return gacv.allocate(estimator, budget=budget, **limits)

    cases = [
        (MONOMIAL, 50, 20, 100, Status.ok),
        (MONOMIAL, 50, 20, 10, Status.conflicting_constraints),
        (MONOMIAL, 21, 20, np.inf, Status.budget_too_small),
        (MONOMIAL, 50, np.nan, 100, Status.bad_request),
        (np.nan * MONOMIAL, 50, 20, 100, Status.not_finite),
        (1 + 1e-6 * np.eye(3), 50, 20, 100, Status.imprecise),
    ]
    *columns, statuses = zip(*cases, strict=True)
    plans = jax.jit(jax.vmap(solve))(*(np.array(column, np.float32) for column in columns))
    assert [bool((plans.status == status)[i]) for i, status in enumerate(statuses)] == [True] * 6
    assert not plans.counts[1:5].any() and np.isnan(plans.variance[1:5]).all()
    optimum = plain.least_largest(
        lambda counts: np.log(plain.covariance(MONOMIAL, groups, counts)[0]),
        *(groups, COSTS, 50, np.array([20, 0, 0]), np.array([np.inf, 100, np.inf]), np.zeros(4)),
    )
    assert plans.variance.dtype == np.float32 and plans.cost[0] <= 50
    bound, variance = float(plans.lower_bound[0]), float(plans.variance[0])
    assert bound <= np.exp(optimum) <= variance <= 1.01 * np.exp(optimum)


def test_an_unpolished_descent_keeps_the_limits():
    limits = {"least": (20, 0, 0), "most": (np.inf, np.inf, 900), "paid": (0, 0, 0, 0, 2, 0, 0)}
    best = plan_for(budget=50.0, **limits)
    plan = plan_for(budget=50.0, optimizer=optax.adam(0.1), steps=300, polish=False, **limits)
    limits = {name: np.array(value) for name, value in limits.items()}
    assert meets(plan.counts, **limits) and meets(plan.relaxed_counts, **limits, slack=1e-6)
    assert plan.status == Status.not_converged and plan.cost <= 50
    assert best.relaxed_variance < plan.relaxed_variance < 1.01 * best.relaxed_variance
