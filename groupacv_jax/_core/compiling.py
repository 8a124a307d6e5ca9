"""`jit` for our own entry points, with the compiler options that suit many small operations."""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import os
from collections.abc import Callable, Iterator
from typing import Any, Literal, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import source_info_util

from .batch import short_program
from .host import is_outermost
from .inputs import is_traced
from .kernel import as_one_kernel
from .sharding import within_mesh

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

#: What a program is compiled for: the shortest wait for the compiler, the fastest run of a solver,
#: or the fastest run of anything else.
Aim = Literal["quick", "solver", "general"]

_GENERAL: dict[str, Any] = {
    # XLA's direct LLVM emitters compile our loops in less than half the time of its default ones.
    "xla_cpu_use_fusion_emitters": False,
    # A processor without such wide vectors ignores the preference.
    "xla_cpu_prefer_vector_width": 512,
}
# The library for large sums and products is slow on small ones, and cannot be part of a kernel.
_SOLVER = _GENERAL | {"xla_cpu_experimental_ynn_fusion_type": ""}
if "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
    # Higher levels take up to twice as long to compile, and our loops run no faster for it.
    _SOLVER["xla_backend_optimization_level"] = 1
_QUICK = _SOLVER | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    # XLA simplifies until nothing changes, which takes half of the time that is left. From JAX 0.11
    # on its emitters rely on some of that, so only the passes on loops can be left out.
    "xla_disable_hlo_passes": "simplification,post_scatter_expansion_simplification"
    if jax.__version_info__ < (0, 11)
    else "simplify-while-loops,while-loop-invariant-code-motion,while-loop-constant-sinking",
}
_CPU_OPTIONS: dict[Aim, dict[str, Any]] = {"quick": _QUICK, "solver": _SOLVER, "general": _GENERAL}

#: It is "general" too where the caller compiles, since only an outermost `jit` may have options.
_AIM = contextvars.ContextVar[Aim]("aim", default="general")


def current_aim() -> Aim:
    return _AIM.get()


def default_devices() -> list[Any]:
    """The device that `jax.default_device` names, or else all that JAX would choose among."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _platform(arrays: list[Any]) -> str:
    """Where a function of these arrays runs."""
    for array in arrays:
        if isinstance(array, jax.Array) and array.committed:
            return next(iter(array.devices())).platform
    return default_devices()[0].platform


@functools.cache
def compiler_options(platform: str, aim: Aim) -> dict[str, Any]:
    """Those of our options that this version of XLA knows."""
    options = dict(_CPU_OPTIONS[aim]) if platform == "cpu" else {}
    while options:
        try:
            with jax.default_device("cpu"):
                jax.jit(lambda: ()).lower().compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)] or options
            options = {name: value for name, value in options.items() if name not in unknown}
    return options


@contextlib.contextmanager
def preparing(aim: Aim, *, short: bool = False) -> Iterator[None]:
    """Trace and lower a program for the options of this aim, perhaps as a `short_program`."""
    token, collecting = _AIM.set(aim), gc.isenabled()
    # Tracing makes many objects that live on, and looking for garbage among them is wasted.
    gc.disable()
    try:
        with short_program() if short else contextlib.nullcontext():
            yield
    finally:
        _AIM.reset(token)
        if collecting:
            gc.enable()


def at_one_location() -> contextlib.AbstractContextManager[None]:
    """Give all operations the present stack trace. Recording and lowering their own is slow."""
    return source_info_util.user_context(source_info_util.current().traceback)


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, rather than run."""
    return not is_outermost() and is_traced(jax.device_put(np.int32(0)))


def is_concrete(*values: Any) -> bool:
    """Whether a function of these values would run at once, outside any transformation."""
    return is_outermost() or not (is_traced(values) or is_staging())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays."""

    structure: Any
    #: For each leaf, its type and value, or `None` for an array.
    others: tuple[Any, ...]

    def filled(self, arrays: Any) -> Any:
        arrays = iter(arrays)
        return self.structure.unflatten(next(arrays) if x is None else x[1] for x in self.others)


def split(tree: Any) -> tuple[Skeleton, list[Any]]:
    """Like `eqx.partition` by `eqx.is_array`, in a fraction of the time."""
    leaves, structure = jax.tree.flatten(tree)
    # The type keeps 1, 1.0 and True apart.
    others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return Skeleton(structure, others), [
        x for x, y in zip(leaves, others, strict=True) if y is None
    ]


def compiled(
    function: Callable[_Arguments, _Result], *, quickly: bool = False, solver: bool = False
) -> Callable[_Arguments, _Result]:
    """`eqx.filter_jit`, with our options where the call is the outermost.

    With `quickly` it takes a fraction of the time to compile and several times as long to run,
    which suits a single small problem. A `solver` shares out a sharded batch itself.
    """
    untyped: Any = function
    nested = eqx.filter_jit(untyped)
    aim = "quick" if quickly else "solver" if solver else "general"

    @functools.cache
    def outermost(platform: str) -> Callable[..., Any]:
        def flat(skeleton: Skeleton, *arrays: Any) -> tuple[Skeleton, list[Any]]:
            args, kwargs = skeleton.filled(arrays)
            return split(untyped(*args, **kwargs))

        def program(*arguments: Any) -> tuple[Skeleton, list[Any]]:
            if aim == "general" or platform != "cpu":
                return flat(*arguments)
            with at_one_location():
                return as_one_kernel(jax.jit(flat), *arguments, with_libraries=False)

        program.__name__ = getattr(function, "__name__", "program")
        return jax.jit(program, compiler_options=compiler_options(platform, aim))

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if is_concrete(args, kwargs):
            skeleton, arrays = split((args, kwargs))
            with preparing(aim, short=quickly):
                skeleton, arrays = outermost(_platform(arrays))(skeleton, *arrays)
            return skeleton.filled(arrays)
        return within_mesh(lambda args, kwargs: nested(*args, **kwargs), (args, kwargs), not solver)

    return call


def compiled_solver(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """`compiled` for a solver, with `quickly` as a keyword of each call."""
    both = {quickly: compiled(function, quickly=quickly, solver=True) for quickly in (False, True)}
    return lambda *arguments, quickly: both[quickly](*arguments)
