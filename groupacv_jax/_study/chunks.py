"""Some samples of one page of a stream, while their batches come in."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .batches import Batch
from .inputs import SIZES, Stream


class SampleChunk:
    """Samples `start` to `stop` of a stream."""

    def __init__(self, stream: Stream, start: int, stop: int) -> None:
        self.stream, self.start, self.stop = stream, start, stop
        self._values: dict[int, np.ndarray] = {}
        self._done = {model: np.zeros(stop - start, bool) for model in stream.models}
        #: The batches that are yet to finish.
        self.waiting = 0

    def fill(self, batch: Batch, failures_count: bool) -> int:
        """Take what lies within this chunk, and say how many runs that is.

        A value outranks an earlier attempt's failure.
        """
        first, last = max(self.start, batch.start), min(self.stop, batch.stop)
        if first >= last or batch.model not in self._done:
            return 0
        values = batch.values[first - batch.start : last - batch.start].reshape(last - first, -1)
        rows = slice(first - self.start, last - self.start)
        done = self._done[batch.model]
        if values.size:
            if batch.model not in self._values:
                self._values[batch.model] = np.full((len(done), values.shape[1]), np.nan)
            good = ~np.isnan(values[:, :1])
            np.copyto(self._values[batch.model][rows], values, where=good)
            done[rows] |= good[:, 0]
        if failures_count:
            done[rows] = True
        return last - first

    def missing(self, model: int, largest: int) -> Iterator[tuple[int, int]]:
        """The start and size of each batch still to run: exact, since padding would cost runs."""
        edges = np.flatnonzero(np.diff(self._done[model], prepend=True, append=True)) + self.start
        for start, stop in edges.reshape(-1, 2).tolist():
            for size in (size for size in reversed(SIZES) if size <= largest):
                while start + size <= stop:
                    yield start, size
                    start += size

    def table(self, outputs: int) -> Float[np.ndarray, "samples models outputs"]:
        """Each run's outputs in a row, whatever their shape."""
        blank = np.broadcast_to(np.nan, (self.stop - self.start, outputs))
        return np.stack([self._values.get(model, blank) for model in self.stream.models], axis=1)
