"""A store's `study.json`: whose runs it holds, and what each call decided.

docs/stores.md has the format.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .inputs import PILOT, Stream

FORMAT, VERSION = "groupacv-jax store", 2

#: How many samples of each stream.
Counts = dict[Stream, int]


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


@dataclasses.dataclass
class Manifest:
    #: What no later call may change: the number of models, the key and the sampler's first draw.
    study: dict[str, Any]
    #: See `verify.describe_sampler`.
    sampler: dict[str, Any] | None = None
    #: For each model, the digest of code and data that are known to give the stored values.
    code: list[str | None] | None = None
    #: The `costs` from the first `pilot` samples, and the further `runs` and `seconds` of timing.
    measured: dict[str, Any] | None = None
    stages: list[Stage] = dataclasses.field(default_factory=list)
    #: The version that created the store, whose batches it may still hold.
    first_version: int = VERSION

    def dumps(self) -> bytes:
        stages = [
            vars(stage) | {"paid": _listed(stage.paid), "rounds": list(map(_listed, stage.rounds))}
            for stage in self.stages
        ]
        content = {"format": FORMAT, "version": VERSION, **vars(self), "stages": stages}
        return json.dumps(content).encode()

    @classmethod
    def loads(cls, text: bytes) -> "Manifest":
        """It raises `NewerVersionError`, or `ValueError` unless `text` is well formed."""
        try:
            content = json.loads(text)
            if content.pop("format") != FORMAT:
                raise ValueError
            version = content.pop("version")
            if version not in (1, VERSION):
                raise NewerVersionError(version)
            manifest = _from_version_1(content) if version == 1 else _from_version_2(content)
            manifest._check()
        except (AttributeError, KeyError, TypeError, RecursionError):
            raise ValueError from None
        return manifest

    def _check(self) -> None:
        models, measured = self.study["models"], self.measured
        valid = measured is None or (
            np.shape(measured["costs"]) == np.shape(measured["runs"]) == (models,)
            and min(measured["costs"]) > 0
            and measured["seconds"] >= 0
            and isinstance(measured["pilot"], int)
        )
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
    stages = [
        Stage(**x | {"paid": _unlisted(x["paid"]), "rounds": list(map(_unlisted, x["rounds"]))})
        for x in content["stages"]
    ]
    return dataclasses.replace(Manifest(**content), stages=stages)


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
