"""Running models and combining their values."""

from .adapters import per_sample, umbridge_model
from .combine import combine
from .estimate import estimate
from .result import Estimate
from .runner import FailedRunError

__all__ = ["Estimate", "FailedRunError", "combine", "estimate", "per_sample", "umbridge_model"]
