"""Time PyApprox's SDP allocator on one core. `run.py` runs this in the peers' own Python.

It reads a JSON object from standard input, with `covariances`, `costs` and `budget`. For relaxed
and for whole plans it writes the seconds that each scenario took in the allocator (building the
estimator is not counted), and the counts by group, or null where the allocator failed.
"""

import json
import sys
import time
import warnings

import numpy as np
from pyapprox.statest.groupacv import MLBLUEEstimator, MLBLUESPDAllocationOptimizer
from pyapprox.statest.statistics import MultiOutputMean
from pyapprox.util.backends.numpy import NumpyBkd


def allocate(covariance: list, costs: list, budget: float, whole: bool) -> dict:
    statistic = MultiOutputMean(1, NumpyBkd())
    statistic.set_pilot_quantities(np.array(covariance))
    estimator = MLBLUEEstimator(statistic, np.array(costs))
    start = time.perf_counter()
    try:
        result = MLBLUESPDAllocationOptimizer(estimator).optimize(budget, round_nsamples=whole)
        counts = np.maximum(result.npartition_samples, 0).tolist() if result.success else None
    except Exception:  # A failure is a result of the benchmark too.
        counts = None
    seconds = time.perf_counter() - start
    groups = [[int(model) for model in group] for group in estimator._subsets]
    return {"seconds": seconds, "groups": groups, "counts": counts}


def main() -> None:
    warnings.simplefilter("ignore")
    job = json.load(sys.stdin)
    scenarios = list(zip(job["covariances"], job["costs"], strict=True))
    allocate(*scenarios[0], job["budget"], False)  # The first call imports the solver.
    answer = {
        kind: [allocate(*scenario, job["budget"], kind == "whole") for scenario in scenarios]
        for kind in ("relaxed", "whole")
    }
    json.dump(answer, sys.stdout)


if __name__ == "__main__":
    main()
