"""The runs of a study that had unequal chances, and what each run then stands for.

Evenly spread runs and waves are weighted together by Veach's balance heuristic: a sample counts for
one over the density with which any of them would have drawn it.
"""

import collections
import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from .._inference.design import Ids
from .._inference.rows import Source, Table
from .._sampling.choices import Choice, Region
from .._sampling.counts import Stream
from .._statistics.observed import Pattern
from .addresses import Addresses
from .earlier import Earlier
from .ledger import Indices, Ledger

#: A wave is read again in tables of this many values.
_CHUNK_CELLS = 2**17

#: A source, some of its samples, some models, and their values there.
Piece = tuple[Stream, Indices, Pattern, Table]
#: Samples, and how many evenly spread runs each stands for.
Weights = tuple[Ids, Float[np.ndarray, " samples"]]


@dataclasses.dataclass(frozen=True, eq=False)
class Chosen:
    ledger: Ledger
    choices: Sequence[Choice]
    #: Earlier runs, if they come with chances.
    earlier: Earlier | None = None

    def __bool__(self) -> bool:
        return bool(self.choices) or self.earlier is not None

    @property
    def streams(self) -> list[Stream]:
        return [choice.root for choice in self.choices] + [
            *(self.earlier.counts if self.earlier else ())
        ]

    @property
    def waves(self) -> list[Choice]:
        return [choice for choice in self.choices if choice.region is None]

    @property
    def can_look(self) -> bool:
        """A look's chances are those among evenly spread runs, so it cannot join other weights."""
        return not self.waves and self.earlier is None

    @property
    def looks(self) -> list[Choice]:
        return list(self.choices) if self.can_look else []

    def completed(self, piece: Piece) -> Piece:
        """Some evenly spread samples, with the runs that were chosen among them.

        A run is left out if it lacks the cheaper one that the chosen runs are compared with.
        """
        source, samples, models, table = piece
        for step in self.waves:
            if step.stream.models[0] in models:
                failed = np.isnan(table[:, models.index(step.stream.models[0]), 0])
                table[np.ix_(failed, np.isin(models, [m for m, _ in step.later]))] = np.nan
        if not self.looks:
            return piece
        region, looks = self.looks[0].region, [x for x in self.looks if x.root == source]
        assert region is not None
        wider = tuple(sorted({*models, *(m for look in looks for m in look.stream.models)}))
        whole = np.full((len(table), len(wider), table.shape[2]), np.nan)
        whole[:, np.isin(wider, models)] = table
        for look in looks:
            self._fill(whole, samples, wider, look)
        unknown = np.ones(len(table), bool)
        if region.model in wider:
            unknown = np.isnan(whole[:, wider.index(region.model), 0])
        whole[np.ix_(unknown, np.isin(wider, region.dearer))] = np.nan
        return source, samples, wider, whole

    def pieces(self) -> Iterator[Piece]:
        """The samples that are not among the evenly spread ones."""
        for stream, samples, table in (
            self.ledger.tables(self.earlier.counts) if self.earlier else ()
        ):
            yield stream.source, samples, stream.models, table
        for root in dict.fromkeys(choice.root for choice in self.waves):
            steps = [choice for choice in self.waves if choice.root == root]
            models = tuple(sorted(m for step in steps for m in step.stream.models))
            rows = max(_CHUNK_CELLS // (len(models) * self.ledger.outputs), 1)
            for start in range(0, len(steps[0].samples), rows):
                samples = steps[0].samples[start : start + rows]
                table = np.full((len(samples), len(models), self.ledger.outputs), np.nan)
                for step in steps:
                    self._fill(table, samples, models, step)
                yield root, samples, models, table

    def _fill(self, table: Table, samples: Indices, models: Pattern, choice: Choice) -> None:
        _, rows, places = np.intersect1d(samples, choice.samples, True, return_indices=True)
        for model in choice.stream.models if len(rows) else ():
            values = self.ledger.values(choice.stream.source, model, places)
            told = ~np.isnan(values[:, 0])
            table[rows[told], models.index(model)] = values[told]

    def chances(
        self, addresses: Addresses, source: Source, pool: int | None
    ) -> Callable[[Ids, int], Float[np.ndarray, " samples"]]:
        """`Design.chances` for all the rows of `source`. An evenly spread run's is one."""
        runs = collections.Counter[int]()
        for rows in source():
            runs.update(dict.fromkeys(rows.models, len(rows.values)))
        if self.looks:
            found = _in_strata(self.looks, source)
        else:
            blocks = {m: [*self._waves(addresses, m), *self._earlier(addresses, m)] for m in runs}
            found = {model: _joined(each) for model, each in blocks.items() if each}

        def chances(ids: Ids, model: int) -> Float[np.ndarray, " samples"]:
            weights, total = np.ones(len(ids)), runs[model]
            if model in found:
                own, special = found[model]
                places = np.minimum(np.searchsorted(own, ids), len(own) - 1)
                weights = np.where(own[places] == ids, special[places], 1)
                total += special.sum() - len(own)
            return 1 / weights if pool is None else np.minimum(total / pool / weights, 1)

        return chances

    def exact_chances(self, addresses: Addresses) -> Callable[[Ids, int], np.ndarray]:
        """`Design.chances` that are `exact`, if the choices are one wave and nothing else."""
        steps = {step.stream.models[0]: step for step in self.waves}

        def chances(ids: Ids, model: int) -> Float[np.ndarray, " samples"]:
            step = steps[model]
            values = self.ledger.values(step.stream.source, model, np.arange(len(step.samples)))
            places = np.searchsorted(addresses.ids(step.root, step.samples), ids)
            return step.densities[places] * np.mean(~np.isnan(values[:, 0]))

        return chances

    def _waves(self, addresses: Addresses, model: int) -> Iterator[Weights]:
        """Each wave has its share of the evenly spread runs, and that share of the estimate."""
        told = {}
        for k, step in enumerate(self.waves):
            if model in step.stream.models:
                values = self.ledger.values(step.stream.source, model, np.arange(len(step.samples)))
                told[k] = ~np.isnan(values[:, 0])
        ids, weights, runs = [], [], sum(map(np.count_nonzero, told.values()))
        for k, ran in told.items() if runs else ():
            step, share = self.waves[k], np.count_nonzero(ran) / runs
            even = share * sum(len(samples) for _, samples, _ in step.even)
            ids.append(addresses.ids(step.root, step.samples[ran]))
            weights.append(share / (step.densities[ran] * ran.mean() + even))
            for source, samples, densities in step.even if share else ():
                if addresses.has(source):
                    ids.append(addresses.ids(source, samples))
                    weights.append(share**2 / (densities * ran.mean() + even))
        if runs:
            unique, inverse = np.unique(np.concatenate(ids), return_inverse=True)
            yield unique, np.bincount(inverse, np.concatenate(weights))

    def _earlier(self, addresses: Addresses, model: int) -> Iterator[Weights]:
        chances = None if self.earlier is None else self.earlier.design.chances
        if self.earlier is None or chances is None:
            return
        own = [(x, rows) for x, rows in self.earlier.sources() if model in x.models]
        if own:
            ids = [addresses.ids(stream, np.arange(len(rows))) for stream, rows in own]
            yield np.concatenate(ids), 1 / chances[np.concatenate([x for _, x in own]), model]


def _joined(blocks: list[Weights]) -> Weights:
    """Each block counts as its effective number of runs, by Kish's formula."""
    ids = np.concatenate([ids for ids, _ in blocks])
    weights, order = np.concatenate([w * w.sum() / (w @ w) for _, w in blocks]), np.argsort(ids)
    return ids[order], weights[order]


def _in_strata(looks: list[Choice], source: Source) -> dict[int, Weights]:
    """A model's runs in the region stand for as much as the cheap model's many runs put there."""
    region: Region = looks[0].region  # pyright: ignore
    inside, outside = collections.defaultdict(list), collections.Counter[int]()
    for rows in source():
        if region.model in rows.models:
            within = region.holds(rows.values[:, rows.models.index(region.model)])
            for model in rows.models:
                inside[model].append(rows.ids[within])  # pyright: ignore
                outside[model] += int(np.count_nonzero(~within))
    ids = {model: np.sort(np.concatenate(each)) for model, each in inside.items()}
    odds = len(ids[region.model]) / outside[region.model]
    looked = {m for look in looks for m in look.stream.models if len(ids.get(m, ()))}
    return {
        m: (ids[m], np.full(len(ids[m]), odds * max(outside[m], 1) / len(ids[m]))) for m in looked
    }
