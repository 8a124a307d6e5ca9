"""A study's samples as inference knows them: by ids, from which their units and inputs follow."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Int

from .._inference.design import PLACE_BITS, Coordinates, Design, Ids
from .._inference.learning import draws_of
from .._sampling.counts import Stream, is_candidates, is_points
from .._sampling.inputs import Inputs
from .._sampling.points import SCRAMBLES
from .._sampling.streams import Sources
from .earlier import Earlier
from .ledger import Indices


class Addresses:
    """An id is the source's number among these `streams`' sources, and then the sample's place."""

    def __init__(
        self, streams: Iterable[Stream], earlier: Earlier | None, pool: int | None
    ) -> None:
        self._sources, self._pool = sorted({stream.source for stream in streams}), pool
        # Choosing among points undoes their balance, so chosen ones are taken as independent.
        points = [is_points(x) and not (pool or is_candidates(x)) for x in self._sources]
        self._points, self._earlier = np.array(points, bool), earlier and earlier.design
        #: For the sources of earlier runs, by their number, the units of their samples.
        self._given: dict[int, Ids] = {}
        if earlier is not None and (units := earlier.design.units) is not None:
            units = np.where(units < 0, -1, units + SCRAMBLES * len(self._sources))
            own = (x for x in earlier.sources() if self.has(x[0]))
            self._given = {self._sources.index(x.source): units[rows] for x, rows in own}

    def has(self, stream: Stream) -> bool:
        return stream.source in self._sources

    def ids(self, stream: Stream, samples: Indices) -> Ids:
        """A source that is new here gets the next number."""
        if not self.has(stream):
            self._sources.append(stream.source)
        return samples + (self._sources.index(stream.source) << PLACE_BITS)

    def roles(self, ids: Ids) -> Int[np.ndarray, " samples"]:
        return np.array([source.role for source in self._sources])[ids >> PLACE_BITS]

    def split(self, ids: Ids) -> Iterator[tuple[Stream, Indices]]:
        """Each source with its samples."""
        numbers, samples = np.divmod(ids, 2**PLACE_BITS)
        return ((self._sources[k], samples[numbers == k]) for k in np.unique(numbers))

    def design(self, sources: Sources | None, surrogate: bool) -> Design:
        """With `sources`, it gives the inputs too."""
        points, clusters = bool(self._points.any()), None
        if self._given and self._earlier:
            clusters = np.zeros(1 + max(x.max() for x in self._given.values()), int)
        known = {
            "units": self._units if points or self._given else None,
            "clusters": clusters if self._earlier and self._earlier.clustered else None,
            "points": points,
            "pool": self._pool,
        }
        if sources is None:
            return Design(**known)
        # Earlier runs have inputs, but no point of the cube that those came from.
        cube = isinstance(sources.sampler, Inputs) and not (sources.given or self._pool)

        def inputs(ids: Ids) -> Coordinates:
            order = np.argsort(ids, kind="stable")
            parts = [sources.numbers(*each, cube) for each in self.split(ids[order])]
            return np.concatenate(parts)[np.argsort(order)]

        draws = None if cube else draws_of(sources)
        return Design(**known, inputs=inputs, surrogate=surrogate, draws=draws)

    def _units(self, ids: Ids) -> Ids:
        numbers, samples = np.divmod(ids, 2**PLACE_BITS)
        units = np.where(self._points[numbers], numbers * SCRAMBLES + ids % SCRAMBLES, -1)
        for number, given in self._given.items():
            units[numbers == number] = given[samples[numbers == number]]
        return units
