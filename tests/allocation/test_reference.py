"""The tuned solver against reference answers and brute force."""

import itertools

import jax
import numpy as np
import optax
import pytest
from reference import cases, ensemble
from sampling import approx, random_covariance

import groupacv_jax as gacv


def scenario(case):
    if "ensemble" in case:
        return ensemble(case["ensemble"])
    return np.array(case["covariance"]), np.array(case["costs"])


def plan_for(covariance, costs, budget):
    plan = gacv.allocate(gacv.MLBLUE(gacv.Mean(covariance), costs), budget=budget)
    counts, groups = np.asarray(plan.counts), plan.estimator.groups
    assert plan.ok and counts.dtype.kind == "i" and plan.evaluations[0] >= 1
    assert plan.cost <= budget
    assert sum(counts[k] * costs[list(groups[k])].sum() for k in np.flatnonzero(counts)) == (
        approx(plan.cost, rel=1e-14)
    )
    return plan


@pytest.mark.parametrize("name", ["published", "random"])
def test_relaxed_and_whole_plans(name):
    excess = []
    for case in cases(name):
        plan = plan_for(*scenario(case), case["budget"])
        assert plan.relaxed_variance == approx(case["relaxed_optimum"], rel=1e-6)
        assert plan.lower_bound == approx(case["relaxed_optimum"], rel=1e-6)
        assert plan.lower_bound <= plan.relaxed_variance
        variance = plan.estimator.variance(plan.counts)
        assert plan.variance == approx(variance, rel=1e-8)
        known = [case[key] for key in ("best_known", "pyapprox") if isinstance(case[key], float)]
        excess.append(plan.variance / min(known) - 1)
    assert max(excess) <= 0.02 and np.mean(excess) <= 0.002


def test_whole_plans_against_the_enumerated_optimum():
    for case in cases("exact"):
        ratio = plan_for(*scenario(case), case["budget"]).variance / case["optimum"]
        assert 1 - 1e-9 <= ratio <= 1.005


def test_whole_plans_against_brute_force():
    rng = np.random.default_rng(0)
    groups = gacv.all_groups(3)
    holds = np.array([[model in group for model in range(3)] for group in groups])
    # Only the cheapest group, model 2 alone, is not enumerated: it takes the money that is left.
    grid = np.array(
        list(itertools.product(range(5), range(12), [0], *[range(5)] * 2, range(11), range(4)))
    )
    grid = grid[(grid @ holds[:, 0] > 0) & (grid @ holds[:, 0] < 5)]
    for _ in range(20):
        covariance, budget = random_covariance(rng, 3, spread=0.4), rng.uniform(2, 4.9)
        costs = np.array([1, rng.uniform(0.35, 0.6), rng.uniform(0.02, 0.3)])
        counts = grid[grid @ (holds @ costs) <= budget]
        counts[:, 2] = (budget - counts @ (holds @ costs)) // costs[2]
        information = np.zeros((7, 3, 3))
        for one, group in zip(information, groups, strict=True):
            one[np.ix_(group, group)] = np.linalg.inv(covariance[np.ix_(group, group)])
        total = np.tensordot(counts, information, 1) + 1e-12 * np.eye(3)
        best = np.linalg.inv(total)[:, 0, 0].min()
        assert 1 - 1e-6 <= plan_for(covariance, costs, budget).variance / best <= 1.005


@pytest.mark.slow
def test_adam_alone_comes_close_on_every_kind_of_scenario_and_its_bound_is_valid():
    every = cases("random")

    def descend(covariance, costs, budget):
        estimator = gacv.MLBLUE(gacv.Mean(covariance), costs)
        options = {"optimizer": optax.adam(0.1), "polish": False, "integer": False}
        plan = gacv.allocate(estimator, budget=budget, **options)
        return plan.relaxed_variance, plan.lower_bound, plan.ok

    covariances, costs, budgets, optimum, kinds = (
        np.array([case[key] for case in every])
        for key in ("covariance", "costs", "budget", "relaxed_optimum", "kind")
    )
    variance, bound, ok = jax.device_get(jax.jit(jax.vmap(descend))(covariances, costs, budgets))
    for kind in set(kinds):
        assert np.median((variance / optimum)[kinds == kind]) <= 1.01
    # Adam can stop well short of the optimum, and the plan must then say so.
    assert np.all(variance[ok] <= optimum[ok] * (1 + 2e-6))
    assert np.all(variance >= optimum * (1 - 1e-8)) and np.all(bound <= optimum * (1 + 1e-8))
