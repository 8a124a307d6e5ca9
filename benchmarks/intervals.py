"""How often `estimate`'s 95% intervals hold the truth, over replicated studies at budget 100.

    python benchmarks/intervals.py [--replications 1000] [--only monomial lognormal]

"pooled" is the default and "unbiased" is `unbiased=True`. "predicted" is the usual practice: plan
from the pilot's sample covariance, throw the pilot away, and report the variance that it predicts.
"""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)

BUDGET = 100.0
#: The problem, the statistic, the method and the pilot.
ROWS = [
    *(("monomial", gacv.Mean, "pooled", pilot) for pilot in (10, 20, 50)),
    ("monomial", gacv.Mean, "unbiased", 20),
    ("monomial", gacv.Mean, "predicted", 20),
    *(("tunable", gacv.Mean, "pooled", pilot) for pilot in (10, 20, 50)),
    ("lognormal", gacv.Mean, "pooled", 20),
    ("monomial", gacv.Variance, "pooled", 20),
    ("tunable", gacv.Variance, "pooled", 20),
    ("lognormal", gacv.Variance, "pooled", 20),
]


class Problem(NamedTuple):
    models: Sequence[Callable[..., Any]]
    sampler: Callable[..., Any]
    costs: np.ndarray
    mean: float
    variance: float


def problem_named(name: str) -> Problem:
    if name != "lognormal":
        p = getattr(gacv.problems, name)()
        return Problem(p.models, p.sampler, p.costs, p.means[0], p.covariance[0, 0])
    # exp(z) for a standard normal z, and two cheap models that see z through more and more noise.
    return Problem(
        [lambda z, i=i, s=s: np.exp(z[:, 0] + s * z[:, i]) for i, s in enumerate((0, 0.1, 0.3))],
        lambda key, n: jax.random.normal(key, (n, 3)),
        np.array([1, 0.1, 0.01]),
        np.exp(0.5),
        np.e * (np.e - 1),
    )


def study(problem: Problem, statistic: Any, method: str, pilot: int, seed: int) -> tuple[Any, Any]:
    """The estimate, and half the width of its interval."""
    models, sampler, costs, _, _ = problem
    key = jax.random.key(seed)
    if method == "predicted":
        inputs = np.asarray(sampler(key, pilot))
        moments = statistic.from_pilot(np.stack([model(inputs) for model in models], axis=1))
        plan = gacv.allocate(gacv.MLBLUE(moments, costs), budget=BUDGET - pilot * costs.sum())
        result = gacv.estimate(models, sampler, plan=plan, key=key, progress=False)
        return result.value, stats.norm.ppf(0.975) * float(plan.variance) ** 0.5
    options = {"statistic": statistic, "pilot": pilot, "unbiased": method == "unbiased"}
    result = gacv.estimate(
        models, sampler, costs=costs, budget=BUDGET, key=key, progress=False, **options
    )
    return result.value, result.interval()[1] - result.value


def main() -> None:
    names = list(dict.fromkeys(row[0] for row in ROWS))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    arguments = parser.parse_args()
    print("| problem | statistic | method | pilot | held | median half-width | RMS error | bias |")
    print("|---" * 8 + "|")
    for name, statistic, method, pilot in (row for row in ROWS if row[0] in arguments.only):
        problem, seeds = problem_named(name), range(arguments.replications)
        values, widths = np.transpose([study(problem, statistic, method, pilot, s) for s in seeds])
        errors = values - (problem.mean if statistic is gacv.Mean else problem.variance)
        print(
            f"| {name} | {statistic.__name__.lower()} | {method} | {pilot} "
            f"| {np.mean(abs(errors) <= widths):.1%} | {np.median(widths):.3g} "
            f"| {np.mean(errors**2) ** 0.5:.3g} | {errors.mean():+.1g} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
