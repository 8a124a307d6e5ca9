"""Which model is a control variate for which."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._allocation.plan import Plan
from .._estimators.base import AbstractEstimator
from ._canvas import BLUE, GREY, RED, axes, count_label, model_names
from ._plan import check_plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def recursion_tree(
    tree: Plan | AbstractEstimator | Sequence[int],
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A tree estimator's structure, with an arrow from each model to the one that it controls.

    Args:
        tree: A `GMF`, `GRD` or `GIS` estimator, its `parents`, or a plan for one. A plan adds each
            model's runs, and lists the models that it leaves out.
        names: One per model; by default those that its statistic has, or else their indices.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If `tree` holds no recursion tree.

    Example:
        ```python
        gacv.plot.recursion_tree([0, 0, 2])
        ```
    """
    runs = None
    if isinstance(tree, Plan):
        check_plan(tree, "tree")
        runs, tree = np.asarray(tree.evaluations), tree.estimator
    parents = _parents(tree)
    own = getattr(getattr(tree, "statistic", None), "_names", None)
    labels = model_names(own if names is None else names, len(parents) + 1)
    places = _layout(parents, runs)
    left_out = [label for model, label in enumerate(labels) if model not in places]
    if runs is not None:
        labels = [
            f"{label}\n{count_label(n)} {'run' if n == 1 else 'runs'}"
            for label, n in zip(labels, runs, strict=True)
        ]

    depth, rows = np.max(list(places.values()), axis=0) + 1
    longest = max(len(line) for label in labels for line in label.split("\n"))
    ax = axes(ax, max(4.0, depth * (0.55 + 0.07 * longest)), 1.2 + 0.55 * rows)
    boxes = {}
    for model, place in places.items():
        box = {"boxstyle": "round,pad=0.4", "fc": "white", "ec": BLUE if model else RED, "lw": 1.5}
        text = ax.text(*place, labels[model], ha="center", va="center", fontsize=9, bbox=box)
        boxes[model] = text
    for model in list(places)[1:]:
        parent = parents[model - 1]
        # Anchoring to the boxes' facing sides keeps an arrow off the boxes of its siblings.
        ax.annotate(
            "",
            xy=(1, 0.5),
            xycoords=boxes[parent].get_bbox_patch(),
            xytext=(0, 0.5),
            textcoords=boxes[model].get_bbox_patch(),
            arrowprops={"arrowstyle": "-|>", "color": GREY, "shrinkB": 4},
            annotation_clip=False,
            # The boxes have no place until they are drawn, which would mislead the layout.
            in_layout=False,
            zorder=4,
        )
    ax.set(xlim=(-0.5, depth - 0.5), ylim=(rows - 0.5, -0.5), xticks=range(int(depth)), yticks=[])
    ax.set_xlabel("Depth" + (f"\nLeft out: {', '.join(left_out)}" if left_out else ""), wrap=True)
    ax.set_title("a ← b: b is a control variate for a", fontsize=10)
    ax.spines[["left", "right", "top"]].set_visible(False)
    return ax


def _parents(tree: Any) -> list[int]:
    if isinstance(tree, AbstractEstimator) and not hasattr(tree, "parents"):
        raise ValueError(
            f"`tree` is for {type(tree).__name__}, which has no recursion tree: only GMF, GRD and "
            "GIS do. Draw its groups with `plot.plan`."
        )
    given = np.asarray(getattr(tree, "parents", tree))
    if given.ndim == 1 and (given.size == 0 or given.dtype.kind in "iu"):
        parents = given.tolist()
        if len(_layout(parents, None)) == len(parents) + 1:
            return parents
    raise ValueError(
        f"`tree` has the parents {given}, which are no tree. Give the parent of model 1, of "
        "model 2 and so on, such that every model leads to model 0."
    )


def _layout(parents: list[int], runs: np.ndarray | None) -> dict[int, tuple[float, float]]:
    """The depth and row of each model in use: a row per leaf, and parents amid their children."""
    places: dict[int, tuple[float, float]] = {0: (0, 0)}
    leaves = 0

    def place(model: int, depth: int) -> float:
        nonlocal leaves
        children = [
            child
            for child, parent in enumerate(parents, 1)
            if parent == model and (runs is None or runs[child] > 0)
        ]
        rows = [place(child, depth + 1) for child in children] or [leaves]
        leaves += not children
        places[model] = (depth, (rows[0] + rows[-1]) / 2)
        return places[model][1]

    place(0, 0)
    return places
