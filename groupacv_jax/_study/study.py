"""The course of a study: with a pilot, with known moments, or on a given plan."""

import collections
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._allocation.plan import Plan
from .._core.inputs import Precision
from .._estimators.base import AbstractSampled, sample_blocks
from .._inference.errors import Fit
from .._inference.regression import SPARE_SAMPLES
from .._inference.runs import Runs
from .._statistics.base import AbstractStatistic, Known
from .._statistics.definition import StatisticLike, read_definition
from .._statistics.observed import Pattern
from .goal import Goal, study_groups
from .inputs import PILOT, Stream
from .pilot import default_pilot, least_pilot
from .runner import Runner
from .timing import measure_costs

#: Room for rounding where a sum of costs meets the budget.
_SLACK = 1 + 1e-12


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learning:
    """How to learn the moments from a pilot."""

    statistic: StatisticLike
    pilot: int | None
    unbiased: bool
    known_means: Known
    known_variances: Known
    precision: Precision

    @property
    def later_runs(self) -> int:
        """The runs of model 0 that must follow the pilot."""
        return self.unbiased * (1 + read_definition(self.statistic).pairwise)


class Study:
    """The runs so far, and what they cost."""

    runs: Runs

    def __init__(self, runner: Runner, costs: Float[np.ndarray, " models"] | None) -> None:
        self.runner, self.store, self.costs = runner, runner.store, costs
        self.models = tuple(range(len(runner.shipped)))
        self.evaluations, self.failures = np.zeros((2, len(self.models)), int)
        self._reached: dict[Stream, int] = collections.defaultdict(int)
        #: What the runs for timing alone cost.
        self._timing = 0.0

    def with_plan(self, plan: Plan, statistic: AbstractStatistic) -> tuple[Fit, Plan]:
        self._expect(statistic)
        return self._run_weighted(plan), plan

    def with_moments(self, statistic: AbstractStatistic, goal: Goal) -> tuple[Fit, Plan]:
        self._expect(statistic)
        costs = self._priced(goal)
        stage = self.store.stage(goal.described(statistic))
        paid = self.store.unlisted(stage["paid"])
        self._check_paid(goal, paid)
        rest = goal.less(self.evaluations, self._timing)
        plan = self._settled(stage, rest, rest.plan(statistic, costs, _by_group(paid)))
        return self._run_weighted(plan, trusted=True), plan

    def with_pilot(self, learning: Learning, goal: Goal) -> tuple[Fit, Plan]:
        everything, count = Stream(self.models, PILOT), len(self.models)
        cheapest = count - 1 if self.costs is None else int(np.argmin(self.costs))
        outputs = self.runner.count_outputs(everything, cheapest, least_pilot(count))
        self.runs = Runs(
            learning.statistic,
            count,
            outputs,
            known_means=learning.known_means,
            known_variances=learning.known_variances,
        )
        goal = goal.checked(count, self.costs, self.runs.definition.targets, learning.precision)
        measured = self.costs is None
        if measured:
            # The size of the default pilot depends on the costs, so time its first few samples.
            first = learning.pilot or int(min(count + SPARE_SAMPLES, goal.most_runs()))
            self._run({everything: (self.store.manifest["measured"] or {}).get("pilot", first)}, 0)
        costs = self._priced(goal)

        stage = self.store.stage(goal.described(self.runs.known) | {"pilot": learning.pilot})
        paid = self.store.unlisted(stage["paid"])
        paid[everything] = max(paid.get(everything, 0), self._reached[everything])
        paid[everything] = size = stage.get("pilot") or self._pilot_size(learning, goal, paid)
        least = self._cost(paid) + learning.later_runs * costs[0]
        if measured and len(paid) == 1 and goal.budget is not None and least > goal.budget:
            warnings.warn(
                f"The smallest study takes {least:.3g} s, more than the budget of {goal.budget:g} "
                "s, so only that is run. Raise the budget.",
                stacklevel=3,
            )
            goal = dataclasses.replace(goal, budget=least * _SLACK)
        self._check_paid(goal, paid)
        self.store.record(stage, pilot=size)
        self._run({everything: size}, goal.budget or self._cost(paid))
        pilot = self.runs.sizes.get(self.models, 0)
        if pilot < least_pilot(count):
            raise ValueError(
                f"Too many runs failed: all models succeeded on only {pilot} "
                f"of the pilot's {size} samples, and {least_pilot(count)} are needed. The failures "
                f"by model are {self.failures.tolist()}. Mend the models, or raise pilot."
            )
        separable = goal.objective != "logdet"
        statistic = self.runs.moments(costs, precision=learning.precision, separable=separable)

        if learning.unbiased:
            del paid[everything]
            rest = goal.less(self.evaluations, self._cost({everything: size}))
            plan = self._settled(stage, rest, _with_pairs(rest, statistic, costs, _by_group(paid)))
            self._expect(statistic)
            return self._run_weighted(plan, max(pilot - count, 1)), plan
        rest = goal.less(self.evaluations - size, self._timing)
        plan = self._settled(stage, rest, rest.plan(statistic, costs, _by_group(paid)))
        counts = _streams(plan)
        counts[Stream(self.models)] -= size
        self._run(counts, float(plan.cost))
        return self.runs.pooled(adapted=True), plan

    def spent(self, budget: float | None, plan: Plan) -> float:
        """The cost of all runs. Summed in another order, one at the budget can be an ulp above."""
        assert self.costs is not None
        cost = float(self.evaluations @ self.costs)
        limit = float(plan.cost) if budget is None else budget
        slack = max(_SLACK, 1 + 8 * float(np.finfo(plan.cost.dtype).eps))
        return limit if limit < cost <= limit * slack else cost

    def _expect(self, statistic: AbstractStatistic) -> None:
        outputs = read_definition(statistic).outputs
        self.runs = Runs(statistic, len(self.models), outputs)
        self.runner.outputs = outputs, "the statistic"

    def _priced(self, goal: Goal) -> Float[np.ndarray, " models"]:
        """The costs, measured now if neither the caller nor the store has them."""
        if self.costs is None:
            if self.store.manifest["measured"] is None:
                pilot = {"pilot": self._reached[Stream(self.models, PILOT)]}
                costs = measure_costs(self.runner, goal.budget, goal.max_evaluations)
                self.store.manifest["measured"] = costs | pilot
                self.store.commit()
            measured = self.store.manifest["measured"]
            self.costs = np.array(measured["costs"], float)
            self.evaluations += measured["runs"]
            self._timing = float(self.costs @ measured["runs"])
        return self.costs

    def _cost(self, counts: Mapping[Stream, int]) -> float:
        assert self.costs is not None
        each = (n * self.costs[list(stream.models)].sum() for stream, n in counts.items())
        return float(self._timing + sum(each))

    def _pilot_size(self, learning: Learning, goal: Goal, paid: dict[Stream, int]) -> int:
        assert self.costs is not None
        done, count = paid[Stream(self.models, PILOT)], len(self.models)
        if learning.pilot is not None:
            return max(learning.pilot, done)
        # Leave the plan a choice, both within the limits on runs and within the budget.
        room = goal.most_runs() - paid.get(Stream(self.models), 0)
        room, affordable = room / (2 if learning.unbiased else 1), None
        if goal.budget is not None:
            affordable = goal.budget / self.costs.sum()
            room = min(room, done + (goal.budget - self._cost(paid)) / self.costs.sum() / 2)
        wanted = int(min(default_pilot(self.runs, affordable), room))
        later = learning.later_runs
        while wanted > done and goal.least_cost(wanted, later, self.costs) > (
            goal.budget or np.inf
        ):
            wanted -= 1
        return max(wanted, done, least_pilot(count))

    def _check_paid(self, goal: Goal, paid: Mapping[Stream, int]) -> None:
        cost = self._cost(paid)
        if goal.budget is not None and cost > goal.budget * _SLACK:
            raise ValueError(
                f"budget is {goal.budget:g}, but the pilot and the runs made so far "
                f"cost {cost:.6g}. The budget counts them, so raise it, or give a new store."
            )

    def _settled(self, stage: dict[str, Any], goal: Goal, plan: Plan) -> Plan:
        """`plan`, with the counts that this stage began with if another release chose others."""
        if "planned" not in stage:
            self.store.record(stage, planned=self.store.listed(_streams(plan)))
        planned = self.store.unlisted(stage["planned"])
        if planned == _streams(plan):
            return plan
        counts = np.array([planned.get(Stream(group), 0) for group in plan.estimator.groups])
        return goal.with_counts(plan, counts)

    def _run(self, counts: Mapping[Stream, int], whole: float) -> None:
        """Bring each stream up to its count."""

        def sink(stream: Stream, values: Float[np.ndarray, "samples models outputs"]) -> None:
            self.evaluations[list(stream.models)] += len(values)
            if np.isnan(values).any():
                self.failures[list(stream.models)] += np.isnan(values[:, :, 0]).sum(axis=0)
            self.runs.add(values, stream.models, stream.role)

        ranges = {stream: range(self._reached[stream], n) for stream, n in counts.items()}
        self.runner.run(ranges, self.costs, whole, sink)
        self._reached.update(counts)

    def _run_weighted(self, plan: Plan, freedom: float = np.inf, trusted: bool = False) -> Fit:
        """The estimate with the plan's own weights."""
        assert isinstance(plan.estimator, AbstractSampled)
        self._run(_streams(plan), float(plan.cost))
        trusted &= not self.failures.any()
        return self.runs.weighted(plan.estimator, plan.counts, freedom=freedom, trusted=trusted)


def _streams(plan: Plan) -> dict[Stream, int]:
    """A stream for each of the plan's blocks of samples, in their order, and its length."""
    assert isinstance(plan.estimator, AbstractSampled)
    streams, seen = {}, collections.Counter[Pattern]()
    for block in sample_blocks(plan.estimator, np.asarray(plan.counts)):
        streams[Stream(block.models, seen[block.models])] = block.size
        seen[block.models] += 1
    return streams


def _by_group(counts: Mapping[Stream, int]) -> dict[Pattern, int]:
    total = collections.Counter[Pattern]()
    for stream, count in counts.items():
        total[stream.models] += count
    return dict(total)


def _with_pairs(
    goal: Goal, statistic: AbstractStatistic, costs: np.ndarray, paid: dict[Pattern, int]
) -> Plan:
    """A plan whose groups can measure their own variance, as far as the goal allows."""
    least, groups = 2 * statistic.least_samples, study_groups(len(costs))
    # Always giving a floor keeps to one compiled solver.
    plan = goal.plan(statistic, costs, paid := {(0,): 0} | paid)
    for _ in costs:
        counts = np.asarray(plan.counts)
        small = {groups[k]: least for k in np.flatnonzero((counts > 0) & (counts < least))}
        if not small:
            break
        try:
            plan = goal.plan(statistic, costs, paid := paid | small)
        except ValueError:
            break
    return plan
