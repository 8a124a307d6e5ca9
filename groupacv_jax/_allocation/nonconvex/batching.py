"""How solvers that are vectorised within one scenario run under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap

_Result = TypeVar("_Result")


def one_at_a_time(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """On a CPU, make `vmap` a loop over the scenarios.

    Each scenario then stays in cache and does not wait for the others' iterations, and its answer
    does not depend on the batch. The result must hold only arrays, and has no derivatives.
    """

    @functools.wraps(function)
    def call(*positional: Any, **named: Any) -> _Result:
        if jax.default_backend() != "cpu":
            return function(*positional, **named)
        arrays, static = eqx.partition((positional, named), eqx.is_array)

        def one(arrays: Any) -> _Result:
            positional, named = eqx.combine(arrays, static)
            return function(*positional, **named)

        return sequential_vmap(one)(arrays)

    return call
