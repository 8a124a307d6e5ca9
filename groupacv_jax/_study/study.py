"""The state of a study: its runs so far, what they cost, and the store's record of its rounds."""

import collections
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._core.errors import InputError
from .._core.inputs import Precision
from .._inference.patterns import by_pattern, pattern_codes
from .._inference.runs import Runs
from .._inference.samples import Table
from .._statistics.base import AbstractStatistic, Known
from .._statistics.definition import StatisticLike, read_definition
from .._statistics.observed import Pattern
from .._statistics.wrapped import is_wrapped, unwrapped
from .inputs import PILOT, Stream
from .manifest import Counts, Stage
from .request import StudyRequest
from .runner import Runner, Usage
from .timing import OVERHEAD, measure_costs

#: Room for rounding where a sum of costs meets the budget.
SLACK = 1 + 1e-12
#: Values that are mostly one number have said little until so many others have been seen,
_LEAST_EVENTS = 5
#: which is looked for among so many first runs of each model.
_MOST_WATCHED = 2**14
#: With `on_failure="skip"`, so many runs are tried to learn the shape of the outputs.
_SHAPE_ATTEMPTS = 16


@dataclasses.dataclass(frozen=True, kw_only=True)
class PilotOptions:
    """What is estimated, and how its moments are learnt if they are not known."""

    statistic: StatisticLike
    pilot: int | None
    unbiased: bool
    known_means: Known
    known_variances: Known
    precision: Precision
    #: Runs made before the study, which are free.
    earlier: Table | None

    @property
    def held(self) -> AbstractStatistic | None:
        """The known moments."""
        return self.statistic if isinstance(self.statistic, AbstractStatistic) else None

    @property
    def later_runs(self) -> int:
        """The runs of model 0 that must follow the pilot."""
        pairwise = not is_wrapped(self.statistic) and read_definition(self.statistic).pairwise
        return self.unbiased * (1 + pairwise)


class Study:
    def __init__(
        self, runner: Runner, costs: Float[np.ndarray, " models"] | None, options: PilotOptions
    ) -> None:
        self.runner, self.store, self.options = runner, runner.store, options
        self.models = tuple(range(len(runner.workers.models)))
        self._given_costs = costs
        #: Whether the costs are seconds, which are measured as the models run.
        self.timed = costs is None
        self._measured: dict[str, Any] | None = None
        #: The samples of each stream that have run, and of each group in the earlier runs.
        self.counts: Counts = {}
        self.free = collections.Counter[Pattern]()
        for models, rows in self._earlier():
            self.free[models] += len(rows)
        self._runs: Runs | None = None
        self._watched: dict[int, list[np.ndarray]] = collections.defaultdict(list)

    @property
    def runs(self) -> Runs:
        """All the values, unless `run` was given another place for them."""
        if self._runs is None:
            self._runs = self._first_runs()
        return self._runs

    def _first_runs(self) -> Runs:
        options, shape = self.options, self.runner.shape
        if shape is None and options.earlier is not None:
            shape = options.earlier.shape[2:]
        elif shape is None and options.held is None:
            cheapest = self.models[-1] if self.timed else int(np.argmin(self.costs))
            shape = self.runner.learn_shape(
                Stream(self.models, PILOT), cheapest, len(self.models) + 1
            )
        statistic = unwrapped(options.statistic, len(self.models), shape or ())
        self.options = dataclasses.replace(options, statistic=statistic)
        runs = self.new_runs(statistic, shape or (read_definition(statistic).outputs,))
        for models, rows in self._earlier():
            self._add(runs, rows, models, 0)
        return runs

    def _earlier(self) -> Iterator[tuple[Pattern, Table]]:
        """The earlier runs, in tables without holes."""
        if self.options.earlier is not None:
            table = self.options.earlier.reshape(*self.options.earlier.shape[:2], -1)
            yield from by_pattern(table, pattern_codes(table))

    def new_runs(self, statistic: StatisticLike, shape: tuple[int, ...]) -> Runs:
        options, shape = self.options, () if shape == (1,) else shape
        knowns = {"known_means": options.known_means, "known_variances": options.known_variances}
        knowns = {} if isinstance(statistic, AbstractStatistic) else knowns
        return Runs(statistic, len(self.models), shape, **knowns)

    def _add(self, runs: Runs, values: Table, models: Pattern, label: int) -> None:
        runs.add(values, models, label)
        for slot, model in enumerate(models):
            if sum(map(len, self._watched[model])) < _MOST_WATCHED and self.options.held is None:
                self._watched[model].append(values[:_MOST_WATCHED, slot].sum(axis=1))

    @property
    def few_events(self) -> bool:
        """Whether model 0 and some cheap model have given hardly anything but one value each."""

        def few(model: int) -> bool:
            values = np.concatenate([np.zeros(0), *self._watched[model]])
            repeats = np.unique(values[~np.isnan(values)], return_counts=True)[1]
            others = repeats.sum() - repeats.max(initial=0)
            return others < min(_LEAST_EVENTS, repeats.max(initial=0))

        return few(0) and any(map(few, self.models[1:]))

    def run(
        self, counts: Counts, whole: float, into: Runs | None = None, labelled: bool = False
    ) -> None:
        """Bring each stream up to its count. `whole` is about what the whole study costs.

        With `labelled`, streams that differ in their role alone are kept apart.
        """
        if pilot_of(self.counts)[1] and pilot_of(counts)[0] not in ((), pilot_of(self.counts)[0]):
            # More models join the pilot, whose samples must be counted once.
            self.counts, self._runs, self.runner.usage = {}, None, Usage(len(self.models))
            self._watched.clear()
        ranges = {stream: range(self.counts.get(stream, 0), n) for stream, n in counts.items()}
        ranges = {stream: samples for stream, samples in ranges.items() if samples}
        if not ranges:
            return
        if self.runner.shape is None:
            self._learn_shape(ranges)
        runs = self.runs if into is None else into

        def sink(stream: Stream, values: Table) -> None:
            self._add(runs, values, stream.models, stream.role if labelled else 0)

        costs = None if self.timed and self._measured is None else self.costs
        self.runner.run(ranges, costs, whole, sink)
        self.counts |= {stream: samples.stop for stream, samples in ranges.items()}

    def _learn_shape(self, ranges: Mapping[Stream, range]) -> None:
        """The first run, where the statistic or the earlier runs say how many outputs it has."""
        stream = max(ranges, key=lambda stream: (len(ranges[stream]), stream))
        unpriced = self.timed and self._measured is None
        model = stream.models[-1 if unpriced else np.argmin(self.costs[list(stream.models)])]
        shape = self.runner.learn_shape(stream, model, min(len(ranges[stream]), _SHAPE_ATTEMPTS))
        earlier, label = self.options.earlier, self.runner.workers.models[model].label
        expected = self.runs.definition.outputs
        if math.prod(shape) != expected:
            source = "the statistic" if earlier is None else "{runs}"
            raise InputError(
                f"{{label}} has {{given}} output(s), but {source} has {{expected}}. Give both for "
                "the same outputs.",
                label=label,
                given=math.prod(shape),
                expected=expected,
            )
        if not self.counts:
            self._runs = None
            self._watched.clear()

    def measure(self, request: StudyRequest, samples: int) -> None:
        """Time the pilot's first `samples` run by run, unless the store has done so."""
        manifest = self.store.manifest
        samples = samples if manifest.measured is None else manifest.measured["pilot"]
        self.run({Stream(self.models, PILOT): samples}, 0)
        if manifest.measured is None:
            most = request.limits(len(self.models))[1]
            manifest.measured = measure_costs(self.runner, request.budget, most)
            manifest.measured["pilot"] = samples
            self.store.commit()
        self._measured = manifest.measured
        usage = self.runner.usage
        # Those first runs were made singly, which can be far slower than in batches.
        self._timed_singly = usage.warm_runs.copy(), usage.warm_nanoseconds.copy()

    @property
    def costs(self) -> Float[np.ndarray, " models"]:
        """The cost of a run of each model. Measured ones follow the runs as they are made."""
        if self._given_costs is not None:
            return self._given_costs
        assert self._measured is not None
        usage, (runs, nanoseconds) = self.runner.usage, self._timed_singly
        later, weight = usage.warm_runs - runs, np.maximum(runs, 1)
        seconds = 1e-9 * (usage.warm_nanoseconds - nanoseconds) + OVERHEAD * later
        return (weight * self._measured["costs"] + seconds) / (weight + later)

    @property
    def evaluations(self) -> Int[np.ndarray, " models"]:
        return self.runner.usage.runs + (0 if self._measured is None else self._measured["runs"])

    @property
    def spent(self) -> float:
        if self._measured is None:
            return float(self.evaluations @ self.costs)
        return float(1e-9 * self.runner.usage.nanoseconds.sum() + self._measured["seconds"])

    def runs_in(self, counts: Mapping[Stream, int]) -> Int[np.ndarray, " models"]:
        runs = np.zeros(len(self.models), int)
        for stream, count in counts.items():
            runs[list(stream.models)] += count
        return runs

    def cost_with(self, counts: Mapping[Stream, int]) -> float:
        """What will have been spent once the study has just these samples."""
        return self.spent + float((self.runs_in(counts) - self.runs_in(self.counts)) @ self.costs)

    def moments(self, request: StudyRequest) -> AbstractStatistic:
        """The known moments, or cautious ones from all runs."""
        if self.options.held is not None:
            return self.options.held
        separable, precision = request.objective != "logdet", self.options.precision
        return self.runs.moments(self.costs, precision=precision, separable=separable)

    def stage(self, request: StudyRequest, method: str) -> Stage:
        """The store's record of this request, or a new one that starts from all that it holds."""
        options = self.options
        if options.held is None:
            arguments = request.described(self.runs.known, options.earlier)
            arguments = arguments | {"pilot": options.pilot}
        else:
            arguments = request.described(options.held, options.earlier)
        described = {
            "method": method,
            "costs": None if self.timed else self.costs.tolist(),
            "statistic": read_definition(options.statistic).identity,
            "arguments": arguments,
        }
        stages = self.store.manifest.stages
        found = next((stage for stage in stages if stage.request == described), None)
        return found or Stage(described, self.counts | self._stored())

    def _stored(self) -> Counts:
        stored = self.store.extents()
        (models, size), (ran, done) = pilot_of(stored), pilot_of(self.counts)
        return with_pilot(stored, tuple(sorted({*models, *ran})), max(size, done))

    def record(self, stage: Stage, counts: Counts | None, *, last: bool = False) -> None:
        """Write down the next round, if any, before it runs."""
        stages = self.store.manifest.stages
        if stage not in stages:
            stages.append(stage)
        stage.rounds += [] if counts is None else [counts]
        stage.finished = last
        self.store.commit()


def pilot_of(counts: Mapping[Stream, int]) -> tuple[Pattern, int]:
    """The pilot's models and size."""
    return next(((s.models, n) for s, n in counts.items() if s.role == PILOT), ((), 0))


def with_pilot(counts: Mapping[Stream, int], models: Pattern, size: int) -> Counts:
    others = {stream: count for stream, count in counts.items() if stream.role != PILOT}
    return others | ({Stream(models, PILOT): size} if size else {})


def by_group(counts: Mapping[Stream, int]) -> collections.Counter[Pattern]:
    total = collections.Counter[Pattern]()
    for stream, count in counts.items():
        total[stream.models] += count
    return total
