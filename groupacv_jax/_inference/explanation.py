"""Where a result's gain comes from, and what would raise it.

The runs show how the models covary. ML-BLUE's variance for other counts or other models, over that
for the present ones, then scales the error that was measured.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._allocation.allocate import allocate_quickly
from .._allocation.report import table
from .._allocation.tabled import MOST_MODELS_LISTED
from .._estimators.grouped import MLBLUE
from .._estimators.groups import all_groups, membership
from .._sampling.points import SCRAMBLES
from .._statistics.base import Bare, Blocks, Layout
from .._statistics.chain import Stack
from .._statistics.definition import MOST_PRINTED
from .._statistics.regression import diagonal
from .._statistics.tally import places
from .display import html_lines, html_table
from .record import Record
from .surrogates import _MOST_TRAINING

Targets = Float[np.ndarray, " targets"]
Counts = Float[np.ndarray, " groups"]

#: With this many times the most runs of any model, a model's mean is as good as known.
_AS_IF_KNOWN = 1e6


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Explanation:
    """What `Estimate.explain` returns. Its attributes are described there."""

    targets: tuple[str, ...]
    models: tuple[str, ...]
    standard_error: Targets
    gain: Targets
    doubled_error: Targets
    runs: Int[np.ndarray, " models"]
    doubled_runs: Int[np.ndarray, " models"]
    cost_shares: Float[np.ndarray, " models"] | None
    error_shares: Float[np.ndarray, "models targets"]
    loss_without: Float[np.ndarray, "models targets"]
    _legend: tuple[str, ...]

    def _tables(self) -> list[tuple[list[str], list[list[str]]]]:
        more = "twice the runs" if self.cost_shares is None else "twice the budget"
        numbers = np.column_stack([self.standard_error, self.gain, self.doubled_error])
        names, varying = self.targets, numbers[~np.isnan(self.gain)]
        if len(names) > MOST_PRINTED and len(varying):
            names, numbers = ("least", "median", "greatest"), np.quantile(varying, [0, 0.5, 1], 0)
        targets = [
            [name, f"{error:.2g}", _factor(gain), f"{doubled:.2g}"]
            for name, (error, gain, doubled) in zip(names, numbers, strict=True)
        ]
        costs = np.full(len(self.runs), np.nan) if self.cost_shares is None else self.cost_shares
        columns = {
            "model": self.models,
            "runs": [f"{runs:,}" for runs in self.runs],
            "of cost": [_span(share, _percent) for share in costs],
            "of error": [_span(shares, _percent) for shares in self.error_shares],
            "loss without it": [_span(losses, _factor) for losses in self.loss_without],
            f"runs at {more}": [f"{runs:,}" for runs in self.doubled_runs],
        }
        if self.cost_shares is None:
            del columns["of cost"], columns[f"runs at {more}"]
        return [
            (["", "standard error", "gain", f"error at {more}"], targets),
            ([*columns], [[*row] for row in zip(*columns.values(), strict=True)]),
        ]

    def __repr__(self) -> str:
        return "\n\n".join(map("\n".join, [*(table(*x) for x in self._tables()), self._legend]))

    def _repr_html_(self) -> str:
        return "\n".join([*(html_table(*x) for x in self._tables()), html_lines(self._legend)])


def _factor(factor: float) -> str:
    return "-" if np.isnan(factor) else f"{factor:,.0f}" if factor >= 10 else f"{factor:.2g}"


def _percent(share: float) -> str:
    return f"{share:.0%}"


def _span(numbers: Any, shown: Any) -> str:
    """One number, or the range of those of several targets."""
    known = np.ravel(numbers)[~np.isnan(np.ravel(numbers))]
    return " to ".join(dict.fromkeys(map(shown, np.sort(known)[[0, -1]]))) if len(known) else "-"


class _Analysis:
    """ML-BLUE's variances and plans for any moments of the record's models, from one program."""

    def __init__(self, record: Record) -> None:
        self._record, models = record, record.plain.models
        #: Whether other counts are planned. Otherwise the present ones are kept, or scaled.
        self.plans = record.costs is not None and models <= MOST_MODELS_LISTED
        alone = [(model,) for model in range(models)]
        own = tuple(dict.fromkeys([*alone, *record.sizes]))
        self.groups = all_groups(models) if self.plans else own
        self.members = np.asarray(membership(self.groups, models), float)
        self.counts = np.array([record.sizes.get(group, 0) for group in self.groups], float)

    def _estimator(self, first: Stack) -> MLBLUE:
        record, models, width = self._record, self._record.plain.models, self._width(first)
        known = np.flatnonzero(record.known.reshape(models, -1, width).all(axis=1)).tolist()
        layout = Layout(models, np.dtype(float), len(first), width, known=tuple(known))
        blocks = Blocks(jnp.asarray(first), None, jnp.zeros(first.shape[:2]) if known else None)
        costs = np.ones(models) if record.costs is None else record.costs
        return MLBLUE(Bare(given=blocks, _layout=layout), costs, self.groups)

    def _width(self, first: Stack) -> int:
        return first.shape[1] // self._record.plain.models

    def of_one_run(self, first: Stack) -> Targets:
        """The variance of one run of model 0."""
        return diagonal(first)[:, : self._width(first)].ravel()

    def variance(self, first: Stack, counts: Counts) -> Targets:
        return np.ravel(self._estimator(first).variance(counts))

    def planned(self, first: Stack, budget: float, paid: Counts) -> Counts:
        own = self.of_one_run(first)
        weights = 1 / np.where(own > 0, own, np.inf) if self._record.mixed_units else None
        options = {"budget": budget, "paid": paid, "target_weights": weights}
        return np.asarray(allocate_quickly(self._estimator(first), **options).counts, float)

    def least_variance(self, first: Stack, budget: float) -> Targets:
        counts = self.planned(first, budget, 0 * self.counts) if self.plans else self.counts
        return self.variance(first, counts)

    def error_shares(self, first: Stack) -> Float[np.ndarray, "models targets"]:
        """What would go if each model's mean were known, from the model with most runs down."""
        runs, counts = self.counts @ self.members, self.counts.copy()
        left = whole = self.variance(first, counts)
        shares = np.zeros((len(runs), len(whole)))
        for model in (m for m in np.argsort(-runs, kind="stable").tolist() if m and runs[m]):
            counts[self.groups.index((model,))] += _AS_IF_KNOWN * runs.max()
            now = np.minimum(self.variance(first, counts), left)
            shares[model], left = left - now, now
        shares[0] = left
        return _ratio(shares, whole)

    def without(self, first: Stack, model: int) -> Stack:
        """The moments in which that model tells nothing of the others."""
        own = np.isin(np.arange(first.shape[1]), places([model], self._width(first)))
        return first * (own[:, None] == own)


def _ratio(one: Any, other: Any) -> Any:
    return one / np.where(other > 0, other, np.nan)


class _Findings(NamedTuple):
    #: The variance of one run of model 0.
    plain: Targets
    error_shares: Float[np.ndarray, "models targets"]
    loss_without: Float[np.ndarray, "models targets"]
    doubled_runs: Float[np.ndarray, " models"]
    #: The factor on the variance that those give.
    fall: Targets | float
    legend: list[str]


def explained(
    record: Record,
    variance: Targets,
    cost: float | None,
    targets: Sequence[str],
    models: Sequence[str],
) -> Explanation:
    """For the measured `variance` of `record.left.targets`, which have these names."""
    if record.dependent:
        raise ValueError(
            "explain compares plans for independent draws, and these rows come in clusters or "
            "from a finite pool. For a rough guide, explain the same table without that option."
        )
    costs, runs = record.costs, np.zeros(len(models))
    for group, size in record.sizes.items():
        runs[list(group)] += size
    spent = float(runs[0] if costs is None else runs @ costs)
    # Failed runs and a discarded pilot were paid for, and earlier runs were once.
    alone = runs[0] if costs is None else max(spent, cost or 0) / costs[0]
    if record.chosen is None:
        with jax.enable_x64(True):
            found = _of_groups(record, runs, spent, cost or spent, alone)
    else:
        plain, squares = record.chosen
        legend = ["The runs had unequal chances, so no plan without a model can be judged."]
        shares = _ratio(squares, squares.sum(axis=0))
        found = _Findings(plain, shares, np.full(shares.shape, np.nan), 2 * runs, 0.5, legend)
    versus = "plain Monte Carlo at equal cost"
    versus = "model 0's runs alone, since no costs were given" if costs is None else versus
    return Explanation(
        targets=tuple(targets),
        models=tuple(models),
        standard_error=np.sqrt(variance),
        gain=_ratio(found.plain / alone, variance),
        doubled_error=np.sqrt(variance * found.fall),
        runs=runs.round().astype(int),
        doubled_runs=found.doubled_runs.round().astype(int),
        cost_shares=None if costs is None else runs * costs / spent,
        error_shares=found.error_shares,
        loss_without=found.loss_without,
        _legend=(
            f"A gain is how many times less variance there is than with {versus}.",
            *found.legend,
        ),
    )


def _of_groups(
    record: Record, runs: np.ndarray, spent: float, added: float, alone: float
) -> _Findings:
    """Twice the budget is what was `spent` and is `added`. Monte Carlo has `alone` runs."""
    analysis, options = _Analysis(record), {"cautious": True, "costs": record.costs}
    counts, plain = analysis.counts, analysis.of_one_run(record.plain.covariances())
    first = record.left.covariances(shares=record.shares_left, **options)
    now, best = analysis.variance(first, counts), analysis.least_variance(first, spent)
    losses = np.full((len(runs), len(now)), np.nan)
    for model in range(1, len(runs)):
        losses[model] = _ratio(analysis.least_variance(analysis.without(first, model), spent), best)

    later = record.left.covariances(shares=_shares_later(record, runs), **options)
    doubled = analysis.planned(later, spent + added, counts) if analysis.plans else 2 * counts
    fall = np.nan_to_num(_ratio(analysis.variance(later, doubled), now), nan=0.5)

    others = "if the others shared its cost" if analysis.plans else "if its runs were left out"
    legend = [f"A model's loss is how many times more variance there would be {others}."]
    learnt, shares = record.left is not record.plain, analysis.error_shares(first)
    doubled_runs = doubled @ analysis.members
    if learnt or np.any(record.shares_left < 1):
        own = record.plain.covariances(**options)
        gains = _ratio(plain / alone, analysis.least_variance(own, spent))
        legend.append(
            "On independent draws and without surrogates, the gain would be about "
            f"{_span(gains, _factor)}."
        )
        if learnt:
            left = analysis.variance(record.left.covariances(**options), counts)
            factors = _learning(_ratio(left, analysis.variance(own, counts)), runs, doubled_runs)
            fall *= 1 - np.nansum(shares * (1 - factors), axis=0)
    return _Findings(plain, shares, losses, doubled_runs, fall, legend)


def _shares_later(record: Record, runs: np.ndarray) -> Float[np.ndarray, " models"]:
    """What twice as many Sobol points leave, if that goes on falling as it has since the first."""
    rates = np.log(record.shares_left) / np.log(np.maximum(runs / SCRAMBLES, 2))
    return record.shares_left * 2 ** np.maximum(rates, -1)


def _learning(
    left: Targets, runs: np.ndarray, later: np.ndarray
) -> Float[np.ndarray, "models targets"]:
    """Likewise, the factor on each model's error by the share that surrogates have `left`.

    A surrogate stops improving once it has all the samples that it can be fitted to.
    """
    now, then = (np.clip(x, 2, _MOST_TRAINING)[:, None] for x in (runs, later))
    rates = np.log(np.nan_to_num(left, nan=1).clip(1e-300, 1)) / np.log(now)
    return (then / now) ** np.maximum(rates, -1)
