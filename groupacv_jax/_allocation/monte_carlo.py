"""Plain Monte Carlo: what every gain is measured against, and what no plan may be worse than."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.inputs import is_traced
from .._core.tolerances import tolerances
from .._estimators.base import AbstractSampled
from .._statistics.base import AbstractStatistic
from .request import Covariance, Request

#: Each refines the runs for a target. One is exact unless there is a pairwise term.
_REFINEMENTS = 20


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
    estimator: AbstractSampled, index: int, request: Request
) -> tuple[Float[Array, " counts"], Covariance, Float[Array, ""]]:
    """The best whole plan with only count `index`, its covariance, and its score if it is valid."""
    statistic, dtype = estimator.statistic, estimator._dtype
    summation = tolerances(dtype).summation
    unit = jnp.zeros(estimator.num_counts, dtype).at[index].set(1)
    runs = estimator._evaluations(unit)
    copies, price = runs[0], runs[0] * estimator.costs[0]
    least, most = jnp.asarray(statistic.least_samples, dtype), jnp.asarray(jnp.inf, dtype)
    valid = jnp.asarray(True)
    if request.min_evaluations is not None:
        least = jnp.maximum(least, jnp.ceil(request.min_evaluations[0] / copies))
        valid &= jnp.all(request.min_evaluations[1:] == 0)
    if request.max_evaluations is not None:
        most = jnp.floor(request.max_evaluations[0] / copies)
    if request.paid is not None:
        least = jnp.maximum(least, jnp.ceil(request.paid[index]))
        valid &= jnp.all((request.paid == 0) | (unit > 0))

    def covariance(n: Array) -> Covariance:
        return monte_carlo_covariance(statistic, n) / copies

    def refine(_: int, n: Array) -> Array:
        power = 0.7 if statistic._layout.pairwise else 1
        return jnp.maximum(n * jnp.exp(power * request.log_variance(covariance(n))), least)

    if request.budget is None:
        n = lax.fori_loop(0, _REFINEMENTS, refine, least)
        n = jnp.ceil(n * (1 - 4 * summation))
        valid &= request.log_variance(covariance(n)) <= 8 * summation
    else:
        n = jnp.minimum(jnp.floor(request.budget * (1 + summation / 2) / price), most)
    score = request.score(covariance(n), n * price)
    return n * unit, covariance(n), jnp.where(valid & (least <= n) & (n <= most), score, jnp.inf)
