"""What the caller asks of a study's plan, and the plan that gives it."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._allocation.allocate import allocate
from .._allocation.arguments import PerModel, read_request
from .._allocation.plan import Plan, Solution, make_plan
from .._allocation.request import Objective
from .._core.inputs import Numbers, Precision
from .._estimators.grouped import MLBLUE
from .._estimators.groups import Groups, all_groups
from .._statistics.base import AbstractStatistic
from .._statistics.mean import Mean
from .._statistics.observed import Pattern

_MOST_MODELS_FOR_EVERY_GROUP = 12


@functools.cache
def study_groups(models: int) -> Groups:
    """Every subset; for many models, the small subsets and all runs of consecutive models."""
    if models <= _MOST_MODELS_FOR_EVERY_GROUP:
        return all_groups(models)
    size = 3 if models <= 30 else 2
    spans = ((a, b) for a in range(models) for b in range(a + size + 1, models + 1))
    return all_groups(models, size) + tuple(tuple(range(a, b)) for a, b in spans)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Goal:
    """The arguments that `estimate` hands on to `allocate`."""

    budget: Any
    target_variance: Numbers | None
    objective: Objective
    target_weights: Numbers | None
    min_evaluations: PerModel
    max_evaluations: PerModel
    incompatible: Iterable[tuple[int, int]]

    def checked(
        self, models: int, costs: np.ndarray | None, width: int | None, precision: Precision
    ) -> "Goal":
        """The goal in plain numbers. It is refused now if `allocate` would refuse it later.

        The costs and the number of targets may not be known yet.
        """
        if width is None:
            sized = (x for x in (self.target_weights, self.target_variance) if x is not None)
            width = max([len(x) for x in sized if np.iterable(x)] + [1])  # pyright: ignore
        stand_in = Mean(np.eye(models * width), width, precision=precision)
        costs = np.full(models, 1e-30) if costs is None else costs
        request = jax.device_get(
            read_request(MLBLUE(stand_in, costs, study_groups(models)), **vars(self))
        )
        names = (name for name, value in vars(self).items() if value is not None)
        values = {name: getattr(request, name) for name in names}
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}
        return dataclasses.replace(self, **plain)

    def most_runs(self) -> float:
        """The most samples on which all models may run."""
        return np.inf if self.max_evaluations is None else np.min(np.array(self.max_evaluations))

    def least_cost(self, pilot: int, later: int, costs: Float[np.ndarray, " models"]) -> float:
        """The cheapest study with this pilot, and with `later` further runs of model 0."""
        runs = pilot + later * (np.arange(len(costs)) == 0)
        floor = 0 if self.min_evaluations is None else np.array(self.min_evaluations)
        return float(np.maximum(runs, floor) @ costs)

    def less(self, runs: Int[np.ndarray, " models"], cost: float) -> "Goal":
        """The goal for a plan that does not count these runs or this cost."""

        def remaining(limit: Any) -> Any:
            return None if limit is None else np.maximum(np.array(limit) - runs, 0)

        return dataclasses.replace(
            self,
            budget=None if self.budget is None else self.budget - cost,
            min_evaluations=remaining(self.min_evaluations),
            max_evaluations=remaining(self.max_evaluations),
        )

    def plan(
        self,
        statistic: AbstractStatistic,
        costs: Float[np.ndarray, " models"],
        paid: Mapping[Pattern, int],
    ) -> Plan:
        groups = study_groups(statistic.num_models)
        floor = np.array([paid.get(group, 0) for group in groups]) if paid else None
        return allocate(MLBLUE(statistic, costs, groups), paid=floor, **vars(self))

    def with_counts(self, plan: Plan, counts: Int[np.ndarray, " groups"]) -> Plan:
        """`plan`, which is this goal's, with other whole counts."""
        estimator, covariance = plan.estimator, plan.estimator.estimate_covariance
        solution = Solution(
            estimator._read(counts),
            covariance(counts),
            plan.relaxed_counts,
            covariance(plan.relaxed_counts),
            plan.lower_bound,
            plan.status,
        )
        return make_plan(estimator, read_request(estimator, **vars(self)), solution)

    def described(self, *others: Any) -> dict[str, Any]:
        """The goal as JSON, with a digest of the `others` that the plan depends on."""
        digest = hashlib.sha256()
        # Version 1 stores knew a mean by its dense covariance.
        others = tuple((x.covariance, x.known_means) if isinstance(x, Mean) else x for x in others)
        for leaf in filter(eqx.is_array, jax.tree.leaves(others)):
            digest.update(np.asarray(leaf, "<f8").tobytes())
        given = {name: repr(value) for name, value in vars(self).items() if value is not None}
        return given | {"digest": digest.hexdigest()[:16]}
