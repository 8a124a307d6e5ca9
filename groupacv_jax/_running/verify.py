"""Making sure that a store's runs come from the models at hand."""

from typing import NamedTuple

import numpy as np

from .._core.errors import warn
from .._sampling.samples import Samples
from .._sampling.streams import Sources
from .._store.sampler import TURN_OFF
from .._store.store import Store
from .._study.outputs import StudyOutputs
from .executors import Workers
from .fingerprint import fingerprint
from .worker import Job, Outcome

#: A repeated run may differ by this share of the model's spread, since running an input alone and
#: in a batch rounds differently.
_SPREAD_SHARE = 1e-5
#: Where the spread is tiny, it may still differ by this many units in its last place.
_LAST_PLACES = 64
#: Two runs of a noisy model are this much closer than to a third about once in 20,000 checks.
_CLOSER_THAN_NOISE = 1e4
#: The runs to repeat are chosen among about this many stored numbers.
_MOST_READ = 2**14


class _StoredRun(NamedTuple):
    inputs: Samples
    value: np.ndarray


class _Comparison(NamedTuple):
    """Two of a model's stored runs, far apart, and how to judge their repeats."""

    runs: list[_StoredRun]
    tolerance: np.ndarray
    #: Whether stored values tie, so that two noisy runs may well agree.
    discrete: bool

    def gap(self, one: np.ndarray, other: np.ndarray) -> float:
        """The largest difference, where 1 is what rounding can explain."""
        if one.shape != other.shape:
            return np.inf
        return float(np.max(np.abs(one - other) / self.tolerance))


def verify_models(store: Store, sampler: Sources, workers: Workers, check: bool) -> None:
    """Refuse a model that no longer gives its stored values, repeating at most two of its runs."""
    code = [fingerprint(model.load()) for model in workers.models]
    known = store.manifest.code or [None] * len(code)
    changed = [m for m, digest in enumerate(code) if digest is None or digest != known[m]]
    if check:
        comparisons = {m: x for m in changed if (x := _comparison(store, sampler, m)) is not None}
        doubtful = _repeat_runs(store, workers, comparisons)
    else:
        doubtful = [m for m in changed if any(m in stream.models for stream in store.extents())]
    store.manifest.code = [None if m in doubtful else digest for m, digest in enumerate(code)]


def _comparison(store: Store, sampler: Sources, model: int) -> _Comparison | None:
    rows, places, alone = [], [], []
    batches = (batch for page in store.pages() for batch in store.intact(*page, model))
    for batch in batches:
        flat = batch.values.reshape(len(batch.values), -1)
        for row in np.flatnonzero(np.isfinite(flat[:, :1]).any(axis=1)).tolist():
            if not rows or batch.values[row].shape == rows[0].shape:
                rows.append(batch.values[row])
                places.append((batch.source, batch.samples[row : row + 1]))
                alone.append(len(flat) == 1)
        if len(rows) > 1 and len(rows) * rows[0].size >= _MOST_READ:
            break
    if not rows:
        return None
    values = np.array(rows)
    with np.errstate(over="ignore"):
        single = np.array_equal(values, values.astype(np.float32))
    last_place = np.finfo(np.float32 if single else float).eps * np.abs(values).max(axis=0)
    spread = np.ptp(values, axis=0)
    tolerance = _SPREAD_SHARE * spread + _LAST_PLACES * last_place + np.finfo(float).tiny
    # Changes show most in the tails. The first choice ran alone, as its repeat will, if any did.
    level = ((values - np.median(values, axis=0)) / tolerance).reshape(len(values), -1).sum(axis=1)
    first = int(np.lexsort((np.abs(level), alone))[-1])
    second = int(np.argmax(np.abs(level - level[first])))
    runs = [_StoredRun(sampler.at(*places[k]), values[k]) for k in (first, second)]
    return _Comparison(runs, tolerance, len(np.unique(level)) < 0.9 * len(level))


def _repeat_runs(store: Store, workers: Workers, comparisons: dict[int, _Comparison]) -> list[int]:
    """Raise for a model that has changed, and warn of those that may have, which it returns.

    A first repeat that agrees is followed by another input. One that differs is followed by the
    same input, which tells a changed model from one with noise of its own.
    """

    def repeat(choices: dict[int, int]) -> dict[int, np.ndarray | None]:
        jobs = [Job(model, comparisons[model].runs[k].inputs) for model, k in choices.items()]
        outcomes = zip(choices, workers.run(jobs), strict=True)
        return {m: _value(outcome, store, m, workers.models[m].label) for m, outcome in outcomes}

    firsts = repeat(dict.fromkeys(comparisons, 0))
    gaps = {
        model: comparisons[model].gap(value, comparisons[model].runs[0].value)
        for model, value in firsts.items()
        if value is not None
    }
    seconds = repeat({model: int(gap <= 1) for model, gap in gaps.items()})
    doubts = {}
    for model, comparison in comparisons.items():
        first, second, label = firsts[model], seconds.get(model), workers.models[model].label
        if first is None or second is None:
            doubts[model] = f"{label} now fails on an input that it has a stored value for"
        elif gaps[model] <= 1:
            if comparison.gap(second, comparison.runs[1].value) > 1:
                doubts[model] = _now_gives(label, second, comparison.runs[1].value)
        elif gaps[model] >= _CLOSER_THAN_NOISE * comparison.gap(first, second):
            doubts[model] = _now_gives(label, first, comparison.runs[0].value)
            if not comparison.discrete:
                raise store.refusal(
                    f"belongs to another study: {doubts[model]}, so the model has changed",
                    f"Give a new folder, or the model that this one was made with. {TURN_OFF}",
                )
    for doubt in doubts.values():
        warn(
            "{store} {path!r} may belong to another study: {doubt}. If the model has "
            "changed, the result mixes two models, so give a new folder. If it has noise of its "
            "own, pass {check_store=False}.",
            path=str(store.path),
            doubt=doubt,
        )
    return list(doubts)


def _value(outcome: Outcome, store: Store, model: int, label: str) -> np.ndarray | None:
    if outcome.outage is not None:
        raise ConnectionError(outcome.outage)
    if outcome.failure is not None:
        return None
    return StudyOutputs(store).arranged(outcome.values, outcome.names, model, label)[0]


def _now_gives(label: str, new: np.ndarray, old: np.ndarray) -> str:
    new_text, old_text = (np.array2string(x.squeeze(), threshold=6) for x in (new, old))
    return f"{label} now gives {new_text} for an input whose stored value is {old_text}"
