"""Chunks on this machine's cores and devices."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from .program import Program

#: Takes the index of a chunk's first scenario, and the chunk's results.
Deliver = Callable[[int, Sequence[np.ndarray]], None]


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def uses_64_bits() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def run_locally(program: Program, arrays: Sequence[np.ndarray], deliver: Deliver) -> None:
    """Threads take chunks from one queue, so that a slow chunk holds up no other."""
    size = program.chunk_size
    starts = range(0, len(arrays[0]), size)
    devices = jax.local_devices()[: len(starts)]
    for device in devices:
        program.executable(device)
    # A second thread keeps an accelerator busy while the first copies its results.
    threads = max(len(devices), cores()) if devices[0].platform == "cpu" else 2 * len(devices)
    queue, lock, stop = iter(starts), threading.Lock(), threading.Event()
    # A precision set by a context manager belongs to the caller's thread alone.
    wide = uses_64_bits()

    def work(device: Any) -> None:
        with jax.enable_x64(wide):
            while not stop.is_set():
                with lock:
                    start = next(queue, None)
                if start is None:
                    return
                deliver(start, program.run(device, [x[start : start + size] for x in arrays]))

    pool = ThreadPoolExecutor(threads, thread_name_prefix="groupacv-sweep")
    try:
        pending = {pool.submit(work, devices[i % len(devices)]) for i in range(threads)}
        while pending:
            # Waking now and then lets Ctrl-C through on every platform.
            done, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
    finally:
        stop.set()
        pool.shutdown(wait=False)
