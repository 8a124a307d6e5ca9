"""Stand-ins for bad input, so that no solver meets NaN and a bad scenario fails alone."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._estimators.base import AbstractEstimator, AbstractSampled
from .request import Request
from .rules import status_of
from .scope import Scope
from .status import Status, when


class Screened(NamedTuple):
    estimator: AbstractEstimator
    request: Request
    status: Status


def screen(estimator: AbstractEstimator, request: Request) -> Screened:
    costs = jnp.asarray(estimator.costs)
    bad_costs = ~jnp.all(jnp.isfinite(costs) & (costs > 0))
    if isinstance(estimator, AbstractSampled):
        estimator = eqx.tree_at(lambda e: e.costs, estimator, jnp.where(bad_costs, 1, costs))
    status = status_of(Scope.of(estimator), request)
    request = jax.tree.map(lambda value: jnp.where(status == Status.ok, value, 1), request)
    return Screened(estimator, request, when(bad_costs, Status.bad_costs, status))
