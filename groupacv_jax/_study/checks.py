"""Arguments of `estimate` that do not go together, which are refused before any run."""

from typing import Any

import jax
import numpy as np

from .._allocation.plan import Plan
from .._allocation.status import Status, has_plan
from .._estimators.base import AbstractSampled
from .._statistics.base import AbstractStatistic
from .names import NamedModels
from .pilot import least_pilot
from .request import StudyRequest
from .study import SLACK, PilotOptions


def read_plan(plan: Any, request: StudyRequest, others: dict[str, Any]) -> AbstractSampled:
    """The estimator of a plan that can be run. No request and none of the `others` may be given."""
    estimator = runnable(plan)
    others = others | vars(request) | {"incompatible": request.incompatible or None}
    others["objective"] = None if request.objective == "trace" else request.objective
    given = [name for name, value in others.items() if value is not None]
    if given:
        raise ValueError(
            f"plan fixes the costs, the statistic and the runs, so {given[0]} would have no "
            "effect. Leave out one or the other."
        )
    return estimator


def runnable(plan: Any) -> AbstractSampled:
    """The plan's estimator, if its samples can be drawn."""
    if not isinstance(plan, Plan):
        raise ValueError(f"plan must be a Plan, from allocate or search, not {plan!r:.60}.")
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


def check_models(held: AbstractStatistic, named: NamedModels, name: str) -> None:
    """`name` is the argument that holds the known moments."""
    models, own = len(named.functions), held._names
    if held.num_models != models:
        raise ValueError(
            f"models has {models} models, but {name} is for {held.num_models}. Give all "
            "of them in the same order, also those that will not run."
        )
    if own and named.names and own != named.names and set(own) == set(named.names):
        raise ValueError(
            f"models are {', '.join(named.names)}, but {name} is for {', '.join(own)}. Give them "
            "in the same order."
        )


def check_known(
    options: PilotOptions, request: StudyRequest, named: NamedModels, name: str
) -> None:
    assert options.held is not None
    check_models(options.held, named, name)
    if options.pilot not in (None, 0):
        raise ValueError(
            "statistic holds known moments, so a pilot has nothing to learn. Leave pilot out, or "
            "pass the statistic without moments, as in statistic=Mean."
        )
    if options.unbiased and request.relative_error is not None:
        raise ValueError(
            "With known moments, relative_error is reached by watching the value, which "
            "unbiased=True forbids. Give target_error instead."
        )


def check_pilot(
    options: PilotOptions, request: StudyRequest, models: int, costs: np.ndarray | None
) -> None:
    pilot, least, free = options.pilot, least_pilot(models), 0
    if options.earlier is not None:
        ran = ~np.isnan(options.earlier.reshape(*options.earlier.shape[:2], -1)[:, :, 0])
        free = np.count_nonzero(ran[:, 0] if pilot is None else ran.all(axis=1))
    size = max(least - free, 0) if pilot is None else pilot
    remedy = "or pass known moments, as in statistic=Mean(covariance)."
    if size + free < least:
        raise ValueError(
            f"pilot is {size}, which is too few samples: {models} models need at least {least}, or "
            f"they would seem to predict each other exactly. Raise pilot, {remedy}"
        )
    if request.incompatible:
        raise ValueError(
            f"A pilot runs all models on the same inputs, which incompatible forbids. Leave one "
            f"model of each pair out, {remedy}"
        )
    what = f"{'the smallest' if pilot is None else 'a'} pilot, of {size} samples,"
    most = request.limits(models)[1].min()
    if size > most:
        raise ValueError(
            f"max_evaluations allows a model {most:g} runs, but {what} runs every "
            f"model. Raise the limit, leave that model out, {remedy}"
        )
    if costs is not None and request.budget is not None:
        cost = request.least_cost(size + options.later_runs * (np.arange(models) == 0), costs)
        if cost > request.budget * SLACK:
            raise ValueError(
                f"budget is {request.budget:g}, but {what} needs {cost:.6g}"
                f"{' with min_evaluations' if request.min_evaluations else ''}. Raise the budget, "
                f"{'' if size <= least else 'lower pilot, '}{remedy}"
            )
