"""Replications of a plan: `run_plan` under `vmap`, a loop over `estimate`, and the models alone.

    python benchmarks/replications.py

The models are five monomials, which cost almost nothing and so show the library's own time most.
Times are CPU time of all threads for one replication, without compiling, which is stated apart.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import groupacv_jax as gacv
from groupacv_jax._estimators.base import sample_blocks

jax.config.update("jax_enable_x64", True)

KEYS, LOOPED = 10_000, 20
ENSEMBLE = gacv.problems.monomial()


def timed(function: Callable[[Any], Any], keys: jax.Array) -> tuple[float, float, Any]:
    """The seconds for each key, the seconds of compiling, and the result."""
    seconds, result = [], None
    for _ in range(3):
        start = time.process_time()
        result = jax.block_until_ready(function(keys))
        seconds.append(time.process_time() - start)
    return min(seconds[1:]) / len(keys), seconds[0] - min(seconds[1:]), result


def report(name: str, plan: Any) -> None:
    models, sampler = ENSEMBLE.models, ENSEMBLE.sampler
    blocks = sample_blocks(plan.estimator, plan.counts)

    def alone(key: jax.Array) -> list[jax.Array]:
        pairs = zip(blocks, jax.random.split(key, len(blocks)), strict=True)
        drawn = [(block, sampler(own, block.size)) for block, own in pairs]
        return [models[model](x).sum() for block, x in drawn for model in block.models]

    def whole(key: jax.Array) -> gacv.Estimate:
        return gacv.run_plan(plan, models, sampler, key=key)

    def loop(keys: jax.Array) -> list[Any]:
        return [gacv.estimate(models, sampler, plan=plan, key=key).value for key in keys]

    keys = jax.random.split(jax.random.key(0), KEYS)
    least, looped = timed(jax.jit(jax.vmap(alone)), keys)[0], timed(loop, keys[:LOOPED])[0]
    value, compiling, values = timed(jax.jit(jax.vmap(lambda key: whole(key).value)), keys)
    both = timed(jax.jit(jax.vmap(whole)), keys)[0]
    print(
        f"{name:12} {plan.evaluations.sum():5} runs  {1e6 * value:4.0f} µs, compiling "
        f"{compiling:.1f} s  {looped / value:4.0f} times as fast as the loop  "
        f"{value / least:.2f} times the models alone, {both / least:.2f} with the error  "
        f"variance {np.var(values) / plan.variance:.3f} of the plan's",
        flush=True,
    )


if __name__ == "__main__":
    mean, costs = gacv.Mean(ENSEMBLE.covariance), np.geomspace(1, 0.01, 5)
    for name, estimator in {
        "independent": gacv.MLBLUE(mean, costs),
        "nested": gacv.NestedGroupACV(mean, costs, gacv.saob_groups(5, 3)),
        "tree": gacv.GRD(mean, costs, [0, 1, 2, 3]),
    }.items():
        report(name, gacv.allocate(estimator, budget=50.0))
