"""Arrays whose last axis is a batch of scenarios, the *lanes*.

With the batch last, every small operation becomes one vectorised loop over the lanes. `lanewise`
lets an ordinary `vmap` reach that layout.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

#: What one set of lanes may keep in use: a part of a core's second-level cache.
CACHE_BYTES = 256 * 1024
ACCELERATOR_BYTES = 256 * 1024**2
LANES = 32
#: Fewer lanes than this do not fill the vector registers.
FEWEST_LANES = 8
MOST_UNROLLED = 64


def lanes_for(bytes_each: int, scenarios: int, most: int) -> int:
    """How many scenarios to solve together, where each keeps `bytes_each` in use."""
    if jax.default_backend() != "cpu":
        return max(1, min(scenarios, ACCELERATOR_BYTES // bytes_each))
    lanes = min(most, 1 << max((CACHE_BYTES // bytes_each).bit_length() - 1, 0))
    lanes = min(lanes, 1 << max(scenarios - 1, 0).bit_length())
    return lanes if lanes >= FEWEST_LANES else 1


def lanewise(kernel: Callable[..., Any], bytes_each: int, most: int = LANES) -> Callable[..., Any]:
    """A function of one scenario, from a kernel whose arguments and results all end in lanes.

    Under `vmap` the kernel runs on a few lanes at a time. Its data then stays in cache, and its
    loops wait for the slowest of those few, not of the whole batch. On a CPU they are `most` at
    most.
    """

    @custom_vmap
    def batched(*arrays: Array) -> Any:
        scenarios = len(arrays[0])
        lanes = lanes_for(bytes_each, scenarios, most)
        rounds = max(1, -(-scenarios // lanes))

        def into_lanes(array: Array) -> Array:
            padding = [(0, rounds * lanes - scenarios)] + [(0, 0)] * (array.ndim - 1)
            array = jnp.pad(array, padding, mode="edge" if scenarios else "constant")
            return jnp.moveaxis(array.reshape(rounds, lanes, *array.shape[1:]), 1, -1)

        def out_of_lanes(array: Array) -> Array:
            array = jnp.moveaxis(array, -1, 1)
            return array.reshape(rounds * lanes, *array.shape[2:])[:scenarios]

        results = lax.map(lambda some: kernel(*some), tuple(map(into_lanes, arrays)))
        return jax.tree.map(out_of_lanes, results)

    @batched.def_vmap
    def _(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        full = [
            array if mapped else jnp.broadcast_to(array, (size, *array.shape))
            for array, mapped in zip(arrays, is_batched, strict=True)
        ]
        inner = full[0].shape[1]
        results = batched(*(array.reshape(size * inner, *array.shape[2:]) for array in full))
        results = jax.tree.map(lambda array: array.reshape(size, inner, *array.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return lambda *arrays: jax.tree.map(lambda x: x[0], batched(*(x[None] for x in arrays)))


def add(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def contract(a: Array, b: Array, axis: int) -> Array:
    """The sum over `axis` of `a * b`, which broadcast against each other.

    On a CPU, XLA makes a written-out sum into one vectorised loop, three to eight times faster than
    its reduction. That takes longer to compile, which pays only where there are lanes to fill.
    """
    length, lanes = a.shape[axis], max(a.shape[-1], b.shape[-1])
    if length <= MOST_UNROLLED and lanes >= FEWEST_LANES:
        return _written_out(a, b, axis)
    if max(a.size, b.size) < 20_000 or lanes > 1:
        return jnp.sum(a * b, axis=axis)
    return _by_products(a, b, axis)


@functools.partial(jax.jit, static_argnums=2, inline=True)
def _written_out(a: Array, b: Array, axis: int) -> Array:
    parts = (lax.split(x, [1] * x.shape[axis], axis) for x in (a, b))
    return jnp.squeeze(add(map(operator.mul, *parts)), axis)


def _by_products(a: Array, b: Array, axis: int) -> Array:
    """`contract` for many groups, without storing `a * b`."""
    if a.shape[axis] <= MOST_UNROLLED:
        return _written_out(a, b, axis)
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    axes = [[i for i, n in enumerate(x.shape) if n > 1] for x in (a, b)]
    kept = [i for i, n in enumerate(shape) if n > 1 and i != axis]
    result = jnp.einsum(
        a.squeeze(), axes[0], b.squeeze(), axes[1], kept, precision=lax.Precision.HIGHEST
    )
    return result.reshape(shape[:axis] + shape[axis + 1 :])


def solve(
    matrix: Float[Array, "n n *lanes"], right: Float[Array, "n *lanes"]
) -> Float[Array, "n *lanes"]:
    """Gauss-Jordan elimination of a semidefinite system, leaving out pivots that are rounding."""
    n = len(matrix)
    eps = float(jnp.finfo(matrix.dtype).eps)
    index = jnp.arange(n).reshape((n,) + (1,) * (matrix.ndim - 1))

    def eliminate(j: int, rows: Array) -> Array:
        row, column = pick(rows, j), pick(rows, j, axis=1)
        pivot = pick(row, j)
        row = (
            row[None]
            * jnp.where(pivot > 16 * eps * pick(pick(matrix, j), j), 1 / pivot, 0)[None, None]
        )
        return jnp.where(index == j, row, rows - column[:, None] * row)

    rows = jnp.concatenate([matrix, right[:, None]], axis=1)
    # A loop, because XLA fuses written-out steps into one another and repeats their work.
    return lax.fori_loop(0, n, eliminate, rows)[:, n]


def select(array: Array, indices: np.ndarray) -> Array:
    """The given entries of the axis before the lanes."""
    if np.array_equal(indices, np.arange(array.shape[-2])):
        return array
    return array.at[..., indices, :].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick(array: Array, index: Any, axis: int = 0) -> Array:
    """`array[index]` along `axis`, for a traced index that is known to be in range."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def along_groups(values: Any, like: Array) -> Array:
    """One value per group, shaped to broadcast against `like`, whose first axis is the groups."""
    return jnp.asarray(values).reshape((-1,) + (1,) * (like.ndim - 1))


def highest(merit: Float[Array, "groups *lanes"]) -> Bool[Array, "groups *lanes"]:
    """Marks the first group with the highest merit."""
    return along_groups(jnp.arange(len(merit)), merit) == jnp.argmax(merit, axis=0, keepdims=True)
