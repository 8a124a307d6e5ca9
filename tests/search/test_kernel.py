"""The lists of trees against their definitions, and the tuned step against the estimators."""

import itertools

import jax
import numpy as np
import pytest

import groupacv_jax as gacv
from groupacv_jax._search import algorithms, catalogue, kernel


def height(parents):
    """The longest way to model 0, or infinity on a cycle."""
    at = np.arange(len(parents))
    for steps in range(len(parents)):
        if not at.any():
            return steps
        at = np.array(parents)[at]
    return np.inf


def trees(name, models, select_models=False):
    shelves = algorithms.shelves(name, models, select_models)
    return {
        tuple(row) for shelf in shelves for row in catalogue.shelf_trees(shelf, models).tolist()
    }


@pytest.mark.parametrize("models", range(1, 7))
def test_the_shelves_hold_the_papers_trees(models):
    maps = [(0, *rest) for rest in itertools.product(range(models), repeat=models - 1)]
    assert trees("grdmr", models) == {tree for tree in maps if height(tree) < models}
    assert trees("gmfsr", models) == {tree for tree in maps if height(tree) <= 2}
    pairs = [(K, L) for K in range(models) for L in range(K + 1)]
    assert trees("acvkl", models) == {(0,) * (K + 1) + (L,) * (models - K - 1) for K, L in pairs}
    assert len(trees("acvis", models, True)) == 2 ** (models - 1)
    for shelf in algorithms.shelves("gmfmr", models, True):
        assert algorithms.shelf_size(shelf, models) == len(catalogue.shelf_trees(shelf, models))


@pytest.mark.parametrize(
    ("kind", "step"),
    [(gacv.GMF, kernel.nested_step), (gacv.GRD, kernel.block_step), (gacv.GIS, kernel.block_step)],
)
def test_a_step_has_the_estimators_variance_and_cost_and_never_loses(kind, step):
    rng = np.random.default_rng(0)
    correlation = np.corrcoef(rng.normal(size=(4, 6)))
    costs, budget = np.array([1.0, 0.02, 0.3, 0.1]), 100.0
    parents = np.array(sorted(trees("gmfmr", 4, True)) * 4, np.int32).T
    # So few values make many ties.
    counts = np.where(parents < 0, 1.0, rng.choice([2.0, 5.0, 11.0, 30.0], parents.shape))
    no = np.zeros(1, bool)
    ensemble = kernel.Ensemble(
        correlation[..., None], costs[:, None], no, no, costs[:, None], budget
    )

    @jax.jit
    def measure(counts):
        def one(parents, counts):
            estimator = kind(
                gacv.Mean(correlation), costs, parents[1:] * (parents[1:] > 0).astype(parents.dtype)
            )
            counts = jax.numpy.where(parents < 0, 0, counts)
            return estimator.variance(counts), estimator.cost(counts)

        return jax.vmap(one, 1)(parents, counts)

    def advance(counts, fixed):
        start = kernel.Candidates(parents, counts, fixed, counts[0])
        return jax.jit(step)(ensemble, start, np.int32(0))

    before, _ = measure(counts)
    still = advance(counts, np.ones(parents.shape, bool))
    np.testing.assert_allclose(still.variance, before, rtol=1e-12)
    moved = advance(counts, parents < 0)
    after, cost = measure(moved.counts)
    np.testing.assert_allclose(cost, budget, rtol=1e-13)
    assert np.all(after <= moved.variance * (1 + 1e-12))
    assert np.all(moved.variance <= before)
