"""Theorem 6 of the grouped ACV paper: the best weights for any covariance of estimates."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.compiling import compiled
from .._core.inputs import Numbers, Precision, float_type, read_numbers
from .._core.linalg import matmul, solve_implicitly
from .._statistics.checks import check_covariance, check_square, repair
from .groups import Groups, read_groups, stacking


class Combination(NamedTuple):
    """Weights on the stacked estimates, and the covariance of their weighted sums."""

    weights: Float[Array, "*blocks rows width"]
    covariance: Float[Array, "*blocks width width"]


def best_combination(
    C: Float[Array, "rows rows"],
    entry: np.ndarray,
    present: Bool[Array, " rows"],
    known: np.ndarray,
    targets: int,
) -> Combination:
    """Minimise βᵀCβ subject to Rβ = e⁰, with no weight on rows that are not `present`.

    Row i estimates `entry[i]`; the first `targets` entries are wanted, and those marked in `known`
    carry no constraint. Equation (33) inverts C, which ties and duplicates make singular. This
    takes each entry's most precise row as its reference, and regresses the targets' references on
    the differences from the references, whose means are zero. A difference without variance then
    simply drops out.
    """
    rows = np.arange(len(entry))
    variance = lax.stop_gradient(jnp.diagonal(C))
    candidate = jnp.asarray(entry == np.arange(len(known))[:, None]) & present[None]
    reference = jnp.argmin(jnp.where(candidate, variance[None], jnp.inf), axis=1)
    is_reference = (reference[:, None] == rows[None]) & candidate & ~known[:, None]
    references = is_reference.astype(C.dtype)
    scale = jnp.where(present, lax.rsqrt(jnp.where(variance > 0, variance, 1)), 0)
    D = scale[:, None] * (jnp.eye(len(rows), dtype=C.dtype) - references[entry])
    start = references[:targets].T
    DC = matmul(D, C)
    weights = start - matmul(D.T, solve_implicitly(matmul(DC, D.T), matmul(DC, start)))
    return weighted(weights, C, jnp.all(jnp.any(is_reference[:targets], axis=1)))


def weighted(
    weights: Float[Array, "rows targets"], C: Float[Array, "rows rows"], observed: Bool[Array, ""]
) -> Combination:
    """Proposition 5: the covariance βᵀCβ, which is infinite unless model 0 was `observed`."""
    covariance = matmul(weights.T, matmul(C, weights))
    return unless_unobserved(Combination(weights, (covariance + covariance.T) / 2), observed)


def unless_unobserved(combination: Combination, observed: Bool[Array, ""]) -> Combination:
    weights, covariance = combination
    infinite = np.diag(np.full(covariance.shape[-1], np.inf, covariance.dtype))
    infinite = jnp.broadcast_to(infinite, covariance.shape)
    return Combination(jnp.where(observed, weights, 0), jnp.where(observed, covariance, infinite))


def or_nan(valid: Bool[Array, ""], combination: Combination) -> Combination:
    # Multiplying, where selecting would not, makes the derivatives NaN too.
    factor = jnp.where(valid, 1, jnp.nan).astype(combination.covariance.dtype)
    return jax.tree.map(lambda array: array * factor, combination)


@compiled
def combine_any(C: Float[Array, "rows rows"], groups: Groups) -> Combination:
    """`best_combination` for one target and a C from elsewhere, which may be faulty."""
    group, entry = stacking(groups, 1)
    variance = jnp.diagonal(C)
    has_samples = jnp.zeros(len(groups), bool).at[group].max(variance != 0)[group]
    present = has_samples & (variance != jnp.inf)
    C = jnp.where(present[:, None] & present[None], C, 0)
    _, fault = repair(lax.stop_gradient(C), 1)
    known = np.zeros(entry.max() + 1, dtype=bool)
    best = best_combination((C + C.T) / 2, entry, present, known, 1)
    return or_nan(fault == 0, Combination(best.weights, jnp.maximum(best.covariance, 0)))


def optimal_weights(
    C: Numbers, groups: Iterable[Iterable[int]], *, precision: Precision = "double"
) -> tuple[Float[Array, " rows"], Float[Array, ""]]:
    """The unbiased weights of least variance, and that variance.

    Args:
        C: The covariance of any unbiased estimates, stacked group by group. It may be singular.
            A group whose variances are all zero, or infinite, counts as empty and gets no weight.
        groups: The model that each estimate is of, group by group.
        precision: As for `Mean`.

    Returns:
        The weights, stacked like `C`, and the variance of Theorem 6 of the grouped ACV paper.

    Raises:
        ValueError: If `C` is no covariance matrix, or does not fit the groups.

    Example:
        ```python
        C = [[0.1, 0.09, 0.0], [0.09, 0.1, 0.0], [0.0, 0.0, 0.001]]
        weights, variance = gacv.optimal_weights(C, [(0, 1), (1,)])
        ```
    """
    groups = read_groups(groups)
    matrix = read_numbers("C", C, float_type(precision))
    check_square("C", matrix)
    rows = sum(map(len, groups))
    if len(matrix) != rows:
        raise ValueError(
            f"C has {len(matrix)} rows, but groups holds {rows} estimates. Give a row and a column "
            "for each model of each group, group by group."
        )
    if isinstance(matrix, np.ndarray):
        present = np.diagonal(matrix) != np.inf
        check_covariance("C", np.where(np.outer(present, present), matrix, 0), 1)
    weights, covariance = combine_any(jnp.asarray(matrix), groups)
    return weights[:, 0], covariance[0, 0]
