"""How often 95% intervals hold the truth, and how errors compare with Monte Carlo's at equal cost.

    python benchmarks/intervals.py [--replications 1000] [--only wave lognormal/variance]

Each row is a number of whole studies, or of tables for `combine`, with the same seeds. `--only`
keeps the rows whose "ensemble/statistic/size" contains one of the given words.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)


class Ensemble(NamedTuple):
    """Models of independent standard normal inputs. Model 0 is monotone in the first alone."""

    models: Sequence[Callable[[np.ndarray], np.ndarray]]
    costs: Sequence[float]

    def sampler(self, key: Any, n: int) -> np.ndarray:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return rng.standard_normal((n, len(self.models)))

    def fine(self, first: np.ndarray) -> np.ndarray:
        """Model 0 at any array of first inputs."""
        z = np.broadcast_to(first.reshape(-1, 1), (first.size, len(self.models)))
        return np.asarray(self.models[0](z), float).reshape(first.shape)

    def table(self, runs: Sequence[int], seed: int) -> np.ndarray:
        """Nested samples, with these runs of each model."""
        z = np.random.default_rng(seed).standard_normal((max(runs), len(self.models)))
        table = np.full(z.shape, np.nan)
        for column, model, n in zip(table.T, self.models, runs, strict=True):
            column[:n] = model(z[:n])
        return table


def noisy(*shapes: Callable[[np.ndarray], np.ndarray]) -> Ensemble:
    """Three models that see the first input through more and more noise."""
    models = [
        lambda z, i=i, f=f: f(z[:, 0] + (0, 0.1, 0.3)[i] * z[:, i]) for i, f in enumerate(shapes)
    ]
    return Ensemble(models, (1, 0.1, 0.01))


def wave() -> Ensemble:
    covariance, costs = gacv.problems.elastic_wave(models=(0, 6, 7, 8, 9))
    rows = np.linalg.cholesky(covariance) * np.array([[1], [0.9], [0.8], [1.2], [0.5]])
    return Ensemble([lambda z, i=i: z @ rows[i] + 0.2 * i for i in range(5)], costs.tolist())


def events(*chances: float) -> Ensemble:
    return Ensemble([lambda z, p=p: z[:, 0] < special.ndtri(p) for p in chances], (1, 0.1, 0.01))


ENSEMBLES = {
    # Smooth, skewed and discontinuous outputs, with biased cheap models.
    "wave": wave(),
    "lognormal": noisy(np.exp, np.exp, np.exp),
    "jump": noisy(
        lambda x: x + 2 * (x > 1),
        lambda x: 0.9 * x + 1.8 * (x > 1.1),
        lambda x: x + 2 * (x > 0.8) + 1,
    ),
    "monomial": Ensemble(
        [lambda z, k=k: special.ndtr(z[:, 0]) ** k for k in range(5, 0, -1)], 0.1 ** np.arange(5)
    ),
    "three powers": Ensemble(
        [lambda z, k=k: special.ndtr(z[:, 0]) ** k for k in (5, 4, 3)], (1, 0.1, 0.01)
    ),
    # Outputs that are 0 or 1.
    "tied events": events(0.02, 0.02, 0.015),
    "nested events": events(0.02, 0.016, 0.013),
    "unrelated events": Ensemble(
        [lambda z, i=i: z[:, i] < special.ndtri(0.02) for i in range(3)], (1, 0.1, 0.01)
    ),
    "unrelated outputs": Ensemble([lambda z, i=i: z[:, i] for i in range(3)], (1, 0.1, 0.01)),
    "exceedance": Ensemble(
        [lambda z, e=e: (1 - e) * z[:, 0] + e * z[:, 1] > 2.2 for e in (0, 0.03, 0.07, 0.15)],
        (8, 4, 2, 1),
    ),
}
NESTED_RUNS = (200, 5000, 30_000)


def mean_plus_three_sigma(m: Any) -> Any:
    return m[0] + 3 * jnp.sqrt(m[1] - m[0] ** 2)


FUNCTIONAL = gacv.Functional(lambda y: jnp.stack([y, y**2]), mean_plus_three_sigma)


class Case(NamedTuple):
    statistic: Any
    truth: float
    #: Plain Monte Carlo, along the last axis.
    plain: Callable[[np.ndarray], np.ndarray]


@functools.cache
def cases(name: str) -> dict[str, Case]:
    """The statistics, with their true values from a fine rule over the first input."""
    edges = np.linspace(-9, 9, 1_800_001)
    weights, y = np.diff(special.ndtr(edges)), ENSEMBLES[name].fine((edges[1:] + edges[:-1]) / 2)
    mean = weights @ y
    sigma = np.sqrt(weights @ (y - mean) ** 2)
    q, rare = ENSEMBLES[name].fine(special.ndtri(np.array([0.9, 0.98])))

    def tail(y: np.ndarray) -> np.ndarray:
        q = np.quantile(y, 0.9, axis=-1, keepdims=True, method="inverted_cdf")
        return q[..., 0] + 10 * np.maximum(y - q, 0).mean(axis=-1)

    return {
        "mean": Case(gacv.Mean, mean, lambda y: y.mean(-1)),
        "variance": Case(gacv.Variance, sigma**2, lambda y: y.var(-1, ddof=1)),
        "sd": Case(gacv.StandardDeviation(), sigma, lambda y: y.std(-1, ddof=1)),
        "probability 0.1": Case(gacv.Probability(above=q), 0.1, lambda y: (y > q).mean(-1)),
        "probability 0.02": Case(gacv.Probability(above=rare), 0.02, lambda y: (y > rare).mean(-1)),
        "quantile 0.9": Case(gacv.Quantile(0.9), q, lambda y: np.quantile(y, 0.9, axis=-1)),
        "cvar 0.9": Case(gacv.CVaR(0.9), q + 10 * weights @ np.maximum(y - q, 0), tail),
        "mean + 3 sd": Case(FUNCTIONAL, mean + 3 * sigma, lambda y: y.mean(-1) + 3 * y.std(-1)),
    }


class Row(NamedTuple):
    ensemble: str
    statistic: str
    #: A budget for `estimate`, or the runs of each model in a table for `combine`.
    size: float | tuple[int, ...]


ROWS = [
    Row("tied events", "mean", NESTED_RUNS),
    Row("nested events", "mean", NESTED_RUNS),
    Row("unrelated events", "mean", NESTED_RUNS),
    Row("unrelated outputs", "probability 0.02", NESTED_RUNS),
    Row("exceedance", "mean", 16_000),
    Row("three powers", "mean", 8),
    Row("monomial", "variance", 100),
    Row("lognormal", "variance", 100),
    *(
        Row(name, each, size)
        for name, size in (("wave", 100), ("lognormal", (70, 200, 1000)), ("jump", (70, 200, 1000)))
        for each in ("sd", "probability 0.1", "quantile 0.9", "cvar 0.9")
    ),
    *(
        Row("wave", each, (60, 300, 900, 2000, 2000))
        for each in ("probability 0.02", "mean + 3 sd")
    ),
]


class Outcome(NamedTuple):
    """For each study: its errors, whether its intervals held, their widths, and if it warned."""

    errors: np.ndarray
    held: np.ndarray
    widths: np.ndarray
    warned: np.ndarray


def replicate(study: Callable[[int], gacv.Estimate], truth: Any, replications: int) -> Outcome:
    found = []
    for seed in range(replications):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = study(seed)
        low, high = result.interval()
        found.append(
            (result.value - truth, (low <= truth) & (truth <= high), high - low, bool(caught))
        )
    return Outcome(*map(np.array, zip(*found, strict=True)))


def run(row: Row, replications: int) -> Outcome:
    ensemble, case = ENSEMBLES[row.ensemble], cases(row.ensemble)[row.statistic]

    def study(seed: int) -> gacv.Estimate:
        if isinstance(row.size, tuple):
            return gacv.combine(ensemble.table(row.size, seed), case.statistic)
        options = {"costs": ensemble.costs, "budget": row.size, "statistic": case.statistic}
        key = jax.random.key(seed)
        return gacv.estimate(ensemble.models, ensemble.sampler, key=key, progress=False, **options)

    return replicate(study, case.truth, replications)


def plain_squared_error(row: Row, replications: int = 10_000) -> float:
    """Monte Carlo's, at the same cost."""
    ensemble, case = ENSEMBLES[row.ensemble], cases(row.ensemble)[row.statistic]
    cost = np.dot(row.size, ensemble.costs) if isinstance(row.size, tuple) else row.size
    shape = replications, int(cost / ensemble.costs[0])
    draws = np.random.default_rng(0).standard_normal(shape)
    return float(np.mean((case.plain(ensemble.fine(draws)) - case.truth) ** 2))


def wilson_width(runs: int, chance: float) -> float:
    """The median width of Wilson's interval."""
    median = int(stats.binom.median(runs, chance))
    return float(np.ptp(stats.binomtest(median, runs).proportion_ci(method="wilson")))


def ishigami(a: float, b: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2


def ishigami_indices(a: float, b: float) -> np.ndarray:
    first, second, mixed = (1 + b * np.pi**4 / 5) ** 2 / 2, a**2 / 8, 8 * b**2 * np.pi**8 / 225
    return np.array([[first, second, 0], [first + mixed, second, mixed]]) / (first + second + mixed)


def run_ishigami(replications: int, models: int = 3) -> Outcome:
    def sampler(key: Any, n: int) -> np.ndarray:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return rng.uniform(-np.pi, np.pi, (n, 3))

    def study(seed: int) -> gacv.Estimate:
        return gacv.sobol_indices(
            [ishigami(7, 0.1), ishigami(7 * 0.95, 0.1 * 1.05), ishigami(7 * 1.2, 0.1 * 0.8)][
                :models
            ],
            sampler,
            costs=[1, 0.05, 0.001][:models],
            budget=2000,
            key=jax.random.key(seed),
            progress=False,
        )

    return replicate(study, ishigami_indices(7, 0.1), replications)


def plain_ishigami(replications: int = 2000) -> float:
    """The mean squared error of the same estimators on model 0 alone, with 400 samples."""
    f, errors = ishigami(7, 0.1), []
    for a, b in np.random.default_rng(0).uniform(-np.pi, np.pi, (replications, 2, 400, 3)):
        both = np.array([f(a), f(b)])
        change = np.array([f(np.where(pick, b, a)) for pick in np.eye(3, dtype=bool)]) - both[0]
        partial = np.mean([(both[1] - both.mean()) * change, change**2 / 2], axis=-1)
        errors.append(partial / both.var() - ishigami_indices(7, 0.1))
    return float(np.mean(np.square(errors)))


def report(label: str, outcome: Outcome, plain: float, start: float, wilson: float = 0) -> None:
    width, each = np.median(outcome.widths), (time.process_time() - start) / len(outcome.held)
    print(
        f"| {label} | {len(outcome.held)} | {outcome.held.mean(axis=0).min():.1%} "
        f"| {outcome.warned.mean():.0%} "
        f"| {width:.3g}{f' ({width / wilson:.2f} of Wilson)' if wilson else ''} "
        f"| {plain / np.mean(outcome.errors**2):.3g} | {1000 * each:.0f} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--only", nargs="+", default=[""])
    arguments = parser.parse_args()
    print("| ensemble | statistic | size | studies | held | warned | median width | gain | ms |")
    print("|---" * 9 + "|")
    for row in ROWS:
        if any(word in "/".join(map(str, row)) for word in arguments.only):
            truth, plain = cases(row.ensemble)[row.statistic].truth, plain_squared_error(row)
            wilson = wilson_width(NESTED_RUNS[0], truth) if row.size == NESTED_RUNS else 0
            label, start = " | ".join(map(str, row)), time.process_time()
            report(label, run(row, arguments.replications), plain, start, wilson)
    if any(word in "ishigami/sobol" for word in arguments.only):
        plain, start = plain_ishigami(), time.process_time()
        report("ishigami | sobol | 2000", run_ishigami(arguments.replications), plain, start)


if __name__ == "__main__":
    main()
