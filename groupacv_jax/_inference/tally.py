"""Sums that stand for any number of samples in bounded memory.

With c a centre, a sample's vector is u = (1, then model by model: y − c, and the products of those
in pairs if variances are wanted). The Gram matrix Σ u uᵀ holds every moment that an estimate and
its error bar need, and a change of centre is a linear map of u.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .targets import Targets

Pattern = tuple[int, ...]

#: A tally keeps its samples, for the jackknife, while it has no more than these.
MOST_KEPT = 256
#: A pattern's code is a 64-bit integer.
MOST_MODELS = 62

_pairs = functools.cache(np.tril_indices)


def vectors(
    centred: Float[np.ndarray, "samples models outputs"], squares: bool
) -> Float[np.ndarray, "samples size"]:
    """Each sample's u."""
    samples, models, outputs = centred.shape
    if squares:
        a, b = _pairs(outputs)
        centred = np.concatenate([centred, centred[:, :, a] * centred[:, :, b]], axis=2)
    flat = centred.reshape(samples, models * centred.shape[2])
    return np.concatenate([np.ones((samples, 1)), flat], axis=1)


def shift(
    step: Float[np.ndarray, "*batch models outputs"], targets: Targets
) -> Float[np.ndarray, "*batch size size"]:
    """The map from u to the u about a centre that lies `step` further on."""
    *batch, models, q = step.shape
    size = 1 + models * targets.features
    matrix = np.zeros((*batch, size, size))
    matrix[..., np.arange(size), np.arange(size)] = 1
    first = 1 + targets.features * np.arange(models)[:, None]
    matrix[..., first + np.arange(q), 0] = -step
    if targets.squares:
        a, b = _pairs(q)
        product = first + q + np.arange(len(a))
        matrix[..., product, 0] = step[..., a] * step[..., b]
        matrix[..., product, first + a] -= step[..., b]
        matrix[..., product, first + b] -= step[..., a]
    return matrix


def places(
    slots: Iterable[int], features: Sequence[int] | np.ndarray, per_model: int
) -> np.ndarray:
    """Where in u the constant lies, and then these `features` of the models in these `slots`."""
    first = 1 + per_model * np.fromiter(slots, int)
    return np.append(0, first[:, None] + np.asarray(features))


class Summary(NamedTuple):
    """The entries' unbiased estimates, and the scatter matrix of the samples' features."""

    #: Means are relative to the centre.
    estimates: Float[np.ndarray, "*batch entries"]
    scatter: Float[np.ndarray, "*batch entries entries"]


def summarise(
    gram: Float[np.ndarray, "*batch size size"],
    targets: Targets,
    part: Float[np.ndarray, "*batch size"] | None = None,
) -> Summary:
    """Summarise a Gram matrix. `part`, the Σ u of some of its samples, limits the estimates.

    Products are taken about the mean of all the samples, which n/(n − 1) corrects for.
    """
    per_model, q = targets.features, targets.outputs
    models = (gram.shape[-1] - 1) // per_model
    count = gram[..., :1, 0]
    part = gram[..., 0] if part is None else part
    estimates = part / np.maximum(part[..., :1], 1)
    if targets.squares:
        means = places(range(models), range(q), per_model)[1:]
        step = (gram[..., means, 0] / count).reshape(*gram.shape[:-2], models, q)
        move = shift(step, targets)
        gram = move @ gram @ move.swapaxes(-1, -2)
        moved = (move @ estimates[..., None])[..., 0] * count / np.maximum(count - 1, 1)
        moved[..., means] = estimates[..., means]
        estimates = moved
    kept = places(range(models), targets.entries, per_model)[1:]
    sums = gram[..., kept, 0]
    scatter = gram[..., kept[:, None], kept] - sums[..., None] * (sums / count)[..., None, :]
    return Summary(estimates[..., kept], scatter)


class Tally(NamedTuple):
    """Samples on which the same models ran."""

    models: Pattern
    targets: Targets
    centre: Float[np.ndarray, "models outputs"]
    gram: Float[np.ndarray, "size size"]
    #: The samples themselves, unless there are more than `MOST_KEPT`.
    values: Float[np.ndarray, "samples models outputs"] | None

    @classmethod
    def of(
        cls, values: Float[np.ndarray, "samples models outputs"], models: Pattern, targets: Targets
    ) -> "Tally":
        # Taking one sample off first leaves exact zeros for a constant model.
        centre = values[0] + np.einsum("smq->mq", values - values[0]) / len(values)
        u = vectors(values - centre, targets.squares)
        kept = values.copy() if len(values) <= MOST_KEPT else None
        return cls(models, targets, centre, u.T @ u, kept)

    @property
    def size(self) -> int:
        return int(self.gram[0, 0])

    def about(self, centre: Float[np.ndarray, "models outputs"]) -> Float[np.ndarray, "size size"]:
        move = shift(centre - self.centre, self.targets)
        return move @ self.gram @ move.T

    def merged(self, other: "Tally") -> "Tally":
        size = self.size + other.size
        centre = self.centre + (other.centre - self.centre) * (other.size / size)
        values = None
        if self.values is not None and other.values is not None and size <= MOST_KEPT:
            values = np.concatenate([self.values, other.values])
        gram = self.about(centre) + other.about(centre)
        return Tally(self.models, self.targets, centre, gram, values)

    def of_models(self, models: Pattern) -> "Tally":
        slots = [self.models.index(model) for model in models]
        kept = places(slots, range(self.targets.features), self.targets.features)
        values = None if self.values is None else self.values[:, slots]
        return Tally(models, self.targets, self.centre[slots], self.gram[kept][:, kept], values)

    def of_outputs(self, outputs: list[int], targets: Targets) -> "Tally":
        """Only these `outputs`, in increasing order, for `targets` that need no others."""
        features = chosen = np.array(outputs)
        if targets.squares:
            a, b = (chosen[index] for index in _pairs(len(outputs)))
            features = np.append(chosen, self.targets.outputs + a * (a + 1) // 2 + b)
        kept = places(range(len(self.models)), features, self.targets.features)
        values = None if self.values is None else self.values[:, :, outputs]
        gram = self.gram[kept[:, None], kept]
        return Tally(self.models, targets, self.centre[:, outputs], gram, values)


Tallies = dict[Pattern, Tally]


def add(tallies: Tallies, tally: Tally) -> None:
    earlier = tallies.get(tally.models)
    tallies[tally.models] = tally if earlier is None else earlier.merged(tally)


def pattern_codes(ran: Bool[np.ndarray, "samples models"]) -> Int[np.ndarray, " samples"]:
    """For each sample, a number with a bit for each model that ran."""
    return ran @ (1 << np.arange(ran.shape[1], dtype=np.int64))


def add_rows(
    tallies: Tallies,
    values: Float[np.ndarray, "samples models outputs"],
    models: Pattern,
    targets: Targets,
    codes: Int[np.ndarray, " samples"] | None = None,
) -> None:
    """Tally a table with holes. `codes` may leave out more than the holes."""
    if codes is None:
        if not np.isnan(values).any():
            return add(tallies, Tally.of(values, models, targets))
        codes = pattern_codes(~np.isnan(values[:, :, 0]))
    order = np.argsort(codes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        slots = [slot for slot in range(len(models)) if codes[rows[0]] >> slot & 1]
        if slots:
            pattern = tuple(models[slot] for slot in slots)
            add(tallies, Tally.of(values[rows[:, None], slots], pattern, targets))


def common_centre(tallies: Iterable[Tally], models: int) -> Float[np.ndarray, "models outputs"]:
    """Each model's mean over all its runs, exactly so for a constant."""
    tallies = list(tallies)
    centre, runs = np.zeros((models, tallies[0].targets.outputs)), np.zeros((models, 1))
    for tally in tallies:
        rows = list(tally.models)
        runs[rows] += tally.size
        centre[rows] += (tally.centre - centre[rows]) * (tally.size / runs[rows])
    return centre
