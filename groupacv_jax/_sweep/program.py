"""A function of one scenario, traced once and compiled for chunks of scenarios."""

import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from .._core.batch import pick, put
from .._core.compiling import Aim, compiler_options, default_devices, preparing
from .._core.inputs import is_traced
from .._core.kernel import entries, equations
from .._core.scenarios import solve_p
from .._core.settings import current_settings
from .identity import identity


class _Limits(NamedTuple):
    #: For the largest array that a chunk makes.
    bytes: int
    scenarios: int


# A CPU wants chunks that fit its cache, an accelerator enough work for all of its threads.
_CPU = _Limits(bytes=16 * 1024**2, scenarios=256)
_ACCELERATOR = _Limits(bytes=256 * 1024**2, scenarios=16_384)
#: On larger arrays than this, code that is not optimised loses too much.
_QUICK_BYTES = 512 * 1024
#: The work that repays an optimised program: 18,000 plans for the mean of five models.
QUICK_WORK = 110_000_000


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


def is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def settings() -> tuple[Any, ...]:
    """JAX's settings that change what a traced function computes, or where."""
    return default_devices()[0].platform, *current_settings()


@dataclasses.dataclass
class Compiled:
    """What has been compiled for a program. Functions that trace alike share it."""

    #: By device and size of chunk. The size of the quick loop's is `None`.
    executables: dict[tuple[Any, int | None], Any] = dataclasses.field(default_factory=dict)
    #: The CPU seconds that the quick loop took to compile, and that it has run for.
    quick_compiling: float = 0.0
    quick_running: float = 0.0
    lock: Any = dataclasses.field(default_factory=threading.Lock)


@functools.lru_cache(maxsize=32)
def _compiled_for(program: Hashable, chunk_size: int, settings: tuple[Any, ...]) -> Compiled:
    return Compiled()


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

        traced = jax.make_jaxpr(flat)(*signature.shapes)
        # It may be compiled again later, when the caller has changed a NumPy array that it read.
        constants = [x.copy() if isinstance(x, np.ndarray) else x for x in traced.consts]
        self._jaxpr = ClosedJaxpr(traced.jaxpr, constants)
        self.one = jaxpr_as_fun(self._jaxpr)
        self.results = traced.out_avals
        #: Whether `fn` closes over values that an outer transformation is tracing.
        self.is_traced = is_traced(constants)
        operations = list(equations(traced.jaxpr))
        solvers = [x.params["call"].work for x in operations if x.primitive is solve_p]
        variables = [*traced.jaxpr.invars, *(y for x in operations for y in x.outvars)]
        largest = max([8, *(x.bytes for x in solvers), *(8 * entries(x) for x in variables)])
        on_cpu = is_cpu(default_devices()[0])
        limits = _CPU if on_cpu else _ACCELERATOR
        fitting = min(limits.bytes // largest, limits.scenarios)
        self.chunk_size = chunk_size or 1 << max(fitting.bit_length() - 1, 0)
        #: The most scenarios for which the quick loop is worth a try.
        self.most_for_quick_loop = 0
        # A callback would see its trial runs, and single scenarios where it expects a batch.
        calls_back = any("callback" in x.primitive.name for x in operations)
        if solvers and on_cpu and not (chunk_size or calls_back) and largest <= _QUICK_BYTES:
            self.most_for_quick_loop = QUICK_WORK // max(x.bytes * x.passes for x in solvers)
        self._aim: Aim = "solver" if solvers else "general"
        self._shapes = signature.shapes

    @functools.cached_property
    def compiled(self) -> Compiled:
        return _compiled_for(identity(self._jaxpr), self.chunk_size, settings())

    def _compile(self, function: Callable[..., Any], device: Any, aim: Aim, *arguments: Any) -> Any:
        with jax.default_device(device), preparing(aim):
            lowered = jax.jit(function).lower(*jax.device_put(arguments, device))
            return lowered.compile(compiler_options(device.platform, aim))

    def _zeros(self, size: int) -> list[np.ndarray]:
        return [np.zeros((size, *x.shape), x.dtype) for x in self._shapes]

    def _padded(self, chunk: Sequence[np.ndarray], size: int) -> list[np.ndarray]:
        count = len(chunk[0])
        rows = slice(None) if count == size else np.minimum(np.arange(size), count - 1)
        return [np.asarray(x[rows], one.dtype) for x, one in zip(chunk, self._shapes, strict=True)]

    def executable(self, device: Any, count: int) -> tuple[Callable[..., Any], int]:
        """The optimised program for chunks that hold `count` scenarios, and their size."""
        executables = self.compiled.executables
        with self.compiled.lock:
            sizes = [n for own, n in executables if own == device and n is not None and n >= count]
            # An accelerator's chunk is far too long for a few scenarios. They get a power of four.
            fitting = self.chunk_size if is_cpu(device) else 4 ** -(-(count - 1).bit_length() // 2)
            size = min(sizes, default=min(fitting, self.chunk_size))
            if not sizes:
                batched = jax.vmap(self.one)
                executables[device, size] = self._compile(
                    batched, device, self._aim, *self._zeros(size)
                )
            return executables[device, size], size

    def run(self, device: Any, chunk: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The results for at most `chunk_size` scenarios."""
        count = len(chunk[0])
        executable, size = self.executable(device, count)
        return [np.asarray(result)[:count] for result in executable(*self._padded(chunk, size))]

    def quick_executable(self, device: Any) -> Callable[..., Any]:
        """A loop over as many of a chunk's scenarios as it is told, compiled without optimising."""

        def loop(count: Array, *chunk: Array) -> list[Array]:
            def visit(index: Array, results: list[Array]) -> list[Array]:
                found = self.one(*(pick(x, index) for x in chunk))
                return [put(x, index, new) for x, new in zip(results, found, strict=True)]

            blank = [jnp.zeros((len(chunk[0]), *x.shape), x.dtype) for x in self.results]
            return lax.fori_loop(jnp.zeros_like(count), count, visit, blank)

        compiled = self.compiled
        with compiled.lock:
            if (device, None) not in compiled.executables:
                start, arguments = time.process_time(), (np.int32(0), *self._zeros(self.chunk_size))
                compiled.executables[device, None] = self._compile(
                    loop, device, "quick", *arguments
                )
                compiled.quick_compiling = time.process_time() - start
            return compiled.executables[device, None]

    def run_quickly(self, device: Any, chunk: Sequence[np.ndarray]) -> list[np.ndarray]:
        """`run` by the quick loop."""
        count, padded = len(chunk[0]), self._padded(chunk, self.chunk_size)
        results = self.quick_executable(device)(np.int32(count), *padded)
        return [np.asarray(result)[:count] for result in results]

    def assemble(self, results: Sequence[Any]) -> Any:
        """The pytree that `fn` returns, from its flat results."""
        arrays = self._structure.unflatten(map(join_key, results, self._keys))
        return eqx.combine(arrays, self._static)
