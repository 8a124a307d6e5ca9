"""Running one batch, here or on an executor's worker."""

import dataclasses
import functools
import os
import pickle
import socket
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._core.settings import Settings, applied
from .._sampling.samples import Samples, map_leaves
from .._sampling.streams import SIZES
from .._study.ledger import describe_shape
from .._tables.outputs import OutputNames, read_named
from .adapters import Model, OutageError, PerSample

Values = Float[np.ndarray, "samples *outputs"]

_HOST = socket.gethostname()


class PickledModel:
    """A model that travels with the caller's JAX settings, and is unpickled once in each worker.

    A jitted function that was unpickled for every batch would also compile for every batch.
    """

    def __init__(self, model: Model | bytes, label: str, settings: Settings) -> None:
        #: `label` is the model as errors name it, such as `models[1]`.
        self.model, self.label, self.settings = model, label, settings
        #: What each array or DataFrame of inputs goes through, once a call has shown what suits.
        self.convert: Callable[[Any], Any] | None = None

    @functools.cached_property
    def _pickled(self) -> bytes:
        return self.model if isinstance(self.model, bytes) else cloudpickle.dumps(self.model)

    def __reduce__(self) -> tuple[Any, ...]:
        return PickledModel, (self._pickled, self.label, self.settings)

    def load(self) -> Model:
        return _unpickle(self.model, self.settings) if isinstance(self.model, bytes) else self.model


@functools.lru_cache(maxsize=64)
def _unpickle(pickled: bytes, settings: Settings) -> Model:
    return pickle.loads(pickled)


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    model: int
    inputs: Samples
    #: Whether to go no further than the first run that raises.
    stop: bool = True
    #: Whether to run it once beforehand, so that its time holds no compiling.
    rehearse: bool = False


@dataclasses.dataclass
class Failure:
    #: What the model did, such as "returned nan".
    reason: str
    trace: str = ""
    error: Exception | None = None
    #: The place of the run in its batch.
    row: int = 0
    #: Whether the run ended its process.
    fatal: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Not every exception survives pickling, so only its text leaves a worker.
        return Failure, (self.reason, self.trace, None, self.row, self.fatal)


class Returned(NamedTuple):
    """What one call of a model gave."""

    values: Values
    names: OutputNames | None


@dataclasses.dataclass
class Outcome:
    #: NaN for a run that failed, and no columns if all did. Stopping early leaves rows out.
    values: Values
    names: OutputNames | None
    #: The first run that failed.
    failure: Failure | None
    #: Why the rows that are left out could not be run.
    outage: str | None
    #: The process that ran the batch, and its clock before and after.
    worker: tuple[str, int]
    start: float
    end: float
    #: The seconds of the rehearsal.
    rehearsal: float = 0.0


Evaluate = Callable[[PickledModel, Samples], Returned | Failure]


def evaluate(model: PickledModel, inputs: Samples) -> Returned | Failure:
    """One call of the model."""
    function = model.load()
    singly = isinstance(function, PerSample)
    try:
        if singly:
            given = _call(model, function.function, inputs.sample(0))
        else:
            given = _call(model, function, inputs.tree)
    except OutageError:
        raise
    except Exception as error:
        return Failure(f"raised {type(error).__name__}: {error}", traceback.format_exc(), error)
    return _checked(given, model.label, len(inputs), singly)


def run_batch(model: PickledModel, job: Job, evaluate: Evaluate = evaluate) -> Outcome:
    if job.rehearse:
        once = dataclasses.replace(job, rehearse=False)
        first, outcome = run_batch(model, once, evaluate), run_batch(model, once, evaluate)
        return dataclasses.replace(outcome, rehearsal=first.end - first.start)
    pieces: list[Returned | Failure] = []
    outage = None
    with applied(model.settings):
        # A model that cannot be unpickled is no failed run.
        model.load()
        start = time.perf_counter()
        try:
            for piece in _pieces(model, job.inputs, evaluate, 0):
                pieces.append(piece)
                if job.stop and isinstance(piece, Failure):
                    break
        except OutageError as error:
            outage = str(error)
        end = time.perf_counter()
    worker = _HOST, os.getpid()
    return Outcome(*_joined(pieces, model.label), outage, worker, start, end)


def _pieces(
    model: PickledModel, inputs: Samples, evaluate: Evaluate, row: int
) -> Iterator[Returned | Failure]:
    """A batch that raises is run again in smaller ones, down to the single run at fault."""
    size, singly = len(inputs), isinstance(model.load(), PerSample)
    piece = evaluate(model, inputs) if size == 1 or not singly else None
    if isinstance(piece, Returned):
        yield piece
    elif piece is not None and size == 1:
        yield dataclasses.replace(piece, row=row)
    else:
        step = 1 if singly else max(n for n in SIZES if n < size)
        for start in range(0, size, step):
            yield from _pieces(model, inputs.rows(start, step), evaluate, row + start)


def _joined(
    calls: list[Returned | Failure], label: str
) -> tuple[Values, OutputNames | None, Failure | None]:
    if len(calls) == 1 and isinstance(calls[0], Returned) and np.isfinite(calls[0].values).all():
        return calls[0].values, calls[0].names, None
    names = next((x.names for x in calls if isinstance(x, Returned) and x.names), None)
    pieces = [x if isinstance(x, Failure) else _in_order(x, names, label) for x in calls]
    shapes = sorted({piece.shape[1:] for piece in pieces if not isinstance(piece, Failure)})
    if len(shapes) > 1:
        raise ValueError(
            f"{label} gave {describe_shape(shapes[0])} for one input and "
            f"{describe_shape(shapes[-1])} for another. Give the same outputs for every input."
        )
    blank = np.full((1, *(shapes[0] if shapes else (0,))), np.nan)
    values = np.concatenate([blank[:0], *(blank if isinstance(x, Failure) else x for x in pieces)])
    failure = next((piece for piece in pieces if isinstance(piece, Failure)), None)
    if not np.isfinite(values).all():
        failed = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
        row = int(np.argmax(failed))
        if failure is None or row < failure.row:
            shown = np.array2string(values[row].squeeze(), threshold=20)
            if names is not None:
                output = np.isfinite(values[row]).argmin()
                shown = f"{values[row, output]} for {names.names[output]!r}"
            failure = Failure(f"returned {shown}", row=row)
        values[failed] = np.nan
    return values, names, failure


def _in_order(call: Returned, names: OutputNames | None, label: str) -> Values:
    """One call's values, with the outputs in the order that the batch's first names have."""
    if names is None or call.names == names:
        return call.values
    if call.names is not None:
        return call.values[:, call.names.places(names.names, f"On one input {label}", "another")]
    if np.isfinite(call.values).any():
        raise ValueError(f"{label} names its outputs for some inputs only. Name them for all.")
    return np.full((len(call.values), len(names.names)), np.nan)


def _copied(leaf: Any) -> Any:
    # The model may write to its inputs, and others run on them too.
    return leaf if isinstance(leaf, jax.Array) else leaf.copy()


def _to_jax(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray | np.generic) else _copied(leaf)


def _call(model: PickledModel, function: Model, tree: Any) -> Any:
    """Call with the inputs as they are, or failing that in the form that the model needs."""

    def call(convert: Callable[[Any], Any]) -> Any:
        values = function(map_leaves(convert, tree))
        # JAX computes in the background, and may fail there.
        for array in values.values() if isinstance(values, dict) else [values]:
            if isinstance(array, jax.Array):
                array.block_until_ready()
        model.convert = convert
        return values

    convert = model.convert or _copied
    try:
        return call(convert)
    except OutageError:
        raise
    except Exception as error:
        is_table = hasattr(tree, "iloc")
        if is_table and model.convert is None:
            # A model may index a DataFrame's numbers as an array's.
            try:
                return call(np.array)
            except OutageError:
                raise
            except Exception as second:
                if not _needs_jax(second):
                    raise error from None
        elif convert in (_to_jax, jnp.array) or not _needs_jax(error):
            raise
    return call(jnp.array if is_table else _to_jax)


def _needs_jax(error: Exception) -> bool:
    """NumPy inputs suit JAX models too, but for `.at` and for indexing by a traced value."""
    if isinstance(error, AttributeError):
        numpy = isinstance(error.obj, np.ndarray | np.generic)
        return numpy and hasattr(jax.Array, error.name or "")
    return isinstance(error, jax.errors.TracerArrayConversionError)


def _checked(given: Any, label: str, size: int, singly: bool) -> Returned:
    given, names = read_named(given, f"what {label} gave", size, single=singly)
    try:
        values = (
            np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else np.asarray(given)
        )
    except (TypeError, ValueError):
        values = np.array(None)
    if not np.can_cast(values.dtype, np.longdouble):
        raise ValueError(f"{label} must return real numbers, but gave {given!r:.80}.")
    if size == 1 and values.ndim < 2:
        values = values.reshape(1, -1)
    elif singly and values.shape[:-1] != (1,):
        values = values[None]
    if values.shape[:1] != (size,) or not values.size:
        raise ValueError(
            f"{label} gave values of shape {np.shape(given)} for {size} input(s). It must "
            f"return ({size},) or ({size}, outputs). If it takes one input at a time, wrap it as "
            "per_sample(model)."
        )
    return Returned(values.astype(float).reshape(size, *(values.shape[1:] or (1,))), names)
