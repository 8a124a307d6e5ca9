"""When surrogates can be learnt, and the design of a table whose inputs are given."""

import dataclasses
import itertools
from typing import Any

from .._core.errors import InputError
from .._sampling.counts import DRAWS, Stream
from .._sampling.independence import warn_unless_drawn_alike
from .._sampling.streams import Sources
from .._statistics.definition import AbstractDefinition
from .columns import RowDesign
from .design import Design
from .surrogates import MOST_COLUMNS, MOST_INPUTS


def obstacle_to_surrogates(definition: AbstractDefinition, inputs: int) -> str | None:
    if not (definition.smooth and definition.traceable):
        return f"the {definition.name} is about a tail, and only means and spreads have one"
    if inputs > MOST_INPUTS:
        return f"an input has {inputs:,} numbers, and the limit is {MOST_INPUTS}"
    return None


def fits_outputs(definition: AbstractDefinition, asked: bool | None) -> bool:
    if definition.columns > MOST_COLUMNS and asked:
        refuse_surrogates(
            f"the {definition.name} needs {definition.columns:,} for each model, and the limit is "
            f"{MOST_COLUMNS}; return fewer outputs"
        )
    return definition.columns <= MOST_COLUMNS


def refuse_surrogates(obstacle: str) -> None:
    raise InputError("No surrogate can be learnt from the inputs, since {why}.", why=obstacle)


def check_sampler_for_surrogates(definition: AbstractDefinition, sources: Sources) -> None:
    obstacle = obstacle_to_surrogates(definition, sources.probe.table().shape[1])
    if not sources.repeatable:
        obstacle = "sampler gives other inputs each time for the same key; draw from that key"
    if obstacle:
        refuse_surrogates(obstacle)


def draws_of(sources: Sources) -> Any:
    """`Design.draws`."""
    return lambda: (sources.page(Stream((), DRAWS), page).table() for page in itertools.count())


def design_of_table(
    run_inputs: Any,
    sampler: Any,
    rows: int,
    definition: AbstractDefinition,
    known_moments: bool,
    chosen: RowDesign,
) -> Design:
    if run_inputs is None and sampler is None:
        return chosen.design()
    if run_inputs is None or sampler is None:
        raise InputError(
            "A surrogate needs both {run_inputs}, to learn from, and {sampler}, to find its own "
            "mean. Give both, or neither."
        )
    if known_moments:
        refuse_surrogates("known moments fix the weights")
    if chosen.clustered or chosen.pool is not None:
        refuse_surrogates("the rows come in clusters, or are a finite pool")
    sources = Sources(sampler, 0, 1)
    inputs = sources.probe.read_alike(run_inputs, rows)
    table = inputs.table()
    if obstacle := obstacle_to_surrogates(definition, table.shape[1]):
        refuse_surrogates(obstacle)
    fits_outputs(definition, True)
    sources.check_independence()
    if chosen.chances is None:
        warn_unless_drawn_alike(inputs, sources.reference_page())
    return dataclasses.replace(
        chosen.design(),
        inputs=lambda ids: table[ids],
        draws=draws_of(sources),
        surrogate=True,
        ordered=True,
    )
