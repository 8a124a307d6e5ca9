"""Every value that a study has been told, in bounded memory and to be read again at will."""

import tempfile
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import Bool, Float, Int

from .._sampling.counts import Stream, extents, segments
from .._store.batches import Finished

#: This many blocks of values stay in memory. The others go to a file that has no name.
_BLOCKS_IN_MEMORY = 16
#: A block holds this many values of one model, or one run if that has more.
_BLOCK_CELLS = 2**12
#: What has been told is noted for this many samples at a time.
_PAGE = 2**12
#: A stream is read again in about this many tables, so that the work on each is repaid.
_CHUNKS = 128
#: The fewest and the most values in such a table.
_CHUNK_CELLS = 2**13, 2**17
#: However large a field, a table has this many rows.
_LEAST_ROWS = 32

_ALL_TOLD = np.ones(_PAGE, bool)

#: A source, a model, and the number of a block or a page.
_Key = tuple[Stream, int, int]
Indices = Int[np.ndarray, " samples"]
#: The start and the stop of each run of consecutive samples.
Spans = Int[np.ndarray, "spans 2"]


def describe_shape(shape: tuple[int, ...]) -> str:
    return f"{shape[0]} output(s)" if len(shape) == 1 else f"outputs of shape {shape}"


def pieces(samples: Indices, size: int) -> Iterator[tuple[int, slice]]:
    """For samples in increasing order: each page of this `size`, and which of them lie in it."""
    if not len(samples):
        return
    if (first := int(samples[0]) // size) == int(samples[-1]) // size:
        yield first, slice(0, len(samples))
        return
    pages = samples // size
    starts = [0, *(np.flatnonzero(pages[1:] != pages[:-1]) + 1).tolist()]
    yield from zip(
        pages[starts].tolist(), map(slice, starts, [*starts[1:], len(pages)]), strict=True
    )


class Ledger:
    """Values by source, model and sample. A failed run is told, and has NaN."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = None if folder is None else str(folder)
        self._file: IO[bytes] | None = None
        self._open: dict[_Key, np.ndarray] = {}
        #: How many numbers a run has, once one has succeeded.
        self.outputs = 0
        self._places: dict[_Key, int] = {}
        self._told: dict[_Key, Bool[np.ndarray, " page"]] = {}
        self._failed: dict[tuple[Stream, int], set[int]] = {}

    def add(self, batch: Finished) -> None:
        """A value outranks a failure, whichever comes first."""
        source, model, samples = batch[:3]
        failed, failures = batch.failed, self._failed.setdefault((source, model), set())
        lost = np.count_nonzero(failed)
        if lost:
            failures.update(samples[failed & ~self.told(source, model, samples)].tolist())
        if lost < len(samples):
            good = batch.of(~failed) if lost else batch
            self._write(good)
            failures.difference_update(good.samples.tolist() if failures else ())
        for page, rows in pieces(samples, _PAGE):
            told = self._told.get((source, model, page))
            if told is not _ALL_TOLD:
                told = np.zeros(_PAGE, bool) if told is None else told
                told[samples[rows] % _PAGE] = True
                self._told[source, model, page] = _ALL_TOLD if told[-1] and told.all() else told

    def told(self, source: Stream, model: int, samples: Indices) -> Bool[np.ndarray, " samples"]:
        told = np.zeros(len(samples), bool)
        for page, rows in pieces(samples, _PAGE):
            if (source, model, page) in self._told:
                told[rows] = self._told[source, model, page][samples[rows] % _PAGE]
        return told

    def missing(self, source: Stream, model: int, stop: int) -> Spans:
        """The samples before `stop` that have not been told."""
        spans = [np.zeros((0, 2), int)]
        for start in range(0, stop, _PAGE):
            told, size = self._told.get((source, model, start // _PAGE)), min(stop - start, _PAGE)
            if told is None:
                spans.append(np.array([[start, start + size]]))
            elif told is not _ALL_TOLD:
                edges = np.flatnonzero(np.diff(told[:size], prepend=True, append=True))
                spans.append(start + edges.reshape(-1, 2))
        return np.concatenate(spans)

    def failures(self, counts: Mapping[Stream, int], models: int) -> Int[np.ndarray, " models"]:
        failures = np.zeros(models, int)
        for source, stops in extents(counts).items():
            for model, stop in stops.items():
                failures[model] += sum(x < stop for x in self._failed.get((source, model), ()))
        return failures

    def values(
        self, source: Stream, model: int, samples: Indices
    ) -> Float[np.ndarray, "samples outputs"]:
        """NaN for a run that failed or has not been told."""
        values = np.empty((len(samples), self.outputs))
        self._fill(values, source, model, samples)
        return values

    def tables(
        self, counts: Mapping[Stream, int]
    ) -> Iterator[tuple[Stream, Indices, Float[np.ndarray, "samples models outputs"]]]:
        """These samples in pieces, each with the models that were asked to run on it."""
        for stream, span in segments(counts):
            cells = len(stream.models) * self.outputs
            step = max(
                int(np.clip(len(span) * cells // _CHUNKS, *_CHUNK_CELLS)) // cells, _LEAST_ROWS
            )
            for start in span[::step]:
                samples = np.arange(start, min(start + step, span.stop))
                table = np.empty((len(samples), len(stream.models), self.outputs))
                for slot, model in enumerate(stream.models):
                    self._fill(table[:, slot], stream.source, model, samples)
                yield stream, samples, table

    @property
    def _block_rows(self) -> int:
        return max(_BLOCK_CELLS // self.outputs, 1)

    def _fill(
        self,
        values: Float[np.ndarray, "samples outputs"],
        source: Stream,
        model: int,
        samples: Indices,
    ) -> None:
        size = self._block_rows
        for block, rows in pieces(samples, size):
            key, part = (source, model, block), values[rows]
            if len(part) < size:
                part[:] = self._block(key)[samples[rows] % size]
            elif key in self._open or not part.flags.c_contiguous:
                part[:] = self._block(key)
            else:
                # A field is read many times, and a copy would cost as much as the reading.
                self._read(key, part)

    def _block(self, key: _Key) -> Float[np.ndarray, "rows outputs"]:
        if key in self._open:
            return self._open[key]
        self._read(key, block := np.empty((self._block_rows, self.outputs)))
        return block

    def _read(self, key: _Key, block: Float[np.ndarray, "rows outputs"]) -> None:
        if key not in self._places or self._file is None:
            block[:] = np.nan
            return
        self._file.seek(self._places[key] * block.nbytes)
        self._file.readinto(block)  # pyright: ignore

    def _write(self, batch: Finished) -> None:
        values = batch.values.reshape(len(batch.samples), -1)
        self.outputs = values.shape[1]
        for block, rows in pieces(batch.samples, self._block_rows):
            key = batch.source, batch.model, block
            self._open[key] = content = self._block(key)
            content[batch.samples[rows] % len(content)] = values[rows]
            if len(self._open) > _BLOCKS_IN_MEMORY:
                self._put_away(next(iter(self._open)))

    def _put_away(self, key: _Key) -> None:
        place = self._places.get(key, len(self._places))
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.seek(place * self._open[key].nbytes)
            self._file.write(self._open[key].data)
        except OSError as error:
            error.add_note(
                f"A study keeps 8 bytes for each value in {self._folder or tempfile.gettempdir()} "
                "while it runs. Make room there, or choose another disk with store= or TMPDIR."
            )
            raise
        self._places[key] = place
        del self._open[key]
