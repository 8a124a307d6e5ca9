"""The form that every statistic takes for the estimators: moments in independent blocks."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.batch import select
from .._core.inputs import Numbers, read_integer, read_numbers
from .._core.linalg import matmul, product
from .checks import Fault, factorise, first_fault

Known = Mapping[int, Numbers] | None


class Layout(NamedTuple):
    """The shape of a statistic's moments.

    In each block every model has `width` *entries*, and no block helps to estimate another. Model
    0's entries, block by block, are the *targets*.
    """

    models: int
    dtype: np.dtype
    blocks: int = 1
    width: int = 1
    #: Whether there is a pairwise term, as for a variance. An estimate then takes two samples.
    pairwise: bool = False
    #: The entries of a block whose values are known exactly: model · width + place in the model.
    known: tuple[int, ...] = ()

    @property
    def entries(self) -> int:
        return self.models * self.width

    @property
    def targets(self) -> int:
        return self.blocks * self.width

    @property
    def is_known(self) -> np.ndarray:
        return np.isin(np.arange(self.entries), self.known)


class Blocks(NamedTuple):
    """Estimates from N and M samples, of which P are shared, have the covariance

    P/(NM) · first + P(P−1)/(N(N−1)M(M−1)) · second.
    """

    first: Float[Array, "blocks entries entries"]
    second: Float[Array, "blocks entries entries"] | None = None
    #: The value of each known entry, and zero for the others.
    values: Float[Array, "blocks entries"] | None = None
    #: A `Fault` that `first` alone does not show.
    fault: Int[Array, ""] | None = None


class AbstractStatistic(eqx.Module):
    """A statistic with its moments. A subclass gives `_layout` and `_blocks`."""

    _layout: eqx.AbstractVar[Layout]
    #: The models' names, if the runs had any. Costs with these labels are matched by them.
    _names: tuple[str, ...] | None = dataclasses.field(
        default=None, kw_only=True, repr=False, metadata={"static": True}
    )
    #: The outputs' names, likewise. Models that name theirs are matched by them.
    _output_names: tuple[str, ...] | None = dataclasses.field(
        default=None, kw_only=True, repr=False, metadata={"static": True}
    )
    #: Pairs of models whose covariance is only a stand-in, and which no plan runs together.
    _apart: tuple[tuple[int, int], ...] = dataclasses.field(
        default=(), kw_only=True, repr=False, metadata={"static": True}
    )

    @abc.abstractmethod
    def _blocks(self) -> Blocks:
        """The moments as they were given."""

    @property
    def num_models(self) -> int:
        return self._layout.models

    @property
    def width(self) -> int:
        """The number of targets."""
        return self._layout.targets

    @property
    def separable(self) -> bool:
        """Whether nothing is known across some targets, as in `Mean.per_output`."""
        return self._layout.blocks > 1

    @property
    def known(self) -> tuple[bool, ...]:
        """For each model and target in turn, whether the value is known exactly."""
        layout = self._layout
        by_model = layout.is_known.reshape(layout.models, layout.width)
        return tuple(np.tile(by_model, layout.blocks).ravel().tolist())

    @property
    def least_samples(self) -> int:
        """The fewest samples that give an estimate."""
        return 1 + self._layout.pairwise

    @property
    def dtype(self) -> np.dtype:
        return self._layout.dtype

    def moments(self) -> "Moments":
        """The moments, checked and with their rounding errors mended."""
        layout, blocks = self._layout, self._blocks()
        one = jax.tree.map(lambda array: array[..., None], blocks)
        first, factor, fault = factorise_blocks(layout, one)
        values = jnp.zeros(blocks.first.shape[:2], layout.dtype)
        values = values if blocks.values is None else blocks.values
        return Moments(
            first=first[..., 0],
            second=blocks.second,
            values=values,
            fault=fault[0],
            factor=factor,
            _layout=layout,
        )


class Bare(AbstractStatistic):
    """Only the moments of a statistic, so that all kinds of one shape share a compiled solver."""

    given: Blocks
    _layout: Layout = eqx.field(static=True)

    def _blocks(self) -> Blocks:
        return self.given


class Factor(NamedTuple):
    """The moments in coordinates in which `first + second` is the identity."""

    #: F, with a row for each entry. Known entries are eliminated first, so that they fix the
    #: first coordinates.
    rows: Float[Array, "entries entries blocks batch"]
    #: The pairwise term in those coordinates.
    second: Float[Array, "entries entries blocks batch"] | None
    #: Each entry's standard deviation.
    scale: Float[Array, "entries blocks batch"]
    #: The trace of the correlation's inverse, which exceeds one over its least eigenvalue.
    condition: Float[Array, " batch"]


def factorise_blocks(layout: Layout, blocks: Blocks) -> tuple[Array, Factor, Int[Array, " batch"]]:
    """The mended `first`, the factor and the fault, for moments that end in a batch axis."""
    first, second = (None if x is None else jnp.moveaxis(x, 0, 2) for x in blocks[:2])
    assert first is not None
    total = factored = factorise(first, layout.width, layout.known)
    faults = [factored.fault] + ([] if blocks.fault is None else [blocks.fault[None]])
    if second is not None:
        total = factorise(factored.covariance + second, layout.width, layout.known)
        faults.append(total.fault)
        scale = jnp.where(total.scale > 0, total.scale, 1)
        second = select(total.fault == 0, second, 0.0) / scale[:, None] / scale[None]
        second = product(total.inverse, product(second, total.inverse.swapaxes(0, 1)))
    if blocks.values is not None:
        finite = jnp.all(jnp.isfinite(blocks.values), axis=1)
        faults.append(jnp.where(finite, np.int32(Fault.NONE), np.int32(Fault.NOT_FINITE)))
    condition = jnp.max(jnp.sum(lax.stop_gradient(total.inverse) ** 2, axis=(0, 1)), axis=0)
    factor = Factor(total.lower, second, total.scale, condition)
    return jnp.moveaxis(factored.covariance, 2, 0), factor, first_fault(jnp.concatenate(faults), 0)


class Moments(AbstractStatistic):
    """`Blocks` that have been checked. Unless `fault` is `Fault.NONE`, they are stand-ins."""

    first: Float[Array, "blocks entries entries"]
    second: Float[Array, "blocks entries entries"] | None
    values: Float[Array, "blocks entries"]
    fault: Int[Array, ""]
    #: With a batch axis of length one.
    factor: Factor
    _layout: Layout = eqx.field(static=True)

    def _blocks(self) -> Blocks:
        return Blocks(self.first, self.second, self.values, self.fault)

    def moments(self) -> "Moments":
        return self

    def usable(self, sizes: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """`sizes`, with zero for sample sets that are too small to give an estimate."""
        return sizes if self.second is None else jnp.where(sizes > 1, sizes, 0)

    def covariance(
        self, overlap: Float[Array, "sets sets"], sets: np.ndarray, entries: np.ndarray
    ) -> Float[Array, "blocks rows rows"]:
        """The covariance of estimates; number i is of `entries[i]`, on sample set `sets[i]`."""
        sizes = jnp.diagonal(overlap)
        present = self.usable(sizes) > 0
        sizes = jnp.where(present, sizes, 2)
        shared = jnp.where(present[:, None] & present[None], overlap, 0)
        factor = shared / sizes[:, None] / sizes[None]

        def by_row(factor: Array, matrix: Array) -> Array:
            # A product, since the derivative of indexing is slow.
            marks = jnp.asarray(sets[:, None] == np.arange(len(factor)), factor.dtype)
            return matmul(marks, matmul(factor, marks.T))[None] * matrix[:, entries][:, :, entries]

        result = by_row(factor, self.first)
        if self.second is not None:
            factor = factor * jnp.maximum(shared - 1, 0) / jnp.outer(sizes - 1, sizes - 1)
            result += by_row(factor, self.second)
        return result


def dense(blocks: Any, width: int, fill: float = 0.0) -> Any:
    """One matrix from its blocks, with `fill` across them.

    Each axis of a block runs over models, or over the estimates in groups, and then over `width`
    entries. In the result the blocks come between those two.
    """
    count, rows, columns = blocks.shape
    if count == 1:
        return blocks[0]
    xp = np if isinstance(blocks, np.ndarray) else jnp
    spread = blocks.reshape(count, -1, width, columns // width, 1, width).swapaxes(0, 1)
    same = np.eye(count, dtype=bool)[None, :, None, None, :, None]
    return xp.where(same, spread, fill).reshape(count * rows, count * columns)


def known_entries(models: Any, width: int, places: range) -> tuple[int, ...]:
    """`Layout.known` for these `places` of each of the `models`."""
    return tuple(model * width + place for model in sorted(models) for place in places)


def count_models(name: str, size: int, outputs: int) -> int:
    if size % outputs:
        raise ValueError(
            f"{name} has {size} rows, which is not a multiple of outputs={outputs}. Give a row for "
            "every output of model 0, then for every output of model 1, and so on."
        )
    return size // outputs


def read_known(
    name: str, known: Known, models: int, outputs: int, dtype: Any
) -> dict[int, Float[Array, " width"]]:
    """`known_means` or `known_variances`, with each value as a vector of entries."""
    if known is None:
        return {}
    if not isinstance(known, Mapping):
        raise ValueError(
            f"{name} must map models to values, such as {{1: 0.5}}, not {known!r:.80}."
        )
    variances = name == "known_variances"
    width = outputs * (outputs + 1) // 2 if variances else outputs
    result = {}
    for key, given in known.items():
        model = read_integer(f"A model in {name}", key, 0)
        if not 0 < model < models:
            raise ValueError(
                f"{name} names model {model}, but only the cheap models, 1 to {models - 1}, can be "
                "known: model 0 is the one to estimate. Remove that entry."
            )
        value = read_numbers(f"{name}[{model}]", given, dtype)
        if variances and value.shape == (outputs, outputs):
            value = value[np.tril_indices(outputs)]
        if (variances and value.ndim > 1) or value.size != width:
            raise ValueError(
                f"{name}[{model}] has shape {value.shape}. With outputs={outputs}, give {width} "
                f"number(s){', or the covariance matrix of the outputs' if variances else ''}."
            )
        value = value.reshape(width)
        if isinstance(value, np.ndarray):
            squares = np.equal(*np.tril_indices(outputs))
            if not np.isfinite(value).all() or (variances and (value[squares] < 0).any()):
                raise ValueError(
                    f"{name}[{model}] is {given}, which no model could have. Give a finite "
                    f"{'variance that is not negative' if variances else 'mean'}, or leave it out."
                )
        result[model] = jnp.asarray(value)
    return result


def known_or_nan(
    known: Mapping[int, Array], models: int, width: int
) -> Float[np.ndarray, "models width"]:
    """The known values on the host, where NaN marks a model that is not known."""
    table = np.full((models, width), np.nan)
    for model, value in known.items():
        table[model] = value
    return table


def known_table(
    known: Mapping[int, Array], models: int, width: int, dtype: Any
) -> Float[Array, "models width"]:
    return jnp.stack([known.get(model, jnp.zeros(width, dtype)) for model in range(models)])
