"""A study's `Estimate`, with a warning for whatever fell short."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from .._allocation.plan import Plan
from .._core.errors import warn
from .._inference.errors import Fit
from .._inference.result import Estimate
from .._sampling.choices import screened
from .._sampling.keys import on_the_cpu
from .course import Course
from .policy import SLACK, AbstractPolicy, Situation


def result_of(course: Course) -> Estimate:
    untold, policy = course.wanted(), course.setup.policy
    s = course.situation()
    with on_the_cpu():
        runs, fit, plan = policy.conclude(s, done=not untold)
    evaluations = s.evaluations
    for batch in untold:
        evaluations[batch._model] -= len(batch)
    cost = float(evaluations @ s.costs) if untold else _cost(s, plan)
    warn_of_failures(s.failures)
    for doubt in (*over_budget(s, cost), *_of_target(policy, s, None if untold else fit)):
        warn("{doubt}", doubt=doubt)
    return runs.estimate(
        fit,
        s.costs,
        cost=cost,
        evaluations=evaluations,
        failures=s.failures,
        surrogate=policy.weighs and screened(s.choices),
        plan=plan,
        reached=None if s.request.target is None else s.request.variance_ratio(fit) <= 1,
        models=course.setup.models.names,
    )


def warn_of_failures(failures: Int[np.ndarray, " models"]) -> None:
    if failures.any():
        warn(
            "{all} run(s) failed and were skipped; by model, {each}. If failing depends on the "
            "input, this can bias the result, and the interval does not allow for that.",
            all=failures.sum(),
            each=failures.tolist(),
        )


def _cost(s: Situation, plan: Plan | None) -> float:
    """The cost of all runs. Summed in another order, one at the budget can be an ulp above."""
    planned = np.asarray(s.spent if plan is None else plan.cost)
    limit = float(planned) if s.request.budget is None else s.request.budget
    slack = max(SLACK, 1 + 32 * float(np.finfo(planned.dtype).eps))
    return limit if limit < s.spent <= limit * slack else s.spent


def over_budget(s: Situation, cost: float) -> Iterator[str]:
    budget = s.request.budget
    if s.timed and budget is not None and cost > budget:
        yield (
            f"The study took {cost:.3g} s, more than the budget of {budget:g} s, since its "
            "runs were slower than the budget allows for. Raise the budget."
        )
    elif budget is not None and cost > budget:
        yield (
            f"At these costs the store's runs come to {cost:.6g}, which is more than the budget "
            f"of {budget:g}. The result uses them all. Raise the budget to add more."
        )


def _of_target(policy: AbstractPolicy, s: Situation, fit: Fit | None) -> Iterator[str]:
    """The `fit` is `None` while the study goes on."""
    request = s.request
    ratio = 0 if request.target is None or fit is None else request.variance_ratio(fit)
    if ratio > 1:
        how = f"the standard error is {ratio**0.5:.3g} times too large"
        if fit is not None and request.variance_ratio(fit, fit.variance) <= 1:
            how = "the standard error is small enough, but the interval is far wider than it"
        if ratio == np.inf:
            how = "the runs showed no variation, so their error is not known"
            if fit is not None and fit.variance.any():
                how = "the runs of model 0 show too few events to bound the error"
        yield f"{request.target} was not reached: {how}. {next(policy.remedies(s))}"
