import jax
import numpy as np
import pytest
from reference import ensemble
from sampling import (
    approx,
    assert_covariance_matches,
    consecutive,
    monomial_values,
    random_covariance,
    replicated_estimates,
)

import groupacv_jax as gacv

COVARIANCE, COSTS = ensemble("monomial")
MEAN = gacv.Mean(COVARIANCE)
CHAIN, STAR = [0, 1, 2, 3], [0, 0, 0, 0]


def random_tree(rng):
    order, parents = [0, *rng.permutation(4) + 1], np.zeros(5, int)
    for place in range(1, 5):
        parents[order[place]] = order[rng.integers(place)]
    return parents[1:]


def sample_sets(kind, parents, counts):
    """z₀, z₁*, z₁, … as section 3.2 of the parametric ACV paper defines them."""
    own = [set(range(n)) for n in counts] if kind is gacv.GMF else [*map(set, consecutive(counts))]
    sets = [own[0]]
    for model, parent in enumerate(parents, 1):
        sets += [own[parent], own[model] | own[parent] if kind is gacv.GIS else own[model]]
    return sets


def variance_by_equations_13_and_14(covariance, sets):
    def share(a, b):
        return len(a & b) / (len(a) * len(b))

    pairs = list(zip(sets[1::2], sets[2::2], strict=True))
    G = [
        [share(a, c) - share(a, d) - share(b, c) + share(b, d) for c, d in pairs] for a, b in pairs
    ]
    g = np.array([share(a, sets[0]) - share(b, sets[0]) for a, b in pairs]) * covariance[0, 1:]
    inverse = np.linalg.pinv(np.array(G) * covariance[1:, 1:], rcond=1e-12)
    return covariance[0, 0] / len(sets[0]) - g @ inverse @ g


@pytest.mark.parametrize("kind", [gacv.GMF, gacv.GRD, gacv.GIS])
def test_random_trees_match_explicit_sets_in_one_compilation(kind):
    rng = np.random.default_rng(0)
    covariance = random_covariance(rng, 5)
    trees, counts = np.array([random_tree(rng) for _ in range(60)]), rng.integers(1, 9, (60, 5))

    def measure(parents, counts):
        estimator = kind(gacv.Mean(covariance), COSTS, parents)
        return estimator.variance(counts), estimator.evaluations(counts)

    variances, evaluations = jax.jit(jax.vmap(measure))(trees, counts)
    sets = [sample_sets(kind, *case) for case in zip(trees, counts, strict=True)]
    runs = [[len(s[0]), *(len(s[i] | s[i + 1]) for i in (1, 3, 5, 7))] for s in sets]
    np.testing.assert_allclose(
        variances, [variance_by_equations_13_and_14(covariance, s) for s in sets]
    )
    np.testing.assert_array_equal(evaluations, runs)


@pytest.mark.parametrize("kind", [gacv.GMF, gacv.GRD, gacv.GIS])
def test_trees_match_replicated_sampling(kind):
    parents, counts = [2, 0, 2, 3], [3, 5, 9, 20, 14]
    estimator = kind(MEAN, COSTS, parents)
    values = monomial_values(np.random.default_rng(1), 30_000, sum(counts))
    estimates = replicated_estimates(values, estimator.groups, sample_sets(kind, parents, counts))
    combined = estimates @ np.asarray(estimator.weights(counts))
    assert_covariance_matches(combined[:, None], [[estimator.variance(counts)]])
    assert estimator.evaluations([3, 0, 9, 20, 0]).tolist()[1::3] == [0, 0]
    assert not estimator.weights([3, 0, 9, 20, 0])[np.array([1, 2, 7, 8])].any()


def test_mlmc_is_the_telescoping_sum():
    counts = np.array([3, 5, 9, 20, 50])
    levels = np.eye(5) - np.eye(5, k=1)
    mlmc = gacv.GRD(MEAN, COSTS, CHAIN, alpha=-1.0)
    assert mlmc.variance(counts) == approx(np.sum(np.diag(levels @ COVARIANCE @ levels.T) / counts))
    assert mlmc.weights(counts).tolist() == [1, -1, 1, -1, 1, -1, 1, -1, 1]


def test_the_tutorial_group_structures_are_the_tree_estimators():
    counts, pairs = [3, 5, 9, 20, 50], gacv.saob_groups(5, 2)
    for grouped, tree in [
        (gacv.MLBLUE(MEAN, COSTS, pairs), gacv.GRD(MEAN, COSTS, CHAIN)),
        (gacv.NestedGroupACV(MEAN, COSTS, pairs), gacv.GMF(MEAN, COSTS, CHAIN)),
        (gacv.NestedGroupACV(MEAN, COSTS, gacv.acv_groups(5)), gacv.GMF(MEAN, COSTS, STAR)),
        (gacv.MLBLUE(MEAN, COSTS, gacv.acv_groups(5)), gacv.GIS(MEAN, COSTS, STAR)),
    ]:
        assert grouped.variance(counts) == approx(tree.variance(counts), rel=1e-9)
        np.testing.assert_array_equal(grouped.evaluations(counts), tree.evaluations(counts))


def test_the_ensemble_acv_has_the_weights_of_equation_25():
    member, counts = gacv.GMF(MEAN, COSTS, STAR), np.array([3, 5, 9, 20, 50])
    three = gacv.EnsembleACV(member, 3)
    assert three.variance(counts) == approx(member.variance(3 * counts), rel=1e-9)
    beta = np.asarray(three.weights(counts))
    assert beta @ np.asarray(three.covariance(counts)) @ beta == approx(three.variance(counts))
    assert three.cost(counts) == approx(3 * member.cost(counts))


def test_theorem_3_gives_the_same_estimate_as_an_acv():
    estimator = gacv.MLBLUE(MEAN, COSTS, gacv.saob_groups(5, 3))
    weights = estimator.weights([5, 5, 5, 7, 18])
    alpha, omega_e, omega_mu = map(np.asarray, gacv.as_acv(weights, estimator.groups))
    table = np.random.default_rng(2).normal(size=(5, 5))
    stacked = [table[k, model] for k, group in enumerate(estimator.groups) for model in group]
    assert alpha @ ((omega_e - omega_mu) * table).sum(0) == approx(np.dot(weights, stacked))
    np.testing.assert_allclose(omega_e.sum(0), 1)
    np.testing.assert_allclose(omega_mu.sum(0), [0, 1, 1, 1, 1])
    assert alpha[0] == 1 and omega_e[:, 1:].min() >= 0 and omega_mu.min() >= 0
    with pytest.raises(ValueError, match="weights of model 1 sum to"):
        gacv.as_acv([1, 0.5], [(0, 1)])


@pytest.mark.parametrize(
    ("parents", "message"),
    [
        ([2, 1, 0, 0], "has a cycle"),
        ([1, 0, 0, 0], "has a cycle"),
        ([0, 5, 0, 0], "out of range"),
        ([0, -1, 0, 0], "out of range"),
        ([0, 0.5, 0, 0], "out of range"),
        ([0, 0], "need 4 entries"),
    ],
)
def test_bad_parents(parents, message):
    with pytest.raises(ValueError, match=message):
        gacv.GMF(MEAN, COSTS, parents)


def test_traced_bad_parents_give_nan():
    trees = np.array([[2, 1, 0, 0], [0, 9, 0, 0], CHAIN])
    variances = jax.jit(jax.vmap(lambda p: gacv.GIS(MEAN, COSTS, p).variance(np.ones(5))))(trees)
    assert np.isnan(variances).tolist() == [True, True, False]
