"""Axes, colours and labels that the plots share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which the colour-blind can tell apart, without its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED = COLOURS[:2]
GREY = "#666666"


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.2) -> Axes:
    """`ax`, or the axes of a new figure with this size in inches."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which comes with the `plot` extra: "
            'pip install "groupacv-jax[plot]"'
        ) from error
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def model_names(names: Sequence[str] | None, num_models: int) -> list[str]:
    if names is None:
        return [str(model) for model in range(num_models)]
    if isinstance(names, str) or len(names) != num_models:
        raise ValueError(
            f"`names` must list one name for each of the {num_models} models, but is {names!r}."
        )
    return [str(name) for name in names]


def label_columns(ax: Axes, names: list[str]) -> None:
    """Name the models along the x axis, slanted where they would collide."""
    ax.set_xticks(range(len(names)), names)
    if max(map(len, names)) > 5:
        ax.set_xticklabels(names, rotation=40, ha="right", rotation_mode="anchor")
    ax.set_xlabel("Model")


def count_label(count: float) -> str:
    """A whole or relaxed count, in at most about seven characters."""
    if count >= 1e6:
        return f"{count:.2e}".replace("e+0", "e").replace("e+", "e")
    return f"{count:,.0f}" if count >= 100 else f"{count:.3g}"


def share_label(share: float) -> str:
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 - 1e-12 else f"{share:.0%}"
