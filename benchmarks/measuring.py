"""What the measurements share: clocks, peak memory, and answering `run.py` from a new process."""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

BUDGET = 100.0


def clocked(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the seconds that it took of the CPU, in all threads, and on the clock."""
    cpu, wall = time.process_time(), time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.process_time() - cpu, time.perf_counter() - wall


def timed(work: Callable[[], Any], repeats: int) -> tuple[Any, dict[str, float]]:
    """The median times of the calls after the first, and what the first took beyond that."""
    times = []
    for _ in range(repeats + 1):
        result = None  # So that the peak memory holds one result, not two.
        result, *seconds = clocked(work)
        times.append(seconds)
    cpu, wall = np.median(times[1:], axis=0)
    return result, {"cpu": cpu, "wall": wall, "compile": max(times[0][0] - cpu, 0)}


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def answer(*measurements: Callable[..., dict]) -> None:
    """Take the measurement that the command line names, and print it as JSON."""
    jax.config.update("jax_enable_x64", True)
    measure = {function.__name__: function for function in measurements}[sys.argv[1]]
    options = json.loads(sys.argv[2]) if len(sys.argv) > 2 else {}
    report = {"peak": None} | measure(**options)
    report["peak"] = report["peak"] or peak_bytes()
    print(json.dumps(report, default=lambda array: np.asarray(array).tolist()))
