"""One plan for a large ensemble. `run.py` takes each measurement in a new process.

python benchmarks/plans.py one_output '{"models": 12}'
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from measuring import BUDGET, answer, timed

import groupacv_jax as gacv

NAVIER_STOKES = Path(__file__).resolve().parents[2] / "shared" / "data" / "navier_stokes.json"


def mesh_hierarchy(models: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Ever coarser models: each adds an error, larger than the last, to the one before."""
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(models, 2 * models)) * np.geomspace(1e-3, 0.5, models)[:, None]
    factor = rng.normal(size=(1, 2 * models)) + np.cumsum(errors, axis=0)
    return factor @ factor.T, np.geomspace(1, 1e-4, models)


def _navier_stokes() -> tuple[np.ndarray, np.ndarray]:
    data = json.loads(NAVIER_STOKES.read_text())
    return np.array(data["covariances"]), np.array(data["costs"], dtype=float)


def _measured(statistic: Any, costs: np.ndarray, groups: Any = None, **request: Any) -> dict:
    plan, times = timed(
        lambda: gacv.allocate(gacv.MLBLUE(statistic(), costs, groups), **request),
        repeats=1 if len(costs) > 8 else 5,
    )
    gap = float(plan.objective) / float(plan.lower_bound) - 1
    return times | {"ok": bool(plan.ok), "gap": gap, "groups": len(plan.counts)}


def one_output(models: int, max_size: int | None = None) -> dict:
    covariance, costs = mesh_hierarchy(models)
    groups = None if max_size is None else gacv.all_groups(models, max_size)
    return _measured(lambda: gacv.Mean(covariance), costs, groups, budget=BUDGET)


def each_navier_stokes_output() -> dict:
    """The worst figures over the six outputs, at two budgets."""
    covariances, costs = _navier_stokes()
    reports = [
        _measured(lambda covariance=covariance: gacv.Mean(covariance), costs, budget=budget)
        for covariance in covariances
        for budget in (1e2, 1e4)
    ]
    worst = {key: max(report[key] for report in reports) for key in reports[0]}
    return worst | {"ok": all(report["ok"] for report in reports)}


def six_outputs(integer: bool) -> dict:
    """The largest relative variance, for Navier–Stokes or else for six mesh hierarchies."""
    if NAVIER_STOKES.exists():
        covariances, costs = _navier_stokes()
    else:
        covariances = np.stack([mesh_hierarchy(12, seed)[0] for seed in range(6)])
        costs = mesh_hierarchy(12)[1]
    return _measured(
        lambda: gacv.Mean.per_output(covariances),
        costs,
        budget=BUDGET * costs[0],
        objective="max",
        target_weights=1 / covariances[:, 0, 0],
        integer=integer,
    )


if __name__ == "__main__":
    answer(one_output, each_navier_stokes_output, six_outputs)
