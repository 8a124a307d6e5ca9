"""Which columns of a table with a row per sample are models."""

import enum
import re

import numpy as np

from .._core.errors import InputError, Message
from .cells import FAILURE, NUMBERS, RUN_MARK, WORDS, Column, Kind, is_whole
from .grid import Grid
from .ids import is_key
from .names import (
    HIGH,
    fidelity,
    find_all,
    matches,
    names_input,
    names_key,
    names_labels,
    names_response,
)
from .reading import CHOOSE, Reading
from .sense import GRADES, go_together

_NUMBER = r"[-+]?[.,]?\d[\d.,_']*(?:e[-+]?\d+)?"
# Text that is a value in disguise: 12 m, 1.5m, 12%, 1 ± 2, <0.5, (3), [0.5], tensor(0.5).
_SPOILT_VALUE = re.compile(
    rf"[$€£<>~≈=']? ?{_NUMBER}(?: \S{{1,6}}| ?[%°±*].*)?|[-+]?\d*[.,]\d+[^\W\d]{{1,4}}"
    rf"|[\w.]*[(\[]+ *{_NUMBER}[ ,)\]].*",
    re.IGNORECASE,
)
# Text that is as likely an id as a value: 12mm, 12 metres, Re=0.5.
_LIKE_VALUE = re.compile(r"\d+[^\W\d]{1,3}|\d+ \S+|.*(?<![\w.,])\d+[.,]\d+(?![\w.,]).*")
# Dates, versions and whole numbers in a row, such as (3, 4), which are no values.
_COMPOUND = re.compile(r"\d+([-/.])\d+\1\d+.*|\d+_[\d_]+|\(\d+(, ?\d+)+\)")
# This many cells of text show what kind of column they are in.
_FIRST_WORDS = 100
# Rows of statistics below a table are at most as many as pandas's `describe` gives.
_SUMMARY_ROWS = 8


class _Role(enum.Enum):
    MODEL = enum.auto()
    #: Left out, as it plainly labels the rows.
    LABELS = enum.auto()
    #: Left out, though it could be the model that was meant to come first.
    UNKNOWN = enum.auto()


def model_columns(grid: Grid, reading: Reading, ids: Column | None = None) -> list[Column]:
    """The columns that the user named, or else all but `ids`, row numbers, labels and blanks."""
    columns = [column for column in grid.columns if not column.index]
    if reading.models is not None:
        models = [grid.columns[i] for i in find_all(grid.labels, reading.models)]
    elif grid.outputs is not None:
        models = columns
    else:
        used = [c for c in columns if c.name or c.earliest(*NUMBERS, *WORDS, Kind.MISSING)]
        wanted = reading.high_fidelity or reading.planned or ""
        named = [grid.columns[i] for i in matches(grid.labels, wanted)]
        models, passed = [], []
        if used and not any(c.name for c in used) and used[0] is not columns[0]:
            grid.notes.append("column 1 is empty, and was left out")
            passed.append(columns[0])
        for column in (c for c in used if c is not ids):
            first = not (models or named)
            role = _Role.MODEL if column in named else _role(grid, column, used, reading, first)
            if role is _Role.MODEL:
                models.append(column)
            elif role is _Role.UNKNOWN and first:
                passed.append(column)
        if not models:
            raise InputError("it has only row numbers and labels; if not, {how}", how=CHOOSE)
        models = _without_inputs(grid, _without_flags(grid, models, named), reading)
        if fidelity(models[0].name) == HIGH:
            passed = [column for column in passed if fidelity(column.name) == HIGH]
        if passed:
            grid.against_first = f"{passed[0].label} stands before it and was left out"
            grid.against_first += ", as it holds no numbers" * bool(passed[0].words)
    refuse_summaries(grid, models)
    return models


def refuse_summaries(grid: Grid, values: list[Column]) -> None:
    """Refuse a row that a column beside the `values` labels as a total, a mean or the like."""
    for column in grid.columns:
        cell = column.earliest(Kind.SUMMARY)
        if not cell or column in values or (column.index and not names_labels(column.name)):
            continue
        # Among other words, "count" or "cost" may well be a sample's label.
        at_edge = cell.line == grid.lines[0] or cell.line in grid.lines[-_SUMMARY_ROWS:]
        alone = column.words.count(cell.text) == 1
        if (
            (at_edge and alone)
            or 2 * len(column.words) < len(grid.lines)
            or "total" in cell.text.lower()
        ):
            raise ValueError(
                f"{grid.place(cell.line, column)}: a row of {cell.text!r} is not a sample; "
                "remove the row"
            )


def _role(grid: Grid, column: Column, used: list[Column], reading: Reading, first: bool) -> _Role:
    """What a column is. If it is `first` and a model, it will be the one that is estimated."""
    unheaded = column is used[0] and not column.name and any(c.name for c in used)
    declared = unheaded or names_labels(column.name)
    if column.earliest(*WORDS):
        return _Role.LABELS if declared else _role_of_text(grid, column, first)
    if not is_whole(column.values):
        if unheaded:
            raise InputError(
                "{name} has no name, so it could be an index; {how}", name=column.label, how=CHOOSE
            )
        return _Role.LABELS if names_key(column.name) else _Role.MODEL
    values = column.values[np.isfinite(column.values)]
    if not values.size:
        return _Role.LABELS if declared else _Role.MODEL
    steps, holes = np.diff(values), np.flatnonzero(np.isnan(column.values))
    if declared:
        if 0 < len(holes) <= _SUMMARY_ROWS and holes[0] == len(values) and column is used[0]:
            raise InputError(
                "{place}: the row has no number, so it may be a total; remove or number it, or "
                "{how}",
                place=grid.place(grid.lines[holes[0]], column),
                how=CHOOSE,
            )
        # Observations or counts may go by such a name as obs or n.
        plain = unheaded or names_key(column.name) or not first or is_key(grid, column)
        plain = plain or not steps.any() or (not holes.size and np.mean(steps == 1) >= 0.5)
        return _Role.LABELS if plain else _Role.UNKNOWN
    if holes.size or fidelity(column.name) is not None:
        return _Role.MODEL
    counts = len(values) > 1 and bool(np.all(steps == 1)) and (len(values) > 2 or values[0] <= 1)
    fractions = [c for c in used if not is_whole(c.values)]
    if counts and (fractions or not column.name):
        grid.notes.append(f"{column.label} numbers the rows, and was left out")
        return _Role.LABELS

    # What is left of row numbers after filtering, sorting or joining tables.
    doubtful = counts or (len(values) > 4 and (np.all(steps > 0) or np.all(steps == -1)))
    if column is used[0] and (unique := len(np.unique(values))) > 2 and values.min() >= 0:
        shuffled = unique == len(values) and (fractions or np.ptp(values) < 2 * unique)
        doubtful |= bool(shuffled) or np.mean(steps == 1) > 0.6 or np.all(steps >= 0)
    if not (doubtful and (reading.strict or fractions)):
        return _Role.MODEL
    if any(go_together(values, other.values) for other in used if other is not column):
        return _Role.MODEL
    shown = ", ".join(f"{value:.0f}" for value in values[:3])
    if not first:
        return _left_out(grid, column, f"({shown}, ...) could be row numbers")
    if not reading.strict:
        grid.against_first = f"its values ({shown}, ...) could be row numbers"
        return _Role.MODEL
    raise InputError(
        "{name} ({shown}, ...) could be row numbers; {how}, or give {joined} if it holds the ids "
        "that pair the runs of several files, with commas before any other columns of ids",
        name=column.label,
        shown=shown,
        how=CHOOSE,
        joined=f"--join {column.label}",
    )


def _role_of_text(grid: Grid, column: Column, first: bool) -> _Role:
    """A model's text is reported later, where leaving it out would hide the model."""
    top, numbers = column.words[:_FIRST_WORDS], np.count_nonzero(~np.isnan(column.values))
    failed = all(FAILURE.fullmatch(word) for word in top)
    if failed and (numbers or top[0].lower() == RUN_MARK):
        return _Role.MODEL
    # A word of the user's own, such as "?", may stand wherever the model was not run.
    kinds = len(set(top))
    if numbers > kinds and (not is_whole(column.values) or kinds == 1 < len(top)):
        return _Role.MODEL
    if numbers >= len(column.words):
        if not (is_whole(column.values) and is_key(grid, column)):
            return _Role.MODEL
        return _left_out(grid, column, f"could be ids, as it has {top[0][:40]!r} among its numbers")
    spoilt = [
        word for word in top if _SPOILT_VALUE.fullmatch(word) and not _COMPOUND.fullmatch(word)
    ]
    if 2 * len(spoilt) > len(top):
        better = fidelity(column.name) != HIGH and HIGH in map(fidelity, grid.labels)
        if numbers or (first and not better):
            return _Role.MODEL
        return _left_out(grid, column, f"holds text such as {spoilt[0][:40]!r}")
    grid.notes.append(f"{column.label} holds text, and was left out")
    if not first or all(map(_COMPOUND.fullmatch, top)):
        return _Role.LABELS
    graded = 1 < len(set(column.words)) <= min(GRADES, len(column.words) - 1)
    holes = numbers + len(column.words) < len(grid.lines)
    return (
        _Role.UNKNOWN if graded or holes or all(map(_LIKE_VALUE.fullmatch, top)) else _Role.LABELS
    )


def _left_out(grid: Grid, column: Column, cause: str) -> _Role:
    grid.doubts.append(
        Message(
            "{name} {cause}, so it was left out; {how}", name=column.label, cause=cause, how=CHOOSE
        )
    )
    return _Role.LABELS


def _without_flags(grid: Grid, models: list[Column], named: list[Column]) -> list[Column]:
    """Beside a model of a measured quantity, yes or no is a remark on the run."""
    head = [*named, *(c for c in models if fidelity(c.name) == HIGH), models[0]][0]
    flags = [column for column in models if column.answered and not is_whole(head.values)]
    grid.notes += [f"{column.label} holds text, and was left out" for column in flags]
    return [column for column in models if column not in flags]


def _without_inputs(grid: Grid, models: list[Column], reading: Reading) -> list[Column]:
    """Dakota and many scripts write a sample's inputs before the models' values."""
    first, last = models[0].name, models[-1].name
    if names_response(last) and not names_response(first):
        inputs = [column for column in models if not names_response(column.name)]
        grid.notes.append(f"the variables ({', '.join(c.label for c in inputs)}) were left out")
        return [column for column in models if column not in inputs]
    if reading.strict and names_input(first) and not names_input(last) and len(last) > 1:
        raise InputError(
            "column {name!r} looks like an input, not a model; {how}", name=first, how=CHOOSE
        )
    return models
