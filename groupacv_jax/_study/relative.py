"""Plans for targets in different units: each variance counts relative to plain Monte Carlo's."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._allocation.plan import Plan
from .._allocation.report import monte_carlo_variance
from .._statistics.base import AbstractStatistic

Weights = Float[np.ndarray, " targets"]

#: A target may have this multiple of plain Monte Carlo's variance. Some slack is needed, or one
#: target that no cheap model helps would forbid the few cheap runs that help all the others.
_TOLERATED = 1.1
#: The weight of a target beyond that is raised by this factor.
_RAISE = 4.0
#: That is done at most this often, since the runs that were paid for may rule it out.
_MOST_RAISES = 4


def relative_weights(statistic: AbstractStatistic) -> Weights | None:
    """One over each target's variance in a run of model 0, or `None` if all have the same units."""
    if not getattr(getattr(statistic, "definition", None), "mixed_units", False):
        return None
    plain = monte_carlo_variance(statistic, 1).astype(float)
    return 1 / np.where(plain > 0, plain, np.inf)


def without_sacrifice(solve: Callable[[Weights], Plan], weights: Weights) -> Plan:
    """The plan that `solve` gives for `relative_weights`, with more for any target that loses.

    The least sum of relative variances can leave one of them above plain Monte Carlo's.
    """
    plan, raised = solve(weights), weights
    for _ in range(_MOST_RAISES):
        runs = float(plan.cost) / float(np.asarray(plan.estimator.costs)[0])
        if not (losing := runs * weights * np.ravel(plan.variance) > _TOLERATED).any():
            break
        raised = np.where(losing, _RAISE * raised, raised)
        plan = solve(raised)
    if raised is weights:
        return plan
    objective = jnp.asarray(weights @ np.ravel(plan.variance), plan.objective.dtype)
    return dataclasses.replace(plan, objective=objective, lower_bound=None)
