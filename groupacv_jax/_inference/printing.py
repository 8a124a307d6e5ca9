"""An `Estimate` as text, and as a table for a notebook."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._allocation.report import SACRIFICED, monte_carlo_variance
from .._estimators.base import AbstractSampled
from .._statistics.definition import MOST_PRINTED
from .display import html_lines, html_table, rounded

#: An `Estimate`, whose module imports this one.
Result = Any

#: A result that is too long to print shows this many targets at each end.
_PRINTED_ENDS = 3


def text(result: Result) -> str:
    lines = [row[0] if len(row) == 1 else _line(*row) for row in _rows(result)]
    return "\n".join(lines + footnotes(result))


def page(result: Result) -> str:
    header = ["", "estimate", "standard error", "95% interval"]
    header += ["bias"] * (result.bias is not None)
    return f"{html_table(header, _rows(result))}\n{html_lines(footnotes(result))}"


def _rows(result: Result) -> list[tuple[str, ...]]:
    """Each target's name, value, error, interval and any bias. A field is cut short."""
    table = np.stack([np.ravel(x) for x in result._columns(0.95).values()])
    count = table.shape[1]
    ends = [*range(_PRINTED_ENDS), *range(count - _PRINTED_ENDS, count)]
    shown = range(count) if count <= MOST_PRINTED else ends
    rows: list[tuple[str, ...]] = [
        (name, *rounded(*numbers[:4]), *(f"{bias:.2g}" for bias in numbers[4:5]))
        for name, numbers in zip(result._names(shown), table[:, shown].T, strict=True)
    ]
    if count > MOST_PRINTED:
        rows.insert(_PRINTED_ENDS, (_summary(result.value, table),))
    return rows


def footnotes(result: Result) -> list[str]:
    runs = f"runs of each model: {_by_model(result, result.evaluations)}"
    lines = [
        runs if result.cost is None or np.ndim(result.cost) else f"{runs}; cost {result.cost:.6g}"
    ]
    used = ["scrambled Sobol points"] * (result.design == "sobol")
    if used := used + ["surrogates learnt from the inputs"] * result.surrogate:
        lines.append(f"used {' and '.join(used)}")
    lines += remarks(result)
    if result.failures is not None and result.failures.any():
        lines.append(f"failed and skipped: {_by_model(result, result.failures)}")
    if result.reached is not None:
        lines.append(f"the target accuracy was {'' if result.reached else 'not '}reached")
    return lines


def remarks(result: Result) -> list[str]:
    """The `_notes`, and one on any targets that are worse off than with plain Monte Carlo."""
    if result._derived and result.bias is not None:
        own = f"this interval allows for a bias of up to {np.max(result.bias):.2g}"
        return [*(f"before deriving: {note}" for note in result._notes), own]
    planned = result.plan is not None and np.size(result.value) > 1 and not result._derived
    if not planned or result.cost is None or np.ndim(result.cost):
        return [*result._notes]
    losses = _sacrificed(result.plan, float(result.cost), np.ravel(result.standard_error) ** 2)
    if not losses.any():
        return [*result._notes]
    (name,), others = result._names([int(losses.argmax())]), int(np.count_nonzero(losses)) - 1
    return [
        *result._notes,
        f"the {name}{f' (and {others:,} more)' * (others > 0)} has {losses.max():.2g} times "
        "the variance of plain Monte Carlo, since the plan serves other targets; with a budget "
        "and a list, as in statistic=[Mean], it serves all alike",
    ]


def _by_model(result: Result, counts: Int[np.ndarray, " models"]) -> str:
    # Under `vmap` every result has the same counts.
    counts = np.asarray(counts).reshape(-1, np.shape(counts)[-1])[0]
    if result.models is None:
        return ", ".join(map(str, counts))
    return ", ".join(f"{name} {n}" for name, n in zip(result.models, counts, strict=False))


def _summary(value: Any, table: Float[np.ndarray, "4 targets"]) -> str:
    values, errors = table[:2]
    return (
        f"... {len(values)} targets in all, of shape {np.shape(value)}, from {values.min():.4g} to "
        f"{values.max():.4g}, with standard errors up to {errors.max():.2g}"
    )


def _line(name: str, value: str, error: str, ends: str, *_: str) -> str:
    return f"{name}: {value} with standard error {error}; 95% interval {ends}"


def _sacrificed(
    plan: Any, cost: float, variance: Float[np.ndarray, " targets"]
) -> Float[np.ndarray, " targets"]:
    """Each variance over plain Monte Carlo's, where the plan gave it up for other targets.

    It is zero elsewhere. Both the plan's moments and the runs must show the loss.
    """
    estimator, planned = plan.estimator, np.ravel(plan.variance)
    if not isinstance(estimator, AbstractSampled) or planned.shape != variance.shape:
        return np.zeros(len(variance))
    runs = max(cost, float(plan.cost)) / float(np.asarray(estimator.costs)[0])
    plain = monte_carlo_variance(estimator.statistic, max(runs, 2))
    plain = np.where(plain > 0, plain, np.inf)
    others_gain = np.any((planned > 0) & (SACRIFICED * planned < plain))
    lost = others_gain & (np.minimum(planned, variance) > SACRIFICED * plain)
    return np.where(lost, variance / plain, 0)
