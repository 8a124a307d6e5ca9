"""`estimate`: from models to a value with an honest error bar."""

import concurrent.futures
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._allocation.arguments import PerModel
from .._allocation.plan import Plan
from .._allocation.request import Objective
from .._allocation.status import Status, has_plan
from .._core.inputs import Numbers, Precision, float_type, is_traced, read_integer
from .._estimators.base import AbstractSampled, read_costs
from .._inference.patterns import MOST_MODELS
from .._inference.result import Estimate
from .._statistics.base import AbstractStatistic, Known
from .._statistics.definition import StatisticLike, for_plan, read_definition
from .._statistics.mean import Mean
from .adapters import Model
from .goal import Goal
from .inputs import Sampler, Source
from .pilot import least_pilot
from .runner import Runner
from .store import NoStore, Store
from .study import Learning, Study


def estimate(
    models: Sequence[Model],
    sampler: Sampler,
    *,
    key: PRNGKeyArray,
    costs: Numbers | None = None,
    budget: float | None = None,
    pilot: int | None = None,
    statistic: StatisticLike = Mean,
    plan: Plan | None = None,
    unbiased: bool = False,
    known_means: Known = None,
    known_variances: Known = None,
    target_variance: Numbers | None = None,
    objective: Objective = "trace",
    target_weights: Numbers | None = None,
    min_evaluations: PerModel = None,
    max_evaluations: PerModel = None,
    incompatible: Iterable[tuple[int, int]] = (),
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    on_failure: Literal["stop", "skip"] = "stop",
    batch_size: int | None = None,
    progress: bool | None = None,
    precision: Precision = "double",
) -> Estimate:
    """Run a pilot, plan the rest of the budget with ML-BLUE, run that, and combine the values.

    Args:
        models: Model 0 is the one to estimate. Each maps inputs (n, d) to values (n,) or
            (n, outputs), in JAX or NumPy. See also `per_sample` and `umbridge_model`.
        sampler: `sampler(key, n)` draws n independent inputs.
        key: The only source of randomness.
        costs: The cost of one run of each model. `None` measures them, in seconds.
        budget: The most that the study may cost, with its pilot and all that `store` holds.
        pilot: The samples on which every model runs to learn the moments. `None` chooses.
        statistic: The class `Mean`, `Variance` or `MeanAndVariance`, or a statistic such as
            `Quantile(0.9)`. With an object that holds known moments no pilot is run.
        plan: Run this plan with its own weights, in place of costs and budget. A saved plan for a
            `Functional` holds no functions, so give `statistic` too.
        unbiased: Use the pilot for the plan and the weights only, and not for the value. That is
            exactly unbiased, but less precise.
        known_means: `{model: value}` for cheap models whose means are known exactly.
        known_variances: Likewise for variances.
        target_variance: In place of a budget. It is met as far as the pilot predicts.
        objective: As for `allocate`, and so are the next four. The limits count the pilot.
        target_weights: A weight for each target's variance in the objective.
        min_evaluations: The fewest runs of each model.
        max_evaluations: The most runs of each model.
        incompatible: Pairs of models that cannot run on the same input. It needs known moments.
        executor: A `concurrent.futures` executor or a Dask client to run the models on.
        store: A folder that keeps each finished batch. Running again resumes, and a larger budget
            tops the study up.
        on_failure: When a run raises or gives NaN or infinity, `"stop"` raises `FailedRunError`.
            `"skip"` leaves the run out and counts it, which can bias the result.
        batch_size: The most samples in one call of a model. `None` chooses by cost.
        progress: Whether to show a progress bar. `None` does on a terminal or in a notebook.
        precision: `"single"` plans in 32 bits, which needs no 64-bit mode.
    """
    models = _read_models(models)
    definition = read_definition(statistic, known_means, known_variances)
    if on_failure not in ("stop", "skip"):
        raise ValueError(f'on_failure must be "stop" or "skip", not {on_failure!r:.60}.')
    batch_size = None if batch_size is None else read_integer("batch_size", batch_size, 1)
    executor = _read_executor(executor)
    goal = Goal(
        budget=budget,
        target_variance=target_variance,
        objective=objective,
        target_weights=target_weights,
        min_evaluations=min_evaluations,
        max_evaluations=max_evaluations,
        incompatible=incompatible,
    )
    if is_traced((costs, statistic, plan, budget, target_variance)):
        raise ValueError("estimate runs on the host, so call it outside jit, vmap and grad.")
    if plan is not None:
        others = {"costs": costs, "pilot": pilot}
        others |= {"known_means": known_means, "known_variances": known_variances}
        others |= vars(goal) | {"objective": None if objective == "trace" else objective}
        estimator = _read_plan(plan, others | {"incompatible": incompatible or None})
        statistic = for_plan(estimator.statistic, None if statistic is Mean else statistic)
        definition, costs = read_definition(statistic), estimator.costs
    width = None
    if isinstance(statistic, AbstractStatistic):
        _check_known(statistic, len(models), pilot, "statistic" if plan is None else "plan")
        precision, width = "double" if statistic.dtype == np.float64 else "single", statistic.width
    float_type(precision)
    with jax.enable_x64(True):
        costs = None if costs is None else np.asarray(read_costs(costs, len(models), float))
    if plan is None:
        goal = goal.checked(len(models), costs, width, precision)
    learning = Learning(
        statistic=statistic,
        pilot=None if pilot is None else read_integer("pilot", pilot, 0),
        unbiased=bool(unbiased),
        known_means=known_means,
        known_variances=known_variances,
        precision=precision,
    )
    method = "moments" if plan is None else "plan"
    if width is None:
        _check_pilot(learning, len(models), costs, goal)
        method = "unbiased" if unbiased else "pooled"

    source = Source(sampler, key)
    identity = {"models": len(models), "statistic": definition.identity, "method": method}
    identity["costs"] = None if costs is None else costs.tolist()
    runner = Runner(
        models,
        source,
        NoStore() if store is None else Store(store, identity, source),
        executor=executor,
        batch_size=batch_size,
        skip=on_failure == "skip",
        progress=progress,
    )
    study = Study(runner, costs)
    if plan is not None:
        assert isinstance(statistic, AbstractStatistic)
        fit, plan = study.with_plan(plan, statistic)
    elif isinstance(statistic, AbstractStatistic):
        fit, plan = study.with_moments(statistic, goal)
    else:
        fit, plan = study.with_pilot(learning, goal)
    if study.failures.any():
        warnings.warn(
            f"{study.failures.sum()} run(s) failed and were skipped; by model, "
            f"{study.failures.tolist()}. If failing depends on the input, this can bias the "
            "result, and the interval does not allow for that.",
            stacklevel=2,
        )
    return study.runs.estimate(
        fit,
        cost=study.spent(goal.budget, plan),
        evaluations=study.evaluations,
        failures=study.failures,
        plan=plan,
    )


def _read_models(models: Any) -> list[Model]:
    listed = list(models) if isinstance(models, Iterable) else []
    if not 0 < len(listed) <= MOST_MODELS or not all(map(callable, listed)):
        raise ValueError(
            f"models must be a list of 1 to {MOST_MODELS} functions, with the one to estimate "
            f"first, but it is {models!r:.80}."
        )
    return listed


def _read_executor(executor: Any) -> concurrent.futures.Executor | None:
    if hasattr(executor, "get_executor"):
        # Dask must not take two batches with equal inputs for one.
        return executor.get_executor(pure=False)
    if executor is None or (hasattr(executor, "submit") and not isinstance(executor, type)):
        return executor
    raise ValueError(
        "executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4), or a Dask "
        f"client, but it is {executor!r:.60}."
    )


def _read_plan(plan: Any, others: dict[str, Any]) -> AbstractSampled:
    if not isinstance(plan, Plan):
        raise ValueError(f"plan must be a Plan, from allocate or search, not {plan!r:.60}.")
    for name in [name for name, value in others.items() if value is not None][:1]:
        raise ValueError(
            f"plan fixes the costs, the statistic and the runs, so {name} would have no effect. "
            "Leave out one or the other."
        )
    if np.ndim(plan.ok):
        raise ValueError(
            "plan is a batch of plans. Take one with jax.tree.map(lambda x: x[i], plan)."
        )
    if not has_plan(jax.device_get(plan.status)):
        raise ValueError(f"plan cannot be run. {Status[plan.status]}")
    if not isinstance(plan.estimator, AbstractSampled):
        raise ValueError(
            f"plan is for a {type(plan.estimator).__name__}, which does not say how its samples "
            "are drawn. Run its groups yourself, and combine them with its weights."
        )
    if np.any(np.asarray(plan.counts) % 1):
        raise ValueError("plan has counts that are not whole. Make it with integer=True.")
    return plan.estimator


def _check_known(statistic: AbstractStatistic, models: int, pilot: Any, name: str) -> None:
    if statistic.num_models != models:
        raise ValueError(
            f"models has {models} models, but {name} is for {statistic.num_models}. Give all of "
            "them in the same order, also those that will not run."
        )
    if pilot not in (None, 0):
        raise ValueError(
            "statistic holds known moments, so a pilot has nothing to learn. Leave pilot out, or "
            "pass the statistic without moments, as in statistic=Mean."
        )


def _check_pilot(learning: Learning, models: int, costs: np.ndarray | None, goal: Goal) -> None:
    pilot, least = learning.pilot, least_pilot(models)
    size = least if pilot is None else pilot
    remedy = "or pass known moments, as in statistic=Mean(covariance)."
    if size < least:
        raise ValueError(
            f"pilot is {size}, which is too few samples: {models} models need at least {least}, or "
            f"they would seem to predict each other exactly. Raise pilot, {remedy}"
        )
    if goal.incompatible:
        raise ValueError(
            f"A pilot runs all models on the same inputs, which incompatible forbids. Leave one "
            f"model of each pair out, {remedy}"
        )
    what = f"{'the smallest' if pilot is None else 'a'} pilot, of {size} samples,"
    if size > goal.most_runs():
        raise ValueError(
            f"max_evaluations allows a model {goal.most_runs():g} runs, but {what} runs every "
            f"model. Raise the limit, leave that model out, {remedy}"
        )
    if costs is not None and goal.budget is not None:
        cost = goal.least_cost(size, learning.later_runs, costs)
        if cost > goal.budget * (1 + 1e-12):
            raise ValueError(
                f"budget is {goal.budget:g}, but {what} needs {cost:.6g}"
                f"{' with min_evaluations' if goal.min_evaluations else ''}. Raise the budget, "
                f"{'' if size == least else 'lower pilot, '}{remedy}"
            )
