"""Runs in bounded memory: the first are kept as they are, and later ones as sums of features.

A definition adapts to the kept runs whenever it is asked for. Once a set of samples is too large to
keep, the features must stop changing, so the definition is fixed as it then is.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from .._statistics.definition import CHUNK_CELLS, OVERFLOW, AbstractDefinition, Means
from .._statistics.observed import Observed, Pattern
from .tally import Tally, merge, most_jackknifed

Table = Float[np.ndarray, "samples models outputs"]
#: A label, the models that were to run, and those that gave values.
Key = tuple[int, Pattern, Pattern]

#: A set of samples keeps this many values, and for a field at least `_LEAST_ROWS` samples. A linear
#: definition needs few, as no result depends on what it has fitted.
_KEPT_CELLS, _KEPT_CELLS_IF_LINEAR, _LEAST_ROWS = 2**17, 2**14, 128
#: Model 0's runs from which a definition can be adapted well enough to be fixed.
_RUNS_TO_FIX = 4
#: Features of up to this many numbers in all are computed once for all passes of a fit.
_CACHED_CELLS = 2**22


@dataclasses.dataclass
class _Set:
    tables: list[Table] = dataclasses.field(default_factory=list)
    kept: int = 0
    size: int = 0
    #: Of the samples that were not kept: their tally if the definition is linear, and otherwise
    #: the sum of their features, since their influence values will change.
    tally: Tally | None = None
    total: np.ndarray | float = 0.0

    @property
    def table(self) -> Table:
        if len(self.tables) > 1:
            self.tables = [np.concatenate(self.tables)]
        return self.tables[0]


class Samples:
    """Sets of samples by their `Key`, for a definition whose blocks have this `width`."""

    def __init__(self, definition: AbstractDefinition, models: int, width: int) -> None:
        self._definition, self.models, self.width = definition, models, width
        self.sets: dict[Key, _Set] = {}
        self._fixed: dict[int, AbstractDefinition] = {}
        self._adapted: AbstractDefinition | None = None
        self._cache: dict[tuple[Key, int], np.ndarray] = {}

    def room(self, key: Key) -> int:
        """How many more samples this set keeps."""
        least = most_jackknifed(self._definition.targets)
        least = least if self._definition.linear else max(least, _LEAST_ROWS)
        cells = _KEPT_CELLS_IF_LINEAR if self._definition.linear else _KEPT_CELLS
        most = max(cells // (len(key[2]) * self._definition.outputs), least)
        return max(most - self.sets.get(key, _Set()).kept, 0)

    def runs(self, keys: Sequence[Key] | None = None) -> np.ndarray:
        runs = np.zeros(self.models, int)
        for key in self.sets if keys is None else keys:
            runs[list(key[2])] += self.sets[key].size
        return runs

    def add(self, key: Key, values: Table) -> None:
        kept = min(self.room(key), len(values))
        if kept < len(values) and not self._definition.linear and self.runs()[0] < _RUNS_TO_FIX:
            kept = kept if 0 in key[2] else len(values)
        samples = self.sets.setdefault(key, _Set())
        samples.size += len(values)
        if kept:
            samples.tables.append(np.array(values[:kept], float))
            samples.kept += kept
            self._adapted, self._cache = None, {}
        if kept == len(values):
            return
        if not set(key[2]) <= set(self._fixed):
            self._fixed = (
                dict.fromkeys(np.flatnonzero(self.runs()).tolist(), self._latest()) | self._fixed
            )
        for features in self._features(key[2], np.asarray(values[kept:], float)):
            if self._definition.linear:
                tally = Tally.of(features, key[2], self.width)
                samples.tally = tally if samples.tally is None else samples.tally.merged(tally)
            else:
                samples.total = samples.total + features.sum(axis=0)

    def _latest(self) -> AbstractDefinition:
        if self._adapted is None:
            tables = ((key[2], self.sets[key].table) for key in sorted(self.sets))
            observed = Observed(self.models, self._definition.outputs, tables)
            self._adapted = self._definition.adapted(observed)
        return self._adapted

    def definition(self, model: int = 0) -> AbstractDefinition:
        """The definition that gives this model's features."""
        return self._fixed[model] if model in self._fixed else self._latest()

    def _features(self, models: Pattern, table: Table) -> Iterator[np.ndarray]:
        """The table's features, as (samples, models, #targets, features), in chunks."""

        def features(rows: Table) -> np.ndarray:
            each = (self.definition(m).features(rows[:, slot], m) for slot, m in enumerate(models))
            return np.stack(list(each), axis=1)

        targets = self._definition.targets
        size = (
            len(models)
            * targets
            * self.definition(models[0]).features(table[:1, 0], models[0]).shape[-1]
        )
        # Merging tallies costs as much as a few samples, so chunks must not be too short.
        step = max(CHUNK_CELLS // size, 8)
        return (features(table[start : start + step]) for start in range(0, len(table), step))

    def _kept_features(self, key: Key) -> Iterator[np.ndarray]:
        if (key, 0) in self._cache:
            yield from (features for (owner, _), features in self._cache.items() if owner == key)
            return
        samples = self.sets[key]
        room = _CACHED_CELLS - sum(features.size for features in self._cache.values())
        for index, features in enumerate(self._features(key[2], samples.table)):
            if not self._definition.linear and samples.kept * features[0].size <= room:
                self._cache[key, index] = features
            yield features

    def means(self, key: Key) -> Float[np.ndarray, "models #targets features"]:
        """The means of a set's features, for a definition that is not linear."""
        samples = self.sets[key]
        total = sum(features.sum(axis=0) for features in self._kept_features(key))
        return np.add(total, samples.total) / samples.size

    def tally(self, key: Key, jacobian: Means | None = None) -> Tally:
        """A set's tally. A definition that is not linear needs the `jacobian` for it."""
        samples, chunks = self.sets[key], self._kept_features(key)
        if jacobian is not None:
            chunks = (np.einsum("smtf,tf->smt", each, jacobian)[..., None] for each in chunks)
        (tally,) = merge(Tally.of(chunk, key[2], self.width) for chunk in chunks)
        if samples.tally is not None:
            tally = tally.merged(samples.tally)
        elif samples.size > samples.kept:
            # The kept samples stand for all. Only the weights and the error bar rest on this.
            scatter = tally.scatter * ((samples.size - 1) / (samples.kept - 1))
            tally = tally._replace(size=samples.size, scatter=scatter)
        if not np.isfinite(tally.scatter).all():
            raise ValueError(OVERFLOW)
        return tally
