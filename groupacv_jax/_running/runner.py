"""Running the batches that a study asks for, in pieces that depend on no executor."""

import contextlib
import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

import jax
import numpy as np

from .._sampling.counts import Stream
from .._sampling.samples import Samples
from .._sampling.streams import SIZES
from .._store.batches import Finished
from .._study.batch import Batch
from .._study.course import Course
from .._study.ledger import Indices
from .._sweep.progress import progress_bar
from .adapters import PerSample
from .executors import Workers
from .worker import Failure, Job, Outcome

#: No batch of several runs costs more than this share of the study. So workers have enough to do,
#: and an interruption loses little.
_SHARE = 1 / 32
#: Likewise for a model that loops over its samples, which gains less from a batch.
_SHARE_PER_SAMPLE = 1 / 1024
#: The most bytes of values in a batch of several runs.
_BATCH_BYTES = 2**25
#: The most jobs that an executor has at one time.
_MOST_PENDING = 4096
#: The most bytes of inputs and values in those jobs.
_MOST_BYTES = 2**27
#: This many jobs may be pending whatever their bytes, which keeps several workers busy.
_LEAST_PENDING = 16
#: With `on_failure="skip"`, this many runs are tried to learn the shape of the outputs.
_SHAPE_ATTEMPTS = 16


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
    source: Stream
    samples: Indices
    job: Job
    #: See `Finished.inputs`.
    digests: str


class Runner:
    """It tells the study each batch as it finishes."""

    def __init__(
        self,
        course: Course,
        workers: Workers,
        *,
        batch_size: int | None,
        skip: bool,
        progress: bool | None,
    ) -> None:
        self.course, self.workers, self.store = course, workers, course.store
        self._names, self._skip = course.setup.models.shown, skip
        self._batch_size, self._progress = batch_size, progress
        singly = (isinstance(model.load(), PerSample) for model in workers.models)
        self._shares = [_SHARE_PER_SAMPLE if flag else _SHARE for flag in singly]
        self._warm_from: dict[tuple[Any, int, int], float] = {}
        self._last_error: FailedRunError | None = None

    def largest_batch(self, model: int, cost: float, whole: float) -> int:
        share = self._shares[model] * whole / cost
        fitting = max(_BATCH_BYTES // self._value_bytes, 1)
        most = self._batch_size or int(max(min(share, 2**30), 1))
        return min(most, fitting, self.course.sources.page_size)

    def run(self, batches: Sequence[Batch], costs: np.ndarray | None, whole: float) -> None:
        """`whole` is about what the study costs. Without `costs` each run is timed by itself."""
        self.course.check_writable()
        each = np.ones(len(self._names)) if costs is None else costs
        if self.course.shape is None:
            # Mistakes in the outputs' shape show before anything costly runs.
            self._learn_shape(min(batches, key=lambda x: (each[x._model], -x._model, -len(x))))
            return
        sizes = [1 if costs is None else self.largest_batch(*x, whole) for x in enumerate(each)]
        total = sum(len(batch) * each[batch._model] for batch in batches)
        with progress_bar(total, "run" if costs is None else "cost", self._progress) as bar:
            try:
                for task in self._spread(self._tasks(batches, each, sizes)):
                    bar.update(len(task.samples) * each[task.job.model])
            except BaseException as error:
                self._salvage(error)
                raise

    @property
    def _value_bytes(self) -> int:
        return 8 * math.prod(self.course.shape or ())

    def _learn_shape(self, batch: Batch) -> None:
        tasks = self._tasks([batch], np.ones(len(self._names)), [1] * len(self._names))
        for task in itertools.islice(tasks, _SHAPE_ATTEMPTS):
            self._finish(task, *self.workers.run([task.job]))
            if self.course.shape is not None:
                return
        assert self._last_error is not None
        raise self._last_error

    def _tasks(
        self, batches: Sequence[Batch], costs: np.ndarray, sizes: Sequence[int]
    ) -> Iterator[_Task]:
        """Workers finish together if the long runs start first. Each page is drawn once."""
        sources, by_source = self.course.sources, {}
        for batch in sorted(batches, key=lambda batch: -costs[batch._model]):
            by_source.setdefault(batch._source, []).append(batch)
        for source, same in by_source.items():
            rows = sources.page_size_of(source)
            parts = (zip(x._pages(rows), itertools.repeat(x._model)) for x in same)
            for (page, samples), model in heapq.merge(*parts, key=lambda part: part[0][0]):
                inputs, digests = sources.page(source, page), self.course.digests(source, page)
                for size in (size for size in reversed(SIZES) if size <= sizes[model]):
                    while len(samples) >= size:
                        first, samples = samples[:size], samples[size:]
                        job = Job(model, inputs.taken(first % rows), not self._skip)
                        yield _Task(source, first, job, digests)

    def _spread(self, tasks: Iterator[_Task]) -> Iterator[_Task]:
        """Each task, once it has finished."""
        workers, pending_runs = self.workers, 0
        most_runs = _MOST_BYTES // (self.course.sources.sample_bytes + self._value_bytes)
        waiting = next(tasks, None)
        while waiting is not None or workers.pending:
            full = workers.pending >= (
                _LEAST_PENDING if pending_runs > most_runs else _MOST_PENDING
            )
            if waiting is not None and not full:
                workers.submit(waiting.job, waiting)
                pending_runs += len(waiting.samples)
            for task, outcome in workers.collect(wait=waiting is None or full):
                self._finish(task, outcome)
                pending_runs -= len(task.samples)
                yield task
            waiting = waiting if full else next(tasks, None)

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

    def _finish(self, task: _Task, outcome: Outcome) -> None:
        model, values = task.job.model, outcome.values
        warm_from = self._warm_from.setdefault((outcome.worker, model, len(values)), outcome.end)
        timing = outcome.end - outcome.start, outcome.start >= warm_from
        if len(values):
            samples = task.samples[: len(values)]
            label = f"models[{self._names[model]}]"
            values = self.course.outputs.arranged(values, outcome.names, model, label)
            batch = Finished(task.source, model, samples, values, *timing, task.digests)
            self.course.check_shape(batch, "as run")
            self.course.keep(batch)
        if outcome.outage is not None:
            raise ConnectionError(
                f"Model {self._names[model]} could not be run on the input "
                f"{_shown(task.job.inputs.sample(len(values)))}. {outcome.outage} {self._kept()}"
            )
        if outcome.failure is not None:
            self._last_error = self._error(model, task.job.inputs, outcome.failure)
            if not self._skip:
                raise self._last_error

    def _kept(self) -> str:
        if self.store.path is None:
            return "Pass store= to keep finished runs."
        return f"All finished runs are kept in {str(self.store.path)!r}."

    def _error(self, model: int, inputs: Samples, failure: Failure) -> FailedRunError:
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
