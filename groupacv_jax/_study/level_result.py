"""The `Estimate` of a study of levels, with a warning for whatever fell short."""

from typing import Any

import numpy as np

from .._core.errors import warn
from .._inference.limit import Limit
from .._inference.result import Estimate
from .course import Course
from .levels import Levels, Step
from .policy import SLACK
from .result import over_budget, warn_of_failures


def level_names(levels: int) -> tuple[str, ...]:
    """The finest first."""
    return tuple(f"level {level}" for level in reversed(range(levels)))


def result_of_levels(course: Course) -> Estimate:
    s, policy = course.situation(), course.setup.policy
    assert isinstance(policy, Levels)
    step = Step(s, policy)
    warn_of_failures(s.failures[: np.count_nonzero(s.evaluations)])
    for doubt in over_budget(s, s.spent / SLACK):
        warn("{doubt}", doubt=doubt)
    reached = None if s.request.target is None else step.ratio <= 1 and step.levels >= 3
    if reached is False and step.ratio > 1:
        warn(
            "{target} was not reached: the total error is {size}. {remedy}",
            target=s.request.target,
            size=f"{step.ratio**0.5:.3g} times too large" if step.ratio < np.inf else "not bounded",
            remedy=_remedy(step, policy),
        )
    return estimate_of(
        step.limit, s.costs, s.evaluations, s.failures, cost=s.spent, reached=reached
    )


def estimate_of(
    limit: Limit,
    costs: np.ndarray | None,
    evaluations: np.ndarray,
    failures: np.ndarray,
    **fields: Any,
) -> Estimate:
    """The arrays go by level."""
    finest_first, names = np.arange(len(limit.sizes))[::-1], level_names(len(limit.sizes))
    fields |= {"evaluations": evaluations[finest_first], "failures": failures[finest_first]}
    return limit.estimate(
        None if costs is None else costs[finest_first], names, models=names, **fields
    )


def _remedy(step: Step, policy: Levels) -> str:
    s, remainder = step.s, step.limit.remainder
    if step.levels < np.count_nonzero(s.evaluations):
        return f"Nearly all runs of level {step.levels} failed. Mend the model there."
    if step.limit.silent:
        return "The runs showed no variation. If they may have missed a rare event, give a budget."
    if remainder.diverging.any() or step.levels < 2:
        return "No number of runs would mend that."
    cost, level = step.forecast
    finer = f", and level {level} or so" * (level >= step.levels)
    needs = f"It would take a cost of at least {cost:.2g}{' s' * s.timed}{finer}."
    if step.absurd:
        return f"{needs} Ask for less, or give a budget to go on all the same."
    if step.levels > policy.max_level and np.any(remainder.bias**2 > step.allowed / 2):
        return f"{needs} Raise max_level; with a store, the runs so far are kept."
    return f"{needs} Raise the budget; with a store, the runs so far are kept."
