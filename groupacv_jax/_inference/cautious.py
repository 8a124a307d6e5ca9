"""Moments to plan with, from runs with any holes.

A few samples flatter the cheap models, and a plan that believed them would run the costly ones too
little. So each model is regressed on those that ran more, over all samples that they share, and its
residual is raised to what new samples would show. The chain of those regressions is a covariance.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._statistics.definition import Prior
from .._statistics.observed import Pattern
from .regression import LEAST_SPARE_SAMPLES, diagonal, refit_penalty, regress, supported
from .tally import Tally, count_runs, merge, most_jackknifed, places, square


def cautious_covariance(
    tallies: Sequence[Tally], order: Sequence[int], models: int, prior: Prior | None
) -> Float[np.ndarray, "blocks entries entries"]:
    """For tallies of influence values. `order` has the models that ran, those with most first.

    A model that has hardly run appears as independent noise, which no plan has a use for.
    """
    blocks, width, runs = tallies[0].blocks, tallies[0].width, count_runs(tallies, models)
    entries, last = models * width, slice(-width, None)

    @functools.cache
    def samples(link: Pattern) -> int:
        return sum(tally.size for tally in tallies if set(link) <= set(tally.models))

    # Each entry as a combination of independent variables of unit variance.
    root = np.zeros((blocks, entries, entries))
    order = [model for model in order if runs[model] > 2 or model == 0]
    for place in range(len(order)):
        link = supported(tuple(order[: place + 1]), width, samples, runs, LEAST_SPARE_SAMPLES)
        (tally,) = merge(t.of_models(link) for t in tallies if set(link) <= set(t.models))
        at = places(link, width)
        scatter, count = tally.scatter, np.full((blocks, 1), float(tally.size))
        if prior is not None:
            scatter, count = scatter + square(prior.scatter, at), count + prior.samples[:, None]
        rows, residuals = regress(scatter, diagonal(scatter))
        varies = residuals > 0
        penalty = refit_penalty(count, np.cumsum(varies, axis=1) - varies)
        if tally.size <= min(len(tally.rows), most_jackknifed(blocks * width)):
            penalty = np.maximum(penalty, _left_out(tally, rows, residuals))
        deviation = np.sqrt(residuals * penalty / np.maximum(count - 1, 1))
        for row in range(len(at))[last]:
            root[:, at[row]] = -np.einsum("be,ben->bn", rows[:, row, :row], root[:, at[:row]])
            root[:, at[row], at[row]] = deviation[:, row]
    covariance = root @ root.swapaxes(1, 2)
    for model in set(range(models)) - set(order):
        at = places([model], width)
        covariance[:, at, at] = diagonal(covariance)[:, :width]
    return covariance


def _left_out(tally: Tally, rows: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The factor on each residual from leaving one sample out, which sees when few carry a fit."""
    n = tally.size
    errors = np.einsum("bij,sbj->sbi", rows, tally.rows - tally.mean)
    shares = errors**2 / np.where(residuals > 0, residuals, np.inf)
    leverage = 1 / n + np.cumsum(shares, axis=2) - shares
    raised = shares * ((1 - 1 / n) / np.maximum(1 - leverage, 1e-3)) ** 2
    return 1 + (raised - shares).sum(axis=0)
