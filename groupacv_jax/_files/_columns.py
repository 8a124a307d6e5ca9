"""Which columns of a table are models, and in what order."""

import os
import re
import unicodedata

import numpy as np

from ._cells import FAILURE, NUMBERS, WORDS, Column, Kind
from ._grid import Grid
from ._layout import names_labels

# Text that is more like a value than like a label: 12 m, (3), [0.5], tensor(0.5), TRUE.
_SPOILT_VALUE = re.compile(rf"\W{{0,3}}\d.*|.*\d[.,]\d.*|x|true|false|{FAILURE.pattern}", re.I)
_DATE = re.compile(r"\d+([-/.])\d+\1\d+.*|\d+:\d+.*")
_INPUT = re.compile(r"x_?\d*|(input|param|parameter|theta|xi)_?\d*|[a-z]{1,4}[ud]v_\d+", re.I)
_RESPONSE = re.compile(r"(response|obj)_fn(_\d+)?")
_CHOOSE = "name the models' columns with --models"


def find(labels: list[str], wanted: str, option: str) -> int:
    """The index of the label that a user wrote, in any letter case."""
    wanted = unicodedata.normalize("NFC", " ".join(wanted.split()))
    found = [i for i, label in enumerate(labels) if label == wanted]
    found = found or [i for i, label in enumerate(labels) if label.casefold() == wanted.casefold()]
    if len(found) != 1:
        problem = "several columns are" if found else "none is"
        raise ValueError(f"{option} {wanted}: {problem} so named among {', '.join(labels)}")
    return found[0]


def find_all(labels: list[str], wanted: tuple[str, ...]) -> list[int]:
    """The indices of the labels given to `--models`."""
    found = [find(labels, name, "--models") for name in wanted]
    if len(set(found)) < len(found):
        raise ValueError("--models names the same column twice")
    return found


def first_then_rest(labels: list[str], high_fidelity: str | None) -> list[int]:
    """The order of the models that puts the high-fidelity one first."""
    first = 0 if high_fidelity is None else find(labels, high_fidelity, "--high-fidelity")
    return [first, *(i for i in range(len(labels)) if i != first)]


def distinct(labels: list[str]) -> tuple[str, ...]:
    """The labels, with a number added to those that repeat."""
    return tuple(
        label if labels.count(label) == 1 else f"{label}_{labels[: i + 1].count(label)}"
        for i, label in enumerate(labels)
    )


def model_names(columns: list[Column], outputs: int) -> tuple[str, ...]:
    """A name for each model: with several outputs, what its columns' names begin with."""
    labels = [column.label for column in columns[::outputs]]
    if outputs > 1:
        blocks = [columns[i : i + outputs] for i in range(0, len(columns), outputs)]
        stems = [os.path.commonprefix([column.name for column in block]) for block in blocks]  # noqa: RUF071
        stems = [stem.removesuffix("(output ").rstrip(" _-.:([") for stem in stems]
        if all(stems) and len(set(stems)) == len(stems):
            labels = stems
    return distinct(labels)


def model_columns(grid: Grid, wanted: tuple[str, ...] | None) -> list[Column]:
    """The columns that the user named, or else all but row numbers, labels and empty ones."""
    if wanted is not None:
        models = [grid.columns[i] for i in find_all([c.label for c in grid.columns], wanted)]
    elif grid.outputs is not None:
        models = grid.columns
    else:
        used = [c for c in grid.columns if c.name or c.earliest(*NUMBERS, *WORDS, Kind.MISSING)]
        models = [column for column in used if _is_model(grid, column, used)]
        if not models:
            raise ValueError(f"it has only row numbers and labels; if not, {_CHOOSE}")
        if not any(c.name for c in used) and used[0].position > 0:
            grid.notes.append("column 1 is empty, and was left out")
        _refuse_inputs(models)
    others = [c for c in grid.columns if all(c is not model for model in models)]
    if found := grid.earliest(others, Kind.SUMMARY):
        raise ValueError(f"{found[0]}: a row of {found[1]!r} is not a sample; remove the row")
    return models


def _is_model(grid: Grid, column: Column, used: list[Column]) -> bool:
    leading = column is used[0]
    declared = names_labels(column.name)
    unheaded = leading and not column.name and any(c.name for c in used)
    if word := column.earliest(*WORDS):
        if declared or unheaded:
            return False
        spoilt = _SPOILT_VALUE.fullmatch(word.text) and not _DATE.fullmatch(word.text)
        if spoilt or column.earliest(*NUMBERS):
            return True  # Its text is then reported, where dropping it would hide a model.
        grid.notes.append(f"{column.label} holds text, and was left out")
        return False

    values = column.values[np.isfinite(column.values)]
    if not values.size:
        return not (declared or unheaded)
    if not _whole(values):
        if unheaded:
            raise ValueError(f"{column.label} has no name, so it could be an index; {_CHOOSE}")
        return True
    steps = np.diff(values)
    complete = len(values) == len(column.values)
    counts = len(values) > 1 and bool(np.all(steps == 1)) and (len(values) > 2 or values[0] <= 1)
    among_fractions = any(not _whole(c.values) for c in used)
    if declared or unheaded or (counts and complete and (among_fractions or not column.name)):
        if not complete:
            line = grid.lines[np.isnan(column.values).argmax()]
            raise ValueError(
                f"{grid.place(line, column)}: the row has no number, so it may be a total; "
                f"remove or number it, or {_CHOOSE}"
            )
        if not (declared or unheaded):
            grid.notes.append(f"{column.label} numbers the rows, and was left out")
        return False

    # What is left of row numbers after filtering, sorting or joining tables.
    unique = len(np.unique(values))
    doubtful = counts or (len(values) > 4 and (np.all(steps > 0) or np.all(steps == -1)))
    if leading and unique > 2 and values.min() >= 0:
        shuffled = unique == len(values) and (among_fractions or np.ptp(values) < 2 * unique)
        doubtful |= shuffled or np.mean(steps == 1) > 0.6 or np.all(steps >= 0)
    if doubtful:
        shown = ", ".join(f"{value:.0f}" for value in values[:3])
        raise ValueError(f"{column.label} ({shown}, ...) could be row numbers; {_CHOOSE}")
    return True


def _whole(values: np.ndarray) -> bool:
    return bool(np.all((values == np.round(values)) | np.isnan(values)))


def _refuse_inputs(models: list[Column]) -> None:
    """Dakota and many scripts write a sample's inputs before the models' values."""
    first, last = models[0].name, models[-1].name
    named_input = _INPUT.fullmatch(first) and not _INPUT.fullmatch(last) and len(last) > 1
    if named_input or (_RESPONSE.fullmatch(last) and not _RESPONSE.fullmatch(first)):
        raise ValueError(f"column {first!r} looks like an input, not a model; {_CHOOSE}")
