"""Measurements of `allocate` and `sweep`. `run.py` takes each in a new process.

python benchmarks/plans.py '{"name": "swept", "integer": false}'
"""

import time

STARTED = time.perf_counter()

import json  # noqa: E402
import resource  # noqa: E402
import sys  # noqa: E402
from collections.abc import Callable  # noqa: E402
from pathlib import Path  # noqa: E402
from typing import Any  # noqa: E402

import jax  # noqa: E402
import numpy as np  # noqa: E402

import groupacv_jax as gacv  # noqa: E402

BUDGET = 100.0
NAVIER_STOKES = Path(__file__).resolve().parents[2] / "shared" / "data" / "navier_stokes.json"


def scenarios(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Five-model scenarios, alternately of each paper's kind. A longer list extends a shorter."""

    def pair(index: jax.Array) -> Any:
        key = jax.random.fold_in(jax.random.key(0), index)
        both = gacv.problems.close_scenario(key), gacv.problems.lkj_scenario(key)
        return jax.tree.map(lambda *arrays: jax.numpy.stack(arrays), *both)

    covariances, costs = gacv.sweep(pair, np.arange(count // 2), progress=False)
    return np.asarray(covariances).reshape(-1, 5, 5), np.asarray(costs).reshape(-1, 5)


def mesh_hierarchy(models: int) -> tuple[np.ndarray, np.ndarray]:
    """Ever coarser models: each adds an error, larger than the last, to the one before."""
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(models, 2 * models)) * np.geomspace(1e-3, 0.5, models)[:, None]
    factor = rng.normal(size=(1, 2 * models)) + np.cumsum(errors, axis=0)
    return factor @ factor.T, np.geomspace(1, 1e-4, models)


def planner(integer: bool, precision: str) -> Callable[..., Any]:
    def best(covariance: Any, costs: Any) -> tuple:
        estimator = gacv.MLBLUE(gacv.Mean(covariance, precision=precision), costs)
        plan = gacv.allocate(estimator, budget=BUDGET, integer=integer)
        return plan.variance, plan.lower_bound, plan.ok, plan.counts

    return best


def timed(work: Callable[[], Any], repeats: int) -> tuple[Any, dict[str, float]]:
    """The median time of the calls after the first, and what the first took beyond that."""
    times = []
    for _ in range(repeats + 1):
        result = None  # So that the peak memory holds one result, not two.
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    seconds = float(np.median(times[1:]))
    return result, {"seconds": seconds, "compile": max(times[0] - seconds, 0)}


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def swept(
    integer: bool, count: int = 10_000, plain: bool = False, precision: str = "double"
) -> dict:
    arguments, best = scenarios(count), planner(integer, precision)
    mapped = jax.jit(jax.vmap(best)) if plain else lambda *x: gacv.sweep(best, *x, progress=False)
    result, times = timed(lambda: mapped(*arguments), repeats=1 if count > 100_000 else 5)
    peak = peak_bytes()
    variance, bound, ok, _ = map(np.asarray, result)
    report = {
        **times,
        "each": times["seconds"] / count,
        "ok": float(ok.mean()),
        "median_gap": float(np.median(variance[ok] / bound[ok] - 1)),
        "worst_gap": float(np.max(variance[ok] / bound[ok] - 1)),
        "peak": peak,
        "data": sum(array.nbytes for array in (*arguments, *result)),
    }
    if precision == "single":
        exact = np.asarray(gacv.sweep(planner(integer, "double"), *arguments, progress=False)[0])
        error = np.abs(variance[ok] / exact[ok] - 1)
        report |= {"median_error": float(np.median(error)), "worst_error": float(error.max())}
        report["valid_bounds"] = float(np.mean(bound <= exact))
    return report


def single(models: int, max_size: int | None = None, navier_stokes: bool = False) -> dict:
    cases = [(*mesh_hierarchy(models), 100.0)]
    if navier_stokes:
        data = json.loads(NAVIER_STOKES.read_text())
        cases = [(c, data["costs"], budget) for c in data["covariances"] for budget in (1e2, 1e4)]
    groups = None if max_size is None else gacv.all_groups(models, max_size)
    reports, gaps = [], []
    for covariance, costs, budget in cases:
        plan, times = timed(
            lambda case=(covariance, costs), budget=budget: gacv.allocate(
                gacv.MLBLUE(gacv.Mean(case[0]), case[1], groups), budget=budget
            ),
            repeats=1 if models > 12 else 3,
        )
        assert plan.ok, plan.status
        reports.append(times)
        gaps.append(float(plan.variance / plan.lower_bound - 1))
    slowest = max(report["seconds"] for report in reports)
    return {**reports[0], "seconds": slowest, "worst_gap": max(gaps), "peak": peak_bytes()}


def first_plan() -> dict:
    imported = time.perf_counter() - STARTED
    ensemble = gacv.problems.monomial()
    str(gacv.allocate(gacv.MLBLUE(gacv.Mean(ensemble.covariance), ensemble.costs), budget=BUDGET))
    return {"seconds": time.perf_counter() - STARTED, "imports": imported}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    job = json.loads(sys.argv[1])
    measure = {"swept": swept, "single": single, "first_plan": first_plan}[job.pop("name")]
    print(json.dumps(measure(**job)))
