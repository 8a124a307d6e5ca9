"""Long tables: a row per run, with columns for its sample, its model and its value."""

import difflib
import unicodedata
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._core.errors import InputError, Message, OnlyInPython
from .cells import NUMBERS, Column, clean_name, is_whole
from .columns import refuse_summaries
from .dakota import ensemble, is_dakota
from .grid import Grid, as_words
from .ids import Ids, declared_ids, encode, named_ids
from .limits import check_shape
from .names import (
    HIGH,
    fidelity,
    find,
    find_all,
    matches,
    names_input,
    names_labels,
    names_models,
    names_response,
    names_samples,
    names_values,
)
from .reading import BY_ROW, CHOOSE, Reading

_MOST_MODELS = 62
# A column that its name does not give away is looked for only in a table as narrow as a long one.
_MOST_COLUMNS = 20
# This many rows tell most columns from a column of labels, without a pass over the rest.
_FIRST_ROWS = 1_000

_PIVOT = "pivot the table, so that each model has a column"


class Long(NamedTuple):
    """The part that each column plays. Without `ids`, runs are paired in the order of the rows."""

    model: Column
    ids: Column | None
    values: list[Column]


def find_long(grid: Grid, reading: Reading, alone: bool) -> Long | None:
    """The columns' parts if the table is long, and `None` if it has a column per model."""
    # Of several files, some may be long and others not.
    if reading.model_column is not None and (alone or matches(grid.labels, reading.model_column)):
        model = grid.columns[find(grid.labels, reading.model_column, "model_column")]
        if grid.keys(model) is None:
            raise ValueError(f"column {model.label!r} does not name a model in every row")
        return _settle(grid, model, *_others(grid, model, reading), reading)
    chosen = [*(reading.models or ()), *filter(None, [reading.high_fidelity])]
    if (
        grid.outputs
        or ensemble(grid)
        or (chosen and all(matches(grid.labels, name) for name in chosen))
    ):
        return None
    keys = [key.strip() for key in (reading.join or "").split(",")]
    for model in sorted(grid.columns, key=lambda c: (not names_models(c.name), not c.words)):
        declared = names_models(model.name)
        if not (declared or len(grid.columns) <= _MOST_COLUMNS):
            break
        if matches(keys, model.label) or not (count := _count_labels(grid, model, declared)):
            continue
        ids, values = _others(grid, model, reading)
        if not values or (count == 1 and (len(values) > 1 or is_dakota(grid))):
            continue
        single = len(values) == (reading.outputs or 1) or reading.values is not None
        if chosen and all(matches([*set(model.words)], name) for name in chosen):
            return _settle(grid, model, ids, values, reading)
        if (declared and (ids or single)) or (ids and single and _has_fractions(values)):
            return _settle(grid, model, ids, values, reading)
        if declared or (model.words and (single or (ids and _could_be_outputs(values)))):
            grid.doubts.append(_pooled(model))
            return None
    return None


def _pooled(model: Column) -> Message:
    return Message(
        "rows were pooled whatever their {name!r}; if that column names the models, {long}, and "
        "otherwise {how}",
        name=model.label,
        long=OnlyInPython(_PIVOT, f"give --model-column {model.label}"),
        how=CHOOSE,
    )


def _has_fractions(columns: list[Column]) -> bool:
    return not all(is_whole(column.values) for column in columns)


def _could_be_outputs(values: list[Column]) -> bool:
    return fidelity(values[0].name) != HIGH and not any(np.isnan(c.values).any() for c in values)


def _count_labels(grid: Grid, column: Column, declared: bool) -> int:
    """How many models a column names, or 0 if it does not hold a few labels that repeat."""
    if names_samples(column.name) or (column.index and not column.name):
        return 0
    if not (declared or column.words or is_whole(column.values)):
        return 0
    top = column.words[:_FIRST_ROWS] or column.values[:_FIRST_ROWS].tolist()
    if len(set(top)) > _MOST_MODELS or (keys := grid.keys(column)) is None:
        return 0
    if column.words and column.earliest(*NUMBERS) and not declared:
        return 0
    count = len(encode(keys)[1])
    return count if 2 - declared <= count <= min(_MOST_MODELS, len(keys) / 2) else 0


def _others(grid: Grid, model: Column, reading: Reading) -> tuple[Column | None, list[Column]]:
    """The column that pairs the runs of different models, and those that may hold the values."""
    others = [column for column in grid.columns if column is not model]
    values = [c for c in others if c.earliest(*NUMBERS) and not names_labels(c.name)]
    values = [column for column in values if not (column.index or _counts_rows(column))]
    if _has_fractions(values):
        values = [column for column in values if not column.answered]
    ids = named_ids(grid, reading)
    if ids is None and reading.join != BY_ROW:
        models = _codes(grid, model)
        # Inputs pair runs as well as ids do, but Dakota numbers each model's runs by themselves.
        candidates = [c for c in others[is_dakota(grid) :] if c not in values[-1:]]
        if not names_models(model.name):  # Any two frames that were joined repeat their index.
            candidates = [column for column in candidates if column.name or not column.index]
        candidates.sort(key=lambda column: not names_samples(column.name))
        ids = next((c for c in candidates if _pairs_runs(grid, c, model, models)), None)
    values = [column for column in values if column is not ids]
    if ids is not None and len(values) > 1:
        samples = _codes(grid, ids)
        values = [c for c in values if not _is_input(c, samples)] or values
    responses = [column for column in values if names_response(column.name)]
    return ids, responses or [c for c in values if not names_input(c.name)] or values


def _codes(grid: Grid, column: Column) -> Int[np.ndarray, " rows"]:
    keys = grid.keys(column)
    assert keys is not None
    return encode(keys)[0][0]


def _counts_rows(column: Column) -> bool:
    return (
        len(column.values) > 2
        and is_whole(column.values)
        and bool(np.all(np.diff(column.values) == 1))
    )


def _pairs_runs(grid: Grid, ids: Column, model: Column, models: Int[np.ndarray, " rows"]) -> bool:
    """Whether a column's labels recur with different models."""
    if grid.keys(ids) is None:
        return False
    samples = _codes(grid, ids)
    if samples.max() + 1 == len(samples):
        return False
    if names_samples(ids.name) and names_models(model.name):
        return True  # A run that is given twice is then reported.
    if len(encode((samples * (models.max() + 1) + models).astype(float))[1]) < len(samples):
        return False
    rarest = models == np.bincount(models).argmin()
    return bool(np.mean(np.bincount(samples)[samples[rarest]] > 1) >= 0.5)


def _is_input(column: Column, samples: Int[np.ndarray, " rows"]) -> bool:
    """Whether a column has the same value in all the rows of a sample."""
    of_sample = np.empty(samples.max() + 1)
    of_sample[samples] = column.values
    return len(of_sample) < len(samples) and np.array_equal(of_sample[samples], column.values)


def _settle(
    grid: Grid, model: Column, ids: Column | None, values: list[Column], reading: Reading
) -> Long:
    plain = [column for column in values if names_values(column.name)]
    if reading.values is not None:
        values = [grid.columns[i] for i in find_all(grid.labels, reading.values, "values")]
    elif len(plain) == 1 and len(values) > 1 and reading.outputs in (None, 1):
        values = plain
        grid.notes.append(f"the models' values were taken from {plain[0].label} alone")
    elif len(values) != (reading.outputs or 1):
        raise InputError(
            "{model!r} names the models, but their values could be in any of: {values}; {how}",
            model=model.label,
            values=", ".join(column.label for column in values) or "none of the columns",
            how=OnlyInPython("pass only one of those columns", "choose with --values"),
        )
    if ids is None and _codes(grid, model).max() == 0:
        ids = declared_ids(grid, values)
    elif ids is None and reading.join != BY_ROW:
        raise InputError(
            "{model!r} names the models, but no column shows which runs had the same input; {how}",
            model=model.label,
            how=OnlyInPython(
                _PIVOT,
                "give --join with the column that does, or --join row if each model's first row "
                "is for the same input, and so on, or --models if the columns are the models",
            ),
        )
    refuse_summaries(grid, [*values, model])
    return Long(model, ids, values)


def _models(grid: Grid, column: Column) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    """Each row's model, and the models' names. Labels that were only typed otherwise are one."""
    keys = grid.keys(column)
    assert keys is not None
    (codes,), labels = encode(keys)
    check_shape(1, len(labels))
    spelt = [clean_name(label, grid.notes) for label in as_words(labels)]
    plain = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in spelt]
    # Both H and h may be meant, for a coarse and a fine mesh.
    plain = [name if len(name) == 1 else x for name, x in zip(spelt, plain, strict=True)]
    (merged,), _ = encode(np.array(plain, object))
    counts = np.bincount(codes)
    names = [spelt[np.where(merged == m, counts, 0).argmax()] for m in range(merged.max() + 1)]
    models = merged[codes]
    for rare in np.flatnonzero(np.bincount(models) == 1):
        if alike := difflib.get_close_matches(names[rare], {*names} - {names[rare]}, 1):
            grid.doubts.append(
                Message(
                    "{place}: {name!r} has one run, and was taken for a model of its own; correct "
                    "it if it stands for {other!r}",
                    place=grid.place(grid.lines[(models == rare).argmax()], column),
                    name=names[rare],
                    other=alike[0],
                )
            )
    return models, names


def pivot(
    grid: Grid, long: Long, runs: Float[np.ndarray, "rows outputs"]
) -> tuple[Float[np.ndarray, "samples models outputs"], list[str], Ids | None]:
    """The `runs` with a row per sample and a column per model, the models' names, and the ids."""
    models, names = _models(grid, long.model)
    ids = None
    if long.ids is None:
        samples = np.empty(len(models), int)
        for model, count in enumerate(np.bincount(models)):
            samples[models == model] = np.arange(count)
    else:
        keys = grid.keys(long.ids)
        assert keys is not None
        (samples,), unique = encode(keys)
        ids = Ids(long.ids.label, unique)
    check_shape(int(samples.max()) + 1, len(names))
    shape = (samples.max() + 1, len(names))
    # A run that failed may be listed again with its value.
    rows = np.flatnonzero(~np.isnan(runs[:, 0]))
    cells = (samples * len(names) + models)[rows]
    source = np.full(shape[0] * shape[1], -1)
    source[cells] = rows
    if (twice := source[cells] != rows).any():
        row, other = sorted((rows[twice.argmax()], source[cells[twice.argmax()]]))
        raise ValueError(
            f"{grid.unit}s {grid.lines[row]} and {grid.lines[other]} are both for "
            f"{names[models[row]]} on the same sample; give each run once, and each sample its "
            "own id"
        )
    values = runs[source]
    values[source < 0] = np.nan
    return values.reshape(*shape, -1), names, ids
