"""Reading `combine`'s `mesh_sizes`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._core.errors import InputError
from .._core.inputs import read_numbers
from .._tables.labels import by_label
from .._tables.values import Values

#: A level's mean and its relation to the others need this many runs.
_LEAST_RUNS = 3


def _read(given: Any) -> Float[np.ndarray, " models"]:
    sizes = np.asarray(read_numbers("mesh_sizes", given, float))
    if (
        sizes.ndim != 1
        or not np.all((sizes > 0) & (sizes < np.inf))
        or len({*sizes}) < max(len(sizes), 1)
    ):
        raise InputError(
            "{mesh_sizes} is {given!r:.80}. Give each model's mesh size or time step, as positive "
            "numbers that all differ.",
            given=given,
        )
    return sizes


def finest_of(mesh_sizes: Any) -> str | int:
    """The name or the column of the model with the least size."""
    if isinstance(mesh_sizes, Mapping) or hasattr(mesh_sizes, "iloc"):
        labels, sizes = zip(*mesh_sizes.items(), strict=True)
        return labels[np.argmin(_read(list(sizes)))]
    return int(np.argmin(_read(mesh_sizes)))


def by_mesh_size(given: Values, mesh_sizes: Any, plain: bool) -> tuple[Values, np.ndarray]:
    """The runs with the finest level first, and their sizes. Only a `plain` mean has a limit."""
    if not plain:
        raise InputError(
            "{mesh_sizes} gives the limit of a mean from independent rows. Leave out {statistic}, "
            "known values, {chances}, {cluster_by} and {finite}."
        )
    table = np.asarray(read_numbers("values", given.values, float))
    sizes = _read(by_label("mesh_sizes", mesh_sizes, given.names, given.order))
    if table.shape[1:2] != sizes.shape:
        raise InputError(
            "{mesh_sizes} has {count} sizes, but {values} has the shape {shape}. Give one for each "
            "model, in the columns' order.",
            count=len(sizes),
            shape=table.shape,
        )
    order = np.argsort(sizes)
    runs = (~np.isnan(table)).reshape(*table.shape[:2], -1).any(axis=2).sum(axis=0)[order]
    if order[0] or runs[0] > 2 * runs[-1] >= 2 * _LEAST_RUNS:
        raise InputError(
            "The least of {mesh_sizes} must be the finest level's, but it belongs to {whose}. "
            "Check their order, and for a number of cells or steps give one over it.",
            whose="another model" if order[0] else "a model with far more runs than the coarsest",
        )
    if runs.min() < _LEAST_RUNS:
        raise InputError(
            "The level of mesh size {size:g} has {runs} run(s), and needs at least {least}. Run it "
            "more often, or leave it out.",
            size=sizes[order][runs.argmin()],
            runs=runs.min(),
            least=_LEAST_RUNS,
        )
    names = given.names and tuple(given.names[i] for i in order)
    columns = tuple(int(given.order[i] if given.order else i) for i in order)
    return given._replace(values=table[:, order], names=names, order=columns), sizes[order]
