"""The state of a study: what it has decided, and what it has been told."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from .._allocation.plan import Plan
from .._core.errors import InputError, Model
from .._inference.learning import check_sampler_for_surrogates
from .._sampling.choices import Choice
from .._sampling.counts import CHOSEN, Counts, evenly_spread, extents, pilot_of, runs_in, with_pilot
from .._sampling.independence import warn_unless_drawn_alike
from .._sampling.keys import on_the_cpu
from .._sampling.streams import Sources
from .._store.batches import Finished
from .._store.manifest import Stage
from .._store.sampler import digest_of, verify_sampler
from .._store.store import SAME_ARGUMENTS, NoStore, Store
from .batch import Batch, Numbering
from .chosen import Chosen
from .earlier import Earlier, read_earlier
from .evidence import Evidence
from .ledger import describe_shape
from .outputs import OrderedLedger, StudyOutputs
from .policy import SLACK, Round, Situation
from .request import MOST_RUNS
from .setup import Setup


class Meter:
    """What the runs cost. This one has given costs, and `MeasuredCosts` measures seconds."""

    timed = False

    def __init__(self, costs: Float[np.ndarray, " models"]) -> None:
        self._costs = costs

    def note(self, batch: Finished) -> None:
        pass

    def read(self, counts: Counts) -> tuple[Float[np.ndarray, " models"], float, Any]:
        """The cost of a run of each model, that of these samples, and the runs spent on timing."""
        return self._costs, float(runs_in(counts, len(self._costs)) @ self._costs), 0


class Course:
    """It asks its policy for a round, records that, and waits until all its runs are told."""

    def __init__(self, setup: Setup, sampler: Any, given: dict[str, Any]) -> None:
        """Open the store and check the sampler. Nothing is written before `start`."""
        self.setup = self._unshaped = setup
        models, self.check_store = setup.models, given["check_store"]
        self.sources = Sources(sampler, given["key"], models.count, setup.policy.method == "levels")
        self._earlier = read_earlier(given["runs"], given["run_inputs"], models, self.sources.probe)
        self.store: NoStore = NoStore(models.count)
        #: The shape of one run's outputs, once a model has given one. A number's is (1,).
        self.shape: tuple[int, ...] | None = None
        self._shape_from = self._reference = ""
        self._stage: Stage | None = None
        self._plan: Plan | None = None
        self._ended = False
        self._digested: tuple[Any, str] = None, ""
        self._evidence: dict[Any, Evidence] = {}
        if given["store"] is not None:
            self.store = Store(given["store"], models.names or models.count, self.sources)
        try:
            self.sources.renumber(self.store.lasting, self.store.manifest.study["models"])
            self.sources.choices = self.store.choices
            self.sources.check_independence()
            if setup.surrogate:
                check_sampler_for_surrogates(setup.definition, self.sources)
            if isinstance(self.store, Store):
                self._reference = verify_sampler(self.store, self.sources, self.check_store)
            self.outputs = StudyOutputs(self.store, setup.definition.output_names)
            self._earlier = self._earlier and self.outputs.of_earlier(self._earlier)
            self._match_earlier()
            if self.sources.pool is not None:
                self.store.manifest.study["pool"] = self.sources.pool
        except BaseException:
            self.close()
            raise

    def _match_earlier(self) -> None:
        arrays, given = self.store.earlier(), self._earlier
        if arrays is not None:
            self._earlier = Earlier.from_stored(arrays, self.store.lasting, self.sources.probe)
            if given is not None and not given.same_as(self._earlier):
                assert isinstance(self.store, Store)
                cause = "holds other earlier runs, with their inputs"
                raise self.store.refusal(cause, f"Leave runs out. {SAME_ARGUMENTS}")
        if self._earlier is not None and (inputs := self._earlier.inputs) is not None:
            self.sources.given = {x.role: inputs.taken(rows) for x, rows in self._earlier.sources()}
            if given is not None:
                warn_unless_drawn_alike(inputs, self.sources.reference_page())

        if self._earlier is not None and self._earlier.design and not self.setup.policy.weighs:
            raise InputError(
                "{runs} had unequal chances or come in clusters, which known moments and "
                "{unbiased=True} cannot allow for. Leave out one or the other."
            )

    @property
    def _chosen_earlier(self) -> Earlier | None:
        return self._earlier if self._earlier and self._earlier.design.chances is not None else None

    def start(self, meter: Meter, *, repeat_failures: bool) -> None:
        """Take in the store's runs. With `repeat_failures`, its failed ones are wanted again."""
        self.meter = meter
        self.numbering = Numbering(self.store.manifest.numbered, self.store.choices)
        self.ledger = OrderedLedger(self.outputs, self.store.path if self.store.writable else None)
        self._free = {} if self._earlier is None or self._chosen_earlier else self._earlier.counts
        if self._earlier is not None:
            self.setup = self._unshaped.for_outputs(self.output_shape)
            for batch in self._earlier.batches():
                self.ledger.add(batch)
        for batch in self.store.batches():
            self.check_shape(batch, "in the store")
            if not (repeat_failures and batch.failed.all()):
                self._take(batch.of(~batch.failed) if repeat_failures else batch)

    def close(self) -> None:
        self.store.close()

    @property
    def output_shape(self) -> tuple[int, ...]:
        """As a statistic takes it. Before any run, the earlier runs or the moments must tell."""
        shape = self.shape or (self.setup.definition.outputs,)
        if self.shape is None and self._earlier is not None:
            shape = self._earlier.table.shape[2:]
        return () if shape == (1,) else shape

    def check_shape(self, batch: Finished, origin: str) -> None:
        """Refuse outputs that differ from those so far, or that do not suit the arguments."""
        shape, label = batch.values.shape[1:], f"models[{self.setup.models.shown[batch.model]}]"
        if shape == self.shape or batch.failed.all():
            return
        if self.shape is not None:
            raise ValueError(
                f"{label} has {describe_shape(shape)} {origin}, in values of shape "
                f"{batch.values.shape}, but {self._shape_from} has {describe_shape(self.shape)}. "
                "Every model must return (n,) or (n, outputs) for n inputs, with the same outputs."
                + " Wrap one that takes a single input in per_sample."
                * (origin == "as run")
            )
        if self.ledger.outputs not in (0, math.prod(shape)):
            raise InputError(
                "{label} has {given} output(s), but {runs} has {expected}. Give both for the same "
                "outputs.",
                label=label,
                given=math.prod(shape),
                expected=self.ledger.outputs,
            )
        self.setup = self._unshaped.for_outputs(() if shape == (1,) else shape)
        self.shape, self._shape_from = shape, f"{label} {origin}"

    def digests(self, source: Any, page: int) -> str:
        """`Finished.inputs` for a batch of this page."""
        if not self._reference:
            return ""
        if self._digested[0] != (source, page):
            self._digested = (source, page), digest_of(self.sources.page(source, page))
        return f"{self._reference}-{self._digested[1]}"

    def keep(self, batch: Finished, *, sync: bool = False) -> None:
        self.outputs.save()
        self.store.save(batch, sync=sync)
        self._take(batch)

    def _take(self, batch: Finished) -> None:
        self.ledger.add(batch)
        self.meter.note(batch)
        self._ended, self._evidence = False, {}

    def untold(self, counts: Counts) -> list[Batch]:
        """The runs in `counts` that have not been told."""
        names, batches = self.setup.models.names, []
        for source, stops in extents(counts).items():
            for model, stop in sorted(stops.items()):
                if len(spans := self.ledger.missing(source, model, stop)):
                    name = names[model] if names else model
                    batches.append(Batch(name, model, source, spans, self.sources, self.numbering))
        return batches

    def check_writable(self) -> None:
        if not self.store.writable:
            assert isinstance(self.store, Store)
            raise self.store.refusal(
                "is closed or cannot be written to, and this study needs more runs",
                "Open it again, or copy it to a folder that can be written to.",
            )

    def wanted(self) -> list[Batch]:
        """The untold runs of the present round, or else of the next. None are left at the end."""
        policy = self.setup.policy
        with on_the_cpu():
            stage = self.stage
            while not self._ended:
                if batches := self.untold(stage.rounds[-1]):
                    return batches
                chosen = policy.next_round(self.situation())
                self._ended = chosen is None
                self._record(stage, chosen)
        return []

    @property
    def stage(self) -> Stage:
        """The store's record of this request, or a new one that starts from all that it holds."""
        if self._stage is None:
            self._stage = self._stored_stage() or self._new_stage()
            self.numbering.extend(self._stage.rounds[-1])
            self.store.commit()
        return self._stage

    def _described(self, shape: tuple[int, ...] | None = None) -> dict[str, Any]:
        earlier = None if self._earlier is None else self._earlier.table
        described = self._unshaped.described(earlier, shape)
        if self.store.lasting != sorted(self.store.lasting):
            described["arguments"]["order"] = self.store.lasting
        return described

    def _stored_stage(self) -> Stage | None:
        stages = [stage for stage in self.store.manifest.stages if stage.rounds]
        known = [self._described()]
        if stages and (self.shape or self._earlier or self.setup.known_moments):
            known.append(self._described(self.output_shape))
        return next((stage for stage in stages if stage.request in known), None)

    def _new_stage(self) -> Stage:
        policy, stages, paid = self.setup.policy, self.store.manifest.stages, self.store.extents()
        (stored, size), (timed, samples) = pilot_of(paid), pilot_of(self.timed_pilot)
        paid = with_pilot(paid, tuple(sorted({*stored, *timed})), max(size, samples))
        stage = Stage(self._described(), paid, role=policy.role(stages, evenly_spread(paid)))
        chosen = {stream: n for stream, n in paid.items() if stream.role >= CHOSEN}
        situation, paid = self._situation(stage, self.timed_pilot | chosen), evenly_spread(paid)
        first, budget = policy.first_round(situation), self.setup.request.budget
        cost = situation.cost_with(
            paid | first.counts if policy.method == "unbiased" else first.counts
        )
        # Revised costs must not strand the store. Its result comes with a warning.
        revised = any(other.request["costs"] != stage.request["costs"] for other in stages)
        excused = (
            revised and policy.method != "unbiased" and situation.cost_with(paid) > (budget or 0)
        )
        excused |= self.meter.timed and len(first.counts) <= 1
        if budget is not None and cost > budget * SLACK and not excused:
            raise InputError(
                "{budget} is {given:g}, but the pilot and the runs made so far cost {cost:.6g}. "
                "The budget counts them, so raise it, or give a new store.",
                given=budget,
                cost=cost,
            )
        if self.sources.given and self.store.earlier() is None:
            assert self._earlier is not None
            self.store.commit()
            self.store.keep_earlier(self._earlier.stored(self.store.lasting))
        stages.append(stage)
        self._record(stage, first)
        return stage

    @property
    def timed_pilot(self) -> Counts:
        """The samples that were run to measure the costs."""
        measured = self.store.manifest.measured if self.meter.timed else None
        models = tuple(range(self.setup.models.count))
        return with_pilot({}, models, 0 if measured is None else measured["pilot"])

    def _record(self, stage: Stage, chosen: Round | None) -> None:
        """Write down the next round, if any, before it runs."""
        if chosen is not None:
            before = stage.rounds[-1] if stage.rounds else stage.paid
            counts = chosen.counts | {x: n for x, n in before.items() if x.role >= CHOSEN}
            if chosen.choice is not None:
                self.check_writable()
                self.store.keep_choice(chosen.choice)
                counts[chosen.choice.stream] = len(chosen.choice.samples)
            runs = runs_in(counts, self.setup.models.count)
            if runs.max() > MOST_RUNS:
                raise InputError(
                    "The plan has {runs:.2g} runs of {model}, and a study can make {most:.0e}. Ask "
                    "for less, or set {max_evaluations}.",
                    runs=runs.max(),
                    model=Model(int(runs.argmax())),
                    most=MOST_RUNS,
                )
            stage.rounds.append(counts)
            stage.progress += [] if chosen.progress is None else [chosen.progress]
            self.numbering.extend(counts)
            self._plan = chosen.plan
        stage.finished = chosen is None or chosen.last
        self.store.commit()

    def situation(self) -> Situation:
        return self._situation(self.stage, self.stage.rounds[-1])

    def _situation(self, stage: Stage, counts: Counts) -> Situation:
        costs, spent, timing_runs = self.meter.read(counts)
        even, made = evenly_spread(counts), self.store.choices
        choices = tuple(made[role] for role in sorted(x.role for x in counts if x not in even))
        rounds = list(map(evenly_spread, stage.rounds))
        return Situation(
            request=self.setup.request,
            costs=costs,
            counts=even,
            spent=spent,
            evidence_of=functools.partial(self._evidence_of, choices),
            stage=dataclasses.replace(stage, paid=evenly_spread(stage.paid), rounds=rounds),
            free=self._free,
            completable=bool(self.sources.given),
            timed=self.meter.timed,
            other_runs=timing_runs + runs_in(counts, len(costs)) - runs_in(even, len(costs)),
            choices=choices,
            next_role=max(made, default=CHOSEN - 1) + 1,
            failures=self.ledger.failures(counts, len(costs)),
            plan=self._plan,
        )

    def _evidence_of(
        self, choices: tuple[Choice, ...], counts: Counts, free: bool = True
    ) -> Evidence:
        key, setup = (frozenset(counts.items()), len(choices), free), self.setup
        if not self.ledger.outputs:
            raise ValueError("No run has succeeded yet, so there is no estimate.")
        if key not in self._evidence:
            self._evidence[key] = Evidence(
                statistic=setup.statistic,
                models=setup.models.count,
                shape=self.output_shape,
                tables=functools.partial(self.ledger.tables, counts | (self._free if free else {})),
                streams=[*counts, *self._free],
                sources=self.sources,
                surrogate=bool(setup.surrogate),
                known_means=setup.known_means,
                known_variances=setup.known_variances,
                precision=setup.precision,
                output_names=self.outputs.names,
                chosen=Chosen(self.ledger, choices * setup.policy.weighs, self._chosen_earlier),
                earlier=self._earlier,
                pool=self.sources.pool,
            )
        return self._evidence[key]
