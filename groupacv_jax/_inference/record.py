"""What an `Estimate` keeps of its runs, for `explain` and `runs`, in bounded memory."""

import collections
import copy
import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._statistics.base import AbstractStatistic
from .._statistics.chain import Stack, chain_covariance
from .._statistics.observed import Pattern
from .._statistics.regression import diagonal
from .._statistics.tally import Prior, Tally
from .._tables.names import names_design
from .errors import MOST_COVARYING
from .linearisation import Linearisation

#: A table of runs with up to this many numbers is copied into its result.
MOST_COPIED = 2**17
#: A larger one is read again where it lies, which may hold a file open. So only this many of the
#: latest results keep such runs.
MOST_KEPT = 32

_keeping = collections.deque["weakref.ref[Record]"]()


def _spread_evenly(blocks: int, width: int) -> Int[np.ndarray, " blocks"]:
    """All the blocks, or some of a field's."""
    return np.linspace(0, blocks - 1, min(blocks, max(MOST_COVARYING // width, 1))).astype(int)


class Relations(NamedTuple):
    """How the models' influence values covary: as sums over the runs, or as known moments."""

    models: int
    width: int
    #: The blocks that it is about.
    blocks: Int[np.ndarray, " blocks"]
    tallies: list[Tally]
    prior: Prior | None = None
    known: Stack | None = None

    @classmethod
    def of_runs(cls, fitted: Linearisation, models: int) -> "Relations":
        tallies, prior = fitted._influence_tallies(), fitted.prior
        blocks = _spread_evenly(tallies[0].blocks, tallies[0].width)
        prior = prior and Prior(prior.scatter[blocks], prior.samples[blocks])
        return cls(models, tallies[0].width, blocks, [x.of_blocks(blocks) for x in tallies], prior)

    @classmethod
    def of_moments(cls, statistic: AbstractStatistic) -> "Relations":
        layout = statistic._layout
        blocks = _spread_evenly(layout.blocks, layout.width)
        first = np.asarray(statistic._blocks().first)[blocks].astype(float)
        return cls(layout.models, layout.width, blocks, [], known=first)

    @property
    def targets(self) -> Int[np.ndarray, " targets"]:
        return (self.width * self.blocks[:, None] + np.arange(self.width)).ravel()

    def covariances(self, **options: Any) -> Stack:
        """The `options` are those of `chain_covariance`."""
        if self.known is not None:
            return self.known
        return chain_covariance(self.tallies, self.models, prior=self.prior, **options)[0]


class Chosen(NamedTuple):
    """What stands in for `Relations` where the runs had unequal chances."""

    #: The variance of one run of model 0 on a random input.
    plain: Float[np.ndarray, " targets"]
    #: The squares of the samples' shares in the error, by the model whose runs they are.
    squares: Float[np.ndarray, "models targets"]

    @classmethod
    def of_runs(cls, fitted: Any, models: int) -> "Chosen":
        squares = np.zeros((models, fitted.definition.targets))
        for _, links in fitted.changes():
            for link in links:
                squares[link.model] += np.sum(link.shares**2, axis=0)
        fine = (x for x in fitted._numbers() if 0 in x[0].models)
        tally = fitted._weighting.tallies(fitted.links, fine, fitted._width)[0][0].of_models((0,))
        return cls(diagonal(tally.linearised().scatter).ravel() / tally.size, squares)


@dataclasses.dataclass(kw_only=True, eq=False)
class Record:
    #: For each set of models, the samples on which just those gave values.
    sizes: dict[Pattern, int]
    costs: Float[np.ndarray, " models"] | None
    #: Of the models' own values, and of what any surrogates leave of them.
    plain: Relations
    left: Relations
    #: As `Runs.shares_left`.
    shares_left: Float[np.ndarray, " models"]
    #: Which of the models' values of `left.targets` are known exactly.
    known: Bool[np.ndarray, "models targets"]
    #: As `AbstractDefinition.mixed_units`.
    mixed_units: bool
    chosen: Chosen | None
    #: Whether the rows are in clusters or from a finite pool.
    dependent: bool
    #: The table of runs, or a function that reads it, or `None` once it has been given up.
    runs: dict[str, Any] | Callable[[], dict[str, Any]] | None
    outputs: tuple[str, ...] | None

    def __post_init__(self) -> None:
        if callable(self.runs):
            _keeping.append(weakref.ref(self))
        while len(_keeping) > MOST_KEPT:
            if (oldest := _keeping.popleft()()) is not None:
                oldest.runs = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"runs": None} if callable(self.runs) else {})

    def table(self) -> dict[str, Any]:
        if self.runs is None:
            raise ValueError(
                "This result no longer has its runs. Many runs are not pickled, and only the "
                f"latest {MOST_KEPT} results keep so many. Call runs() sooner, or keep them with "
                "store=."
            )
        table = self.runs() if callable(self.runs) else {k: x.copy() for k, x in self.runs.items()}
        return {
            name: x
            if self.outputs is None or names_design(name)
            else dict(zip(self.outputs, x.reshape(len(x), -1).T, strict=True))
            for name, x in table.items()
        }


def record_of(runs: Any, costs: Any, names: tuple[str, ...] | None) -> Record:
    """From the `Runs` that have just given an estimate."""
    models, known, shares = runs.models, ~np.isnan(runs.known), np.ones(runs.models)
    if "pooled" in vars(runs):
        left, shares = Relations.of_runs(runs._linearisation, models), runs.shares_left
    else:
        left = Relations.of_moments(runs._moments)
        layout = runs._moments._layout
        known = np.tile(layout.is_known.reshape(models, -1), layout.blocks)
    plain, bare, design, chosen = left, _without_fits(runs), runs._design, None
    dependent = design.clusters is not None or design.pool is not None
    if design.chances is not None and "pooled" in vars(runs) and not dependent:
        whole = Chosen.of_runs(runs._linearisation, models)
        chosen = Chosen(whole.plain[left.targets], whole.squares[:, left.targets])
    elif runs._surrogates and runs.counts[0] > 2 and not dependent:
        with np.errstate(over="ignore", invalid="ignore"):
            plain = Relations.of_runs(copy.copy(bare)._linearisation, models)
    read = functools.partial(bare.table, names)
    cells = sum(runs.sizes.values()) * models * runs.definition.outputs
    return Record(
        sizes=runs.sizes,
        costs=None if costs is None else np.asarray(costs, float),
        plain=plain,
        left=left,
        shares_left=shares,
        known=known[:, left.targets],
        mixed_units=runs.definition.mixed_units,
        chosen=chosen,
        dependent=dependent,
        runs=read() if cells <= MOST_COPIED else read,
        outputs=runs.definition.output_names,
    )


def _without_fits(runs: Any) -> Any:
    """The same `Runs`, without all that they have worked out, and without the samples' inputs."""
    bare = copy.copy(runs)
    for name, member in vars(type(runs)).items():
        if isinstance(member, functools.cached_property):
            vars(bare).pop(name, None)
    bare._surrogates = None
    bare._design = dataclasses.replace(runs._design, surrogate=False, inputs=None, draws=None)
    return bare
