"""The picture of how a study's levels converge."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._inference.rates import FITTED
from .._inference.result import Estimate
from ._canvas import BLUE, RED, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(
    result: Estimate, *, output: int | str | None = None, ax: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """The differences' means and variances, and the costs, by level, with their fitted rates.

    The bars reach two standard errors each way. A hollow point is a mean whose sign is not that of
    the largest. The lines span the levels that the rates were fitted to.

    Args:
        result: From `multilevel`, or from `combine` with `mesh_sizes`.
        output: Which output to draw, by its number or its name, if there are several.
        ax: Three axes to draw on, or two if the costs are not known; by default a new figure.

    Returns:
        Those axes.

    Raises:
        ValueError: If `result` has fewer than two levels.

    Example:
        ```python
        model = lambda level, x: (1 + x[:, 0] / 2**level) ** 2**level
        options = {"cost": lambda level: 2**level, "budget": 2e4, "key": 0}
        gacv.plot.convergence(gacv.multilevel(model, problem.sampler, **options))
        ```
    """
    found = result.convergence if isinstance(result, Estimate) else None
    if found is None or len(found.mesh_sizes) < 2:
        raise ValueError(
            "`result` must be from multilevel, or from combine with mesh_sizes, with at least two "
            f"levels, but it is {result!r:.60}."
        )
    names, count = result.outputs or (), np.size(result.value)
    number = names.index(output) if output in names else output
    if number not in range(count) and (number is not None or count > 1):
        raise ValueError(f"`output` must pick one of {names or range(count)}, but is {output!r}.")
    means, variances, mean_errors, variance_errors, alpha, beta = (
        x.reshape(len(x), -1)[:, int(number or 0)] for x in found[2:8]
    )
    h = found.mesh_sizes
    panels = [
        ("Mean of the difference", "α", h[1:], means, mean_errors, alpha),
        ("Variance of the difference", "β", h[1:], variances, variance_errors, beta),
        ("Cost of a run", "γ", 1 / h, found.costs, 0 * h, found.cost_rate),
    ][: 2 + np.isfinite(found.costs).all()]
    if ax is None:
        figure = axes(None, 3.5 * len(panels), 3.4).figure
        figure.clear()
        ax = list(figure.subplots(1, len(panels)))
    if not np.iterable(ax) or len(ax) < len(panels):
        raise ValueError(f"`ax` must list {len(panels)} axes, but is {ax!r:.60}.")
    for own, panel in zip(ax, panels, strict=False):
        _panel(own, len(h), *panel)
    return ax


def _panel(
    ax: Axes,
    count: int,
    title: str,
    symbol: str,
    sizes: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    rate: np.ndarray,
) -> None:
    levels, y = np.arange(count - len(values), count), np.where(values != 0, np.abs(values), np.nan)
    hollow = values * values[np.argmax(np.nan_to_num(y))] < 0
    ax.errorbar(levels, y, 2 * errors, fmt="o", color=BLUE, ms=5, capsize=3)
    ax.plot(levels[hollow], y[hollow], "o", color=BLUE, mfc="white", ms=5, zorder=3)
    if np.isfinite(rate[0]) and np.isfinite(y[-FITTED:]).any():
        logs, weights = (
            np.log(y / sizes ** rate[0])[-FITTED:],
            (y / np.hypot(errors, y / 10))[-FITTED:] ** 2,
        )
        line = np.exp(np.nansum(weights * logs) / np.nansum(weights)) * sizes[-FITTED:] ** rate[0]
        label = f"{symbol} = {rate[0]:.2f} ± {rate[1]:.2f}"
        ax.plot(levels[-FITTED:], line, "--", color=RED, lw=1.2, label=label)
        ax.legend(fontsize=9, loc="upper left" if symbol == "γ" else "lower left")
    if np.isfinite(y).any():
        ax.set(yscale="log", ylim=(np.nanmin(y) / 4, 2 * np.nanmax(y + 2 * errors)))
    ax.set(xlabel="Level", xticks=range(count), xlim=(-0.4, count - 0.6))
    ax.set_title(title, fontsize=10)
    ax.grid(alpha=0.3)
