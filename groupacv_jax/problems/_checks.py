"""Checks of the arguments that several problems share."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))  # pyright: ignore[reportAttributeAccessIssue]


def whole_number(name: str, value: Any, *, least: int, most: int | None = None) -> int:
    """`value` as a Python integer within its range."""
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    span = f"of at least {least}" if most is None else f"from {least} to {most}"
    hint = " It cannot be traced: pass it as a static argument." if is_traced(value) else ""
    raise ValueError(f"`{name}` takes whole numbers {span}, but got {value!r}.{hint}")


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
    costs = jnp.asarray(costs, dtype=float) if traced else np.array(costs, dtype=float)
    if costs.shape != (num_models,):
        raise ValueError(
            f"`costs` has shape {costs.shape}, but there are {num_models} models. "
            "Give one cost per model."
        )
    if not traced and not np.all(np.isfinite(costs) & (costs > 0)):
        raise ValueError(f"`costs` must be positive and finite, but got {costs}.")
    return costs
