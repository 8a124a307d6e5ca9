"""Where a dearer model's run is worth most, and how many runs each model of a chain should get.

A run corrects a cheaper prediction. The variance is least if its chance is in proportion to the
root of that correction's expected square: for an event of predicted probability p, √(p(1 − p)).
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._statistics.normal import moments_given, special
from .._statistics.observed import Pattern
from .._statistics.tails import Focus

#: Hesterberg's defensive mixture: each factor on the prediction's noise, and its share of the runs.
#: What those leave is spread evenly.
_MIXTURE = {1.25: 0.45, 3.0: 0.25, 8.0: 0.15}
#: The noise is taken to reach at least the nearest samples, one for this many runs.
_NEAREST = 3
#: They are at most this many. A far tail has few, and more would spread the runs over the bulk.
_MOST_NEAREST = 8
#: A threshold is taken to be at most this many times the noise beyond all predictions.
_REACH = 3
#: A size is multiplied by this to make a run certain.
_SURE = 1e9
#: An event that no prediction shows is taken to be no rarer than this.
_RAREST = 1e-6
#: The normal scores at which a prediction's distribution is integrated.
_SCORES = np.linspace(-6, 6, 601)
#: Smaller noise, as a share of the spread, is too fine for those. Doubt is in proportion to it.
_FINEST = 0.05
#: Model 0 gets at least this share of a wave's cost, since only its runs can show a surprise.
_LEAST_SHARE_OF_MODEL_0 = 0.25
#: Each other model of the chain gets at least this share.
_LEAST_SHARE = 0.05
#: A wave is worth making if it promises at most this share of plain Monte Carlo's variance.
_WORTH = 0.75


class Tail:
    """Each target as that of a normal distribution which has its threshold in the same place."""

    def __init__(
        self,
        definition: Any,
        values: Float[np.ndarray, "samples outputs"],
        weights: Float[np.ndarray, " samples"],
    ) -> None:
        """Model 0 is thought to be distributed as these weighted values."""
        weights = weights / weights.sum()
        self.focus: Focus = definition.focus(values, weights)
        output, threshold, above = self.focus[:3]
        centre = weights @ values
        spread = np.sqrt(weights @ (values - centre) ** 2)[output]
        distance = threshold - centre[output]
        self._scale = np.where(spread > 0, spread, 1)
        unseen = np.clip(special().ndtr(-np.abs(distance) / self._scale), _RAREST, None)
        self.rarity = np.maximum(np.minimum(above, 1 - above), np.minimum(unseen, weights.min()))
        self._score = -special().ndtri(np.maximum(self.rarity, _RAREST)) * np.where(
            above < 0.5, 1, -1
        )
        far = (np.abs(self._score) > 1) & (distance * self._score > 0)
        self._scale = np.where(far, distance / np.where(far, self._score, 1), self._scale)
        # An estimated threshold is as uncertain as the share of the weights beyond it.
        beyond = (values[:, output] >= threshold) == (above < 0.5)
        error = np.sqrt(weights**2 @ beyond) / self.rarity / np.maximum(np.abs(self._score), 1)
        self._blur = np.where(self.focus.estimated, np.minimum(error, 0.5) * self._scale, 0)

    def sizes(
        self,
        predicted: Float[np.ndarray, "samples outputs"],
        noise: Float[np.ndarray, " outputs"],
        weights: Float[np.ndarray, " samples"],
        runs: int,
        first: bool,
    ) -> Float[np.ndarray, " samples"]:
        """In proportion to these samples' best densities, for a given number of `runs`.

        Every target has an equal say. The `first` model of a chain corrects nothing, so for it
        sure events count too.
        """
        sizes, weights = (
            np.full(len(predicted), 1 - sum(_MIXTURE.values())),
            weights / weights.sum(),
        )
        for target, output in enumerate(self.focus.output):
            z, spread = predicted[:, output], np.hypot(noise[output], self._blur[target])
            # Beyond a model's reach, as when it stops at a cap, its last samples are in doubt.
            reach = z.min() - _REACH * spread, z.max() + _REACH * spread
            excess = z - np.clip(self.focus.threshold[target], *reach)
            # However good the prediction, some runs must check it near the threshold.
            nearest = min(runs // _NEAREST, _MOST_NEAREST, len(excess) - 1)
            spread = max(spread, np.partition(np.abs(excess), nearest)[nearest] / 2)
            for factor, share in _MIXTURE.items():
                mean, variance = moments_given(
                    excess, factor * spread, self.focus.by_how_much[target]
                )
                size = np.sqrt(variance + first * (mean - weights @ mean) ** 2)
                sizes += size * (share / len(self.rarity) / max(weights @ size, 1e-300))
        sides = np.where(self._score > 0, 1, -1)
        ends = {*zip(self.focus.output.tolist(), sides.tolist(), strict=True)}
        for output, side in ends if runs >= _NEAREST * len(ends) else ():
            # One sample just past the last threshold is sure to go on, so every model reaches it.
            z, own = side * predicted[:, output], (self.focus.output == output) & (sides == side)
            past = np.max(side * self.focus.threshold[own]) + _REACH * noise[output]
            fresh = z[weights > 0]
            sure = fresh[fresh >= min(past, fresh.max())].min()
            sizes[z == sure] *= _SURE if np.count_nonzero(fresh == sure) == 1 else 1
        return sizes

    def doubt(self, noise: Float[np.ndarray, " outputs"] | None, first: bool) -> np.ndarray:
        """For each target, the mean size over that with no prediction, whose `noise` is `None`."""

        def mean_size(noise: np.ndarray) -> np.ndarray:
            excess = np.sqrt(1 - noise**2) * _SCORES[:, None] - self._score
            mean, variance = moments_given(excess, noise, self.focus.by_how_much)
            weights = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
            return weights @ np.sqrt(variance + first * (mean - weights @ mean) ** 2)

        relative = self._relative(noise)
        coarse = np.maximum(relative, _FINEST)
        return mean_size(coarse) / mean_size(0 * coarse + 1) * (1 if first else relative / coarse)

    def _relative(self, noise: Float[np.ndarray, " outputs"] | None) -> np.ndarray:
        if noise is None:
            return np.ones(len(self._scale))
        return np.clip(noise[self.focus.output] / self._scale, 1e-9, 1)

    def need(self, noise: np.ndarray, predictor: np.ndarray | None, first: bool) -> float:
        """A model's error on one run over Monte Carlo's, given its noise and its predictor's."""
        left = self._relative(noise) / (1 if first else self._relative(predictor))
        return float(
            np.sqrt(np.mean(self.doubt(predictor, first) ** 2 * np.maximum(1 - left**2, 0)))
        )


def best_chain(
    tail: Tail, noise: Float[np.ndarray, "models outputs"], costs: np.ndarray
) -> Pattern:
    """The models to pass samples through, the cheapest first and model 0 last."""
    best: dict[int, tuple[float, Pattern]] = {}
    useful = [
        m for m in np.argsort(costs).tolist() if costs[m] < costs[0] and np.isfinite(noise[m]).all()
    ]
    for m in [*useful, 0]:
        ways: list[tuple[Any, Pattern]] = [
            (tail.need(noise[m], None, True) * costs[m] ** 0.5, (m,))
        ]
        for p, (price, chain) in best.items():
            if noise[p].sum() > noise[m].sum():
                step = tail.need(noise[m], noise[p], False) * costs[m] ** 0.5
                ways.append((price + step, (*chain, m)))
        best[m] = min(ways)
    return best[0][1]


def shares_of(needs: np.ndarray, costs: np.ndarray) -> Float[np.ndarray, " chain"] | None:
    """Each model's share of a wave's cost by Neyman's rule, unless a wave is not worth making."""
    shares = needs * np.sqrt(costs / costs[-1])
    if shares.sum() ** 2 > _WORTH:
        return None
    least = np.append(np.full(len(needs) - 1, _LEAST_SHARE), _LEAST_SHARE_OF_MODEL_0)
    shares = np.maximum(shares / shares.sum(), least)
    return shares / shares.sum()


def runs_for(
    shares: np.ndarray, costs: np.ndarray, cost: float, most: np.ndarray
) -> Int[np.ndarray, " chain"]:
    """The most runs in about these shares within the `cost`, none above a cheaper model's."""
    wanted = np.maximum.accumulate((shares / costs)[::-1])[::-1]

    def runs(scale: float) -> np.ndarray:
        return np.minimum.accumulate(np.minimum(np.floor(scale * wanted), most))

    low, high = 0.0, cost / shares.min()
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if runs(middle) @ costs <= cost else (low, middle)
    found = runs(low)
    found[0] = min(found[0] + np.floor((cost - found @ costs) / costs[0] * (1 - 1e-9)), most[0])
    return found.astype(int)
