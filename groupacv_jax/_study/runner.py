"""Getting the values of a stream's samples: from the store, or by running the models."""

import collections
import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._sweep.progress import progress_bar
from .adapters import PerSample
from .batches import Batch
from .chunks import SampleChunk
from .executors import Workers
from .inputs import PILOT, SIZES, Inputs, InputSampler, Stream
from .store import NoStore
from .verify import digest_of
from .worker import Failure, Job, Outcome, describe_shape

Sink = Callable[[Stream, Float[np.ndarray, "samples models outputs"]], None]

#: No batch of several runs costs more than this share of the study. So workers have enough to do,
#: and an interruption loses little. A model that loops over its samples gains less from a batch.
_SHARE, _SHARE_PER_SAMPLE = 1 / 32, 1 / 1024
#: The most bytes of values in a chunk of several samples, and so in a batch.
_CHUNK_BYTES = 2**25
#: Bounds on the work that is handed to an executor at one time.
_MOST_PENDING, _MOST_CHUNKS, _MOST_BYTES = 4096, 1024, 2**27
#: So many chunks may be open whatever their bytes, which keeps several workers busy.
_LEAST_CHUNKS = 16


class FailedRunError(RuntimeError):
    """A model raised an exception, returned NaN or infinity, or killed its worker.

    Attributes:
        model: The model's index.
        input: The input that it failed on: one row of what the sampler gives.

    Example:
        ```python
        models = [lambda x: np.where(x[:, 0] < 0.5, x[:, 0], np.nan), *problem.models[1:]]
        try:
            gacv.estimate(models, problem.sampler, costs=costs, budget=100.0, key=0)
        except gacv.FailedRunError as error:
            print(error.model, error.input)
        ```
    """

    def __init__(self, message: str, model: int, input: Any) -> None:
        super().__init__(message)
        self.model, self.input = model, input

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.model, self.input)


class FatalRunError(FailedRunError, BrokenProcessPool):
    """A run that killed its worker, which is also what a process pool raises for it."""


class _Task(NamedTuple):
    chunk: SampleChunk
    job: Job
    start: int
    #: See `Batch.inputs`.
    digests: str


class Usage:
    """What the samples so far took of each model, whether they ran now or came from the store."""

    def __init__(self, models: int) -> None:
        # Sums of whole nanoseconds do not depend on the order in which batches finish.
        self.runs, self.failures, self.nanoseconds = np.zeros((3, models), np.int64)
        #: The part of those that holds no compiling.
        self.warm_runs, self.warm_nanoseconds = np.zeros((2, models), np.int64)

    def add_time(self, batch: Batch, runs: int) -> None:
        nanoseconds = round(1e9 * batch.seconds / len(batch.values)) * runs
        self.nanoseconds[batch.model] += nanoseconds
        self.warm_nanoseconds[batch.model] += batch.warm * nanoseconds
        self.warm_runs[batch.model] += batch.warm * runs


class Runner:
    """Runs models in batches that depend on neither the executor nor the timing."""

    def __init__(
        self,
        workers: Workers,
        sampler: InputSampler,
        store: NoStore,
        *,
        names: Sequence[str],
        reference: str,
        batch_size: int | None,
        skip: bool,
        progress: bool | None,
    ) -> None:
        """`names` follow the word "model" in errors. `reference` is from `verify_sampler`."""
        self.workers, self.sampler, self.store = workers, sampler, store
        self._names, self._reference, self._skip = names, reference, skip
        self._batch_size, self._progress = batch_size, progress
        singly = (isinstance(model.load(), PerSample) for model in workers.models)
        self._shares = [_SHARE_PER_SAMPLE if flag else _SHARE for flag in singly]
        self.usage = Usage(len(names))
        #: The shape of one run's outputs, once it is known. A number's is (1,).
        self.shape: tuple[int, ...] | None = None
        self._shape_from = ""
        #: Batches that succeeded, kept while costs are unknown.
        self.timed: dict[tuple[int, int], Batch] = {}
        self._costs: np.ndarray | None = None
        #: Batches and pages that will be asked for again, and whether to add to them.
        self._kept_batches: list[Batch] = []
        self._kept_pages: dict[tuple[Stream, int], Inputs] = {}
        self._keeping = False
        self._warm_from: dict[tuple[Any, int, int], float] = {}
        self._last_error: FailedRunError | None = None
        self._bar: Any = None

    def learn_shape(self, stream: Stream, model: int, attempts: int) -> tuple[int, ...]:
        """Run one model on the first sample, so that mistakes show before anything costly runs.

        It comes before any `run`.
        """
        for stored in sorted(self.store.extents()):
            if self.shape is None:
                self._open(stored, 0, 1)
        for start in range(attempts):
            chunk = self._open(stream, start, start + 1)
            if self.shape is None:
                with self.keeping():
                    for task in self._tasks(chunk, {model: 1}):
                        self._finish(task, *self.workers.run([task.job]))
            if self.shape is not None:
                # These runs are counted when their turn comes.
                self.usage = Usage(len(self._names))
                return self.shape
        raise self._last_error or ValueError(
            f"Model {self._names[model]} failed on the first {attempts} samples in the store. "
            'Leave out on_failure="skip" to run them again.'
        )

    @contextlib.contextmanager
    def keeping(self) -> Iterator[None]:
        """Hold on to the batches that finish meanwhile, even without a store."""
        before, self._keeping = self._keeping, True
        try:
            yield
        finally:
            self._keeping = before

    def _sample_bytes(self, models: int) -> int:
        """The bytes of so many models' values on one sample."""
        return 8 * models * math.prod(self.shape or ())

    def _chunk_size(self, models: int) -> int:
        sizes = (n for n in SIZES if n == 1 or n * self._sample_bytes(models) <= _CHUNK_BYTES)
        return min(max(sizes), self.sampler.page_size)

    def largest_batch(self, model: int, cost: float, whole: float) -> int:
        share = self._shares[model] * whole / cost
        return min(self._batch_size or int(max(min(share, 2**30), 1)), self._chunk_size(1))

    def run(
        self, ranges: Mapping[Stream, range], costs: np.ndarray | None, whole: float, sink: Sink
    ) -> None:
        """Give `sink` these samples' values, a chunk at a time and in each stream's order.

        `whole` is the cost of the study. Without `costs` each run is a batch, to be timed.
        """
        self._costs = costs
        each = np.ones(len(self._names)) if costs is None else costs
        sizes = [1 if costs is None else self.largest_batch(*x, whole) for x in enumerate(each)]
        price = {stream: each[list(stream.models)].sum() for stream in ranges}
        # Workers finish together if the long runs start first.
        models = np.argsort(-each, kind="stable").tolist()

        def chunks() -> Iterator[tuple[SampleChunk, Iterator[_Task]]]:
            for stream in sorted(ranges, key=lambda stream: (-price[stream], stream)):
                start, stop = ranges[stream].start, ranges[stream].stop
                largest = {model: sizes[model] for model in models if model in stream.models}
                step = self._chunk_size(len(stream.models))
                for edge in range(start - start % step, stop if start < stop else 0, step):
                    chunk = self._open(stream, max(edge, start), min(edge + step, stop))
                    yield chunk, self._tasks(chunk, largest)

        def close(chunk: SampleChunk) -> None:
            assert self.shape is not None
            table, ran = chunk.table(math.prod(self.shape)), list(chunk.stream.models)
            self.usage.runs[ran] += len(table)
            self.usage.failures[ran] += np.isnan(table[:, :, 0]).sum(axis=0)
            sink(chunk.stream, table)

        total = sum(len(ranges[stream]) * price[stream] for stream in ranges)
        with progress_bar(total, "run" if costs is None else "cost", self._progress) as bar:
            self._bar = bar
            try:
                self._spread(chunks(), close)
            except BaseException as error:
                self._salvage(error)
                raise
            finally:
                self._bar = None

    def _spread(
        self,
        chunks: Iterator[tuple[SampleChunk, Iterator[_Task]]],
        close: Callable[[SampleChunk], None],
    ) -> None:
        waiting: collections.deque[SampleChunk] = collections.deque()
        chunk_bytes = max(
            self._chunk_size(models) * (self.sampler.sample_bytes + self._sample_bytes(models))
            for models in range(1, len(self._names) + 1)
        )
        room = min(max(_MOST_BYTES // chunk_bytes, _LEAST_CHUNKS), _MOST_CHUNKS)

        def collect(wait: bool) -> None:
            for task, outcome in self.workers.collect(wait):
                self._finish(task, outcome)
            while waiting and not waiting[0].waiting:
                close(waiting.popleft())

        for chunk, tasks in chunks:
            for task in tasks:
                self.workers.submit(task.job, task)
                collect(wait=self.workers.pending >= _MOST_PENDING)
            waiting.append(chunk)
            collect(wait=False)
            while len(waiting) >= room:
                collect(wait=True)
        while waiting:
            collect(wait=True)

    def _salvage(self, error: BaseException) -> None:
        """Keep the batches that were in flight. Ctrl-C does not wait for those that still run."""
        if self.store.path is None:
            return
        if self._kept() not in str(error):
            error.add_note(self._kept())
        for task, outcome in self.workers.salvage(wait=isinstance(error, Exception)):
            # The first error is the one to report.
            with contextlib.suppress(Exception):
                self._finish(task, outcome)

    def _source(self, stream: Stream) -> Stream:
        """The stream that has these inputs. The pilot's are the same whichever models run."""
        return Stream(tuple(range(len(self._names))), PILOT) if stream.role == PILOT else stream

    def _open(self, stream: Stream, start: int, stop: int) -> SampleChunk:
        chunk, source = SampleChunk(stream, start, stop), self._source(stream)
        batches = self.store.load(source, start, stop)
        if self.store.path is None:
            batches = [batch for batch in self._kept_batches if batch.stream == source]
        for batch in batches:
            self._note(batch, "in the store")
            self.usage.add_time(batch, chunk.fill(batch, self._skip))
        return chunk

    def _tasks(self, chunk: SampleChunk, largest: dict[int, int]) -> Iterator[_Task]:
        page, digests = None, ""
        for model, most in largest.items():
            batches = list(chunk.missing(model, most))
            self._advance(model, chunk.stop - chunk.start - sum(size for _, size in batches))
            for start, size in batches:
                if page is None:
                    page = self._page(self._source(chunk.stream), start // self.sampler.page_size)
                    digests = f"{self._reference}-{digest_of(page)}" if self._reference else ""
                chunk.waiting += 1
                job = Job(model, page.rows(start % len(page), size), stop=not self._skip)
                yield _Task(chunk, job, start, digests)

    def _page(self, stream: Stream, number: int) -> Inputs:
        page = self._kept_pages.get((stream, number)) or self.sampler.page(stream, number)
        if self._keeping:
            # A sampler that ignores its key would give the other models other inputs.
            self._kept_pages[stream, number] = page
        return page

    def _advance(self, model: int, runs: int) -> None:
        if self._bar is not None and runs:
            self._bar.update(runs if self._costs is None else runs * self._costs[model])

    def _note(self, batch: Batch, origin: str) -> None:
        shape, label = batch.values.shape[1:], self.workers.models[batch.model].label
        if not batch.values.size:
            return
        if self.shape is None:
            self.shape, self._shape_from = shape, f"{label} {origin}"
        if shape != self.shape:
            raise ValueError(
                f"{label} has {describe_shape(shape)} {origin}, in values of shape "
                f"{batch.values.shape}, but {self._shape_from} has {describe_shape(self.shape)}. "
                "Every model must return (n,) or (n, outputs) for n inputs, with the same outputs. "
                "Wrap one that takes a single input in per_sample."
            )
        if self._costs is None and not np.isnan(batch.values).any():
            self.timed[batch.model, batch.start] = batch

    def _finish(self, task: _Task, outcome: Outcome) -> None:
        chunk, model, values = task.chunk, task.job.model, outcome.values
        warm_from = self._warm_from.setdefault((outcome.worker, model, len(values)), outcome.end)
        seconds, warm = outcome.end - outcome.start, outcome.start >= warm_from
        source = self._source(chunk.stream)
        batch = Batch(source, model, task.start, values, seconds, warm, task.digests)
        self._note(batch, "as run")
        if len(values):
            self.store.save(batch)
        if outcome.outage is not None:
            raise ConnectionError(
                f"Model {self._names[model]} could not be run on the input "
                f"{_shown(task.job.inputs.sample(len(values)))}. {outcome.outage} {self._kept()}"
            )
        if outcome.failure is not None:
            self._last_error = self._error(model, task.job.inputs, outcome.failure)
            if not self._skip:
                raise self._last_error
        if self._keeping:
            self._kept_batches.append(batch)
        self.usage.add_time(batch, chunk.fill(batch, True))
        chunk.waiting -= 1
        self._advance(model, len(values))

    def _kept(self) -> str:
        if self.store.path is None:
            return "Pass store= to keep finished runs."
        return f"All finished runs are kept in {str(self.store.path)!r}."

    def _error(self, model: int, inputs: Inputs, failure: Failure) -> FailedRunError:
        sample = jax.tree.map(lambda leaf: leaf.copy(), inputs.sample(failure.row))
        remedy = ', or pass on_failure="skip" to leave failed runs out, which can bias the result'
        error = (FatalRunError if failure.fatal else FailedRunError)(
            f"Model {self._names[model]} failed on the input {_shown(sample)}: it "
            f"{failure.reason.rstrip('.')}. Mend the model and run again"
            f"{'' if self._skip else remedy}. {self._kept()}",
            model,
            sample,
        )
        error.__cause__ = failure.error
        if failure.error is None and failure.trace:
            error.add_note(f"On the worker:\n{failure.trace}")
        return error


def _shown(sample: Any) -> str:
    def text(leaf: Any) -> str:
        if isinstance(leaf, np.ndarray | np.generic):
            return np.array2string(
                np.asarray(leaf), separator=", ", floatmode="unique", threshold=50
            )
        return repr(leaf.to_dict() if hasattr(leaf, "to_dict") else leaf)

    named = [(jax.tree_util.keystr(path), text(x)) for path, x in jax.tree.leaves_with_path(sample)]
    return ", ".join(f"{name} = {value}" if name else value for name, value in named)
