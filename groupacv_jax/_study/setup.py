"""A study's arguments, read and checked, and the policy that they ask for."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._core.errors import InputError
from .._core.host import refuse_traced
from .._core.inputs import Precision, float_type, read_integer
from .._estimators.base import read_costs
from .._inference.learning import fits_outputs
from .._statistics.argument import StatisticLike, for_plan, read_definition
from .._statistics.base import AbstractStatistic, Known
from .._statistics.definition import AbstractDefinition
from .._statistics.mean import Mean
from .._statistics.wrapped import is_wrapped, presumed, unwrapped
from .adaptive import Adaptive, KnownMoments
from .checks import check_models, read_plan
from .features import read_design, read_importance, read_pool, read_surrogate
from .importance import Importance
from .names import ModelNames
from .pilot import Pilot
from .points import OnPoints
from .policy import AbstractPolicy
from .pool import InPool
from .request import StudyRequest
from .unbiased import GivenPlan, Unbiased


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setup:
    """Some arguments can be read in full only `for_outputs` of a known shape."""

    models: ModelNames
    #: `None` if they are to be measured.
    costs: Float[np.ndarray, " models"] | None
    request: StudyRequest
    policy: AbstractPolicy
    statistic: StatisticLike
    pilot: int | None
    known_means: Known
    known_variances: Known
    precision: Precision
    has_earlier_runs: bool
    #: Whether surrogates are learnt, or `None` if that waits for the shape of the outputs.
    surrogate: bool | None

    @property
    def known_moments(self) -> AbstractStatistic | None:
        return self.statistic if isinstance(self.statistic, AbstractStatistic) else None

    @property
    def definition(self) -> AbstractDefinition:
        return read_definition(Mean if is_wrapped(self.statistic) else self.statistic)

    def for_outputs(self, shape: tuple[int, ...]) -> "Setup":
        """It raises unless the arguments suit runs of this shape."""
        if self.known_moments is not None and math.prod(shape) != self.definition.outputs:
            raise InputError(
                "The models have {given} output(s), but the statistic has {expected}. Give both "
                "for the same outputs.",
                given=math.prod(shape),
                expected=self.definition.outputs,
            )
        setup = dataclasses.replace(
            self, statistic=unwrapped(self.statistic, self.models.count, shape)
        )
        definition = setup.definition.for_outputs(shape)
        definition.known(self.models.count, self.known_means, self.known_variances)
        surrogate = self.surrogate is not False and fits_outputs(definition, self.surrogate)
        return dataclasses.replace(setup, surrogate=surrogate)._checked(definition.shape)

    def _checked(self, shape: tuple[int, ...] | None) -> "Setup":
        if isinstance(self.policy, GivenPlan):
            return self
        # Free runs may have all that is needed of model 0, whose cost is then no least budget.
        least = None if self.has_earlier_runs else self.costs
        request = self.request.checked(self.models.count, least, shape, self.precision)
        request.check_size(np.ones(self.models.count) if self.costs is None else self.costs)
        return dataclasses.replace(self, request=request)

    def described(self, earlier: Any, shape: tuple[int, ...] | None = None) -> dict[str, Any]:
        """How a store knows the request. Before version 3 that was `for_outputs` of this shape."""
        setup = self if shape is None else self.for_outputs(shape)
        known: Any = setup.known_moments
        if known is None and shape is not None:
            definition = setup.definition.for_outputs(shape)
            known = definition.known(self.models.count, self.known_means, self.known_variances)
        elif known is None:
            given = (sorted((x or {}).items()) for x in (self.known_means, self.known_variances))
            known = [np.append(*entry) for each in given for entry in (*each, (0, 0))]
        arguments: dict[str, Any] = setup.request.described(known, earlier)
        if self.surrogate is not False:
            arguments["surrogate"] = True
        if isinstance(self.policy, Importance):
            arguments |= {"surrogate": self.policy.surrogate, "unbiased": self.policy.unbiased}
        if isinstance(self.policy, Unbiased | Importance) and self.policy.points:
            arguments["design"] = "sobol"
        if isinstance(self.policy, GivenPlan):
            arguments["streams"] = repr(sorted(self.policy.counts.items()))
        return {
            "method": self.policy.method,
            "costs": None if self.costs is None else self.costs.tolist(),
            "statistic": setup.definition.identity,
            "arguments": arguments | ({} if setup.known_moments else {"pilot": self.pilot}),
        }


def read_setup(models: ModelNames, given: dict[str, Any]) -> Setup:
    """From the keywords that `Study` and `estimate` share."""
    asked = {field.name: given[field.name] for field in dataclasses.fields(StudyRequest)}
    asked |= {x: models.numbered(x, given[x]) for x in ("min_evaluations", "max_evaluations")}
    asked["incompatible"] = models.pairs("incompatible", given["incompatible"])
    request, costs = StudyRequest(**asked), models.listed("costs", given["costs"])
    statistic, plan, precision = given["statistic"], given["plan"], given["precision"]
    refuse_traced("estimate", given["key"], costs, statistic, plan, *asked.values())
    knowns = {x: models.numbered(x, given[x]) for x in ("known_means", "known_variances")}
    if plan is not None:
        others = {x: given[x] for x in ("costs", "pilot", "runs", *knowns)}
        estimator = read_plan(plan, request, others)
        statistic, costs = for_plan(estimator.statistic, statistic), estimator.costs
    statistic = Mean if statistic is None else statistic
    definition = read_definition(presumed(statistic, models.count), **knowns)
    size = None if given["pilot"] is None else read_integer("pilot", given["pilot"], 0)

    learns = not isinstance(statistic, AbstractStatistic)
    pool, points = read_pool(given, learns), read_design(given, learns)
    importance, looks = (
        read_importance(given, definition, learns),
        given["importance"] in (None, True),
    )
    surrogate = read_surrogate(given, definition, learns, importance)

    if isinstance(statistic, AbstractStatistic):
        precision = "double" if statistic.dtype == np.float64 else "single"
        check_models(statistic, models, "statistic" if plan is None else "plan")
        _check_known_moments(request, size, given["unbiased"])
        policy = KnownMoments(statistic) if plan is None else GivenPlan(plan)
    else:
        later_runs = bool(given["unbiased"]) * (1 + definition.pairwise)
        for_a_mean = definition.linear and not definition.pairwise
        # A pilot for waves has only to fit a line.
        pilot = Pilot(size=size, for_a_mean=for_a_mean or importance, later_runs=later_runs)
        if importance:
            screens, surrogate = surrogate is not False, False
            policy = Importance(
                pilot, looks and not later_runs, points, screens, pool, later_runs > 0
            )
        elif later_runs:
            policy = Unbiased(pilot, points)
        elif pool is not None:
            policy = InPool(pilot, rows=pool)
        else:
            policy = (OnPoints if points else Adaptive)(pilot, looks)
    float_type(precision)
    with jax.enable_x64(True):
        costs = None if costs is None else np.asarray(read_costs(costs, models.count, float))
    setup = Setup(
        models=models,
        costs=costs,
        request=request,
        policy=policy,
        statistic=statistic,
        pilot=size,
        precision=precision,
        surrogate=surrogate,
        has_earlier_runs=given["runs"] is not None,
        **knowns,
    )
    setup = setup._checked(definition.shape if setup.known_moments is not None else None)
    if pool is None:
        return setup
    most = np.minimum(setup.request.limits(models.count)[1], pool).tolist()
    within = dataclasses.replace(setup.request, max_evaluations=most)
    return dataclasses.replace(setup, request=within)._checked(None)


def _check_known_moments(request: StudyRequest, pilot: int | None, unbiased: bool) -> None:
    if pilot:
        raise ValueError(
            "statistic holds known moments, so a pilot has nothing to learn. Leave pilot out, or "
            "pass the statistic without moments, as in statistic=Mean."
        )
    if unbiased and request.relative_error is not None:
        raise ValueError(
            "With known moments, relative_error is reached by watching the value, which "
            "unbiased=True forbids. Give target_error instead."
        )
