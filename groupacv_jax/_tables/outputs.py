"""Outputs with names: from a dict or a DataFrame to an array, and into another model's order."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .names import output_names

#: An error lists this many names.
_MOST_LISTED = 8


class OutputNames(NamedTuple):
    """What one model calls its outputs."""

    names: tuple[str, ...]
    #: Whether they only head the columns of a table, which may then go by their places.
    headings: bool = False

    def places(self, wanted: Sequence[str], whose: str, other: str) -> Int[np.ndarray, " outputs"]:
        """Where each of the `wanted` outputs, which the `other` has, lies among these."""
        if self.names == tuple(wanted):
            return np.arange(len(wanted))
        own = {name: place for place, name in enumerate(self.names)}
        if own.keys() == set(wanted):
            return np.array([own[name] for name in wanted])
        in_place = all(own.get(name, place) == place for place, name in enumerate(wanted))
        if self.headings and in_place and len(own) == len(wanted):
            return np.arange(len(wanted))
        raise ValueError(
            f"{whose} has the outputs {listed(self.names)}, but {other} has {listed(wanted)}. "
            "Give both the same names, in any order."
        )


class Named(NamedTuple):
    """An array (samples, outputs) and its names, or else values that have none."""

    values: Any
    names: OutputNames | None


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)


def read_named(given: Any, whose: str, rows: int | None = None, *, single: bool = False) -> Named:
    """There are to be this many `rows`. A `single` run has no axis of samples, but is given one."""
    if isinstance(given, Named):
        return given
    if isinstance(given, Mapping) and given:
        arrays = {name: _numbers(x, f"{name!r} of {whose}") for name, x in _entries(given)}
        arrays = {name: x[None] if single else np.atleast_1d(x) for name, x in arrays.items()}
        rows = rows or len(next(iter(arrays.values())))
        for name, array in arrays.items():
            if len(array) != rows or not array.size:
                raise ValueError(
                    f"{name!r} of {whose} has shape {array.shape}, for {rows} sample(s). Give "
                    "every output a row for each sample."
                )
        shapes = tuple((name, x.shape[1:]) for name, x in arrays.items())
        table = np.hstack([x.reshape(rows, -1) for x in arrays.values()])
        return Named(table, OutputNames(_entry_names(shapes)))
    names = tuple(_headings(given, single))
    if not names or not all(isinstance(x, str) for x in names) or len(set(names)) < len(names):
        return Named(given, None)
    return Named(_numbers(given, whose).reshape(-1, len(names)), OutputNames(names, headings=True))


def _headings(table: Any, single: bool) -> Sequence[Any]:
    if single and hasattr(table, "iloc") and table.ndim == 1:
        return table.index
    if len(getattr(table, "shape", ())) != 2:
        return ()
    return getattr(table, "column_names", None) or getattr(table, "columns", ())


def _entries(given: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in given.items():
        if isinstance(value, Mapping):
            yield from _entries(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _numbers(given: Any, whose: str) -> Float[np.ndarray, "*shape"]:
    """With NaN for each kind of hole."""
    try:
        if np.ma.isMA(given):
            return np.ma.filled(given.astype(float), np.nan)
        array = np.asarray(given)
        if array.dtype.kind == "O" and hasattr(given, "isna"):
            array = np.where(given.isna(), np.nan, array)
        if array.dtype.kind not in "cmMSU":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{whose} must hold real numbers, but it is {given!r:.80}.")


@functools.lru_cache(maxsize=8)
def _entry_names(shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> tuple[str, ...]:
    """A name for each number of some named arrays."""
    return tuple(
        f"{name}{list(index)}" if math.prod(shape) > 1 else name
        for name, shape in shapes
        for index in np.ndindex(shape)
    )


def names_of_leaves(tree: Any) -> tuple[str, ...] | None:
    """For a dict of arrays with a row for each sample, its outputs' names in JAX's order."""
    if not isinstance(tree, Mapping):
        return None
    paths = jax.tree.leaves_with_path(tree)
    shapes = (
        (jax.tree_util.keystr(at, simple=True, separator="."), x.shape[1:]) for at, x in paths
    )
    return _entry_names(tuple(shapes))


def names_of_columns(labels: Sequence[str], outputs: int) -> list[OutputNames] | None:
    """Each model's outputs, if all have the same, as in fine_lift, fine_drag, coarse_lift, ..."""
    found = [output_names(labels[i : i + outputs]) for i in range(0, len(labels), outputs)]
    distinct = all(found[0]) and len(set(found[0])) == outputs
    if not distinct or any(set(own) != set(found[0]) for own in found):
        return None
    return None if all(map(str.isdigit, found[0])) else [OutputNames(x, True) for x in found]
