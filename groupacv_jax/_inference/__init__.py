"""From values to an estimate and its interval. Nothing here runs a model.

`Runs`, in `runs.py`, is the way in for everything else.
"""

from .combine import combine
from .result import Estimate
from .runs import Runs

__all__ = ["Estimate", "Runs", "combine"]
