"""What the user must be told or warned of, since an interval cannot show it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._statistics.definition import MOST_PRINTED, AbstractDefinition
from .._statistics.observed import Observed
from .bounded import Bounds
from .design import Design
from .errors import Fit
from .intervals import Asymmetry, interval
from .rows import Source

Doubt = str

#: A smaller pile at a cap is worth a look, but no warning.
_LEAST_PILE = 5
#: With fewer clusters, the jackknife over them misses too often.
_LEAST_CLUSTERS = 5
#: A cheap model sees no danger this many of its standard deviations from a threshold.
_SAFE = 5.0
#: A run was evenly spread if its chance is within this factor of the least.
_EVEN = 4.0


def notes(design: Design, definition: AbstractDefinition, clusters: int | None) -> Iterator[str]:
    """What the printed result says of the design, where model 0 ran in this many `clusters`."""
    if design.chances is not None:
        yield "the runs had unequal chances, and are weighted by them"
        if definition.calibrated:
            yield "the interval assumes that the cheap models see every way into the tail"
    if clusters is not None:
        yield f"model 0 ran in {clusters:,} clusters"
    if design.pool is not None:
        yield f"the result is about the {design.pool:,} rows of the pool"


def of_bounds(
    bounds: Bounds, counts: np.ndarray, names: Sequence[str] | None, definition: AbstractDefinition
) -> list[Doubt]:
    doubts = {}
    for model, output, edge, side, runs, wild in bounds.unverified:
        if not wild and runs < _LEAST_PILE:
            continue
        name = f"Model {names[model]!r}" if names else f"Model {model}"
        own = repr(definition.output_names[output]) if definition.output_names else output
        where = f"{runs:,} of its {counts[model]:,} runs"
        where += f", at output {own}" * (definition.outputs > 1)
        if wild:
            text = (
                f"{name} gave wild values, {'above' if side > 0 else 'below'} {edge:.3g}, on "
                f"{where}, and no dearer model ran on those inputs. Model 0 was taken not to "
                "follow them. If it does, the result is wrong: run it on some of those inputs, or "
                "mend the cheap model."
            )
        else:
            text = (
                f"{name} stops at {edge:.6g} on {where}, and the dearer models have hardly run on "
                "those inputs. If model 0 goes further there, the interval is too narrow. Lift "
                "that cap, or run model 0 more often."
            )
        doubts.setdefault((model, wild), text)
    return list(doubts.values())


def of_clusters(labelled: int) -> list[Doubt]:
    text = (
        f"Model 0 ran in only {labelled} cluster(s), which can hardly show how clusters differ, so "
        f"the interval cannot be trusted. Spread its runs over at least {_LEAST_CLUSTERS} clusters."
    )
    return [text] if labelled < _LEAST_CLUSTERS else []


def of_surprises(
    definition: Any, source: Source, design: Design, predictor: int, names: Sequence[str] | None
) -> list[Doubt]:
    """Events in runs of model 0 that had hardly any chance, since its `predictor` saw no danger."""
    assert design.chances is not None
    fine = [rows for rows in source() if 0 in rows.models]
    pairs = np.concatenate([rows.values[:, [0, rows.models.index(predictor)]] for rows in fine])
    weights = np.concatenate([1 / design.chances(rows.ids, 0) for rows in fine])  # pyright: ignore
    focus = definition.focus(pairs[:, 0], weights / weights.sum())
    y, x = pairs[:, 0, focus.output], pairs[:, 1, focus.output]
    # The line and its noise must be those of the other runs, so the worst are left out in turn.
    kept, z = np.ones(y.shape, bool), y
    for _ in range(3):
        dx, centre = x - x.mean(axis=0, where=kept), y.mean(axis=0, where=kept)
        z = centre + dx * np.sum(dx * y * kept, 0) / np.maximum(np.sum(dx**2 * kept, 0), 1e-300)
        kept = np.abs(y - z) <= np.quantile(np.abs(y - z), 0.8, axis=0)
    noise, side = 1.5 * np.median(np.abs(y - z), axis=0), np.where(focus.above < 0.5, 1, -1)
    missed = (side * (y - focus.threshold) > 0) & (side * (focus.threshold - z) > _SAFE * noise)
    spread = _EVEN * weights > weights.max()
    count = np.count_nonzero(missed.any(axis=1) & spread)
    text = (
        f"{count} of model 0's evenly spread runs lay in the tail although model "
        f"{names[predictor] if names else predictor!r} saw no danger there. The interval is wider "
        "for that, but it rests on those few runs. Add a cheap model that sees this way of "
        "failing, or run model 0 more often, with importance=False."
    )
    return [text] if count else []


def of_fit(fit: Fit, definition: AbstractDefinition, observed: Observed | None) -> list[Doubt]:
    def named(which: np.ndarray) -> str:
        others = f" (and {which.sum() - 1} more)" if which.sum() > 1 else ""
        return definition.names()[np.argmax(which)] + others

    doubts, limits = [], fit.limits
    if (negative := limits.spread & (fit.value < 0)).any():
        doubts.append(
            f"The estimate of the {named(negative)} is negative, {fit.value[negative][0]:.3g}. It "
            "is reported as it is, since clipping would bias it. More runs of model 0 will help."
        )
    asymmetry = Asymmetry(fit.skew, limits)
    low, high = interval(fit.value, np.sqrt(fit.variance), fit.freedom, asymmetry, 0.95)
    beyond = (limits.unseen != 0) | np.isinf(high - low)
    if definition.outputs > MOST_PRINTED and not definition.constant.all():
        beyond &= ~definition.constant
    if beyond.any():
        doubts.append(
            f"The {named(beyond)} is about a tail that model 0's {limits.runs.max():.0f} runs have "
            "hardly reached, so its interval is one-sided. Rely on that interval rather than on "
            "the value, or run model 0 more often."
        )
    constant = (fit.variance == 0) & (fit.freedom < np.inf) & ~beyond
    of_outputs = (definition.linear or definition.pointwise) and len(constant) <= MOST_PRINTED
    if constant.all() or (constant.any() and of_outputs):
        doubts.append(
            "A standard error is zero, because the runs showed no variation. Unless the output is "
            "constant, they have missed a rare event and the interval is too narrow."
        )
    if observed is not None:
        doubts += definition.doubts(fit.value, fit.variance, fit.correlation, observed)
    return doubts
