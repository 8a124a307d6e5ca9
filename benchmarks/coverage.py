"""How often `estimate`'s 95% intervals hold the truth, over replicated studies at budget 100.

    python benchmarks/coverage.py [--replications 1000] [--only monomial lognormal]

Each row compares the default, which pools the pilot with the later runs, with `unbiased=True`,
which uses the pilot for the plan and the weights only.
"""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)

BUDGET = 100.0


class Case(NamedTuple):
    models: Sequence[Callable[..., Any]]
    sampler: Callable[..., Any]
    costs: Any
    statistic: Any
    truth: float
    pilots: Sequence[int | None]


def cases() -> dict[str, Case]:
    result = {}
    for name, p in ("monomial", gacv.problems.monomial()), ("tunable", gacv.problems.tunable()):
        ensemble = p.models, p.sampler, p.costs
        result[name] = Case(*ensemble, gacv.Mean, p.means[0], (10, 20, 50))
        result[f"{name}-variance"] = Case(*ensemble, gacv.Variance, p.covariance[0, 0], (20, 50))
    # exp(z) for a standard normal z, and two cheap models that see z through more and more noise.
    models = [lambda z, s=s: np.exp(z[:, 0] + s * z[:, i]) for i, s in enumerate((0, 0.1, 0.3))]
    ensemble = models, lambda key, n: jax.random.normal(key, (n, 3)), [1, 0.1, 0.01]
    result["lognormal"] = Case(*ensemble, gacv.Mean, np.exp(0.5), (10, 20, 50))
    result["lognormal-variance"] = Case(*ensemble, gacv.Variance, np.e * (np.e - 1), (20, 50))
    return result


def replicate(case: Case, replications: int, **options: Any) -> tuple[float, np.ndarray, float]:
    """The share of intervals that held the truth, the errors, and the median half-width."""
    rows = []
    for seed in range(replications):
        result = gacv.estimate(
            case.models,
            case.sampler,
            costs=case.costs,
            budget=BUDGET,
            statistic=case.statistic,
            key=jax.random.key(seed),
            progress=False,
            **options,
        )
        rows.append((result.value - case.truth, result.interval()[1] - result.value))
    errors, widths = np.transpose(rows)
    return float(np.mean(abs(errors) <= widths)), errors, float(np.median(widths))


def main() -> None:
    known = cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=known, default=list(known))
    arguments = parser.parse_args()
    print(
        "| problem | pilot | held | half-width | RMS error | bias / RMS error "
        "| unbiased: held | unbiased: squared error, relative |\n" + "|---" * 8 + "|"
    )
    for name in arguments.only:
        for pilot in known[name].pilots:
            study = known[name], arguments.replications
            held, errors, width = replicate(*study, pilot=pilot)
            held_unbiased, errors_unbiased, _ = replicate(*study, pilot=pilot, unbiased=True)
            rms = np.sqrt(np.mean(errors**2))
            print(
                f"| {name} | {pilot} | {held:.1%} | {width:.2g} | {rms:.2g} "
                f"| {errors.mean() / rms:+.2f} | {held_unbiased:.1%} "
                f"| {np.mean(errors_unbiased**2) / rms**2:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
