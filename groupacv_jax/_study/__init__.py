"""Running models: the course of a study, its runner and its store."""

from .adapters import per_sample
from .estimate import estimate
from .runner import FailedRunError
from .server import umbridge_model

__all__ = ["FailedRunError", "estimate", "per_sample", "umbridge_model"]
