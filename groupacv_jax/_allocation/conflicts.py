"""Requests that no plan can meet, as far as that shows before solving."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.inputs import is_traced
from .._core.linalg import cholesky, tolerances
from .._estimators.base import AbstractEstimator, AbstractSampled
from .._estimators.grouped import MLBLUE
from .._estimators.groups import Groups, membership
from .._statistics.mean import Mean
from .._statistics.variance import MeanAndVariance, Variance
from .request import Request
from .status import Status, earliest, unless


def compatible(groups: Groups, models: int, pairs: tuple[tuple[int, int], ...]) -> np.ndarray:
    """Whether each group is free of the `pairs` that cannot run together."""
    holds = membership(groups, models)
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    return ~np.any(holds[:, first] & holds[:, second], axis=1)


def _least_samples(estimator: AbstractEstimator) -> int:
    return estimator.statistic.least_samples if isinstance(estimator, AbstractSampled) else 1


def _needs(estimator: AbstractEstimator, request: Request, xp: Any) -> dict[str, Any]:
    """The runs of each model that are called for, by what calls for them."""
    models, least, dtype = len(estimator.costs), _least_samples(estimator), estimator._dtype
    needs = {"a variance" if least > 1 else "an estimate": least * np.eye(models, dtype=dtype)[0]}
    if request.min_evaluations is not None:
        needs["min_evaluations"] = request.min_evaluations
    if request.paid is not None and isinstance(estimator, MLBLUE):
        needs["paid"] = request.paid @ membership(estimator.groups, models).astype(dtype)
    elif request.paid is not None and (xp is jnp or not is_traced(estimator)):
        needs["paid"] = xp.asarray(estimator.evaluations(request.paid), dtype)
    return needs


def _beyond(cost: Any, budget: Any) -> Any:
    return cost > budget * (1 + 4 * float(np.finfo(budget.dtype).eps))


def check_conflicts(estimator: AbstractEstimator, request: Request) -> None:
    """Name a conflict among the concrete parts of a request."""
    if not request.constrained and _least_samples(estimator) == 1:
        return
    request = request.concrete()
    needs, most = _needs(estimator, request, np), request.max_evaluations
    for source, runs in needs.items():
        for model in np.flatnonzero(runs > (np.inf if most is None else most))[:1]:
            assert most is not None
            raise ValueError(
                f"max_evaluations allows {most[model]:g} runs of model {model}, but {source} "
                f"calls for at least {runs[model]:g}. Raise that limit, or ask for fewer runs."
            )
    _check_groups(estimator, request, needs)
    if request.budget is None or is_traced(estimator.costs):
        return
    costs, runs = np.asarray(estimator.costs), np.max(list(needs.values()), axis=0)
    if _beyond(runs @ costs, request.budget):
        alone = [source for source, own in needs.items() if _beyond(own @ costs, request.budget)]
        sources = alone[-1:] or [source for source, own in needs.items() if np.any(own == runs)]
        raise ValueError(
            f"budget is {request.budget:g}, but the runs called for by {' and '.join(sources)} "
            f"({', '.join(f'{n:g} of model {m}' for m, n in enumerate(runs) if n)}) cost "
            f"{runs @ costs:g}. Raise the budget, which covers paid samples too, or ask for less."
        )


def _check_groups(estimator: AbstractEstimator, request: Request, needs: dict[str, Any]) -> None:
    """Every model that must run needs a group that may."""
    models, groups = len(estimator.costs), tuple(map(tuple, estimator.groups))
    holds, permitted = membership(groups, models), compatible(groups, models, request.incompatible)
    if request.paid is not None and isinstance(estimator, MLBLUE):
        for k in np.flatnonzero((request.paid > 0) & ~permitted)[:1]:
            raise ValueError(
                f"paid has samples of the group {groups[k]}, which holds a pair of models that "
                "incompatible keeps apart. Remove the pair, or those samples."
            )
    causes = {"groups has no group with it": np.ones(len(groups), bool)}
    causes["each of its groups holds a pair that is incompatible"] = permitted
    if request.max_evaluations is not None:
        barred = np.asarray(request.max_evaluations) < _least_samples(estimator)
        cause = "each of its groups holds a model that max_evaluations bars, or incompatible ones"
        causes[cause] = permitted & ~holds[:, barred].any(axis=1)
    for cause, open_groups in causes.items():
        for source, runs in needs.items():
            for model in np.flatnonzero((runs > 0) & ~holds[open_groups].any(axis=0))[:1]:
                raise ValueError(
                    f"Model {model} must run, as {source} calls for it, but {cause}. Relax that "
                    f"constraint, or use an estimator that has the group ({model},)."
                )


def _weighted_correlation(estimator: AbstractEstimator, request: Request, xp: Any) -> Any:
    """The correlation of model 0's outputs, with those that no weighted target involves set apart.

    The targets' covariance is singular where this is. A constant output gives a row of zeros.
    """
    statistic = estimator.statistic if isinstance(estimator, AbstractSampled) else None
    if request.objective != "logdet" or not isinstance(
        statistic, Mean | Variance | MeanAndVariance
    ):
        return None
    if xp is np and is_traced((statistic.covariance, request.target_weights)):
        return None
    q = statistic.outputs
    means = np.eye(q, dtype=bool)
    involves = [] if isinstance(statistic, Variance) else [means]
    if not isinstance(statistic, Mean):
        involves.append(np.logical_or(*(means[index] for index in np.tril_indices(q))))
    used = xp.any(np.vstack(involves) & (request.target_weights > 0)[:, None], axis=0)
    block = xp.asarray(statistic.covariance)[:q, :q]
    scale = xp.sqrt(xp.where(block.diagonal() > 0, block.diagonal(), 1))
    correlation = block / scale[:, None] / scale[None]
    return xp.where(used[:, None] & used[None], correlation, means.astype(block.dtype))


def _singular_below(dtype: Any) -> float:
    return 10 * tolerances(dtype).resolution


def check_logdet(estimator: AbstractEstimator, request: Request) -> None:
    """Refuse a log determinant that is unknown, or is minus infinity whatever the plan."""
    remedy = 'or use objective="trace" or "max".'
    separable = isinstance(estimator, AbstractSampled) and estimator.statistic.separable
    if request.objective == "logdet" and separable:
        raise ValueError(
            'objective="logdet" needs the covariance across outputs, which Mean.per_output lacks. '
            f"Give it with Mean(covariance, outputs), {remedy}"
        )
    correlation = _weighted_correlation(estimator, request, np)
    for output in range(0 if correlation is None else len(correlation)):
        assert correlation is not None
        values, vectors = np.linalg.eigh(correlation[: output + 1, : output + 1])
        if values[0] < _singular_below(estimator._dtype):
            others = np.flatnonzero(np.abs(vectors[:-1, 0]) > 1e-4).tolist()
            cause = "is constant"
            if others:
                cause = "repeats output" if len(others) == 1 else "repeats a combination of outputs"
            raise ValueError(
                f'objective="logdet" is undefined, because model 0\'s output {output} {cause}'
                f"{' ' if others else ''}{', '.join(map(str, others))}. Remove that output, give "
                f"it zero in target_weights, {remedy}"
            )


def screen_conflicts(estimator: AbstractEstimator, request: Request) -> Status:
    """What `check_conflicts` and `check_logdet` would refuse, as a status."""
    statuses = [Status.ok]
    correlation = _weighted_correlation(estimator, request, jnp)
    if correlation is not None:
        regular = cholesky(correlation, _singular_below(estimator._dtype)).complete
        singular = ~regular & jnp.all(jnp.isfinite(correlation))
        statuses.append(unless(singular, Status.singular_targets))
    if request.constrained or _least_samples(estimator) > 1:
        runs = jnp.max(jnp.stack(list(_needs(estimator, request, jnp).values())), axis=0)
        if request.max_evaluations is not None:
            excess = jnp.any(runs > request.max_evaluations)
            statuses.append(unless(excess, Status.conflicting_constraints))
        if request.budget is not None:
            cost = jnp.sum(runs * jnp.asarray(estimator.costs, runs.dtype))
            statuses.append(unless(_beyond(cost, request.budget), Status.budget_too_small))
    return earliest(*statuses)
