"""`estimate`: from models to a value with an honest error bar."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

from jaxtyping import PRNGKeyArray

from .._allocation.plan import Plan
from .._allocation.request import Objective
from .._core.errors import warn
from .._core.host import blaming_transformations, refuse_traced
from .._core.inputs import Numbers, Precision, read_integer
from .._inference.result import Estimate
from .._sampling.streams import Sampler
from .._statistics.argument import StatisticLike
from .._store.store import Store
from .._study.course import Course, Meter
from .._study.result import result_of
from .._study.setup import Setup, read_setup
from .._study.study import ByModel
from .adapters import Model, NamedModels
from .choosing import read_executor
from .runner import Runner
from .timing import MeasuredCosts
from .verify import verify_models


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
    run_inputs: Any = None,
    statistic: StatisticLike | None = None,
    plan: Plan | None = None,
    unbiased: bool = False,
    design: Literal["sobol", "random"] | None = None,
    surrogate: bool | None = None,
    importance: bool | None = None,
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
            batch of n inputs to values (n,) or (n, outputs), in JAX or NumPy, or to a dict or a
            DataFrame of named outputs. See also `per_sample` and `umbridge_model`. Other arguments
            may speak of a model by its name.
        sampler: An `Inputs`, or a function `sampler(key, n)` that draws n independent inputs: an
            array with a row for each, a pytree of such arrays, or a DataFrame.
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
        run_inputs: The inputs of those runs, in the sampler's form. The cheap models then run on
            the inputs of the earlier runs of model 0.
        statistic: The class `Mean` (the default), `Variance` or `MeanAndVariance`, or a statistic
            such as `Quantile(0.9)`, or a list of those, whose variances then count relative to
            plain Monte Carlo's. With an object that holds known moments no pilot is run.
        plan: Run this plan with its own weights, in place of costs and budget. A saved plan for a
            `Functional` holds no functions, so give `statistic` too.
        unbiased: Take the value from a last round alone, whose counts and weights are fixed before
            it runs. That is exactly unbiased, but less precise, and may miss a target.
        design: `"sobol"` runs the models on scrambled Sobol points, which needs an `Inputs`, and
            `"random"` on independent draws. `None` takes the points wherever it can.
        surrogate: Whether to learn control variates from the inputs, for a mean, a spread or a
            `Functional`, or with `importance` to learn which inputs are worth a run. They are used
            where they help. `None` learns them for an `Inputs`.
        importance: Whether to run the dearer models where the cheaper ones leave doubt, for a
            `Probability`, `Quantile` or `CVaR`. `None` does so for an `Inputs`. Unless it is
            `False`, any study also runs them where a cheap model stops at a cap or goes wild.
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
    given, named = dict(locals()), NamedModels(models)
    refuse_traced("estimate", key, costs, statistic, plan, budget, target_error, relative_error)
    with finished(named, lambda: read_setup(named, given), given) as course:
        return result_of(course)


@contextlib.contextmanager
def finished(
    named: NamedModels, read: Callable[[], Setup], given: dict[str, Any], meter: Meter | None = None
) -> Iterator[Course]:
    """The study whose setup is `read`, once it has run. `given` are `estimate`'s arguments."""
    on_failure, batch_size, check_store = (
        given[x] for x in ("on_failure", "batch_size", "check_store")
    )
    if on_failure not in ("stop", "skip"):
        raise ValueError(f'on_failure must be "stop" or "skip", not {on_failure!r:.60}.')
    size = None if batch_size is None else read_integer("batch_size", batch_size, 1)
    skip = on_failure == "skip"
    with blaming_transformations("estimate"), named.in_errors(), contextlib.ExitStack() as stack:
        setup = read()
        workers = stack.enter_context(contextlib.closing(read_executor(given["executor"], named)))
        course = stack.enter_context(contextlib.closing(Course(setup, given["sampler"], given)))
        if isinstance(course.store, Store) and course.store.writable:
            verify_models(course.store, course.sources, workers, check_store)
            course.store.commit()
        meter = meter or (MeasuredCosts(named.count) if setup.costs is None else Meter(setup.costs))
        course.start(meter, repeat_failures=not skip)
        runner = Runner(course, workers, batch_size=size, skip=skip, progress=given["progress"])
        if isinstance(meter, MeasuredCosts):
            meter.measure(runner)

        while batches := course.wanted():
            prices, spent, _ = meter.read(course.stage.rounds[-1])
            whole = max(spent, 0 if setup.request.target else setup.request.budget or 0)
            runner.run(batches, prices, whole)

        if isinstance(course.store, Store) and not course.store.writable:
            # Only now is it known that no run will be refused.
            verify_models(course.store, course.sources, workers, check_store)
        if workers.replaced:
            warn(
                "A process of the executor died, so the study went on in processes of its own. The "
                "executor cannot be used again."
            )
        yield course
