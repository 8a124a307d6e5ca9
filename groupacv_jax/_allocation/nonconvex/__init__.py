"""Allocation for any estimator whose groups share samples. Its optima are local, and have kinks."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._estimators.base import AbstractEstimator
from ..plan import Solution
from ..request import Method, Request
from ..status import Status, unless
from .landscape import INFEASIBLE, Domain, Landscape
from .optimise import optimise


def solve(estimator: AbstractEstimator, request: Request, method: Method) -> Solution:
    """The best counts found. Any of them may be zero, unless the request says otherwise."""
    n = estimator.num_counts
    domain = Domain(jnp.ones(n, bool), jnp.zeros(n, bool), jnp.arange(n, dtype=jnp.int32))
    relaxed, whole = optimise(Landscape(estimator, request, domain), method)
    return Solution(
        whole.point.counts,
        whole.covariance,
        relaxed.point.counts,
        relaxed.covariance,
        None,
        outcome(request, whole.rank, relaxed.converged),
    )


def outcome(request: Request, rank: Array, converged: Array) -> Status:
    """The status of a plan of this rank."""
    if request.budget is None and request.max_evaluations is not None:
        failure = Status.target_unreachable
    elif request.budget is None or request.constrained:
        failure = Status.conflicting_constraints
    else:
        failure = Status.budget_too_small
    return unless(~(rank < INFEASIBLE / 2), failure, unless(~converged, Status.not_converged))
