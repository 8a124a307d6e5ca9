"""Arrays whose last axis is a batch of small problems.

With the batch last, every small operation becomes one vectorised loop. The sums here are written in
the form that XLA runs fastest on a CPU for the shapes at hand.
"""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import control
from .kernel import LIBRARY_ENTRIES

_Tree = TypeVar("_Tree")

#: A shorter batch axis does not fill the vector registers.
SHORTEST_BATCH = 8
#: Longer sums take too long to compile when written out: many at once, and any at all.
_MOST_TERMS, _FEW_TERMS = 64, 16
#: The products from which a sum's run time matters more than its compile time.
_LARGE = 20_000
#: XLA makes a longer reduction a tree of padded windows, which is slow for so few terms.
_WINDOW = 32
#: Counting takes the square of this many comparisons.
_MOST_COUNTED = 256


# Without LLVM's optimisations nothing is vectorised, so no longer program pays.
_UNOPTIMISED = "--xla_backend_optimization_level=0" in os.environ.get("XLA_FLAGS", "")
_SHORT = contextvars.ContextVar("short_program", default=_UNOPTIMISED)


@contextlib.contextmanager
def short_program(short: bool = True) -> Iterator[None]:
    """Trace code that seldom runs, for which only the compile time matters."""
    token = _SHORT.set(short)
    try:
        yield
    finally:
        _SHORT.reset(token)


def is_short() -> bool:
    return _SHORT.get()


def stored(array: Array) -> Array:
    """`array`, computed once. XLA would repeat its work in each use, but never a division's."""
    if _SHORT.get():
        return array
    return lax.div(array, lax.optimization_barrier(jnp.ones_like(array)))


def apart(array: Array) -> Array:
    """`array`, computed in a loop of its own even where it has only one use.

    That keeps the loop vectorised beside a logarithm or a concatenation, which are not.
    """
    if not is_long(array.shape):
        return array
    return control.cond(lax.optimization_barrier(True), lambda x: x, jnp.zeros_like, array)


@control.with_jit
@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _written_out(combine: str, axis: int, *factors: Array) -> Array:
    """A reduction as one vectorised loop, which is three to eight times faster than XLA's own."""
    parts = zip(*(lax.split(x, [1] * x.shape[axis], axis) for x in factors), strict=True)
    terms = (functools.reduce(lax.mul, part) for part in parts)
    return stored(jnp.squeeze(functools.reduce(getattr(lax, combine), terms), axis))


def is_long(shape: tuple[int, ...]) -> bool:
    """Whether an array's batch is worth a longer program."""
    return shape[-1] >= SHORTEST_BATCH and not _SHORT.get()


def contract(a: Array, b: Array, axis: int) -> Array:
    """The sum over `axis` of `a * b`, which have the same rank and broadcast."""
    shape = np.broadcast_shapes(a.shape, b.shape)
    size, axis = math.prod(shape), axis % len(shape)
    if shape[axis] == 1:
        return jnp.squeeze(a * b, axis)
    long_loop = is_long(shape) or (size > _LARGE and math.prod(shape[axis + 1 :]) >= SHORTEST_BATCH)
    is_matrix_product = size > 10 * _LARGE and size >= 8 * max(a.size, b.size)
    is_many = size >= 3 * shape[axis] * shape[-1]
    if (
        long_loop
        and shape[axis] <= (_MOST_TERMS if is_many else _FEW_TERMS)
        and not is_matrix_product
    ):
        return _written_out("add", axis, a, b)
    if (size <= _LARGE and min(a.shape[-1], b.shape[-1]) == shape[-1]) or (
        size <= _LARGE and not is_long(shape)
    ):
        # Each part stays small enough for a kernel.
        parts = min(-(-size // (LIBRARY_ENTRIES * 7 // 8)), shape[axis])
        terms = (a * b,) if parts == 1 else jnp.array_split(a * b, parts, axis)
        return functools.reduce(lax.add, (jnp.sum(x, axis=axis) for x in terms))
    axes = [[i for i, n in enumerate(x.shape) if n > 1] for x in (a, b)]
    kept = [i for i, n in enumerate(shape) if n > 1 and i != axis]
    result = jnp.einsum(
        a.squeeze(), axes[0], b.squeeze(), axes[1], kept, precision=lax.Precision.HIGHEST
    )
    return result.reshape(shape[:axis] + shape[axis + 1 :])


def _reduction(combine: str, plain: Callable) -> Callable[..., Array]:
    def reduce(array: Array, axis: int = 0) -> Array:
        if array.shape[axis] == 1:
            return jnp.squeeze(array, axis)
        if is_long(array.shape) and 0 < array.shape[axis] <= _FEW_TERMS:
            return _written_out(combine, axis, array)
        if is_long(array.shape) and _WINDOW < array.shape[axis] <= 2 * _WINDOW:
            halves = (plain(x, axis=axis) for x in jnp.array_split(array, 2, axis))
            return getattr(lax, combine)(*halves)
        return plain(array, axis=axis)

    return reduce


#: Reductions of real numbers for inner loops.
total = _reduction("add", jnp.sum)
largest = _reduction("max", jnp.max)
smallest = _reduction("min", jnp.min)


def pick(array: Array, index: Any, axis: int = 0) -> Array:
    """`array[index]` along `axis`, for a traced index that is known to be in range."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def put(array: Array, index: Any, value: Any, axis: int = 0) -> Array:
    """`array.at[index].set(value)` along `axis` without a scatter, which no kernel can hold."""
    value = jnp.broadcast_to(jnp.asarray(value, array.dtype), np.delete(array.shape, axis).tolist())
    return lax.dynamic_update_index_in_dim(
        array, value, index, axis % array.ndim, allow_negative_indices=False
    )


def put_each(array: Array, index: Any, values: Any) -> Array:
    """`put` for different indices along the first axis, which may vary along the others."""
    marks = positions(len(array), array.ndim + 1) == index[None]
    return jnp.where(jnp.any(marks, 1), jnp.sum(jnp.where(marks, values, 0), 1, array.dtype), array)


def take(tree: _Tree, index: Any, axis: int = 0) -> _Tree:
    """The entries `index`, which are known to be in range, along `axis` of every array."""

    is_range = isinstance(index, np.ndarray) and np.array_equal(index, np.arange(index.size))

    def one(array: Array) -> Array:
        along = axis % array.ndim
        # A slice is much quicker to trace and to compile than a gather.
        if isinstance(index, int):
            return lax.index_in_dim(array, index, along, keepdims=False)
        if is_range:
            return lax.slice_in_dim(array, 0, len(index), axis=along)
        if np.shape(index) in ((), (1,)):
            return lax.dynamic_index_in_dim(
                array, first, along, keepdims=np.ndim(index) > 0, allow_negative_indices=False
            )
        where = (slice(None),) * along + (index,)
        return array.at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)

    first = index.reshape(()) if np.shape(index) == (1,) else index
    return jax.tree.map(lambda array: one(jnp.asarray(array)), tree)


def select(condition: Any, chosen: _Tree, otherwise: _Tree) -> _Tree:
    """`where` on pytrees. The condition has the arrays' last axes, or none."""

    def one(a: Array, b: Array) -> Array:
        return jnp.where(lax.broadcast_to_rank(condition, max(jnp.ndim(a), jnp.ndim(b))), a, b)

    return jax.tree.map(one, chosen, otherwise)


def leading(values: Any, rank: int) -> Any:
    """A vector as the first axis of an array of this rank."""
    return values.reshape((-1,) + (1,) * (rank - 1))


def positions(length: int, rank: int) -> np.ndarray:
    return leading(np.arange(length, dtype=np.int32), rank)


def first_highest(merit: Float[Array, "n *batch"]) -> Bool[Array, "n *batch"]:
    """Marks the first entry with the highest merit."""
    return positions(len(merit), merit.ndim) == lax.argmax(merit, 0, jnp.int32)[None]


def precedes(values: Float[Array, " n"]) -> Bool[Array, "n n"]:
    """Whether one entry (row) comes before another (column) in a stable sort."""
    earlier = np.triu(np.ones((len(values), len(values)), bool), 1)
    return (values[:, None] < values[None]) | ((values[:, None] == values[None]) & earlier)


def lowest(values: Float[Array, " n"], number: int) -> Int[Array, " number"]:
    """The places of the lowest values, in order. For a few, counting is faster than sorting."""
    if len(values) > _MOST_COUNTED:
        return lax.top_k(-values, number)[1]
    rank, index = jnp.sum(precedes(values), axis=0, dtype=jnp.int32), positions(len(values), 2)
    return jnp.sum(jnp.where(rank[:, None] == index[:number].T, index, 0), axis=0, dtype=jnp.int32)


def batch_last(tree: _Tree) -> _Tree:
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), tree)


def batch_first(tree: _Tree) -> _Tree:
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), tree)


def blank(function: Callable[..., _Tree], *arguments: Any) -> _Tree:
    """Zeros in the shape of a function's result, to start a loop with."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda one: jnp.zeros(one.shape, one.dtype), shapes)
