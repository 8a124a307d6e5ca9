"""A store's `study.json`: whose runs it holds, and what each call decided.

docs/stores.md has the format.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._sampling.counts import PILOT, Counts, Stream, renumbered

FORMAT, VERSION = "groupacv-jax store", 3


class NewerVersionError(Exception):
    """Its argument is the version."""


@dataclasses.dataclass(eq=False)
class Stage:
    """The decisions for one request, so that resuming makes the same ones."""

    #: Its `method`, `costs` and `statistic`, and the `arguments` that the plans depend on.
    request: dict[str, Any]
    #: What the store held before.
    paid: Counts
    #: What the study holds after each round. A round is recorded before it runs.
    rounds: list[Counts] = dataclasses.field(default_factory=list)
    #: Whether no further round follows those.
    finished: bool = False
    #: With `unbiased=True`, the role of the streams that give the value.
    role: int = 0
    #: For a target: after each round, the cost so far and how many times too large the variance
    #: was, which is `None` if the runs had not varied.
    progress: list[tuple[float, float | None]] = dataclasses.field(default_factory=list)


@dataclasses.dataclass
class Manifest:
    #: What never changes: the first number of models, the key and the sampler's first draw.
    study: dict[str, Any]
    #: See `sampler.describe_sampler`.
    sampler: dict[str, Any] | None = None
    #: For each model, the digest of code and data that are known to give the stored values.
    code: list[str | None] | None = None
    #: The `costs` from the first `pilot` samples, and the further `runs` and `seconds` of timing.
    measured: dict[str, Any] | None = None
    stages: list[Stage] = dataclasses.field(default_factory=list)
    #: The version that created the store, whose batches it may still hold.
    first_version: int = VERSION
    #: The models' names, if they have any. A later study may reorder them, or add some.
    names: list[str] | None = None
    #: Samples are numbered from 0 in the order in which they were first asked for. Each entry is a
    #: source, and how far into it the numbers then reach.
    numbered: list[tuple[Stream, int]] = dataclasses.field(default_factory=list)
    #: The names in the order of the latest study, whose first model is the one to estimate.
    order: list[str] | None = None

    @property
    def models(self) -> int:
        return len(self.names) if self.names else self.study["models"]

    def renumbered(self, numbers: Sequence[int]) -> "Manifest":
        """With model i as model `numbers[i]`. Numbers that are left over are for new models."""
        if list(numbers) == list(range(self.models)):
            return self

        def counts(given: Counts) -> Counts:
            return {renumbered(stream, numbers): count for stream, count in given.items()}

        def each(given: list[Any] | None) -> list[Any] | None:
            return given and [[*given, None][min(i, len(given))] for i in np.argsort(numbers)]

        measured = self.measured if len(numbers) == self.models else None
        return dataclasses.replace(
            self,
            code=each(self.code),
            names=each(self.names),
            measured=measured and measured | {x: each(measured[x]) for x in ("costs", "runs")},
            stages=[
                dataclasses.replace(x, paid=counts(x.paid), rounds=list(map(counts, x.rounds)))
                for x in self.stages
            ],
            numbered=[(renumbered(source, numbers), stop) for source, stop in self.numbered],
        )

    def dumps(self) -> bytes:
        stages = [
            vars(stage) | {"paid": _listed(stage.paid), "rounds": list(map(_listed, stage.rounds))}
            for stage in self.stages
        ]
        numbered = [[*source, stop] for source, stop in self.numbered]
        content = vars(self) | {"stages": stages, "numbered": numbered}
        return json.dumps({"format": FORMAT, "version": VERSION} | content).encode()

    @classmethod
    def loads(cls, text: bytes) -> "Manifest":
        """It raises `NewerVersionError`, or `ValueError` unless `text` is well formed."""
        try:
            content = json.loads(text)
            if content.pop("format") != FORMAT:
                raise ValueError
            version = content.pop("version")
            if version not in (1, 2, VERSION):
                raise NewerVersionError(version)
            manifest = _from_version_1(content) if version == 1 else _from_version_2(content)
            manifest._check()
        except (AttributeError, KeyError, TypeError, RecursionError):
            raise ValueError from None
        return manifest

    def _check(self) -> None:
        models, measured = self.models, self.measured
        valid = measured is None or (
            np.shape(measured["costs"]) == np.shape(measured["runs"]) == (models,)
            and min(measured["costs"]) > 0
            and measured["seconds"] >= 0
            and isinstance(measured["pilot"], int)
        )
        valid &= self.names is None or all(isinstance(name, str) for name in self.names)
        valid &= sorted(self.order or []) == sorted(self.names or [])
        valid &= all(isinstance(stop, int) for _, stop in self.numbered)
        valid &= self.code is None or len(self.code) == models
        valid &= self.sampler is None or self.sampler.keys() == {"layout", "digest", "summary"}
        for stage in self.stages:
            valid &= stage.request.keys() == {"method", "costs", "statistic", "arguments"}
            valid &= isinstance(stage.role, int)
            for counts in (stage.paid, *stage.rounds):
                valid &= all(isinstance(count, int) and count >= 0 for count in counts.values())
                valid &= all(set(stream.models) <= set(range(models)) for stream in counts)
        if not valid:
            raise ValueError


def _listed(counts: Mapping[Stream, int]) -> list[list[Any]]:
    return [[list(models), role, count] for (models, role), count in sorted(counts.items())]


def _unlisted(rows: list[list[Any]]) -> Counts:
    return {Stream(tuple(models), role): count for models, role, count in rows}


def _from_version_2(content: dict[str, Any]) -> Manifest:
    """Version 3 only has more fields, whose defaults suit a store of version 2."""
    numbered = [(Stream(tuple(x), role), stop) for x, role, stop in content.get("numbered", [])]
    stages = [
        Stage(**x | {"paid": _unlisted(x["paid"]), "rounds": list(map(_unlisted, x["rounds"]))})
        for x in content["stages"]
    ]
    return dataclasses.replace(Manifest(**content), stages=stages, numbered=numbered)


def _from_version_1(content: dict[str, Any]) -> Manifest:
    """There a stage was a pilot and one plan, and the method and costs were the whole store's."""
    study, measured = dict(content["study"]), content["measured"]
    fixed = {field: study.pop(field) for field in ("method", "costs", "statistic")}
    pilot = Stream(tuple(range(study["models"])), PILOT)
    stages = []
    for old in content["stages"]:
        stage = Stage(fixed | {"arguments": old["request"]}, _unlisted(old["paid"]))
        first = {pilot: old["pilot"]} if "pilot" in old else {}
        if first:
            stage.rounds.append((stage.paid if fixed["method"] == "pooled" else {}) | first)
        if "planned" in old:
            planned = _unlisted(old["planned"])
            if fixed["method"] == "pooled":
                # The plan's group of all models counted the pilot.
                planned[Stream(pilot.models)] -= old["pilot"]
            stage.rounds.append({stream: n for stream, n in (first | planned).items() if n})
            stage.finished = True
        stages.append(stage)
    if measured is not None:
        measured = measured | {"seconds": float(np.dot(measured["costs"], measured["runs"]))}
    return Manifest(study, measured=measured, stages=stages, first_version=1)
