"""Running one batch, here or on an executor's worker."""

import dataclasses
import functools
import os
import pickle
import socket
import time
import traceback
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .adapters import Model, PerSample
from .inputs import SIZES, Inputs


class Shipped:
    """A model that travels with the caller's precision, and is unpickled once in each worker.

    A jitted function that was unpickled for every batch would also compile for every batch.
    """

    def __init__(self, model: Model | bytes, index: int, x64: bool) -> None:
        self.model, self.index, self.x64 = model, index, x64
        self.needs_jax = False

    @functools.cached_property
    def _pickled(self) -> bytes:
        return self.model if isinstance(self.model, bytes) else cloudpickle.dumps(self.model)

    def __reduce__(self) -> tuple[Any, ...]:
        return Shipped, (self._pickled, self.index, self.x64)

    def load(self) -> Model:
        return _unpickle(self.model, self.x64) if isinstance(self.model, bytes) else self.model


@functools.lru_cache(maxsize=64)
def _unpickle(pickled: bytes, x64: bool) -> Model:
    return pickle.loads(pickled)


@dataclasses.dataclass
class Failure:
    #: The place of the run in its batch.
    row: int
    reason: str
    trace: str = ""
    error: Exception | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Not every exception survives pickling, so only its text leaves a worker.
        return Failure, (self.row, self.reason, self.trace)


@dataclasses.dataclass
class Outcome:
    #: NaN for a run that failed, and no columns if all did. Stopping early leaves rows out.
    values: Float[np.ndarray, "samples outputs"]
    #: The first run that failed.
    failure: Failure | None
    #: The process that ran the batch, and its clock before and after.
    worker: tuple[str, int]
    start: float
    end: float


def run_batch(shipped: Shipped, inputs: Inputs, stop: bool) -> Outcome:
    """Run a model on `inputs`, or with `stop` only as far as the first run that raises."""
    with jax.enable_x64(shipped.x64):
        # A model that cannot be unpickled is no failed run.
        shipped.load()
        pieces: list[np.ndarray | Failure] = []
        start = time.perf_counter()
        _attempt(shipped, inputs, stop, pieces)
        end = time.perf_counter()
    widths = {piece.shape[1] for piece in pieces if isinstance(piece, np.ndarray)}
    if len(widths) > 1:
        raise ValueError(
            f"models[{shipped.index}] gave {min(widths)} outputs for one input and {max(widths)} "
            "for another. Give the same outputs for every input."
        )
    blank = np.full((1, max(widths, default=0)), np.nan)
    values = np.concatenate([blank if isinstance(piece, Failure) else piece for piece in pieces])
    failure = next((piece for piece in pieces if isinstance(piece, Failure)), None)
    if not np.isfinite(values).all():
        failed = ~np.isfinite(values).all(axis=1)
        row = int(np.argmax(failed))
        if failure is None or row < failure.row:
            failure = Failure(
                row, f"returned {np.array2string(values[row].squeeze(), threshold=20)}"
            )
        values[failed] = np.nan
    return Outcome(values, failure, (socket.gethostname(), os.getpid()), start, end)


def time_batch(shipped: Shipped, inputs: Inputs) -> float | None:
    """The seconds that a batch takes the second time, or `None` if it fails."""
    run_batch(shipped, inputs, True)
    outcome = run_batch(shipped, inputs, True)
    return None if outcome.failure else outcome.end - outcome.start


def _attempt(shipped: Shipped, inputs: Inputs, stop: bool, pieces: list[Any], row: int = 0) -> bool:
    """Append values and failures to `pieces`, and say whether to go on.

    A batch that raises is run again in smaller ones, down to the single run at fault.
    """
    size, singly = len(inputs), isinstance(shipped.load(), PerSample)
    if size == 1 or not singly:
        try:
            values = _call(shipped, inputs)
        except Exception as error:
            if size == 1:
                reason = f"raised {type(error).__name__}: {error}"
                pieces.append(Failure(row, reason, traceback.format_exc(), error))
                return not stop
        else:
            pieces.append(_checked(values, shipped.index, size))
            return True
    step = 1 if singly else max(n for n in SIZES if n < size)
    starts = range(0, size, step)
    return all(_attempt(shipped, inputs[i : i + step], stop, pieces, row + i) for i in starts)


def _call(shipped: Shipped, inputs: Inputs) -> Any:
    model = shipped.load()
    if isinstance(model, PerSample):
        model, inputs = model.function, inputs[0]
    try:
        # A copy, because the model may write to its inputs and others run on them too.
        values = model(jnp.asarray(inputs) if shipped.needs_jax else inputs.copy())
    except (AttributeError, jax.errors.TracerArrayConversionError) as error:
        # NumPy inputs suit JAX models too, but for `.at` and for indexing by a traced value.
        if isinstance(error, AttributeError) and not (
            isinstance(error.obj, np.ndarray | np.generic) and hasattr(jax.Array, error.name or "")
        ):
            raise
        values = model(jnp.asarray(inputs))
        shipped.needs_jax = True
    # JAX computes in the background, and may fail there.
    return values.block_until_ready() if isinstance(values, jax.Array) else values


def _checked(given: Any, index: int, size: int) -> Float[np.ndarray, "samples outputs"]:
    try:
        values = (
            np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else np.asarray(given)
        )
    except (TypeError, ValueError):
        values = np.array(None)
    if not np.can_cast(values.dtype, np.longdouble):
        raise ValueError(f"models[{index}] must return real numbers, but gave {given!r:.80}.")
    if size == 1 and values.ndim < 2:
        values = values.reshape(1, -1)
    if values.ndim not in (1, 2) or len(values) != size or not values.size:
        raise ValueError(
            f"models[{index}] gave values of shape {np.shape(given)} for {size} input(s). It must "
            f"return ({size},) or ({size}, outputs). If it takes one input at a time, wrap it as "
            "per_sample(model)."
        )
    return values.astype(float).reshape(size, -1)
