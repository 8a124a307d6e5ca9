"""The picture of a field's estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.inputs import Numbers, read_numbers
from .._inference.result import Estimate
from ._canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def field(
    result: Estimate,
    x: Numbers | None = None,
    *,
    index: Any = (),
    level: float = 0.95,
    label: str = "Estimate",
    ax: Axes | None = None,
) -> Axes:
    """A one-dimensional field, or one line of a larger one, with its band.

    The band joins the intervals of the single points, so it may miss the truth at a few.

    Args:
        result: An estimate whose value is an array.
        x: The position of each point; by default its number.
        index: Picks a line if the value has several axes, such as `np.s_[:, 10]`. Or the name
            under which the models return the field in a dict.
        level: The level of the intervals.
        label: The line's name in the legend.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If `result.value[index]` is not a line, or if `x` has another length.

    Example:
        ```python
        x = np.linspace(0, 3, 50)
        gacv.plot.field(gacv.combine(np.sin(table[:, :, None] + x)), x)
        ```
    """
    if not isinstance(result, Estimate):
        raise ValueError(f"`result` must be an Estimate, but is {result!r:.60}.")
    name = None
    if isinstance(index, str):
        name = index
        index = ..., np.flatnonzero([x.startswith(f"{name}[") for x in result.outputs or ()])
        if not index[1].size:
            raise ValueError(f"`index` is {name!r}, but the models return no field of that name.")
    try:
        value, low, high = (np.asarray(y)[index] for y in (result.value, *result.interval(level)))
    except IndexError:
        value = low = high = np.zeros(())
    if value.ndim != 1:
        raise ValueError(
            f"`result` has shape {np.shape(result.value)}, of which `index` {name or index!r:.40} "
            "does not pick one line. Give a field, and for several axes an index such as "
            "np.s_[:, 0]."
        )
    points = np.arange(len(value)) if x is None else np.asarray(read_numbers("x", x, float))
    if points.shape != value.shape:
        raise ValueError(f"`x` has shape {points.shape}, but the line has {len(value)} points.")
    order = np.argsort(points, kind="stable")

    ax = axes(ax)
    (line,) = ax.plot(points[order], value[order], lw=1.2, label=label)
    style = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
    band = f"{100 * level:g}% intervals"
    ax.fill_between(points[order], low[order], high[order], label=band, **style)
    ax.set(xlabel="Point" if x is None else "Position", ylabel=name or "Value")
    ax.margins(x=0)
    ax.grid(alpha=0.3)
    ax.legend(fontsize=9)
    return ax
