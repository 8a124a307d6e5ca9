import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from sampling import approx, blue_variance, random_costs, random_covariance

import groupacv_jax as gacv

GROUPS = gacv.all_groups(3)
BLOCKS = [(0,), (1, 2), (2, 3), (0, 4), (5,), (1, 5, 6), (3, 6)]
R = np.eye(3)[:, [model for group in GROUPS for model in group]]
seeds = st.integers(0, 2**32 - 1)
some_counts = st.tuples(st.integers(1, 50), *[st.sampled_from([0, 0, 1, 3, 3, 40, 10**5])] * 6)


def build(covariance, costs):
    statistic = gacv.Mean(covariance)
    return (
        gacv.MLBLUE(statistic, costs),
        gacv.NestedGroupACV(statistic, costs, GROUPS),
        gacv.GroupACV(statistic, costs, GROUPS, BLOCKS),
    )


def scenario(seed):
    rng = np.random.default_rng(seed)
    return random_covariance(rng, 3, spread=10 ** rng.uniform(-2, 0.5)), random_costs(rng, 3)


@given(seeds, some_counts)
def test_weights_are_unbiased_and_give_the_variance(seed, counts):
    covariance, costs = scenario(seed)
    estimators = build(covariance, costs)
    for estimator in estimators:
        beta, C = np.asarray(estimator.weights(counts)), np.asarray(estimator.covariance(counts))
        np.testing.assert_allclose(R @ beta, [1, 0, 0], atol=1e-11)
        assert beta @ C @ beta == approx(estimator.variance(counts), rel=1e-7)
    assert estimators[0].variance(counts) == approx(blue_variance(covariance, GROUPS, counts))


@given(seeds, some_counts, st.integers(1, 6), st.integers(1, 100))
def test_a_further_group_or_independent_sample_never_hurts(seed, counts, group, samples):
    independent, nested, _ = build(*scenario(seed))
    without, added = np.array(counts), samples * np.eye(7)[group]
    assert independent.variance(without + added) <= independent.variance(without) * (1 + 1e-9)
    without[group] = 0
    assert nested.variance(without + added) <= nested.variance(without) * (1 + 1e-9)


@given(seeds, some_counts)
def test_no_estimator_beats_the_all_groups_floor(seed, counts):
    covariance, costs = scenario(seed)
    trees = [kind(gacv.Mean(covariance), costs, [2, 0]) for kind in (gacv.GMF, gacv.GRD, gacv.GIS)]
    estimators = build(covariance, costs)
    for estimator in (*estimators, *trees):
        own = counts[: estimator.num_counts]
        floor = gacv.allocate(estimators[0], budget=estimator.cost(own), integer=False).lower_bound
        assert estimator.variance(own) >= floor * (1 - 1e-9)


@jax.jit
def variances(covariance, counts):
    return jax.numpy.stack([e.variance(counts) for e in build(covariance, np.ones(3))])


@jax.jit
def slopes(*primals_and_tangents):
    jacobians = jax.jacrev(variances, argnums=(0, 1))(*primals_and_tangents[:2])
    pairs = zip(jacobians, primals_and_tangents[2:], strict=True)
    return sum(jacobian.reshape(3, -1) @ tangent.ravel() for jacobian, tangent in pairs)


@given(seeds)
def test_gradients_match_finite_differences(seed):
    rng = np.random.default_rng(seed)
    covariance, counts = random_covariance(rng, 3), rng.permutation(7) + rng.uniform(1, 1.5, 7)
    change, more = covariance @ random_covariance(rng, 3) @ covariance, rng.normal(size=7)
    ahead, behind = (variances(covariance + h * change, counts + h * more) for h in (1e-6, -1e-6))
    found = slopes(covariance, counts, change, more)
    np.testing.assert_allclose(found, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-8)
