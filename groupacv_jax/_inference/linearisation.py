"""Any statistic as the mean of its influence values.

The weights are those that are best for the influence values. They are applied to the features, and
`reduce` to the resulting means. The influence values depend on those means, so this is done twice:
first at model 0's own means, and then at the estimate which that gave.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._statistics.definition import OVERFLOW, Means, Prior
from .cautious import cautious_covariance
from .errors import Combined, Fit, measured
from .regression import diagonal
from .samples import Key, Samples
from .tally import Tally, linearised, merge
from .ties import tie_prior

#: For each tally, the sets of samples in it.
Sets = list[list[Key]]
#: Combines tallies, given a prior and whether the errors are wanted.
Weigh = Callable[[list[Tally], Prior | None, bool], Combined]

#: Halvings of a correction that gives impossible means, after which it is dropped.
HALVINGS = 8


class Linearisation:
    """The tallies of some `sets` of samples at the estimate that `weigh` gives.

    Unless `joint`, each target stands alone. Unless `doubting`, nothing is added for what the
    samples may not have shown. `costs` order the models that have equally many runs.
    """

    def __init__(
        self,
        samples: Samples,
        sets: Sets,
        weigh: Weigh,
        *,
        joint: bool,
        doubting: bool = True,
        costs: Any = None,
    ) -> None:
        self._samples, self._sets, self._weigh, self._doubting = samples, sets, weigh, doubting
        self._definition, self._models = samples.definition(), samples.models
        self._runs = samples.runs([key for keys in sets for key in keys])
        price = -np.arange(self._models) if costs is None else np.asarray(costs)
        ran = np.flatnonzero(self._runs).tolist()
        self._order = sorted(ran, key=lambda m: (-self._runs[m], m == 0, price[m]))
        if self._definition.linear:
            self.tallies = [tally if joint else tally.split() for tally in self._tallies(None)]
            self._influence = linearised(self.tallies, self._models)
            self.prior = self._ties(self._influence)
            return
        self._each, self._own = self._feature_means()
        self._linearise(self._own[0])
        self._linearise(self._estimated(weigh(self.tallies, self.prior, False)))

    def fit(self) -> Fit:
        definition, combined = self._definition, self._weigh(self.tallies, self.prior, True)
        means = plain = jacobian = np.zeros((definition.targets, 0))
        if not definition.linear:
            means, plain, jacobian = self._estimated(combined), self._own[0], self._jacobian
            combined = combined._replace(value=definition.ordered(definition.reduce(means)))
        limits = definition.limits(means, jacobian, plain, int(self._runs[0]))
        return measured(combined, self._influence, self.prior, limits)

    def covariances(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Cautious covariances of the influence values, and of a pairwise term's first factor."""
        first = self._cautious(self._influence, self.prior)
        if not self._definition.pairwise:
            return first, None
        factors = [tally.of_term(1) for tally in self.tallies]
        return first, self._cautious(factors, self._ties(factors))

    def _cautious(self, tallies: list[Tally], prior: Prior | None) -> np.ndarray:
        covariance = cautious_covariance(tallies, self._order, self._models, prior)
        if not np.isfinite(covariance).all():
            raise ValueError(OVERFLOW)
        own = np.arange(tallies[0].width)
        if not diagonal(covariance)[:, own].any():
            # Only more of its runs can show whether model 0 varies.
            covariance[:, own, own] = diagonal(covariance).max() or 1
        return covariance

    def _tallies(self, jacobian: Means | None) -> list[Tally]:
        return [merge(self._samples.tally(key, jacobian) for key in keys)[0] for keys in self._sets]

    def _ties(self, tallies: list[Tally]) -> Prior | None:
        order = [model for model in self._order if model] + [0]
        return tie_prior(tallies, order, self._models) if self._doubting else None

    def _feature_means(
        self,
    ) -> tuple[list[np.ndarray], Float[np.ndarray, "models targets features"]]:
        """The features' means in each tally, and over all runs of each model."""
        each, total = [], {}
        for keys in self._sets:
            sizes = [self._samples.sets[key].size for key in keys]
            each.append(np.average([self._samples.means(key) for key in keys], 0, sizes))
            for model, mean in zip(keys[0][2], each[-1], strict=True):
                total[model] = total.get(model, 0) + mean * (sum(sizes) / self._runs[model])
        own = np.stack([total.get(model, total[0]) for model in range(self._models)])
        return each, np.broadcast_to(own, (self._models, self._definition.targets, own.shape[2]))

    def _linearise(self, means: Means) -> None:
        self._jacobian = self._definition.checked_jacobian(means)
        self.tallies = self._influence = self._tallies(self._jacobian)
        self.prior = self._definition.prior(np.concatenate([means[None], self._own[1:]]))
        if self.prior is None:
            self.prior = self._ties(self.tallies)

    def _estimated(self, combined: Combined) -> Means:
        """Model 0's features' means, by the weights that were found for the influence values."""
        correction = np.zeros(self._own.shape[1:])
        for tally, means, a in zip(self.tallies, self._each, combined.weights, strict=True):
            gaps = means - self._own[list(tally.models)]
            correction += tally.size * np.einsum("tm,mtf->tf", a[:, 0], gaps)
        # Few runs can give means that nothing could have, such as a negative variance.
        for _ in range(HALVINGS):
            impossible = ~np.isfinite(self._definition.reduce(self._own[0] + correction))
            if not impossible.any():
                return self._own[0] + correction
            correction[impossible] /= 2
        return self._own[0] + np.where(impossible[:, None], 0, correction)  # pyright: ignore
