"""Runs as inference reads them: in pieces without holes, as often as it needs."""

import collections
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._statistics.observed import Observed, Pattern

Table = Float[np.ndarray, "samples models outputs"]
Features = Float[np.ndarray, "samples models #targets features"]

#: Runs with up to this many values in all are read once, and then kept.
_KEPT_CELLS = 2**16
#: Centres, scales and lines are chosen from this many values of each set of cheap models.
_OBSERVED_CELLS = 2**15
#: Likewise for all sets with model 0 together, whose far tail a quantile may be in.
_OBSERVED_CELLS_OF_MODEL_0 = 2**22
#: However large a field, they are chosen from this many samples.
_LEAST_OBSERVED = 128


class Rows(NamedTuple):
    """Samples on which the same models gave values."""

    models: Pattern
    values: Table
    #: Tells a plan's blocks with the same models apart. `None` if one of the block's runs failed.
    label: int | None = 0
    #: What a `Design` knows the samples by.
    ids: Int[np.ndarray, " samples"] | None = None


#: Each call goes through all the runs again.
Source = Callable[[], Iterator[Rows]]


class Census:
    """What one pass over the runs shows. `source` gives the same runs, from memory if they fit."""

    def __init__(self, source: Source, models: int, outputs: int) -> None:
        self.models, self.outputs = models, outputs
        #: For each set of models, the samples on which just those gave values.
        self.sizes = collections.Counter[Pattern]()
        #: Each model's least and greatest values.
        self.extremes: dict[int, Float[np.ndarray, "2 outputs"]] = {}
        kept, cells = [], 0
        for rows in source():
            self.sizes[rows.models] += len(rows.values)
            cells += rows.values.size
            for slot, model in enumerate(rows.models):
                self._extend(model, rows.values[:, slot])
            kept = [*kept, rows] if cells <= _KEPT_CELLS else []
        self.source: Source = source if cells > _KEPT_CELLS else _joined(kept).__iter__
        self.counts: Int[np.ndarray, " models"] = np.zeros(models, int)
        for ran, size in self.sizes.items():
            self.counts[list(ran)] += size

    def _extend(self, model: int, values: Float[np.ndarray, "samples outputs"]) -> None:
        if model not in self.extremes:
            self.extremes[model] = np.tile([[np.inf], [-np.inf]], self.outputs)
        low, high = self.extremes[model]
        np.minimum(low, values.min(axis=0, initial=np.inf), out=low)
        np.maximum(high, values.max(axis=0, initial=-np.inf), out=high)

    def observed(self, source: Source | None = None) -> Observed:
        """All the samples if they are few, and else a random choice from all over the table.

        Only what affects an estimate's precision is fitted to these, and not its validity.
        """
        rng, tables = np.random.default_rng(0), collections.defaultdict(list)
        for ran, values, *_ in (source or self.source)():
            cells, size = _OBSERVED_CELLS, self.sizes[ran]
            if 0 in ran:
                cells, size = _OBSERVED_CELLS_OF_MODEL_0, self.counts[0]
            share = max(cells / values[0].size, _LEAST_OBSERVED) / size
            tables[ran].append(values if share >= 1 else values[rng.random(len(values)) < share])
        joined = ((ran, np.concatenate(tables[ran])) for ran in sorted(tables))
        return Observed(self.models, self.outputs, joined, self.sizes)


def _joined(pieces: list[Rows]) -> list[Rows]:
    alike = collections.defaultdict(list)
    for rows in pieces:
        alike[rows.models, rows.label, rows.ids is None].append(rows)
    return [
        Rows(
            ran,
            np.concatenate([rows.values for rows in same]),
            label,
            None if nameless else np.concatenate([rows.ids for rows in same]),
        )
        for (ran, label, nameless), same in alike.items()
    ]
