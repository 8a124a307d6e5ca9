"""`groupacv demo`."""

import argparse
import time

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .. import problems
from .._allocation.allocate import allocate
from .._allocation.report import table
from .._allocation.sweep import sweep
from .._estimators.grouped import MLBLUE
from .._statistics.mean import Mean
from .._study import estimate
from ._arguments import count

SUMMARY = "see the library plan, estimate and sweep; needs no files"
_BUDGET = 100.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Plan a study, run one beside plain Monte Carlo, and sweep many plans."
    add = parser.add_argument
    add("--seed", type=int, default=0, metavar="N", help="for the random inputs (default: 0)")
    add("--scenarios", type=count, default=5000, metavar="N", help="to sweep (default: 5000)")


def run(args: argparse.Namespace) -> None:
    study, plain, scenarios = jax.random.split(jax.random.key(args.seed % 2**32), 3)
    _plan_wave()
    _estimate_monomial(study, plain)
    _sweep_scenarios(scenarios, args.scenarios)
    print("For models of your own, see: groupacv --help")


def _heading(text: str) -> None:
    print(text, "=" * len(text), sep="\n", flush=True)


def _plan_wave() -> None:
    _heading(f"1. Plan: ten models of an elastic wave, at a budget of {_BUDGET:g} runs of model 0")
    covariance, costs = problems.elastic_wave()
    estimator = MLBLUE(Mean(covariance), costs)
    print(f"Choosing among all {len(estimator.groups):,} groups of models.\n", flush=True)
    print(allocate(estimator, budget=_BUDGET), end="\n\n")


def _estimate_monomial(key: PRNGKeyArray, plain_key: PRNGKeyArray) -> None:
    _heading("2. Estimate: the mean of x^5, helped by the cheaper x^4, x^3, x^2 and x")
    ensemble = problems.monomial()
    result = estimate(
        ensemble.models, ensemble.sampler, costs=ensemble.costs, budget=_BUDGET, key=key
    )
    runs = int(_BUDGET / ensemble.costs[0])
    plain = np.asarray(ensemble.models[0](ensemble.sampler(plain_key, runs)))
    truth = float(ensemble.means[0])

    def row(method: str, value: float, error: float, cost: float) -> tuple[str, ...]:
        return method, f"{value:.6f}", f"{error:.6f}", f"{abs(value - truth):.6f}", f"{cost:.1f}"

    rows = [
        ("true value", f"{truth:.6f}", "", "", ""),
        row("multifidelity", float(result.value), float(result.standard_error), float(result.cost)),
        row("plain Monte Carlo", plain.mean(), plain.std(ddof=1) / runs**0.5, _BUDGET),
    ]
    print(*table(("", "mean", "standard error", "actual error", "cost"), rows), sep="\n")
    low, high = map(float, result.interval(0.95))
    print(f"\n95% interval: {low:.6f} to {high:.6f}. The cost includes the pilot.\n")


def _gain(covariance: Array, costs: Array) -> tuple[Array, Array]:
    plan = allocate(MLBLUE(Mean(covariance), costs), budget=_BUDGET, integer=False)
    return covariance[0, 0] * costs[0] / _BUDGET / plan.variance, plan.ok


def _sweep_scenarios(key: PRNGKeyArray, size: int) -> None:
    _heading(f"3. Sweep: the best plan for each of {size:,} random ensembles of five models")
    scenarios = jax.jit(jax.vmap(problems.close_scenario))(jax.random.split(key, size))
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        gain, ok = jax.block_until_ready(sweep(_gain, *scenarios))
        seconds.append(time.perf_counter() - start)
    low, median, high = np.nanpercentile(gain, [10, 50, 90])
    print(
        f"{np.sum(ok):,} plans proven optimal, before rounding, in {seconds[1]:.2f} s "
        f"({seconds[0]:.1f} s the first time, with compiling).\n"
        f"Their variance is typically {median:.1f} times less than Monte Carlo's at equal cost; "
        f"in 80%, {low:.1f} to {high:.1f} times.\n"
    )
