"""The one place where a layout is decided: from tables as they are kept to the models' runs."""

import collections
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .._core.errors import InputError, Message, about, naming
from .aside import set_aside
from .grid import Grid
from .ids import name_indexes, shared_key
from .join import doubt_of_rows, join
from .levels import from_levels, look_like_levels
from .names import (
    HIGH,
    bare,
    fidelity,
    find_all,
    first_then_rest,
    matches,
)
from .outputs import OutputNames
from .part import Part, read_part
from .reading import BY_ROW, Reading
from .sense import doubt_of_first, doubt_of_inputs, doubt_of_other_items
from .stack import doubt_of_repeats, stack


@dataclass(frozen=True, kw_only=True)
class Models:
    """What the tables say of their models, the high-fidelity one first.

    `order[i]` is model i's place in the list by which a user gives costs. `notes` tell of the
    choices that the reader made, and `doubts` of those that may be wrong.
    """

    names: tuple[str, ...]
    order: tuple[int, ...]
    costs: Float[np.ndarray, " models"] | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[Message, ...] = ()
    #: Whether the high-fidelity model is only the first column, with nothing seen against it.
    assumed: bool = False
    #: Whether `order` is a guess, as the tables have none and the numbers of runs do not tell.
    unordered: bool = False


@dataclass(frozen=True, kw_only=True)
class Table(Models):
    """Values of shape (samples, models) or (samples, models, outputs); NaN where not run."""

    values: Float[np.ndarray, "samples models *outputs"]
    #: A number above all the samples' ids and places.
    next_sample: int = 1
    output_names: tuple[str, ...] | None = None
    #: The columns that say how the rows were chosen, by name.
    aside: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


def assemble(grids: Sequence[tuple[str, Grid]], reading: Reading) -> Table:
    """The runs in one or more tables, each given with the name of its source."""
    if aside := set_aside(grids, reading):
        reading = dataclasses.replace(reading, all_rows=True)
    if not (reading.stack or reading.by_level):
        name_indexes([grid for _, grid in grids], reading)
        if not (reading.join or reading.models):
            reading = dataclasses.replace(reading, join=shared_key([grid for _, grid in grids]))
    parts = []
    for source, grid in grids:
        with naming(source):
            parts.append(read_part(source, grid, reading, alone=len(grids) == 1))
    table = from_parts(parts, reading)
    # Rows of totals at the end have been left out.
    return dataclasses.replace(table, aside={k: x[: len(table.values)] for k, x in aside.items()})


def from_parts(parts: list[Part], reading: Reading) -> Table:
    """Join or stack the parts, and put the high-fidelity model first."""
    for part in parts:
        if part.values.shape[2] != parts[0].values.shape[2]:
            raise ValueError(
                f"{part.source}: it has {part.values.shape[2]} outputs, but {parts[0].source} has "
                f"{parts[0].values.shape[2]}"
            )
    outputs = next((part.output_names for part in parts if part.output_names), None)
    parts = [_with_outputs(part, outputs) for part in parts]
    notes = [note for part in parts for note in part.notes]
    doubts = [doubt for part in parts for doubt in part.doubts]
    if _are_levels(parts, reading):
        pieces, reading = [from_levels(parts)], dataclasses.replace(reading, models=None)
    else:
        pieces = _joined(parts, reading)
    doubts += [doubt for piece in pieces if piece not in parts for doubt in piece.doubts]
    if reading.join == BY_ROW:
        doubts += filter(None, [doubt_of_rows([part for part in parts if part not in pieces])])
    if not reading.stack:
        doubts += filter(None, map(doubt_of_repeats, pieces))
    if reading.models is not None:
        pieces = _chosen(pieces, reading.models)
    whole, between = stack(pieces, reading)

    first = reading.high_fidelity
    if first is None and matches(whole.names, reading.planned or ""):
        first = reading.planned
    # Where the user named the column in each model's file, the order is still the files'.
    listed = reading.models is not None and len(reading.models) >= len(whole.names)
    ordered = whole.ordered or listed
    runs = [int((~np.isnan(column)).sum()) for column in whole.values[:, :, 0].T]
    ranked = not listed and set(whole.ranking) == set(whole.names)
    with naming(whole.source):
        if ranked:
            order = [whole.names.index(name) for name in whole.ranking]
            order = [order[i] for i in first_then_rest(whole.ranking, first)]
        elif ordered:
            order = first_then_rest(whole.names, first)
        else:
            order = _by_runs(whole, first, runs, notes)
        values = _checked(whole.of_models(order), reading)
    names = tuple(whole.names[i] for i in order)

    assumed, doubt = ordered and first is None and not (listed or ranked), None
    if assumed:
        doubt = doubt_of_first(
            values[:, :, 0],
            names,
            seen=whole.against_first,
            variables=whole.has_variables,
            alphabetical=whole.alphabetical,
        )
    elif ordered and not (listed or ranked):
        doubt = doubt_of_inputs(values[:, :, 0], names, order[0], whole.has_variables)
    other = doubt_of_other_items(values[:, :, 0], names, whole.ragged)
    between += [about(whole.source, x) for x in (doubt, other) if x]
    return Table(
        values=values[..., 0] if values.shape[2] == 1 else values,
        names=names,
        order=tuple(order) if ordered else tuple(range(len(order))),
        costs=None if whole.costs is None else whole.costs[order],
        notes=tuple(notes),
        doubts=(*doubts, *between),
        assumed=assumed and doubt is None,
        unordered=not ordered and len({runs[i] for i in order[1:]}) < len(order) - 1,
        next_sample=_next_sample(parts, len(whole.values)),
        output_names=outputs,
    )


def _with_outputs(part: Part, wanted: tuple[str, ...] | None) -> Part:
    if wanted is None or part.output_names in (None, wanted):
        return part
    places = OutputNames(part.output_names, True).places(wanted, part.source, "an earlier table")
    return dataclasses.replace(part, values=part.values[:, :, places], output_names=wanted)


def _are_levels(parts: list[Part], reading: Reading) -> bool:
    if reading.by_level or reading.join or reading.stack or not look_like_levels(parts):
        return bool(reading.by_level)
    if reading.by_level is None:
        return True
    raise InputError(
        "{source}: each file seems to hold a level and the one below it; give {by_level} to read "
        "them so, or {stack} if they are samples of the same two models",
        source=", ".join(part.source for part in parts),
    )


def _joined(parts: list[Part], reading: Reading) -> list[Part]:
    """The parts that are left to stack once those for the same samples are side by side."""
    if reading.stack:
        return parts
    # Beside files of one model each, or of some of them, a table of all is a pilot or a run sheet.
    every = {name.casefold() for part in parts for name in part.names}
    single = [part for part in parts if len(part.names) == 1]
    some = [part for part in parts if len(part.names) < len(every)]
    beside = next((found for found in (single, some) if len(found) > 1), parts)
    by = reading.join
    if by is None:
        keys = collections.Counter(bare(part.ids.name) for part in beside if part.ids)
        key = max(keys, key=keys.__getitem__, default=None)
        beside = [part for part in beside if part.ids and bare(part.ids.name) == key]
        if len({frozenset(map(str.casefold, part.names)) for part in beside}) < 2:
            return parts
        by = next(part.ids.name for part in beside if part.ids)
    elif by != BY_ROW:
        lacking = [p for p in beside if not (p.ids and bare(p.ids.name) == bare(by))]
        if lacking:
            raise InputError(
                "{source}: it has no column {by!r} for {join}", source=lacking[0].source, by=by
            )
    joined = join(beside, by)
    known = {name.casefold() for name in joined.names}
    later = [part for part in parts if part not in beside]
    # A table of further models is joined too.
    more = [p for p in later if not known & set(map(str.casefold, p.names))]
    more = [p for p in more if by == BY_ROW or (p.ids and bare(p.ids.name) == bare(by))]
    if more:
        beside = [part for part in parts if part in beside or part in more]
        joined = join(beside, by)
    return [joined if p is beside[0] else p for p in parts if p is beside[0] or p not in beside]


def _chosen(parts: list[Part], wanted: tuple[str, ...]) -> list[Part]:
    """The models that the user named. Columns are chosen already, but not rows or files."""
    known = dict.fromkeys(name for part in parts for name in (*part.names, *part.columns))
    with naming(", ".join(part.source for part in parts)):
        find_all([*known], [name for name in wanted if not matches([*known], name)])
    chosen = []
    for part in parts:
        here = [name for name in wanted if matches(part.names, name)]
        by_column = any(matches(part.columns, name) for name in wanted)
        # A run sheet has the models' names, which need not be those of the columns chosen before.
        follows = bool(chosen) and part.names == chosen[0].names
        if follows or (by_column and (not here or part.values.shape[2] > 1)):
            chosen.append(part)
        else:
            with naming(part.source):
                chosen.append(part.of_models(find_all(part.names, here or wanted)))
    return chosen


def _by_runs(whole: Part, first: str | None, runs: list[int], notes: list[str]) -> list[int]:
    """An order for models that have none: the high-fidelity one, then by their runs."""
    if first is None:
        high = [i for i, name in enumerate(whole.names) if fidelity(name) == HIGH]
        if len(high) != 1:
            raise InputError(
                "it does not say which of {names} is the high-fidelity model; name it with "
                "{high_fidelity}",
                names=", ".join(whole.names),
            )
        first = whole.names[high[0]]
        notes.append(f"{whole.source}: {first} was taken for the high-fidelity model, by its name")
    head, *rest = first_then_rest(whole.names, first)
    levels = [fidelity(name) for name in whole.names]
    return [head, *sorted(rest, key=lambda i: (runs[i], -(levels[i] or 0)))]


def _checked(whole: Part, reading: Reading) -> Float[np.ndarray, "samples models outputs"]:
    """The rows that hold a run."""
    values = whole.values
    if len(whole.names) > len(values) and reading.models is None and reading.strict:
        raise ValueError(
            f"it has {len(whole.names)} columns of models but only {len(values)} rows; a table "
            "needs a row per sample, so add samples or transpose it"
        )
    empty = np.isnan(values[:, :, 0])
    if empty[:, 0].all():
        raise ValueError(f"the high-fidelity model, {whole.names[0]}, has no runs")
    unused = np.logical_and.reduce(list(empty.T))
    return values[~unused] if unused.any() and not reading.all_rows else values


def _next_sample(parts: list[Part], rows: int) -> int:
    numbers = [part.ids.keys for part in parts if part.ids and part.ids.keys.dtype != object]
    # Beyond 2⁵³ an id is a seed or a hash, and numbers after it could not be told apart.
    return int(max([rows, *(keys[keys < 2**52].max(initial=0) for keys in numbers)])) + 1
