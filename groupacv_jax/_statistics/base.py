"""The form that every statistic takes for the estimators."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .checks import Fault
from .inputs import Numbers, read_integer, read_numbers

Known = Mapping[int, Numbers] | None


class AbstractStatistic(eqx.Module):
    """A statistic has `width` *entries* per model. Model 0's entries are the targets."""

    width: eqx.AbstractVar[int]
    #: Whether nothing is known across outputs, as in `Mean.per_output`.
    separable: eqx.AbstractVar[bool]
    #: For every entry, model by model, whether its value is known exactly.
    known: eqx.AbstractVar[tuple[bool, ...]]

    @property
    @abc.abstractmethod
    def num_models(self) -> int: ...

    @property
    @abc.abstractmethod
    def least_samples(self) -> int:
        """The fewest samples that give an estimate."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @abc.abstractmethod
    def moments(self) -> "Moments":
        """The moments, checked and with their rounding errors mended."""

    def _as_moments(
        self, first: Array, second: Array | None, values: Array, fault: Array
    ) -> "Moments":
        finite = jnp.all(jnp.isfinite(values))
        return Moments(
            first=first,
            second=second,
            values=values.ravel(),
            fault=jnp.where(finite, fault, np.int32(Fault.NOT_FINITE)),
            width=self.width,
            known=self.known,
            separable=self.separable,
        )


class Moments(AbstractStatistic):
    """Estimates from N and M samples, of which P are shared, have the covariance

    P/(NM) · first + P(P−1)/(N(N−1)M(M−1)) · second.

    Where `fault` is not `Fault.NONE` the matrices are harmless stand-ins.
    """

    first: Float[Array, "entries entries"]
    second: Float[Array, "entries entries"] | None
    #: The value of each known entry, and zero for the others.
    values: Float[Array, " entries"]
    fault: Int[Array, ""]
    width: int = eqx.field(static=True)
    known: tuple[bool, ...] = eqx.field(static=True)
    separable: bool = eqx.field(static=True)

    @property
    def num_models(self) -> int:
        return len(self.known) // self.width

    @property
    def least_samples(self) -> int:
        return 1 if self.second is None else 2

    @property
    def dtype(self) -> np.dtype:
        return self.first.dtype

    def moments(self) -> "Moments":
        return self

    def usable(self, sizes: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """`sizes`, with zero for sample sets that are too small to give an estimate."""
        return sizes if self.second is None else jnp.where(sizes > 1, sizes, 0)

    def covariance(
        self, overlap: Float[Array, "sets sets"], sets: np.ndarray, entries: np.ndarray
    ) -> Float[Array, "rows rows"]:
        """The covariance of estimates; number i is of `entries[i]`, on sample set `sets[i]`."""
        sizes = jnp.diagonal(overlap)
        present = self.usable(sizes) > 0
        sizes = jnp.where(present, sizes, 2)
        shared = jnp.where(present[:, None] & present[None], overlap, 0)
        factor = shared / sizes[:, None] / sizes[None]
        result = factor[sets][:, sets] * self.first[entries][:, entries]
        if self.second is not None:
            factor = factor * jnp.maximum(shared - 1, 0) / jnp.outer(sizes - 1, sizes - 1)
            result += factor[sets][:, sets] * self.second[entries][:, entries]
        return result

    def by_output(self) -> "Moments":
        """Separable moments as one scalar problem per output, stacked for `vmap`."""
        q, models = self.width, self.num_models
        first = jnp.einsum("aibi->iab", self.first.reshape(models, q, models, q))
        values = self.values.reshape(models, q).T
        return Moments(
            first=first,
            second=None,
            values=values,
            fault=jnp.broadcast_to(self.fault, (q,)),
            width=1,
            known=self.known[::q],
            separable=False,
        )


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
        if value.ndim > 1 or value.size != width:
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


def known_table(
    known: Mapping[int, Array], models: int, width: int, dtype: Any
) -> Float[Array, "models width"]:
    return jnp.stack([known.get(model, jnp.zeros(width, dtype)) for model in range(models)])
