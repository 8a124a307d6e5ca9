import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import approx, assert_covariance_matches, consecutive, replicated_estimates

import groupacv_jax as gacv

GROUPS = ((0, 1), (1, 2), (2,))
COSTS = [1.0, 0.1, 0.01]


def discrete_ensemble(outputs):
    """Three skewed models of an input with 40 equally likely values, and their exact moments."""
    x = (np.arange(40) + 0.5) / 40
    table = np.stack([[x**3, np.sin(3 * x)], [x**2, x * (1 - x)], [np.exp(x), np.sqrt(x)]])
    table = table.transpose(2, 0, 1)[:, :, :outputs]
    centred = table - table.mean(axis=0)
    pairs = [(a, b) for a in range(outputs) for b in range(a + 1)]
    products = np.stack([centred[:, :, a] * centred[:, :, b] for a, b in pairs], axis=2)
    first, second = centred.reshape(40, -1), (products - products.mean(axis=0)).reshape(40, -1)
    return table, first.T @ first / 40, second.T @ second / 40, first.T @ second / 40


def build(kind, outputs, **known):
    _, covariance, W, B = discrete_ensemble(outputs)
    if kind == "mean":
        return gacv.Mean(covariance, outputs, **known)
    if kind == "variance":
        return gacv.Variance(covariance, W, outputs, **known)
    return gacv.MeanAndVariance(covariance, W, B, outputs, **known)


@pytest.mark.parametrize("kind", ["mean", "variance", "both"])
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("nested", [False, True])
def test_covariance_matches_replicated_sampling(kind, outputs, nested):
    counts = [2, 4, 10]
    table = discrete_ensemble(outputs)[0]
    values = table[np.random.default_rng(0).integers(40, size=(40_000, 16))]
    sets = [range(n) for n in counts] if nested else consecutive(counts)
    estimates = replicated_estimates(values, GROUPS, sets, kind)
    estimator = (gacv.NestedGroupACV if nested else gacv.MLBLUE)(
        build(kind, outputs), COSTS, GROUPS
    )
    assert_covariance_matches(estimates, estimator.covariance(counts))
    if outputs == 2:
        combined = estimates @ np.asarray(estimator.weights(counts))
        assert_covariance_matches(combined, estimator.estimate_covariance(counts))


def test_variance_of_ten_samples_of_the_fifth_power():
    ensemble = gacv.problems.monomial(powers=[5], costs=[1.0])
    estimator = gacv.MLBLUE(gacv.Variance(ensemble.covariance, ensemble.W), [1.0])
    assert estimator.variance([10]) == approx(1.569e-3, abs=5e-7)
    assert estimator.variance([1]) == np.inf


def test_joint_estimation_is_never_worse_than_separate():
    estimators = [gacv.MLBLUE(build(k, 1), COSTS, GROUPS) for k in ("mean", "variance", "both")]
    counts = np.random.default_rng(1).integers(2, 50, (50, 3))
    mean, variance, both = (jax.jit(jax.vmap(e.variance))(counts) for e in estimators)
    separate = np.stack([mean, variance], axis=1)
    assert np.all(both <= separate * (1 + 1e-10))
    assert np.mean(both / separate) < 0.99


def test_known_values_in_a_mixture_are_unbiased_and_have_the_predicted_variance():
    table = discrete_ensemble(1)[0]
    known = {"known_means": {1: table[:, 1].mean()}, "known_variances": {2: table[:, 2].var()}}
    counts, estimator = [4, 6, 0], gacv.MLBLUE(build("both", 1, **known), COSTS, GROUPS)
    values = table[np.random.default_rng(2).integers(40, size=(40_000, 10))]
    estimates = replicated_estimates(values, GROUPS[:2], consecutive(counts[:2]), "both")
    offsets = np.array([0, 0, *[known["known_means"][1], 0] * 2, 0, known["known_variances"][2]])
    combined = (estimates - offsets) @ np.asarray(estimator.weights(counts))[:8]
    assert_covariance_matches(combined, estimator.estimate_covariance(counts))
    error = combined.mean(axis=0) - [table[:, 0].mean(), table[:, 0].var()]
    assert np.all(np.abs(error) < 5 * combined.std(axis=0) / 200)
    unknown = gacv.MLBLUE(build("both", 1), COSTS, GROUPS).variance(counts)
    assert np.all(estimator.variance(counts) < unknown)


def test_per_output_treats_each_output_alone():
    covariance = discrete_ensemble(2)[1]
    each = np.stack([covariance[i::2, i::2] for i in range(2)])
    for kind in (gacv.MLBLUE, gacv.NestedGroupACV):
        estimator = kind(gacv.Mean.per_output(each), COSTS, GROUPS)
        alone = [kind(gacv.Mean(one), COSTS, GROUPS) for one in each]
        result = np.asarray(estimator.estimate_covariance([3, 9, 20]))
        np.testing.assert_allclose(np.diag(result), [e.variance([3, 9, 20]) for e in alone])
        assert np.isnan(result[0, 1]) and np.isnan(result[1, 0])
    weights = gacv.MLBLUE(gacv.Mean.per_output(each), COSTS, GROUPS).weights([3, 9, 20])
    second = gacv.MLBLUE(gacv.Mean(each[1]), COSTS, GROUPS).weights([3, 9, 20])
    np.testing.assert_allclose(weights[1::2, 1], second)
    assert not weights[::2, 1].any()


def test_from_pilot_gives_the_sample_moments_also_under_jit():
    table, *exact = discrete_ensemble(2)
    build_both = gacv.MeanAndVariance.from_pilot
    for statistic in (build_both(table + 1e3), jax.jit(build_both)(table)):
        for found, moment in zip(
            (statistic.covariance, statistic.W, statistic.B), exact, strict=True
        ):
            np.testing.assert_allclose(found, moment * 40 / 39, atol=1e-12)
    np.testing.assert_allclose(gacv.Variance.from_pilot(table).W, exact[1] * 40 / 39, atol=1e-15)
    np.testing.assert_allclose(
        gacv.Mean.from_pilot(table[..., 0]).covariance, np.cov(table[..., 0].T)
    )


def test_a_constant_model_in_a_pilot_has_no_variance():
    values = np.column_stack([np.random.default_rng(3).random(7), np.full(7, 0.1)])
    assert not jnp.any(gacv.Mean.from_pilot(values).covariance[1])
