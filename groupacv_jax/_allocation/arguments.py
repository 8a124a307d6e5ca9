"""Checking the arguments of `allocate`: errors where they are concrete, a status where traced."""

from collections.abc import Iterable, Mapping
from typing import Any, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.inputs import Numbers, is_traced, read_integer, read_numbers
from .._estimators.base import AbstractEstimator, AbstractSampled
from .._estimators.grouped import MLBLUE
from .._estimators.groups import Groups, read_index_sets
from .conflicts import check_conflicts, check_logdet, screen_conflicts
from .request import Method, Objective, Request
from .status import Status, earliest, unless

PerModel = Mapping[int, Numbers] | Numbers | None
Values = np.ndarray | Array


def read_request(
    estimator: AbstractEstimator,
    *,
    budget: Numbers | None = None,
    target_variance: Numbers | None = None,
    objective: Objective = "trace",
    target_weights: Numbers | None = None,
    min_evaluations: PerModel = None,
    max_evaluations: PerModel = None,
    paid: Mapping[Any, Numbers] | Numbers | None = None,
    incompatible: Iterable[tuple[int, int]] = (),
    integer: bool = True,
) -> Request:
    """The arguments of `allocate`, refusing whatever is concrete and bad."""
    if (budget is None) == (target_variance is None):
        raise ValueError(
            f"Give exactly one of budget and target_variance, not "
            f"{'neither' if budget is None else 'both'}: budget for the most precise plan at that "
            "cost, or target_variance for the cheapest plan of that precision."
        )
    if not isinstance(objective, str) or objective not in get_args(Objective):
        raise ValueError(f'objective must be "trace", "logdet" or "max", not {objective!r:.60}.')
    target = _read_target(target_variance, objective, estimator)
    if target is not None and target.ndim and (target_weights is not None or objective == "logdet"):
        raise ValueError(
            "target_variance bounds each target's own variance here, so target_weights and "
            'objective="logdet" would have no effect. Leave them out, or give one number as '
            "target_variance to bound the objective."
        )
    apart = estimator.statistic._apart if isinstance(estimator, AbstractSampled) else ()
    request = Request(
        None if budget is None else _read_budget(budget, estimator),
        target,
        _read_weights(target_weights, estimator),
        _read_limit("min_evaluations", min_evaluations, estimator, integer),
        _read_limit("max_evaluations", max_evaluations, estimator, integer),
        _read_paid(paid, estimator, integer),
        objective,
        tuple(sorted({*_read_pairs(incompatible, len(estimator.costs)), *apart})),
        bool(integer),
    )
    check_logdet(estimator, request)
    check_conflicts(estimator, request)
    return request.as_arrays()


def _targets(estimator: AbstractEstimator) -> int:
    return estimator.statistic.width if isinstance(estimator, AbstractSampled) else 1


def _read_budget(budget: Numbers, estimator: AbstractEstimator) -> Any:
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
    return value


def _bad_target(target: Values, objective: Objective, xp: Any) -> Any:
    """Infinity leaves one target of several free. Only a log determinant can be negative."""
    none_finite = ~xp.any(xp.isfinite(target))
    return none_finite if objective == "logdet" else none_finite | ~xp.all(target > 0)


def _read_target(given: Numbers | None, objective: Objective, estimator: AbstractEstimator) -> Any:
    if given is None:
        return None
    target, targets = read_numbers("target_variance", given, estimator._dtype), _targets(estimator)
    if target.shape not in ((), (targets,)):
        raise ValueError(
            f"target_variance has shape {target.shape}, but the statistic has {targets} "
            "target(s): its means, then the lower triangle of its covariance. Give one bound for "
            "each (inf for none), or one number to bound the objective."
        )
    if isinstance(target, np.ndarray) and _bad_target(target, objective, np):
        raise ValueError(
            f"target_variance is {target}, which no plan can aim at. Give a positive, finite "
            "number: the square of the standard error that you need."
        )
    return target


def _bad_weights(weights: Values, xp: Any) -> Any:
    return ~(xp.all(xp.isfinite(weights) & (weights >= 0)) & xp.any(weights > 0))


def _read_weights(given: Numbers | None, estimator: AbstractEstimator) -> Any:
    targets = _targets(estimator)
    given = np.ones(targets) if given is None else given
    weights = read_numbers("target_weights", given, estimator._dtype)
    if weights.shape != (targets,) and (weights.shape, targets) != ((), 1):
        raise ValueError(
            f"target_weights has shape {weights.shape}, but the statistic has {targets} "
            "target(s): its means, then the lower triangle of its covariance. Give one weight each."
        )
    if isinstance(weights, np.ndarray) and _bad_weights(weights, np):
        raise ValueError(
            f"target_weights is {weights}. Weights must be finite and not negative, and one at "
            "least must be positive. Use 0 for a target that is only to be reported."
        )
    return weights.reshape(targets)


def _from_mapping(name: str, given: Mapping[int, Numbers], size: int, default: float) -> list[Any]:
    values: list[Any] = [default] * size
    for key, value in given.items():
        index = read_integer(f"A key of {name}", key, 0)
        if index >= size:
            raise ValueError(
                f"{name} has the key {index}, which is out of range. Use 0 to {size - 1}."
            )
        if np.ndim(value):
            raise ValueError(f"{name}[{index}] must be one number, not {value!r:.60}.")
        values[index] = value
    return values


def _read_limit(name: str, given: PerModel, estimator: AbstractEstimator, integer: bool) -> Any:
    if given is None or (isinstance(given, Mapping) and not given):
        return None
    models, upper = len(estimator.costs), name == "max_evaluations"
    default = np.inf if upper else 0.0
    if isinstance(given, Mapping):
        given = _from_mapping(name, given, models, default)
    if isinstance(given, list | tuple):
        given = [default if runs is None else runs for runs in given]
    limit = read_numbers(name, given, estimator._dtype)
    if limit.shape != (models,):
        raise ValueError(
            f"{name} has shape {limit.shape}, but there are {models} models. Give one number per "
            "model, or name the models, as in {0: 10}."
        )
    xp = np if isinstance(limit, np.ndarray) else jnp
    if xp is np:
        for model in np.flatnonzero(~((limit >= 0) & (upper | np.isfinite(limit))))[:1]:
            raise ValueError(
                f"{name}[{model}] is {limit[model]}, which is no number of runs. Give a number "
                f"that is not negative, or {default:g} for no limit."
            )
    if not integer:
        return limit
    return xp.floor(limit) if upper else xp.where(limit < 0, limit, xp.ceil(limit))


def _paid_index(key: Any, estimator: AbstractEstimator) -> Any:
    if not isinstance(key, tuple):
        return key
    if not isinstance(estimator, MLBLUE):
        raise ValueError(
            f"paid names the group {key}, but only MLBLUE has a count for each set of models. "
            f"Give one number for each of this {type(estimator).__name__}'s counts."
        )
    for index, group in enumerate(estimator.groups):
        if sorted(group) == sorted(key):
            return index
    raise ValueError(f"paid names the group {key}, which the estimator lacks. Add it to groups.")


def _read_paid(given: Any, estimator: AbstractEstimator, integer: bool) -> Any:
    if given is None or (isinstance(given, Mapping) and not given):
        return None
    size = estimator.num_counts
    if isinstance(given, Mapping):
        by_index = {_paid_index(key, estimator): count for key, count in given.items()}
        if len(by_index) < len(given):
            raise ValueError("paid names one group twice. Add its samples up under one key.")
        given = _from_mapping("paid", by_index, size, 0.0)
    paid = read_numbers("paid", given, estimator._dtype)
    if paid.shape != (size,):
        raise ValueError(
            f"paid has shape {paid.shape}, but this {type(estimator).__name__} takes {size} "
            "counts. Give the counts that have been run, like an earlier plan's `counts`."
        )
    if isinstance(paid, np.ndarray):
        for k in np.flatnonzero(_bad_counts(paid, integer, np))[:1]:
            raise ValueError(
                f"paid[{k}] is {paid[k]}, which is no number of samples. Give a "
                f"{'whole' if integer else 'finite'} number that is not negative."
            )
    return paid


def _bad_counts(paid: Values, integer: bool, xp: Any) -> Any:
    bad = ~(xp.isfinite(paid) & (paid >= 0))
    return bad | (paid != xp.round(paid)) if integer else bad


def _read_pairs(given: Any, models: int) -> tuple[tuple[int, int], ...]:
    given = () if given is None else tuple(given) if isinstance(given, Iterable) else (given,)
    pairs: Groups = read_index_sets("incompatible", given, "model") if given else ()
    for k, pair in enumerate(pairs):
        if len(pair) != 2 or max(pair) >= models:
            raise ValueError(
                f"incompatible[{k}] = {pair} is not a pair of the {models} models. Give two "
                f"different indices from 0 to {models - 1}, as in [(1, 2)]."
            )
    return tuple(sorted({(min(pair), max(pair)) for pair in pairs}))


def screen_request(request: Request, estimator: AbstractEstimator | None = None) -> Status:
    """The status of a request whose values may be traced, and of its conflicts with `estimator`."""
    bad, status = _bad_weights(request.target_weights, jnp), Status.ok
    if request.budget is not None:
        bad |= ~jnp.isfinite(request.budget)
        status = unless(request.budget <= 0, Status.budget_too_small)
    if request.target_variance is not None:
        bad |= _bad_target(request.target_variance, request.objective, jnp)
    if request.min_evaluations is not None:
        bad |= jnp.any(_bad_counts(request.min_evaluations, False, jnp))
    if request.max_evaluations is not None:
        bad |= ~jnp.all(request.max_evaluations >= 0)
    if request.paid is not None:
        bad |= jnp.any(_bad_counts(request.paid, request.integer, jnp))
    status = unless(bad, Status.bad_request, status)
    return status if estimator is None else earliest(status, screen_conflicts(estimator, request))


def read_method(optimizer: Any, steps: int | None, polish: bool) -> Method:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1), not {optimizer!r:.60}."
        )
    return Method(
        optimizer, None if steps is None else read_integer("steps", steps, 0), bool(polish)
    )
