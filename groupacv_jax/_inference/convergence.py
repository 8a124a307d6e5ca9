"""What the runs of neighbouring levels show of each other, for a report and for its checks."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._statistics.observed import Observed, Pattern, typical_jump
from .._statistics.regression import diagonal
from .._statistics.tally import Prior, Tally, merge, pooled
from .rows import Source

#: Two levels are not coupled if their correlation is significantly below this.
_COUPLED = 0.5
#: A level's means in two groups contradict each other from this many standard errors.
_CONTRADICTION = 5.0
#: That is judged on groups of at least so many samples, whose means are about normal.
_LEAST_COMPARED = 100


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

    def __init__(self, source: Source, models: int, outputs: int) -> None:
        self._models, powers = models, collections.defaultdict(lambda: np.zeros((5, outputs)))
        origins: dict[int, np.ndarray] = {}

        def tallies() -> Iterator[Tally]:
            for ran, values, *_ in source():
                for slot, (fine, coarse) in enumerate(itertools.pairwise(ran)):
                    if coarse == fine + 1:
                        d = values[:, slot] - values[:, slot + 1]
                        d = d - origins.setdefault(fine, d.mean(axis=0))
                        powers[fine] += [
                            x.sum(axis=0) for x in (d**0, d, d * d, d * d * d, (d * d) ** 2)
                        ]
                yield Tally.of(values.swapaxes(1, 2), ran, 1)

        self._tallies = merge(tallies())
        #: Of each difference, finest first, and their standard errors: (outputs, differences).
        self.variances, self.errors = np.full((2, outputs, models - 1), np.nan)
        for model, (n, first, second, _, fourth) in powers.items():
            variance = np.maximum(second - first**2 / n, 0) / np.maximum(n - 1, 1)
            self.variances[:, model] = variance
            self.errors[:, model] = np.sqrt(
                np.maximum(fourth / n - variance**2, 2 * variance**2) / n
            )

    def doubts(self, names: Sequence[str]) -> Iterator[str]:
        # The coarsest levels may well be too coarse to agree.
        if self._models > 1 and self._are_apart((0, 1)):
            yield (
                f"The runs of {names[1]} and {names[0]} are not coupled: on the same inputs they are "
                "hardly correlated, so their difference is mostly noise. Let each level take all "
                "its randomness from the inputs, and coarsen the same draws."
            )
        for model in range(self._models):
            if self._contradicts_itself(model):
                yield (
                    f"The mean of {names[model]} depends on which other levels ran with it, "
                    "so the result is biased. A level must have one distribution, whichever level "
                    "its inputs were drawn for. Check how finer draws are coarsened."
                )
                return

    def _are_apart(self, pair: Pattern) -> bool:
        if not any(set(pair) <= set(tally.models) for tally in self._tallies):
            return True
        tally = pooled(self._tallies, pair)
        norms = np.sqrt(diagonal(tally.scatter).prod(axis=1))
        correlation = tally.scatter[:, 0, 1] / np.where(norms > 0, norms, np.nan)
        # Fisher's z.
        most = np.tanh(np.arctanh(_COUPLED) - 1 / np.sqrt(max(tally.size - 3, 1)))
        return bool(np.any(norms > 0) and not np.any(correlation > most))

    def _contradicts_itself(self, model: int) -> bool:
        own = [x for x in self._tallies if model in x.models and x.size >= _LEAST_COMPARED]
        if len(own) < 2:
            return False
        whole = pooled(own, (model,))
        variance = whole.scatter[:, 0, 0] / whole.size
        # Among many outputs one is that far out by chance.
        limit = _CONTRADICTION**2 + 2 * np.log(len(variance))
        for tally in (x.of_models((model,)) for x in own):
            noise = np.maximum(variance, tally.scatter[:, 0, 0] / tally.size) * (
                1 / tally.size - 1 / whole.size
            )
            if np.any(
                (tally.mean - whole.mean)[:, 0] ** 2 > limit * noise + 1e-24 * whole.mean[:, 0] ** 2
            ):
                return True
        return False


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
