"""`multilevel`: the limit of one model as its mesh is refined."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.errors import InputError
from .._core.inputs import Numbers, read_integer
from .._inference.result import Estimate
from .._sampling.counts import Counts, runs_in
from .._sampling.inputs import Inputs
from .._sampling.streams import takes_level
from .._store.batches import Finished
from .._study.course import Meter
from .._study.level_result import level_names, result_of_levels
from .._study.levels import MOST_LEVELS, Levels
from .._study.points import OnPoints
from .._study.setup import Setup, read_setup
from .adapters import NamedModels
from .estimate import estimate, finished
from .timing import OVERHEAD


def multilevel(
    model: Callable[[int, Any], Any],
    sampler: Callable[..., Any],
    *,
    key: PRNGKeyArray | int,
    cost: Callable[[int], float] | None = None,
    target_error: Numbers | None = None,
    relative_error: Numbers | None = None,
    budget: float | None = None,
    max_level: int | None = None,
    design: Literal["sobol", "random"] | None = None,
    surrogate: bool | None = None,
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    check_store: bool = True,
    on_failure: Literal["stop", "skip"] = "stop",
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the limit of a model's mean as its mesh is refined, with the mesh's own error.

    It starts on three levels, and adds finer ones only as the total error needs them. Where the
    runs confirm a steady rate of convergence, it extrapolates to the limit.

    Args:
        model: `model(level, inputs)` gives the values (n,) or (n, outputs) for a batch of n inputs.
            Level 0 is the coarsest, and each level refines the one before by the same factor.
        sampler: An `Inputs`, or a function `sampler(key, n)`. If it has a parameter `level`, it is
            told the finest level that will see those inputs, and coarser ones must take them too.
        key: The only source of randomness. A whole number is taken as a seed.
        cost: `cost(level)` is the price of one run. `None` measures it, in seconds.
        target_error: The total error to reach: the root of the variance plus the squared bias.
        relative_error: The same, as a share of the value.
        budget: The most that the study may cost. Alone, it is spent on the least total error.
        max_level: The finest level that may run. The default, and the limit, is 23.
        design: As for `estimate`, and so are all the others.
        surrogate: Whether to learn control variates from the inputs.
        executor: A `concurrent.futures` executor or a Dask client to run the model on.
        store: A folder that keeps the runs. A later study can go on from them to a smaller error.
        check_store: Whether to make sure that a store's runs are from this sampler and this model.
        on_failure: `"stop"` raises for a run that fails, and `"skip"` leaves it out.
        batch_size: The most samples in one call of the model.
        progress: Whether to show a progress bar.

    Returns:
        The estimate of the limit, with its `bias`, `total_error` and `convergence`. Its interval
        allows for both errors. Its `models` are the levels that ran, the finest first. If a target
        was not met, there is a warning and `reached` is false.

    Raises:
        ValueError: For a bad argument, or a store that is in use or belongs to another study.
        FailedRunError: If a run fails and `on_failure` is `"stop"`.

    Example:
        ```python
        model = lambda level, x: (1 + x[:, 0] / 2**level) ** 2**level
        cost = lambda level: 2**level
        print(gacv.multilevel(model, problem.sampler, cost=cost, target_error=0.01, key=0))
        ```
    """
    given = {**(estimate.__kwdefaults__ or {}), **locals(), "importance": False}
    if not callable(model):
        raise ValueError(f"model must be a function model(level, inputs), not {model!r:.60}.")
    if not (cost is None or callable(cost)):
        raise ValueError(f"cost must be a function cost(level) or None, not {cost!r:.60}.")
    if isinstance(sampler, Inputs) and sampler._pool is not None:
        raise ValueError("multilevel draws fresh inputs for each level, so it cannot use a pool.")
    if surrogate and takes_level(sampler):
        raise InputError("No {surrogate} can be learnt from inputs that change with the level.")
    if target_error is None and relative_error is None and budget is None:
        raise InputError("Give a {target_error}, a {relative_error} or a {budget}.")
    finest = MOST_LEVELS - 1
    finest = finest if max_level is None else min(read_integer("max_level", max_level, 0), finest)
    levels = (functools.partial(model, level) for level in range(MOST_LEVELS))
    named = NamedModels(dict(zip(level_names(MOST_LEVELS)[::-1], levels, strict=True)))

    def setup() -> Setup:
        usual = read_setup(named, given)
        return dataclasses.replace(usual, policy=Levels(finest, isinstance(usual.policy, OnPoints)))

    with finished(named, setup, given, _LevelCosts(cost, finest)) as course:
        return result_of_levels(course)


class _LevelCosts(Meter):
    """It asks for a level's cost, or measures it, only once that level is near."""

    def __init__(self, cost: Callable[[int], float] | None, finest: int) -> None:
        self._cost, self._finest, self.timed = cost and functools.cache(cost), finest, cost is None
        self._seconds = 0.0
        #: For each level: by the size of its batches and whether they were warm, runs and seconds.
        self._times: list[dict[tuple[bool, int], np.ndarray]] = [{} for _ in range(MOST_LEVELS)]

    def note(self, batch: Finished) -> None:
        times, size = self._times[batch.model], len(batch.samples)
        times[batch.warm, size] = times.get((batch.warm, size), 0) + np.array([size, batch.seconds])
        self._seconds += batch.seconds

    def read(self, counts: Counts) -> tuple[np.ndarray, float, Any]:
        runs, costs = runs_in(counts, MOST_LEVELS), []
        near = max(np.count_nonzero(runs), min(max(np.count_nonzero(runs), 2), self._finest)) + 1
        for level, times in enumerate(self._times):
            if self._cost is not None and level < near and (level <= self._finest or runs[level]):
                costs.append(self._given(level))
            elif self._cost is None and times:
                # Large batches are what further runs will be made in.
                costs.append(min(seconds / n for n, seconds in times.values()) + OVERHEAD)
            else:
                growth = max(costs[-1] / costs[-2], 2) if len(costs) > 1 else 2
                costs.append(min(growth, 64) * costs[-1] if costs else OVERHEAD)
        spent = self._seconds + OVERHEAD * runs.sum() if self.timed else float(runs @ costs)
        return np.array(costs), spent, 0

    def _given(self, level: int) -> float:
        cost = self._cost(level)  # pyright: ignore
        if not (np.ndim(cost) == 0 and np.asarray(cost).dtype.kind in "iuf" and 0 < cost < np.inf):
            raise ValueError(f"cost({level}) is {cost!r:.60}. It must be one positive number.")
        return float(cost)
