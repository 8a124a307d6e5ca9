"""Samples that were chosen for what cheaper models gave on them, and a way to draw them."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._statistics.observed import Pattern
from .counts import Stream, renumbered

#: Some samples of one source, and a number for each.
Marked = tuple[Stream, Int[np.ndarray, " samples"], Float[np.ndarray, " samples"]]


class Region(NamedTuple):
    """Where a cheap model is in doubt: at or beyond these edges, in any output."""

    model: int
    edges: Float[np.ndarray, "2 outputs"]
    #: The models that had fewer runs, and so count only where that one ran too.
    dearer: Pattern

    def holds(self, values: Float[np.ndarray, "samples outputs"]) -> np.ndarray:
        return ((values <= self.edges[0]) | (values >= self.edges[1])).any(axis=1)


class Choice(NamedTuple):
    """Some `samples` of a `root` source. They are a source of their own, on which `stream` runs.

    It is either a look into a `region`, or one step of a *wave*: fresh candidates, which are passed
    up a chain of models with known chances.
    """

    stream: Stream
    root: Stream
    samples: Int[np.ndarray, " samples"]
    region: Region | None = None
    #: For each sample, the wave's candidates times the chance that it came this far.
    densities: Float[np.ndarray, " samples"] = np.zeros(0)
    #: What those would have been on the model's evenly spread runs.
    even: tuple[Marked, ...] = ()
    #: The models that the wave is yet to reach, each with its runs.
    later: tuple[tuple[int, int], ...] = ()
    #: The `identity` of the statistic that the wave is for.
    statistic: str = ""

    def renumbered(self, numbers: Sequence[int]) -> "Choice":
        region = self.region
        return self._replace(
            stream=renumbered(self.stream, numbers),
            root=renumbered(self.root, numbers),
            region=region
            and Region(
                numbers[region.model], region.edges, tuple(numbers[m] for m in region.dearer)
            ),
            even=tuple((renumbered(source, numbers), *rest) for source, *rest in self.even),  # pyright: ignore
            later=tuple((numbers[model], runs) for model, runs in self.later),
        )

    def arrays(self) -> dict[str, Any]:
        """What a store keeps. docs/stores.md has the format."""
        about = {name: getattr(self, name) for name in ("stream", "root", "later", "statistic")}
        about["even"] = [source for source, *_ in self.even]
        arrays: dict[str, Any] = {"samples": self.samples, "densities": self.densities}
        for k, (_, samples, densities) in enumerate(self.even):
            arrays |= {f"samples{k}": samples, f"densities{k}": densities}
        if self.region is not None:
            about["region"], arrays["edges"] = self.region[::2], self.region.edges
        return arrays | {"about": json.dumps(about)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Choice":
        about, region = json.loads(str(arrays["about"])), None
        stream, root, *even = (
            Stream(tuple(models), role)
            for models, role in (about["stream"], about["root"], *about["even"])
        )
        if "region" in about:
            region = Region(about["region"][0], arrays["edges"], tuple(about["region"][1]))
        marked = ((x, arrays[f"samples{k}"], arrays[f"densities{k}"]) for k, x in enumerate(even))
        later = tuple((model, runs) for model, runs in about["later"])
        rest = region, arrays["densities"], tuple(marked), later, about["statistic"]
        return cls(stream, root, arrays["samples"], *rest)


def screened(choices: Sequence[Choice]) -> bool:
    """Whether a surrogate chose the first samples of any wave."""
    firsts = {x.root: x for x in reversed(choices) if x.region is None}
    return any(np.ptp(x.densities) > 0 for x in firsts.values())


def scale_for(sizes: Float[np.ndarray, " samples"], count: int) -> float:
    """The factor at which `min(factor * sizes, 1)` adds up to `count`. Sizes are positive."""
    ordered = np.sort(sizes)[::-1]
    if count >= len(sizes):
        return float(1 / ordered[-1])
    # The factor if the k largest are certain. The first k that leaves none above one is right.
    factors = (count - np.arange(count)) / np.cumsum(ordered[::-1])[::-1][:count]
    return float(factors[np.argmax(factors * ordered[:count] <= 1 + 1e-12)])


def systematic(
    chances: Float[np.ndarray, " samples"], order: Int[np.ndarray, " samples"], start: float
) -> Int[np.ndarray, " chosen"]:
    """Madow's sampling: as many as the chances add up to, spread evenly along `order`."""
    passed = np.floor(np.cumsum(chances[order]) + start)
    return np.sort(order[np.diff(passed, prepend=0) > 0])
