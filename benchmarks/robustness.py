"""Whether cheap models that misbehave, or are many, can fool an interval or make it worse.

    python benchmarks/robustness.py [--studies 400] [--only faults many screened] [--cases diverges]

"faults" gives how often each 95% interval held, warned, and missed without a warning. Beside the
cases here it runs those of `shared/faults.py`, where that folder lies beside the project. "many"
sets `combine` with 1 to 40 cheap models beside model 0 alone, the best one, and their average.
"screened" sets a whole study with 29 cheap models beside one that is given only the best of them.
"""

import argparse
import importlib.util
import itertools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)

SHARED = Path(__file__).resolve().parents[2] / "shared" / "faults.py"
Make = Callable[[np.random.Generator], gacv.Estimate]


def holes(columns: Any, runs: Any) -> np.ndarray:
    """A table in which each column keeps only its first runs."""
    table = np.column_stack(columns).astype(float)
    return np.where(np.arange(len(table))[:, None] < np.asarray(runs), table, np.nan)


def spoilt(spoil: Callable[[np.ndarray, np.ndarray], np.ndarray], paired: int = 30) -> Make:
    """A standard normal output, and a close copy that `spoil(copy, uniform)` has been at."""

    def make(rng: np.random.Generator) -> gacv.Estimate:
        y, noise = rng.normal(size=(2, 5000))
        return gacv.combine(holes([y, spoil(y + 0.15 * noise, rng.random(5000))], [paired, 5000]))

    return make


def capped(rng: np.random.Generator) -> gacv.Estimate:
    y = rng.lognormal(sigma=1.0, size=5000)
    return gacv.combine(holes([y, np.minimum(y, 8.0)], [40, 5000]))


def claims(rng: np.random.Generator) -> gacv.Estimate:
    cause, size, noise = rng.normal(size=5000), rng.gamma(2.0, size=5000), rng.normal(size=5000)
    return gacv.combine(holes([size * (cause > 1.5), size * (cause + noise / 5 > 1.5)], [80, 5000]))


def passes(rng: np.random.Generator) -> gacv.Estimate:
    merit, noise = rng.normal(size=(2, 2000))
    return gacv.combine(holes([merit > -1.8, merit + noise / 2 > -1.9], [40, 2000]))


def upper_quantile(level: float, noise: float, paired: int) -> tuple[Make, float]:
    def make(rng: np.random.Generator) -> gacv.Estimate:
        z = rng.normal(size=(2, 5000))
        columns = np.exp(0.4 * z[0]), 2 + np.exp(0.4 * (z[0] + noise * z[1]))
        return gacv.combine(holes(columns, [paired, 5000]), gacv.Quantile(level))

    return make, np.exp(0.4 * stats.norm.ppf(level))


RATIO = gacv.Functional(lambda y: y, lambda m: m[0] / m[1])


def ratio(rng: np.random.Generator) -> gacv.Estimate:
    return gacv.combine(rng.normal(size=(40, 1, 2)) + np.array([2.0, 0.25]), RATIO)


#: Each case, with its true value.
CASES: dict[str, tuple[Make, float]] = {
    "returns -999": (spoilt(lambda x, u: np.where(u < 0.02, -999, x)), 0.0),
    "diverges a little": (spoilt(lambda x, u: np.where(u < 0.005, 25, x)), 0.0),
    "diverges both ways": (spoilt(lambda x, u: x / np.where(u < 0.03, u**4, 1)), 0.0),
    "blows up smoothly": (spoilt(lambda x, u: x + np.exp(6 * (x - 2))), 0.0),
    "is exponential": (spoilt(lambda x, u: np.exp(2.5 * x), 60), 0.0),
    "is a fifth power": (spoilt(lambda x, u: x**5, 60), 0.0),
    "is capped": (capped, np.exp(0.5)),
    "mostly zero": (claims, 2 * stats.norm.sf(1.5)),
    "nearly all pass": (passes, stats.norm.cdf(1.8)),
    "0.95 quantile, close": upper_quantile(0.95, 0.002, 50),
    "0.95 quantile, rough": upper_quantile(0.95, 0.2, 50),
    "0.99 quantile, close": upper_quantile(0.99, 0.002, 100),
    "0.99 quantile, rough": upper_quantile(0.99, 0.2, 100),
    "ratio near a pole": (ratio, 8.0),
}


class Scores(NamedTuple):
    """For each study."""

    errors: np.ndarray
    held: np.ndarray
    widths: np.ndarray
    #: Whether it warned or was refused.
    warned: np.ndarray

    @property
    def silent(self) -> np.ndarray:
        return (1 - self.held) * ~self.warned

    @property
    def squared_error(self) -> float:
        return float(np.nanmean(self.errors**2))


def scores(make: Make, truth: float, studies: int) -> Scores:
    found = []
    for seed in range(studies):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                result = make(np.random.default_rng(seed))
            except np.linalg.LinAlgError:
                raise
            except ValueError:
                found.append((np.nan, 0.0, np.nan, True))
                continue
        low, high = result.interval()
        error, held = np.mean((result.value - truth) ** 2) ** 0.5, (low <= truth) & (truth <= high)
        found.append((error, np.mean(held), np.mean(high - low), bool(said)))
    return Scores(*map(np.array, zip(*found, strict=True)))


def shared_cases(studies: int) -> dict[str, tuple[Make, float, int]]:
    """Those that take long keep the fewer studies that their file gives them."""
    if not SHARED.exists():
        return {}
    spec = importlib.util.spec_from_file_location("faults", SHARED)
    assert spec is not None and spec.loader is not None
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    cases = module.CASES.items()
    return {name: (f, truth, studies if n >= 200 else n) for name, (f, truth, n) in cases}


def faults(studies: int, words: list[str]) -> None:
    print("| case | studies | held | warned | missed in silence | two-sided | those held | error |")
    print("|---" * 8 + "|")
    cases = {name: (*case, studies) for name, case in CASES.items()} | shared_cases(studies)
    for name, (make, truth, count) in cases.items():
        if any(word in name for word in words):
            x = scores(make, truth, count)
            finite = np.isfinite(x.widths)
            with warnings.catch_warnings(action="ignore"):
                shares = (y.mean() for y in (x.held, x.warned, x.silent, finite, x.held[finite]))
                cells = " | ".join(f"{share:.1%}" for share in shares)
                print(f"| {name} | {count} | {cells} | {x.squared_error**0.5:.3g} |", flush=True)


def many_columns(kind: str, cheap: int, paired: int, rng: np.random.Generator) -> np.ndarray:
    """Model 0 and the cheap ones, best first, each with the mean 0."""
    common, own = rng.normal(size=(1000, 1)), rng.normal(size=(1000, 1 + cheap))
    if kind == "good":
        table = common + own * np.r_[0.2, 0.2 + 0.03 * np.arange(cheap)]
    elif kind == "alike":
        table = np.round(common * np.r_[0.6, np.ones(cheap)] + own * np.r_[0.8, [0.6] * cheap])
    else:
        table = own
    return holes(table.T, [paired] + [1000] * cheap)


#: What each table is set beside.
REDUCED: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "all": lambda table: table,
    "alone": lambda table: table[:, :1],
    "best": lambda table: table[:, :2],
    "average": lambda table: np.column_stack([table[:, 0], table[:, 1:].mean(axis=1)]),
}


def many_scores(kind: str, cheap: int, paired: int, use: str, studies: int) -> Scores:
    def make(rng: np.random.Generator) -> gacv.Estimate:
        return gacv.combine(REDUCED[use](many_columns(kind, cheap, paired, rng)))

    return scores(make, 0.0, studies)


def many(studies: int) -> None:
    print("| cheap models | costly runs | held | width / alone | error² / alone | beside |")
    print("|---" * 6 + "|")
    for kind, paired, cheap in itertools.product(
        ("useless", "alike", "good"), (20, 60), (1, 6, 40)
    ):
        cheap = {"good": 30, "alike": 33}.get(kind, cheap) if cheap == 40 else cheap
        ours, alone = (many_scores(kind, cheap, paired, x, studies) for x in ("all", "alone"))
        beside = ""
        if kind == "good" and cheap > 1:
            best = many_scores(kind, cheap, paired, "best", studies)
            beside = f"{ours.squared_error / best.squared_error:.2f} of the best one's error²"
        if kind == "alike" and cheap > 1:
            average = many_scores(kind, cheap, paired, "average", studies)
            beside = (
                f"{np.median(ours.widths) / np.median(average.widths):.2f} of the average's width"
            )
        print(
            f"| {cheap} {kind} | {paired} | {ours.held.mean():.1%} "
            f"| {np.median(ours.widths) / np.median(alone.widths):.2f} "
            f"| {ours.squared_error / alone.squared_error:.2f} | {beside} |",
            flush=True,
        )


def screened_study(kind: str, alone: bool) -> Make:
    """A budget of 40, and cheap models that cost 0.01. The good ones are in a random order."""
    noise = 0.2 + 0.03 * np.arange(29) if kind == "good" else np.full(29, 0.6)
    signal = float(kind != "useless")

    def sampler(key: Any, n: int) -> np.ndarray:
        return np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(size=(n, 31))

    def make(rng: np.random.Generator) -> gacv.Estimate:
        key, order = int(rng.integers(2**31)), [0] if alone else rng.permutation(29)
        cheap = [lambda z, j=j: signal * z[:, 30] + noise[j] * z[:, j] for j in order]
        models, costs = [lambda z: z[:, 30] + 0.2 * z[:, 29], *cheap], [1] + [0.01] * len(cheap)
        options: dict[str, Any] = {"budget": 40.0, "batch_size": 4096, "progress": False}
        return gacv.estimate(models, sampler, costs=costs, key=key, **options)

    return make


def screened(studies: int, words: list[str]) -> None:
    print("| cheap models | studies | held | warned | width / best alone | error² / best alone |")
    print("|---" * 6 + "|")
    for kind in ("good", "alike", "useless"):
        if any(word in kind for word in words):
            ours, best = (scores(screened_study(kind, x), 0.0, studies) for x in (False, True))
            print(
                f"| 29 {kind} | {studies} | {ours.held.mean():.1%} | {ours.warned.mean():.1%} "
                f"| {np.median(ours.widths) / np.median(best.widths):.2f} "
                f"| {ours.squared_error / best.squared_error:.2f} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400, help="in each row")
    parts = ["faults", "many", "screened"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--cases", nargs="+", default=[""], help="words in the cases' names")
    arguments = parser.parse_args()
    if "faults" in arguments.only:
        faults(arguments.studies, arguments.cases)
    if "many" in arguments.only:
        many(arguments.studies)
    if "screened" in arguments.only:
        screened(arguments.studies, arguments.cases)


if __name__ == "__main__":
    main()
