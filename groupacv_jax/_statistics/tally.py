"""Sums that stand for any number of samples in bounded memory.

Targets come in independent *blocks*. In a block each model has `width` *entries*, which are its
values of the targets. A sample gives one number for each entry, its influence value, and for a
pairwise statistic two more: the entry is then E e − E a · E b.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .observed import Pattern, exact_mean

#: A tally of up to this many samples keeps them. Among more, no single one carries a fit.
_MOST_ROWS = 64


class Prior(NamedTuple):
    """Pseudo-observations of the models' influence values, for what few real ones may not show."""

    scatter: Float[np.ndarray, "blocks entries entries"]
    samples: Float[np.ndarray, " blocks"]


def places(slots: Iterable[int], per_model: int) -> np.ndarray:
    """Where the numbers of the models in these `slots` lie."""
    slots = np.fromiter(slots, int)
    return slots if per_model == 1 else (per_model * slots[:, None] + np.arange(per_model)).ravel()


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


def by_block(
    features: Float[np.ndarray, "samples models targets terms"], width: int
) -> Float[np.ndarray, "samples blocks numbers"]:
    """A sample's numbers go by model, then by term and entry."""
    samples, models, targets, terms = features.shape
    rows = features.reshape(samples, models, targets // width, width, terms)
    return rows.transpose(0, 2, 1, 4, 3).reshape(samples, targets // width, -1)


class Tally(NamedTuple):
    """Samples on which the same models ran."""

    models: Pattern
    width: int
    size: int
    mean: Float[np.ndarray, "blocks numbers"]
    scatter: Float[np.ndarray, "blocks numbers numbers"]
    #: The samples, if they are few.
    rows: Float[np.ndarray, "samples blocks numbers"] | None

    @classmethod
    def of(
        cls, rows: Float[np.ndarray, "samples blocks numbers"], models: Pattern, width: int
    ) -> "Tally":
        mean, kept = exact_mean(rows), rows if len(rows) <= _MOST_ROWS else None
        return cls(models, width, len(rows), mean, scatter_of(rows - mean), kept)

    @classmethod
    def weighted(
        cls,
        rows: Float[np.ndarray, "samples blocks numbers"],
        models: Pattern,
        width: int,
        weights: Float[np.ndarray, " samples"],
    ) -> "Tally":
        """Each row counts as a number of samples, which is its weight."""
        size: Any = weights.sum()
        mean = rows[0] + np.einsum("s,sbn->bn", weights / size, rows - rows[0])
        centred = (rows - mean) * np.sqrt(weights)[:, None, None]
        return cls(models, width, size, mean, scatter_of(centred), None)

    def about(self, other: "Tally") -> "Tally":
        """With its scatter about another's mean."""
        step = self.mean - other.mean
        scatter = self.scatter + self.size * step[:, :, None] * step[:, None]
        return self._replace(mean=other.mean, scatter=scatter)

    @property
    def blocks(self) -> int:
        return len(self.mean)

    @property
    def terms(self) -> int:
        return self.mean.shape[1] // (len(self.models) * self.width)

    def merged(self, other: "Tally") -> "Tally":
        size, step = self.size + other.size, other.mean - self.mean
        between = step[:, :, None] * step[:, None] * (self.size * other.size / size)
        few = size <= _MOST_ROWS and self.rows is not None
        return self._replace(
            size=size,
            mean=self.mean + step * (other.size / size),
            scatter=self.scatter + other.scatter + between,
            rows=np.concatenate([self.rows, other.rows]) if few else None,  # pyright: ignore
        )

    def _of_numbers(self, at: np.ndarray) -> "Tally":
        rows = None if self.rows is None else self.rows[:, :, at]
        return self._replace(mean=self.mean[:, at], scatter=square(self.scatter, at), rows=rows)

    def of_models(self, models: Pattern) -> "Tally":
        if models == self.models:
            return self
        at = places(map(self.models.index, models), self.terms * self.width)
        return self._of_numbers(at)._replace(models=models)

    def of_blocks(self, blocks: slice | np.ndarray) -> "Tally":
        rows = None if self.rows is None else self.rows[:, blocks]
        return self._replace(mean=self.mean[blocks], scatter=self.scatter[blocks], rows=rows)

    def of_term(self, term: int) -> "Tally":
        return self._of_numbers(self._terms[term])

    @property
    def _terms(self) -> np.ndarray:
        """Where each term of each entry lies: (terms, entries)."""
        numbers = np.arange(self.mean.shape[1]).reshape(-1, self.terms, self.width)
        return numbers.swapaxes(0, 1).reshape(self.terms, -1)

    def influence(self, numbers: np.ndarray) -> np.ndarray:
        """The influence values of some numbers, (..., blocks, numbers), at this tally's means."""
        if self.terms == 1:
            return numbers
        e, a, b = self._terms
        return (
            numbers[..., e] - self.mean[:, a] * numbers[..., b] - self.mean[:, b] * numbers[..., a]
        )

    def linearised(self, at: "Tally | None" = None) -> "Tally":
        """The tally of influence values, `at` the means of another or at its own."""
        if self.terms == 1:
            return self
        influence = (at or self).influence
        scatter = influence(influence(self.scatter.swapaxes(0, 1)).transpose(2, 1, 0))
        rows = None if self.rows is None else influence(self.rows)
        return self._replace(mean=influence(self.mean), scatter=scatter.swapaxes(0, 1), rows=rows)

    def estimates(self, part: "Tally") -> Float[np.ndarray, "blocks entries"]:
        """The entries' unbiased estimates from a `part` of these samples."""
        if self.terms == 1:
            return part.mean
        _, a, b = self._terms
        # The product of two means exceeds that of their expectations by their covariance.
        bias = self.scatter[:, a, b] / (self.size * max(self.size - 1, 1))
        return self.influence(part.mean) + self.mean[:, a] * self.mean[:, b] + bias

    def with_prior(self, prior: Prior | None) -> tuple[np.ndarray, Float[np.ndarray, " #blocks"]]:
        """The scatter and the number of samples, with the pseudo-observations."""
        if prior is None:
            return self.scatter, np.array([float(self.size)])
        at = places(self.models, self.width)
        return self.scatter + square(prior.scatter, at), self.size + prior.samples


def count_runs(tallies: Iterable[Tally], models: int) -> np.ndarray:
    runs = np.zeros(models, int)
    for tally in tallies:
        runs[list(tally.models)] += tally.size
    return runs


def merge(tallies: Iterable[Tally]) -> list[Tally]:
    """One tally for each set of models, in order."""
    merged: dict[Pattern, Tally] = {}
    for tally in tallies:
        earlier = merged.get(tally.models)
        merged[tally.models] = tally if earlier is None else earlier.merged(tally)
    return [merged[models] for models in sorted(merged)]


def pooled(tallies: Sequence[Tally], models: Pattern) -> Tally:
    """All the samples on which these models ran."""
    wanted = set(models)
    return merge(t.of_models(models) for t in tallies if wanted.issubset(t.models))[0]
