"""Bomarito, Leser, Warner and Leser on ACVs with parametrically defined estimators.

Every case has five models, so that the search compiles once.
"""

import itertools

import jax
import numpy as np
import pytest

import groupacv_jax as gacv
from groupacv_jax import problems
from groupacv_jax._search.algorithms import TREE_ALGORITHMS

MONOMIAL = problems.monomial()
CASES = {
    "no cost gap": (MONOMIAL.covariance, MONOMIAL.costs, 20.0),
    "cost gap": (MONOMIAL.covariance, 10.0 ** -np.array([0, 2, 3, 4, 5]), 20.0),
    "multilevel": (*problems.elastic_wave(models=(0, 1, 2, 3, 4)), 30.0),
    "multifidelity": (*problems.elastic_wave(models=(0, 6, 7, 8, 9)), 30.0),
}


def compare(covariance, costs, budget, select_models=True):
    return gacv.compare(
        gacv.Mean(covariance),
        costs,
        budget=budget,
        algorithms=list(TREE_ALGORITHMS),
        select_models=select_models,
    )


def excess_of_gmfmr(comparison):
    variances = {name: float(plan.variance) for name, plan in comparison.plans.items()}
    return variances["gmfmr"] / min(variances.values()) - 1


def test_figure_2_four_models_have_16_trees():
    statistic, trees = gacv.Mean(np.eye(4)), 0
    for parents in itertools.product(range(4), repeat=3):
        try:
            gacv.GMF(statistic, np.ones(4), parents)
        except ValueError:
            continue
        trees += 1
    assert trees == 16


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_figures_7_and_9_gmfmr_is_best(case):
    assert excess_of_gmfmr(compare(*CASES[case])) < 1e-9


def test_figure_8_the_best_plan_without_a_gap_drops_model_1():
    assert compare(*CASES["no cost gap"])["gmfmr"].models == (0, 2, 3, 4)


def test_figure_10_selection_drops_the_papers_models():
    comparison = compare(*CASES["multifidelity"])
    assert comparison["mlmc"].models == (0, 1, 2, 3)
    assert comparison["acvmf"].models == comparison["acvmfu"].models == (0, 2, 3)


def test_figure_16_gmfmr_with_selection_is_best_in_over_80_percent():
    keys = jax.random.split(jax.random.key(0), 40)
    scenarios = zip(*jax.device_get(gacv.sweep(problems.lkj_scenario, keys)), strict=True)
    excess = np.array([excess_of_gmfmr(compare(*scenario, 100.0)) for scenario in scenarios])
    assert np.mean(excess < 1e-6) > 0.8


def test_the_acv_papers_figure_4_10_every_estimator_gains_tenfold_on_the_hierarchy():
    comparison = compare(*CASES["multilevel"], select_models=False)
    assert all(row.gain > 10 for row in comparison)
