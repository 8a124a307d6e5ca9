"""Pictures of plans, ensembles and estimates. They need matplotlib: the `plot` extra.

Each function draws on `ax`, or on a new figure of a fitting size, and returns the axes.
"""

from ._convergence import convergence
from ._correlations import correlations
from ._estimates import distribution, sobol_indices
from ._field import field
from ._performance import comparison, ratio_histogram, variance_against_budget
from ._plan import plan
from ._tree import recursion_tree

__all__ = [
    "comparison",
    "convergence",
    "correlations",
    "distribution",
    "field",
    "plan",
    "ratio_histogram",
    "recursion_tree",
    "sobol_indices",
    "variance_against_budget",
]
