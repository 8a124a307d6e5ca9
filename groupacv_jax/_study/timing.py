"""Costs in seconds, measured without the time to compile."""

from typing import Any

import numpy as np

from .inputs import SIZES, TIMING, Stream
from .runner import Runner
from .worker import time_batch

#: About what drawing and tallying a sample takes. It keeps a nearly free model within the budget.
_OVERHEAD = 1e-7
#: The share of the budget that may go to finding out how much faster large batches run.
_TRIAL_SHARE = 0.02
#: Compiling is a small part of a run this long, so it is not repeated for the sake of timing.
_LONG = 60.0


def measure_costs(runner: Runner, budget: float | None, limits: Any) -> dict[str, Any]:
    """Each model's seconds a run (`costs`), and the further runs that timing it took (`runs`).

    `limits` has the most runs of each model, or is `None`.
    """
    models = range(len(runner.shipped))
    whole = budget or 5 + sum(batch.seconds for batch in runner.timed.values() if batch.warm)
    limits = np.full(len(models), np.inf) if limits is None else limits
    costs, runs = zip(*(_measure(runner, m, whole, limits[m]) for m in models), strict=True)
    return {"costs": [float(cost) + _OVERHEAD for cost in costs], "runs": list(runs)}


def _measure(runner: Runner, model: int, whole: float, limit: float) -> tuple[float, int]:
    batches = [batch for batch in runner.timed.values() if batch.model == model]
    warm = [batch.seconds for batch in batches if batch.warm]
    cost, runs = min((batch.seconds for batch in batches), default=np.inf), 0

    def trial(size: int) -> float:
        nonlocal runs
        runs += 2 * size
        inputs = runner.source.page(Stream((), TIMING), 0)[:size]
        seconds = runner.call(time_batch, model, inputs)
        return np.inf if seconds is None else seconds / size

    if warm:
        # The mean is what the budget pays, but one stall of the machine should not set it.
        cost = float(np.mean(np.minimum(warm, 4 * np.median(warm))))
    elif not _LONG < cost < np.inf:
        cost = min(cost, trial(1))
    if cost == np.inf:
        raise ValueError(
            f"models[{model}] failed while it was being timed. Mend it, or give costs."
        )
    # For a vectorised model a single run measures only the call.
    allowance = _TRIAL_SHARE * whole / len(runner.shipped)
    for size in SIZES[1:]:
        cost = max(cost, _OVERHEAD / 100)
        affordable = 2 * size * cost <= allowance and 2 * size <= limit / 10
        if not affordable or size > runner.largest_batch(model, cost, whole):
            break
        cost, before = min(cost, trial(size)), cost
        if cost > before / 2:
            break
    return cost, runs
