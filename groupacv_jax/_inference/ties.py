"""A residual that a few runs happened not to show is not zero.

Indicators, counts and outputs that are mostly zero agree between models on a few samples by chance.
So for such values one imagined sample is added for each step down the chain of models, on which
the models beyond that step differ from those before it. Agresti and Min do the like for paired
proportions.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._statistics.definition import Prior
from .._statistics.observed import mean_gap
from .regression import diagonal
from .tally import Tally, column

#: The imagined samples for each step.
_DISAGREEMENTS = 1.0
#: Rare events that never coincide are slightly anticorrelated, which does not make them opposites.
_OPPOSITE = -0.3


def tie_prior(tallies: Sequence[Tally], order: Sequence[int], models: int) -> Prior | None:
    """For tallies of influence values. `order` has the models that ran, model 0 last."""
    blocks, width = tallies[0].blocks, tallies[0].width
    columns = [column(tallies, model) for model in order]
    steps = np.array([mean_gap(values) for values in columns])
    if len(order) < 2 or not steps.any():
        return None
    # Where model 0 has shown nothing yet, expect a jump like those of the nearest cheap model.
    silent = np.ptp(columns[-1], axis=0) == 0
    for values, step in zip(columns[:-1], steps[:-1], strict=True):
        squares = (values - np.median(values, axis=0)) ** 2
        jump = np.sqrt((squares**2).sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-300))
        steps[-1] = np.where(silent & (step > 0), jump, steps[-1])
    signs = {0: np.ones((blocks, width))}
    for finer, model in itertools.pairwise(order[::-1]):
        partner = 0 if any({0, model} <= set(tally.models) for tally in tallies) else finer
        opposite = _correlation(tallies, model, partner) < _OPPOSITE
        signs[model] = np.where(opposite, -1, 1) * signs[partner]

    scatter, row = np.zeros((blocks, width, models, models)), np.zeros((blocks, width, models))
    for model, step in zip(order[:0:-1], steps[:0:-1], strict=True):
        row[..., model] = signs[model] * step
        scatter += (step > 0)[..., None, None] * row[..., None] * row[..., None, :]
    scatter = np.einsum("bwlm,wv->blwmv", _DISAGREEMENTS * scatter, np.eye(width))
    return Prior(scatter.reshape(blocks, models * width, -1), np.zeros(blocks))


def _correlation(tallies: Sequence[Tally], *pair: int) -> Float[np.ndarray, "blocks width"]:
    width = tallies[0].width
    scatter = np.zeros((tallies[0].blocks, 2 * width, 2 * width))
    for tally in tallies:
        if set(pair) <= set(tally.models):
            scatter += tally.of_models(pair).scatter
    norms = np.sqrt(np.maximum(diagonal(scatter), 0))
    product = norms[:, :width] * norms[:, width:]
    return diagonal(scatter[:, :width, width:]) / np.where(product > 0, product, np.inf)
