"""Working inside `shard_map`, and on arrays with an explicit sharding."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import PartitionSpec

from .inputs import is_traced
from .varying import without_marks


def _traced_types(tree: Any) -> list[Any]:
    return [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if is_traced(leaf)]


def within_mesh(function: Callable[..., Any], arguments: Any, automatic: bool) -> Any:
    """Call a function of traced arguments that knows nothing of meshes.

    Unless `automatic`, it sees how its arguments are sharded, so that it can work `by_shard`.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        return without_marks(lambda *plain: _explicitly(function, plain, automatic), arguments)
    return _explicitly(function, arguments, automatic)


def _explicitly(function: Callable[..., Any], arguments: Any, automatic: bool) -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        meshes = (one.sharding.mesh for one in _traced_types(arguments))
        mesh = next((one for one in meshes if not one.empty), mesh)
    if not mesh.explicit_axes:
        return function(*arguments)
    # JAX can broadcast to a sharded batch only inside its mesh, which the caller need not set.
    with jax.sharding.use_abstract_mesh(mesh):
        if not automatic:
            return function(*arguments)
        transform = functools.partial(
            jax.sharding.auto_axes, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        return _on_arrays(transform, function, arguments)


def by_shard(function: Callable[[Any], Any], scenarios: Any, axes: Any) -> Any:
    """Let each device apply a function of many scenarios to its own, if they are sharded."""
    if axes is None:
        return function(scenarios)
    spec = PartitionSpec(axes)
    scenarios = jax.tree.map(lambda x: jax.sharding.reshard(x, spec), scenarios)
    # The checks would need a loop's first state to vary between devices as its last does.
    transform = functools.partial(jax.shard_map, in_specs=spec, out_specs=spec, check_vma=False)
    return _on_arrays(transform, function, (scenarios,))


def batch_axes(arrays: list[Any]) -> Any:
    """The mesh axes over which the first axis of these arrays is explicitly sharded, if any."""
    specs = (jax.typeof(array).sharding.spec for array in arrays)
    return next((spec[0] for spec in specs if len(spec) and spec[0] is not None), None)


def _on_arrays(transform: Callable, function: Callable[..., Any], arguments: Any) -> Any:
    """Apply a transformation that takes only arrays to a function of any pytrees."""
    (arrays, static), rest = eqx.partition(arguments, eqx.is_array), []

    def inner(arrays: Any) -> Any:
        results, others = eqx.partition(function(*eqx.combine(arrays, static)), eqx.is_array)
        rest.append(others)
        return results

    return eqx.combine(transform(inner)(arrays), rest[0])
