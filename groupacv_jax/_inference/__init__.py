"""From values to an estimate and its interval. Nothing here runs a model."""

from .combine import combine
from .result import Estimate

__all__ = ["Estimate", "combine"]
