"""`jit` for our own entry points, with the compiler options that suit many small operations."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from .batch import short_program
from .inputs import is_traced
from .sharding import within_mesh

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_CPU_OPTIONS: dict[str, Any] = {
    # XLA's direct LLVM emitters compile our loops in less than half the time of its default ones.
    "xla_cpu_use_fusion_emitters": False,
    # A processor without such wide vectors ignores the preference.
    "xla_cpu_prefer_vector_width": 512,
}
_QUICKLY: dict[str, Any] = {"xla_backend_optimization_level": 0}


@functools.cache
def compiler_options(quickly: bool = False) -> dict[str, Any]:
    """Those of our options that this version of XLA knows."""
    options = {}
    if jax.default_backend() == "cpu":
        empty = jax.jit(lambda: ()).lower()
        for name, value in (_CPU_OPTIONS | (_QUICKLY if quickly else {})).items():
            try:
                empty.compile({name: value})
            except jax.errors.JaxRuntimeError:
                continue
            options[name] = value
    return options


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, rather than run."""
    return is_traced(jax.device_put(np.int32(0)))


def is_concrete(*values: Any) -> bool:
    """Whether a function of these values would run at once, outside any transformation."""
    return not (is_traced(values) or is_staging())


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects that live on, and looking for garbage among them is wasted."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def compiled(
    function: Callable[_Arguments, _Result], *, quickly: bool = False, solver: bool = False
) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit`. Only an outermost `jit` may have options, so a nested call has none.

    With `quickly` it takes a fraction of the time to compile and several times as long to run,
    which suits a single small problem. A `solver` shares out a sharded batch itself.
    """
    jit: Any = eqx.filter_jit  # It passes further keywords on to `jax.jit`.
    nested = jit(function)

    @functools.cache
    def outermost() -> Callable[_Arguments, _Result]:
        return jit(
            short_program()(function) if quickly else function,
            compiler_options=compiler_options(quickly),
        )

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if is_concrete(args, kwargs):
            with _without_collection():
                return outermost()(*args, **kwargs)
        return within_mesh(lambda args, kwargs: nested(*args, **kwargs), (args, kwargs), not solver)

    return call


def compiled_solver(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """`compiled` for a solver, with `quickly` as a keyword of each call."""
    both = {quickly: compiled(function, quickly=quickly, solver=True) for quickly in (False, True)}
    return lambda *arguments, quickly: both[quickly](*arguments)
