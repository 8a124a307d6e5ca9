"""Checks of the arguments that several problems share."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.inputs import is_traced, read_integer, read_numbers


def whole_number(name: str, value: Any, *, least: int, most: int | None = None) -> int:
    """`value` as a Python integer within its range."""
    return read_integer(f"`{name}`", value, least, most, wanted="takes whole numbers")


def whole_numbers(
    name: str, values: Any, *, least: int, most: int | None = None
) -> tuple[int, ...]:
    """`values` as a non-empty tuple of Python integers within their range."""
    listed = tuple(values) if isinstance(values, Iterable) and np.ndim(values) == 1 else ()  # pyright: ignore[reportArgumentType, reportCallIssue]
    if not listed:
        raise ValueError(
            f"`{name}` must be a non-empty sequence of whole numbers, but got {values!r}."
        )
    return tuple(whole_number(name, value, least=least, most=most) for value in listed)


def checked_costs(costs: Any, num_models: int) -> Any:
    """One positive cost per model; powers of 0.1 where none are given."""
    if costs is None:
        return 1 / 10.0 ** np.arange(num_models)
    traced = is_traced(costs)
    costs = read_numbers("`costs`", costs, jnp.result_type(float) if traced else float)
    if costs.shape != (num_models,):
        raise ValueError(
            f"`costs` has shape {costs.shape}, but there are {num_models} models. "
            "Give one cost per model."
        )
    if not traced and not np.all(np.isfinite(costs) & (costs > 0)):
        raise ValueError(f"`costs` must be positive and finite, but got {costs}.")
    return costs
