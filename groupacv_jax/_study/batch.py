"""What `Study.ask` hands out, and the numbers that name its samples."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._sampling.choices import Choice
from .._sampling.counts import Stream, extents
from .._sampling.streams import Sources
from .ledger import Indices, Spans, pieces


class Numbering:
    """Samples are numbered from 0 in the order in which they are first asked for."""

    def __init__(self, entries: list[tuple[Stream, int]], choices: Mapping[int, Choice]) -> None:
        """`entries` is `Manifest.numbered`. Both grow in place.

        A chosen sample has the number that it has in the source it was chosen from.
        """
        self._entries, self._choices = entries, choices

    def extend(self, counts: Mapping[Stream, int]) -> None:
        reached = dict(self._entries)
        for source, stops in extents(counts).items():
            stop = max(stops.values())
            if choice := self._choices.get(source.role):
                source, stop = choice.root, int(choice.samples[-1]) + 1
            if stop > reached.get(source, 0):
                self._entries.append((source, stop))
                reached[source] = stop

    def _stretches(self) -> Iterator[tuple[Stream, range, int]]:
        """Consecutive samples of a source, and what is added to them to give their numbers."""
        reached, first = {}, 0
        for source, stop in self._entries:
            span, reached[source] = range(reached.get(source, 0), stop), stop
            yield source, span, first - span.start
            first += len(span)

    def numbers(self, source: Stream, samples: Indices) -> Indices:
        if choice := self._choices.get(source.role):
            source, samples = choice.root, choice.samples[samples]
        own = [(span.stop, shift) for x, span, shift in self._stretches() if x == source]
        stops, shifts = np.transpose(own)
        return samples + shifts[np.searchsorted(stops, samples, "right")]

    def addresses(self, numbers: Indices) -> Iterator[tuple[Stream, Indices, Indices]]:
        """Each source with its samples, and where those are among the `numbers`."""
        for source, span, shift in self._stretches():
            places = np.flatnonzero((span.start <= numbers - shift) & (numbers - shift < span.stop))
            if len(places):
                yield source, numbers[places] - shift, places
            for choice in (x for x in self._choices.values() if x.root == source):
                both = np.intersect1d(choice.samples, numbers[places] - shift, return_indices=True)
                if len(both[0]):
                    yield choice.stream.source, both[1], places[both[2]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Runs of one model that a `Study` asks for. `len(batch)` is their number.

    Attributes:
        model: The model's name, or its number if it has none.
        samples: A whole number for each run, which names its sample for good.
        inputs: The input of each run, in the sampler's form. They are drawn when they are read.
    """

    model: Any
    _model: int
    _source: Stream
    _spans: Spans
    _sources: Sources
    _numbering: Numbering

    def __len__(self) -> int:
        return int(np.diff(self._spans).sum())

    @property
    def samples(self) -> Indices:
        return self._numbering.numbers(self._source, np.concatenate(list(self._indices())))

    @property
    def inputs(self) -> Any:
        return self._sources.at(self._source, np.concatenate(list(self._indices()))).tree

    def _indices(self) -> Iterator[Indices]:
        return (np.arange(*span) for span in self._spans)

    def _pages(self, size: int) -> Iterator[tuple[int, Indices]]:
        """The samples' places in their source, a page of this `size` at a time."""
        parts = ((page, x[rows]) for x in self._indices() for page, rows in pieces(x, size))
        for page, same in itertools.groupby(parts, lambda part: part[0]):
            yield page, np.concatenate([samples for _, samples in same])

    def __repr__(self) -> str:
        return f"Batch(model={self.model!r}, {len(self):,} samples)"
