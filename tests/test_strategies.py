"""The public strategies draw valid input, reach the awkward cases, and shrink."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import find, given, settings
from hypothesis import strategies as st

import groupacv_jax as gacv
from groupacv_jax import strategies

MODELS = st.shared(st.integers(1, 6), key="models")


def simplest(strategy, condition):
    return find(strategy, condition, settings=settings(max_examples=1000))


def correlation(covariance):
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    return covariance / np.outer(scale, scale)


@settings(max_examples=100)
@given(
    strategies.covariances(MODELS, decades=70),
    strategies.costs(MODELS, cheapest=1e-3, dearest=7),
    strategies.groups(MODELS, max_size=3, max_groups=5),
    st.data(),
)
def test_what_is_drawn_makes_an_estimator(covariance, costs, groups, data):
    assert gacv.MLBLUE(gacv.Mean(covariance), costs, groups).groups == groups
    assert covariance[0, 0] > 0 and np.array_equal(covariance, covariance.T)
    assert np.linalg.eigvalsh(correlation(covariance))[0] > -1e-14
    assert costs[0] == 1 and np.all((costs >= 1e-3) & (costs <= 7))
    assert len(set(groups)) == len(groups) <= 5 and max(map(len, groups)) <= 3
    counts = data.draw(strategies.counts(groups[::-1], least=2, most=9))
    assert counts.dtype.kind == "i" and set(counts) <= {0, *range(2, 10)}
    assert any(n and 0 in group for n, group in zip(counts, groups[::-1], strict=True))


@given(strategies.covariances(5, singular=False))
def test_regular_covariances_are_positive_definite(covariance):
    assert np.linalg.eigvalsh(correlation(covariance))[0] > 1e-12


def test_awkward_covariances_are_reached_and_shrink_to_their_cause():
    def found(condition):
        return simplest(strategies.covariances(3), condition)

    np.testing.assert_array_equal(found(lambda C: True), np.eye(3))
    twins = found(lambda C: C[0, 2] ** 2 == C[0, 0] * C[2, 2] > 0)
    np.testing.assert_array_equal(twins, [[1, 0, 1], [0, 1, 0], [1, 0, 1]])
    np.testing.assert_array_equal(found(lambda C: C[1, 1] == 0), np.diag([1, 0, 1]))
    wide = found(lambda C: C[1, 1] > 1e20 * C[0, 0])
    np.testing.assert_array_equal(correlation(wide).round(9), np.eye(3))
    assert found(lambda C: -1 + 1e-9 < correlation(C)[0, 1] < -0.999)[2].tolist() == [0, 0, 1]


def test_costs_groups_and_counts_shrink():
    assert simplest(strategies.costs(3), lambda costs: costs[2] < 1e-3)[:2].tolist() == [1, 1]
    assert simplest(strategies.groups(4), lambda groups: len(groups[-1]) > 1) == ((0, 1),)
    assert simplest(strategies.counts(3), lambda counts: counts[2] > 50).tolist() == [1, 0, 51]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: strategies.covariances(0), "num_models must be"),
        (lambda: strategies.covariances(2, decades=200), "decades must be"),
        (lambda: strategies.costs(2, cheapest=2), "cheapest is 2 and dearest is 1"),
        (lambda: strategies.groups(2, max_size=0), "max_size must be"),
        (lambda: strategies.counts([(1,)]), "no group with model 0"),
        (lambda: strategies.counts(3, least=5, most=4), "most must be"),
    ],
)
def test_bad_arguments_are_refused_at_once(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_hypothesis_is_optional():
    program = (
        "import sys, groupacv_jax\n"
        "print('hypothesis' in sys.modules)\n"
        "sys.modules['hypothesis'] = None\n"
        "import groupacv_jax.strategies"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "False"
    assert done.stderr.strip().endswith("which is optional: pip install hypothesis")
