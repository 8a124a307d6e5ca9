"""Plans for groups that share samples. Their optima are local, and can sit on kinks."""

from .solve import solve

__all__ = ["solve"]
