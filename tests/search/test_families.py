"""The lists of trees against their definitions, and the tuned step against the estimators."""

import itertools

import jax
import numpy as np
import pytest

import groupacv_jax as gacv
from groupacv_jax._allocation.arguments import read_request
from groupacv_jax._allocation.overlapping.alternation import Alternation
from groupacv_jax._allocation.overlapping.points import Points
from groupacv_jax._allocation.scope import Scope
from groupacv_jax._search import algorithms, catalogue


def height(parents):
    """The longest way to model 0, or infinity on a cycle."""
    at = np.arange(len(parents))
    for steps in range(len(parents)):
        if not at.any():
            return steps
        at = np.array(parents)[at]
    return np.inf


def trees(name, models, select_models=False):
    families = algorithms.families(name, models, select_models)
    return {
        tuple(row) for family in families for row in catalogue.family_trees(family, models).tolist()
    }


@pytest.mark.parametrize("models", range(1, 7))
def test_the_families_hold_the_papers_trees(models):
    maps = [(0, *rest) for rest in itertools.product(range(models), repeat=models - 1)]
    assert trees("grdmr", models) == {tree for tree in maps if height(tree) < models}
    assert trees("gmfsr", models) == {tree for tree in maps if height(tree) <= 2}
    pairs = [(K, L) for K in range(models) for L in range(K + 1)]
    assert trees("acvkl", models) == {(0,) * (K + 1) + (L,) * (models - K - 1) for K, L in pairs}
    assert len(trees("acvis", models, True)) == 2 ** (models - 1)
    for family in algorithms.families("gmfmr", models, True):
        assert algorithms.family_size(family, models) == len(catalogue.family_trees(family, models))


@pytest.mark.parametrize("kind", [gacv.GMF, gacv.GRD, gacv.GIS, gacv.NestedGroupACV])
def test_a_step_has_the_estimators_variance_and_cost_and_never_loses(kind):
    rng = np.random.default_rng(0)
    statistic = gacv.Mean(np.corrcoef(rng.normal(size=(4, 6))))
    costs, budget = np.array([1.0, 0.02, 0.3, 0.1]), 100.0
    parents = np.array(sorted(trees("gmfmr", 4, True)) * 4, np.int32).T
    # So few values make many ties.
    counts = np.where(parents < 0, 0.0, rng.choice([2.0, 5.0, 11.0, 30.0], parents.shape))
    choice = np.concatenate([parents, np.full_like(parents, -1), np.zeros_like(parents[:1])])
    is_tree = kind is not gacv.NestedGroupACV

    def estimator(parents):
        layout = jax.numpy.maximum(parents[1:], 0) if is_tree else gacv.saob_groups(4, 3)
        return kind(statistic, costs, layout)

    @jax.jit
    def measure(counts):
        def one(parents, counts):
            return estimator(parents).variance(counts), estimator(parents).cost(counts)

        return jax.vmap(one, 1)(parents, counts)

    @jax.jit
    def advance(fixed):
        star = estimator(np.zeros(4, np.int32))
        solver = Alternation(star._prepared(), read_request(Scope.of(star), budget=budget), False)
        start = Points.at(jax.numpy.asarray(counts), choice if is_tree else None)
        return solver.step(start._replace(fixed=fixed), jax.numpy.int32(0))

    before, _ = measure(counts)
    np.testing.assert_allclose(np.exp(advance(counts > 0).score), before, rtol=1e-12)
    moved = advance(counts < 0)
    after, cost = measure(moved.counts)
    np.testing.assert_allclose(cost, budget, rtol=1e-13)
    assert np.all(after <= np.exp(moved.score) * (1 + 1e-12))
    assert np.all(np.exp(moved.score) <= before)
