"""The nonconvex solver."""

from ..._estimators.base import AbstractEstimator
from ..plan import Solution
from ..request import Method, Request


def solve(estimator: AbstractEstimator, request: Request, method: Method) -> Solution:
    raise NotImplementedError
