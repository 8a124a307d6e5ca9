"""`search` and `compare`, against closed forms, enumeration, sampling and MXMCPy."""

import itertools

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import cases, ensemble

import groupacv_jax as gacv
from groupacv_jax import strategies
from groupacv_jax._search.algorithms import ALGORITHMS, TREE_ALGORITHMS

COVARIANCE, COSTS = ensemble("monomial")
MEAN = gacv.Mean(COVARIANCE)
THREE = gacv.problems.monomial(powers=(5, 3, 1), costs=(1.0, 0.3, 0.11))
CONTAINMENTS = [
    ("acvis", "gissr", "gismr"),
    ("acvmf", "acvmfu", "gmfsr", "gmfmr"),
    ("acvmf", "acvkl", "gmfsr"),
    ("wrdiff", "grdmr"),
    ("grdsr", "grdmr"),
]


def scenario(seed, models=5):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(models, models + 1)) + rng.choice([0, 3, 30]) * np.eye(1, models + 1)
    factors *= rng.uniform(0.5, 2, (models, 1))
    return factors @ factors.T, np.append(1, 10 ** rng.uniform(-rng.choice([1, 4]), 0, models - 1))


@pytest.mark.slow
def test_whole_plans_are_at_or_below_mxmcpys():
    ratios = []
    for case in cases("mxmcpy"):
        covariance, costs = ensemble(case["ensemble"])
        options = {key: case[key] for key in ("budget", "algorithm", "select_models")}
        plan = gacv.search(gacv.Mean(covariance), costs, **options)
        assert plan.ok and np.asarray(plan.evaluations) @ costs <= case["budget"] * (1 + 1e-15)
        ratios.append(plan.variance / (case["mxmcpy"] or np.inf))
    assert max(ratios) <= 1 + 1e-9


@pytest.mark.parametrize("algorithm", ["acvmf", "acvmfu"])
def test_plans_far_below_mxmcpys_are_confirmed_by_sampling(algorithm):
    plan = gacv.search(MEAN, COSTS, budget=20.0, algorithm=algorithm)
    sizes = np.diag(plan.estimator.overlap(plan.counts)).astype(int)
    weights = np.asarray(plan.estimator.weights(plan.counts))
    rng, estimates = np.random.default_rng(0), []
    for _ in range(2000):
        x = rng.uniform(size=sizes.max())
        means = [
            np.mean(x[:n] ** (5 - i)) for (i,), n in zip(plan.estimator.groups, sizes, strict=True)
        ]
        estimates.append(weights @ means)
    # With 2,000 replicates the standard error of the variance is 3 to 4%.
    np.testing.assert_allclose(
        np.mean((np.array(estimates) - 1 / 6) ** 2), plan.variance, rtol=0.12
    )


@pytest.mark.slow
@given(
    strategies.covariances(5),
    strategies.costs(5, cheapest=1e-4),
    st.sampled_from([2.0, 3.0, 10.0, 1e4]),
)
def test_containments_hold_and_nothing_beats_the_floor(covariance, costs, wealth):
    statistic, budget = gacv.Mean(covariance), wealth * costs.sum()
    floor = gacv.allocate(gacv.MLBLUE(statistic, costs), budget=budget).lower_bound
    variance = {}
    for name, select in itertools.product(TREE_ALGORITHMS, (False, True)):
        plan = gacv.search(statistic, costs, budget=budget, algorithm=name, select_models=select)
        variance[name, select] = float(plan.variance) / (1 + 1e-10 * select)
        assert plan.ok and plan.cost <= budget
        assert floor * (1 - 1e-9) <= plan.relaxed_variance <= plan.variance * (1 + 1e-9)
        assert select or name == "mfmc" or np.all(plan.evaluations > 0)
        assert not select or plan.variance <= covariance[0, 0] / int(budget) * (1 + 1e-12)
        if name in ("acvmf", "acvkl"):
            assert np.all(np.diff([n for n in plan.counts.tolist() if n]) >= 0)
        # With duplicate models the terms of βᵀCβ cancel, and leave their rounding errors.
        stated, weights = plan.estimator.variance(plan.counts), plan.estimator.weights(plan.counts)
        terms = np.abs(weights) @ np.abs(plan.estimator.covariance(plan.counts)) @ np.abs(weights)
        rounding = 1e-15 * max(terms, covariance[0, 0])
        np.testing.assert_allclose(stated, plan.variance, rtol=1e-10, atol=rounding)
    for name in TREE_ALGORITHMS:
        assert variance[name, True] <= variance[name, False]
    for chain, select in itertools.product(CONTAINMENTS, (False, True)):
        for smaller, larger in itertools.pairwise(chain):
            assert variance[larger, select] <= variance[smaller, select] * (1 + 1e-10)


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (0, 3, 1, 4, 2)])
def test_mlmc_and_mfmc_have_their_closed_forms_in_any_order(order):
    statistic, costs = gacv.Mean(COVARIANCE[np.ix_(order, order)]), COSTS[list(order)]
    differences = np.eye(5) - np.eye(5, k=1)
    levels = np.diag(differences @ COVARIANCE @ differences.T) * (abs(differences) @ COSTS)
    mlmc = gacv.search(statistic, costs, budget=20.0, algorithm="mlmc")
    np.testing.assert_allclose(mlmc.relaxed_variance, np.sqrt(levels).sum() ** 2 / 20, rtol=1e-10)
    np.testing.assert_array_equal(mlmc.estimator.alpha, -1)
    explained = np.append(COVARIANCE[0] ** 2 / np.diag(COVARIANCE), 0)
    mfmc = gacv.search(statistic, costs, budget=20.0, algorithm="MFMC")
    optimum = np.sqrt(COSTS * -np.diff(explained)).sum() ** 2 / 20
    np.testing.assert_allclose(mfmc.relaxed_variance, optimum, rtol=1e-10)


def test_mfmc_leaves_out_a_model_that_breaks_its_conditions():
    costs = np.array([1, 0.1, 0.5, 0.001, 0.0001])
    plan = gacv.search(MEAN, costs, budget=20.0, algorithm="mfmc")
    selected = gacv.search(MEAN, costs, budget=20.0, algorithm="mfmc", select_models=True)
    assert plan.ok and plan.evaluations[2] == 0 and plan.variance == selected.variance


def test_selection_leaves_out_an_unrelated_model_and_the_plan_runs():
    covariance = np.array([[1, 0.9, 1e-6], [0.9, 1.6, 1e-6], [1e-6, 1e-6, 2.5]])
    statistic, costs = gacv.Mean(covariance), [1, 0.1, 0.1]
    for name in TREE_ALGORITHMS:
        plan = gacv.search(statistic, costs, budget=10.0, algorithm=name, select_models=True)
        assert plan.ok and plan.evaluations[2] == 0 and plan.variance <= 0.1
    rows = np.linalg.cholesky(covariance)
    models = [lambda x, row=row: np.asarray(x) @ row for row in rows[:2]] + [pytest.fail]

    def sampler(key, n):
        return jax.random.normal(key, (n, 3))

    result = gacv.estimate(models, sampler, plan=plan, key=jax.random.key(0))
    assert abs(result.value) < 4 * np.sqrt(plan.variance)


def best_by_enumeration(kind, statistic, costs):
    """The variance and runs of every whole plan on every tree of three models."""
    grid = np.array(list(itertools.product(range(1, 8), range(24), range(60))), float)

    def measure(parents, counts):
        estimator = kind(statistic, costs, parents)
        return estimator.variance(counts), estimator.evaluations(counts)

    trees = np.array([(0, 0), (0, 1), (2, 0)])
    variance, runs = jax.jit(jax.vmap(jax.vmap(measure, (None, 0)), (0, None)))(trees, grid)
    return np.asarray(variance).ravel(), np.asarray(runs).reshape(-1, 3)


@pytest.mark.parametrize(("kind", "name"), [(gacv.GMF, "gmfmr"), (gacv.GRD, "grdmr")])
def test_small_budgets_match_enumeration(kind, name):
    statistic, costs = gacv.Mean(THREE.covariance), np.asarray(THREE.costs)
    variance, runs = best_by_enumeration(kind, statistic, costs)
    for budget in np.arange(1.0, 7.0, 0.23):
        plan = gacv.search(statistic, costs, budget=budget, algorithm=name, select_models=True)
        assert plan.variance <= variance[runs @ costs <= budget].min() * 1.005


@pytest.mark.slow
def test_a_variance_with_a_target_and_a_limit_matches_enumeration():
    statistic, costs = gacv.Variance(THREE.covariance, THREE.W), np.asarray(THREE.costs)
    variance, runs = best_by_enumeration(gacv.GMF, statistic, costs)
    for target, most in [(2e-3, 99), (1.2e-3, 99), (3e-3, 0)]:
        options = {"target_variance": target, "max_evaluations": {1: most}, "select_models": True}
        plans = [gacv.search(statistic, costs, algorithm=a, **options) for a in ("gmfmr", "acvmf")]
        assert all(plan.ok and plan.variance <= target for plan in plans)
        assert plans[0].cost <= plans[1].cost
        assert (
            plans[0].cost
            <= (runs @ costs)[(variance <= target) & (runs[:, 1] <= most)].min() * 1.01
        )
    with pytest.raises(ValueError, match="select_models=True"):
        gacv.search(statistic, costs, algorithm="acvmf", **options | {"select_models": False})


@pytest.mark.slow
def test_a_sweep_has_derivatives_and_isolates_bad_scenarios():
    def best(costs, covariance):
        plan = gacv.search(gacv.Mean(covariance), costs, budget=100.0, algorithm="grdmr")
        return plan.relaxed_variance, plan

    covariances, costs = map(np.array, zip(*(scenario(seed, 3) for seed in range(4)), strict=True))
    covariances[1, 0, 0], costs[2, 1] = -1, 60
    gradient, plans = gacv.sweep(jax.grad(best, has_aux=True), costs, covariances)
    assert plans.ok.tolist() == [True, False, False, True]
    assert (plans.status == gacv.Status.indefinite)[1]
    assert (plans.status == gacv.Status.budget_too_small)[2]
    assert np.isnan(plans.variance[1:3]).all() and not plans.counts[1:3].any()
    for k in (0, 3):
        np.testing.assert_array_equal(plans.counts[k], best(costs[k], covariances[k])[1].counts)
        changes = 1e-5 * np.diag(costs[k])
        ends = [[best(costs[k] + s * d, covariances[k])[0] for d in changes] for s in (1, -1)]
        np.testing.assert_allclose(
            gradient[k], np.subtract(*ends) / np.diag(changes) / 2, rtol=1e-4
        )


@pytest.mark.slow
def test_compare_ranks_every_algorithm_as_search_finds_it():
    statistic, costs = gacv.Mean(THREE.covariance), np.array([1.0, 0.05, 0.002])
    comparison = gacv.compare(statistic, costs, budget=30.0)
    rows = list(comparison)
    assert len(comparison) == 16 and {row.algorithm for row in rows} == set(ALGORITHMS)
    assert np.all(np.diff([row.variance for row in rows]) > -1e-12)
    assert comparison[-1].algorithm == "mc" and comparison["mc"].models == (0,)
    assert comparison["mlmc"].parents == (0, 1) and comparison["nested"].parents is None
    for row in rows:
        plan = gacv.search(statistic, costs, budget=30.0, algorithm=row.algorithm)
        np.testing.assert_allclose(row.variance, plan.variance, rtol=1e-12)
        np.testing.assert_allclose(row.gain, THREE.covariance[0, 0] / plan.cost / row.variance)
        assert row.floor_ratio >= 1 and row.reason is None
    assert [line.split()[0] for line in str(comparison).splitlines()[1:]] == [r[0] for r in rows]

    nested = comparison["nested"].plan
    used = {group for group, n in zip(nested.estimator.groups, nested.counts, strict=True) if n}
    assert any(used <= set(gacv.saob_groups(3, size)) for size in (1, 2, 3))
    # ML-BLUE's plan on SAOB's groups, converted, is one of the points that the search covers.
    mlblue = gacv.MLBLUE(statistic, costs, gacv.saob_groups(3, 2))
    estimator, counts = gacv.nest(mlblue, gacv.allocate(mlblue, budget=30.0).relaxed_counts)
    assert nested.relaxed_variance <= estimator.variance(counts) * (1 + 1e-9)

    poor = gacv.compare(statistic, costs, budget=1.06, algorithms=["mlmc", "acvmf"])
    assert [row.algorithm for row in poor] == ["acvmf", "mlmc"]
    assert poor["mlmc"].plan is None and "Drop model 1" in str(poor)


def test_mlmc_has_a_plan_however_badly_its_fixed_weights_suit_the_scales():
    plan = gacv.search(gacv.Mean(np.diag([1e-6, 1, 1e9])), [1, 1, 1], budget=5.0, algorithm="mlmc")
    assert plan.ok and plan.evaluations.tolist() == [1, 2, 2]
    np.testing.assert_allclose(plan.variance, 2e9 + 2)


@pytest.mark.slow
def test_nested_groups_keep_incompatible_models_apart():
    statistic, costs = gacv.Mean(THREE.covariance), np.array([1.0, 0.05, 0.002])
    plan = gacv.search(statistic, costs, budget=30.0, algorithm="nested", incompatible=[(1, 2)])
    # All groups start on one sample, so one of the two cannot run, and SAOB's groups that hold
    # models 0 and 2 hold model 1 too. So the two-model optimum is a floor.
    assert plan.ok and plan.cost <= 30 and plan.evaluations[1] * plan.evaluations[2] == 0
    C = np.asarray(THREE.covariance)
    explained = C[0, 1] ** 2 / C[1, 1]
    floor = (np.sqrt(C[0, 0] - explained) + np.sqrt(explained * costs[1])) ** 2 / 30
    assert (
        floor * (1 - 1e-9) <= plan.relaxed_variance <= plan.variance <= C[0, 0] / 30 * (1 + 1e-12)
    )


@pytest.mark.slow
def test_a_search_with_the_callers_optimiser_finds_the_same_optimum():
    statistic, costs = gacv.Mean(THREE.covariance), np.array([1.0, 0.05, 0.002])
    options = {"budget": 1e4, "algorithm": "grdmr"}
    usual = gacv.search(statistic, costs, **options)
    plan = gacv.search(
        statistic, costs, optimizer=optax.adam(0.1), steps=50, integer=False, **options
    )
    assert plan.ok and plan.estimator.parents.tolist() == usual.estimator.parents.tolist()
    np.testing.assert_allclose(plan.variance, usual.relaxed_variance, rtol=1e-6)


def test_a_traced_selection_gives_both_results():
    statistic, costs = gacv.Mean(THREE.covariance), np.array([1.0, 0.6, 0.002])

    def run(select):
        return gacv.search(statistic, costs, budget=30.0, algorithm="acvis", select_models=select)

    both = jax.vmap(run)(np.array([False, True]))
    np.testing.assert_array_equal(both.counts, [run(False).counts, run(True).counts])
    assert both.counts[:, 1].tolist() == [1, 0]


def test_one_model_is_plain_monte_carlo():
    plan = gacv.search(
        gacv.Mean([[2.0]]), [0.3], budget=10.0, algorithm="gmfmr", select_models=True
    )
    assert plan.ok and plan.counts.tolist() == [33]


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (3, {"algorithm": "acv"}, "'acv' is unknown. Choose one of mc, mlmc, .*, nested"),
        (3, {"select_models": "yes"}, "select_models must be True or False"),
        (3, {"budget": None}, "exactly one of budget and target_variance"),
        (3, {"budget": 1.5}, "needs 3 to run every model. Drop models 1, 2, pass select_models"),
        (9, {}, '4,782,998 trees, and the limit is 500,000. Use at most 8 models, or .*"gmfsr"'),
        (8, {"min_evaluations": {0: 2}}, "the limit is 30,000. Use at most 7 models"),
        (40, {"algorithm": "mlmc", "select_models": True}, "or select_models=False"),
        (13, {"algorithm": "nested"}, "the limit is 12"),
    ],
)
def test_bad_input_is_refused_at_once(models, options, message):
    options = {"budget": 100.0, "algorithm": "gmfmr"} | options
    with pytest.raises(ValueError, match=message):
        gacv.search(gacv.Mean(np.eye(models)), np.ones(models), **options)


def test_compare_refuses_a_name_in_place_of_a_list():
    with pytest.raises(ValueError, match="Give a list of names"):
        gacv.compare(MEAN, COSTS, budget=10.0, algorithms="mlmc")
