"""`search`: the best plan of a named algorithm."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array, Bool

from .._allocation.allocate import allocate
from .._allocation.arguments import PerModel, read_method, read_request
from .._allocation.plan import Plan
from .._allocation.request import Objective, Request
from .._allocation.status import Status, has_plan
from .._core.inputs import Numbers, float_type, is_traced
from .._estimators.base import read_statistic
from .._estimators.grouped import MLBLUE, NestedGroupACV
from .._estimators.trees import GMF
from .._statistics.base import AbstractStatistic
from .algorithms import (
    MOST_GENERAL_TREES,
    MOST_MODELS_FOR_NESTED,
    MOST_TREES,
    TREE_ALGORITHMS,
    check_size,
    has_fallback,
    read_algorithm,
)
from .nested import every_size, search_nested
from .trees import is_one_mean, may_select, search_trees

Flag = bool | Bool[Array, ""]


def search(
    statistic: AbstractStatistic,
    costs: Numbers,
    *,
    algorithm: str,
    budget: Numbers | None = None,
    select_models: Flag = False,
    target_variance: Numbers | None = None,
    objective: Objective = "trace",
    target_weights: Numbers | None = None,
    min_evaluations: PerModel = None,
    max_evaluations: PerModel = None,
    incompatible: Iterable[tuple[int, int]] = (),
    integer: bool = True,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    polish: bool = True,
) -> Plan:
    """The best plan of an algorithm, over all its recursion trees or sizes of groups.

    The plan's structure depends only on the algorithm and the number of models, so searches batch
    under `vmap` and `sweep`. Its `relaxed_counts` are the optimum for the tree that won.

    Args:
        statistic: What to estimate, and its moments.
        costs: The cost of one run of each model.
        algorithm: From Table 1 of the parametric ACV paper, `"mlmc"`, `"wrdiff"`, `"grdsr"`,
            `"grdmr"`, `"acvis"`, `"gissr"`, `"gismr"`, `"mfmc"`, `"acvmf"`, `"acvkl"`, `"acvmfu"`,
            `"gmfsr"` or `"gmfmr"`. Or `"mc"` for model 0 alone, `"mlblue"` for independent groups
            of every subset, or `"nested"` for SAOB's groups of the best size on one stream.
        select_models: Whether to try every subset of the models that holds model 0. Otherwise the
            13 tree algorithms run every model, except that `"mfmc"` leaves out those that break
            its conditions. `"mlblue"` and `"nested"` can always leave groups empty. It may be
            traced, so that a `vmap` over `[False, True]` searches only once.

    The other arguments are those of `allocate`.
    """
    name = read_algorithm(algorithm)
    wanted = {
        "budget": budget,
        "target_variance": target_variance,
        "objective": objective,
        "target_weights": target_weights,
        "min_evaluations": min_evaluations,
        "max_evaluations": max_evaluations,
        "incompatible": incompatible,
        "integer": integer,
    }
    how = {"optimizer": optimizer, "steps": steps, "polish": polish}
    _, plans, reasons = search_each([name], statistic, costs, select_models, wanted, how)
    if reasons:
        raise ValueError(reasons[name])
    return plans[name]


def search_each(
    names: Sequence[str],
    statistic: AbstractStatistic,
    costs: Numbers,
    select_models: Flag,
    wanted: dict[str, Any],
    how: dict[str, Any],
) -> tuple[Request, dict[str, Plan], dict[str, str]]:
    """The request, each algorithm's plan, and why the others have none.

    Input that is bad for every algorithm raises at once.
    """
    models = read_statistic(statistic).num_models
    if statistic.dtype == np.float64:
        float_type("double")
    is_flag = getattr(select_models, "dtype", None) == np.bool_ and np.ndim(select_models) == 0
    if not (is_flag or isinstance(select_models, bool)):
        raise ValueError(f"select_models must be True or False, not {select_models!r:.60}.")
    selects = may_select(select_models)
    if isinstance(wanted["incompatible"], Iterable):
        wanted = wanted | {"incompatible": tuple(wanted["incompatible"])}
    request = read_request(GMF(statistic, costs, np.zeros(models - 1)), **wanted)
    method = read_method(**how)
    limit = MOST_TREES if is_one_mean(statistic, request, method) else MOST_GENERAL_TREES

    plans, reasons, trees = {}, {}, []
    for name in names:
        try:
            if name in TREE_ALGORITHMS:
                check_size(name, models, selects, limit)
                if not (selects or is_traced((costs, wanted["budget"]))):
                    _check_affordable(name, statistic, np.asarray(costs, float), wanted["budget"])
                trees.append(name)
            elif name == "nested":
                plans[name] = search_nested(_nested(statistic, costs), request, method)
            else:
                estimator = MLBLUE(statistic, costs, [(0,)] if name == "mc" else None)
                plans[name] = allocate(estimator, **wanted, **how)
        except ValueError as error:
            reasons[name] = str(error)
    plans |= search_trees(trees, statistic, costs, request, method, select_models)
    for name, plan in list(plans.items()):
        if not is_traced(plan.status) and not has_plan(jax.device_get(plan.status)):
            del plans[name]
            reasons[name] = Status[plan.status]
            conflict = plan.status in (Status.conflicting_constraints, Status.target_unreachable)
            if conflict and name in TREE_ALGORITHMS and not selects:
                reasons[name] += f" Or pass select_models=True: {name} otherwise runs every model."
    return request, plans, reasons


def _nested(statistic: AbstractStatistic, costs: Numbers) -> NestedGroupACV:
    models = statistic.num_models
    if models > MOST_MODELS_FOR_NESTED:
        raise ValueError(
            f"nested on {models} models is too large: the limit is {MOST_MODELS_FOR_NESTED}. Use "
            'fewer models, or algorithm="mlblue", which no nested plan can beat before rounding.'
        )
    return NestedGroupACV(statistic, costs, every_size(models))


def _check_affordable(
    name: str, statistic: AbstractStatistic, costs: np.ndarray, budget: Numbers | None
) -> None:
    """Refuse a budget that cannot run every model, and say which to drop."""
    if budget is None or has_fallback(name, len(costs)):
        return
    # Outside GMF a cheap model's two sets of samples differ, so it runs at least twice.
    repeats = 1 if TREE_ALGORITHMS[name].estimator is GMF else 2
    shares = statistic.least_samples * np.where(np.arange(len(costs)) > 0, repeats, 1) * costs
    limit = float(np.asarray(budget)) * (1 + 2 * np.finfo(statistic.dtype).eps)
    if shares.sum() <= limit:
        return
    dearest = 1 + np.argsort(-shares[1:], kind="stable")
    enough = np.argmax(np.append(shares.sum() - np.cumsum(shares[dearest]), 0) <= limit)
    dropped = sorted(dearest[: enough + 1].tolist())
    raise ValueError(
        f"budget is {limit:g}, but {name} needs {shares.sum():g} to run every model. Drop "
        f"model{'s' * (len(dropped) > 1)} {', '.join(map(str, dropped))}, pass "
        "select_models=True, or raise the budget."
    )
