"""The tuned solver: one mean, independent groups and a budget."""

from .solver import applies, solve

__all__ = ["applies", "solve"]
