"""Five statistics of two outputs from one study, the forecasts of `explain`, and a difference.

    python benchmarks/reports.py [--studies 400] [--other-studies 400]

A gain is the mean squared error of plain Monte Carlo at the same cost over that of the studies. A
forecast is the error that `explain` gives for twice the budget, over the root mean square error of
studies with that budget.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from below_the_floor import NEITHER, moments
from below_the_floor import study as study_of_a_mean
from scipy import special, stats
from smooth_simulators import simulators

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)

PIECES, COSTS, BUDGET, LIMIT = (64, 8, 3), [1, 0.04, 0.005], 200.0, 100.0
INPUTS = gacv.Inputs.from_cube(lambda u: u, 12)
STATISTICS = [
    gacv.Mean,
    gacv.StandardDeviation(),
    gacv.Quantile(0.5),
    gacv.Quantile(0.9),
    gacv.Probability(above=LIMIT),
]
DESIGNS: dict[str, dict[str, Any]] = {"default": {}, "independent draws": NEITHER}


def cantilever(pieces: int, taper: float = 0.0) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    """The tip's deflection and the greatest curvature of a beam whose stiffness and load vary."""

    def run(u: np.ndarray) -> dict[str, np.ndarray]:
        x, k = (np.arange(pieces) + 0.5) / pieces, np.arange(1, 11)[:, None]
        stiffness = np.exp(0.3 * special.ndtri(u[:, :10]) @ (np.sin(k * (3 * x + 1)) / k**1.5))
        moment = (0.5 + u[:, 10:11]) * (1 - x) + 2 * u[:, 11:12] * (1 - x) ** 2
        curvature = moment / stiffness / (1 + taper * (0.5 - x))
        deflection = np.mean(curvature * (1 - x), axis=1)
        return {"deflection": 110 * deflection, "curvature": 30 * curvature.max(axis=1)}

    return run


def table(model: Callable[[np.ndarray], dict[str, np.ndarray]], u: np.ndarray) -> np.ndarray:
    return np.column_stack(list(model(u).values()))


def plain(y: np.ndarray) -> np.ndarray:
    """The five statistics by NumPy alone."""
    quantiles = np.quantile(y, [0.5, 0.9], axis=0)
    return np.hstack([y.mean(axis=0), y.std(axis=0, ddof=1), *quantiles, (y > LIMIT).mean(axis=0)])


@functools.cache
def many_runs(pieces: int, taper: float = 0.0) -> np.ndarray:
    engine, model = stats.qmc.Sobol(12, seed=1), cantilever(pieces, taper)
    return np.vstack([table(model, engine.random(2**14) + 2.0**-31) for _ in range(64)])


def study(key: int, **options: Any) -> gacv.Estimate:
    given = {"models": list(map(cantilever, PIECES)), "costs": COSTS, "budget": BUDGET} | options
    return gacv.estimate(sampler=INPUTS, key=key, batch_size=4096, progress=False, **given)


def rms(values: list[Any], truth: Any) -> np.ndarray:
    return np.sqrt(np.mean((np.reshape(values, (len(values), -1)) - truth) ** 2, axis=0))


def held(results: list[gacv.Estimate], truth: Any) -> np.ndarray:
    low, high = np.reshape([x.interval() for x in results], (len(results), 2, -1)).swapaxes(0, 1)
    return np.mean((low <= truth) & (truth <= high), axis=0)


def lists(studies: int, others: int) -> None:
    fine, rng = many_runs(PIECES[0]), np.random.default_rng(0)
    pairs = (zip(fine.T, many_runs(pieces).T, strict=True) for pieces in PIECES[1:])
    print("correlations:", np.round([[np.corrcoef(*x)[0, 1] for x in each] for each in pairs], 3))
    truth = plain(fine)
    alone = rms([plain(rng.choice(fine, int(BUDGET))) for _ in range(10_000)], truth)
    columns, names = {}, ()
    for design, options in DESIGNS.items():
        run = functools.partial(study, statistic=STATISTICS, **options)
        results = list(map(run, range(studies)))
        doubled = [run(studies + key, budget=2 * BUDGET).value for key in range(others)]
        gains = (alone / rms([x.value for x in results], truth)) ** 2
        forecasts = np.median([x.explain().doubled_error for x in results], axis=0)
        columns[f"{design}: held"] = [f"{x:.1%}" for x in held(results, truth)]
        columns[f"{design}: gain"] = [f"{x:.3g}" for x in gains]
        columns[f"{design}: forecast"] = [f"{x:.2f}" for x in forecasts / rms(doubled, truth)]
        names = results[0].targets or ()
    print(f"| target | truth | {' | '.join(columns)} |\n" + "|---" * (2 + len(columns)) + "|")
    for name, value, *cells in zip(names, truth, *columns.values(), strict=True):
        print(f"| {name} | {value:.3g} | {' | '.join(cells)} |", flush=True)


def forecasts(studies: int, names: list[str]) -> None:
    """Beside each forecast, the same over the median error that those studies report."""
    print("| mean of | design | forecast | over the reported error |\n" + "|---" * 4 + "|")
    for name in names:
        budget = 2 * simulators()[name].budget
        for design, options in DESIGNS.items():
            run = functools.partial(study_of_a_mean, name, **options)
            forecast = np.median([run(key).explain().doubled_error for key in range(studies)])
            doubled = [run(studies + key, budget=budget) for key in range(studies)]
            (real,) = rms([x.value for x in doubled], moments(name)[0])
            reported = np.median([x.standard_error for x in doubled])
            print(
                f"| {name} | {design} | {forecast / real:.2f} | {forecast / reported:.2f} |",
                flush=True,
            )


def difference(studies: int, taper: float = 0.3) -> None:
    """Both designs on the same inputs, against a study of each. The whole cost is the same."""

    def one(pieces: int, taper: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda u: cantilever(pieces, taper)(u)["deflection"]

    def both(pieces: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        return lambda u: {"straight": one(pieces, 0)(u), "tapered": one(pieces, taper)(u)}

    def apart(key: int, taper: float) -> Any:
        return study(key, models=[one(n, taper) for n in PIECES], **NEITHER).value

    truth = np.mean(many_runs(PIECES[0], taper)[:, 0] - many_runs(PIECES[0])[:, 0])
    options = {"models": list(map(both, PIECES)), "costs": 2 * np.array(COSTS), **NEITHER}
    together = [
        study(key, budget=2 * BUDGET, **options).derive(lambda value: value[1] - value[0])
        for key in range(studies)
    ]
    two = [apart(2 * key, taper) - apart(2 * key + 1, 0) for key in range(studies)]
    (ratio,) = rms(two, truth) / rms([x.value for x in together], truth)
    print(f"a difference: {ratio:.1f} times less error; held {held(together, truth)[0]:.1%}")


def main() -> None:
    parts = ["lists", "forecasts", "difference"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400, help="for coverage and gains")
    parser.add_argument("--other-studies", type=int, default=400, help="for forecasts")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    usual = ["epidemic", "beam", "queue"]
    parser.add_argument("--simulators", nargs="+", choices=simulators(), default=usual)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if "lists" in arguments.only:
        lists(arguments.studies, arguments.other_studies)
    if "forecasts" in arguments.only:
        forecasts(arguments.other_studies, arguments.simulators)
    if "difference" in arguments.only:
        difference(arguments.studies)


if __name__ == "__main__":
    main()
