"""What Sobol points and surrogates gain over the best that independent draws can do.

    python benchmarks/below_the_floor.py [--studies 400] [--peer-python PEERS/bin/python]

The floor is the least variance of ML-BLUE for one who knows the covariance. A gain is the floor
over a mean squared error, and "neither" is a study with both features off. "width" is the median
width of the 95% intervals over what the real error needs.
"""

import argparse
import functools
import json
import subprocess
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from intervals import Outcome, ishigami, ishigami_indices, replicate
from scipy import stats
from smooth_simulators import simulators

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)

SIMULATORS = simulators()
NEITHER: dict[str, Any] = {"design": "random", "surrogate": False}


@functools.cache
def moments(name: str) -> tuple[float, np.ndarray]:
    """Model 0's mean and the models' covariance, from a million Sobol points."""
    models, engine = SIMULATORS[name].models, stats.qmc.Sobol(SIMULATORS[name].dimension, seed=1)
    points = (engine.random(2**14) + 2.0**-31 for _ in range(64))
    values = np.hstack([[model(u) for model in models] for u in points])
    # Seeds are as good as independent however they are drawn, and that mean is known.
    return 0.0 if name == "chaotic" else values[0].mean(), np.cov(values)


def study(name: str, key: int, **options: Any) -> gacv.Estimate:
    models, dimension, costs, budget = SIMULATORS[name]
    inputs = gacv.Inputs.from_cube(lambda u: u, dimension)
    options = {"models": models, "budget": budget, "batch_size": 4096, "progress": False} | options
    return gacv.estimate(sampler=inputs, costs=costs, key=key, **options)


def squared(outcome: Outcome) -> float:
    return float(np.mean(outcome.errors**2))


def means(names: list[str], studies: int, others: int, peer: str | None) -> None:
    print("| simulator | inputs | gain | held | width | neither | mlqmcpy |\n" + "|---" * 7 + "|")
    gains = []
    for name in names:
        (truth, covariance), simulator = moments(name), SIMULATORS[name]
        oracle = gacv.MLBLUE(gacv.Mean(covariance), simulator.costs)
        floor = float(gacv.allocate(oracle, budget=simulator.budget).variance)
        ours = replicate(functools.partial(study, name), truth, studies)
        neither, theirs = (
            replicate(functools.partial(study, name, **NEITHER), truth, others),
            np.nan,
        )
        if peer:
            command = [peer, Path(__file__).with_name("peer_mlqmcpy.py"), name, str(others)]
            theirs = np.mean((np.array(json.loads(subprocess.check_output(command))) - truth) ** 2)
        gains.append(floor / np.array([squared(ours), squared(neither), theirs]))
        width = np.median(ours.widths) / (3.92 * squared(ours) ** 0.5)
        print(
            f"| {name} | {simulator.dimension} | {gains[-1][0]:.3g} | {ours.held.mean():.1%} "
            f"| {width:.2f} | {gains[-1][1]:.2g} | {gains[-1][2]:.2g} |",
            flush=True,
        )
    print("| geometric mean | | {:.3g} | | | {:.2g} | {:.2g} |".format(*stats.gmean(gains)))


def spreads(studies: int, others: int, sobol: bool) -> None:
    """Of two standard deviations, or else of the `sobol` indices."""

    def indices(key: int, **options: Any) -> gacv.Estimate:
        models = [ishigami(7 * a, 0.1 * b) for a, b in ((1, 1), (0.95, 1.05), (1.2, 0.8))]
        inputs = gacv.Inputs([stats.uniform(-np.pi, 2 * np.pi)] * 3)
        options |= {"costs": [1, 0.05, 0.001], "budget": 2000, "batch_size": 4096}
        return gacv.sobol_indices(models, inputs, key=key, progress=False, **options)

    cases: dict[str, tuple[Callable[..., gacv.Estimate], Any]] = {
        f"standard deviation of {name}": (
            functools.partial(study, name, statistic=gacv.StandardDeviation()),
            moments(name)[1][0, 0] ** 0.5,
        )
        for name in ("darcy-8", "oscillator")
        if name in SIMULATORS
    }
    if sobol:
        cases = {"Ishigami's Sobol indices": (indices, ishigami_indices(7, 0.1))}
    for label, (run, truth) in cases.items():
        ours = replicate(run, truth, studies)
        neither = replicate(functools.partial(run, **NEITHER), truth, others)
        print(
            f"{label}: {squared(neither) / squared(ours):.3g} times less squared error; held "
            f"{ours.held.mean():.1%}, and {ours.held.mean(axis=0).min():.1%} for the worst target; "
            f"warned {ours.warned.mean():.1%}",
            flush=True,
        )


def target(name: str, studies: int) -> None:
    """The error that a budget of 1,000 gives with neither feature, as a target with both."""
    errors = [study(name, key, budget=1000.0, **NEITHER).standard_error for key in range(10)]
    error = float(np.mean(np.square(errors)) ** 0.5)
    results = [study(name, key, budget=None, target_error=error) for key in range(studies)]
    ratio = np.mean([(x.value - moments(name)[0]) ** 2 for x in results]) / error**2
    print(
        f"{name} to the error {error:.3g}: mean cost {np.mean([x.cost for x in results]):.3g}, "
        f"reached in {np.mean([x.reached for x in results]):.0%}, squared error {ratio:.2f} of it"
    )


def own_work(name: str) -> None:
    """The CPU time outside the models, and the memory, as the budget grows."""
    inside = [0.0]

    def timed(model: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        def run(u: np.ndarray) -> np.ndarray:
            start, values = time.process_time(), model(u)
            inside[0] += time.process_time() - start
            return values

        return run

    models = list(map(timed, SIMULATORS[name].models))
    study(name, 0)
    for factor in (1, 10, 100):
        inside[0], start = 0.0, time.process_time()
        result = study(name, 1, models=models, budget=factor * SIMULATORS[name].budget)
        seconds = time.process_time() - start - inside[0]
        tracemalloc.start()
        study(name, 1, budget=factor * SIMULATORS[name].budget)
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        print(
            f"{name}, {result.evaluations.sum():,} runs: {seconds:.2f} s, {peak:.0f} MB", flush=True
        )


def main() -> None:
    parts = ["means", "spreads", "indices", "target", "time"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400, help="in each row")
    parser.add_argument("--other-studies", type=int, help="likewise, for neither and for the peer")
    parser.add_argument("--peer-python", help="a Python that has mlqmcpy")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--simulators", nargs="+", choices=SIMULATORS, default=list(SIMULATORS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    studies, name = arguments.studies, "darcy-8" if "darcy-8" in SIMULATORS else "beam"
    others = arguments.other_studies or studies
    if "means" in arguments.only:
        means(arguments.simulators, studies, others, arguments.peer_python)
    if "spreads" in arguments.only:
        spreads(studies, others, sobol=False)
    if "indices" in arguments.only:
        spreads(studies, others, sobol=True)
    if "target" in arguments.only:
        target(name, studies)
    if "time" in arguments.only:
        own_work(name)


if __name__ == "__main__":
    main()
