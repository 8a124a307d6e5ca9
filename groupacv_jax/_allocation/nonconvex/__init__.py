"""Allocation for any estimator whose groups share samples. Its optima are local, and have kinks."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.linalg import matmul, tolerances
from ..._estimators.base import AbstractEstimator
from ..._statistics.base import dense
from ..plan import Solution
from ..request import Method, Request
from ..status import Status, earliest, unless
from .batching import one_at_a_time
from .landscape import INFEASIBLE, Domain, Landscape, Rated
from .optimise import optimise

#: The error in a variance beyond which single precision is called too little.
_TOLERABLE = 1e-2


@one_at_a_time
def solve(estimator: AbstractEstimator, request: Request, method: Method) -> Solution:
    """The best counts found. Any of them may be zero, unless the request says otherwise."""
    landscape = Landscape(estimator, request, unrestricted(estimator.num_counts))
    return conclude(estimator, request, *optimise(landscape, method))


def unrestricted(counts: int) -> Domain:
    index = jnp.arange(counts, dtype=jnp.int32)
    return Domain(allowed=index >= 0, required=index < 0, after=index)


def conclude(
    estimator: AbstractEstimator, request: Request, relaxed: Rated, whole: Rated
) -> Solution:
    status = outcome(estimator, request, whole.point.counts, whole.rank, relaxed.converged)
    return Solution(
        whole.point.counts, whole.covariance, relaxed.point.counts, relaxed.covariance, None, status
    )


def outcome(
    estimator: AbstractEstimator,
    request: Request,
    counts: Float[Array, " counts"],
    rank: Float[Array, ""],
    converged: Bool[Array, ""],
) -> Status:
    """The status of the plan with these counts."""
    if request.budget is None and request.max_evaluations is not None:
        failure = Status.target_unreachable
    elif request.budget is None or request.constrained:
        failure = Status.conflicting_constraints
    else:
        failure = Status.budget_too_small
    statuses = [unless(~(rank < INFEASIBLE / 2), failure)]
    if counts.dtype == jnp.float32:
        # The variance is what is left after large terms cancel, and each of those is uncertain.
        weights, covariance = (
            dense(x, estimator._layout.width) for x in estimator._combine(counts)
        )
        C = jnp.nan_to_num(jnp.asarray(estimator.covariance(counts)), posinf=0)
        terms = matmul(jnp.diagonal(C), weights**2)
        doubt = tolerances(counts.dtype).resolution * terms
        statuses.append(
            unless(jnp.any(doubt > _TOLERABLE * jnp.diag(covariance)), Status.imprecise)
        )
    return earliest(*statuses, unless(~converged, Status.not_converged))
