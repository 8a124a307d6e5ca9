"""The address of a sample, and how many samples of each stream a study holds.

A sample's address is its *source* and its index there. A source is an endless sequence of inputs.
"""

import collections
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._statistics.observed import Pattern

#: The roles of sources whose inputs are the same whichever models run on them. Stores hold these
#: numbers. A plan's streams have the roles 0, 1, … for each set of models.
PILOT, TIMING, PROBE, DRAWS = -1, -2, -3, -4
#: Sobol points have this role and those below it, down to `EARLIER`, each with its own scrambles.
POINTS = -5
#: Runs made before the study have this role and those below it, one for each pattern of holes.
EARLIER = -1000
#: The candidates of waves have the roles from this one down if they are Sobol points.
_SOBOL_CANDIDATES = -200
#: If they are independent, they have the roles from this one up.
_CANDIDATES = 2**19
#: The samples of a `Choice` have this role and those above it.
CHOSEN = 2**20


class Stream(NamedTuple):
    """The start of a source, on each sample of which `models` run."""

    models: Pattern
    role: int = 0

    @property
    def source(self) -> "Stream":
        return self if 0 <= self.role < CHOSEN else Stream((), self.role)


#: How many samples of each stream. Streams that have one source overlap.
Counts = dict[Stream, int]


def is_points(stream: Stream) -> bool:
    return EARLIER < stream.role <= POINTS


def candidates_of(role: int, points: bool) -> Stream:
    """The source of a wave whose first choice has this `role`."""
    if points and _SOBOL_CANDIDATES - (role - CHOSEN) > EARLIER:
        return Stream((), _SOBOL_CANDIDATES - (role - CHOSEN))
    return Stream((), _CANDIDATES + role - CHOSEN)


def is_candidates(stream: Stream) -> bool:
    return EARLIER < stream.role <= _SOBOL_CANDIDATES or _CANDIDATES <= stream.role < CHOSEN


def evenly_spread(counts: Mapping[Stream, int]) -> Counts:
    return {stream: count for stream, count in counts.items() if stream.role < CHOSEN}


def renumbered(stream: Stream, numbers: Sequence[int]) -> Stream:
    return Stream(tuple(sorted(numbers[model] for model in stream.models)), stream.role)


def extents(counts: Mapping[Stream, int]) -> dict[Stream, dict[int, int]]:
    """For each source, how far into it each model runs."""
    found: dict[Stream, dict[int, int]] = {}
    for stream, count in sorted(counts.items()):
        for model in stream.models if count else ():
            stops = found.setdefault(stream.source, {})
            stops[model] = max(stops.get(model, 0), count)
    return found


def segments(counts: Mapping[Stream, int]) -> Iterator[tuple[Stream, range]]:
    """The samples on which just the same models run, with those models and the source's role."""
    for source, stops in extents(counts).items():
        for start, stop in itertools.pairwise(sorted({0, *stops.values()})):
            models = tuple(sorted(model for model, n in stops.items() if n >= stop))
            yield Stream(models, source.role), range(start, stop)


def by_group(counts: Mapping[Stream, int]) -> collections.Counter[Pattern]:
    total = collections.Counter[Pattern]()
    for stream, samples in segments(counts):
        total[stream.models] += len(samples)
    return total


def runs_in(counts: Mapping[Stream, int], models: int) -> Int[np.ndarray, " models"]:
    runs = np.zeros(models, int)
    for stops in extents(counts).values():
        runs[list(stops)] += list(stops.values())
    return runs


def pilot_of(counts: Mapping[Stream, int]) -> tuple[Pattern, int]:
    """The pilot's models and size."""
    return next(((s.models, n) for s, n in counts.items() if s.role == PILOT), ((), 0))


def with_pilot(counts: Mapping[Stream, int], models: Pattern, size: int) -> Counts:
    others = {stream: count for stream, count in counts.items() if stream.role != PILOT}
    return others | ({Stream(models, PILOT): size} if size else {})
