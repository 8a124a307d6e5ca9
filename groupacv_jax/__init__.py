"""Multifidelity Monte Carlo with grouped approximate control variates."""

from typing import TYPE_CHECKING

from ._allocation.allocate import allocate
from ._allocation.plan import Plan
from ._allocation.status import Status
from ._estimators.acv_form import as_acv
from ._estimators.base import AbstractEstimator
from ._estimators.ensemble import EnsembleACV
from ._estimators.grouped import MLBLUE, GroupACV, NestedGroupACV, nest
from ._estimators.groups import acv_groups, all_groups, saob_groups
from ._estimators.trees import GIS, GMF, GRD
from ._estimators.weights import optimal_weights
from ._statistics.mean import Mean
from ._statistics.variance import MeanAndVariance, Variance

if TYPE_CHECKING:
    from . import plot, problems
    from ._files import load_plan, save_plan
    from ._inference import Estimate, combine
    from ._running import (
        FailedRunError,
        estimate,
        multilevel,
        per_sample,
        run_plan,
        sobol_indices,
        umbridge_model,
    )
    from ._sampling.inputs import Inputs
    from ._search import Comparison, compare, search
    from ._statistics.deviation import StandardDeviation
    from ._statistics.functional import Functional
    from ._statistics.quantiles import CVaR, Quantile
    from ._statistics.tails import Probability
    from ._study.study import Study
    from ._sweep import sweep

__version__ = "0.2.0"

__all__ = [
    "GIS",
    "GMF",
    "GRD",
    "MLBLUE",
    "AbstractEstimator",
    "CVaR",
    "Comparison",
    "EnsembleACV",
    "Estimate",
    "FailedRunError",
    "Functional",
    "GroupACV",
    "Inputs",
    "Mean",
    "MeanAndVariance",
    "NestedGroupACV",
    "Plan",
    "Probability",
    "Quantile",
    "StandardDeviation",
    "Status",
    "Study",
    "Variance",
    "acv_groups",
    "all_groups",
    "allocate",
    "as_acv",
    "combine",
    "compare",
    "estimate",
    "load_plan",
    "multilevel",
    "nest",
    "optimal_weights",
    "per_sample",
    "plot",
    "problems",
    "run_plan",
    "saob_groups",
    "save_plan",
    "search",
    "sobol_indices",
    "sweep",
    "umbridge_model",
]

#: The names above that one plan does not need, by their modules. Each is imported on first use.
_DEFERRED = {
    "._files": ("load_plan", "save_plan"),
    "._inference": ("Estimate", "combine"),
    "._running": (
        *("FailedRunError", "estimate", "per_sample", "run_plan", "sobol_indices"),
        *("multilevel", "umbridge_model"),
    ),
    "._sampling.inputs": ("Inputs",),
    "._search": ("Comparison", "compare", "search"),
    "._statistics.deviation": ("StandardDeviation",),
    "._statistics.functional": ("Functional",),
    "._statistics.quantiles": ("CVaR", "Quantile"),
    "._statistics.tails": ("Probability",),
    "._study.study": ("Study",),
    "._sweep": ("sweep",),
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# A type checker that saw this would accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name in ("plot", "problems"):
            return import_module(f".{name}", __name__)
        for module, names in _DEFERRED.items():
            if name in names:
                globals()[name] = getattr(import_module(module, __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
