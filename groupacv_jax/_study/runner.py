"""Getting the values of a stream's samples: from the store, or by running the models."""

import collections
import concurrent.futures
import contextlib
import queue
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._sweep.progress import progress_bar
from .adapters import Model, PerSample
from .inputs import Inputs, Source, Stream
from .pages import Page
from .store import Batch, NoStore
from .worker import Failure, Outcome, Shipped, run_batch

Sink = Callable[[Stream, Float[np.ndarray, "samples models outputs"]], None]

#: No batch of several runs costs more than this share of the study. So workers have enough to do,
#: and an interruption loses little. A model that loops over its samples gains less from a batch.
_SHARE, _SHARE_PER_SAMPLE = 1 / 32, 1 / 1024
#: Bounds on the work that is handed to an executor at one time.
_MOST_PENDING, _MOST_PAGES, _MOST_BYTES = 4096, 1024, 2**27


class FailedRunError(RuntimeError):
    """A model raised an exception, or returned NaN or infinity.

    Attributes:
        model: The model's index.
        input: The input that it failed on.
    """

    def __init__(self, message: str, model: int, input: np.ndarray) -> None:
        super().__init__(message)
        self.model, self.input = model, input

    def __reduce__(self) -> tuple[Any, ...]:
        return FailedRunError, (str(self), self.model, self.input)


class _Task(NamedTuple):
    page: Page
    model: int
    start: int
    inputs: Inputs


class Runner:
    """Runs models in batches that depend on neither the executor nor the timing."""

    def __init__(
        self,
        models: Sequence[Model],
        source: Source,
        store: NoStore,
        *,
        executor: concurrent.futures.Executor | None,
        batch_size: int | None,
        skip: bool,
        progress: bool | None,
    ) -> None:
        x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        self.shipped = [Shipped(model, index, bool(x64)) for index, model in enumerate(models)]
        self.source, self.store, self.executor, self.skip = source, store, executor, skip
        self._batch_size, self._progress = batch_size, progress
        self._shares = [_SHARE_PER_SAMPLE if isinstance(m, PerSample) else _SHARE for m in models]
        #: The number of outputs, once it is known, and where it is known from.
        self.outputs: tuple[int, str] | None = None
        #: Batches that succeeded, kept while costs are unknown.
        self.timed: dict[tuple[int, int], Batch] = {}
        self._costs: np.ndarray | None = None
        self._early: list[Batch] = []
        self._warm_from: dict[tuple[Any, int], float] = {}
        self._last_error: FailedRunError | None = None
        self._bar: Any = None

    def count_outputs(self, stream: Stream, model: int, attempts: int) -> int:
        """Run one model on the first sample, so that mistakes show before anything costly runs."""
        for start in range(attempts):
            page = self._open(stream, start, start + 1)
            if self.outputs is None:
                for task in self._tasks(page, {model: 1}):
                    outcome = self.call(run_batch, model, task.inputs, not self.skip)
                    self._early.append(self._finish(task, outcome))
            if self.outputs is not None:
                return self.outputs[0]
        raise self._last_error or ValueError(
            f"Model {model} failed on the first {attempts} samples in the store. Leave out "
            'on_failure="skip" to run them again.'
        )

    def call(self, function: Callable[..., Any], model: int, *arguments: Any) -> Any:
        """`function(model, *arguments)`, wherever the models run."""
        if self.executor is None:
            return function(self.shipped[model], *arguments)
        return self.executor.submit(function, self.shipped[model], *arguments).result()

    def largest_batch(self, model: int, cost: float, whole: float) -> int:
        share = self._shares[model] * whole / cost
        return min(self._batch_size or int(max(min(share, 2**30), 1)), self.source.page_size)

    def run(
        self, ranges: Mapping[Stream, range], costs: np.ndarray | None, whole: float, sink: Sink
    ) -> None:
        """Give `sink` these samples' values, a page at a time and in each stream's order.

        `whole` is the cost of the study. Without `costs` each run is a batch, to be timed.
        """
        self._costs = costs
        each = np.ones(len(self.shipped)) if costs is None else costs
        sizes = [1 if costs is None else self.largest_batch(*x, whole) for x in enumerate(each)]
        price = {stream: each[list(stream.models)].sum() for stream in ranges}
        # Workers finish together if the long runs start first.
        models = np.argsort(-each, kind="stable").tolist()
        step = self.source.page_size

        def pages() -> Iterator[tuple[Page, Iterator[_Task]]]:
            for stream in sorted(ranges, key=lambda stream: -price[stream]):
                start, stop = ranges[stream].start, ranges[stream].stop
                largest = {model: sizes[model] for model in models if model in stream.models}
                for edge in range(start - start % step, stop if start < stop else 0, step):
                    page = self._open(stream, max(edge, start), min(edge + step, stop))
                    yield page, self._tasks(page, largest)

        def close(page: Page) -> None:
            assert self.outputs is not None
            sink(page.stream, page.table(self.outputs[0]))

        total = sum(len(ranges[stream]) * price[stream] for stream in ranges)
        with progress_bar(total, "run" if costs is None else "cost", self._progress) as bar:
            self._bar = bar
            try:
                if self.executor is not None:
                    return self._spread(self.executor, pages(), close)
                for page, tasks in pages():
                    for task in tasks:
                        shipped = self.shipped[task.model]
                        self._finish(task, run_batch(shipped, task.inputs, not self.skip))
                    close(page)
            finally:
                self._bar = None

    def _spread(
        self,
        executor: concurrent.futures.Executor,
        pages: Iterator[tuple[Page, Iterator[_Task]]],
        close: Callable[[Page], None],
    ) -> None:
        pending: dict[concurrent.futures.Future[Outcome], _Task] = {}
        finished: queue.SimpleQueue[concurrent.futures.Future[Outcome]] = queue.SimpleQueue()
        open_pages: collections.deque[Page] = collections.deque()
        values = 8 * len(self.shipped) * (self.outputs[0] if self.outputs else 1)
        room = _MOST_BYTES // (self.source.page_size * (self.source.sample_bytes + values))

        def collect(wait: bool) -> None:
            while wait or not finished.empty():
                future, wait = finished.get(), False
                task = pending.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:
                    error.add_note(
                        f"A batch of model {task.model} was waiting or running. {self._kept()}"
                    )
                    raise
                self._finish(task, outcome)

        def close_finished() -> None:
            while open_pages and not open_pages[0].waiting:
                close(open_pages.popleft())

        try:
            for page, tasks in pages:
                for task in tasks:
                    shipped = self.shipped[task.model]
                    future = executor.submit(run_batch, shipped, task.inputs, not self.skip)
                    pending[future] = task
                    future.add_done_callback(finished.put)
                    collect(wait=len(pending) >= _MOST_PENDING)
                open_pages.append(page)
                close_finished()
                while len(open_pages) >= min(max(room, 16), _MOST_PAGES):
                    collect(wait=True)
                    close_finished()
            while pending:
                collect(wait=True)
                close_finished()
        except BaseException as error:
            self._salvage(pending, error)
            raise

    def _salvage(
        self, pending: dict[concurrent.futures.Future[Outcome], _Task], error: BaseException
    ) -> None:
        """Cancel what has not started, and keep the rest. Ctrl-C does not wait for what runs."""
        # A broken pool is failing its futures. Cancelling one meanwhile leaves the rest hanging.
        broken = isinstance(error, concurrent.futures.BrokenExecutor)
        wait = isinstance(error, Exception) and not broken
        started = [future for future in reversed(pending) if broken or not future.cancel()]
        if self.store.path is None:
            return
        for future in concurrent.futures.as_completed(f for f in started if wait or f.done()):
            # The first error is the one to report.
            with contextlib.suppress(Exception):
                self._finish(pending[future], future.result())

    def _open(self, stream: Stream, start: int, stop: int) -> Page:
        page = Page(stream, start, stop)
        early = [batch for batch in self._early if batch.stream == stream]
        for batch in self.store.load(stream, start // self.source.page_size) + early:
            self._note(batch, "in the store")
            page.fill(batch, self.skip)
        return page

    def _tasks(self, page: Page, largest: dict[int, int]) -> Iterator[_Task]:
        number = page.start // self.source.page_size
        inputs = None
        for model, most in largest.items():
            batches = list(page.missing(model, most))
            self._advance(model, page.stop - page.start - sum(size for _, size in batches))
            for start, size in batches:
                inputs = self.source.page(page.stream, number) if inputs is None else inputs
                page.waiting += 1
                yield _Task(page, model, start, inputs[start % len(inputs) :][:size])

    def _advance(self, model: int, runs: int) -> None:
        if self._bar is not None and runs:
            self._bar.update(runs if self._costs is None else runs * self._costs[model])

    def _note(self, batch: Batch, origin: str) -> None:
        outputs = batch.values.shape[1]
        if outputs and self.outputs is None:
            self.outputs = outputs, f"models[{batch.model}] {origin}"
        if outputs and self.outputs is not None and outputs != self.outputs[0]:
            raise ValueError(
                f"models[{batch.model}] has {outputs} output(s) {origin}, but {self.outputs[1]} "
                f"has {self.outputs[0]}. Every model must return (n,) or (n, outputs) for n "
                "inputs, with the same outputs. Wrap one that takes a single input in per_sample."
            )
        if self._costs is None and outputs and not np.isnan(batch.values).any():
            self.timed[batch.model, batch.start] = batch

    def _finish(self, task: _Task, outcome: Outcome) -> Batch:
        warm_from = self._warm_from.setdefault((outcome.worker, task.model), outcome.end)
        seconds, warm = outcome.end - outcome.start, outcome.start >= warm_from
        batch = Batch(task.page.stream, task.model, task.start, outcome.values, seconds, warm)
        self._note(batch, "as run")
        self.store.save(batch)
        if outcome.failure is not None:
            self._last_error = self._error(task, outcome.failure)
            if not self.skip:
                raise self._last_error
        task.page.fill(batch, True)
        task.page.waiting -= 1
        self._advance(task.model, len(batch.values))
        return batch

    def _kept(self) -> str:
        if self.store.path is None:
            return "Pass store= to keep finished runs."
        return f"All finished runs are kept in {str(self.store.path)!r}."

    def _error(self, task: _Task, failure: Failure) -> FailedRunError:
        row = task.inputs[failure.row].copy()
        shown = np.array2string(row, separator=", ", floatmode="unique", threshold=50)
        remedy = 'pass on_failure="skip" to leave failed runs out, which can bias the result'
        error = FailedRunError(
            f"Model {task.model} failed on the input {shown}: it {failure.reason.rstrip('.')}. "
            f"Mend the model and run again{'' if self.skip else f', or {remedy}'}. {self._kept()}",
            task.model,
            row,
        )
        error.__cause__ = failure.error
        if failure.error is None and failure.trace:
            error.add_note(f"On the worker:\n{failure.trace}")
        return error
