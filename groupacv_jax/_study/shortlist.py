"""Which of many cheap models deserve further samples, when all of them would cost too much.

This is successive elimination, as for choosing the best arm of a bandit. A few samples tell the
poor models from the good ones, and only the good ones need more to be told from each other.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._statistics.observed import Pattern

#: A model is compared with those that cost up to this many times as much. A far cheaper one may be
#: worse and still earn its place below the other.
_ALIKE_IN_COST = 2
#: This many stay on a shortlist whatever they cost, since a few samples may misjudge the best one.
_LEAST_KEPT = 3


def cheapest(costs: Float[np.ndarray, " models"], price: float) -> Pattern:
    """Model 0, and the cheapest others that together cost at most `price`."""
    order = 1 + np.argsort(costs[1:], kind="stable")
    return (0, *sorted(order[np.cumsum(costs[order]) <= price].tolist()))


def shortlist(
    values: Float[np.ndarray, "samples models outputs"],
    costs: Float[np.ndarray, " models"],
    price: float,
) -> Bool[np.ndarray, " models"]:
    """Model 0, and the best others that together cost at most `price`.

    A model's rank is the number of others that follow model 0 better at a like or lower cost.
    """
    merit, cheap = _explained(values)[1:], costs[1:]
    ranks = np.sum((merit > merit[:, None]) & (cheap <= _ALIKE_IN_COST * cheap[:, None]), axis=1)
    kept = np.arange(len(costs)) == 0
    for place, model in enumerate(1 + np.lexsort((cheap, ranks))):
        kept[model] = place < _LEAST_KEPT or kept[1:] @ cheap + costs[model] <= price
    return kept


def _explained(values: Float[np.ndarray, "samples models outputs"]) -> Float[np.ndarray, " models"]:
    """Each model's squared correlation with model 0, averaged over the outputs. NaN is left out."""
    found = np.zeros(values.shape[1])
    for model in range(len(found)):
        pair = values[:, [0, model]]
        pair = pair[~np.isnan(pair).any(axis=(1, 2))]
        if len(pair) > 2:
            pair = pair - pair.mean(axis=0)
            y, x = (pair / np.maximum(np.abs(pair).max(axis=0), 1e-300)).swapaxes(0, 1)
            squares = (x * x).sum(axis=0) * (y * y).sum(axis=0)
            found[model] = np.mean((x * y).sum(axis=0) ** 2 / np.maximum(squares, 1e-300))
    return found
