"""How a solver sees the batch of scenarios that `vmap` hands it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from .batch import SHORTEST_BATCH, batch_first, batch_last, blank, take
from .sharding import batch_axes, by_shard

#: What a batch may keep in use: a part of a core's second-level cache, or of an accelerator.
_CACHE_BYTES, _ACCELERATOR_BYTES = 512 * 1024, 256 * 1024**2
#: A longer batch gains no speed on a CPU, and waits longer for its slowest member.
_LONGEST_BATCH = 32


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def batch_length(bytes_each: int, scenarios: int) -> int:
    """How many scenarios to solve side by side, where each keeps `bytes_each` in use."""
    if not on_cpu():
        return max(1, min(scenarios, _ACCELERATOR_BYTES // bytes_each))
    length = min(_LONGEST_BATCH, 1 << max((_CACHE_BYTES // bytes_each).bit_length() - 1, 0))
    length = min(length, 1 << max(scenarios - 1, 0).bit_length())
    return length if length >= SHORTEST_BATCH else 1


def count(tree: Any) -> int:
    """The length of the first axis."""
    return len(jax.tree.leaves(tree)[0])


def in_parts(function: Callable[..., Any], length: int, *arguments: Any) -> Any:
    """Apply a function of `length` scenarios to any number of them. Scenarios come first."""
    scenarios = count(arguments)
    if scenarios == length:
        return function(*arguments)
    parts = max(1, -(-scenarios // length))

    def split(array: Array) -> Array:
        padding = [(0, parts * length - scenarios)] + [(0, 0)] * (array.ndim - 1)
        array = jnp.pad(array, padding, mode="edge" if scenarios else "constant")
        return array.reshape(parts, length, *array.shape[1:])

    results = lax.map(lambda some: function(*some), jax.tree.map(split, arguments))
    return jax.tree.map(lambda x: x.reshape(parts * length, *x.shape[2:])[:scenarios], results)


def in_batches(kernel: Callable[..., Any], length: int, *arguments: Any) -> Any:
    """`in_parts` for a kernel whose arguments and results have the batch last."""
    return in_parts(lambda *some: batch_first(kernel(*batch_last(some))), length, *arguments)


def all_at_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """Solve one scenario by a `function` of many, whose arrays all have the scenarios first.

    Under `vmap` the function gets the whole batch. Its result holds only arrays, and has no
    derivatives.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)

    @custom_vmap
    def batched(arrays: Any) -> Any:
        return function(*eqx.combine(arrays, static))

    @batched.def_vmap
    def _(size: int, is_mapped: list[Any], arrays: Any) -> tuple[Any, Any]:
        def merged(arrays: Any) -> Any:
            outer, inner = jax.tree.leaves(arrays)[0].shape[:2]
            results = batched(
                jax.tree.map(lambda x: x.reshape(outer * inner, *x.shape[2:]), arrays)
            )
            return jax.tree.map(lambda x: x.reshape(outer, inner, *x.shape[1:]), results)

        def spread(array: Array, mapped: bool) -> Array:
            return array if mapped else jnp.broadcast_to(array, (size, *array.shape))

        arrays = jax.tree.map(spread, arrays, is_mapped[0])
        results = by_shard(merged, arrays, batch_axes(jax.tree.leaves(arrays)))
        return results, jax.tree.map(lambda _: True, results)

    return jax.tree.map(lambda x: x[0], batched(jax.tree.map(lambda x: x[None], arrays)))


def one_at_a_time(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for which `vmap` on a CPU is a loop over the scenarios.

    That suits a function that is vectorised within a scenario. Each then stays in cache and does
    not wait for the others' iterations.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)

    def one(arrays: Any) -> Any:
        return function(*eqx.combine(arrays, static))

    def each(many: Any) -> Any:
        if not on_cpu():
            return jax.vmap(one)(many)
        if count(many) == 1:
            return jax.tree.map(lambda x: x[None], one(take(many, 0)))

        def visit(last: Any, scenario: tuple) -> tuple[Any, Any]:
            return (lax.cond(scenario[1], lambda: last, lambda: traced(scenario[0])),) * 2

        traced = jax.jit(one)
        first = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), many)
        return lax.scan(visit, blank(traced, first), (many, repeats(many)))[1]

    return all_at_once(each, arrays)


def repeats(scenarios: Any) -> Bool[Array, " scenarios"]:
    """Whether each is the same as the one before, as the padding of a short batch is."""
    same = (x[1:] == x[:-1] for x in jax.tree.leaves(scenarios))
    same = jnp.stack([jnp.all(x, axis=tuple(range(1, x.ndim))) for x in same])
    return jnp.pad(jnp.all(same, axis=0), (1, 0))[: count(scenarios)]
