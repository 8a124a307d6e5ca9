import re

import jax
import numpy as np
import optax
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from reference import ensemble
from sampling import approx, consecutive, random_covariance, replicated_estimates

import groupacv_jax as gacv
from groupacv_jax import strategies

COVARIANCE, COSTS = ensemble("monomial")
#: Singular correlations are made definite by a change of about this size, as docs/limits.md says.
RESOLUTION = 1e-12


def plan_for(covariance, costs, budget=100.0, groups=None, **options):
    return gacv.allocate(
        gacv.MLBLUE(gacv.Mean(covariance), costs, groups), budget=budget, **options
    )


@pytest.mark.parametrize("rounding", [0, 1e-15])
def test_identical_models_need_one_shared_sample(rounding):
    plan = plan_for(1 + rounding * np.eye(2)[::-1], [1, 0.01])
    assert plan.ok and 1 / 9901 < plan.variance < 1 / 9898
    used = np.flatnonzero(plan.counts)
    groups, counts = [plan.estimator.groups[k] for k in used], np.asarray(plan.counts)[used]
    weights = np.asarray(plan.estimator.weights(plan.counts))
    rows = np.repeat(plan.counts > 0, np.array([1, 1, 2]))
    f0 = np.random.default_rng(0).normal(size=(1000, counts.sum(), 1, 1))
    estimates = replicated_estimates(np.concatenate([f0, f0 + 3], 2), groups, consecutive(counts))
    assert np.mean((estimates @ weights[rows]) ** 2) == approx(1 / 9900, rel=0.15)
    apart = plan_for(np.ones((2, 2)), [1, 0.01], groups=((0,), (1,)))
    assert apart.counts.tolist() == [100, 0] and apart.variance == approx(1 / 100)


def two_model_optimum(rho, cost, budget):
    """MFMC's closed form, or Monte Carlo where the cheap model does not pay."""
    return min((np.sqrt(1 - rho**2) + abs(rho) * np.sqrt(cost)) ** 2, 1) / budget


@pytest.mark.parametrize(
    ("covariance", "costs", "expected"),
    [
        ([[1, 0.9], [0.9, 1]], [1, 0.01], two_model_optimum(0.9, 0.01, 100)),
        ([[1, -0.9], [-0.9, 1]], [1, 0.01], two_model_optimum(0.9, 0.01, 100)),
        ([[1e-20, 0.9], [0.9, 1e20]], [1, 0.01], 1e-20 * two_model_optimum(0.9, 0.01, 100)),
        ([[1e20, 0.9], [0.9, 1e-20]], [1, 0.01], 1e20 * two_model_optimum(0.9, 0.01, 100)),
        ([[1, 0.9], [0.9 + 1e-13, 1]], [1, 0.01], two_model_optimum(0.9, 0.01, 100)),
        ([[0, 0], [0, 1]], [1, 0.01], 0),
    ],
)
def test_awkward_but_valid_pairs(covariance, costs, expected):
    plan = plan_for(covariance, costs)
    assert plan.ok and plan.relaxed_variance == approx(expected, rel=1e-7)
    assert plan.variance == approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("covariance", "costs"),
    [([[1, 0], [0, 0]], [1, 1e-6]), ([[1, 0], [0, 5]], [1, 1e-3]), ([[1, 0.9], [0.9, 1]], [1, 3])],
)
def test_a_constant_useless_or_dear_model_is_left_out(covariance, costs):
    for budget in (100.0, 100.7):
        plan = plan_for(covariance, costs, budget)
        assert plan.ok and plan.evaluations.tolist() == [100, 0]
        assert plan.variance == approx(0.01) and plan.lower_bound == approx(1 / budget)


@pytest.mark.parametrize("budget", [100.0, 100.0001])
def test_a_barely_useful_model_does_not_displace_the_last_run_of_model_zero(budget):
    plan = plan_for([[1, 0.0056], [0.0056, 0.9]], [1, 4.3e-6], budget)
    assert plan.evaluations[0] == 100 and plan.variance <= 0.01 * (1 + 1e-12)


def test_a_single_model_and_a_budget_of_one_run():
    assert plan_for([[2.0]], [0.1], budget=1.0).counts.tolist() == [10]
    assert plan_for([[2.0]], [1.0], budget=1e6).counts.tolist() == [10**6]
    plan = plan_for(COVARIANCE, COSTS, budget=1.0)
    assert plan.ok and plan.evaluations.tolist() == [1, 0, 0, 0, 0]
    assert plan.relaxed_variance == approx(COVARIANCE[0, 0])


@given(
    strategies.covariances(5, decades=0),
    strategies.costs(5),
    st.floats(1.0, 1e5),
    st.permutations([1, 2, 3, 4]),
    arrays(float, 4, elements=st.floats(1e-10, 1e10) | st.floats(-1e10, -1e-10)),
)
def test_relabelling_and_rescaling_cheap_models_changes_nothing(
    covariance, costs, budget, order, scale
):
    order, scale = [0, *order], np.append(1, scale)
    other = plan_for(
        (covariance * np.outer(scale, scale))[np.ix_(order, order)], costs[order], budget
    )
    plan = plan_for(covariance, costs, budget)
    expected = approx(plan.relaxed_variance, rel=1e-8, abs=RESOLUTION * covariance[0, 0])
    assert plan.ok and other.relaxed_variance == expected
    assert plan.lower_bound <= plan.variance and plan.estimator.cost(plan.relaxed_counts) <= budget


@pytest.mark.parametrize("groups", [gacv.all_groups(5), gacv.saob_groups(5, 3)], ids=len)
@settings(max_examples=60)
@given(strategies.covariances(5), strategies.costs(5), st.floats(3.0, 1e4))
def test_any_covariance_converges_to_plans_with_the_stated_variance(
    groups, covariance, costs, budget
):
    plan = plan_for(covariance, costs, budget, groups)
    assert plan.ok and plan.cost <= budget and plan.evaluations[0] >= 1
    # A singular covariance is resolved only up to a trace of noise, which large weights magnify.
    exact, noisy = (
        plain.least_variance(covariance + noise * np.diag(np.diag(covariance)), groups, plan.counts)
        for noise in (0, RESOLUTION)
    )
    slack = max(1e-6 * exact, RESOLUTION * covariance[0, 0])
    assert exact - slack <= plan.variance <= noisy + slack
    assert plan.lower_bound <= plan.relaxed_variance <= plan.lower_bound * (1 + 2e-6)
    assert plan.relaxed_variance <= plan.variance
    assert (0,) not in groups or plan.variance <= covariance[0, 0] / int(budget) * (1 + 1e-12)


def test_singular_and_extreme_ensembles_converge_and_round_well():
    rng = np.random.default_rng(1)
    n = 96
    factors = rng.normal(size=(3, n, 5, 8))
    factors[0] = factors[0][np.arange(n)[:, None], rng.integers(3, size=(n, 5))]  # duplicates
    factors[1, :, :, 2:] = 0  # rank two
    factors[2] = np.cumsum(factors[2] * 0.1 ** np.arange(5.0)[:, None], axis=1)[:, ::-1]  # meshes
    covariances = (factors @ factors.swapaxes(2, 3)).reshape(-1, 5, 5)
    costs = np.column_stack([np.ones(3 * n), 10 ** rng.uniform(-8, 0, (3 * n, 4))])
    plans = gacv.sweep(plan_for, covariances, costs, 10 ** rng.uniform(2, 4, 3 * n))
    assert plans.ok.all() and np.all(plans.variance <= 1.05 * plans.lower_bound)


@jax.jit
def optimum(*arguments):
    plan = plan_for(*arguments, integer=False)
    return plan.relaxed_variance, plan.relaxed_counts


@jax.jit
def slopes(primals, tangents):
    return jax.jvp(optimum, primals, tangents)[1]


@given(
    strategies.covariances(3, singular=False, decades=0),
    strategies.costs(3, cheapest=0.003, dearest=0.6),
    st.sampled_from([2.0, 100.0]),
    arrays(float, (3, 3), elements=st.integers(-2, 2)),
    arrays(float, 3, elements=st.integers(-2, 2)),
)
def test_the_optimum_is_differentiable(covariance, costs, budget, direction, dearer):
    # Models that are exactly alike would tie, and at a tie the optimum has no derivative.
    covariance = covariance + np.diag([0, 1e-3, 3e-3])
    root, point = (
        np.linalg.cholesky(covariance),
        (covariance, costs * [1, 1, 0.97], np.float64(budget)),
    )
    change = root @ (direction + direction.T) @ root.T, costs * dearer, np.float64(1)
    ahead, behind = (
        optimum(*(x + h * dx for x, dx in zip(point, change, strict=True))) for h in (1e-5, -1e-5)
    )
    (variance, counts), (by_variance, by_counts) = optimum(*point), slopes(point, change)
    assert by_variance == approx((ahead[0] - behind[0]) / 2e-5, abs=1e-4 * float(variance))
    if np.array_equal(ahead[1] > 1e-3, behind[1] > 1e-3):
        np.testing.assert_allclose(
            by_counts, (ahead[1] - behind[1]) / 2e-5, atol=2e-3 * counts.max()
        )


def test_a_bad_scenario_fails_alone():
    good = random_covariance(np.random.default_rng(2), 3)
    indefinite = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    costs = np.array([1, 0.1, 0.01])
    scenarios = [
        (good, costs, 50, "ok"),
        (good * np.nan, costs, 50, "not_finite"),
        (np.triu(good), costs, 50, "not_symmetric"),
        (indefinite, costs, 50, "indefinite"),
        (good, -costs, 50, "bad_costs"),
        (good, costs * np.nan, 50, "bad_costs"),
        (good, costs, 0.5, "budget_too_small"),
        (good, costs, np.nan, "bad_request"),
        (good, costs, 1e20, "budget_too_large"),
    ]
    *arguments, names = zip(*scenarios, strict=True)
    plans = jax.jit(jax.vmap(plan_for))(*(np.array(x, dtype=float) for x in arguments))
    for i, name in enumerate(names):
        assert (plans.status == getattr(gacv.Status, name))[i]
    assert plans.ok.tolist() == [True] + [False] * 8
    assert not plans.counts[1:].any() and not plans.evaluations[1:].any()
    for field in (
        "variance",
        "cost",
        "relaxed_counts",
        "relaxed_variance",
        "objective",
        "lower_bound",
    ):
        assert np.isnan(getattr(plans, field)[1:]).all()
    np.testing.assert_array_equal(plans.counts[0], plan_for(good, costs, 50.0).counts)
    assert "9 plans" in str(plans)
    assert "Raise the budget" in str(jax.tree.map(lambda x: x[6], plans))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0.5}, "budget is 0.5, below the cost of one run of model 0"),
        ({"budget": np.inf}, "budget is inf"),
        ({"budget": [1, 2]}, "budget must be one number"),
        ({"budget": 1.005, "groups": [(0, 1)]}, "budget"),
        ({"optimizer": optax.adam}, "optimizer must be an optax optimiser"),
        ({"steps": -1}, "steps must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        plan_for(np.eye(2), [1, 0.01], **options)


def test_the_descent_alone_keeps_its_best_point_and_a_valid_bound():
    best = plan_for(COVARIANCE, COSTS).relaxed_variance
    short = plan_for(COVARIANCE, COSTS, polish=False, steps=2, integer=False)
    assert short.status == gacv.Status.not_converged and "warning" in str(short)
    assert short.lower_bound <= best < short.variance < np.inf and short.cost <= 100
    # Real counts, since the rounding takes Newton steps of its own.
    long = plan_for(COVARIANCE, COSTS, polish=False, integer=False)
    assert long.lower_bound <= long.variance <= 1.01 * best


def test_the_finish_completes_what_the_callers_optimiser_began():
    plan = plan_for(COVARIANCE, COSTS, optimizer=optax.adam(0.1), steps=5, integer=False)
    assert plan.ok and plan.variance == approx(plan_for(COVARIANCE, COSTS).relaxed_variance)


def test_a_printed_plan_says_what_to_run():
    plan = plan_for(COVARIANCE, COSTS)
    lines = [line.split() for line in str(plan).splitlines()]
    for group, count in zip(plan.estimator.groups, plan.counts.tolist(), strict=True):
        share = count * COSTS[list(group)].sum() / float(plan.cost)
        row = [*", ".join(map(str, group)).split(), f"{count:,}", f"{share:.1%}"]
        assert (row in lines) == (count > 0)
    assert ["1", "0.1", str(plan.evaluations[1])] in [line[:3] for line in lines]
    assert f"{COVARIANCE[0, 0] / 100 / plan.variance:.4g} times less variance" in str(plan)
    assert "lower bound" in str(plan)


def test_single_precision_is_close_and_its_bound_valid():
    keys = jax.random.split(jax.random.key(0), 256)
    covariances, costs = map(np.array, jax.jit(jax.vmap(gacv.problems.lkj_scenario))(keys))
    covariances[0], costs[0] = COVARIANCE, COSTS
    exact = gacv.sweep(plan_for, covariances, costs, np.full(256, 100.0))

    def single(covariance, costs):
        estimator = gacv.MLBLUE(gacv.Mean(covariance, precision="single"), costs)
        return gacv.allocate(estimator, budget=100.0, integer=False)

    with jax.enable_x64(False):
        plans = jax.device_get(gacv.sweep(single, covariances, costs))
        assert (plans.status == gacv.Status.imprecise)[0]
    optimum = np.asarray(exact.relaxed_variance)
    assert plans.variance.dtype == np.float32 and plans.ok.mean() > 0.95
    assert np.all(plans.lower_bound <= optimum)
    np.testing.assert_allclose(plans.variance[plans.ok], optimum[plans.ok], rtol=1e-2)


def test_estimators_and_allocate_lower_for_cuda_without_callbacks():
    def everything(covariance, costs):
        statistic = gacv.Mean(covariance)
        tree = gacv.GMF(statistic, costs, [0, 1])
        nested = gacv.NestedGroupACV(statistic, costs, gacv.saob_groups(3, 2))
        plans = [
            gacv.allocate(gacv.MLBLUE(statistic, costs), budget=100.0),
            gacv.allocate(gacv.MLBLUE(statistic, costs), target_variance=0.01),
            gacv.allocate(tree, budget=100.0),
        ]
        return [plan.variance for plan in plans], nested.weights(np.arange(1.0, 4.0))

    shapes = jax.ShapeDtypeStruct((64, 3, 3), float), jax.ShapeDtypeStruct((64, 3), float)
    exported = jax.export.export(jax.jit(jax.vmap(everything)), platforms=["cuda"])(*shapes)
    assert exported.platforms == ("cuda",) and not re.search(
        r"custom_call @\w*callback", exported.mlir_module()
    )
