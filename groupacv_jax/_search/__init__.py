"""Searches over recursion trees, models and sizes of groups."""

from .compare import Comparison, compare
from .search import search

__all__ = ["Comparison", "compare", "search"]
