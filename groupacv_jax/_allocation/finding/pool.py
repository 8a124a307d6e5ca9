"""The groups for a request, from those of a few problems with one mean."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._core.errors import InputError
from ..._core.inputs import is_traced
from ..._estimators.groups import Groups, membership
from ..._statistics.base import AbstractStatistic
from ..request import Request
from .generation import Goal, generate
from .pricing import Members, Pricing

#: The solver's work grows with the fifth power of this, and its memory with the third.
MOST_MODELS = 128
#: A list has this many groups for each model, beside any that are paid for. An optimum for one mean
#: uses at most one, and the others give whole counts a choice.
_GROUPS_PER_MODEL = 3
#: Up to this many targets have groups found for each, beside those for their sum.
_MOST_TARGETS = 4
#: Correlations get this much independent noise, so that the sweeps keep some digits.
_LEAST_EIGENVALUE = 1e-11


def find_groups(
    statistic: AbstractStatistic,
    costs: Any,
    request: Request,
    paid: Mapping[tuple[int, ...], int],
) -> Groups:
    """Good groups for this request, of which model 0 alone is the first. All are compatible.

    Their number depends only on the number of models, unless many are `paid` for. The request's
    budget and limits count those samples.
    """
    models = statistic.num_models
    _check(models, (statistic, costs, request))
    costs, request = np.asarray(costs, float), jax.device_get(request)
    clashes = np.zeros((models, models), bool)
    for i, j in request.incompatible:
        clashes[i, j] = clashes[j, i] = True
    usable: Counter[tuple[int, ...]] = Counter()
    for group, samples in paid.items():
        # Of two models that clash, the later one's runs go unused.
        usable[tuple(j for j in group if not clashes[j, [i for i in group if i < j]].any())] += (
            samples
        )
    paid = usable
    goal = _goal(statistic, costs, request, paid)
    closed = clashes | np.diag(goal.allowed < 1)
    ranked = []
    for correlation, known, target in _single_means(statistic, request):
        if len(first := _first_groups(costs, closed)):
            pricing = Pricing(correlation, costs, closed)
            ranked.append(_as_groups(generate(pricing, known, goal._replace(target=target), first)))
    needed = np.flatnonzero(goal.need).tolist()
    chosen = dict.fromkeys([(0,), *((model,) for model in needed), *paid])
    size = models * (_GROUPS_PER_MODEL + max(-(-len(chosen) // models) - 2, 0) + (len(ranked) > 1))
    in_turn = filter(None, itertools.chain.from_iterable(itertools.zip_longest(*ranked)))
    small = (x for n in (1, 2, 3) for x in itertools.combinations(range(models), n))
    for group in itertools.chain(in_turn, (x for x in small if not clashes[np.ix_(x, x)].any())):
        if len(chosen) == size:
            break
        chosen[group] = None
    return tuple(sorted(chosen, key=lambda group: (len(group), group)))


def _check(models: int, numbers: Any) -> None:
    if models > MOST_MODELS:
        raise InputError(
            f"There are {models} models, and groups can be found for at most {MOST_MODELS}. Leave "
            "out those that are dear and weakly correlated, or average alike ones into one model."
        )
    if is_traced(numbers):
        raise InputError(
            f"Groups for {models} models are found on the host, so the moments, costs and request "
            "cannot be traced. Search once outside jit, vmap and grad, and inside them allocate "
            "MLBLUE(statistic, costs, plan.estimator.groups)."
        )


def _as_groups(members: Members) -> list[tuple[int, ...]]:
    return [tuple(np.flatnonzero(row).tolist()) for row in members]


def _goal(
    statistic: AbstractStatistic, costs: np.ndarray, request: Request, paid: Mapping[Any, int]
) -> Goal:
    models = len(costs)
    made = list(zip(membership(tuple(paid), models), paid.values(), strict=True)) if paid else []
    runs = sum((n * group for group, n in made), np.zeros(models))
    least = statistic.least_samples * np.eye(models)[0]
    if request.min_evaluations is not None:
        least = np.maximum(least, request.min_evaluations)
    most = np.full(models, np.inf) if request.max_evaluations is None else request.max_evaluations
    spent = float(runs @ costs)
    budget = spent + costs.sum() if request.budget is None else float(request.budget) - spent
    budget = max(budget, costs.min(), spent / 100)
    return Goal(made, budget, None, np.maximum(least - runs, 0), np.asarray(most) - runs)


def _single_means(
    statistic: AbstractStatistic, request: Request
) -> Iterable[tuple[Float[np.ndarray, "models models"], Any, float | None]]:
    """Correlations, which models are known, and the share of model 0's variance to reach."""
    layout, first = statistic._layout, np.asarray(statistic._blocks().first, float)
    first = first.reshape(layout.blocks, *2 * (layout.models, layout.width))
    each = np.moveaxis(first.diagonal(axis1=2, axis2=4), 3, 1).reshape(-1, *2 * (layout.models,))
    known = np.tile(layout.is_known.reshape(layout.models, -1).T, (layout.blocks, 1))
    variances = each.diagonal(axis1=1, axis2=2).clip(0)
    scale = np.where(variances > 0, variances, np.inf) ** -0.5
    # A cheap model's scale and sign at a target change no variance, but would blur the sum.
    scale *= np.where(each[:, 0] < 0, -1, 1)
    each = each * scale[:, :, None] * scale[:, None]
    each[:, *np.diag_indices(layout.models)] = 1
    target, weights = request.target_variance, np.asarray(request.target_weights, float)
    if request.objective == "logdet":
        weights = (weights > 0) * 1.0
    else:
        weights = (1 / np.asarray(target) if request.bounds_each else weights) * variances[:, 0]
    share = None
    if target is not None and (size := request.size(variances[:, 0])) > 0:
        is_log, count = request.objective == "logdet", np.count_nonzero(weights)
        wanted = 1.0 if request.bounds_each else np.exp(target / count) if is_log else target
        share = float(wanted / size)
    weights = weights / weights.sum() if weights.any() else np.full(len(each), 1 / len(each))
    yield _definite(np.tensordot(weights, each, 1)), known.all(axis=0), share
    if np.count_nonzero(weights) > 1:
        for index in np.argsort(-weights)[: min(_MOST_TARGETS, np.count_nonzero(weights))]:
            yield _definite(each[index]), known[index], share


def _definite(correlation: np.ndarray) -> np.ndarray:
    correlation = (correlation + correlation.T) / 2
    shift = max(_LEAST_EIGENVALUE - np.linalg.eigvalsh(correlation)[0], 0)
    return correlation + shift * np.eye(len(correlation))


def _first_groups(costs: np.ndarray, clashes: np.ndarray) -> Members:
    """Each model alone, with model 0, and with all cheaper ones as far as they may be together."""
    alone, rank = np.eye(len(costs), dtype=bool), np.argsort(np.argsort(-costs, kind="stable"))
    members = np.vstack([alone, alone | alone[0], rank[:, None] <= rank[None]])
    members &= ~(members @ np.triu(clashes))
    return np.unique(members[members.any(axis=1)], axis=0)
