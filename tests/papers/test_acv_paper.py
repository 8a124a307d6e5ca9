"""Gorodetsky, Geraci, Eldred and Jakeman on the generalized approximate control variate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import groupacv_jax as gacv
from groupacv_jax import problems

MONOMIAL = problems.monomial()


def ocv(covariance, k):
    """γ with the first k cheap models as control variates of known mean."""
    return 1 / np.linalg.inv(covariance[: k + 1, : k + 1])[0, 0] / covariance[0, 0]


def test_table_2_2():
    deviations = np.sqrt(np.diag(MONOMIAL.covariance))
    ours = (MONOMIAL.covariance / np.outer(deviations, deviations))[np.triu_indices(5, 1)]
    paper = [0.994995, 0.975042, 0.927132, 0.820633, 0.992172]
    paper += [0.958367, 0.865941, 0.986021, 0.916385, 0.968153]
    # The paper's are from 100,000 samples, whose standard error is about (1 − ρ²)/√n.
    assert np.all(np.abs(ours - paper) < 2 * (1 - ours**2) / np.sqrt(1e5))


@pytest.mark.parametrize(
    ("kind", "parents", "limit"),
    [
        (gacv.GRD, [0, 1, 2, 3], 1),
        (gacv.GMF, [0, 1, 2, 3], 1),
        (gacv.GIS, [0, 0, 0, 0], 4),
        (gacv.GMF, [0, 0, 0, 0], 4),
        (gacv.GMF, [0, 0, 1, 1], 2),
        (gacv.GMF, [0, 0, 0, 2], 3),
    ],
    ids=["W-RDiff", "MFMC", "ACV-IS", "ACV-MF", "ACV-KL(2,1)", "ACV-KL(3,2)"],
)
def test_figures_2_2_to_3_2_reach_their_limits(kind, parents, limit):
    estimator = kind(gacv.Mean(MONOMIAL.covariance), MONOMIAL.costs, parents)
    gamma = estimator.variance([1, *2.0 ** (29 + np.arange(1, 5))]) / MONOMIAL.covariance[0, 0]
    assert_allclose(gamma, ocv(MONOMIAL.covariance, limit), rtol=1e-2)


def test_table_4_1():
    theta, theta1, theta2 = np.pi / 2, 0.9, np.pi / 6
    paper = [
        np.sqrt(11 * 7) / 9 * np.cos(theta - theta1),
        np.sqrt(11 * 3) / 7 * np.cos(theta - theta2),
        np.sqrt(7 * 3) / 5 * np.cos(theta1 - theta2),
    ]
    covariance = problems.tunable(theta1).covariance
    assert_allclose(covariance[np.triu_indices(3, 1)], paper, rtol=1e-12)
    assert_allclose(np.diag(covariance), 1, rtol=1e-12)


def test_figure_4_3_the_gap_is_greatest_near_1_2():
    angles = np.linspace(np.pi / 6, np.pi / 2, 106)

    def limit(angle, parents):
        estimator = gacv.GMF(gacv.Mean(problems.tunable(angle).covariance), [1, 0.1, 0.01], parents)
        return estimator.variance([1, 2.0**30, 2.0**31])

    ratios = [limit(angle, [0, 0]) / limit(angle, [0, 1]) for angle in angles]
    assert angles[np.argmin(ratios)] == pytest.approx(1.2, abs=0.05)


def test_section_4_3_a_correlation_of_0_93_limits_recursive_estimators_but_not_acv():
    covariance, costs = problems.elastic_wave(models=(0, 7, 8, 9))
    recursive, acv = (
        gacv.GMF(gacv.Mean(covariance), costs, parents).variance([1, 2.0**30, 2.0**31, 2.0**32])
        for parents in ([0, 1, 2], [0, 0, 0])
    )
    assert 1 - 0.94**2 < recursive / covariance[0, 0] < 1 - 0.93**2
    assert acv / covariance[0, 0] == pytest.approx(ocv(covariance, 3), rel=1e-6)
    assert acv < recursive
