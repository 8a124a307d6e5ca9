"""Checking the arguments of `allocate`: errors where they are concrete, a status where traced."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._estimators.base import AbstractEstimator, AbstractSampled
from .._statistics.inputs import Numbers, is_traced, read_integer, read_numbers
from .request import Method, Objective, Request
from .status import Status, unless

PerModel = Mapping[int, Numbers] | Numbers | None


def read_request(
    estimator: AbstractEstimator,
    *,
    budget: Numbers | None = None,
    target_variance: Numbers | None = None,
    objective: Objective = "trace",
    target_weights: Numbers | None = None,
    min_evaluations: PerModel = None,
    max_evaluations: PerModel = None,
    paid: Numbers | None = None,
    incompatible: Iterable[tuple[int, int]] = (),
    integer: bool = True,
) -> Request:
    dtype = estimator._dtype
    targets = estimator.statistic.width if isinstance(estimator, AbstractSampled) else 1
    if (budget is None) == (target_variance is None):
        raise ValueError(
            f"Give exactly one of budget and target_variance, not "
            f"{'neither' if budget is None else 'both'}: budget for the most precise plan at that "
            "cost, or target_variance for the cheapest plan of that precision."
        )

    def optional(name: str, value: Any) -> Array | None:
        return None if value is None else jnp.asarray(read_numbers(name, value, dtype))

    weights = np.ones(targets) if target_weights is None else target_weights
    return Request(
        None if budget is None else _read_budget(budget, estimator),
        optional("target_variance", target_variance),
        jnp.asarray(read_numbers("target_weights", weights, dtype)),
        optional("min_evaluations", min_evaluations),
        optional("max_evaluations", max_evaluations),
        optional("paid", paid),
        objective,
        tuple(incompatible),
        bool(integer),
    )


def _read_budget(budget: Numbers, estimator: AbstractEstimator) -> Float[Array, ""]:
    value = read_numbers("budget", budget, estimator._dtype)
    if value.shape != ():
        raise ValueError(
            f"budget must be one number, but its shape is {value.shape}. For several budgets use "
            "sweep or jax.vmap."
        )
    if isinstance(value, np.ndarray):
        if not np.isfinite(value):
            raise ValueError(f"budget is {value}. Give a finite number, in the units of costs.")
        one_run = 0.0 if is_traced(estimator.costs) else np.asarray(estimator.costs)[0]
        if value < one_run or value <= 0:
            raise ValueError(
                f"budget is {value:g}, below the cost of one run of model 0"
                f"{f', {one_run:g}' if one_run else ''}. Raise the budget, which is in the units "
                "of costs."
            )
    return jnp.asarray(value)


def screen_request(request: Request) -> Status:
    """The status of a request whose values may be traced."""
    if request.budget is None:
        return Status.ok
    status = unless(request.budget <= 0, Status.budget_too_small)
    return unless(~jnp.isfinite(request.budget), Status.bad_request, status)


def read_method(optimizer: Any, steps: int | None, polish: bool) -> Method:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1), not {optimizer!r:.60}."
        )
    return Method(
        optimizer, None if steps is None else read_integer("steps", steps, 0), bool(polish)
    )
