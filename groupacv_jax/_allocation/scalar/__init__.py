"""The tuned solver: one mean, independent groups and a budget."""

from ..._estimators.grouped import MLBLUE
from ..plan import Solution
from ..request import Method, Request


def applies(estimator: MLBLUE, request: Request) -> bool:
    return False


def solve(estimator: MLBLUE, request: Request, method: Method) -> Solution:
    raise NotImplementedError
