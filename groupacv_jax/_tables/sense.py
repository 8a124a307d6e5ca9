"""Whether a column that was only assumed to be the high-fidelity model looks like one."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.errors import Message
from .names import HIGH, LOW, fidelity, names_input
from .reading import CHOOSE

# Two columns that share fewer rows than this are not compared.
_LEAST_ROWS = 8
# A comparison uses at most this many rows.
_MOST_ROWS = 2_000
# A model with less than this share of another's runs was run less on purpose, not by mishap.
_FEWER = 0.75
# Two models of one quantity usually have a correlation above this.
_CLOSE = 0.9
# Below this correlation, little links two columns.
_LOOSE = 0.6
# Two models of one quantity seldom differ by this many standard deviations.
_OFFSET = 3.0
# Their spreads seldom differ by this factor.
_RATIO = 10.0
# The standard errors by which a correlation must exceed zero: about one chance in 300,000.
_SIGNIFICANT = 4.5
# The standard errors from which a correlation is plain to see.
_PLAIN = 3.0
# With fewer rows, the same ranks in two columns are likelier than that.
_LEAST_RANKS = 10
# What is less likely than this is not put down to chance.
_CHANCE = 1e-6
# The standard errors between two means that are as unlikely as that.
_DIFFERENT_MEANS = 5.0
#: The most values on a scale of grades, as from 0 to 10.
GRADES = 11
# The fewest equal values at the end of a column that are taken to stand for no run.
_LEAST_PADDING = 5

Values = Float[np.ndarray, "samples models"]


def doubt_of_first(
    values: Values, names: Sequence[str], *, seen: str | None, variables: bool, alphabetical: bool
) -> Message | None:
    """Why the first column may not be the high-fidelity model, if there is a reason.

    `seen` is one that the reading gave. `variables` says that the table begins with inputs, and
    `alphabetical` that a program sorted it.
    """
    if seen:
        return _doubt(names, seen)
    if len(names) == 1 or fidelity(names[0]) == HIGH:
        return None
    runs = np.array([np.count_nonzero(~np.isnan(column)) for column in values.T])
    reason = _by_name(names) or _by_runs(names, runs) or _by_values(values, names, runs)
    if not reason and variables and runs[0] == len(values):
        reason = "Dakota writes its variables before its responses"
    if not reason and alphabetical and runs[0] >= runs[1:].min():
        reason = "pivoting put the columns in alphabetical order"
    return _doubt(names, reason) if reason else None


def doubt_of_costs(names: Sequence[str], costs: Float[np.ndarray, " models"]) -> Message | None:
    """A doubt about an assumed high-fidelity model that is cheaper than another."""
    if fidelity(names[0]) == HIGH or costs[0] >= costs.max():
        return None
    return _doubt(names, f"it is cheaper than {names[int(costs.argmax())]}")


def _doubt(names: Sequence[str], reason: str) -> Message:
    return Message(
        "the first column, {first}, was taken for the high-fidelity model, but {reason}; name that "
        "model with {high_fidelity}, and if any of {names} is an input, {how}",
        first=names[0],
        reason=reason,
        names=", ".join(names),
        how=CHOOSE,
    )


def _by_name(names: Sequence[str]) -> str | None:
    first, *others = map(fidelity, names)
    for name, level in zip(names[1:], others, strict=True):
        if level == HIGH or (None not in (first, level) and (level or 0) > (first or 0)):
            return f"the name {name} suggests a better model"
    if first == LOW and None in others:
        return "its name is that of a cheap model"
    if names_input(names[0]) and not names_input(names[-1]):
        return "its name is that of an input"
    return None


def _by_runs(names: Sequence[str], runs: Int[np.ndarray, " models"]) -> str | None:
    """A plan may leave a poor model with few runs, so fewer runs alone are no reason."""
    rarest = int(np.where(runs > 0, runs, runs.max()).argmin())
    if runs[rarest] > _FEWER * runs[0]:
        return None
    reason = f"it has {runs[0]:,} values where {names[rarest]} has {runs[rarest]:,}"
    if runs[0] >= _FEWER * runs.max():
        return reason
    words = [re.sub(r"[\W\d_]", "", name.casefold()) for name in names]
    # Names such as level0 and level1, or model_a and model_b, are in order by design.
    numbered = len({word[:-1] for word in words}) < len(words)
    if not numbered and words == sorted(words):
        return f"the columns are in alphabetical order, and {reason}"
    return None


def _by_values(
    values: Values, names: Sequence[str], runs: Int[np.ndarray, " models"]
) -> str | None:
    """Models of one quantity resemble each other, and an input resembles none of them."""
    own = values[~np.isnan(values[:, 0]), 0]
    # An input is known on every row, and seldom has only a few grades, as people's labels do.
    sparse, graded = runs[0] <= _FEWER * runs.max(), len(np.unique(own[:_MOST_ROWS])) <= GRADES
    if len(own) >= _LEAST_ROWS and not np.ptp(own) > 0:
        # It may be an event too rare to have been seen, if it is rare for another model too.
        usual = max(
            np.sum(x == own[0]) / max(n, 1) for x, n in zip(values.T[1:], runs[1:], strict=True)
        )
        return None if usual ** len(own) > _CHANCE else f"all its values are {own[0]:g}"
    shared = _shared(values, range(len(names)))
    if len(shared) < _LEAST_ROWS or not shared[:, 0].std() > 0:
        return None
    rho, apart = _correlations(shared), _apart(shared)
    graded = graded and 2 * len(np.unique(shared[:, 0])) <= len(shared)
    if (sparse and graded) or ((sparse or graded) and not apart[0, 1:].all()):
        return None
    if graded and rho[0, 1:].max() * np.sqrt(len(shared)) > _PLAIN:
        return None
    if np.any((rho[0, 1:] > _LOOSE) & ~apart[0, 1:]):
        return None
    for i, j in itertools.combinations(range(1, len(names)), 2):
        if rho[i, j] > max(_CLOSE, rho[0, 1:].max()) and not apart[i, j]:
            return f"its values are unlike those of {names[i]} and {names[j]}, which agree"
    # Several inputs are independent of each other, and none explains the output by itself.
    if rho[0, 1] < _LOOSE and rho[0, 1:].max() < _CLOSE and apart[0, -1]:
        return "its values are unlike those of any other column"
    return None


def doubt_of_inputs(
    values: Values, names: Sequence[str], before: int, variables: bool
) -> Message | None:
    """A doubt about the cheap models whose columns stood `before` the named high-fidelity one."""
    inputs = []
    for model in range(1, before + 1):
        shared = _shared(values, [0, model])
        unlike = len(shared) >= _LEAST_ROWS and fidelity(names[model]) is None
        unlike = unlike and _apart(shared)[0, 1] and _correlations(shared)[0, 1] < _CLOSE
        if (unlike or variables) and not np.isnan(values[:, model]).any():
            inputs.append(names[model])
    if not inputs:
        return None
    return Message(
        "what may be inputs ({names}) were taken for cheap models; {how}",
        names=", ".join(inputs),
        how=CHOOSE,
    )


def doubt_of_other_items(values: Values, names: Sequence[str], ragged: bool) -> Message | None:
    """A doubt about a vector that seems to go on where another ends, and not to start with it."""
    named = [i for i, name in enumerate(names) if "unlab" in name.casefold()]
    if not (ragged or named):
        return None
    runs = [np.count_nonzero(~np.isnan(column)) for column in values.T]

    def continues(paired: int, other: int) -> bool:
        if (
            runs[other] == runs[0]
            or len(shared := _shared(values, [0, paired, other])) < _LEAST_ROWS
        ):
            return False
        rho, plain = _correlations(shared), _PLAIN / np.sqrt(len(shared))
        unrelated = rho[1, 2] < min(plain, rho[0, 1] / 2) and rho[0, 1] > plain
        return unrelated and not differ(values[:, paired], values[:, other])

    for paired, other in itertools.permutations(range(1, len(names)), 2):
        if runs[paired] != runs[0] or paired in named:
            continue
        if other in named or (ragged and continues(paired, other)):
            return Message(
                "{other} was taken for a model of its own, which gains nothing if it holds the "
                "values of {paired} for other samples; then give one vector for both, as "
                "np.concatenate([{paired}, {other}])",
                paired=names[paired],
                other=names[other],
            )
    return None


def padding(column: Float[np.ndarray, " rows"]) -> int:
    """How many values at the end only fill a column, as the zeros of an array made too long do."""
    if len(column) < _LEAST_PADDING + _LEAST_ROWS or np.ptp(column[-_LEAST_PADDING:]) != 0:
        return 0
    runs = column[: (column == column[-1]).argmax()]
    varied = len(np.unique(runs[:_MOST_ROWS])) > max(_LEAST_ROWS, _FEWER * len(runs[:_MOST_ROWS]))
    ordered = np.all(np.diff(runs) >= 0) or np.all(np.diff(runs) <= 0)
    filled = varied and not ordered and np.ptp(column[len(runs) :]) == 0
    return len(column) - len(runs) if filled else 0


def _apart(values: Values) -> Bool[np.ndarray, "models models"]:
    """Whether two columns differ so in level or in spread that they measure different things."""
    spread, mean = values.std(axis=0), values.mean(axis=0)
    wider, narrower = np.maximum.outer(spread, spread), np.minimum.outer(spread, spread)
    return (np.abs(mean[:, None] - mean) > _OFFSET * wider) | (wider > _RATIO * narrower)


def _shared(values: Values, models: Sequence[int]) -> Values:
    """The first rows on which all these models ran, on a scale that cannot overflow."""
    ran = np.logical_and.reduce([~np.isnan(values[:, model]) for model in models])
    shared = values[np.flatnonzero(ran)[:_MOST_ROWS]][:, list(models)]
    return shared / (np.abs(shared).max(initial=0) or 1)


def _correlations(values: Values) -> Float[np.ndarray, "models models"]:
    """Their sizes, with zero for a constant column."""
    with np.errstate(all="ignore"):
        return np.abs(np.nan_to_num(np.corrcoef(values.T)))


def differ(left: Float[np.ndarray, " some"], right: Float[np.ndarray, " others"]) -> bool:
    """Whether two batches of runs plainly come from different distributions."""
    batches = [x[~np.isnan(x)] for x in (left, right)]
    if min(map(len, batches)) < _LEAST_ROWS:
        return False
    batches = [np.sort(x[:: -(-len(x) // _MOST_ROWS)]) for x in batches]
    share = sum(1 / len(x) for x in batches)
    with np.errstate(all="ignore"):
        error = np.sqrt(max(x.var() for x in batches) * share)
        if abs(batches[0].mean() - batches[1].mean()) > _DIFFERENT_MEANS * error > 0:
            return True
    # Kolmogorov and Smirnov's test, which also sees a change of spread or of shape.
    below = [np.searchsorted(x, np.concatenate(batches), "right") / len(x) for x in batches]
    return bool(2 * np.exp(-2 * np.abs(below[0] - below[1]).max() ** 2 / share) < _CHANCE)


def go_together(left: Float[np.ndarray, " rows"], right: Float[np.ndarray, " rows"]) -> bool:
    """Whether two columns rise and fall together beyond chance, as runs on the same inputs do."""
    rows = min(len(left), len(right))
    shared = _shared(np.column_stack([left[:rows], right[:rows]]), [0, 1])
    if len(shared) < _LEAST_RANKS:
        return False
    # Ranks, since one rare event in the same row of both would pass for a high correlation.
    if min(len(np.unique(column)) for column in shared.T) < len(shared) / 2:
        return False
    ranks = shared.argsort(axis=0).argsort(axis=0)
    if all(np.all(np.diff(column) >= 0) for column in ranks.T):
        return False  # Both were sorted.
    rho = min(_correlations(ranks.astype(float))[0, 1], 1 - 1e-9)
    return bool(np.arctanh(rho) * np.sqrt(len(shared) - 3) > _SIGNIFICANT)
