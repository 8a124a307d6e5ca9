"""How well estimators do: by budget, by algorithm, and over many scenarios."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .._allocation.allocate import allocate
from .._allocation.plan import Plan
from .._allocation.report import monte_carlo_variance
from .._estimators.base import AbstractEstimator, AbstractSampled
from .._search.compare import Row
from ._canvas import BLUE, COLOURS, GREY, RED, axes, count_label, share_label
from ._plan import check_plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Planner = AbstractEstimator | Callable[[float], Plan]
Numbers = Float[ArrayLike, " n"] | Sequence[float]

_MARKERS = "os^DvPX"
_DASHES = ("-", "--", ":", "-.")


def variance_against_budget(
    estimators: Planner | Mapping[str, Planner],
    budgets: Numbers,
    *,
    target: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The variance of each estimator's plan at each budget, beside plain Monte Carlo's.

    Args:
        estimators: One estimator, or several by label. For constraints or a search, give in place
            of an estimator a function from a budget to a plan.
        budgets: The budgets to plan for.
        target: Which target's variance to draw, where there are several.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If a budget has no plan, or there is no such target.

    Example:
        ```python
        gacv.plot.variance_against_budget(estimator, [100, 1000])
        ```
    """
    budgets = np.asarray(budgets, dtype=float)
    if budgets.ndim != 1 or not budgets.size or not np.all(np.isfinite(budgets) & (budgets > 0)):
        raise ValueError(f"`budgets` must list positive, finite numbers, but is {budgets}.")
    budgets = np.sort(budgets)
    curves, baselines = {}, []
    for label, planner in _by_label("estimators", estimators).items():
        plans = [_plan_for(planner, budget) for budget in budgets.tolist()]
        estimator = plans[0].estimator
        curves[label or type(estimator).__name__] = [_pick(p.variance, target) for p in plans]
        if isinstance(estimator, AbstractSampled):
            statistic, runs = estimator.statistic, budgets / float(np.asarray(estimator.costs)[0])
            # With samples already paid for, a budget may be too small for Monte Carlo.
            runs[runs < statistic.least_samples] = np.nan
            baselines.append([_pick(monte_carlo_variance(statistic, n), target) for n in runs])

    ax = axes(ax)
    # Estimators for different problems have no one Monte Carlo to be compared with.
    if baselines and np.allclose(baselines, baselines[0], rtol=1e-6, atol=0, equal_nan=True):
        ax.plot(budgets, baselines[0], ".--", color=GREY, label="Monte Carlo")
    for i, (label, variances) in enumerate(curves.items()):
        colour, style = COLOURS[i % len(COLOURS)], _MARKERS[i % len(_MARKERS)] + "-"
        ax.plot(budgets, variances, style, color=colour, label=label, ms=5, fillstyle="none")
    ax.set(xscale="log", yscale="log", xlabel="Budget", ylabel="Variance of the estimate")
    ax.grid(color="0.92")
    ax.legend(fontsize=9, ncols=1 + len(curves) // 7)
    return ax


def comparison(comparison: Iterable[Row], *, ax: Axes | None = None) -> Axes:
    """Each algorithm's gain over Monte Carlo, best first, and the most that any could gain.

    Args:
        comparison: What `compare` returns, or some of its rows.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If `comparison` is not from `compare`.

    Example:
        ```python
        ranked = gacv.compare(statistic, costs, budget=100.0, algorithms=["mlmc", "mlblue"])
        gacv.plot.comparison(ranked)
        ```
    """
    rows = list(comparison) if isinstance(comparison, Iterable) else []
    if not rows or not all(isinstance(row, Row) for row in rows):
        raise ValueError("`comparison` must be what `compare` returns, or some of its rows.")
    rows.sort(key=lambda row: -np.nan_to_num(row.gain))
    gains = np.array([row.gain for row in rows])
    limits = np.array([row.gain * row.floor_ratio for row in rows])
    gains[np.isinf(gains)] = limits[np.isinf(limits)] = np.nan

    ax = axes(ax, height=1.7 + 0.27 * len(rows))
    ax.barh(range(len(rows)), np.nan_to_num(gains), 0.7, color=BLUE)
    # Beside the axes, the figures cannot run into the floor's marks.
    texts = ["no plan" if row.plan is None else f"{count_label(row.gain)}×" for row in rows]
    ax.secondary_yaxis("right").set_ticks(range(len(rows)), texts)
    ax.axvline(1, color=GREY, linestyle=":", label="Monte Carlo")
    if np.isfinite(limits).any():
        # Each gain is at the plan's own cost, so the floor's place differs a little by row.
        y = np.arange(len(rows))
        ax.vlines(limits, y - 0.4, y + 0.4, color=RED, linewidth=2, label="All-groups floor")
    ax.set_yticks(range(len(rows)), [row.algorithm for row in rows])
    ax.set(xlim=(0, 1.04 * np.nanmax([1, *gains, *limits])), ylim=(len(rows) - 0.4, -0.6))
    ax.set(xlabel="Gain: Monte Carlo's variance ÷ the plan's, at equal cost", ylabel="Algorithm")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return ax


def ratio_histogram(
    ratios: Numbers | Mapping[str, Numbers],
    *,
    xlabel: str = "Variance ratio",
    bins: int | Sequence[float] = 50,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of a sweep's ratios, with a line at 1.

    The legend gives the share of ratios above 1, and counts those that could not be drawn: the NaN
    of failed scenarios, infinities, and any beyond the bins.

    Args:
        ratios: One positive ratio per scenario, or several such series by label.
        xlabel: What the ratio is.
        bins: The number of bins, or their edges.
        log: Whether the ratios' axis is logarithmic.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no ratio to draw.

    Example:
        ```python
        gacv.plot.ratio_histogram(np.random.default_rng(0).lognormal(size=1000), log=True)
        ```
    """
    series = {k: np.asarray(v, dtype=float) for k, v in _by_label("ratios", ratios).items()}
    for label, values in series.items():
        if values.ndim != 1 or np.any(values <= 0) or not np.isfinite(values).any():
            raise ValueError(
                f"`ratios`{f'[{label!r}]' if label else ''} must hold one positive number per "
                f"scenario, at least one of them finite, but is {values}."
            )
    finite = np.concatenate([values[np.isfinite(values)] for values in series.values()])
    edges = _edges(finite, bins, log)

    ax = axes(ax)
    for i, (label, values) in enumerate(series.items()):
        counts, _ = np.histogram(values[np.isfinite(values)], edges)
        # A ratio that is 1 but for rounding is a tie, not a win.
        above = float(np.mean(values[~np.isnan(values)] > 1 + 1e-9))
        notes = [f"{share_label(above)} above 1"]
        if missing := len(values) - counts.sum():
            notes.append(f"{missing:,} not shown")
        text = (f"{label}: " if label else "") + ", ".join(notes)
        colour = COLOURS[i % len(COLOURS)]
        ax.stairs(counts, edges, fill=True, color=colour, alpha=0.15, linewidth=0)
        ax.stairs(counts, edges, color=colour, ls=_DASHES[i % len(_DASHES)], lw=1.5, label=text)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log" if log else "linear", xlabel=xlabel, ylabel="Scenarios")
    if log and edges[-1] < 30 * edges[0]:
        # Within a decade or so, powers of ten are too few to read ratios from.
        from matplotlib import ticker

        ax.xaxis.set_major_locator(
            ticker.AutoLocator() if edges[-1] < 5 * edges[0] else ticker.LogLocator(subs=(1, 2, 5))
        )
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.legend(fontsize=9)
    return ax


def _by_label(argument: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return {"": given}
    if not given:
        raise ValueError(f"`{argument}` is empty. Give at least one entry.")
    return {str(label): value for label, value in given.items()}


def _plan_for(planner: Planner, budget: float) -> Plan:
    if isinstance(planner, AbstractEstimator):
        plan = allocate(planner, budget=budget)
    elif callable(planner):
        plan = planner(budget)
    else:
        raise ValueError(
            "`estimators` must be an estimator, a function from a budget to a plan, or a "
            f"dictionary of these by label, but got a {type(planner).__name__}."
        )
    check_plan(plan, f"estimators({budget:g})")
    return plan


def _pick(variances: Float[ArrayLike, "*targets"], target: int) -> float:
    variances = np.atleast_1d(variances)
    if target not in range(len(variances)):
        raise ValueError(f"`target` must be from 0 to {len(variances) - 1}, but is {target!r}.")
    return float(variances[int(target)])


def _edges(values: np.ndarray, bins: int | Sequence[float], log: bool) -> np.ndarray:
    if np.ndim(bins) != 0:
        return np.histogram_bin_edges(values, bins)
    low, high = min(values.min(), 1.0), max(values.max(), 1.0)
    if high - low < 1e-6:
        low, high = 0.95, 1.05  # All are ties, and their rounding errors are no distribution.
    if not log:
        return np.histogram_bin_edges(values, bins, range=(low, high))
    return np.geomspace(low, high, len(np.histogram_bin_edges(values, bins, range=(low, high))))
