"""JAX's own ways to use several devices, in a process that has two."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
jax.config.update("jax_enable_x64", True)
import groupacv_jax as gacv

rng = np.random.default_rng(0)
rho, cheap = rng.uniform(0.9, 0.99, 4), rng.uniform(0.001, 0.02, 4)
covariances = np.array([[[1, r], [r, 1]] for r in rho])
costs = np.column_stack([np.ones(4), cheap])
optimum = (np.sqrt(1 - rho**2) + rho * np.sqrt(cheap)) ** 2 / 100
mesh, spec = jax.make_mesh((2,), ("scenarios",)), PartitionSpec("scenarios")
sharded = jax.device_put((covariances, costs), NamedSharding(mesh, spec))


def independent(covariance, costs):
    plan = gacv.allocate(gacv.MLBLUE(gacv.Mean(covariance), costs), budget=100.0)
    return plan.relaxed_variance, plan.estimator.variance(plan.relaxed_counts)


def tree(covariance, costs):
    plan = gacv.allocate(gacv.GRD(gacv.Mean(covariance), costs, [0]), budget=100.0, integer=False)
    return (plan.variance,)


def check(results, spread=True):
    for result in results:
        np.testing.assert_allclose(result, optimum, rtol=1e-7)
        assert not spread or result.sharding.shard_shape(result.shape) == (2,)


for best in (independent, tree):
    check(jax.jit(jax.vmap(best))(*sharded))
    mapped = jax.shard_map(jax.vmap(best), mesh=mesh, in_specs=spec, out_specs=spec)
    check(jax.jit(mapped)(*sharded))


def total(covariances, costs, budget):
    def least(covariance, costs):
        estimator = gacv.MLBLUE(gacv.Mean(covariance), costs)
        return gacv.allocate(estimator, budget=budget, integer=False).variance

    return jax.lax.psum(jax.vmap(least)(covariances, costs).sum(), "scenarios")


# The derivative by each device's own costs, and by a budget that they share.
specs = {"in_specs": (spec, spec, PartitionSpec()), "out_specs": PartitionSpec()}
slopes = jax.value_and_grad(jax.shard_map(total, mesh=mesh, **specs), (1, 2))
with jax.set_mesh(mesh):
    value, (by_costs, by_budget) = jax.jit(slopes)(*sharded, 100.0)
np.testing.assert_allclose(value, optimum.sum(), rtol=1e-7)
np.testing.assert_allclose(by_budget, -optimum.sum() / 100, rtol=1e-5)
by_cheap = rho * np.sqrt(optimum / cheap / 100)
np.testing.assert_allclose(np.asarray(by_costs)[:, 1], by_cheap, rtol=1e-4)

# A mesh with a further axis, which is left to JAX.
with jax.set_mesh(jax.make_mesh((2, 1), ("scenarios", "other"))):
    mapped = jax.shard_map(jax.vmap(tree), in_specs=spec, out_specs=spec, axis_names={"scenarios"})
    check(jax.jit(mapped)(*jax.device_put((covariances, costs), spec)))

with jax.set_mesh(mesh):
    check(jax.jit(jax.vmap(lambda *scenario: tree(*scenario)))(*sharded))
    check(gacv.sweep(tree, *sharded, chunk_size=2), spread=False)
"""


@pytest.mark.slow
def test_sharded_inputs_shard_map_and_a_sweep_under_a_mesh():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
