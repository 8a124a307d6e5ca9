"""A residual that a few runs happened not to show is not zero.

Indicators, counts and outputs that are mostly zero agree between models on a few samples by chance.
So for such values there is one pseudo-observation on which model 0 differs from all the others. A
second is shared among the other steps down the chain of models, where those beyond the step differ
from those before it. Agresti and Min do the like for paired proportions.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from .._statistics.observed import Observed, typical_jump
from .._statistics.regression import diagonal
from .._statistics.tally import Prior, Tally, pooled

#: Rare events that never coincide are slightly anticorrelated, which does not make them opposites.
_OPPOSITE = -0.3
#: A residual counts as a jump from this many standard deviations of the model.
_LEAST_JUMP = 0.3
#: A field is searched for jumps in pieces of this many values, which stay in the cache.
_CHUNK_CELLS = 2**15


def tie_prior(
    columns: Mapping[int, Float[np.ndarray, "samples blocks width"]],
    tallies: Sequence[Tally],
    models: int,
    jumps: Float[np.ndarray, "blocks width"] | float,
) -> Prior | None:
    """From some influence values of each model that ran, by falling runs and with model 0 last.

    `jumps` are the `moved_jumps` of the runs.
    """
    order, blocks, width = list(columns), tallies[0].blocks, tallies[0].width
    if len(order) < 2:
        return None
    steps = np.array([_typical_jumps(values) for values in columns.values()])
    steps[-1] = np.where(steps[-1] > 0, steps[-1], jumps * columns[0].std(axis=0))
    if not steps.any():
        return None
    # Where model 0 has shown nothing yet, expect a jump like those of the nearest cheap model.
    silent = np.ptp(columns[0], axis=0) == 0
    for step in steps[:-1]:
        steps[-1] = np.where(silent & (step > 0), step, steps[-1])
    signs = {0: np.ones((blocks, width))}
    for finer, model in itertools.pairwise(order[::-1]):
        partner = 0 if any({0, model} <= set(tally.models) for tally in tallies) else finer
        opposite = _correlation(tallies, model, partner) < _OPPOSITE
        signs[model] = np.where(opposite, -1, 1) * signs[partner]

    scatter, row = np.zeros((blocks, width, models, models)), np.zeros((blocks, width, models))
    for model, step in zip(order[:0:-1], steps[:0:-1], strict=True):
        row[..., model] = signs[model] * step
        weight = (step > 0) / (len(order) - 2 if model else 1)
        scatter += weight[..., None, None] * row[..., None] * row[..., None, :]
    scatter = np.einsum("bwlm,wv->blwmv", scatter, np.eye(width))
    return Prior(scatter.reshape(blocks, models * width, -1), np.zeros(blocks))


def _typical_jumps(
    values: Float[np.ndarray, "samples blocks width"],
) -> Float[np.ndarray, "blocks width"]:
    return np.concatenate([typical_jump(chunk) for chunk in _chunks(values, axis=1)])


def _chunks(values: np.ndarray, axis: int) -> list[np.ndarray]:
    return np.array_split(values, min(1 + values.size // _CHUNK_CELLS, values.shape[axis]), axis)


def moved_jumps(observed: Observed) -> Float[np.ndarray, " outputs"]:
    """The size, in standard deviations, of a jump that two models put in different places.

    Their residuals are then small but for a few of about that size. It is looked for in the two
    cheap models with fewest runs, since model 0's own few runs can miss it. It is zero otherwise.
    """
    ran = sorted((m for m in range(1, observed.models) if observed.count(m)), key=observed.count)
    pair = observed.of(*[*ran[:2], 0][:2]) if ran else ()
    if len(pair) < 2:
        return np.zeros(observed.outputs)
    return np.concatenate([_moved_jumps(x[:, 0], x[:, 1]) for x in _chunks(pair, axis=2)])


def _moved_jumps(
    y: Float[np.ndarray, "samples outputs"], x: Float[np.ndarray, "samples outputs"]
) -> Float[np.ndarray, " outputs"]:
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    spread = np.sqrt((y * y).mean(axis=0))
    y = y / np.where(spread > 0, spread, np.inf)
    errors = y - x * (x * y).sum(axis=0) / np.maximum((x * x).sum(axis=0), 1e-300)
    squares = errors**2
    jump = (squares**2).sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-300)
    large = np.count_nonzero(squares > jump / 2, axis=0)
    between = np.count_nonzero(squares > jump / 9, axis=0) - large
    return np.where(
        (large >= 2) & (4 * large < len(y)) & (2 * between <= large) & (jump > _LEAST_JUMP**2),
        np.sqrt(jump),
        0,
    )


def _correlation(tallies: Sequence[Tally], *pair: int) -> Float[np.ndarray, "blocks width"]:
    width = tallies[0].width
    if not any(set(pair) <= set(tally.models) for tally in tallies):
        return np.zeros((tallies[0].blocks, width))
    scatter = pooled(tallies, pair).scatter
    norms = np.sqrt(np.maximum(diagonal(scatter), 0))
    product = norms[:, :width] * norms[:, width:]
    return diagonal(scatter[:, :width, width:]) / np.where(product > 0, product, np.inf)
