"""The convex solver."""

from ..._estimators.grouped import MLBLUE
from ..plan import Solution
from ..request import Method, Request


def solve(estimator: MLBLUE, request: Request, method: Method) -> Solution:
    raise NotImplementedError
