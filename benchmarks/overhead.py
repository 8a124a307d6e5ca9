"""The time and memory that `estimate` and `combine` take beyond the models' own.

    python benchmarks/overhead.py [--runs 1e8]

Times are CPU seconds of all threads. Memory is the peak that `tracemalloc` sees, in a run apart.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return float(np.median(times))


def megabytes(work: Callable[[], Any]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def whole_studies() -> None:
    problem = gacv.problems.monomial()
    keys = iter(jax.random.split(jax.random.key(0), 100))

    def study(
        models: Any = problem.models, sampler: Any = problem.sampler, **options: Any
    ) -> gacv.Estimate:
        options = {"costs": problem.costs, "budget": 100.0, "progress": False} | options
        return gacv.estimate(models, sampler, key=next(keys), **options)

    def stored() -> None:
        with tempfile.TemporaryDirectory() as folder:
            study(store=folder)

    def alone() -> float:
        """A study's time, less that of its models and its sampler."""
        theirs = []

        def timed(function: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                start = time.process_time()
                values = function(*arguments)
                if isinstance(values, jax.Array):
                    values.block_until_ready()
                theirs.append(time.process_time() - start)
                return values

            return call

        models = [timed(model) for model in problem.models]
        return seconds(lambda: study(models, timed(problem.sampler))) - sum(theirs)

    jitted = [jax.jit(model) for model in problem.models]
    print(f"monomial study, budget 100, first in the process: {seconds(study):.2f} s")
    print(f"  once compiled, models included: {seconds(study, 21):.3f} s")
    print(f"  the library alone: {np.median([alone() for _ in range(21)]):.3f} s")
    print(f"  with jitted models: {seconds(lambda: study(jitted), 21):.3f} s")
    print(f"  with a store: {seconds(stored, 11):.3f} s")
    to_target = seconds(lambda: study(budget=None, target_error=0.002), 11)
    print(f"  to a standard error of 0.002, in place of the budget: {to_target:.3f} s")


def cheap_runs(runs: float) -> None:
    """Models that do next to nothing, so that all the time is the library's and the sampler's."""
    models = [lambda x: x[:, 0] + 3, lambda x: x[:, 0]]
    sampler = gacv.problems.monomial().sampler

    def study(runs: float) -> gacv.Estimate:
        options = {"costs": [1, 90 / runs], "budget": 100.0, "pilot": 10, "progress": False}
        return gacv.estimate(models, sampler, key=jax.random.key(0), **options)

    study(1e5)
    for size in (runs / 100, runs):
        start = time.process_time()
        made = study(size).evaluations.sum()
        each, peak = (time.process_time() - start) / made, megabytes(lambda n=size: study(n))
        print(f"{made:,} runs of a vectorised model: {1e6 * each:.3f} µs a run, {peak:.1f} MB")


def tables() -> None:
    rng = np.random.default_rng(0)
    for rows in (100_000, 1_000_000):
        table = rng.random((rows, 1)) ** np.arange(5, 0, -1)
        table[rng.random((rows, 1)) > np.logspace(-3, 0, 5)] = np.nan

        def work(table: np.ndarray = table) -> None:
            gacv.combine(table)

        print(f"combine, {rows:,} rows of 5: {seconds(work, 5):.3f} s, {megabytes(work):.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=float, default=1e8)
    arguments = parser.parse_args()
    whole_studies()
    cheap_runs(arguments.runs)
    tables()
