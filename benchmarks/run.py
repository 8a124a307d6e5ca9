"""Our speed beside PyApprox's and MXMCPy's, from one run, with the quality that each reached.

    python benchmarks/run.py --peer-python PEERS/bin/python    # everything
    python benchmarks/run.py --baseline CHECKOUT               # beside an earlier release
    python benchmarks/run.py --only sweeps                     # ours alone, on JAX's default device
    python benchmarks/run.py --only scripts:one sweeps:nested first:compare

Each measurement runs in a new process on one core, without JAX's persistent cache. Times are CPU
time unless a column says otherwise. A peer's is the median over the first scenarios.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import descents
import first_calls
import jax
import numpy as np
import plans
import scripts
import sweeps
import trees
from measuring import BUDGET

import groupacv_jax as gacv

HERE = Path(__file__).resolve().parent
#: The SDP takes about 15 ms a scenario, and the peers' other solvers up to a second.
SDP_SCENARIOS, SLOW_PEER_SCENARIOS = 100, 10
BASELINE_SCENARIOS = 100
MXMCPY = ("GMF", "GRD", "GIS", trees.CASE["algorithm"])

SCALE = {
    "vmap": ("`jit(vmap)`, whole", {"count": 1000, "integer": True, "plain": True}),
    "million": ("`sweep`, relaxed", {"count": 1_000_000}),
    "single": ("`sweep`, relaxed, single precision", {"count": 10_000, "precision": "single"}),
}
PLANS: dict[str, tuple[str, str, dict]] = {
    **{str(n): (f"{n} models", "one_output", {"models": n}) for n in (5, 8, 12, 14, 16)},
    "30": ("30 models, `max_size=3`", "one_output", {"models": 30, "max_size": 3}),
    "outputs-relaxed": ("12 models, six outputs, relaxed", "six_outputs", {"integer": False}),
    "outputs": ("12 models, six outputs", "six_outputs", {"integer": True}),
}
if plans.NAVIER_STOKES.exists():
    PLANS["navier-stokes"] = ("Navier–Stokes, worst of 12 cases", "each_navier_stokes_output", {})


def measure(script: str, measurement: str, checkout: Path = HERE.parent, /, **options: Any) -> dict:
    """One of our measurements, of the library in `checkout`."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, str(HERE / f"{script}.py"), measurement, json.dumps(options)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment)
    return json.loads(done.stdout)


def ask_peers(python: str, solvers: dict[str, list], budget: float) -> dict[str, list[dict]]:
    """What each solver makes of its scenarios, on one core."""
    one_core = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
    answers = {}
    for peer in sorted({peer_of(solver) for solver in solvers}):
        own = {solver: cases for solver, cases in solvers.items() if peer_of(solver) == peer}
        done = subprocess.run(
            [python, str(HERE / f"peer_{peer.lower()}.py")],
            input=json.dumps({"solvers": own, "budget": budget}, default=np.ndarray.tolist),
            stdout=subprocess.PIPE,
            env=os.environ | one_core,
            text=True,
            check=True,
        )
        answers |= json.loads(done.stdout)
    return answers


def peer_of(solver: str) -> str:
    return "MXMCPy" if solver in MXMCPY else "PyApprox"


def peer_label(solver: str) -> str:
    return f"{peer_of(solver)} {solver.partition(',')[0]}"


def judged(row: sweeps.Row, scenario: tuple, result: dict) -> float:
    """The objective of a peer's plan, by our estimator where it gives counts. NaN if it failed."""
    if result.get("counts") is None:
        return result.get("objective") or np.nan
    estimator = row.estimator(*scenario, result["groups"])
    # Both peers may spend a little more than the budget, as they round up within a tolerance.
    if estimator.cost(result["counts"]) > BUDGET * (1 + 1e-4):
        return np.nan
    return float(np.sum(estimator.variance(result["counts"])))


def line(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def header(*cells: str) -> None:
    print()
    line(*cells)
    print("|---" * len(cells) + "|")


def duration(seconds: float) -> str:
    unit, size = ("µs", 1e-6) if seconds < 1e-3 else ("ms", 1e-3) if seconds < 1 else ("s", 1)
    return f"{seconds / size:.3g} {unit}"


def memory(report: dict) -> str:
    return f"{report['peak'] / 1e9:.2f} GB"


def quality(report: dict) -> tuple[str, str]:
    gaps = report["gaps"] or [np.nan]
    return f"{report['ok']:.1%}", f"{np.median(gaps):.0e}, {np.max(gaps):.0e}"


def capped(count: int, options: argparse.Namespace) -> int:
    return min(count, options.scenarios or count)


def script_section(names: list[str], options: argparse.Namespace) -> None:
    checkouts = [HERE.parent, options.baseline] if options.baseline else [HERE.parent]
    beside = ["quickest peer", "its time", "times as fast"] * bool(options.peer_python)
    header(
        "a whole script",
        "plans",
        "solved",
        "our time",
        *["baseline"] * (len(checkouts) - 1),
        *beside,
    )
    arrays = sweeps.scenarios(capped(max(scripts.SCRIPTS[name][1] for name in names), options))
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "scenarios.npz")
        np.savez(path, *arrays)
        for name in names:
            kind, count = scripts.SCRIPTS[name]
            row, count = sweeps.ROWS[kind], capped(count, options)
            job, trials = {"name": kind, "path": path, "count": count}, []
            # Taking turns gives all the same share of the machine's slow spells.
            for _ in range(options.trials):
                reports = [measure("scripts", "whole_script", each, **job) for each in checkouts]
                theirs = [peer_script(row.peer, arrays, count, options)] if beside else []
                trials.append([report["cpu"] for report in reports] + theirs)
                solved = f"{reports[0]['ok']:.1%}"
            times = np.min(trials, axis=0)
            cells = list(map(duration, times[: len(checkouts)]))
            if beside:
                cells += [peer_label(row.peer), duration(times[-1]), f"{times[-1] / times[0]:.3g}"]
            line(row.label, f"{count:,}", solved, *cells)


def peer_script(solver: str, arrays: tuple, count: int, options: argparse.Namespace) -> float:
    """A peer's whole script. Beyond its first scenarios, each is taken to last their mean time."""
    tried = min(count, SDP_SCENARIOS if solver.startswith("SDP") else SLOW_PEER_SCENARIOS)
    scenarios = list(zip(*(array[:tried] for array in arrays), strict=True))
    first, *others = ask_peers(options.peer_python, {solver: scenarios}, BUDGET)[solver]
    return first["ended"] + (count - 1) * sum(x["ended"] - x["begun"] for x in others) / max(
        len(others), 1
    )


def descent_section(names: list[str], options: argparse.Namespace) -> None:
    count = capped(256, options)
    header(
        f"{descents.STEPS} steps of Adam in {count} scenarios", "our `variance`", "the formula",
        "ratio", "ratio with compiling", "difference",
    )  # fmt: skip
    for name in names:
        report = measure("descents", "own_descent", name=name, count=count)
        ratios = (f"{ours / plain:.2f}" for ours, plain in (report["cpu"], report["first"]))
        times = map(duration, report["cpu"])
        line(descents.CASES[name][0], *times, *ratios, f"{report['difference']:.0e}")


def sweep_section(names: list[str], options: argparse.Namespace) -> None:
    rows = {name: sweeps.ROWS[name] for name in names}
    counts = {name: capped(row.count, options) for name, row in rows.items()}
    arrays = sweeps.scenarios(max(counts.values()))
    header(
        "five models", "scenarios", "a scenario", "alone: estimator", "alone: `allocate`",
        "compiling", "solved", "above the bound: median, worst", "peak memory",
    )  # fmt: skip
    ours, earlier = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "scenarios.npz")
        np.savez(path, *arrays)
        for name, count in counts.items():
            ours[name] = report = measure("sweeps", "swept", name=name, path=path, count=count)
            times = report["cpu"] / count, report["building"], report["alone"]
            cells = map(duration, (*times, report["compile"]))
            line(rows[name].label, f"{count:,}", *cells, *quality(report), memory(report))
            if options.baseline:
                job = {"name": name, "path": path, "count": capped(BASELINE_SCENARIOS, options)}
                earlier[name] = measure("sweeps", "one_at_a_time", options.baseline, **job)
    print("\nWhere groups share samples there is no bound, and the relaxed optimum stands for it.")
    if options.peer_python:
        beside_peers(ours, list(zip(*arrays, strict=True)), options)
    if earlier:
        header("our objective above the baseline's", "scenarios", "mean", "worst")
        for name, report in earlier.items():
            count = len(report["objectives"])
            excess = np.divide(ours[name]["objectives"][:count], report["objectives"]) - 1
            line(rows[name].label, str(count), f"{excess.mean():+.3%}", f"{excess.max():+.3%}")


def beside_peers(ours: dict[str, dict], scenarios: list, options: argparse.Namespace) -> None:
    solvers = {
        solver: scenarios[: SDP_SCENARIOS if solver.startswith("SDP") else SLOW_PEER_SCENARIOS]
        for solver in (sweeps.ROWS[name].peer for name in ours)
    }
    answers = ask_peers(options.peer_python, solvers, BUDGET)
    header(
        "five models", "quickest peer", "its scenarios", "its time", "our time", "ratio",
        "it solved", "its objective above ours: least, median, worst",
    )  # fmt: skip
    for name, report in ours.items():
        row, objectives = sweeps.ROWS[name], report["objectives"]
        results = answers[row.peer]
        theirs, each = np.median([x["cpu"] for x in results]), report["cpu"] / len(objectives)
        verdict = "", "it plans for the budget alone"
        if row.peer_solves_the_same:
            found = [judged(row, *pair) for pair in zip(scenarios, results, strict=False)]
            excess = np.divide(found, objectives[: len(found)]) - 1
            solved = np.isfinite(excess)
            spread = np.quantile(excess[solved], [0, 0.5, 1]) if solved.any() else []
            verdict = f"{solved.mean():.0%}", ", ".join(f"{x:+.1%}" for x in spread)
        times = duration(theirs), duration(each), f"{theirs / each:,.0f}"
        line(row.label, peer_label(row.peer), str(len(results)), *times, *verdict)
    if "outputs" in ours:
        print("\nFor two outputs PyApprox minimises the log determinant. We compare the traces.")


def first_section(names: list[str], options: argparse.Namespace) -> None:
    beside = ("baseline", "share of the baseline") if options.baseline else ()
    header("first call, five models", "time", "on the clock", "imports before it", *beside)
    checkouts = [HERE.parent, options.baseline] if options.baseline else [HERE.parent]
    for name in names:
        # Taking turns gives both the same share of the machine's slow spells.
        trials = [
            [measure("first_calls", "first_call", checkout, name=name) for checkout in checkouts]
            for _ in range(options.trials)
        ]
        report, *others = (min(each, key=lambda x: x["cpu"]) for each in zip(*trials, strict=True))
        cells = [duration(report[key]) for key in ("cpu", "wall", "imports")]
        for earlier in others:
            cells += [duration(earlier["cpu"]), f"{report['cpu'] / earlier['cpu']:.2f}"]
        line(first_calls.LABELS[name], *cells)


def scale_section(names: list[str], options: argparse.Namespace) -> None:
    header(
        "one mean, five models", "scenarios", "a scenario", "on the clock", "compiling", "solved",
        "above the bound: median, worst", "peak memory",
    )  # fmt: skip
    note = ""
    for name in names:
        label, job = SCALE[name]
        count = capped(job["count"], options)
        report = measure("sweeps", "at_scale", **job | {"count": count})
        times = map(duration, (report["cpu"] / count, report["wall"] / count, report["compile"]))
        held = f"{memory(report)}, of which data {report['data'] / 1e9:.2f}"
        line(label, f"{count:,}", *times, *quality(report), held)
        if "errors" in report:
            note = (
                f"\nWhere single precision is ok, its variance is within "
                f"{np.median(report['errors']):.0e} of double's at the median and "
                f"{max(report['errors']):.0e} at worst. Its bound is valid in "
                f"{report['valid_bounds']:.2%} of all scenarios.\n"
            )
    print(note, end="")


def plan_section(names: list[str], _: argparse.Namespace) -> None:
    header("one whole plan", "groups", "time", "compiling", "ok", "above the bound", "peak memory")
    for name in names:
        label, measurement, job = PLANS[name]
        report = measure("plans", measurement, **job)
        times = duration(report["cpu"]), duration(report["compile"])
        verdict = "yes" if report["ok"] else "no", f"{report['gap']:.0e}"
        line(label, f"{report['groups']:,}", *times, *verdict, memory(report))


def tree_section(names: list[str], options: argparse.Namespace) -> None:
    header("search, with selection of models", "time", "times MXMCPy", "variance", "peak memory")
    if "search" in names:
        theirs = None
        if options.peer_python:
            problem, algorithm = gacv.problems.monomial(), trees.CASE["algorithm"]
            job = {algorithm: [(np.asarray(problem.covariance), np.asarray(problem.costs))]}
            [theirs] = ask_peers(options.peer_python, job, trees.CASE["budget"])[algorithm]
            variance = f"{theirs['objective'] or np.nan:.3e}"
            line(f"MXMCPy's `{algorithm}`", duration(theirs["cpu"]), "1", variance, "")
        report = measure("trees", "one_search")
        first = report["cpu"] + report["compile"]
        for label, cpu in ("compiled", report["cpu"]), ("with compiling", first):
            ratio = f"{theirs['cpu'] / cpu:,.0f}" if theirs else ""
            variance = f"{report['variance']:.3e}"
            line(f"`search`, {label}", duration(cpu), ratio, variance, memory(report))
    if "compare" in names:
        count = capped(256, options)
        report = measure("trees", "many_comparisons", count=count)
        label = f"`compare` of {len(trees.SWEPT)} algorithms in a sweep"
        line(f"{label}, a scenario", duration(report["cpu"] / count), "", "", memory(report))
        line(f"{label}, compiling", duration(report["compile"]), "", "", "")


SECTIONS = {
    "scripts": (script_section, list(scripts.SCRIPTS)),
    "sweeps": (sweep_section, list(sweeps.ROWS)),
    "first": (first_section, list(first_calls.LABELS)),
    "descents": (descent_section, list(descents.CASES)),
    "scale": (scale_section, list(SCALE)),
    "plans": (plan_section, list(PLANS)),
    "trees": (tree_section, ["search", "compare"]),
}


def read_options() -> argparse.Namespace:
    listing = "\n".join(f"  {name}: {' '.join(rows)}" for name, (_, rows) in SECTIONS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"sections and their rows:\n{listing}",
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("--peer-python", help="a Python that has pyapprox, cvxpy and mxmcpy")
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--only", nargs="+", default=list(SECTIONS), metavar="SECTION[:ROW,ROW]")
    parser.add_argument("--scenarios", type=int, help="the most scenarios in a row, for a trial")
    parser.add_argument(
        "--trials",
        type=int,
        default=3,
        help="processes for a script or first call; the least counts",
    )
    options = parser.parse_args()
    if options.trials < 1:
        parser.error("--trials must be 1 or more.")
    if options.baseline and not (options.baseline / "groupacv_jax").is_dir():
        parser.error(f"{options.baseline} has no folder groupacv_jax. Give a checkout's root.")
    if options.scenarios is not None and options.scenarios < 2:
        parser.error("--scenarios must be 2 or more.")
    options.rows = {}
    for choice in options.only:
        section, _, rows = choice.partition(":")
        known = SECTIONS[section][1] if section in SECTIONS else []
        chosen = rows.split(",") if rows else known
        if not chosen or not set(chosen) <= set(known):
            parser.error(f"--only {choice} is not known. The sections and rows are:\n{listing}")
        options.rows.setdefault(section, []).extend(chosen)
    return options


def main() -> None:
    options = read_options()
    # The processes that measure share an accelerator with this one, so none may claim all of it.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    jax.config.update("jax_enable_x64", True)
    cores = os.cpu_count()
    if hasattr(os, "sched_setaffinity"):
        # Threads that share a core each run slower, which CPU time would count against them.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        cores = 1
    devices = jax.local_devices()
    print(
        f"{platform.machine()}, {cores} core(s), {len(devices)} × {devices[0].device_kind}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )
    for section, rows in options.rows.items():
        SECTIONS[section][0](rows, options)


if __name__ == "__main__":
    main()
