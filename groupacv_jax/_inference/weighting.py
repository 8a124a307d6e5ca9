"""Runs that were chosen with unequal chances, each of which stands for one over its chance.

The estimate is then the regression estimator of multi-phase sampling (Särndal, Swensson and
Wretman), also known as augmented inverse probability weighting. Each model has one link, to models
that ran wherever it did. The link's mean residual is weighted, so it is right whatever the slopes.
"""

import collections
import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float

from .._statistics.observed import Pattern
from .._statistics.tally import Tally
from .columns import RowDesign
from .design import Design
from .rows import Rows, Source, Table

#: A model's distribution is described by at most this many numbers.
_MOST_CELLS = 2**17
#: A cheap model that ran on this share of the rows may have its holes filled.
_NEARLY_ALL = 0.8


def with_holes_filled(table: Table, rows: RowDesign) -> tuple[Table, RowDesign]:
    """A predictor must have run wherever model 0 did, so a few stray holes get the column's mean.

    The filled column is still a control variate, if its holes have nothing to do with the choice.
    """
    assert rows.chances is not None
    table, chances, ran = np.array(table, float), rows.chances.copy(), ~np.isnan(rows.chances)
    for model in np.flatnonzero(ran.mean(axis=0) >= _NEARLY_ALL):
        share, paired = ran[:, model].mean(), ran[ran[:, 0], model]
        stray = abs(paired.mean() - share) <= 3 * np.sqrt((1 - share) / len(paired))
        if (
            model
            and stray
            and not paired.all()
            and len(np.unique(chances[ran[:, model], model])) <= 2
        ):
            table[~ran[:, model], model], chances[:, model] = np.nanmean(table[:, model], axis=0), 1
    return table, dataclasses.replace(rows, chances=chances)


class Weighting:
    """Each model's weights add up to its effective number of runs, and so do their squares."""

    def __init__(self, source: Source, design: Design, sizes: Mapping[Pattern, int]) -> None:
        assert design.chances is not None
        self._source, self._chances, self._sizes = source, design.chances, sizes
        sums, self._runs = collections.defaultdict(lambda: np.zeros(2)), collections.Counter[int]()
        for rows in source():
            for model, w in zip(rows.models, self._inverse_chances(rows).T, strict=True):
                sums[model] += w.sum(), w @ w
                self._runs[model] += len(w)
        self._scales = {model: first / second for model, (first, second) in sums.items()}

    def _inverse_chances(self, rows: Rows) -> Float[np.ndarray, "samples models"]:
        assert rows.ids is not None
        return np.stack([1 / self._chances(rows.ids, model) for model in rows.models], axis=1)

    def of(self, rows: Rows) -> dict[int, Float[np.ndarray, " samples"]]:
        each = zip(rows.models, self._inverse_chances(rows).T, strict=True)
        return {model: self._scales[model] * inverse for model, inverse in each}

    def expected(self, model: int) -> float:
        """What a model's weights add up to on average, if the chances are `Design.exact`."""
        return self._scales[model]

    def links(self, known: Iterable[int], noise: np.ndarray | None) -> dict[int, Pattern]:
        """For each model, its predictors and itself. With their `noise`, only the best one."""
        rank = dict(self._runs) | dict.fromkeys(known, np.inf)
        links = {}
        for model, runs in self._runs.items():
            always = set.intersection(*(set(ran) for ran in self._sizes if model in ran))
            wider = sorted(
                (m for m in always - {0, model} if rank[m] > runs), key=lambda m: -rank[m]
            )
            if noise is not None:
                wider = sorted(wider, key=lambda m: noise[m])[:1]
            links[model] = (*wider, model)
        return links

    def tallies(
        self, links: Mapping[int, Pattern], numbers: Iterable[tuple[Rows, np.ndarray]], width: int
    ) -> dict[int, tuple[Tally, Tally]]:
        """Each link's tally by the weights, and another about the same mean by their squares.

        The second gives the slopes that make the estimate's variance least.
        """
        found: dict[int, list[Tally]] = {}
        for rows, x in numbers:
            for model, w in self.of(rows).items():
                new = [Tally.weighted(x, rows.models, width, v) for v in (w, w * w)]
                new = [tally.of_models(links[model]) for tally in new]
                found[model] = list(map(Tally.merged, found[model], new)) if model in found else new
        return {model: (mean, squares.about(mean)) for model, (mean, squares) in found.items()}

    def evenly(self, model: int) -> Float[np.ndarray, "samples outputs"]:
        """Values in the proportions that runs with equal chances would have, output by output."""
        values, weights, runs = [], [], self._runs[model]
        for rows in self._source():
            if model in rows.models:
                stride = 1 + runs * rows.values.shape[2] // (32 * _MOST_CELLS)
                values.append(rows.values[::stride, rows.models.index(model)])
                weights.append(self.of(rows)[model][::stride])
        x, w = np.concatenate(values), np.concatenate(weights)
        # Model 0's number of runs sets how far from its own quantile the true one is looked for.
        size = max(_MOST_CELLS // x.shape[1], len(x)) if model else len(x)
        levels, columns = (np.arange(size) + 0.5) / size, []
        for column, order in zip(x.T, np.argsort(x, axis=0).T, strict=True):
            below = (np.cumsum(w[order]) - w[order] / 2) / w.sum()
            columns.append(np.interp(levels, below, column[order]))
        return np.stack(columns, axis=1)
