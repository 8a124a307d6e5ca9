"""Rare events and far tails, with and without `importance`.

    python benchmarks/rare_events.py [--studies 400] [--only darcy-8]

"width" is the median width of the 95% intervals over the true value. "gain" is how many times less
squared error there is than in a study on independent draws with `importance=False`.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special
from scipy.stats import qmc
from smooth_simulators import simulators

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)

SIMULATORS = simulators()


@functools.cache
def reference(name: str) -> np.ndarray:
    """Model 0 on 2²² Sobol points, in order."""
    simulator = SIMULATORS[name]
    engine = qmc.Sobol(simulator.dimension, seed=1)
    return np.sort(
        np.concatenate([simulator.models[0](engine.random(2**14) + 2**-31) for _ in range(256)])
    )


def simulated(name: str, kind: str, rarity: float, budget: float = 100) -> tuple[Any, ...]:
    simulator, values = SIMULATORS[name], reference(name)
    tail = values[-round(rarity * len(values)) :]
    statistic, truth = {
        "probability": (gacv.Probability(above=tail[0]), rarity),
        "quantile": (gacv.Quantile(1 - rarity), tail[0]),
        "CVaR": (gacv.CVaR(1 - rarity), tail.mean()),
    }[kind]
    return simulator.models, simulator.dimension, simulator.costs, budget, statistic, truth


def correlated(correlation: float, rarity: float = 0.01) -> tuple[Any, ...]:
    """Normal models whose inputs act as seeds, so that no surrogate can help."""

    def normal(u: np.ndarray) -> np.ndarray:
        return special.ndtri(np.clip(u * 1e6 % 1, 1e-12, 1))

    weights = np.array([correlation, np.sqrt(1 - correlation**2)])
    models = [lambda u: normal(u[:, 0]), lambda u: normal(u) @ weights]
    return models, 2, [1, 0.01], 100, gacv.Probability(above=-special.ndtri(rarity)), rarity


ROWS: dict[str, Callable[[], tuple[Any, ...]]] = {
    f"{row[0]} {row[1]} {row[2]:g}": functools.partial(simulated, *row)
    for row in [
        ("darcy-8", "probability", 0.01),
        ("darcy-32", "probability", 0.01),
        ("oscillator", "probability", 0.01),
        ("darcy-8", "probability", 0.001),
        ("oscillator", "probability", 0.001),
        ("darcy-8", "probability", 1e-4, 300),
        ("darcy-8", "quantile", 0.01),
        ("darcy-8", "CVaR", 0.01),
        ("front", "probability", 0.01),
        ("borehole", "probability", 0.2),
    ]
    if row[0] in SIMULATORS
} | {f"correlation {r}": functools.partial(correlated, r) for r in (0, 0.5, 0.7, 0.9)}


def replicate(studies: int, row: tuple[Any, ...], **options: Any) -> np.ndarray:
    """For each study its value, its interval and whether it warned."""
    models, dimension, costs, budget, statistic, _ = row
    inputs, found = gacv.Inputs.from_cube(lambda u: u, dimension), []
    for key in range(studies):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            result = gacv.estimate(
                models, inputs, costs=costs, budget=budget, statistic=statistic, key=key, **options
            )
        found.append([result.value, *result.interval(), bool(said)])
    return np.transpose(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400, help="in each row")
    parser.add_argument("--other-studies", type=int, help="likewise, without importance")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the rows' names")
    arguments = parser.parse_args()
    others = arguments.studies if arguments.other_studies is None else arguments.other_studies
    for name in (name for name in ROWS if any(part in name for part in arguments.only)):
        row, start = ROWS[name](), time.process_time()
        value, low, high, warned = replicate(arguments.studies, row)
        truth, seconds = row[-1], (time.process_time() - start) / arguments.studies
        squared, gain = np.mean((value - truth) ** 2), np.nan
        if others:
            plain = replicate(others, row, importance=False, design="random")[0]
            gain = np.mean((plain - truth) ** 2) / squared
        two_sided = np.mean(np.isfinite(high) & (low > 0))
        print(
            f"{name:30} held {np.mean((low <= truth) & (truth <= high)):6.1%}",
            f"width {np.median(high - low) / truth:<6.3g} two-sided {two_sided:4.0%}",
            f"bias {np.mean(value) / truth - 1:+.3f} error {squared**0.5 / truth:<6.3g}",
            f"gain {gain:<6.3g} warned {warned.mean():4.0%} {seconds:.2f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
