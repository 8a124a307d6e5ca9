"""Sums that stand for any number of samples in bounded memory.

Targets come in independent *blocks*. In a block each model has `width` *entries*, which are its
values of the targets. A sample gives one number for each entry, its influence value, and for a
pairwise statistic two more: the entry is then E e − E a · E b.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._statistics.observed import Pattern, exact_mean

#: The jackknife is used on this many samples at most, and on fewer where it would delete more than
#: `_MOST_DELETIONS` over all targets. Its limit for many samples is close from `_LEAST_KEPT` on.
_MOST_KEPT, _LEAST_KEPT, _MOST_DELETIONS = 256, 48, 2**18
#: Skew, ties and correlations between targets are read from this many samples, or numbers.
_MOST_ROWS, _MOST_CELLS = 2**14, 2**20


def most_jackknifed(targets: int) -> int:
    return int(np.clip(_MOST_DELETIONS // targets, _LEAST_KEPT, _MOST_KEPT))


def places(slots: Iterable[int], per_model: int) -> np.ndarray:
    """Where the numbers of the models in these `slots` lie."""
    return (per_model * np.fromiter(slots, int)[:, None] + np.arange(per_model)).ravel()


def square(matrix: np.ndarray, at: np.ndarray) -> np.ndarray:
    """These rows and columns of each of a batch of matrices."""
    return matrix[..., at[:, None], at]


def scatter_of(
    centred: Float[np.ndarray, "samples blocks numbers"],
) -> Float[np.ndarray, "blocks numbers numbers"]:
    samples, blocks, numbers = centred.shape
    # A matrix product has a fixed price for each block, which is most of the work for a field.
    # For one number it is a dot product, after which the threads of BLAS spin on every core.
    if numbers == 1 or (blocks > samples and numbers <= 5):
        return np.einsum("sbi,sbj->bij", centred, centred)
    return centred.transpose(1, 2, 0) @ centred.swapaxes(0, 1)


class Tally(NamedTuple):
    """Samples on which the same models ran. Their numbers go by model, then by term and entry."""

    models: Pattern
    width: int
    size: int
    mean: Float[np.ndarray, "blocks numbers"]
    scatter: Float[np.ndarray, "blocks numbers numbers"]
    #: The first samples: all of them if they are few enough for the jackknife.
    rows: Float[np.ndarray, "samples blocks numbers"]

    @classmethod
    def of(
        cls,
        features: Float[np.ndarray, "samples models targets terms"],
        models: Pattern,
        width: int,
    ) -> "Tally":
        samples, count, targets, terms = features.shape
        rows = features.reshape(samples, count, targets // width, width, terms)
        rows = rows.transpose(0, 2, 1, 4, 3).reshape(samples, targets // width, -1)
        mean = exact_mean(rows)
        tally = cls(models, width, samples, mean, scatter_of(rows - mean), rows)
        return tally._replace(rows=rows[: tally._room].copy())

    @property
    def blocks(self) -> int:
        return len(self.mean)

    @property
    def terms(self) -> int:
        return self.mean.shape[1] // (len(self.models) * self.width)

    @property
    def _room(self) -> int:
        least = most_jackknifed(self.blocks * self.width)
        return max(min(_MOST_ROWS, _MOST_CELLS // self.mean.size), least)

    def merged(self, other: "Tally") -> "Tally":
        size, step = self.size + other.size, other.mean - self.mean
        between = step[:, :, None] * step[:, None] * (self.size * other.size / size)
        more = other.rows[: max(self._room - len(self.rows), 0)]
        return self._replace(
            size=size,
            mean=self.mean + step * (other.size / size),
            scatter=self.scatter + other.scatter + between,
            rows=np.concatenate([self.rows, more]) if len(more) else self.rows,
        )

    def _of_numbers(self, at: np.ndarray) -> "Tally":
        return self._replace(
            mean=self.mean[:, at], scatter=square(self.scatter, at), rows=self.rows[:, :, at]
        )

    def of_models(self, models: Pattern) -> "Tally":
        if models == self.models:
            return self
        at = places(map(self.models.index, models), self.terms * self.width)
        return self._of_numbers(at)._replace(models=models)

    def of_blocks(self, blocks: slice) -> "Tally":
        return self._replace(
            mean=self.mean[blocks], scatter=self.scatter[blocks], rows=self.rows[:, blocks]
        )

    def of_term(self, term: int) -> "Tally":
        return self._of_numbers(_terms(len(self.models), self.terms, self.width)[term])

    def split(self) -> "Tally":
        """With each target as a block of its own."""
        if self.width == 1:
            return self
        at = np.arange(self.mean.shape[1]).reshape(-1, self.width).T
        n = at.shape[1]
        return self._replace(
            width=1,
            mean=self.mean[:, at].reshape(-1, n),
            scatter=self.scatter[:, at[:, :, None], at[:, None]].reshape(-1, n, n),
            rows=self.rows[:, :, at].reshape(len(self.rows), -1, n),
        )

    def linearised(self, means: Float[np.ndarray, "blocks numbers"]) -> "Tally":
        """The influence values of a pairwise statistic whose terms have these `means`."""
        if self.terms == 1:
            return self
        terms = _terms(len(self.models), self.terms, self.width)
        return self._replace(
            mean=_influence(self.mean, means, terms),
            scatter=_influence_scatter(self.scatter, means, terms),
            rows=_influence(self.rows, means, terms),
        )

    def gram(self, origin: Float[np.ndarray, "blocks numbers"]) -> np.ndarray:
        """Σ u uᵀ, where a sample's u is a one and then its numbers less `origin`."""
        u = np.concatenate([np.ones((self.blocks, 1)), self.mean - origin], axis=1)
        gram = self.size * u[:, :, None] * u[:, None]
        gram[:, 1:, 1:] += self.scatter
        return gram


def _terms(models: int, terms: int, width: int) -> np.ndarray:
    """Where each term of each entry lies: (terms, entries)."""
    numbers = np.arange(models * terms * width).reshape(models, terms, width)
    return numbers.swapaxes(0, 1).reshape(terms, -1)


def _influence(numbers: np.ndarray, means: np.ndarray, terms: np.ndarray) -> np.ndarray:
    e, a, b = terms
    return numbers[..., e] - means[..., a] * numbers[..., b] - means[..., b] * numbers[..., a]


def _influence_scatter(scatter: np.ndarray, means: np.ndarray, terms: np.ndarray) -> np.ndarray:
    means = means[..., None, :]
    return _influence(_influence(scatter, means, terms).swapaxes(-1, -2), means, terms)


class Summary(NamedTuple):
    """The entries' unbiased estimates, less the origin, and the scatter of their influence."""

    estimates: Float[np.ndarray, "*batch entries"]
    scatter: Float[np.ndarray, "*batch entries entries"]


def summarise(
    gram: Float[np.ndarray, "*batch size size"],
    terms: int,
    width: int,
    part: Float[np.ndarray, "*batch size"] | None = None,
) -> Summary:
    """Summarise a Gram matrix. `part`, the Σ u of some of its samples, limits the estimates."""
    count, sums = gram[..., :1, 0], gram[..., 1:, 0]
    means = sums / count
    scatter = gram[..., 1:, 1:] - sums[..., None] * means[..., None, :]
    own = means if part is None else part[..., 1:] / np.maximum(part[..., :1], 1)
    if terms == 1:
        return Summary(own, scatter)
    at = _terms(sums.shape[-1] // (terms * width), terms, width)
    _, a, b = at
    # The product of two means exceeds that of their expectations by their covariance.
    bias = scatter[..., a, b] / (count * np.maximum(count - 1, 1))
    estimates = _influence(own, means, at) + means[..., a] * means[..., b] + bias
    return Summary(estimates, _influence_scatter(scatter, means, at))


def column(tallies: Iterable[Tally], model: int) -> Float[np.ndarray, "samples blocks width"]:
    """One model's influence values, on the first samples of each tally."""
    having = (tally for tally in tallies if model in tally.models)
    return np.concatenate([t.rows[:, :, places([t.models.index(model)], t.width)] for t in having])


def count_runs(tallies: Iterable[Tally], models: int) -> np.ndarray:
    runs = np.zeros(models, int)
    for tally in tallies:
        runs[list(tally.models)] += tally.size
    return runs


def common_means(tallies: Sequence[Tally], models: int) -> Float[np.ndarray, "blocks numbers"]:
    """The mean of each model's numbers over all its runs, exactly so for a constant."""
    per_model = tallies[0].terms * tallies[0].width
    means, runs = np.zeros((tallies[0].blocks, models * per_model)), np.zeros(models * per_model)
    for tally in tallies:
        at = places(tally.models, per_model)
        runs[at] += tally.size
        means[:, at] += (tally.mean - means[:, at]) * (tally.size / runs[at])
    return means


def common_origin(tallies: Sequence[Tally], models: int) -> tuple[np.ndarray, np.ndarray]:
    """What to measure the numbers from, so that nothing cancels, and the same for the entries.

    The factors of a pairwise term stay as they are: their definition has centred them.
    """
    means = common_means(tallies, models)
    first = _terms(models, tallies[0].terms, tallies[0].width)[0]
    origin = np.zeros_like(means)
    origin[:, first] = means[:, first]
    return origin, means[:, first]


def linearised(tallies: Sequence[Tally], models: int) -> list[Tally]:
    """Tallies of influence values alone."""
    means, per_model = common_means(tallies, models), tallies[0].terms * tallies[0].width
    return [tally.linearised(means[:, places(tally.models, per_model)]) for tally in tallies]


def merge(tallies: Iterable[Tally]) -> list[Tally]:
    """One tally for each set of models, in order."""
    merged: dict[Pattern, Tally] = {}
    for tally in tallies:
        earlier = merged.get(tally.models)
        merged[tally.models] = tally if earlier is None else earlier.merged(tally)
    return [merged[models] for models in sorted(merged)]
