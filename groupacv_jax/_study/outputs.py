"""The names of a study's outputs, by which models that order them differently are matched."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .._sampling.counts import Stream
from .._store.store import NoStore
from .._tables.outputs import OutputNames, listed
from .earlier import Earlier
from .ledger import Indices, Ledger

Values = Float[np.ndarray, "samples *outputs"]


class StudyOutputs:
    """Values are kept in the order in which they first came, and are read in that of model 0.

    The two differ only if a cheaper model ran first and has another order, as it may under `jit`,
    which sorts a dict. The store's manifest holds both.
    """

    def __init__(self, store: NoStore, planned: tuple[str, ...] | None = None) -> None:
        """Known moments fix the order, if they have `planned` names."""
        self._store, self.planned = store, planned
        #: The names as `kept` and as `model 0` gave them, and whether any values came `unnamed`
        #: and any were `reordered`.
        self.state: dict[str, Any] = store.manifest.study.get("outputs", {})
        if not self.state and store.extents():
            self.state = {"unnamed": True}

    @property
    def names(self) -> tuple[str, ...] | None:
        """In the order of the result."""
        return self.planned or tuple(self.state.get("model 0", self.state.get("kept", ()))) or None

    def arranged(
        self, values: Values, own: OutputNames | None, model: int | None, whose: str
    ) -> Values:
        """The `values` as they are kept. `save` makes lasting what they have shown."""
        if (own is None and self.state.get("unnamed")) or np.isnan(values).all():
            return values
        state: dict[str, Any] = self.state | ({"unnamed": True} if own is None else {})
        if own is not None:
            planned = own.places(self.planned or own.names, whose, "the plan or the statistic")
            state.setdefault("kept", list(own.names))
            places = own.places(state["kept"], whose, "the study so far")
            values = values.reshape(len(values), -1)[:, places]
            if model == 0 and "model 0" not in state:
                if set(own.names) != set(state["kept"]):
                    state["kept"] = list(own.names)
                state["model 0"] = list(own.names)
            if np.any(np.diff([places, planned]) < 0):
                state["reordered"] = True
        if state.get("unnamed") and state.get("reordered"):
            raise ValueError(
                f"Some runs name their outputs {listed(state['kept'])} in different orders, and "
                f"others give no names, so their order cannot be told. It showed in {whose}. Give "
                "names for all runs, or the same order for all."
            )
        self.state = state
        return values

    def of_earlier(self, earlier: Earlier) -> Earlier:
        own = None if earlier.outputs is None else OutputNames(earlier.outputs, headings=True)
        runs = self.arranged(earlier.table.reshape(-1, *earlier.table.shape[2:]), own, None, "runs")
        return dataclasses.replace(earlier, table=runs.reshape(earlier.table.shape))

    def save(self) -> None:
        study = self._store.manifest.study
        if "kept" in self.state and study.get("outputs") != self.state:
            study["outputs"] = self.state
            self._store.commit()


class OrderedLedger(Ledger):
    """It is given values as they are kept, and gives them in the order of the result."""

    def __init__(self, outputs: StudyOutputs, folder: Path | None = None) -> None:
        super().__init__(folder)
        self._order = outputs

    def as_kept(self, source: Stream, model: int, samples: Indices) -> Values:
        values = np.empty((len(samples), self.outputs))
        super()._fill(values, source, model, samples)
        return values

    def _fill(self, values: Values, source: Stream, model: int, samples: Indices) -> None:
        super()._fill(values, source, model, samples)
        state = self._order.state
        if "kept" in state and (state.get("reordered") or self._order.planned):
            kept = OutputNames(tuple(state["kept"]), headings=True)
            values[:] = values[:, kept.places(self._order.names or (), "The store", "the plan")]
