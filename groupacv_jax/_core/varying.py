"""Calling a function under `shard_map`'s checks.

They mark each array as varying between devices or not, and need a loop's first state to be marked
as its last is. Our functions exchange nothing between devices, so the marks are taken off their
arguments and put back on their results.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .inputs import is_traced


def _marked_type(x: Any, old: Any, new: Any) -> Any:
    # An array that was made outside the mesh has to join it.
    sharding = new.sharding.update(spec=x.sharding.spec)
    return new.update(shape=x.shape, dtype=x.dtype, weak_type=x.weak_type, sharding=sharding)


#: The identity, from the marks of the type `old` to those of the type `new`. JAX's own cast only
#: adds marks, and its transpose sums over the devices.
_mark = Primitive("mark_varying")
_mark.def_impl(lambda x, **types: x)
_mark.def_abstract_eval(_marked_type)
mlir.register_lowering(_mark, lambda context, x, **types: [x])
batching.defvectorized(_mark)
ad.deflinear2(_mark, lambda cotangent, x, old, new: [_mark.bind(cotangent, old=new, new=old)])


def _has_marks(x: Any) -> bool:
    return is_traced(x) and x.dtype != jax.dtypes.float0


def without_marks(function: Callable[..., Any], arguments: Any) -> Any:
    """Call a function whose results vary between the devices wherever any argument does."""
    flag = jnp.zeros((), bool)
    plain = jax.typeof(flag)
    types = dict.fromkeys(jax.typeof(x) for x in jax.tree.leaves(arguments) if _has_marks(x))
    flags = [_mark.bind(flag, old=plain, new=one) for one in types]
    flag = functools.reduce(jnp.logical_or, flags, flag)
    marked = jax.typeof(flag)

    def take_off(x: Any) -> Any:
        # JAX first adds the marks that x lacks, so that the gradient of a shared x is summed.
        return _mark.bind(jnp.where(flag, x, x), old=marked, new=plain) if _has_marks(x) else x

    def put_on(x: Any) -> Any:
        return _mark.bind(x, old=plain, new=marked) if _has_marks(x) else x

    return jax.tree.map(put_on, function(*jax.tree.map(take_off, arguments)))
