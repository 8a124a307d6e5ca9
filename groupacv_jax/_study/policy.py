"""A policy decides a study's next round from the request and the runs so far.

It is a pure function of a `Situation`. Each round is recorded before it starts, so neither the
executor nor an interruption changes it.
"""

import abc
import collections
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._allocation.plan import Plan
from .._inference.errors import Fit
from .._inference.runs import Runs
from .._sampling.choices import Choice
from .._sampling.counts import CHOSEN, Counts, Stream, by_group, runs_in
from .._statistics.base import AbstractStatistic
from .._statistics.observed import Pattern
from .._store.manifest import Stage
from .evidence import Evidence
from .request import StudyRequest

#: Room for rounding where a sum of costs meets the budget.
SLACK = 1 + 1e-12
#: No round costs more than this many times all before it, since its plan rests on those alone.
GROWTH = 3
#: A plan aims at a variance this much below the target, or half of all studies would need another.
MARGIN = 1.1
#: Without a budget, a study's progress is judged once its cost has grown by this factor.
_PATIENCE = 250
#: It gives up unless its distance from the target has by then fallen by this factor.
_LEAST_PROGRESS = 16

#: The cost so far, and how many times too large the variance is, if the runs have varied.
Progress = tuple[float, float | None]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Situation:
    """All that a policy may know."""

    request: StudyRequest
    costs: Float[np.ndarray, " models"]
    #: The evenly spread samples that have run, and what all runs cost.
    counts: Counts
    spent: float
    #: What the runs of any counts show: with the earlier runs, unless `free=False`.
    evidence_of: Callable[..., Evidence]
    #: The rounds so far.
    stage: Stage
    #: Runs made before the study, which are not charged for.
    free: Counts = dataclasses.field(default_factory=dict)
    #: Whether the cheap models can be run on the inputs of those.
    completable: bool = False
    #: Whether the costs are measured seconds.
    timed: bool = False
    #: The runs that are charged for besides the `counts`: chosen ones, and those for timing.
    other_runs: Any = 0
    #: The choices whose runs the study holds, and the role of the next one.
    choices: tuple[Choice, ...] = ()
    next_role: int = CHOSEN
    failures: Any = 0
    #: The plan of the latest round, if it was run whole and is still at hand.
    plan: Plan | None = None

    @property
    def evidence(self) -> Evidence:
        return self.evidence_of(self.counts)

    @property
    def models(self) -> Pattern:
        return tuple(range(len(self.costs)))

    @property
    def evaluations(self) -> Int[np.ndarray, " models"]:
        return self.runs_with(self.counts)

    @property
    def remaining_budget(self) -> float:
        return np.inf if self.request.budget is None else self.request.budget - self.spent

    @property
    def basis(self) -> float:
        """The cost of the runs that the next plan rests on, free or not."""
        return self.spent + float(runs_in(self.free, len(self.costs)) @ self.costs)

    def runs_with(self, counts: Mapping[Stream, int]) -> Int[np.ndarray, " models"]:
        """The runs that are charged for once the study has just these samples."""
        return self.other_runs + runs_in(counts, len(self.costs))

    def cost_with(self, counts: Mapping[Stream, int]) -> float:
        return self.spent + float((self.runs_with(counts) - self.evaluations) @ self.costs)

    def groups_with(self, counts: Mapping[Stream, int]) -> collections.Counter[Pattern]:
        """The samples of each group, with the free ones."""
        return by_group({**counts, **self.free})

    def moments(self, shares: Any = None) -> AbstractStatistic:
        """`shares` are what Sobol points leave of each model's residual variance."""
        return self.evidence.moments(self.costs, self.request.objective != "logdet", shares)

    def progress(self, fit: Fit) -> Progress:
        ratio = self.request.variance_ratio(fit)
        return self.basis, None if ratio == np.inf else ratio

    def stalled(self, progress: Progress) -> bool:
        """Whether a study without a budget has stopped coming nearer to its target."""
        spent, now = progress
        earlier = (then for cost, then in self.stage.progress if 0 < _PATIENCE * cost <= spent)
        return self.request.budget is None and any(
            now is None or (then is not None and _LEAST_PROGRESS * now >= then) for then in earlier
        )


class Round(NamedTuple):
    #: The evenly spread samples that the study holds once the round has run.
    counts: Counts
    #: Whether the policy means to end with it.
    last: bool = False
    #: Where the study stood before it.
    progress: Progress | None = None
    #: A plan that has just these counts.
    plan: Plan | None = None
    #: Further runs, on samples that were chosen for their values.
    choice: Choice | None = None


class Conclusion(NamedTuple):
    runs: Runs
    fit: Fit
    plan: Plan | None


class AbstractPolicy(abc.ABC):
    #: A store knows the policy by this name.
    method: ClassVar[str]
    #: Whether it can use runs that had unequal chances.
    weighs: ClassVar[bool] = False

    @abc.abstractmethod
    def first_round(self, situation: Situation) -> Round:
        """It must not depend on the outputs, whose shape may not be known yet."""

    @abc.abstractmethod
    def next_round(self, situation: Situation) -> Round | None:
        """`None` ends the study."""

    @abc.abstractmethod
    def conclude(self, situation: Situation, done: bool) -> Conclusion:
        """The result of the runs that have been told, which are not all unless `done`."""

    def role(self, stages: list[Stage], paid: Counts) -> int:
        """`Stage.role` for a new stage, after these `stages`."""
        return 0

    def remedies(self, situation: Situation) -> Iterator[str]:
        """What to do about a target that was missed, best first."""
        request = situation.request
        if request.max_evaluations is not None:
            yield "Raise max_evaluations" + ("." if request.budget is None else ", or the budget.")
        if situation.remaining_budget < situation.costs.sum():
            yield "The budget is spent. Raise it; with a store, the runs so far are kept."
