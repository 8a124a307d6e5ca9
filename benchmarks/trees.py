"""The search over trees and models against MXMCPy: gmfmr with selection on five monomials.

    python benchmarks/trees.py [--peer-python PATH] [--scenarios 2000]

Our first call runs in a fresh process without a compilation cache, so it includes tracing and
compiling. MXMCPy uses one core, and is credited as if it used every core perfectly.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import groupacv_jax as gacv

CASE = {"budget": 20.0, "algorithm": "gmfmr", "select_models": True}
SWEPT = ["mlmc", "wrdiff", "grdsr", "grdmr", "acvis", "mfmc", "acvmf", "acvkl", "gmfsr", "gmfmr"]


def _timed(run: Callable[[], Any]) -> tuple[float, float]:
    """Seconds on the clock and of the CPU."""
    wall, cpu = time.perf_counter(), time.process_time()
    jax.block_until_ready(run())
    return time.perf_counter() - wall, time.process_time() - cpu


def _ours(scenarios: int) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    problem = gacv.problems.monomial()

    def one() -> gacv.Plan:
        return gacv.search(gacv.Mean(problem.covariance), problem.costs, **CASE)

    result = {}
    result["first_seconds"], result["first_cpu_seconds"] = _timed(one)
    result["seconds"], result["cpu_seconds"] = np.median([_timed(one) for _ in range(21)], axis=0)
    result["variance"] = float(one().variance)
    unit = 1 if sys.platform == "darwin" else 1024
    result["peak_gigabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    if not scenarios:
        return result

    def many(covariance: jax.Array, costs: jax.Array) -> dict[str, jax.Array]:
        options = {"budget": 100.0, "algorithms": SWEPT, "select_models": True}
        plans = gacv.compare(gacv.Mean(covariance), costs, **options).plans
        return {name: plan.variance for name, plan in plans.items()}

    keys = jax.random.split(jax.random.key(0), scenarios)
    batch = jax.vmap(lambda key: gacv.problems.lkj_scenario(key, 5))(keys)
    first, again = (_timed(lambda: gacv.sweep(many, *batch, progress=False)) for _ in range(2))
    result["sweep_compile_seconds"] = first[0] - again[0]
    result["sweep_seconds_each"], result["sweep_cpu_seconds_each"] = np.divide(again, scenarios)
    return result


def _run(command: list[str], given: str = "") -> dict[str, float]:
    done = subprocess.run(command, input=given, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout)


def measure(peer_python: str | None, scenarios: int = 2000) -> dict[str, Any]:
    """Our figures under `"ours"`. With a Python that has MXMCPy, its figures and the ratios too."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    ours = _run([sys.executable, __file__, "--ours-as-json", "--scenarios", str(scenarios)])
    result = {"cores": cores or 1, "ours": ours}
    if peer_python is not None:
        problem = gacv.problems.monomial()
        inputs = {
            name: np.asarray(getattr(problem, name)).tolist() for name in ("covariance", "costs")
        }
        script = Path(__file__).with_name("peer_mxmcpy.py")
        result["mxmcpy"] = peer = _run([peer_python, str(script)], json.dumps(CASE | inputs))
        credited = peer["cpu_seconds"] / result["cores"]
        result["speedup_compiled"] = credited / ours["seconds"]
        result["speedup_with_compiling"] = credited / ours["first_seconds"]
        result["variance_ratio"] = ours["variance"] / peer["variance"]
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="a Python with mxmcpy and torch")
    parser.add_argument("--scenarios", type=int, default=2000, help="in the sweep; 0 skips it")
    parser.add_argument("--ours-as-json", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    result = (
        _ours(args.scenarios) if args.ours_as_json else measure(args.peer_python, args.scenarios)
    )
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
