"""Chunks on a Dask cluster."""

import functools
import pickle
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .program import Program, Signature
from .threads import Deliver, uses_64_bits

#: Several chunks make one task, to spread the scheduler's overhead.
MOST_CHUNKS_PER_TASK = 32
_lock = threading.Lock()


@functools.lru_cache(maxsize=8)
def _worker_program(recipe: bytes, wide: bool) -> Program:
    del wide  # It only keeps the programs of the two precisions apart.
    return Program(*pickle.loads(recipe))


def _task(recipe: bytes, wide: bool, *arrays: np.ndarray) -> list[np.ndarray]:
    with jax.enable_x64(wide):
        with _lock:
            program = _worker_program(recipe, wide)
        size, device = program.chunk_size, jax.local_devices()[0]
        starts = range(0, len(arrays[0]), size)
        chunks = [program.run(device, [x[i : i + size] for x in arrays]) for i in starts]
    return [np.concatenate(parts) for parts in zip(*chunks, strict=True)]


def check_client(client: Any) -> None:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            'client= needs Dask. Install the "dask" extra: pip install "groupacv-jax[dask]".'
        ) from None
    if not isinstance(client, Client):
        raise ValueError(f"client must be a dask.distributed.Client, not {client!r:.60}.")


def run_on_cluster(
    client: Any,
    fn: Callable[..., Any],
    signature: Signature,
    chunk_size: int,
    arrays: Sequence[np.ndarray],
    deliver: Deliver,
) -> None:
    """Each task carries all that it needs, so Dask can repeat it if its worker is lost."""
    import cloudpickle
    from distributed import as_completed

    recipe, wide = cloudpickle.dumps((fn, signature, chunk_size)), uses_64_bits()
    count = len(arrays[0])
    threads = max(sum(client.nthreads().values()), 1)
    size = chunk_size * min(max(count // (4 * threads * chunk_size), 1), MOST_CHUNKS_PER_TASK)
    starts = iter(range(0, count, size))
    running: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)

    def submit() -> None:
        if (start := next(starts, None)) is not None:
            part = (array[start : start + size] for array in arrays)
            future = client.submit(_task, recipe, wide, *part, pure=False)
            running[future] = start
            finished.add(future)

    try:
        # A few tasks per thread keep the workers busy, and the cluster's memory bounded.
        for _ in range(3 * threads):
            submit()
        for future in finished:
            future: Any
            deliver(running[future], future.result())
            del running[future]
            submit()
    finally:
        if running:
            client.cancel(list(running))
