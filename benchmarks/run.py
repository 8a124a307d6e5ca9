"""Our speed beside PyApprox's and MXMCPy's, from one run, with the quality that each reached.

    python benchmarks/run.py --peer-python PEERS/bin/python    # everything
    python benchmarks/run.py --only sweeps                     # ours alone, on JAX's default device

Each measurement runs in a new process, without JAX's persistent cache. A peer is timed on one core
and credited with perfect scaling to all of them.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import plans

import groupacv_jax as gacv

HERE = Path(__file__).resolve().parent
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
PEER_SCENARIOS = 200
# The processes that measure share an accelerator with this one, and so must not claim all of it.
os.environ |= {"JAX_ENABLE_COMPILATION_CACHE": "false", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def ours(name: str, **options: Any) -> dict:
    command = [sys.executable, str(HERE / "plans.py"), json.dumps({"name": name, **options})]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def pyapprox(python: str) -> dict[str, dict]:
    """The peer on the first scenarios of our sweep. Our estimator judges its counts."""
    covariances, costs = plans.scenarios(PEER_SCENARIOS)
    job = {"covariances": covariances.tolist(), "costs": costs.tolist(), "budget": plans.BUDGET}
    one_core = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
    output = subprocess.run(
        [python, str(HERE / "peer_pyapprox.py")],
        input=json.dumps(job).encode(),
        stdout=subprocess.PIPE,
        env=os.environ | one_core,
        check=True,
    ).stdout
    bounds = np.asarray(gacv.sweep(plans.planner(False, "double"), covariances, costs)[1])
    reports = {}
    for kind, results in json.loads(output).items():
        groups = results[0]["groups"]
        counts = np.array([result["counts"] or [0.0] * len(groups) for result in results], float)

        def variance(covariance: Any, costs: Any, counts: Any, groups: list = groups) -> Any:
            return gacv.MLBLUE(gacv.Mean(covariance), costs, groups).variance(counts)

        gaps = np.asarray(gacv.sweep(variance, covariances, costs, counts)) / bounds - 1
        ok = np.isfinite(gaps)
        reports[kind] = {
            "each": float(np.median([result["seconds"] for result in results])),
            "ok": float(ok.mean()),
            "median_gap": float(np.median(gaps[ok])),
            "worst_gap": float(np.max(gaps[ok])),
        }
    return reports


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def quality(report: dict) -> tuple[str, str]:
    return f"{report['ok']:.1%}", f"{report['median_gap']:.0e}, {report['worst_gap']:.0e}"


def sweeps(peer_python: str | None) -> None:
    peer = pyapprox(peer_python) if peer_python else {}
    header(
        "five models", "per scenario", "times PyApprox", "compiling", "solved",
        "above the bound: median, worst", "peak memory",
    )  # fmt: skip
    for kind, report in peer.items():
        each = f"{1e3 * report['each']:.1f} ms on one core"
        row(f"PyApprox SDP, {kind}", each, "1", "", *quality(report), "")
    for label, options in {
        "`sweep`, 10,000 relaxed": {"integer": False},
        "`sweep`, 10,000 whole": {"integer": True},
        "`jit(vmap)`, 1,000 relaxed": {"integer": False, "plain": True, "count": 1000},
        "`jit(vmap)`, 1,000 whole": {"integer": True, "plain": True, "count": 1000},
        "`sweep`, 100,000 relaxed": {"integer": False, "count": 100_000},
        "`sweep`, 1,000,000 relaxed": {"integer": False, "count": 1_000_000},
        "`sweep`, 10,000 relaxed, single precision": {"integer": False, "precision": "single"},
    }.items():
        report = ours("swept", **options)
        rival = peer.get("whole" if options["integer"] else "relaxed")
        ratio = f"{rival['each'] / CORES / report['each']:,.0f}" if rival else ""
        memory = f"{report['peak'] / 1e9:.2f} GB, of which data {report['data'] / 1e9:.2f}"
        times = f"{1e6 * report['each']:.1f} µs", ratio, f"{report['compile']:.1f} s"
        row(label, *times, *quality(report), memory)
    print(
        f"\nWhere single precision is ok, its variance is within {report['median_error']:.0e} of "
        f"double's at the median and {report['worst_error']:.0e} at worst. Its bound is valid in "
        f"{report['valid_bounds']:.2%} of all scenarios."
    )


def single_plans(_: str | None) -> None:
    header("one whole plan", "groups", "time", "compiling", "above the bound", "peak memory")
    cases: dict[str, dict] = {f"{n} models": {"models": n} for n in (5, 8, 12, 14, 16)}
    cases["30 models, `max_size=3`"] = {"models": 30, "max_size": 3}
    if plans.NAVIER_STOKES.exists():
        cases["Navier–Stokes, 12 models, slowest of 12 cases"] = {
            "models": 12,
            "navier_stokes": True,
        }
    for label, options in cases.items():
        report = ours("single", **options)
        groups = len(gacv.all_groups(options["models"], options.get("max_size")))
        times = f"{report['seconds']:.3g} s", f"{report['compile']:.1f} s"
        row(
            label,
            f"{groups:,}",
            *times,
            f"{report['worst_gap']:.0e}",
            f"{report['peak'] / 1e9:.2f} GB",
        )
    first = sorted((ours("first_plan") for _ in range(3)), key=lambda report: report["seconds"])[1]
    print(
        f"\nA new process prints its first five-model plan after {first['seconds']:.1f} s, of "
        f"which imports take {first['imports']:.1f} s."
    )


def script(name: str, *arguments: str) -> None:
    print(flush=True)
    subprocess.run([sys.executable, str(HERE / name), *arguments], check=True)


def main() -> None:
    sections = {
        "sweeps": sweeps,
        "plans": single_plans,
        "trees": lambda peer: script("trees.py", *(["--peer-python", peer] if peer else [])),
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--peer-python", help="a Python that has pyapprox, cvxpy and mxmcpy")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    devices = jax.local_devices()
    print(
        f"{platform.machine()}, {CORES} cores, {len(devices)} × {devices[0].device_kind}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )
    for name in arguments.only:
        sections[name](arguments.peer_python)


if __name__ == "__main__":
    main()
