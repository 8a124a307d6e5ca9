"""`multilevel` beside Giles's algorithm, at equal targets for the total error.

    python benchmarks/levels.py [--studies 200] [--only euler]

Giles's algorithm is written here in its usual form: 100 first samples on each of three levels, and
rates that are fitted as it goes. Both pay for every run, a difference's coarse one included.
"error" is the mean squared error against the exact limit, over the target's square. "rates" is how
often the fitted α and β were within two standard errors of the known ones.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special
from scipy.stats import qmc

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)

RATE, VOLATILITY, STRIKE = 0.05, 0.2, 100.0


class Problem(NamedTuple):
    model: Callable[[int, np.ndarray], np.ndarray]
    #: From a generator, a number of samples and the finest level.
    draw: Callable[[np.random.Generator, int, int], np.ndarray]
    limit: Callable[[], float]
    targets: tuple[float, float]
    rates: tuple[float, float]
    inputs: gacv.Inputs | None = None


def price(level: int, noise: np.ndarray, milstein: bool = False) -> np.ndarray:
    """A share's price after a year of 2**level steps."""
    h = 2.0**-level
    dw = noise.reshape(len(noise), 2**level, -1).sum(axis=2) / np.sqrt(noise.shape[1])
    steps = 1 + RATE * h + VOLATILITY * dw + milstein * VOLATILITY**2 / 2 * (dw**2 - h)
    return STRIKE * steps.prod(axis=1)


def call(level: int, noise: np.ndarray, milstein: bool = False) -> np.ndarray:
    return np.exp(-RATE) * np.maximum(price(level, noise, milstein) - STRIKE, 0)


def digital(level: int, noise: np.ndarray) -> np.ndarray:
    return np.exp(-RATE) * (price(level, noise) > STRIKE)


def paths(rng: np.random.Generator, n: int, level: int) -> np.ndarray:
    return rng.standard_normal((n, 2**level))


def black_scholes(of_digital: bool = False) -> float:
    d = RATE / VOLATILITY - VOLATILITY / 2
    paid = np.exp(-RATE) * special.ndtr(d)
    return paid if of_digital else STRIKE * (special.ndtr(d + VOLATILITY) - paid)


def darcy(level: int, u: np.ndarray) -> np.ndarray:
    """The flux through a rod of lognormal conductivity, on 2**(level + 1) cells."""
    k, cells = np.arange(1, u.shape[1] + 1), 2 ** (level + 1)
    modes = np.cos(np.pi * np.outer(k - 0.5, (np.arange(cells) + 0.5) / cells))
    return 1 / np.exp(-special.ndtri(u) / k @ modes).mean(axis=1)


@functools.cache
def darcy_limit() -> float:
    u = qmc.Sobol(8, seed=1).random_base2(22) + 2.0**-31
    fine = np.mean([darcy(4, part).mean() for part in np.split(u, 256)])
    return fine + np.mean(darcy(9, u[: 2**14]) - darcy(4, u[: 2**14]))


def cube(rng: np.random.Generator, n: int, level: int) -> np.ndarray:
    return rng.random((n, 8))


PROBLEMS = {
    "euler": Problem(call, paths, black_scholes, (0.1, 0.03), (1, 1)),
    "milstein": Problem(
        functools.partial(call, milstein=True), paths, black_scholes, (0.1, 0.03), (1, 2)
    ),
    "digital": Problem(digital, paths, lambda: black_scholes(True), (0.008, 0.003), (1, 0.5)),
    "darcy": Problem(darcy, cube, darcy_limit, (0.01, 0.002), (2, 4)),
    "darcy, Inputs": Problem(
        darcy, cube, darcy_limit, (0.01, 0.002), (2, 4), gacv.Inputs.from_cube(lambda u: u, 8)
    ),
}


def giles(problem: Problem, target: float, seed: int, first: int = 100) -> tuple[float, float]:
    """The estimate and its cost. A quarter of the squared error is left to the bias."""
    rng, sums, more = np.random.default_rng(seed), np.zeros((3, 3)), np.full(3, first)
    alpha = beta = 0.0
    while more.any():
        for level in np.flatnonzero(more):
            x = problem.draw(rng, int(more[level]), level)
            d = problem.model(level, x) - (problem.model(level - 1, x) if level else 0)
            sums[level] += len(d), d.sum(), d @ d
        n, levels = sums[:, 0], np.arange(len(sums))
        means = np.abs(sums[:, 1] / n)
        variances = np.maximum(sums[:, 2] / n - means**2, 0)
        for level in levels[2:]:
            means[level] = max(means[level], means[level - 1] / 2**alpha / 2)
            variances[level] = max(variances[level], variances[level - 1] / 2**beta / 2)
        alpha, beta = (
            max(-np.polyfit(levels[1:], np.log2(np.maximum(x[1:], 1e-12)), 1)[0], 0.5)
            for x in (means, variances)
        )

        def wanted(variances: np.ndarray) -> np.ndarray:
            costs = 2.0 ** np.arange(len(variances)) * np.r_[1, [1.5] * (len(variances) - 1)]
            total = np.sqrt(variances * costs).sum() / (0.75 * target**2)
            return np.ceil(np.sqrt(variances / costs) * total)

        more = np.maximum(wanted(variances) - n, 0)
        remainder = np.max(
            means[:-4:-1][: len(n) - 1] / 2 ** (alpha * np.arange(min(3, len(n) - 1)))
        )
        if np.all(more <= 0.01 * n) and remainder / (2**alpha - 1) > target / 2 and len(n) < 16:
            sums = np.vstack([sums, np.zeros(3)])
            more = np.maximum(wanted(np.append(variances, variances[-1] / 2**beta)) - sums[:, 0], 0)
    costs = 2.0 ** np.arange(len(sums)) * np.r_[1, [1.5] * (len(sums) - 1)]
    return np.sum(sums[:, 1] / sums[:, 0]), sums[:, 0] @ costs


def ours(problem: Problem, target: float, seed: int) -> gacv.Estimate:
    def sampler(key: Any, n: int, level: int) -> np.ndarray:
        return problem.draw(np.random.default_rng(np.asarray(jax.random.key_data(key))), n, level)

    options = {"cost": lambda level: 2.0**level, "target_error": target, "key": seed}
    return gacv.multilevel(problem.model, problem.inputs or sampler, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200, help="in each row")
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.only:
        problem = PROBLEMS[name]
        for target in problem.targets:
            limit, start = problem.limit(), time.process_time()
            results = [ours(problem, target, seed) for seed in range(arguments.studies)]
            seconds = (time.process_time() - start) / arguments.studies
            values, costs = np.transpose(
                [giles(problem, target, k) for k in range(arguments.studies)]
            )
            value, low, high, cost = np.transpose(
                [(x.value, *x.interval(), x.cost) for x in results]
            )
            rates = np.array(
                [(x.convergence.bias_rate, x.convergence.variance_rate) for x in results]
            )
            agree = np.mean(np.abs(rates[..., 0] - problem.rates) <= 2 * rates[..., 1], axis=0)
            (alpha, beta), (ratio, runs) = (
                np.nanmedian(rates, axis=0),
                (cost.mean() / costs.mean(), len(cost)),
            )
            noise = np.hypot(cost.std() / cost.mean(), costs.std() / costs.mean()) / runs**0.5
            print(
                f"{name:13} {target:<5g} cost over Giles's {ratio:.2f} ± {ratio * noise:.2f}",
                f"error {np.mean((value - limit) ** 2) / target**2:.2f}",
                f"(his {np.mean((values - limit) ** 2) / target**2:.2f})",
                f"held {np.mean((low <= limit) & (limit <= high)):.1%}",
                f"reached {np.mean([x.reached for x in results]):.0%}",
                f"levels {np.mean([len(x.models) for x in results]):.1f}",
                f"extrapolated {np.mean([x.convergence.extrapolated for x in results]):.0%}",
                "alpha {:.2f} ± {:.2f} beta {:.2f} ± {:.2f}".format(*alpha, *beta),
                "rates {:.0%} {:.0%}".format(*agree),
                f"{seconds:.2f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
