"""`jit` for our own entry points, with the compiler options that suit many small operations."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from .inputs import is_traced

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


def compiled(
    function: Callable[_Arguments, _Result], *, quickly: bool = False
) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit`. Only an outermost `jit` may have options, so a nested call has none.

    `quickly` halves the compiling and doubles the run time, which suits a single small problem.
    """
    jit: Any = eqx.filter_jit  # It passes further keywords on to `jax.jit`.
    nested = jit(function)
    outermost = functools.cache(lambda: jit(function, compiler_options=compiler_options(quickly)))

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        inside = is_traced((args, kwargs)) or is_staging()
        return (nested if inside else outermost())(*args, **kwargs)

    return call
