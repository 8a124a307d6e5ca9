"""Intervals from rows that come in clusters, from a finite pool, or were chosen on purpose.

    python benchmarks/chosen_rows.py [--studies 400]

"width" is the median width of the 95% intervals over what the real error needs. "ignored" is how
often they hold when `combine` is not told of the design.
"""

import argparse
import itertools
import warnings
from typing import Any

import jax
import numpy as np

import groupacv_jax as gacv

jax.config.update("jax_enable_x64", True)

TOPICS, MEAN_SIZE = 60, 10


def labelled(
    rng: np.random.Generator, clusters: str, chosen: bool, finite: bool, passes: bool = False
) -> tuple[np.ndarray, dict[str, Any], float]:
    """A table of a label and a judge, the arguments that say how it was made, and the truth.

    `clusters` is "" for independent rows. Otherwise topics have lognormal sizes, and labels go to
    "whole" topics, to "half" of the rows in some topics, or to "rows" anywhere.
    """
    sizes = np.ceil(MEAN_SIZE * rng.lognormal(-0.3, 0.7, TOPICS)).astype(int)
    topic = np.repeat(np.arange(TOPICS), sizes) if clusters else np.arange(TOPICS * MEAN_SIZE)
    shared = rng.normal(size=(2, topic[-1] + 1))[:, topic]
    quality, slip = (shared + rng.normal(size=shared.shape)) / np.sqrt(2)
    judge = quality + 0.6 * slip
    label = 1.0 * (quality > 0) if passes else np.exp(quality / 2)
    by = np.arange(len(topic)) if clusters == "rows" else topic
    score = np.bincount(by, judge) / np.bincount(by)
    share = 0.5 if finite else 0.25
    chance = np.clip(share * np.exp(0.8 * score - 0.3), 0.08, 1) if chosen else 0 * score + share
    chance, ran = chance[by], (rng.random(len(chance)) < chance)[by]
    if clusters == "half":
        chance, ran = chance / 2, ran & (rng.random(len(ran)) < 0.5)
    options = {"chances": chance} if chosen else {}
    options |= {"cluster_by": topic} if clusters else {}
    truth = label.mean() if finite else 0.5 if passes else np.exp(1 / 8)
    return np.c_[np.where(ran, label, np.nan), judge], options | {"finite": finite}, truth


def score(studies: int, *design: Any, told: bool = True) -> tuple[float, float]:
    """The share of the intervals that hold, and their width."""
    found = []
    for seed in range(studies):
        table, options, truth = labelled(np.random.default_rng(seed), *design)
        result = gacv.combine(table, **options if told else {})
        found.append(np.array([result.value, *result.interval()]) - truth)
    error, low, high = np.transpose(found)
    needed = 2 * np.quantile(np.abs(error), 0.95)
    return np.mean((low <= 0) & (high >= 0)), np.median(high - low) / needed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400, help="in each row")
    studies = parser.parse_args().studies
    warnings.simplefilter("ignore")
    print("clusters chances finite | score: held width ignored | pass or fail: held width")
    for design in itertools.product(["", "whole", "half", "rows"], [False, True], [False, True]):
        held, width = score(studies, *design)
        ignored, passes = score(studies, *design, told=False)[0], score(studies, *design, True)
        print(
            "{:8} {!s:7} {!s:6} |".format(*design),
            f"{held:.1%} {width:.2f} {ignored:.0%} | {passes[0]:.1%} {passes[1]:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
