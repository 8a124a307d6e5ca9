"""Time one search by MXMCPy, on one core. `trees.py` runs this in the peers' own Python.

It reads a JSON object from standard input, with `covariance`, `costs`, `budget`, `algorithm` and
`select_models`, and writes one with `variance`, `cost`, `seconds` and `cpu_seconds`.
"""

import contextlib
import json
import sys
import time

import numpy as np
import torch
from mxmc import Optimizer


def main() -> None:
    case = json.load(sys.stdin)
    torch.set_num_threads(1)
    # MXMCPy 1.0 calls torch.solve, which torch has since removed.
    torch.solve = lambda right, matrix: (torch.linalg.solve(matrix, right), None)
    optimizer = Optimizer(np.array(case["costs"]), covariance=np.array(case["covariance"]))
    wall, cpu = time.perf_counter(), time.process_time()
    # It prints each constraint that a first stage breaks.
    with contextlib.redirect_stdout(sys.stderr):
        result = optimizer.optimize(case["algorithm"], case["budget"], case["select_models"])
    answer = {
        "variance": float(result.variance),
        "cost": float(result.cost),
        "seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
    }
    json.dump(answer, sys.stdout)


if __name__ == "__main__":
    main()
