"""Cheap models whose values reach far beyond what a straight line to the dearer ones can bear.

Any function of a cheap model's output is a control variate, so bounding it biases nothing. Values
in a tail so heavy that it has no mean are *wild*, as from a solver that diverged or returned −999.
If a gap parts them from the rest they are trimmed, and count as the model's median. Otherwise they
are winsorised, and so is any long tail that the dearer model is seen not to follow.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._statistics.observed import Observed
from .rows import Census, Rows, Source

#: A tail begins at this quantile of the distances from the median.
_TAIL = 0.9
#: Distances beyond it are counted in bins of this width, on the scale of their logarithm.
_BIN = 0.2
#: The last of these bins takes all that is left.
_BINS = 48
#: The log likelihood ratio that counts as clear evidence, for a heavy tail and for a better fit.
_EVIDENCE = 6.0
#: A gap parts wild values from the ordinary tail if it is within this factor of their start.
_NEAR_GAP = 2.5
#: Winsorising is tried at these shares of the paired runs, on each side.
_SHARES = (1 / 16, 1 / 8, 1 / 4)
#: It is not tried where a line leaves less than this share of the variance.
_CURVED = 0.1
#: It must take off this share of the model's variance, or the tail is not long enough to matter.
_LONG = 0.5
#: Values pile up at a cap if this many, but less than the share beyond `_TAIL`, equal the extreme.
_PILE = 3
#: With this many paired runs on such a pile, the dearer model has shown what it does there.
_ENOUGH_PAIRED = 10
#: Fewer will do if they are weighted, since the error bar then allows for how few they are.
_ENOUGH_WEIGHTED = 3

_SIDES = np.array([-1.0, 1.0])[:, None]


class Unverified(NamedTuple):
    """Runs of a cheap model in a range where the dearer ones have hardly run."""

    model: int
    output: int
    #: The range begins at this value, and lies above it if `side` is 1 or below it if −1.
    edge: float
    side: int
    runs: int
    #: Whether they are wild, and otherwise they pile up at the `edge`.
    wild: bool


class Bounds:
    def __init__(
        self,
        census: Census,
        observed: Observed,
        fixed: Bool[np.ndarray, " models"],
        straight: bool,
        weighted: bool,
    ) -> None:
        """The models that are `fixed` have known values, which bounding would make wrong.

        Unless `straight`, the user's features may undo a long tail, so nothing is winsorised.
        """
        self._census, self._observed, self._straight = census, observed, straight
        self._enough = _ENOUGH_WEIGHTED if weighted else _ENOUGH_PAIRED
        self._medians: dict[int, np.ndarray] = {}
        #: Where a model's wild values begin on each side, and what takes their place.
        self._fences: dict[int, Float[np.ndarray, "2 2 outputs"]] = {}
        #: The lower and upper limits of winsorising.
        self._limits: dict[int, Float[np.ndarray, "2 outputs"]] = {}
        self.unverified: list[Unverified] = []
        #: For each output, the share of the runs that were trimmed with no paired run to go by.
        self.trimmed = np.zeros(census.outputs)
        parents = {m: self._parent(m) for m in range(1, census.models) if not fixed[m]}
        parents = {model: parent for model, parent in parents.items() if parent is not None}
        tails = self._tails(list(parents))
        for model in sorted(parents, key=lambda model: census.counts[model]):
            pair = observed.of(parents[model], model)
            y = self._bounded(pair[:, 0], parents[model])
            if model in tails:
                self._trim(model, y, pair[:, 1], *tails[model])
            if straight:
                self._winsorise(model, y, self._bounded(pair[:, 1], model))
            self._look_for_piles(model, pair[:, 1])

    def __bool__(self) -> bool:
        return bool(self._fences or self._limits)

    @property
    def changed(self) -> set[int]:
        """The models that are bounded."""
        return {*self._fences, *self._limits}

    def source(self, other: Source | None = None) -> Iterator[Rows]:
        """The runs within the bounds, or some `other` runs within the same ones."""
        for rows in (other or self._census.source)():
            columns = [self._bounded(rows.values[:, k], m) for k, m in enumerate(rows.models)]
            yield rows._replace(values=np.stack(columns, axis=1))

    def _bounded(self, values: np.ndarray, model: int) -> np.ndarray:
        if model in self._fences:
            values = _trimmed(values, self._fences[model])
        return np.clip(values, *self._limits[model]) if model in self._limits else values

    def _parent(self, model: int) -> int | None:
        """The model with fewer runs that shares most samples with this one, if it helps any."""
        counts, shared = self._census.counts, self._observed.count
        dearer = [m for m in range(len(counts)) if m == 0 or 1.25 * counts[m] < counts[model]]
        parent = max(dearer, key=lambda m: shared(m, model))
        return parent if 3 <= shared(parent, model) < counts[model] else None

    def _tails(self, models: list[int]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Where each long tail begins, and how many runs are in each (side, output, bin)."""
        tails, suspects, outputs = {}, {}, self._census.outputs
        for model in models:
            (x := self._observed.of(model)[:, 0]).sort(axis=0)
            median = self._medians[model] = x[len(x) // 2].copy()
            (distances := np.abs(np.subtract(x, median, out=x), out=x)).sort(axis=0)
            # An output that is mostly one number has its tail among the others.
            ties = np.count_nonzero(distances == 0, axis=0)
            rank = np.minimum(ties + (_TAIL * (len(x) - ties)).astype(int), len(x) - 1)
            start = distances[rank, np.arange(outputs)]
            start = np.where(start > 0, start, np.inf)
            # No mean of the log excesses is above the largest, so most outputs need no counting.
            reach = np.abs(self._census.extremes[model] - median).max(axis=0) / start
            if len(at := np.flatnonzero(reach >= np.exp(1 - _BIN))):
                tails[model], suspects[model] = (start, np.zeros((2, outputs, _BINS), int)), at
        for rows in self._census.source() if tails else ():
            for slot, model in enumerate(rows.models):
                if model in tails:
                    (start, counts), at = tails[model], suspects[model]
                    ratios = (rows.values[:, slot, at] - self._medians[model][at]) / start[at]
                    far = np.nonzero(np.abs(ratios) > 1)
                    bins = np.minimum(np.log(np.abs(ratios[far])) / _BIN, _BINS - 1).astype(int)
                    np.add.at(counts, (1 * (ratios[far] > 0), at[far[1]], bins), 1)
        return tails

    def _trim(
        self, model: int, y: np.ndarray, x: np.ndarray, start: np.ndarray, counts: np.ndarray
    ) -> None:
        if not _heavy(counts[:, counts.any(axis=(0, 2))])[0].any():
            return
        heavy, beyond = _heavy(counts)
        median, distances = self._medians[model], start[:, None] * np.exp(_BIN * np.arange(_BINS))

        def fences(heavy: np.ndarray) -> Float[np.ndarray, "2 2 outputs"]:
            first = np.where(heavy, distances, np.inf).min(axis=2)
            near = distances <= _NEAR_GAP * first[..., None]
            gap = np.where(heavy & near & (counts == 0), distances, np.inf).min(axis=2)
            edges = median + _SIDES * np.where(
                gap < np.inf, gap, first if self._straight else np.inf
            )
            return np.stack([edges, np.where(gap < np.inf, median, edges)])

        chosen, paired = fences(heavy), np.stack([median - x.min(axis=0), x.max(axis=0) - median])
        # A dearer model that follows such values shows that they are real, as far as it has run.
        real = _unexplained(y, x) < _unexplained(y, _trimmed(x, chosen))
        chosen = np.where(real, fences(heavy & (distances > paired[..., None])), chosen)
        reach = np.abs(chosen[0] - median)
        if np.isfinite(reach).any():
            self._fences[model] = chosen
        for side, output in np.argwhere(np.isfinite(reach) & (reach >= paired)).tolist():
            place = np.abs(distances[output] - reach[side, output]).argmin()
            edge, runs = chosen[0, side, output], int(beyond[side, output, place])
            self.unverified.append(Unverified(model, output, edge, 2 * side - 1, runs, True))
            self.trimmed[output] += runs / self._census.counts[model]

    def _winsorise(self, model: int, y: np.ndarray, x: np.ndarray) -> None:
        n, best = len(x), _unexplained(y, x)
        ranks, curved = sorted({int(share * n) for share in _SHARES} - {0, 1}), best > _CURVED
        if not (ranks and curved.any()):
            return
        y, x, best = y[:, curved], x[:, curved], best[curved]
        best *= min(np.exp(-2 * _EVIDENCE / n), 1 - _LONG / 2)
        ordered, free = np.sort(x, axis=0), np.tile(_SIDES * np.inf, x.shape[1])
        limits, everywhere = free, None
        for rank, sides in itertools.product(ranks, ([False, True], [True, False], [True, True])):
            tried = np.where(np.array(sides)[:, None], ordered[[rank, -1 - rank]], free)
            left = _unexplained(y, np.minimum(np.maximum(x, tried[0]), tried[1]))
            if (left < best).any():
                if everywhere is None:
                    everywhere = self._bounded(self._observed.of(model)[:, 0], model)[:, curved]
                long = np.clip(everywhere, *tried).var(axis=0) < _LONG * everywhere.var(axis=0)
                better = long & (left < best)
                limits, best = np.where(better, tried, limits), np.where(better, left, best)
        if np.isfinite(limits).any():
            self._limits[model] = np.tile(_SIDES * np.inf, len(curved))
            self._limits[model][:, curved] = limits

    def _look_for_piles(self, model: int, paired: np.ndarray) -> None:
        """A model that saturates says nothing of how far the dearer one goes beyond its cap."""
        (x := self._observed.of(model)[:, 0]).sort(axis=0)
        inner = int((1 - _TAIL) * len(x))
        for side, ordered in ((-1, x), (1, x[::-1])) if inner > _PILE else ():
            pile = np.count_nonzero(ordered[: 2 * inner] == ordered[0], axis=0)
            # Counts and grades repeat everywhere, and a cap only at the end.
            changes = np.count_nonzero(np.diff(ordered[: 2 * inner], axis=0), axis=0)
            piled = (pile >= _PILE) & (pile < inner) & (changes > 0.9 * (2 * inner - pile))
            piled &= np.count_nonzero(paired == ordered[0], axis=0) < self._enough
            piled &= self._bounded(ordered[:1], model)[0] == ordered[0]
            for output in np.flatnonzero(piled).tolist():
                runs = round(pile[output] / len(x) * self._census.counts[model])
                self.unverified.append(
                    Unverified(model, output, ordered[0, output], side, runs, False)
                )


def _heavy(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether the tail beyond each bin's start has no mean, and how many runs are in it.

    By Hill's estimator, the mean log excess is one over the tail's index. An index below 1 leaves
    no mean. It must also be significantly below 2, a finite variance.
    """
    beyond = np.cumsum(counts[..., ::-1], axis=2)[..., ::-1]
    excess = np.cumsum(beyond[..., ::-1], axis=2)[..., ::-1] / np.maximum(beyond, 1) - 0.5
    excess = np.maximum(_BIN * excess, 1e-9)
    return (excess >= 1) & (beyond * (2 * excess - 1 - np.log(2 * excess)) >= _EVIDENCE), beyond


def _trimmed(values: np.ndarray, fences: Float[np.ndarray, "2 2 outputs"]) -> np.ndarray:
    (low, high), (below, above) = fences
    return np.where(values < low, below, np.where(values > high, above, values))


def _unexplained(y: np.ndarray, x: np.ndarray) -> Float[np.ndarray, " outputs"]:
    """The share of y's variance that a line in x leaves."""
    x, y = x - x.sum(axis=0) / len(x), y - y.sum(axis=0) / len(y)
    x = x / np.maximum(np.abs(x).max(axis=0), 1e-300)
    xx, xy, yy = (x * x).sum(axis=0), (x * y).sum(axis=0), (y * y).sum(axis=0)
    return 1 + 1e-9 - xy**2 / np.maximum(xx * yy, 1e-300)
