"""Plans that build on the runs so far. All have the same shapes, so a study compiles once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._allocation.allocate import allocate_quickly
from .._allocation.finding import find_groups
from .._allocation.plan import Plan
from .._allocation.request import Request
from .._allocation.tabled import MOST_MODELS_LISTED
from .._core.errors import InputError
from .._estimators.grouped import MLBLUE
from .._estimators.groups import Groups, all_groups, membership
from .._statistics.base import AbstractStatistic
from .._statistics.observed import Pattern
from .._statistics.regression import SPARE_SAMPLES
from .relative import relative_weights, without_sacrifice
from .request import Bound, StudyRequest

#: Sums of costs may differ by this many units in their last place, if taken in another order.
_LAST_PLACES = 8
#: The share of its largest count that a round may give up to nest a small group.
_MOST_GIVEN_UP = 0.25
#: Without a budget or a fixed target, groups are found for a study that grows by this factor.
_GROWTH = 4
#: Each model is then taken to have at least this many runs so far.
_LEAST_SAMPLES = 20


def study_groups(
    request: StudyRequest,
    statistic: AbstractStatistic,
    costs: Float[np.ndarray, " models"],
    paid: Mapping[Pattern, int],
    charged: Int[np.ndarray, " models"] | int,
) -> Groups:
    """Every subset; for many models, the paid groups and those that suit the rest of the study."""
    models = len(costs)
    if models <= MOST_MODELS_LISTED:
        return all_groups(models)
    runs = sum((n * np.isin(range(models), group) for group, n in paid.items()), np.zeros(models))
    outside, budget, bound = charged - runs, None, None
    if request.budget is not None:
        budget = np.asarray(request.budget - outside @ costs)
    elif request.target not in (None, "relative_error"):
        bound = request.bound(None)
    else:
        budget = _GROWTH * np.maximum(runs, _LEAST_SAMPLES) @ costs
    least, most = np.maximum(request.limits(models) - outside, 0)
    weights = (
        _relative(request, statistic) if request.target_weights is None else request.target_weights
    )
    weights = np.ones(statistic.width) if weights is None else weights
    pairs = (*map(tuple, request.incompatible), *statistic._apart)
    numbers: Any = budget, bound, np.ravel(weights), least, most, None
    rest = Request(*numbers, request.objective, pairs, True, ())  # pyright: ignore
    return find_groups(statistic, costs, rest, paid)


def _relative(request: StudyRequest, statistic: AbstractStatistic) -> np.ndarray | None:
    """The weights for targets in different units, unless the request says what each is worth."""
    asked = request.target is not None or request.target_weights is not None
    return None if asked or request.objective == "logdet" else relative_weights(statistic)


class Planner:
    """ML-BLUE's plans on top of `paid` samples of each group.

    `charged` are the runs of each model that the request's limits count. They leave out free runs,
    and take in those that are in no plan, such as an unbiased study's pilot.
    """

    def __init__(
        self,
        request: StudyRequest,
        statistic: AbstractStatistic,
        costs: Float[np.ndarray, " models"],
        paid: Mapping[Pattern, int],
        charged: Int[np.ndarray, " models"] | int,
        groups: Groups | None = None,
    ) -> None:
        """Plans choose among `groups`, which by default are the `study_groups`."""
        self._request, self._statistic = request, statistic
        self.groups = groups or study_groups(request, statistic, costs, paid, charged)
        self.estimator = MLBLUE(statistic, costs, self.groups)
        self.members = np.asarray(membership(self.groups, len(costs)), float)
        #: The cost of one sample of each group.
        self.prices = self.members @ costs
        self.paid = self._credited(paid)
        # One sample gives no variance, and a plan must not be made to buy it a second.
        self.paid[self.paid < statistic.least_samples] = 0
        self._outside = charged - self.paid @ self.members

    def _credited(self, paid: Mapping[Pattern, int]) -> Int[np.ndarray, " groups"]:
        """Where no plan may use a sample's models together, the dearest group of them that may."""
        allowed, holds = np.ones(len(self.groups), bool), self.members > 0
        for i, j in (*self._request.incompatible, *self._statistic._apart):
            allowed &= ~(holds[:, i] & holds[:, j])
        credited = np.zeros(len(self.groups), int)
        for group, samples in paid.items():
            sizes = holds[:, list(group)].sum(axis=1)
            within = allowed & (sizes == holds.sum(axis=1))
            credited[np.lexsort((sizes, self.prices, within))[-1]] += samples
        return credited

    def within(self, cost: float, bound: Bound | None = None, floor: Any = None) -> Plan:
        """The most precise plan that adds at most this cost, and comes nearest to any `bound`."""
        budget, given = float(self.paid @ self.prices) + max(cost, 0), self._request.budget
        rounding = _LAST_PLACES * float(np.finfo(self._statistic.dtype).eps) * budget
        same = given is not None and abs(budget - given) <= rounding
        options: dict[str, Any] = {"budget": given if same else budget + rounding}
        if bound is not None and bound.size > 1 and np.isfinite(bound).any():
            options |= {"objective": "max", "target_weights": bound.min() / bound}
        if (weights := _relative(self._request, self._statistic)) is None:
            return self._allocate(options, floor, unmet=cost > 0)

        def solve(weights: np.ndarray) -> Plan:
            return self._allocate(options | {"target_weights": weights}, floor, unmet=cost > 0)

        chooses = cost > 0 and self._request.objective == "trace"
        return without_sacrifice(solve, weights) if chooses else solve(weights)

    def reaching(self, bound: Bound, floor: Any = None, *, or_raise: bool = False) -> Plan | None:
        """The cheapest plan that meets the bound, or `None` if the limits allow none."""
        try:
            return self._allocate({"target_variance": bound}, floor, unmet=True)
        except InputError:
            if or_raise:
                raise
            return None

    def added(self, plan: Plan) -> Int[np.ndarray, " groups"]:
        return np.maximum(np.asarray(plan.counts) - self.paid, 0)

    def added_cost(self, plan: Plan) -> float:
        return float(self.added(plan) @ self.prices)

    def nested(self, added: Int[np.ndarray, " groups"]) -> Int[np.ndarray, " groups"]:
        """`added`, with each small group joined by the models that run more, at no greater cost.

        A plan may use up its budget on one or two samples of any group. But a model that ran
        without its usual predictors needs a regression of its own, which so few cannot fit.
        """
        request, added = self._request, added.copy()
        if request.min_evaluations is not None or request.max_evaluations is not None:
            return added
        runs = (self.paid + added) @ self.members
        few = self.paid + added < 2 * (len(runs) + SPARE_SAMPLES)
        largest = int(np.argmax(added))
        for index in np.flatnonzero(few & (added > 0)):
            group = self.groups[index]
            wider = tuple(
                sorted({*group, *np.flatnonzero(runs > runs[list(group)].min()).tolist()})
            )
            if wider == group or wider not in self.groups or few[largest]:
                continue
            place = self.groups.index(wider)
            extra = added[index] * (self.prices[place] - self.prices[index])
            given_up = int(np.ceil(extra / self.prices[largest] - 1e-9))
            if given_up <= _MOST_GIVEN_UP * added[largest]:
                added[largest] -= given_up
                added[place], added[index] = added[place] + added[index], 0
        return added

    def _allocate(self, options: dict[str, Any], floor: Any, unmet: bool) -> Plan:
        """`floor` replaces the paid counts. Without `unmet`, those count as within the limits."""
        request, runs = self._request, self.paid @ self.members
        least, most = np.maximum(request.limits(len(runs)) - self._outside, 0)
        if not unmet:
            least, most = np.minimum(least, runs), np.maximum(most, runs)
        given = {
            "objective": request.objective,
            "target_weights": request.target_weights,
            "min_evaluations": None if request.min_evaluations is None else least,
            "max_evaluations": None if request.max_evaluations is None else most,
            "incompatible": request.incompatible,
        }
        paid = self.paid if floor is None else floor
        return allocate_quickly(self.estimator, paid=paid, **given | options)
