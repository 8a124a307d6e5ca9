"""`estimate`: from models to a value with an honest error bar."""

import contextlib
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._allocation.plan import Plan
from .._allocation.request import Objective
from .._core.errors import InputError
from .._core.host import blaming_transformations, refuse_traced
from .._core.inputs import Numbers, Precision, float_type, read_integer
from .._estimators.base import read_costs
from .._inference.errors import Fit
from .._inference.regression import SPARE_SAMPLES
from .._inference.result import Estimate
from .._statistics.base import AbstractStatistic
from .._statistics.definition import StatisticLike, for_plan, read_definition
from .._statistics.mean import Mean
from .._statistics.wrapped import is_wrapped
from .adapters import Model
from .checks import check_known, check_pilot, read_plan
from .earlier import read_earlier
from .executors import ExecutorWorkers, PoolWorkers, Workers
from .fixed import Unbiased, run_plan_once
from .inputs import InputSampler, Sampler
from .names import NamedModels
from .request import StudyRequest
from .rounds import Rounds
from .runner import Runner
from .store import NoStore, Store
from .study import SLACK, PilotOptions, Study
from .verify import verify_models, verify_sampler
from .worker import PickledModel

#: A dict with an entry for some models, by their numbers or their names.
ByModel = Mapping[Any, Numbers]


def estimate(
    models: Sequence[Model] | Mapping[str, Model],
    sampler: Sampler,
    *,
    key: PRNGKeyArray | int,
    costs: Numbers | ByModel | None = None,
    budget: float | None = None,
    target_error: Numbers | None = None,
    relative_error: Numbers | None = None,
    target_variance: Numbers | None = None,
    pilot: int | None = None,
    runs: Any = None,
    statistic: StatisticLike = Mean,
    plan: Plan | None = None,
    unbiased: bool = False,
    known_means: ByModel | None = None,
    known_variances: ByModel | None = None,
    objective: Objective = "trace",
    target_weights: Numbers | None = None,
    min_evaluations: ByModel | Numbers | None = None,
    max_evaluations: ByModel | Numbers | None = None,
    incompatible: Iterable[tuple[int | str, int | str]] = (),
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    check_store: bool = True,
    on_failure: Literal["stop", "skip"] = "stop",
    batch_size: int | None = None,
    progress: bool | None = None,
    precision: Precision = "double",
) -> Estimate:
    """Estimate a statistic of model 0, with cheaper models to lower the error.

    The study runs in a few rounds. The first is a pilot, and each later one follows an ML-BLUE plan
    that is fitted to all runs so far. It ends when the budget is spent or the target is reached.

    Args:
        models: A list, or a dict by name. The first is model 0, the one to estimate. Each maps a
            batch of n inputs to values (n,) or (n, outputs), in JAX or NumPy. See also `per_sample`
            and `umbridge_model`. Other arguments may speak of a model by its name.
        sampler: `sampler(key, n)` draws n independent inputs: an array with a row for each, a
            pytree of such arrays, or a DataFrame.
        key: The only source of randomness. A whole number is taken as a seed.
        costs: The cost of one run of each model. `None` measures them, in seconds.
        budget: The most that the study may cost, with its pilot and all that `store` holds. Beside
            a target, it is spent only as far as the target needs.
        target_error: The standard error to reach, as one number or one for each target.
        relative_error: The same, as a share of the value.
        target_variance: The variance to reach: one bound on the objective, or one for each target.
        pilot: The samples of the first round, on which every model runs. `None` chooses.
        runs: Earlier runs on other inputs, in any form that `combine` takes. They are free, and
            stand in for the pilot if they are enough.
        statistic: The class `Mean`, `Variance` or `MeanAndVariance`, or a statistic such as
            `Quantile(0.9)`. With an object that holds known moments no pilot is run.
        plan: Run this plan with its own weights, in place of costs and budget. A saved plan for a
            `Functional` holds no functions, so give `statistic` too.
        unbiased: Take the value from a last round alone, whose counts and weights are fixed before
            it runs. That is exactly unbiased, but less precise, and may miss a target.
        known_means: `{model: value}` for cheap models whose means are known exactly.
        known_variances: Likewise for variances.
        objective: As for `allocate`, and so are the next four. The limits count the pilot.
        target_weights: A weight for each target's variance in the objective.
        min_evaluations: The fewest runs of each model.
        max_evaluations: The most runs of each model.
        incompatible: Pairs of models that cannot run on the same input. It needs known moments.
        executor: A `concurrent.futures` executor or a Dask client to run the models on.
        store: A folder that keeps each finished batch. Running again resumes, and a larger budget,
            other costs or another statistic build on the runs that it holds.
        check_store: Whether to make sure that a store's runs are from this sampler and these
            models. That may repeat two runs of each model, outside the budget.
        on_failure: When a run raises, gives NaN or infinity, or kills its worker, `"stop"` raises
            `FailedRunError`. `"skip"` leaves the run out and counts it, which can bias the result.
        batch_size: The most samples in one call of a model. `None` chooses by cost.
        progress: Whether to show a progress bar. `None` does on a terminal or in a notebook.
        precision: `"single"` plans in 32 bits, which needs no 64-bit mode.

    Returns:
        The value with its error, what it cost, and the plan of all rounds. If a target was not met,
        there is a warning and `reached` is false.

    Raises:
        ValueError: For a bad argument, or a store that is in use or belongs to another study.
        FailedRunError: If a run fails and `on_failure` is `"stop"`.
        ConnectionError: If a model's server cannot be reached.

    Example:
        ```python
        models = {"fine": lambda x: x[:, 0] ** 5, "coarse": lambda x: x[:, 0] ** 4}
        sampler = lambda key, n: jax.random.uniform(key, (n, 1))
        costs = {"fine": 1.0, "coarse": 0.01}
        print(gacv.estimate(models, sampler, costs=costs, relative_error=0.02, key=0))
        ```
    """
    named = NamedModels(models)
    count = len(named.functions)
    if on_failure not in ("stop", "skip"):
        raise ValueError(f'on_failure must be "stop" or "skip", not {on_failure!r:.60}.')
    batch_size = None if batch_size is None else read_integer("batch_size", batch_size, 1)
    request = StudyRequest(
        budget=budget,
        target_variance=target_variance,
        target_error=target_error,
        relative_error=relative_error,
        objective=objective,
        target_weights=target_weights,
        min_evaluations=named.numbered("min_evaluations", min_evaluations),
        max_evaluations=named.numbered("max_evaluations", max_evaluations),
        incompatible=named.pairs("incompatible", incompatible),
    )
    priced: Any = named.listed("costs", costs)
    refuse_traced("estimate", key, priced, statistic, plan, *vars(request).values())
    if plan is not None or not is_wrapped(statistic):
        read_definition(statistic, known_means, known_variances)
    if plan is not None:
        others = {"costs": costs, "pilot": pilot, "runs": runs}
        others |= {"known_means": known_means, "known_variances": known_variances}
        estimator = read_plan(plan, request, others)
        statistic = for_plan(estimator.statistic, None if statistic is Mean else statistic)
        priced = estimator.costs
    if isinstance(statistic, AbstractStatistic):
        precision = "double" if statistic.dtype == np.float64 else "single"
    float_type(precision)
    options = PilotOptions(
        statistic=statistic,
        pilot=None if pilot is None else read_integer("pilot", pilot, 0),
        unbiased=bool(unbiased),
        known_means=named.numbered("known_means", known_means),
        known_variances=named.numbered("known_variances", known_variances),
        precision=precision,
        earlier=None if runs is None else read_earlier(runs, named),
    )
    with blaming_transformations("estimate"), _naming(named), contextlib.ExitStack() as stack:
        if options.held is not None:
            check_known(options, request, named, "statistic" if plan is None else "plan")
        with jax.enable_x64(True):
            prices = None if priced is None else np.asarray(read_costs(priced, count, float))
        # Free runs may have all that is needed of model 0, whose cost is then no least budget.
        least = None if options.earlier is not None else prices
        if plan is None:
            shape = None if options.held is None else read_definition(statistic).shape
            request = request.checked(count, least, shape, precision)
        if options.held is None:
            check_pilot(options, request, count, prices)

        inputs, workers = InputSampler(sampler, key), _read_executor(executor, named)
        stack.callback(workers.close)
        kept, reference = NoStore(), ""
        if store is not None:
            kept = Store(store, count, inputs)
            stack.callback(kept.close)
            reference = verify_sampler(kept, inputs, check_store)
            verify_models(kept, inputs, workers, check_store)
            kept.commit()
        runner = Runner(
            workers,
            inputs,
            kept,
            names=named.shown,
            reference=reference,
            batch_size=batch_size,
            skip=on_failure == "skip",
            progress=progress,
        )
        study = Study(runner, prices, options)
        if plan is None and options.held is None:
            request = request.checked(count, least, study.runs.definition.shape, precision)
        if study.timed:
            first = options.pilot or min(count + SPARE_SAMPLES, request.limits(count)[1].min())
            study.measure(request, int(first) if options.held is None else 0)
        if plan is not None:
            fit, values = run_plan_once(study, plan), study.runs
        elif options.unbiased and options.held is None:
            values, fit, plan = Unbiased(study, request).run()
        else:
            (fit, plan), values = Rounds(study, request).run(), study.runs

    cost = _cost(study, request, plan)
    for doubt in _doubts(study, request, fit, cost):
        warnings.warn(doubt, stacklevel=2)
    return values.estimate(
        fit,
        cost=cost,
        evaluations=study.evaluations,
        failures=runner.usage.failures,
        plan=plan,
        reached=None if request.target is None else request.shortfall(fit) <= 1,
        models=named.names,
    )


@contextlib.contextmanager
def _naming(models: NamedModels) -> Iterator[None]:
    """Put the models' names in place of their numbers in errors."""
    try:
        yield
    except InputError as error:
        error.args = (error.message.render(models),)
        raise


def _read_executor(executor: Any, named: NamedModels) -> Workers:
    x64 = bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)
    labelled = zip(named.functions, named.shown, strict=True)
    models = [PickledModel(function, f"models[{shown}]", x64) for function, shown in labelled]
    if executor is None:
        return Workers(models)
    if hasattr(executor, "get_executor") or type(executor).__module__ == "distributed.cfexecutor":
        from .dask_workers import DaskWorkers

        return DaskWorkers(models, executor)
    if isinstance(executor, ProcessPoolExecutor):
        return PoolWorkers(models, executor)
    if hasattr(executor, "submit") and not isinstance(executor, type):
        return ExecutorWorkers(models, executor)
    raise ValueError(
        "executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4), or a Dask "
        f"client, but it is {executor!r:.60}."
    )


def _cost(study: Study, request: StudyRequest, plan: Plan) -> float:
    """The cost of all runs. Summed in another order, one at the budget can be an ulp above."""
    limit = float(plan.cost) if request.budget is None else request.budget
    slack = max(SLACK, 1 + 32 * float(np.finfo(plan.cost.dtype).eps))
    return limit if limit < study.spent <= limit * slack else study.spent


def _doubts(study: Study, request: StudyRequest, fit: Fit, cost: float) -> Iterator[str]:
    failures, budget = study.runner.usage.failures, request.budget
    if study.runner.workers.replaced:
        yield (
            "A process of the executor died, so the study went on in processes of its own. The "
            "executor cannot be used again."
        )
    if failures.any():
        yield (
            f"{failures.sum()} run(s) failed and were skipped; by model, {failures.tolist()}. If "
            "failing depends on the input, this can bias the result, and the interval does not "
            "allow for that."
        )
    if study.timed and budget is not None and cost > budget:
        yield (
            f"The study took {cost:.3g} s, more than the budget of {budget:g} s, since its "
            "runs were slower than the budget allows for. Raise the budget."
        )
    elif budget is not None and cost > budget:
        yield (
            f"At these costs the store's runs come to {cost:.6g}, which is more than the budget "
            f"of {budget:g}. The result uses them all. Raise the budget to add more."
        )
    shortfall = 0 if request.target is None else request.shortfall(fit)
    if shortfall <= 1:
        return
    how = f"the standard error is {shortfall**0.5:.3g} times too large"
    if shortfall == np.inf:
        how = "the runs showed no variation, so their error is not known"
    remedy = "The error has stopped falling towards it. To go on all the same, give a budget."
    if study.options.unbiased and study.options.held is None:
        remedy = "An unbiased study cannot go on by what it sees. Ask for a smaller error."
    elif request.max_evaluations is not None:
        remedy = "Raise max_evaluations" + ("." if budget is None else ", or the budget.")
    elif budget is not None and study.spent > budget - study.costs.sum():
        remedy = "The budget is spent. Raise it; with a store, the runs so far are kept."
    elif study.options.held is not None:
        remedy = "The runs vary more than the given moments say. Pass the statistic without them."
    elif request.relative_error is not None:
        remedy += " For a value that may be zero, give target_error instead."
    yield f"{request.target} was not reached: {how}. {remedy}"
