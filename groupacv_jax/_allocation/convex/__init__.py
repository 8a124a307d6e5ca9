"""Independent groups: any statistic, objective and constraints, with a proven floor."""

from .stages import solve

__all__ = ["solve"]
