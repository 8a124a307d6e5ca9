"""Running models: `estimate` with its runner and executors, and `run_plan`."""

from .adapters import per_sample
from .estimate import estimate
from .multilevel import multilevel
from .run_plan import run_plan
from .runner import FailedRunError
from .server import umbridge_model
from .sobol import sobol_indices

__all__ = [
    "FailedRunError",
    "estimate",
    "multilevel",
    "per_sample",
    "run_plan",
    "sobol_indices",
    "umbridge_model",
]
