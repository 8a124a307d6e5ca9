"""Chunks on this machine's cores and devices."""

import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from .._core.compiling import default_devices
from .._core.inputs import uses_64_bits
from .program import Program, is_cpu

#: Takes the index of a chunk's first scenario, and the chunk's results.
Deliver = Callable[[int, Sequence[np.ndarray]], None]

#: The optimised program takes up to this many times as long to compile as the quick loop.
_OPTIMISING = 4
#: It takes this long at least, even where the persistent cache had the quick loop.
_LEAST_OPTIMISING_SECONDS = 3.0
#: The quick loop is timed on this many scenarios at most.
_TRIAL_SCENARIOS = 31
#: No further scenarios are tried after this long.
_TRIAL_SECONDS = 0.05
#: With this many chunks of the quick loop for each core, they all finish at about the same time.
_CHUNKS_PER_CORE = 4


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_locally(program: Program, arrays: Sequence[np.ndarray], deliver: Deliver) -> None:
    """Run every scenario by one program: the quick loop while that saves time, or the optimised."""
    count, size, compiled = len(arrays[0]), program.chunk_size, program.compiled
    devices = default_devices()
    if _quick_loop_saves_time(program, devices[0], arrays):
        start = time.process_time()
        size = min(size, -(-count // (_CHUNKS_PER_CORE * cores())))
        _run_in_threads(program.run_quickly, devices[:1], size, arrays, deliver)
        compiled.quick_running += time.process_time() - start
        return
    devices = devices[: -(-count // size)]
    for device in devices:
        program.executable(device, min(count, size))
    _run_in_threads(program.run, devices, size, arrays, deliver)


def _quick_loop_saves_time(program: Program, device: Any, arrays: Sequence[np.ndarray]) -> bool:
    """Whether all of its runs, with this one, take less time than optimising would."""
    count, compiled = len(arrays[0]), program.compiled
    is_optimised = any(size for _, size in list(compiled.executables))
    if is_optimised or count > program.most_for_quick_loop:
        return False
    program.quick_executable(device)
    start, tried = time.process_time(), 0
    while tried < min(count - 1, _TRIAL_SCENARIOS) and time.process_time() - start < _TRIAL_SECONDS:
        some = min(tried + 1, program.chunk_size, count - tried)
        program.run_quickly(device, [x[tried : tried + some] for x in arrays])
        tried += some
    expected = (time.process_time() - start) * count / max(tried, 1)
    optimising = max(_OPTIMISING * compiled.quick_compiling, _LEAST_OPTIMISING_SECONDS)
    return compiled.quick_running + expected < optimising


def _run_in_threads(
    run: Callable[[Any, Sequence[np.ndarray]], Sequence[np.ndarray]],
    devices: Sequence[Any],
    size: int,
    arrays: Sequence[np.ndarray],
    deliver: Deliver,
) -> None:
    """Threads take chunks from one queue, so that a slow chunk holds up no other."""
    starts = range(0, len(arrays[0]), size)
    # A second thread keeps an accelerator busy while the first copies its results.
    threads = max(len(devices), cores()) if is_cpu(devices[0]) else 2 * len(devices)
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
                deliver(start, run(device, [x[start : start + size] for x in arrays]))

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
