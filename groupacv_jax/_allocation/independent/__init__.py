"""Plans for independent groups. The problem is convex, so each comes with a proven lower bound."""

from .solve import solve

__all__ = ["solve"]
