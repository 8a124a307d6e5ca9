"""Short lists of groups for many models go to the solver as data, since each plan finds its own."""

import dataclasses
from typing import Any

from .._core.compiling import is_concrete
from .._estimators.base import AbstractEstimator
from .._estimators.grouped import MLBLUE
from .._estimators.groups import GroupTable, membership
from .request import Request
from .rules import compatible

#: Up to this many models, all plans list every subset, and so share a solver already.
MOST_MODELS_LISTED = 12
#: A longer list is no found one. Its groups are small, which a solver that knows them exploits.
_MOST_GROUPS_PER_MODEL = 8


class _Tabled(MLBLUE):
    groups: Any  # pyright: ignore[reportGeneralTypeIssues]

    def __init__(self, estimator: MLBLUE) -> None:
        self.statistic, self.costs = estimator.statistic, estimator.costs
        self.groups = GroupTable(membership(estimator.groups, len(estimator.costs)))

    @property
    def _plain(self) -> int:
        return 0


def suits_a_table(estimator: AbstractEstimator, request: Request) -> bool:
    models, groups = len(estimator.costs), estimator.groups
    return (
        type(estimator) is MLBLUE
        and MOST_MODELS_LISTED < models <= len(groups) <= _MOST_GROUPS_PER_MODEL * models
        and groups[0] == (0,)
        and is_concrete(estimator, request)
        and bool(compatible(groups, models, request.incompatible).all())
    )


def as_table(estimator: MLBLUE, request: Request) -> tuple[MLBLUE, Request]:
    return _Tabled(estimator), dataclasses.replace(request, incompatible=())
