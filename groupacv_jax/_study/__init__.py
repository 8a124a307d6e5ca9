"""Running models and combining their values."""

from .combine import combine
from .result import Estimate

__all__ = ["Estimate", "combine"]
