"""Costs in seconds, measured without the time to compile."""

from typing import Any

import numpy as np

from .inputs import SIZES, TIMING, Stream
from .runner import Runner
from .worker import Job

#: About what drawing and tallying a sample takes. It keeps a nearly free model within the budget.
OVERHEAD = 1e-7
#: The share of the budget that may go to finding out how much faster large batches run.
_TRIAL_SHARE = 0.02
#: Compiling is a small part of a run this long, so it is not repeated for the sake of timing.
_LONG = 60.0


def measure_costs(runner: Runner, budget: float | None, limits: np.ndarray) -> dict[str, Any]:
    """Each model's seconds a run (`costs`), and the further `runs` and `seconds` that timing took.

    `limits` has the most runs of each model.
    """
    models = range(len(runner.workers.models))
    whole = budget or 5 + sum(batch.seconds for batch in runner.timed.values() if batch.warm)
    each = (_measure(runner, model, whole, limits[model]) for model in models)
    costs, runs, seconds = zip(*each, strict=True)
    costs = [float(cost) + OVERHEAD for cost in costs]
    return {"costs": costs, "runs": list(runs), "seconds": sum(seconds)}


def _measure(runner: Runner, model: int, whole: float, limit: float) -> tuple[float, int, float]:
    batches = [batch for batch in runner.timed.values() if batch.model == model]
    warm = [batch.seconds / len(batch.values) for batch in batches if batch.warm]
    cost, runs = min((x.seconds / len(x.values) for x in batches), default=np.inf), 0
    seconds = 0.0

    def trial(size: int) -> float:
        nonlocal runs, seconds
        runs += 2 * size
        inputs = runner.sampler.page(Stream((), TIMING), 0).rows(0, size)
        [outcome] = runner.workers.run([Job(model, inputs, rehearse=True)])
        if outcome.outage is not None:
            raise ConnectionError(outcome.outage)
        seconds += outcome.rehearsal + outcome.end - outcome.start
        return np.inf if outcome.failure else (outcome.end - outcome.start) / size

    if warm:
        # The mean is what the budget pays, but one stall of the machine should not set it.
        cost = float(np.mean(np.minimum(warm, 4 * np.median(warm))))
    elif not _LONG < cost < np.inf:
        cost = min(cost, trial(1))
    if cost == np.inf:
        label = runner.workers.models[model].label
        raise ValueError(f"{label} failed while it was being timed. Mend it, or give costs.")
    # For a vectorised model a single run measures only the call.
    allowance = _TRIAL_SHARE * whole / len(runner.workers.models)
    for size in SIZES[1:]:
        cost = max(cost, OVERHEAD / 100)
        affordable = 2 * size * cost <= allowance and 2 * size <= limit / 10
        if not affordable or size > runner.largest_batch(model, cost, whole):
            break
        cost, before = min(cost, trial(size)), cost
        if cost > before / 2:
            break
    return cost, runs, seconds
