"""`runs=` and `run_inputs=`: runs that were made before the study."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._core.errors import InputError, naming
from .._inference.columns import DesignColumns, RowDesign
from .._inference.combine import read_table, survey
from .._inference.patterns import pattern_codes
from .._sampling.counts import EARLIER, Counts, Stream
from .._sampling.samples import Samples
from .._store.batches import Finished
from .._tables.names import matches
from .._tables.values import read_values
from .names import ModelNames


@dataclasses.dataclass(frozen=True, eq=False)
class Earlier:
    """The rows of each pattern of holes are a source of their own."""

    table: Float[np.ndarray, "samples models *outputs"]
    inputs: Samples | None = None
    design: RowDesign = dataclasses.field(default_factory=RowDesign)
    outputs: tuple[str, ...] | None = None

    def sources(self) -> Iterator[tuple[Stream, Int[np.ndarray, " rows"]]]:
        """The models that ran, with the source's role, and its rows of the table."""
        codes = np.concatenate(pattern_codes(self.table.reshape(*self.table.shape[:2], -1)))
        # Cheap models may run on a source's first rows alone, and the table may have been sorted.
        order = np.random.default_rng(0).permutation(len(codes))
        unique, first = np.unique(codes, return_index=True)
        for k, code in enumerate(unique[np.argsort(first)].tolist()):
            if models := tuple(m for m in range(self.table.shape[1]) if code >> m & 1):
                yield Stream(models, EARLIER - k), order[codes[order] == code]

    @property
    def counts(self) -> Counts:
        return {stream: len(rows) for stream, rows in self.sources()}

    def batches(self) -> Iterator[Finished]:
        for stream, rows in self.sources():
            for model in stream.models:
                yield Finished(stream.source, model, np.arange(len(rows)), self.table[rows, model])

    def stored(self, lasting: list[int]) -> dict[str, np.ndarray]:
        """What a store keeps, with its models in their `lasting` order."""
        assert self.inputs is not None
        columns = {f"input{i}": column for i, column in enumerate(self.inputs.columns())}
        return {"values": self.table[:, np.argsort(lasting)]} | columns

    @classmethod
    def from_stored(
        cls, arrays: Mapping[str, np.ndarray], lasting: list[int], like: Samples | None
    ) -> "Earlier":
        stored = arrays["values"]
        table = np.full((len(stored), len(lasting), *stored.shape[2:]), np.nan)
        table[:, : stored.shape[1]] = stored
        columns = [arrays[f"input{i}"] for i in range(len(arrays) - 1)]
        return cls(table[:, lasting], None if like is None else like.with_columns(columns))

    def same_as(self, other: "Earlier") -> bool:
        if self.inputs is None or other.inputs is None:
            return False
        same = map(np.array_equal, self.inputs.columns(), other.inputs.columns())
        return np.array_equal(self.table, other.table, equal_nan=True) and all(same)


def read_earlier(runs: Any, run_inputs: Any, models: ModelNames, like: Samples) -> Earlier | None:
    """`like` has some of the sampler's inputs."""
    if runs is None and run_inputs is not None:
        raise InputError("{run_inputs} are the inputs of {runs}, so give those too.")
    if runs is None:
        return None
    table, design, outputs = _read_runs(runs, models)
    if run_inputs is None:
        return Earlier(table, None, design, outputs)
    if design:
        raise InputError(
            "{runs} had unequal chances or come in clusters, so no model can be added on their "
            "inputs. Leave {run_inputs} out."
        )
    return Earlier(table, like.read_alike(run_inputs, len(table)), outputs=outputs)


def _read_runs(
    runs: Any, models: ModelNames
) -> tuple[Float[np.ndarray, "samples models *outputs"], RowDesign, tuple[str, ...] | None]:
    """The table with a column for each model: by name if both have names, and else in order."""
    count = models.count
    with naming("runs"):
        columns, planned = DesignColumns(runs), models.names[0] if models.names else None
        given, design = columns.read(read_values(columns.values, models=count, planned=planned))
        table, shape = read_table(given.values)
        ragged = survey(table)[1]
    if ragged is not None:
        raise InputError(
            "{runs}[{row}, {column}] has some outputs and lacks others. Set all of that run's "
            "outputs to NaN.",
            row=ragged[0],
            column=ragged[1],
        )
    if given.names is not None and models.names is not None:
        # A label that is no model's name is left for `number` to refuse.
        found = [(matches(models.names, label), label) for label in given.names]
        numbers = [places[0] if places else models.number("runs", x) for places, x in found]

        def placed(part: np.ndarray) -> np.ndarray:
            whole = np.full((len(part), count, *part.shape[2:]), np.nan)
            whole[:, numbers] = part
            return whole

        table, chances = placed(table), None if design.chances is None else placed(design.chances)
        design = dataclasses.replace(design, chances=chances)
    elif table.shape[1] != count:
        raise InputError(
            "{runs} has {given} models, but {models} has {count}. Give a column for each, with NaN "
            "where it did not run, or give names to both.",
            given=table.shape[1],
            count=count,
        )
    table = np.asarray(table, float).reshape(*table.shape[:2], *(shape or (1,)))
    return table, dataclasses.replace(design, pool=None), given.outputs
