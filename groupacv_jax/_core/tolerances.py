"""What counts as rounding error, and as converged, in each precision."""

from typing import Any, NamedTuple

import numpy as np


class Tolerances(NamedTuple):
    """All are relative. Those for matrices are on the scale of correlations."""

    eps: float
    asymmetry: float
    indefiniteness: float
    #: The smallest eigenvalue that is told apart from zero.
    resolution: float
    #: The gap between a relaxed plan and its lower bound that a solver aims for.
    aim: float
    #: The gap that still counts as converged, and the error in a variance that is still precise.
    gap: float
    #: How far a relaxed plan may breach a limit on runs.
    breach: float
    #: This many samples that a pairwise term vanishes.
    many: float

    @property
    def summation(self) -> float:
        """How much a sum of costs can change with the order of its terms."""
        return 4 * self.eps


# Double precision leaves room for moments that were once stored in single precision.
_DOUBLE = Tolerances(2.0**-52, 1e-5, 1e-6, 2e-13, aim=1e-10, gap=1e-6, breach=1e-6, many=1e12)
_SINGLE = Tolerances(2.0**-23, 1e-4, 1e-4, 2e-6, aim=2e-5, gap=1e-2, breach=1e-3, many=1e6)


def tolerances(dtype: Any) -> Tolerances:
    return _DOUBLE if np.dtype(dtype) == np.float64 else _SINGLE
