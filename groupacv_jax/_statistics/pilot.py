"""Moments from a pilot: the models' runs, with or without holes."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._core.errors import InputError, Model
from .._core.inputs import Precision, float_type, is_traced, read_numbers
from .._core.linalg import matmul
from .._tables.aside import without_design
from .._tables.labels import by_model
from .._tables.names import find
from .._tables.outputs import names_of_leaves
from .._tables.values import Values, read_values
from .base import AbstractStatistic, Known
from .chain import Pairs, chain_covariance
from .tally import Prior, Tally

Statistic = TypeVar("Statistic", bound=AbstractStatistic)

# Two runs have equal squares about their mean, so they show nothing of how a variance varies.
_LEAST_RUNS = 3


def labelled(
    statistic: Statistic,
    names: tuple[str, ...] | None,
    apart: Pairs,
    outputs: tuple[str, ...] | None = None,
) -> Statistic:
    """With the names of its models and `outputs`, and the pairs whose covariance it lacks."""
    statistic = copy.copy(statistic)
    # A field that is set to its default would make another type of pytree, and compile anew.
    if names is not None:
        object.__setattr__(statistic, "_names", names)
    if outputs is not None:
        object.__setattr__(statistic, "_output_names", outputs)
    if apart:
        object.__setattr__(statistic, "_apart", tuple(sorted(set(apart))))
    return statistic


class Pilot(NamedTuple):
    """Checked runs, with NaN for holes."""

    values: Float[Any, "samples models outputs"]
    #: The shape of one run's outputs, as it was given.
    shape: tuple[int, ...]
    #: `None` if there are no holes.
    ran: Bool[np.ndarray, "samples models"] | None
    given: Values

    @property
    def complete_samples(self) -> int:
        return len(self.values) if self.ran is None else int(self.ran.all(axis=1).sum())

    def centred(self, features: Any = None) -> Float[Any, "samples models features"]:
        """Features of the runs, or else their outputs, less each model's means."""
        table = self.values if features is None else features
        # Taking one sample off first leaves exact zeros for a constant model.
        if self.ran is None:
            table = table - table[:1]
            return table - table.mean(axis=0, keepdims=True)
        table = table - table[self.ran.argmax(axis=0), np.arange(table.shape[1])]
        return table - np.nanmean(table, axis=0)

    def covariances(
        self, features: Float[Any, "samples models blocks width"], prior: Prior | None = None
    ) -> tuple[Float[Any, "blocks entries entries"], Pairs]:
        """Each block's covariance of centred features, and the pairs that the runs do not show."""
        samples, models, blocks, width = features.shape
        if self.ran is None and prior is None:
            # What the chain of regressions comes to without holes, in a form that JAX can trace.
            table = features.transpose(2, 0, 1, 3).reshape(blocks, samples, -1)
            product: Any = np.matmul if isinstance(table, np.ndarray) else jax.vmap(matmul)
            return product(table.swapaxes(1, 2), table) / (samples - 1), ()
        tallies = [
            Tally.of(x.swapaxes(1, 2).reshape(len(x), blocks, -1), ran, width)
            for ran, x in self._replace(values=features).by_pattern()
        ]
        stack, apart = chain_covariance(tallies, models, prior=prior)
        if (
            self.ran is not None
            and models > 1
            and all((0, model) in apart for model in range(1, models))
        ):
            sample, model = np.argwhere(~self.ran)[0]
            raise InputError(
                "The pilot has holes ({model} gave nan on sample {sample}), and too few samples on "
                "which {model 0} ran with another model. Run them together on at least {least}.",
                model=Model(int(model)),
                sample=sample,
                least=2 * width + 1,
            )
        return stack, apart

    def covariance(self, features: Float[Any, "samples models width"]) -> tuple[Any, Pairs]:
        """`covariances`, for a single block."""
        stack, apart = self.covariances(features[:, :, None])
        return stack[0], apart

    def by_pattern(self) -> list[tuple[tuple[int, ...], Float[Any, "samples models outputs"]]]:
        """For each set of models, the samples on which just those ran."""
        if self.ran is None:
            return [(tuple(range(self.values.shape[1])), self.values)]
        patterns, codes = np.unique(self.ran, axis=0, return_inverse=True)
        return [
            (tuple(np.flatnonzero(ran).tolist()), self.values[codes.ravel() == k][:, ran])
            for k, ran in enumerate(patterns)
            if ran.any()
        ]

    def known(self, known_means: Known, known_variances: Known) -> dict[str, Any]:
        """Those arguments, with the models' numbers for their names."""
        given = {"known_means": known_means, "known_variances": known_variances}
        return {k: by_model(k, x, self.given.names, self.given.order) for k, x in given.items()}


def flat_outputs(outputs: Any, samples: bool = False) -> Any:
    """A pytree's leaves side by side, after any axis of `samples`. Plain numbers pass."""
    leaves = jax.tree.leaves(outputs)
    if not _is_pytree(outputs, sequences=True):
        return outputs.reshape(len(outputs), -1) if samples else outputs
    xp = jnp if is_traced(leaves) else np
    rows = (len(leaves[0]),) if samples else ()
    return xp.concatenate([xp.reshape(leaf, (*rows, -1)) for leaf in leaves], axis=-1)


def _is_array(x: Any) -> bool:
    return isinstance(x, np.ndarray | jax.Array)


def _is_pytree(x: Any, sequences: bool) -> bool:
    """Whether it is a container. Lists and tuples of arrays count only with `sequences`."""
    leaves = jax.tree.leaves(x)
    if not leaves or leaves[0] is x:
        return False
    if not isinstance(x, list | tuple):
        return True
    arrays = all(map(_is_array, leaves))
    ragged = arrays and len({np.shape(leaf) for leaf in leaves}) > 1
    return ragged or (sequences and arrays) or any(_is_pytree(item, False) for item in x)


def _read_runs(values: Any, high_fidelity: str | int | None, by_model: bool) -> Values:
    """`read_values`, where each model's runs may be a pytree. So is a list, if `by_model`."""
    values = without_design(values)
    named = isinstance(values, Mapping)
    runs = list(values.values() if named else values if isinstance(values, list | tuple) else ())
    nested = by_model or all(_is_pytree(x, False) for x in runs)
    if not (runs and nested and all(_is_array(x) and x.ndim for x in jax.tree.leaves(runs))):
        return read_values(values, high_fidelity)
    labels = list(values) if named else range(len(runs))
    shapes = [jax.tree.map(np.shape, x) for x in runs]
    for label, x, shape in zip(labels, runs, shapes, strict=True):
        if shape != shapes[0] or len({len(leaf) for leaf in jax.tree.leaves(x)}) != 1:
            raise ValueError(
                f"values[{label!r}] has the shapes {shape!s:.100}, and values[{labels[0]!r}] has "
                f"{shapes[0]!s:.100}. Give every model the same arrays, each with a row for every "
                "sample, and NaN where a model was not run."
            )
    xp = jnp if is_traced(runs) else np
    table = xp.stack([flat_outputs(x, samples=True) for x in runs], axis=1)
    names = tuple(map(str, labels)) if named else None
    if names and isinstance(high_fidelity, str):
        high_fidelity = find(names, high_fidelity, "high_fidelity")
    given = read_values(table, high_fidelity)
    order = given.order or range(len(runs))
    names = names and tuple(names[i] for i in order)
    return given._replace(names=names, outputs=None if by_model else names_of_leaves(runs[0]))


def read_pilot(
    values: Any,
    high_fidelity: str | int | None,
    precision: Precision,
    width: Callable[[int], int],
    *,
    by_model: bool = False,
) -> Pilot:
    """The runs in `values`. `width` gives a model's entries in a block, from its outputs."""
    dtype = float_type(precision)
    given = _read_runs(values, high_fidelity, by_model)
    exact = isinstance(given.values, np.ndarray)
    table = read_numbers("values", given.values, np.float64 if exact else dtype)
    if table.ndim < 2 or 0 in table.shape[1:]:
        raise ValueError(
            f"The pilot's values have shape {table.shape}. Give (samples, models) or "
            "(samples, models, outputs), with NaN where a model was not run."
        )
    (samples, models), outputs = table.shape[:2], math.prod(table.shape[2:])
    shape = () if outputs == 1 else table.shape[2:]
    table, ran = table.reshape(samples, models, outputs), None
    if isinstance(table, np.ndarray) and not np.isfinite(table).all():
        ran = _check_holes(table)
    least = models * width(outputs) + 1
    if samples < least and ran is None:
        raise ValueError(
            f"The pilot's values have too few samples: {samples}, where {models} models need at "
            f"least {least}. With fewer, the models would seem to predict each other exactly. "
            "Run a larger pilot, or transpose the table if its rows are the models."
        )
    return Pilot(table, shape, ran, given)


def _check_holes(table: np.ndarray) -> Bool[np.ndarray, "samples models"]:
    """Which models ran on each sample. A run has all of its outputs, and they are finite."""
    ran = np.asarray(~np.isnan(table).all(axis=2))
    if (bad := ~np.isfinite(table) & ran[:, :, None]).any():
        sample, model, output = np.argwhere(bad)[0]
        raise InputError(
            "The pilot's values are not finite: {model} gave {value} on sample {sample}. Run it "
            "again, or set all of that run's outputs to NaN.",
            model=Model(int(model)),
            value=table[sample, model, output],
            sample=sample,
        )
    runs = ran.sum(axis=0)
    if runs.min() < _LEAST_RUNS:
        sample = (~ran[:, runs.argmin()]).argmax()
        raise InputError(
            "The pilot has too few runs to show a variance: {model} gave nan on sample {sample}, "
            "and has {runs} value(s). Run it on at least {least} samples, or leave it out.",
            model=Model(int(runs.argmin())),
            sample=sample,
            runs=runs.min(),
            least=_LEAST_RUNS,
        )
    return ran


def products(centred: Any) -> Any:
    """Products of each model's outputs, lower triangle row by row."""
    rows, columns = np.tril_indices(centred.shape[2])
    return centred[:, :, rows] * centred[:, :, columns]
