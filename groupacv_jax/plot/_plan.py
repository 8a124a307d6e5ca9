"""A plan as groups by models, with where its cost goes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._allocation.plan import Plan
from .._allocation.status import Status
from .._estimators.base import AbstractSampled
from ._canvas import BLUE, GREY, RED, axes, count_label, label_columns, model_names, share_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plan(plan: Plan, *, names: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """A row for each group of models that run together, with its samples and share of the cost.

    As in the printed plan, no two rows share a sample: an estimator's overlapping groups are split
    into such rows. The bars above give each model's share of the cost, and its runs.

    Args:
        plan: One plan, from `allocate` or `search`.
        names: One per model; by default those that the plan has, or else their indices.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the plan failed, or is a batch of plans.

    Example:
        ```python
        gacv.plot.plan(plan, names=["fine", "medium", "coarse"])
        ```
    """
    check_plan(plan, "plan")
    costs, runs = np.asarray(plan.estimator.costs), np.asarray(plan.evaluations, dtype=float)
    own = plan.estimator.statistic._names if isinstance(plan.estimator, AbstractSampled) else None
    labels = model_names(own if names is None else names, len(costs))
    rows = _rows(plan)
    slant = 0.05 * max(map(len, labels))
    ax = axes(ax, max(3.8, 2.0 + 0.62 * len(costs)), 2.3 + slant + 0.3 * len(rows))

    for row, (models, _) in enumerate(rows):
        colour = RED if 0 in models else BLUE
        ax.plot(models, [row] * len(models), "o-", color=colour, markersize=9, linewidth=1.5)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)

    # The bars live above row 0 in the same axes, in a band that grows with the rows.
    band = max(2.0, len(rows) / 4)
    spent = runs * costs
    shares = spent / spent.sum()
    heights = band * shares / shares.max()
    ax.bar(range(len(costs)), -heights, 0.6, bottom=-0.7, color=GREY)
    for model, height in enumerate(heights):
        text = f"{share_label(shares[model])}\n{count_label(runs[model])}"
        ax.text(model, -0.8 - height, text, ha="center", va="bottom", fontsize=8)
    ax.axhline(-0.7, color="black", linewidth=0.8)

    label_columns(ax, labels)
    ax.set(xlim=(-0.6, len(costs) - 0.4), ylim=(len(rows) - 0.4, -0.7 - 1.75 * band))
    ax.set_title("Each model's share of cost, and runs", fontsize=10)
    if isinstance(plan.estimator, AbstractSampled):
        ax.set_yticks(range(len(rows)), [count_label(size) for _, size in rows])
        ax.set_ylabel("Fresh samples")
        right = ax.secondary_yaxis("right")
        paid = [size * costs[models].sum() / spent.sum() for models, size in rows]
        right.set_ticks(range(len(rows)), [share_label(share) for share in paid])
        right.set_ylabel("Row's share of cost")
    else:
        ax.set(yticks=range(len(rows)), ylabel="Group")
    return ax


def check_plan(plan: Any, argument: str) -> None:
    """Refuse anything but one plan that has counts."""
    if not isinstance(plan, Plan):
        raise ValueError(
            f"`{argument}` must be a Plan, as `allocate` and `search` return, but is a "
            f"{type(plan).__name__}."
        )
    if np.ndim(plan.cost) != 0:
        raise ValueError(
            f"`{argument}` is a batch of plans. Pick plan i with "
            "`jax.tree.map(lambda leaf: leaf[i], plans)`."
        )
    if not np.isfinite(plan.cost):
        raise ValueError(f"`{argument}` failed, so there is nothing to draw. {Status[plan.status]}")


def _rows(plan: Plan) -> list[tuple[list[int], float]]:
    """The models that run together, and on how many samples; NaN where that is not known."""
    estimator, counts = plan.estimator, np.asarray(plan.counts, dtype=float)
    if not isinstance(estimator, AbstractSampled):
        return [(sorted(group), np.nan) for group in estimator.groups]
    costs, cost = np.asarray(estimator.costs), float(plan.cost)
    samples: defaultdict[tuple[int, ...], float] = defaultdict(float)
    sizes, uses = jax.device_get(estimator._sets(counts))
    for index, size in enumerate(sizes):
        groups = np.array([index]) if uses is None else np.flatnonzero(uses[:, index])
        if size > 0 and len(groups):
            samples[tuple(sorted({model for k in groups for model in estimator.groups[k]}))] += size
    rows = [(list(models), size) for models, size in samples.items()]
    # A relaxed optimum leaves traces in the groups that it does not use.
    rows = [(m, size) for m, size in rows if size >= 0.01 or size * costs[m].sum() >= 1e-6 * cost]
    return sorted(rows, key=lambda row: (0 not in row[0], -costs[row[0]].sum()))
