"""Running models: the course of a study, its runner and its store."""

from .adapters import per_sample
from .estimate import estimate
from .run_plan import run_plan
from .runner import FailedRunError
from .server import umbridge_model

__all__ = ["FailedRunError", "estimate", "per_sample", "run_plan", "umbridge_model"]
