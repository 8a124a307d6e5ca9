import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import ensemble
from sampling import (
    approx,
    assert_covariance_matches,
    blue_variance,
    consecutive,
    monomial_values,
    random_covariance,
    replicated_estimates,
)

import groupacv_jax as gacv

COVARIANCE, COSTS = ensemble("monomial")
SAOB = gacv.saob_groups(5, 3)


def test_table_1_of_the_grouped_acv_paper():
    mlblue = gacv.MLBLUE(gacv.Mean(COVARIANCE), COSTS, SAOB)
    nested, counts = gacv.nest(mlblue, [5, 5, 5, 7, 18])
    assert SAOB == ((0, 1, 2), (1, 2, 3), (2, 3, 4), (3, 4), (4,))
    assert counts.tolist() == nested.evaluations(counts).tolist() == [5, 10, 15, 17, 30]
    assert mlblue.variance([5, 5, 5, 7, 18]) == approx(2.07049973e-3, abs=5e-12)
    assert nested.variance(counts) == approx(2.67030751e-3, abs=5e-12)


def test_nest_says_when_it_costs_more_and_refuses_other_groups():
    mlblue = gacv.MLBLUE(gacv.Mean(COVARIANCE), COSTS, gacv.saob_groups(5, 2))
    with pytest.warns(UserWarning, match="more than ML-BLUE's"):
        gacv.nest(mlblue, [9, 1, 1, 1, 1])
    with pytest.raises(ValueError, match="saob_groups"):
        gacv.nest(gacv.MLBLUE(gacv.Mean(COVARIANCE), COSTS), np.ones(31))


@pytest.mark.parametrize("kind", ["independent", "nested", "general"])
def test_predicted_variance_matches_replicated_estimates(kind):
    statistic, counts = gacv.Mean(COVARIANCE), [4, 9, 9, 6, 20]
    if kind == "independent":
        estimator, sets = gacv.MLBLUE(statistic, COSTS, SAOB), consecutive(counts)
    elif kind == "nested":
        estimator, sets = gacv.NestedGroupACV(statistic, COSTS, SAOB), [range(n) for n in counts]
    else:
        blocks = [(0,), (0, 1), (1, 2), (0, 3), (2, 3, 4)]
        estimator = gacv.GroupACV(statistic, COSTS, SAOB, blocks)
        sets = [[i for b in own for i in consecutive(counts)[b]] for own in blocks]
    values = monomial_values(np.random.default_rng(0), 30_000, sum(counts))
    combined = replicated_estimates(values, SAOB, sets) @ np.asarray(estimator.weights(counts))
    assert_covariance_matches(combined[:, None], [[estimator.variance(counts)]])
    assert abs(combined.mean() - 1 / 6) < 5 * combined.std() / np.sqrt(len(combined))
    shared = [[len(set(a) & set(b)) for a in sets] for b in sets]
    runs = [
        len({i for g, s in zip(SAOB, sets, strict=True) if m in g for i in s}) for m in range(5)
    ]
    np.testing.assert_array_equal(estimator.overlap(counts), shared)
    np.testing.assert_array_equal(estimator.evaluations(counts), runs)
    assert estimator.cost(counts) == approx(runs @ COSTS)


def test_empty_groups_and_unused_models_keep_values_and_gradients_right():
    covariance = random_covariance(np.random.default_rng(1), 5)
    estimator = gacv.MLBLUE(gacv.Mean(covariance), COSTS, SAOB)
    counts = np.array([5.0, 0, 0, 0, 0])
    assert estimator.variance(counts) == approx(covariance[0, 0] / 5)
    assert not estimator.weights(counts)[3:].any()
    one_sided = [
        (blue_variance(covariance, SAOB, counts + 1e-7 * step) - covariance[0, 0] / 5) / 1e-7
        for step in np.eye(5)
    ]
    np.testing.assert_allclose(jax.grad(estimator.variance)(counts), one_sided, atol=1e-6)
    assert estimator.variance([0, 3, 3, 3, 3]) == np.inf


def test_tied_and_empty_nested_groups_have_finite_gradients():
    def variance(covariance, counts):
        return gacv.NestedGroupACV(gacv.Mean(covariance), COSTS, SAOB).variance(counts)

    both = jax.jit(jax.value_and_grad(variance, argnums=(0, 1)))
    for counts in ([7.0] * 5, [7.0, 0, 7, 0, 0]):
        value, (by_covariance, by_counts) = both(COVARIANCE, np.array(counts))
        assert value == approx(COVARIANCE[0, 0] / 7)
        assert by_covariance[0, 0] == approx(1 / 7)
        assert np.dot(by_counts, counts) == approx(-value)


@pytest.mark.parametrize("independent", [True, False])
def test_duplicates_count_only_where_they_share_a_sample(independent):
    statistic, groups = gacv.Mean(np.ones((4, 4))), ((0, 1), (2, 3), (1, 2))
    estimator = gacv.MLBLUE(statistic, np.ones(4), groups)
    if not independent:
        estimator = gacv.GroupACV(statistic, np.ones(4), groups, [(0,), (1,), (2,)])
    assert estimator.variance([10, 1000, 0]) == approx(1 / 10, rel=1e-6)
    assert estimator.variance([10, 1000, 1]) == approx(1 / 1011, rel=1e-6)


def test_optimal_weights_is_equation_33():
    groups = ((2, 0), (1,), (0, 1, 2))
    C = random_covariance(np.random.default_rng(2), 6)
    R = np.eye(3)[:, [model for group in groups for model in group]]
    solved = np.linalg.inv(R @ np.linalg.solve(C, R.T))[:, 0]
    weights, variance = gacv.optimal_weights(C, groups)
    np.testing.assert_allclose(weights, np.linalg.solve(C, R.T @ solved))
    assert variance == approx(solved[0])


def test_optimal_weights_leaves_empty_groups_out():
    estimator, counts = gacv.MLBLUE(gacv.Mean(COVARIANCE), COSTS, SAOB), [5, 0, 9, 0, 30]
    C = np.array(estimator.covariance(counts))
    for diagonal in (0, np.inf):
        C[np.diag(np.diag(C) == 0)] = diagonal
        weights, variance = gacv.optimal_weights(C, SAOB)
        assert variance == approx(estimator.variance(counts), rel=1e-9)
        np.testing.assert_allclose(weights, estimator.weights(counts), atol=1e-9)


def test_known_means_give_the_optimal_control_variate():
    for k in (1, 4):
        statistic = gacv.Mean(COVARIANCE, known_means={m: 1 / (6 - m) for m in range(1, 5)})
        c, C = COVARIANCE[0, 1 : k + 1], COVARIANCE[1 : k + 1, 1 : k + 1]
        variance = gacv.MLBLUE(statistic, COSTS, [range(k + 1)]).variance([10])
        assert variance == approx((COVARIANCE[0, 0] - c @ np.linalg.solve(C, c)) / 10)


def test_group_builders():
    assert gacv.all_groups(3) == ((0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2))
    assert len(gacv.all_groups(30, max_size=3)) == 30 + 435 + 4060
    assert gacv.acv_groups(3) == ((0, 1, 2), (1,), (2,))


MEAN = gacv.Mean(np.eye(2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gacv.MLBLUE(np.eye(2), [1, 1]), r"Mean\(covariance\)"),
        (lambda: gacv.MLBLUE(MEAN, [1, 0]), r"positive and finite, but costs\[1\]"),
        (lambda: gacv.MLBLUE(MEAN, [np.inf, 1]), r"positive and finite, but costs\[0\]"),
        (lambda: gacv.MLBLUE(MEAN, [1, 1, 1]), "costs has the wrong length"),
        (lambda: gacv.MLBLUE(MEAN, [1, 1], []), "groups is empty"),
        (lambda: gacv.MLBLUE(MEAN, [1, 1], [(0,), ()]), r"groups\[1\] is empty"),
        (lambda: gacv.MLBLUE(MEAN, [1, 1], [(0, 2)]), "out of range"),
        (lambda: gacv.MLBLUE(MEAN, [1, 1], [(0, -1)]), "out of range"),
        (lambda: gacv.MLBLUE(MEAN, [1, 1], [(0, 0)]), "repeats a model"),
        (lambda: gacv.MLBLUE(MEAN, [1, 1], [(1,)]), "no group with model 0"),
        (lambda: gacv.MLBLUE(MEAN, [1, 1], [0, 1]), "sequence of sequences"),
        (lambda: gacv.MLBLUE(gacv.Mean(np.eye(17)), np.ones(17)), r"all_groups\(17, max_size="),
        (lambda: gacv.all_groups(60, max_size=30), r"max_size=3\)"),
        (lambda: gacv.GroupACV(MEAN, [1, 1], [(0,), (1,)], [(0,)]), "1 entries for 2 groups"),
        (lambda: gacv.GroupACV(MEAN, [1, 1], [(0,)], [(0, 2)]), "skips block 1"),
        (lambda: gacv.MLBLUE(MEAN, [1, 1]).variance(jnp.ones(2)), "takes 3 counts"),
        (lambda: gacv.MLBLUE(MEAN, [1, 1]).variance([1, -1, 1]), r"counts\[1\] is -1"),
        (lambda: gacv.optimal_weights(np.eye(3), [(0, 1)]), "C has 3 rows"),
        (lambda: gacv.optimal_weights([[1, 2], [2, 1]], [(0, 1)]), "C is indefinite"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
