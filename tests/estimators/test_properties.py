import jax
import numpy as np
import plain
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sampling import approx

import groupacv_jax as gacv
from groupacv_jax import strategies

GROUPS = gacv.all_groups(3)
BLOCKS = [(0,), (1, 2), (2, 3), (0, 4), (5,), (1, 5, 6), (3, 6)]
R = np.eye(3)[:, [model for group in GROUPS for model in group]]
covariances, some_costs = strategies.covariances(3), strategies.costs(3)
some_counts = strategies.counts(GROUPS)


def build(covariance, costs):
    statistic = gacv.Mean(covariance)
    return (
        gacv.MLBLUE(statistic, costs),
        gacv.NestedGroupACV(statistic, costs, GROUPS),
        gacv.GroupACV(statistic, costs, GROUPS, BLOCKS),
    )


@settings(max_examples=60)
@given(covariances, some_costs, some_counts)
def test_weights_are_unbiased_and_give_the_least_variance(covariance, costs, counts):
    # Each weight counts in proportion to its model's scale.
    scale = np.sqrt(np.diag(covariance) / covariance[0, 0])
    for estimator in build(covariance, costs):
        beta, C = np.asarray(estimator.weights(counts)), np.asarray(estimator.covariance(counts))
        np.testing.assert_allclose(scale * (R @ beta), [1, 0, 0], atol=1e-11)
        least = plain.least_variance(covariance, GROUPS, estimator.overlap(counts))
        assert beta @ C @ beta == approx(least, rel=1e-7)
        assert estimator.variance(counts) == approx(least, rel=1e-7)


@settings(max_examples=5)
@given(strategies.groups(4).filter(lambda groups: len(groups) > 2), st.data())
def test_any_groups_have_the_least_variance(groups, data):
    # Each choice of groups is compiled, so it serves several scenarios.
    for _ in range(4):
        covariance = data.draw(strategies.covariances(4))
        counts = data.draw(strategies.counts(groups))
        estimator = gacv.MLBLUE(gacv.Mean(covariance), np.ones(4), groups)
        assert estimator.variance(counts) == approx(
            plain.least_variance(covariance, groups, counts)
        )


@given(covariances, some_counts, st.integers(1, 6), st.integers(1, 100))
def test_a_further_group_or_independent_sample_never_hurts(covariance, counts, group, samples):
    independent, nested, _ = build(covariance, np.ones(3))
    without, added = np.array(counts), samples * np.eye(7)[group]
    assert independent.variance(without + added) <= independent.variance(without) * (1 + 1e-9)
    without[group] = 0
    assert nested.variance(without + added) <= nested.variance(without) * (1 + 1e-9)


@given(covariances, some_costs, some_counts)
def test_no_estimator_beats_the_all_groups_floor(covariance, costs, counts):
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


@given(
    strategies.covariances(3, singular=False, decades=0),
    st.permutations(np.arange(1.25, 8)),
    arrays(float, (3, 3), elements=st.integers(-2, 2)),
    arrays(float, 7, elements=st.integers(-2, 2)),
)
def test_gradients_match_finite_differences(covariance, counts, direction, more):
    root, counts = np.linalg.cholesky(covariance), np.array(counts)
    change = root @ (direction + direction.T) @ root.T
    ahead, behind = (variances(covariance + h * change, counts + h * more) for h in (1e-6, -1e-6))
    found = slopes(covariance, counts, change, more)
    np.testing.assert_allclose(found, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-8)
