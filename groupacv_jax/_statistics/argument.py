"""Reading the argument `statistic=`, alone or beside a plan."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core.errors import InputError, naming
from .._core.inputs import is_traced
from .base import AbstractStatistic, Known
from .definition import AbstractDefinition
from .influence import Absent, Influence
from .several import Several

OneStatistic = type[AbstractStatistic] | AbstractDefinition
StatisticLike = OneStatistic | Sequence[OneStatistic] | AbstractStatistic


def read_definition(
    statistic: Any, known_means: Known = None, known_variances: Known = None
) -> AbstractDefinition:
    """The definition behind `statistic=`: itself, a class's, a list's or that of known moments."""
    if isinstance(statistic, list | tuple):
        return Several(_read_parts(statistic))
    if isinstance(statistic, AbstractDefinition):
        return statistic.replaced(fitted=None)
    if isinstance(statistic, type) and hasattr(statistic, "_defined"):
        return statistic._defined()
    if isinstance(statistic, AbstractStatistic) and hasattr(statistic, "definition"):
        if known_means is not None or known_variances is not None:
            raise ValueError(
                "known_means and known_variances go with a statistic's class. With known moments, "
                "pass them to the statistic, as in Mean(covariance, known_means=...)."
            )
        if getattr(statistic, "_shared", False):
            raise ValueError(
                "Moments from Mean.from_pilot(shared=True) are a sum over the outputs, which only "
                "run_plan can use. Give each output's own: Mean.from_pilot(values), and for a plan "
                "plan.with_statistic(Mean.from_pilot(values))."
            )
        definition: Any = statistic.definition  # pyright: ignore
        if isinstance(definition, Absent):
            raise InputError(
                "The plan is for {identity}, and a saved plan holds no functions. Give "
                "{statistic} beside {plan}.",
                identity=definition.identity,
            )
        definition = definition.named(statistic._output_names)
        return jax.tree.map(lambda x: np.asarray(x, float) if _is_concrete(x) else x, definition)
    if isinstance(statistic, type) and issubclass(statistic, AbstractDefinition):
        raise ValueError(
            f"statistic must be an instance of {statistic.__name__}, not the class. Call it, as in "
            "StandardDeviation() or Quantile(0.9)."
        )
    raise ValueError(
        "statistic must be the class Mean, Variance or MeanAndVariance, a statistic such as "
        "Quantile(0.9), a list of those, or an object that holds known moments, but it is "
        f"{statistic!r:.60}."
    )


def _read_parts(listed: Sequence[Any]) -> list[AbstractDefinition]:
    if not listed:
        raise ValueError("statistic is an empty list. Give at least one, as in [Mean, CVaR(0.9)].")
    parts = []
    for index, entry in enumerate(listed):
        if isinstance(entry, AbstractStatistic):
            raise ValueError(
                f"statistic[{index}] holds known moments, but those of a list are fitted to the "
                "runs. Give the statistic without them, as in [Mean, Quantile(0.9)]."
            )
        with naming(f"statistic[{index}]"):
            part = read_definition(entry)
        parts += part.parts if isinstance(part, Several) else [part]
    return parts


def for_plan(held: AbstractStatistic, statistic: Any) -> AbstractStatistic:
    """A plan's moments, with the functions of the `statistic=` beside it, unless that is `None`."""
    if statistic is None:
        return held
    given, own = read_definition(statistic), getattr(held, "definition", None)
    if own is None or given.identity != own.identity or isinstance(statistic, AbstractStatistic):
        raise InputError(
            "{plan} is for {own}, with its own moments, so {statistic} would have no effect. "
            "Leave out one or the other.",
            own=getattr(own, "identity", "its own statistic"),
        )
    if not isinstance(held, Influence):
        return held
    given = given.for_outputs(own.output_shape).replaced(fitted=own.fitted)
    if given.targets != held.width:
        raise InputError(
            "{statistic} has {given} target(s), but {plan} is for {own}. Give the statistic that "
            "the plan was made for.",
            given=given.targets,
            own=held.width,
        )
    return eqx.tree_at(lambda moments: moments.definition, held, given)


def _is_concrete(leaf: Any) -> bool:
    return eqx.is_inexact_array(leaf) and not is_traced(leaf)
