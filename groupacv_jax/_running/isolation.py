"""Running a model in a process of its own, so that a run which ends that process is a failed run.

This is slower than a plain call, and is used only once a worker has died.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping
from typing import IO, Any

import cloudpickle

from .._core.settings import applied
from .._sampling.samples import Samples
from .worker import Failure, Job, Outcome, PickledModel, Returned, evaluate, run_batch

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Isolation:
    """A process for each batch that runs at one time.

    Each new one has the variables of `environment` beside this process's, and calls `prepare()`.
    """

    def __init__(
        self, prepare: Callable[[], Any] | None = None, environment: Mapping[str, str] | None = None
    ) -> None:
        self._prepare, self._environment = prepare, {**os.environ, **(environment or {})}
        self._all: list[_Child] = []
        self._idle: list[_Child] = []

    def run_batch(self, model: PickledModel, job: Job) -> Outcome:
        try:
            child = self._idle.pop()
        except IndexError:
            child = _Child(self._prepare, self._environment)
            self._all.append(child)
        try:
            child.load(model)
            return run_batch(model, job, child.evaluate)
        finally:
            self._idle.append(child)

    def close(self) -> None:
        for child in self._all:
            child.close()


class _Child:
    def __init__(self, prepare: Callable[[], Any] | None, environment: Mapping[str, str]) -> None:
        self._prepare, self._environment, self._closed = prepare, environment, False
        self._process: subprocess.Popen[bytes] | None = None
        #: The labels of the models that the process holds, and its id.
        self._loaded: set[str] = set()
        self._pid: int | None = None

    def load(self, model: PickledModel) -> None:
        if model.label not in self._loaded:
            answer = self._ask("load", (model, None if self._loaded else self._prepare))
            if isinstance(answer, Failure):
                raise RuntimeError(f"{model.label} cannot be loaded: it {answer.reason}.")
            self._loaded.add(model.label)
            self._pid = answer

    def evaluate(self, model: PickledModel, inputs: Samples) -> Returned | Failure:
        self.load(model)
        return self._ask(model.label, inputs)

    def _ask(self, *request: Any) -> Any:
        if self._closed:
            raise RuntimeError("The study has ended.")
        if self._process is None:
            command = [sys.executable, "-c", _START, *map(str, sys.path)]
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=self._environment
            )
        process = self._process
        assert process.stdin is not None and process.stdout is not None
        try:
            _send(process.stdin, request)
            answer = pickle.load(process.stdout)
        except (EOFError, OSError):
            answer = _death(process.wait())
            self._end()
        if isinstance(answer, Exception):
            raise answer
        if isinstance(answer, Failure) and answer.fatal:
            self._loaded, self._pid = set(), None
        return answer

    def _end(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(OSError), process:
                if self._pid is not None and process.poll() is None:
                    os.kill(self._pid, signal.SIGTERM)
                process.kill()

    def close(self) -> None:
        self._closed = True
        self._end()


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(cloudpickle.dumps(message))
    pipe.flush()


def _death(code: int) -> Failure:
    how = f"exit code {code}" if code >= 0 else f"signal {-code}: {signal.strsignal(-code)}"
    return Failure(f"killed its worker's process ({how})", fatal=True)


def serve() -> None:
    """Answer requests on the standard input until it closes."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # The model must not read or write those two.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    # Forking spares importing JAX again after each death. It is safe, as JAX has not yet run here.
    while hasattr(os, "fork") and (pid := os.fork()):
        death = _death(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        try:
            _send(answers, death)
        except BrokenPipeError:
            os._exit(0)
    models: dict[str, PickledModel] = {}
    while requests.peek(1):
        _send(answers, _answer(models, *pickle.load(requests)))


def _answer(models: dict[str, PickledModel], label: str, content: Any) -> Any:
    try:
        if label == "load":
            model, prepare = content
            if prepare is not None:
                prepare()
            models[model.label] = model
            return os.getpid()
        with applied(models[label].settings):
            return evaluate(models[label], content)
    except Exception as error:
        return error
