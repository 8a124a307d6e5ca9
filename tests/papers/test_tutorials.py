"""PyApprox's two tutorials on group ACV, where they are right and where they are not."""

import numpy as np
from numpy.testing import assert_allclose

import groupacv_jax as gacv
from groupacv_jax import problems

THREE = problems.monomial(powers=(5, 4, 3))


def test_the_variance_of_a_sample_variance_keeps_the_term_that_equation_3_subtracts():
    statistic = gacv.Variance(THREE.covariance[:1, :1], THREE.W[:1, :1])
    samples = np.random.default_rng(0).random((400_000, 10)) ** 5
    sampled = np.var(np.var(samples, axis=1, ddof=1))
    assert_allclose(gacv.MLBLUE(statistic, [1.0]).variance([10]), sampled, rtol=0.01)
    assert (THREE.W[0, 0] - 2 * THREE.covariance[0, 0] ** 2) / 10 < sampled / 2


def test_groups_that_all_hold_model_0_are_plain_monte_carlo():
    star = gacv.NestedGroupACV(gacv.Mean(THREE.covariance), THREE.costs, [(0,), (0, 1), (0, 2)])
    assert_allclose(star.variance([10, 100, 1000]), THREE.covariance[0, 0] / 1000, rtol=1e-9)


def test_mfmc_is_the_nested_pairs():
    counts, covariance = np.array([10, 100, 1000]), THREE.covariance
    pairs = gacv.NestedGroupACV(gacv.Mean(covariance), THREE.costs, [(0, 1), (1, 2), (2,)])
    explained = covariance[0, 1:] ** 2 / np.diag(covariance)[1:]
    mfmc = covariance[0, 0] / counts[0] + explained @ np.diff(1 / counts)
    assert_allclose(pairs.variance(counts), mfmc, rtol=1e-9)


def test_joint_weights_beat_separate_ones_for_both_statistics():
    def variance(statistic):
        pairs = gacv.MLBLUE(statistic, THREE.costs, gacv.saob_groups(3, 2))
        return np.asarray(pairs.variance([10, 100, 1000]))

    separate = [
        variance(gacv.Mean(THREE.covariance)),
        variance(gacv.Variance(THREE.covariance, THREE.W)),
    ]
    assert np.all(variance(gacv.MeanAndVariance(THREE.covariance, THREE.W, THREE.B)) < separate)
