"""The fourth moments W that a variance needs: their layout, and the checks on them."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._core.errors import InputError, OnlyInPython
from .._core.inputs import Numbers, read_numbers
from .base import (
    count_models,
)
from .checks import check_covariance, check_square
from .observed import namespace

#: The moments of a covariance matrix are dense, and grow as the fourth power of the outputs.
MOST_OUTPUTS = 64


def triangle(outputs: int) -> int:
    return outputs * (outputs + 1) // 2


def few_outputs(outputs: int) -> int:
    if outputs > MOST_OUTPUTS:
        raise InputError(
            "The variance of several outputs is their whole covariance matrix, and {outputs} "
            "outputs are more than the {most} that it allows. For the spread of each output, use "
            "{instead}.",
            instead=OnlyInPython("StandardDeviation()", "--statistic sd"),
            outputs=outputs,
            most=MOST_OUTPUTS,
        )
    return outputs


def product_rows(models: int, outputs: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row of W, the two rows of the covariance whose product it describes."""
    first_row = outputs * np.arange(models)[:, None]
    a, b = np.tril_indices(outputs)
    return (first_row + a).ravel(), (first_row + b).ravel()


def pair_term(covariance: Array, outputs: int) -> Float[Array, "products products"]:
    """C_ac C_bd + C_ad C_bc, which multiplies P(P−1)/(N(N−1)M(M−1)) in Cov(S_ab, S_cd)."""
    a, b = product_rows(len(covariance) // outputs, outputs)
    C = covariance
    return C[a][:, a] * C[b][:, b] + C[a][:, b] * C[b][:, a]


def varies_without_variance(covariance: Any, W: Any, outputs: int) -> Any:
    a, b = product_rows(len(covariance) // outputs, outputs)
    constant = covariance.diagonal() == 0
    return (constant[a] | constant[b]) & (W.diagonal() > 0)


def joint_moments(covariance: Any, W: Any, B: Any, outputs: int) -> Any:
    """[[Σ, B], [Bᵀ, W]], reordered so that each model's means and variances are adjacent."""
    xp = namespace(covariance, W, B)
    models = len(covariance) // outputs
    means = np.arange(len(covariance)).reshape(models, -1)
    variances = len(covariance) + np.arange(len(W)).reshape(models, -1)
    order = np.hstack([means, variances]).ravel()
    return xp.block([[covariance, B], [B.T, W]])[order][:, order]


def read_moments(covariance: Numbers, W: Numbers, outputs: int, dtype: Any) -> tuple[Any, Any]:
    second = read_numbers("covariance", covariance, dtype)
    check_square("covariance", second)
    size = count_models("covariance", len(second), outputs) * triangle(outputs)
    check_covariance("covariance", second, outputs)
    fourth = read_numbers("W", W, dtype)
    if fourth.shape != (size, size):
        raise ValueError(
            f"W has shape {fourth.shape}, but this covariance with outputs={outputs} needs "
            f"{(size, size)}: a row for each product of two of a model's outputs, model by model."
        )
    check_covariance("W", fourth, triangle(outputs))
    if isinstance(second, np.ndarray) and isinstance(fourth, np.ndarray):
        for row in np.flatnonzero(varies_without_variance(second, fourth, outputs))[:1]:
            raise ValueError(
                f"W[{row}, {row}] is positive for an output whose variance is zero. No "
                "distribution has such moments. Compute both from the same samples."
            )
    return second, fourth
