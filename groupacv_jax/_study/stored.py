"""The runs in a store, read without the sampler or the models that made them."""

import functools
from typing import Any

import numpy as np

from .._inference.result import Estimate
from .._sampling.counts import evenly_spread, extents, runs_in
from .._statistics.argument import StatisticLike
from .._statistics.mean import Mean
from .._store.store import Store
from .chosen import Chosen
from .earlier import Earlier
from .evidence import Evidence
from .level_result import estimate_of
from .levels import Levels, levels_in, limit_of
from .outputs import OrderedLedger, StudyOutputs
from .result import warn_of_failures


class StoredRuns:
    """It takes no lock and changes nothing, so the study may be running."""

    def __init__(self, path: Any) -> None:
        store = Store(path, 0)
        self._outputs = StudyOutputs(store)
        self._ledger = OrderedLedger(self._outputs)
        self.names, self.models = store.manifest.names, store.manifest.models
        self._counts, self._shape = store.extents(), ()
        self._evaluations = runs_in(self._counts, self.models)
        self._choices = [x for _, x in sorted(store.choices.items()) if x.stream in self._counts]
        self._levels = any(x.request["method"] == Levels.method for x in store.manifest.stages)
        self._pool = store.manifest.study.get("pool")
        arrays = store.earlier()
        earlier = None if arrays is None else Earlier.from_stored(arrays, store.lasting, None)
        for batch in earlier.batches() if earlier else ():
            self._ledger.add(batch)
        for batch in store.batches():
            self._ledger.add(batch)
            self._shape = self._shape if batch.failed.all() else batch.values.shape[1:]
        for source, stops in extents(self._counts).items():
            for model, stop in stops.items():
                self._evaluations[model] -= np.diff(self._ledger.missing(source, model, stop)).sum()
        self._counts |= earlier.counts if earlier else {}
        self.outputs = self._ledger.outputs
        if not self.outputs:
            raise store.refusal("holds no run that succeeded", "Make some runs first.")

    def estimate(self, statistic: StatisticLike, costs: np.ndarray | None) -> Estimate:
        evidence = Evidence(
            statistic=statistic,
            models=self.models,
            shape=() if self.outputs == 1 else self._shape or (self.outputs,),
            tables=functools.partial(self._ledger.tables, evenly_spread(self._counts)),
            streams=evenly_spread(self._counts),
            chosen=Chosen(self._ledger, self._choices),
            pool=self._pool,
            output_names=self._outputs.names,
        )
        failures = self._ledger.failures(self._counts, self.models)
        warn_of_failures(failures)
        if self._levels:
            if statistic is not Mean:
                raise ValueError("This store is from multilevel, which estimates only a mean.")
            count = levels_in(self._evaluations - failures)
            return estimate_of(limit_of(evidence, count), costs, self._evaluations, failures)
        return evidence.runs.estimate(
            evidence.fit,
            costs,
            cost=None if costs is None else float(self._evaluations @ costs),
            evaluations=self._evaluations,
            failures=failures,
            models=self.names and tuple(self.names),
        )
