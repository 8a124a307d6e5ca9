"""What the runs of neighbouring levels show of each other, for a report and for its checks."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._statistics.observed import Observed, typical_jump
from .._statistics.tally import Prior
from .._tables.sense import differ
from .rows import Source

#: Two levels are not coupled if their correlation is significantly below this.
_COUPLED = 0.5
#: A level's groups are compared on at most this many outputs.
_MOST_COMPARED = 8


class Convergence(NamedTuple):
    """The levels of a result, coarsest first. Each array but the first two ends in the outputs.

    Attributes:
        mesh_sizes: Each level's, which for `multilevel` is 2 to the power of minus the level.
        costs: That of one run of each level, or NaN.
        means: The mean of each level less the one before, from the second level on.
        variances: The variance of that difference on one sample.
        mean_errors: The standard errors of the `means`.
        variance_errors: Likewise for the `variances`.
        bias_rate: α, and then its standard error, where the means are in proportion to hᵅ.
        variance_rate: β likewise, for the variances.
        cost_rate: γ likewise, where the costs are in proportion to one over hᵞ.
        extrapolated: Whether the value was extrapolated to the limit.
    """

    mesh_sizes: Float[np.ndarray, " levels"]
    costs: Float[np.ndarray, " levels"]
    means: Float[np.ndarray, "levels-1 *outputs"]
    variances: Float[np.ndarray, "levels-1 *outputs"]
    mean_errors: Float[np.ndarray, "levels-1 *outputs"]
    variance_errors: Float[np.ndarray, "levels-1 *outputs"]
    bias_rate: Float[np.ndarray, "2 *outputs"]
    variance_rate: Float[np.ndarray, "2 *outputs"]
    cost_rate: Float[np.ndarray, " 2"]
    extrapolated: Any


class Neighbours:
    """Model m and the next coarser one, m + 1, on the samples that they share."""

    def __init__(self, source: Source, observed: Observed) -> None:
        self._observed, sums, origins = observed, {}, {}
        for ran, values, *_ in source():
            for slot, (fine, coarse) in enumerate(itertools.pairwise(ran)):
                if coarse == fine + 1:
                    d = values[:, slot] - values[:, slot + 1]
                    d = d - origins.setdefault(fine, d.mean(axis=0))
                    own = [x.sum(axis=0) for x in (np.ones_like(d), d, d * d, (d * d) ** 2)]
                    sums[fine] = sums.get(fine, 0) + np.array(own)
        #: Of each difference, finest first, and their standard errors: (outputs, differences).
        self.variances, self.errors = np.full((2, observed.outputs, observed.models - 1), np.nan)
        for model, (n, first, second, fourth) in sums.items():
            variance = np.maximum(second - first**2 / n, 0) / np.maximum(n - 1, 1)
            spread = np.maximum(fourth / n - variance**2, 2 * variance**2)
            self.variances[:, model], self.errors[:, model] = variance, np.sqrt(spread / n)

    def doubts(self, names: Sequence[str]) -> Iterator[str]:
        models = self._observed.models
        # The coarsest levels may well be too coarse to agree.
        if models > 1 and self._finest_are_apart():
            yield (
                f"The runs of {names[1]} and {names[0]} are not coupled: on the same inputs they "
                "are hardly correlated, so their difference is mostly noise. Let each level take "
                "all its randomness from the inputs, and coarsen the same draws."
            )
        if (model := next(filter(self._contradicts_itself, range(models)), None)) is not None:
            yield (
                f"The values of {names[model]} depend on which other levels ran with it, so the "
                "result is biased. A level must have one distribution, whichever level its inputs "
                "were drawn for. Check how finer draws are coarsened."
            )

    def _finest_are_apart(self) -> bool:
        if len(pair := self._observed.of(0, 1)) < 4:
            return not len(pair)
        x = pair - pair.mean(axis=0)
        norms = np.sqrt(np.sum(x * x, axis=0).prod(axis=0))
        correlation = np.sum(x.prod(axis=1), axis=0) / np.where(norms > 0, norms, np.inf)
        # Fisher's z.
        most = np.tanh(np.arctanh(_COUPLED) - 1 / np.sqrt(len(pair) - 3))
        return bool(np.any(norms > 0) and not np.any(correlation[norms > 0] > most))

    def _contradicts_itself(self, model: int) -> bool:
        own = [x[:, ran.index(model)] for ran, x in self._observed.tables if model in ran]
        *others, largest = sorted(own, key=len)
        outputs = range(0, largest.shape[1], -(-largest.shape[1] // _MOST_COMPARED))
        return any(differ(largest[:, k], x[:, k]) for x in others for k in outputs)


def step_prior(observed: Observed) -> Prior | None:
    """Where neighbouring levels mostly agree exactly, one pseudo-observation on which they do not.

    It takes the place of `tie_prior`, since a payoff that is often zero is no reason to think that
    two fine levels could differ by a whole payoff.
    """
    models, outputs = observed.models, observed.outputs
    scatter, jump = np.zeros((outputs, models, models)), typical_jump(observed.of(models - 1)[:, 0])
    for fine in reversed(range(models - 1)):
        if len(pair := observed.of(fine, fine + 1)):
            differences = pair[:, 0] - pair[:, 1]
            jump = np.where(np.ptp(differences, axis=0) > 0, typical_jump(differences), jump)
            scatter[:, : fine + 1, : fine + 1] += jump[:, None, None] ** 2
    return Prior(scatter, np.zeros(outputs)) if scatter.any() else None
