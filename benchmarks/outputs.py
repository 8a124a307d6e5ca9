"""Plans for several outputs, variances and constraints: gap, time and memory.

    python benchmarks/outputs.py [--data navier_stokes.json]

The data file holds `costs` and `covariances`, one matrix per output, such as BLUEST's Navier–Stokes
data. Without it a random hierarchy of the same size stands in: 12 models and 6 outputs. Times are
CPU seconds of all threads; compiling is the first call less the second.
"""

import argparse
import json
import resource
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)


def hierarchy(models: int = 12, outputs: int = 6) -> tuple[np.ndarray, np.ndarray]:
    """Each model adds an error about twice that of the one before, at a third of its cost."""
    spread = np.random.default_rng(0).uniform(0.5, 1.5, (outputs, models))
    errors = (spread * 2.0 ** np.arange(-models, 0)) ** 2
    errors[:, 0] = 1
    shared = np.minimum.outer(np.arange(models), np.arange(models))
    return np.cumsum(errors, axis=1)[:, shared], 3.0 ** -np.arange(models)


def report(label: str, estimator: gacv.MLBLUE, repeats: int = 1, **request: Any) -> None:
    seconds = []
    for _ in range(1 + repeats):
        start = time.process_time()
        plan = jax.block_until_ready(gacv.allocate(estimator, **request))
        seconds.append(time.process_time() - start)
    solving = np.median(seconds[1:])
    gap = float(plan.objective) / float(plan.lower_bound) - 1
    print(
        f"{label:<38} ok {bool(plan.ok)!s:<5}  gap {gap:7.1e}  "
        f"compiling {seconds[0] - solving:4.1f} s  solving {solving:.3g} s",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    path = parser.parse_args().data
    if path is None:
        covariances, costs = hierarchy()
    else:
        content = json.loads(path.read_text())
        covariances, costs = np.array(content["covariances"]), np.array(content["costs"])

    estimator = gacv.MLBLUE(gacv.Mean.per_output(covariances), costs)
    print(f"{path.name if path else 'random hierarchy'}: {estimator.num_counts:,} groups")
    weights = 1 / covariances[:, 0, 0]
    request = {"budget": 100 * costs[0], "objective": "max", "target_weights": weights}
    report("largest relative variance, real", estimator, integer=False, **request)
    report("largest relative variance, whole", estimator, **request)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"peak memory of the process: {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")

    five = gacv.problems.monomial()
    mean = gacv.MLBLUE(gacv.Mean(five.covariance), five.costs)
    variance = gacv.MLBLUE(gacv.Variance(five.covariance, five.W), five.costs)
    print("monomials: 31 groups, whole plans")
    report("mean, budget 100, 20 samples paid", mean, 21, budget=100.0, paid={(0, 1, 2, 3, 4): 20})
    report("mean, target variance 1e-6", mean, 21, target_variance=1e-6)
    report("variance, budget 100", variance, 21, budget=100.0)


if __name__ == "__main__":
    main()
