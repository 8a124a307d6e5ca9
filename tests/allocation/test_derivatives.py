"""Derivatives of the relaxed optimum against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import groupacv_jax as gacv
from groupacv_jax import problems

E = problems.monomial(powers=(5, 3, 1))
COSTS = np.array([1.0, 0.05, 0.004])
OTHER = problems.monomial(powers=(4, 3, 2)).covariance + np.diag([0, 0.004, 0])


def with_noise(matrix, noise):
    return matrix * (1 + 0.01 * noise * np.diag([0.0, 1.0, 0.5]))


def mean(p):
    return gacv.Mean(with_noise(E.covariance, p[0]))


def costs(p):
    return COSTS * jnp.stack([p[1], p[1] ** 2, 1 / p[1]])


def unconstrained(p):
    return gacv.allocate(gacv.MLBLUE(mean(p), costs(p)), budget=50 * p[2] * p[3])


def constrained(p):
    limits = {"min_evaluations": {0: 30 * p[3]}, "max_evaluations": {0: 30 * p[3], 2: 900 * p[2]}}
    estimator = gacv.MLBLUE(mean(p), costs(p))
    return gacv.allocate(estimator, budget=50 * p[2], paid={(0, 2): 3.0}, integer=False, **limits)


def targets(p):
    statistic = gacv.Mean.per_output([with_noise(E.covariance, p[0]), OTHER])
    target = [1e-4 * p[2], 1.5e-4 * p[3]]
    return gacv.allocate(gacv.MLBLUE(statistic, costs(p)), target_variance=target, integer=False)


def joint(p):
    statistic = gacv.MeanAndVariance(with_noise(E.covariance, p[0]), with_noise(E.W, p[3]), E.B)
    estimator = gacv.MLBLUE(statistic, costs(p))
    return gacv.allocate(estimator, budget=50 * p[2], objective="logdet", integer=False)


def tree(p):
    return gacv.allocate(
        gacv.GMF(mean(p), costs(p), (0, 1)), budget=50 * p[2] * p[3], integer=False
    )


@pytest.mark.slow
@pytest.mark.parametrize("plan_at", [unconstrained, constrained, targets, joint, tree])
def test_reverse_derivatives_match_differences(plan_at):
    def measures(p):
        plan = plan_at(p)
        values = {
            "variance": jnp.log(plan.relaxed_variance),
            "counts": plan.relaxed_counts / (1 + jax.lax.stop_gradient(plan.relaxed_counts)),
            "objective": plan.objective / jnp.abs(jax.lax.stop_gradient(plan.objective)),
        }
        return values, plan

    differentiate, h = jax.jit(jax.jacrev(measures, has_aux=True)), 1e-3
    derivatives, plan = differentiate(np.ones(4))
    assert plan.ok
    for i, step in enumerate(h * np.eye(4)):
        up, down = (differentiate(1 + sign * step)[1] for sign in (1, -1))
        variance = np.log(up.relaxed_variance / down.relaxed_variance) / (2 * h)
        counts = (up.relaxed_counts - down.relaxed_counts) / (1 + plan.relaxed_counts) / (2 * h)
        np.testing.assert_allclose(derivatives["variance"][..., i], variance, atol=1e-4)
        np.testing.assert_allclose(derivatives["counts"][..., i], counts, atol=2e-3)
        if plan.counts.dtype.kind == "f":
            objective = (up.objective - down.objective) / abs(plan.objective) / (2 * h)
            np.testing.assert_allclose(derivatives["objective"][i], objective, atol=1e-4)


def test_a_bad_scenario_leaves_the_gradient_of_the_others_finite():
    def total(costs, budgets):
        estimator = gacv.MLBLUE(gacv.Mean(E.covariance), costs)
        plans = jax.vmap(lambda budget: gacv.allocate(estimator, budget=budget, integer=False))
        return jnp.nansum(plans(budgets).relaxed_variance)

    value, gradient = jax.jit(jax.value_and_grad(total))(COSTS, np.array([50.0, np.nan, 0.1]))
    # The variance is proportional to the costs.
    np.testing.assert_allclose(gradient @ COSTS, value, rtol=1e-6)
