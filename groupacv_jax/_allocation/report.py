"""A plan as text that a person can act on."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._core.inputs import is_traced
from .._estimators.base import AbstractSampled, sample_blocks
from .._estimators.grouped import MLBLUE
from .._estimators.trees import AbstractTree
from .._statistics.base import AbstractStatistic
from .._statistics.definition import AbstractDefinition
from .monte_carlo import monte_carlo_covariance
from .status import Status, has_plan

#: Of more targets than this, as in a field, only the range is shown.
_MOST_LISTED = 24
#: A target was sacrificed to others if its variance is this many times plain Monte Carlo's.
SACRIFICED = 1.25


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    """Aligned lines: the first column to the left, the others to the right."""
    cells = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    ]


def monte_carlo_variance(statistic: AbstractStatistic, runs: float) -> np.ndarray:
    """Each target's variance from `runs` runs of model 0 alone."""
    covariance = np.asarray(monte_carlo_covariance(statistic, runs))
    return np.diagonal(covariance, axis1=1, axis2=2).ravel()


def _count(value: float) -> str:
    return f"{value:,.0f}" if value == round(value) or value >= 1e4 else f"{value:.4g}"


def _numbers(values: np.ndarray, digits: int = 4) -> str:
    if np.size(values) > _MOST_LISTED:
        return f"{values.min():.{digits}g} to {values.max():.{digits}g}"
    return ", ".join(f"{value:.{digits}g}" for value in np.atleast_1d(values))


def _model_names(estimator: Any) -> Sequence[str]:
    names = estimator.statistic._names if isinstance(estimator, AbstractSampled) else None
    return names or [str(model) for model in range(len(estimator.costs))]


def _target_names(estimator: Any) -> list[str] | None:
    """Where the outputs have names, or the statistic is a list."""
    statistic = getattr(estimator, "statistic", None)
    definition = getattr(statistic, "definition", None)
    if statistic is None or not isinstance(definition, AbstractDefinition):
        return None
    definition = definition.named(statistic._output_names)
    named = definition.output_names is not None or definition.mixed_units
    return definition.names() if named and 1 < statistic.width <= _MOST_LISTED else None


def _what_to_run(plan: Any) -> list[str]:
    estimator, counts = plan.estimator, np.asarray(plan.counts)
    costs, cost = np.asarray(estimator.costs), float(plan.cost)
    if isinstance(estimator, MLBLUE):
        batches = [(counts[k], estimator.groups[k]) for k in np.flatnonzero(counts)]
    elif isinstance(estimator, AbstractSampled) and counts.dtype.kind == "i":
        batches = [(block.size, block.models) for block in sample_blocks(estimator, counts)]
    else:
        return [f"counts: {', '.join(map(_count, counts))}"]
    rows, names = [], _model_names(estimator)
    for size, models in sorted(batches, key=lambda batch: -costs[list(batch[1])].sum()):
        share = size * costs[list(models)].sum() / cost
        # A relaxed optimum leaves traces in the groups that it does not use.
        if size >= 0.01 or share >= 1e-6:
            rows.append((", ".join(names[model] for model in models), _count(size), f"{share:.1%}"))
    return table(("run together", "fresh samples", "of cost"), rows)


def _runs_per_model(plan: Any) -> list[str]:
    runs, costs = np.asarray(plan.evaluations), np.asarray(plan.estimator.costs)
    shares, names = runs * costs / float(plan.cost), _model_names(plan.estimator)
    rows = [
        (names[model], f"{costs[model]:.4g}", _count(round(runs[model], 6)), f"{shares[model]:.1%}")
        for model in range(len(costs))
    ]
    return table(("model", "cost per run", "runs", "of cost"), rows)


def _quality(plan: Any) -> list[str]:
    estimator, variance = plan.estimator, np.asarray(plan.variance)
    rows = {"variance": _numbers(variance), "standard error": _numbers(np.sqrt(variance))}
    names, lines = _target_names(estimator), []
    if isinstance(estimator, AbstractSampled) and np.all(variance > 0):
        runs = float(plan.cost) / float(np.asarray(estimator.costs)[0])
        gain = monte_carlo_variance(estimator.statistic, runs) / variance
        rows["gain over Monte Carlo"] = f"{_numbers(gain)} times less variance at equal cost"
        if names:
            numbers = (map(_numbers, x) for x in (variance, np.sqrt(variance), gain))
            lines, rows = [*table(("target", *rows), zip(names, *numbers, strict=True)), ""], {}
        if SACRIFICED * gain.min() < 1 < gain.max() / SACRIFICED:
            worst = names[gain.argmin()] if names else f"target {gain.argmin()}"
            rows["worse than Monte Carlo"] = f"{worst}; target_weights can give it more"
    objective = float(plan.objective)
    is_cost, is_variance = objective == float(plan.cost), np.array_equal(objective, variance)
    if not (is_cost or is_variance):
        rows["objective"] = f"{objective:.6g}"
    if plan.lower_bound is not None:
        bound = float(plan.lower_bound)
        gap = max(objective - bound, 0.0)
        # Any other objective may be a log determinant, of which a percentage means nothing.
        relative = (is_cost or is_variance) and bound > 0
        distance = f"{100 * gap / bound:.2g}%" if relative else f"{gap:.2g}"
        what = "cost" if is_cost and not is_variance else "variance" if is_variance else "objective"
        rows["lower bound"] = f"{bound:.4g} on the {what}; this plan is {distance} above it"
        models, listed = len(estimator.costs), len(set(map(frozenset, estimator.groups)))
        if listed < 2**models - 1:
            rows["bound holds for"] = f"plans on these {listed:,} group(s); others may do better"
    if not bool(plan.ok):
        rows["warning"] = Status[plan.status]
    width = max(map(len, rows), default=0)
    return lines + [f"{label.ljust(width)}  {text}" for label, text in rows.items()]


def describe(plan: Any) -> str:
    name = type(plan.estimator).__name__
    if is_traced(plan) or not hasattr(plan.ok, "dtype") or plan.ok.dtype != bool:
        return f"Plan for {name} (traced)"
    if plan.ok.ndim:
        ok = np.asarray(plan.ok)
        return (
            f"{ok.size:,} plans for {name}, of which {ok.sum():,} are ok. "
            "Take one with jax.tree.map(lambda x: x[i], plans)."
        )
    if not bool(has_plan(plan.status)):
        return f"No plan for {name}. {Status[plan.status]}"
    if isinstance(plan.estimator, AbstractTree):
        name += f" with parents {np.asarray(plan.estimator.parents).tolist()}"
    sections = [f"Plan for {name}, at a cost of {float(plan.cost):.6g}"], _what_to_run(plan)
    return "\n\n".join(map("\n".join, (*sections, _runs_per_model(plan), _quality(plan))))
