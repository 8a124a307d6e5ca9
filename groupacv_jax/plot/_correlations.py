"""An ensemble's correlations beside its costs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float

from ._canvas import axes, label_columns, model_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def correlations(
    covariance: Float[ArrayLike, "models models"],
    costs: Float[ArrayLike, " models"] | Sequence[float],
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The models' correlation matrix, with each model's cost beside its row.

    Colour shows 1 − ρ² on a log scale, since it is the difference between 0.99 and 0.9999 that
    decides a plan. A constant model has no correlations, and its cells are blank.

    Args:
        covariance: The models' covariance, for one output.
        costs: The cost of one run of each model.
        names: One per model; by default their indices.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the covariance, the costs and the names do not fit each other.

    Example:
        ```python
        gacv.plot.correlations(problem.covariance, costs)
        ```
    """
    rho, costs = _correlation(covariance, costs)
    size = len(costs)
    labels = model_names(names, size)
    margin = 0.07 * max(map(len, labels))
    ax = axes(ax, 3.4 + margin + 0.5 * size, max(2.6, 1.2 + margin + 0.4 * size))

    unexplained = np.maximum(1 - rho**2, np.finfo(float).eps)
    np.fill_diagonal(unexplained, np.nan)
    least = 10 ** np.floor(np.log10(np.nanmin(unexplained, initial=0.1)))
    image = ax.imshow(unexplained, cmap="Blues_r", norm="log", vmin=least, vmax=1, aspect="auto")
    for (row, column), value in np.ndenumerate(rho):
        if not np.isnan(value):
            colour = "white" if unexplained[row, column] < np.sqrt(least) / 1.5 else "black"
            text = "1" if row == column else _correlation_label(value)
            ax.text(column, row, text, ha="center", va="center", fontsize=8, color=colour)

    label_columns(ax, labels)
    ax.set_yticks(range(size), labels)
    ax.set(ylabel="Model", title="Correlation ρ")
    right = ax.secondary_yaxis("right")
    right.set_ticks(range(size), [f"{cost:.3g}" for cost in costs])
    right.set_ylabel("Cost of a run")
    ax.figure.colorbar(image, ax=ax, label="Unexplained, 1 − ρ²")
    return ax


def _correlation(
    covariance: ArrayLike, costs: ArrayLike | Sequence[float]
) -> tuple[Float[np.ndarray, "models models"], Float[np.ndarray, " models"]]:
    matrix, costs = np.asarray(covariance, dtype=float), np.asarray(costs, dtype=float)
    if costs.ndim != 1 or not costs.size or matrix.shape != costs.shape * 2:
        raise ValueError(
            f"`covariance` has shape {matrix.shape} and `costs` {costs.shape}, but they must be "
            "(models, models) and (models,). With several outputs, plot one output's covariance."
        )
    if not np.all(np.isfinite(costs) & (costs > 0)):
        raise ValueError(f"`costs` must be positive and finite, but got {costs}.")
    variances = np.diag(matrix)
    if np.all(np.isfinite(matrix)) and np.all(variances >= 0):
        deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
        rho = matrix / deviations[:, None] / deviations[None]
        if not np.any((np.abs(rho) > 1 + 1e-4) | (np.abs(rho - rho.T) > 1e-4)):
            return np.clip(rho, -1, 1), costs
    raise ValueError(
        "`covariance` must be finite and symmetric, with no negative variance and no correlation "
        "beyond ±1. Check how it was computed."
    )


def _correlation_label(rho: float) -> str:
    # Rounding must not pass a close model off as an exact copy.
    if 0.9995 <= abs(rho) < 1 - 1e-15:
        gap = f"{1 - abs(rho):.0e}".replace("e-0", "e-")
        return f"1 −\n{gap}" if rho > 0 else f"−1 +\n{gap}"
    return f"{rho:.3f}".replace("0.", ".").replace("-", "−")
