"""A function of one scenario, traced once and compiled for chunks of one size."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array

from .._core.compiling import compiler_options
from .._core.inputs import is_traced


class _Limits(NamedTuple):
    #: For the largest array that a chunk makes.
    bytes: int
    scenarios: int


# A CPU wants chunks that fit its cache, an accelerator enough work for all of its threads.
_CPU = _Limits(bytes=16 * 1024**2, scenarios=256)
_ACCELERATOR = _Limits(bytes=256 * 1024**2, scenarios=16_384)


class Signature(NamedTuple):
    """One scenario's arguments."""

    structure: Any
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    #: For a leaf that holds the data of a random key, the key's implementation.
    keys: tuple[Any, ...]


def split_key(leaf: Any) -> tuple[Any, Any]:
    """A leaf as plain numbers, which NumPy can hold, and what `join_key` needs to undo that."""
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(leaf), jax.random.key_impl(leaf)
    return leaf, None


def join_key(data: Any, implementation: Any) -> Any:
    return data if implementation is None else jax.random.wrap_key_data(data, impl=implementation)


def _sizes(jaxpr: Jaxpr) -> Iterator[int]:
    """The bytes of each array in a computation."""
    variables = [*jaxpr.invars, *(v for equation in jaxpr.eqns for v in equation.outvars)]
    for variable in variables:
        yield 8 * math.prod(getattr(variable.aval, "shape", ()))
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield from _sizes(inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner)


class Program:
    """`fn` as a map from flat lists of arrays to flat lists of arrays."""

    # What tracing finds out about the result: all but its arrays, their tree, and which are keys.
    _static: Any
    _structure: Any
    _keys: list[Any]

    def __init__(
        self, fn: Callable[..., Any], signature: Signature, chunk_size: int | None
    ) -> None:
        def flat(*leaves: Array) -> list[Array]:
            arguments = signature.structure.unflatten(map(join_key, leaves, signature.keys))
            arrays, self._static = eqx.partition(fn(*arguments), eqx.is_array_like)
            results, self._structure = jax.tree.flatten(arrays)
            split = [split_key(result) for result in results]
            self._keys = [implementation for _, implementation in split]
            return [data for data, _ in split]

        jaxpr = jax.make_jaxpr(flat)(*signature.shapes)
        self.one = jaxpr_as_fun(jaxpr)
        self.results = jaxpr.out_avals
        #: Whether `fn` closes over values that an outer transformation is tracing.
        self.is_traced = is_traced(jaxpr.consts)
        limits = _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
        fitting = min(limits.bytes // max(8, *_sizes(jaxpr.jaxpr)), limits.scenarios)
        self.chunk_size = chunk_size or 1 << max(fitting.bit_length() - 1, 0)
        self._shapes = signature.shapes
        self._batched = jax.jit(jax.vmap(self.one))
        self._executables: dict[Any, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def executable(self, device: Any) -> Callable[..., Any]:
        with self._lock:
            if device not in self._executables:
                chunks = [np.zeros((self.chunk_size, *x.shape), x.dtype) for x in self._shapes]
                with jax.default_device(device):
                    lowered = self._batched.lower(*jax.device_put(chunks, device))
                self._executables[device] = lowered.compile(compiler_options())
            return self._executables[device]

    def run(self, device: Any, chunk: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The results for at most `chunk_size` scenarios."""
        count = len(chunk[0])
        if count < self.chunk_size:
            rows = np.minimum(np.arange(self.chunk_size), count - 1)
            chunk = [array[rows] for array in chunk]
        chunk = [
            np.asarray(array, one.dtype) for array, one in zip(chunk, self._shapes, strict=True)
        ]
        return [np.asarray(result)[:count] for result in self.executable(device)(*chunk)]

    def assemble(self, results: Sequence[Any]) -> Any:
        """The pytree that `fn` returns, from its flat results."""
        arrays = self._structure.unflatten(map(join_key, results, self._keys))
        return eqx.combine(arrays, self._static)
