"""Moments from a pilot: every model run on the same samples."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.inputs import Numbers, Precision, float_type, read_numbers
from .._core.linalg import matmul


def read_pilot(values: Numbers, precision: Precision, width: Callable[[int], int]) -> Any:
    """The pilot as (samples, models, outputs). `width` gives a model's entries from its outputs."""
    dtype = float_type(precision)
    table = read_numbers("values", values, np.float64 if isinstance(values, np.ndarray) else dtype)
    if table.ndim not in (2, 3) or 0 in table.shape[1:]:
        raise ValueError(
            f"The pilot's values have shape {table.shape}. Give (samples, models) or "
            "(samples, models, outputs), with every model run on every sample."
        )
    table = table[:, :, None] if table.ndim == 2 else table
    samples, models, outputs = table.shape
    least = models * width(outputs) + 1
    if samples < least:
        raise ValueError(
            f"The pilot's values have too few samples: {samples}, where {models} models need at "
            f"least {least}. With fewer, the models would seem to predict each other exactly. "
            "Run a larger pilot, or transpose values if its rows are the models."
        )
    if isinstance(table, np.ndarray):
        for sample, model, output in np.argwhere(~np.isfinite(table))[:1]:
            raise ValueError(
                f"The pilot's values are not finite: model {model} gave "
                f"{table[sample, model, output]} on sample {sample}. Remove that sample's row."
            )
    return table


def centred_pilot(values: Numbers, precision: Precision, width: Callable[[int], int]) -> Any:
    """`read_pilot`, less its means."""
    table = read_pilot(values, precision, width)
    # Taking one sample off first leaves exact zeros for a constant model.
    table = table - table[:1]
    return table - table.mean(axis=0, keepdims=True)


def sample_covariance(left: Any, right: Any) -> Any:
    """The unbiased covariance of two centred tables, whose first axis is the samples."""
    samples = len(left)
    product: Any = np.matmul if isinstance(left, np.ndarray) else matmul
    return product(left.reshape(samples, -1).T, right.reshape(samples, -1)) / (samples - 1)


def centred_products(centred: Any) -> Any:
    """Products of each model's outputs, lower triangle row by row, less their means."""
    rows, columns = np.tril_indices(centred.shape[2])
    products = centred[:, :, rows] * centred[:, :, columns]
    xp = np if isinstance(centred, np.ndarray) else jnp
    return products - xp.mean(products, axis=0, keepdims=True)
