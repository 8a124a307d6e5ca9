"""Plain Monte Carlo: what every gain is measured against, and what no plan may be worse than."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import control
from .._core.compiling import compiled_solver
from .._core.inputs import is_traced
from .._core.tolerances import tolerances
from .._estimators.base import AbstractSampled
from .._statistics.base import AbstractStatistic
from .request import Covariance, Method, Request
from .screening import screen
from .solution import Solution, outcome
from .status import earliest, from_fault

#: Each refines the runs for a target. One is exact unless there is a pairwise term.
_REFINEMENTS = 60


def monte_carlo_covariance(statistic: AbstractStatistic, runs: Any) -> Covariance:
    """The covariance of the targets' estimates from `runs` runs of model 0 alone."""
    first, second, *_ = statistic._blocks()
    if not is_traced((first, second, runs)):
        first, second = jax.device_get((first, second))
    per_run, width = (
        first if second is None else first + second / (runs - 1),
        statistic._layout.width,
    )
    return per_run[:, :width, :width] / runs


def monte_carlo_plan(
    estimator: AbstractSampled, index: int, request: Request, whole: bool
) -> tuple[Float[Array, " counts"], Covariance, Float[Array, ""]]:
    """The best plan with only count `index`, its covariance, and its score if it is valid."""
    floor, ceil = (jnp.floor, jnp.ceil) if whole else (jnp.asarray,) * 2
    statistic, dtype = estimator.statistic, estimator._dtype
    summation = tolerances(dtype).summation
    unit = jnp.asarray(np.arange(estimator.num_counts) == index, dtype)
    runs = estimator._evaluations(unit)
    copies, price = runs[0], runs[0] * estimator.costs[0]
    least, most = jnp.asarray(statistic.least_samples, dtype), jnp.asarray(jnp.inf, dtype)
    valid = jnp.asarray(True)
    if request.min_evaluations is not None:
        least = jnp.maximum(least, ceil(request.min_evaluations[0] / copies))
        valid &= jnp.all(request.min_evaluations[1:] == 0)
    if request.max_evaluations is not None:
        most = floor(request.max_evaluations[0] / copies)
    if request.paid is not None:
        least = jnp.maximum(least, ceil(request.paid[index]))
        valid &= jnp.all((request.paid == 0) | (unit > 0))

    def covariance(n: Array) -> Covariance:
        return monte_carlo_covariance(statistic, n) / copies

    def refine(_: int, n: Array) -> Array:
        power = 0.7 if statistic._layout.pairwise else 1
        return jnp.maximum(n * jnp.exp(power * request.log_variance(covariance(n))), least)

    if request.budget is None:
        n = control.fori_loop(0, _REFINEMENTS if statistic._layout.pairwise else 2, refine, least)
        n = ceil(n * (1 - 4 * summation * whole))
        valid &= request.log_variance(covariance(n)) <= 8 * summation
    else:
        n = jnp.minimum(floor(request.budget * (1 + summation / 2 * whole) / price), most)
    found = covariance(n)
    score = request.score(found, n * price)
    return n * unit, found, jnp.where(valid & (least <= n) & (n <= most), score, jnp.inf)


@compiled_solver
def solve(estimator: AbstractSampled, request: Request, method: Method) -> Solution:
    """For an estimator that is nothing else, the closed form is the optimum and its own bound."""
    safe, request, _ = screen(estimator, request)
    assert isinstance(safe, AbstractSampled)
    relaxed, relaxed_covariance, least = monte_carlo_plan(safe, 0, request, whole=False)
    counts, covariance, score = monte_carlo_plan(safe, 0, request, request.integer)
    status = outcome(request, score < jnp.inf, jnp.asarray(True), 0.0)
    status = earliest(from_fault(safe.statistic.moments().fault), status)
    bound = request.from_score(least - 4 * tolerances(least.dtype).eps * (4 + jnp.abs(least)))
    return Solution(counts, covariance, relaxed, relaxed_covariance, bound, status)
