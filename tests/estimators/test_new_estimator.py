"""A new estimator takes a few dozen lines, and then has the best weights and plans."""

import jax
import jax.numpy as jnp
import numpy as np

import groupacv_jax as gacv


class AntitheticControlVariate(gacv.AbstractEstimator):
    """Both models on `counts[0]` samples, and model 1 on `counts[1]` antithetic pairs."""

    groups = ((0, 1), (1,))
    num_counts = 2
    costs: jax.Array
    models: jax.Array
    #: The correlation of model 1's two runs in a pair.
    mirrored: jax.Array

    def covariance(self, counts):
        pair = self.models[1, 1] * (1 + self.mirrored) / 2
        return jax.scipy.linalg.block_diag(self.models / counts[0], pair / counts[1])

    def evaluations(self, counts):
        return jnp.stack([counts[0], counts[0] + 2 * counts[1]])


def test_it_has_the_weights_and_the_plan_of_the_closed_form():
    rho, cost, mirrored, budget = 0.9, 0.05, -0.6, 30.0
    models = jnp.array([[1, rho], [rho, 1]])
    estimator = AntitheticControlVariate(jnp.array([1, cost]), models, jnp.array(mirrored))

    def weight(n, pairs):
        return rho / (1 + n * (1 + mirrored) / (2 * pairs))

    def variance(n, pairs):
        return (1 - rho * weight(n, pairs)) / n

    alpha = weight(10, 40)
    np.testing.assert_allclose(estimator.weights([10, 40]), [1, -alpha, alpha])
    plan = gacv.allocate(estimator, budget=budget)
    assert plan.ok and plan.cost <= budget
    np.testing.assert_allclose(plan.variance, variance(*plan.counts.tolist()))
    n = np.arange(1, 29)
    assert plan.variance <= 1.005 * variance(n, (budget - n * (1 + cost)) // (2 * cost)).min()
    n = np.linspace(1, 28, 10_000)
    best = variance(n, (budget - n * (1 + cost)) / (2 * cost)).min()
    np.testing.assert_allclose(plan.relaxed_variance, best, rtol=1e-6)
