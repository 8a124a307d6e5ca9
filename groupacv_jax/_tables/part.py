"""One table's runs, with a row per sample and a column per model."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from .._core.errors import Message, OnlyInPython, about
from .cells import Column, Kind
from .columns import model_columns
from .dakota import ensemble, is_dakota
from .grid import Grid
from .ids import Ids, declared_ids, label_ids, merge_keys, named_ids
from .long import find_long, pivot
from .names import count_outputs, made_up, matches, model_names, names_models, names_response
from .outputs import names_of_columns
from .reading import BY_ROW, Reading
from .sense import padding
from .totals import find_totals


@dataclass(eq=False)
class Part:
    """The runs of one file or argument, its `source`, or of several that were put together."""

    source: str
    values: Float[np.ndarray, "samples models outputs"]
    names: tuple[str, ...]
    ids: Ids | None = None
    #: The columns that the values came from, if there was one for each model and output.
    columns: tuple[str, ...] = ()
    output_names: tuple[str, ...] | None = None
    ordered: bool = True
    #: The models from the best down, where the layout declares that.
    ranking: tuple[str, ...] = ()
    #: Why the first model may not be the one that was meant to come first.
    against_first: str | None = None
    #: Whether pivoting sorted the models by their names.
    alphabetical: bool = False
    #: Whether vectors of unequal length were taken to start on the same sample.
    ragged: bool = False
    #: Whether Dakota wrote it, with nothing to tell the variables from the responses.
    has_variables: bool = False
    costs: Float[np.ndarray, " models"] | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[Message] = field(default_factory=list)

    def of_models(self, models: list[int]) -> "Part":
        if models == [*range(len(self.names))]:
            return self
        return dataclasses.replace(
            self,
            values=self.values[:, models],
            names=tuple(self.names[i] for i in models),
            costs=None if self.costs is None else self.costs[models],
        )


def read_part(source: str, grid: Grid, reading: Reading, *, alone: bool = True) -> Part:
    """A table's runs. Unless it is `alone`, the models that the user named may be in others."""
    if reading.totals and len(grid.lines) > 1 and _ends_in_label(grid):
        grid.drop_last(1)
        reading = dataclasses.replace(reading, totals=False)
    merge_keys(grid, reading)
    for column in grid.columns:
        if not (
            column.index
            or matches([column.label], reading.model_column or "")
            or names_models(column.name)
        ):
            column.read_answers(grid.lines)
    long = find_long(grid, reading, alone)
    if long is None:
        part = _wide(source, grid, reading if alone else _those_here(grid, reading), alone)
    else:
        runs = _runs(grid, long.values, len(long.values), reading)
        values, names, ids = pivot(grid, long, runs)
        part = Part(source, values, tuple(names), ids, ordered=len(names) == 1)
        if len(long.values) > 1 and not made_up(labels := [x.label for x in long.values]):
            part.output_names = tuple(labels)
    part.notes = [f"{source}: {note}" for note in grid.notes]
    part.doubts = [about(source, doubt) for doubt in grid.doubts]
    return part


def _ends_in_label(grid: Grid) -> bool:
    """Whether the last row's first cell is a word such as Total, or an id that is missing."""
    first = grid.columns[0]
    cell = first.earliest(Kind.SUMMARY, Kind.BLANK)
    return cell is not None and cell.line == grid.lines[-1]


def _those_here(grid: Grid, reading: Reading) -> Reading:
    here = tuple(name for name in reading.models or () if matches(grid.labels, name))
    return dataclasses.replace(reading, models=here or None)


def _wide(source: str, grid: Grid, reading: Reading, alone: bool) -> Part:
    ids = named_ids(grid, reading)
    tagged = {} if reading.models else ensemble(grid)
    columns = [c for own in tagged.values() for c in own] or model_columns(grid, reading, ids)
    labels = [column.label for column in columns]
    outputs = len(columns) // len(tagged) if tagged else grid.outputs or count_outputs(labels)
    outputs = outputs or reading.outputs or 1
    if reading.outputs not in (None, outputs):
        raise ValueError(f"it has {outputs} outputs, not --outputs {reading.outputs}")
    if len(columns) % outputs:
        raise ValueError(
            f"its {len(columns)} columns of values do not divide into {outputs} outputs a model"
        )
    values = _runs(grid, columns, outputs, reading)
    if reading.join == BY_ROW and (gaps := np.diff(grid.lines)).size and np.ptp(gaps):
        grid.doubts.append(
            Message(
                "the empty line or comment before {unit} {line} was skipped, which moves the rows "
                "after it; write nan if it stands for a run that is missing",
                unit=grid.unit,
                line=grid.lines[(gaps > gaps.min()).argmax() + 1],
            )
        )
    ids = ids or declared_ids(grid, columns) or (None if alone else label_ids(grid, columns))
    keys = None if ids is None else grid.keys(ids)
    names = tuple(tagged) if tagged and outputs > 1 else model_names(labels, outputs)
    if tagged and reading.high_fidelity is None:
        grid.notes.append(f"{names[-1]} is the truth model, which Dakota writes last")
    values = values.reshape(len(values), -1, outputs)
    own = names_of_columns(labels, outputs) if outputs > 1 and not made_up(labels) else None
    if own is not None and len(set(own)) > 1:
        places = np.array([x.places(own[0].names, source, source) for x in own])
        values = np.take_along_axis(values, places[None], axis=2)
    return Part(
        source,
        values,
        names,
        None if ids is None or keys is None else Ids(ids.label, keys),
        columns=tuple(labels),
        output_names=None if own is None else own[0].names,
        ordered=grid.ordered or len(columns) == outputs,
        ranking=names[::-1] if tagged else (),
        against_first=grid.against_first,
        alphabetical=grid.pivoted and labels == sorted(labels),
        ragged=grid.ragged,
        has_variables=is_dakota(grid) and len(labels) > 1 and not names_response(labels[0]),
        costs=_costs(grid, columns[::outputs], outputs),
    )


def _runs(
    grid: Grid, columns: list[Column], outputs: int, reading: Reading
) -> Float[np.ndarray, "rows columns"]:
    """The columns' values, checked, and without any rows of totals, which `grid` loses too."""
    values = grid.numbers(columns)
    found = None if reading.totals is False else find_totals(values)
    if found and not reading.totals:
        rows, what = found
        grid.doubts.append(
            Message(
                "{unit} {line} holds the {what} of the rows above it in {names}, so it was left "
                "out{rest}; {how}",
                unit=grid.unit,
                line=grid.lines[-rows],
                what=what,
                names=", ".join(
                    c.label for c, x in zip(columns, values[-rows], strict=True) if not np.isnan(x)
                ),
                rest=", with the rows below it" * (rows > 1),
                how=OnlyInPython(
                    "remove it, or pass an array if it is a sample",
                    "give --totals if that is right, or --no-totals if it is a sample",
                ),
            )
        )
    if found:
        grid.drop_last(found[0])
        values = values[: -found[0]]

    if outputs > 1:
        empty = np.isnan(values).reshape(len(values), -1, outputs)
        if (wrong := (empty & ~empty.all(axis=2, keepdims=True)).reshape(values.shape)).any():
            i, j = np.argwhere(wrong)[0]
            raise ValueError(
                f"{grid.place(grid.lines[i], columns[j])}: no value, but the model's other "
                "outputs are there; give all of them or none"
            )
    for column in columns:
        if rows := padding(column.values):
            grid.doubts.append(
                Message(
                    "{place}: from here on every value is {value:g}, and was taken for a run; "
                    "write NaN where the model was not run",
                    place=grid.place(grid.lines[-rows], column),
                    value=column.values[-1],
                )
            )
            break
    if (spelt := grid.earliest(columns, Kind.MISSING)) and grid.earliest(columns, Kind.BLANK):
        grid.notes.append(
            f"{spelt[0]}: {spelt[1]!r} is taken as not run, like the empty cells; leaving out "
            "runs that failed can bias the result"
        )
    return values


def _costs(grid: Grid, models: list[Column], outputs: int) -> np.ndarray | None:
    if grid.costs is None:
        return None
    if len(grid.costs) * outputs == sum(not column.index for column in grid.columns):
        return grid.costs[[column.position // outputs for column in models]]
    raise ValueError(f"it has {len(grid.costs)} costs for {len(grid.columns)} columns")
