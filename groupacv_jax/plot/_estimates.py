"""Pictures of estimates with their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.inputs import Numbers, read_numbers
from .._inference.result import Estimate
from .._tables.outputs import listed
from ._canvas import BLUE, RED, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIRST_ORDER = "first-order index of "


def distribution(
    result: Estimate,
    thresholds: Numbers,
    *,
    level: float = 0.95,
    output: int | str | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A distribution function, or a curve of exceedance probabilities, with its band.

    The band joins the intervals of the single thresholds, so it may miss the truth at a few.

    Args:
        result: An estimate of `Probability(below=thresholds)` or `Probability(above=thresholds)`.
        thresholds: Those thresholds.
        level: The level of the intervals.
        output: Which output to draw, by its number or its name, if there are several.
        log: Whether the probabilities' axis is logarithmic, which shows a tail better.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If `result` is not such a curve.

    Example:
        ```python
        thresholds = np.linspace(0.1, 0.6, 6)
        curve = gacv.combine(table, gacv.Probability(below=thresholds))
        gacv.plot.distribution(curve, thresholds)
        ```
    """
    value, low, high = _numbers(result, level, 1, output, "Probability at an array of thresholds")
    t = np.asarray(read_numbers("thresholds", thresholds, float))
    name = result.targets[0] if result.targets else "probability"
    kinds = {target.partition(" ")[0] for target in result.targets or [name]}
    if t.shape != value.shape or kinds != {"probability"}:
        raise ValueError(
            f"`result` must be of a Probability at these {t.size} thresholds, but it has "
            f"{len(value)} values, of which the first is the {name}."
        )
    order = np.argsort(t)
    t, value, low, high = t[order], value[order], low[order], high[order]
    above = name.startswith("probability above") if result.targets else value[0] > value[-1]

    ax = axes(ax)
    ax.fill_between(t, low, high, color=BLUE, alpha=0.2, lw=0, label=f"{100 * level:g}% intervals")
    shown = np.where(value > 0, value, np.nan) if log else value
    ax.plot(t, shown, color=BLUE, lw=1.5, label="Estimate")
    own = result.outputs or ()
    label = own[_place(result, output, len(own))] if own else "output"
    ax.set(xlabel="Threshold t", ylabel=f"P({label} {'>' if above else '≤'} t)")
    ax.margins(x=0)
    if log:
        ax.set_yscale("log")
        ax.set_ylim(high.min() / 30, 1.2)
    else:
        ax.set_ylim(-0.02, 1.02)
    ax.grid(alpha=0.3)
    ax.legend(fontsize=9)
    return ax


def sobol_indices(
    result: Estimate,
    *,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    output: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """First-order and total Sobol indices with their intervals, the most important input first.

    Args:
        result: From `sobol_indices`.
        names: A name for each input; by default those in `result`.
        level: The level of the intervals.
        output: Which output to draw, by its number or its name, if there are several.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If `result` does not hold Sobol indices, or `names` has the wrong length.

    Example:
        ```python
        models = [lambda x: x[:, 0] + 2 * x[:, 1] ** 2, lambda x: x[:, 0] + 2 * x[:, 1]]
        sampler = lambda key, n: jax.random.uniform(key, (n, 2))
        result = gacv.sobol_indices(models, sampler, costs=[1, 0.01], budget=1000, key=0)
        gacv.plot.sobol_indices(result, names=["load", "length"])
        ```
    """
    value, low, high = _numbers(result, level, 2, output, "sobol_indices")
    if len(value) != 2 or (result.targets and not result.targets[0].startswith(_FIRST_ORDER)):
        raise ValueError("`result` must be from sobol_indices, but it holds another statistic.")
    inputs = value.shape[1]
    if names is None and result.targets:
        first = result.targets[: len(result.targets) // 2 : np.size(result.value) // value.size]
        suffix = f" for {result.outputs[0] if result.outputs else 'output 0'}"
        names = [name.removeprefix(_FIRST_ORDER).removesuffix(suffix) for name in first]
    names = [f"input {index}" for index in range(inputs)] if names is None else names
    if isinstance(names, str) or len(names) != inputs:
        raise ValueError(f"`names` must have a name for each of {inputs} inputs, but is {names!r}.")
    order = np.argsort(-value[1], kind="stable")

    ax = axes(ax, height=1.4 + 0.45 * inputs)
    for kind, (label, colour, marker) in enumerate(
        [("First-order", BLUE, "o"), ("Total", RED, "s")]
    ):
        errors = np.abs(np.array([low[kind], high[kind]]) - value[kind])[:, order]
        places = np.arange(inputs) + 0.3 * (kind - 0.5)
        style = {"fmt": marker, "color": colour, "ms": 5, "capsize": 3, "clip_on": False}
        ax.errorbar(value[kind, order], places, xerr=errors, label=label, **style)
    ax.set_yticks(range(inputs), [str(names[index]) for index in order])
    ax.set(xlabel=f"Share of the variance, with its {100 * level:g}% interval")
    ax.set(xlim=(0, None), ylim=(inputs - 0.5, -0.5))
    ax.grid(axis="x", alpha=0.3)
    ax.legend(fontsize=9)
    return ax


def _numbers(
    result: Any, level: float, ndim: int, output: int | str | None, source: str
) -> np.ndarray:
    """One output's values, which have `ndim` axes, and their intervals' lower and upper ends."""
    if not isinstance(result, Estimate) or np.ndim(result.value) < ndim:
        raise ValueError(f"`result` must be an Estimate from {source}, but is {result!r:.60}.")
    numbers = np.array([result.value, *result.interval(level)])
    numbers = numbers.reshape(*numbers.shape[: ndim + 1], -1)
    outputs = numbers.shape[-1]
    return numbers[..., _place(result, output, outputs)]


def _place(result: Estimate, output: int | str | None, outputs: int) -> int:
    names = result.outputs or ()
    if isinstance(output, str) and output in names and len(names) == outputs:
        return names.index(output)
    if output not in range(outputs) and (output is not None or outputs > 1):
        named = f", or one of {listed(names)}" if names else ""
        raise ValueError(
            f"`output` must pick one from 0 to {outputs - 1}{named}, but is {output!r}."
        )
    return int(output or 0)
