"""Theorem 3 of the grouped ACV paper: every grouped estimator is an ACV."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.inputs import Numbers, is_traced, read_numbers
from .groups import read_groups, stacking


class ACVForm(NamedTuple):
    """The estimate is Σ_ℓ alpha[ℓ] · Σ_k (omega_e[k, ℓ] − omega_mu[k, ℓ]) · Q̂_ℓᵏ.

    As in equation (6), `alpha[0]` is one and `omega_mu[:, 0]` zero. Each other column of either ω
    sums to one, or is zero if its model has no weight.
    """

    alpha: Float[Array, " models"]
    omega_e: Float[Array, "groups models"]
    omega_mu: Float[Array, "groups models"]


def as_acv(weights: Numbers, groups: Iterable[Iterable[int]]) -> ACVForm:
    """Rewrite one target's weights as those of an approximate control variate.

    Args:
        weights: One for each model of each group, as an estimator's `weights` gives them.
        groups: That estimator's groups.

    Returns:
        The named tuple `(alpha, omega_e, omega_mu)` of equations 14 and 15 of the grouped ACV
        paper. With Q[k, i] the estimate of model i from group k, the whole estimate is the sum of
        `alpha * (omega_e - omega_mu) * Q`.

    Raises:
        ValueError: If the weights do not fit the groups, or are biased.

    Example:
        ```python
        alpha, omega_e, omega_mu = gacv.as_acv([1.0, -0.8, 0.8], [(0, 1), (1,)])
        ```
    """
    groups = read_groups(groups)
    group, model = stacking(groups, 1)
    beta = jnp.asarray(read_numbers("weights", weights, getattr(weights, "dtype", float)))
    beta = beta.astype(jnp.result_type(beta, float))
    if beta.shape != model.shape:
        raise ValueError(
            f"weights has shape {beta.shape}, but groups holds {len(model)} estimates. Give one "
            "weight for each model of each group, for a statistic with one target."
        )
    table = jnp.zeros((len(groups), model.max() + 1), beta.dtype).at[group, model].set(beta)
    is_baseline = np.arange(table.shape[1])[None] == 0
    positive = jnp.where(is_baseline | (table >= 0), table, 0)
    totals = jnp.sum(table, axis=0).at[0].add(-1)
    unbiased = jnp.abs(totals) <= jnp.finfo(beta.dtype).eps ** 0.5 * (1 + jnp.abs(table).sum(0))
    if not is_traced(unbiased):
        for biased in np.flatnonzero(~np.asarray(unbiased))[:1]:
            raise ValueError(
                f"weights of model {biased} sum to {table[:, biased].sum():.6g}, not to "
                f"{int(biased == 0)}, so they are no approximate control variate's. Pass the "
                "weights of an estimator without known means."
            )
    alpha = jnp.where(jnp.all(unbiased), jnp.sum(positive, axis=0).at[0].set(1), jnp.nan)
    divisor = jnp.where(alpha == 0, 1, alpha)[None]
    return ACVForm(alpha, positive / divisor, (positive - table) / divisor)
