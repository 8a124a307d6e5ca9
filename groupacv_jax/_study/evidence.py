"""What some of a study's runs show. Policies see the values through this alone."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .._core.inputs import Precision
from .._inference.design import Design
from .._inference.errors import Fit
from .._inference.patterns import by_pattern
from .._inference.rows import Rows
from .._inference.runs import Runs
from .._sampling.counts import Stream
from .._sampling.keys import generator
from .._sampling.streams import Sources
from .._statistics.argument import StatisticLike
from .._statistics.base import AbstractStatistic, Known
from .._statistics.observed import Pattern
from .addresses import Addresses
from .chosen import Chosen
from .earlier import Earlier
from .ledger import Ledger


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Evidence:
    statistic: StatisticLike
    models: int
    shape: tuple[int, ...]
    #: As `Ledger.tables` gives them.
    tables: Callable[[], Iterator[Any]]
    #: Their streams.
    streams: Iterable[Stream]
    #: The inputs, where they are at hand, and whether to learn surrogates from them.
    sources: Sources | None = None
    surrogate: bool = False
    known_means: Known = None
    known_variances: Known = None
    precision: Precision = "double"
    output_names: tuple[str, ...] | None = None

    #: The runs that had unequal chances, which are not among the `tables`.
    chosen: Chosen = dataclasses.field(default_factory=lambda: Chosen(Ledger(), ()))
    earlier: Earlier | None = None
    #: How many rows there are, if the samples are drawn from a pool.
    pool: int | None = None

    @functools.cached_property
    def addresses(self) -> Addresses:
        return Addresses([*self.streams, *self.chosen.streams], self.earlier, self.pool)

    def source(self, labelled: bool = False) -> Iterator[Rows]:
        """With `labelled`, streams that differ in their role alone are kept apart."""
        even = ((x.source, samples, x.models, table) for x, samples, table in self.tables())
        pieces = itertools.chain(map(self.chosen.completed, even), self.chosen.pieces())
        for source, samples, models, table in pieces:
            label, ids = source.role if labelled else 0, self.addresses.ids(source, samples)
            if np.isnan(table[:, :, 0]).any():
                yield from by_pattern(table, models, label, ids)()
            else:
                yield Rows(models, table, label, ids)

    @functools.cached_property
    def design(self) -> Design:
        design = self.addresses.design(self.sources, self.surrogate)
        if not self.chosen:
            return design
        chances = self.chosen.chances(self.addresses, self.source, self.pool)
        return dataclasses.replace(design, chances=chances)

    def runs_for(self, statistic: StatisticLike, labelled: bool = False) -> Runs:
        knowns = {"known_means": self.known_means, "known_variances": self.known_variances}
        knowns = {} if isinstance(statistic, AbstractStatistic) else knowns
        # A copy has no cached `runs`. In a cycle with those, a round's samples would outlive it.
        source = functools.partial(dataclasses.replace(self).source, labelled)
        options: Any = knowns | {"design": self.design, "output_names": self.output_names}
        return Runs(statistic, source, self.models, self.shape, **options)

    @functools.cached_property
    def runs(self) -> Runs:
        return self.runs_for(self.statistic)

    @functools.cached_property
    def even(self) -> "Evidence":
        """That of the evenly spread runs alone, on which plans rest."""
        return dataclasses.replace(self, chosen=Chosen(Ledger(), ())) if self.chosen else self

    @property
    def last_wave(self) -> Runs:
        """Its runs alone, with all that is fitted to those before it."""
        steps = [x for x in self.chosen.waves if x.root == self.chosen.waves[-1].root]
        before = dataclasses.replace(self.chosen, choices=self.chosen.choices[: -len(steps)])
        wave = Chosen(self.chosen.ledger, steps)
        own = dataclasses.replace(self, tables=lambda: iter(()), chosen=wave)
        chances = wave.exact_chances(own.addresses)
        return Runs(
            self.statistic,
            own.source,
            self.models,
            self.shape,
            design=dataclasses.replace(own.design, chances=chances, exact=True),
            output_names=self.output_names,
            pilot=dataclasses.replace(self, chosen=before).runs,
        )

    def uniform(self, stream: Stream) -> float:
        """A random number that depends only on the study's key and on this stream's role."""
        assert self.sources is not None
        return generator(self.sources.key(stream.source, 0)).random()

    @property
    def sizes(self) -> dict[Pattern, int]:
        return self.even.runs.sizes

    @property
    def runs_to_join(self) -> float:
        return self.runs.runs_to_join

    @property
    def few_events(self) -> bool:
        return self.even.runs.few_events

    @property
    def fit(self) -> Fit:
        return self.runs.pooled

    def moments(self, costs: np.ndarray, separable: bool, shares: Any = None) -> AbstractStatistic:
        return self.even.runs.moments(
            costs, precision=self.precision, separable=separable, shares=shares
        )

    @property
    def shares_left(self) -> np.ndarray:
        return self.even.runs.shares_left

    @functools.cached_property
    def without_surrogates(self) -> "Evidence":
        return dataclasses.replace(self, surrogate=False) if self.surrogate else self
