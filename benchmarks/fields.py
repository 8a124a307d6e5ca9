"""The mean of a field from three models: time beyond the models' own, memory and coverage.

    python benchmarks/fields.py [outputs ...]

Each size runs twice in a process of its own. Times are CPU seconds of all threads, and the first
study's include compiling. The noise is independent from point to point, so that one study shows how
often the intervals hold.
"""

import resource
import subprocess
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)


def measure(outputs: int) -> None:
    x, in_models = np.linspace(0, 1, outputs), 0.0

    def model(power: int) -> Callable[[np.ndarray], np.ndarray]:
        def run(seeds: np.ndarray) -> np.ndarray:
            nonlocal in_models
            start = time.process_time()
            u = np.array([np.random.default_rng(seed).random(outputs) for seed in seeds])
            values = x * u**power
            in_models += time.process_time() - start
            return values

        return run

    def sampler(key: jax.Array, n: int) -> jax.Array:
        return jax.random.bits(key, (n,))

    seconds, held = [], []
    for key in range(2):
        start, in_models = time.process_time(), 0.0
        models = [model(power) for power in (5, 4, 3)]
        result = gacv.estimate(models, sampler, costs=[1, 0.1, 0.01], budget=100.0, key=key)
        seconds.append(time.process_time() - start - in_models)
        low, high = result.interval()
        held.append(np.mean((low <= x / 6) & (x / 6 <= high)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"{outputs:7} outputs  first {seconds[0]:5.1f} s  second {seconds[1]:5.1f} s  "
        f"peak {peak:.2f} GB  intervals held {np.mean(held):.1%}  runs {result.evaluations}"
    )


if __name__ == "__main__":
    sizes = sys.argv[1:] or ["2000", "20000", "200000"]
    if len(sizes) == 1:
        measure(int(sizes[0]))
    else:
        for size in sizes:
            subprocess.run([sys.executable, __file__, size], check=True)
