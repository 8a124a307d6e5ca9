"""What the caller asks of a plan, and the objective that follows from it."""

from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._core.inputs import is_traced
from .._core.linalg import cholesky, diagonal, identity_like

Objective = Literal["trace", "logdet", "max"]
Covariance = Float[Array, "blocks width width *batch"]

#: Stands for the logarithm of zero, as for a constant model 0, and keeps differences finite.
LOG_ZERO = -1e3


class Request(eqx.Module):
    """A budget or a target, and constraints. What the caller left out is `None`.

    The budget and the limits on evaluations count the samples that are already `paid` for. The
    methods also take a request whose arrays end in a batch axis.
    """

    budget: Float[Array, ""] | None
    #: One number bounds the objective; a vector bounds each target's variance, unless infinite.
    target_variance: Float[Array, "*targets"] | None
    target_weights: Float[Array, " targets"]
    min_evaluations: Float[Array, " models"] | None
    #: Infinite where there is no limit.
    max_evaluations: Float[Array, " models"] | None
    #: The least that each count may be.
    paid: Float[Array, " counts"] | None
    objective: Objective = eqx.field(static=True)
    incompatible: tuple[tuple[int, int], ...] = eqx.field(static=True)
    integer: bool = eqx.field(static=True)
    #: Model 0, which must run, and the others whose runs may have a limit.
    limited: tuple[int, ...] = eqx.field(static=True)

    @property
    def constrained(self) -> bool:
        limits = (self.min_evaluations, self.max_evaluations, self.paid)
        return bool(self.incompatible) or any(limit is not None for limit in limits)

    @property
    def bounds_each(self) -> bool:
        """Whether `target_variance` has a bound for each target."""
        target = self.target_variance
        return target is not None and target.ndim == self.target_weights.ndim

    @property
    def num_weighted(self) -> Float[Array, "*batch"]:
        """How many targets the objective takes in. One of weight zero is only reported."""
        return jnp.sum((self.target_weights > 0).astype(self.target_weights.dtype), axis=0)

    def concrete(self) -> Self:
        """This request without its traced values."""
        return jax.tree.map(lambda value: None if is_traced(value) else value, self)

    def coefficients(self) -> Float[Array, "targets *batch"]:
        """What each target's variance is multiplied by in `log_pieces`."""
        if self.target_variance is None or not self.bounds_each:
            return self.target_weights
        bounded = jnp.isfinite(self.target_variance)
        return jnp.where(bounded, 1 / jnp.where(bounded, self.target_variance, 1), 0)

    def log_pieces(self, covariance: Covariance) -> Float[Array, "pieces *batch"]:
        """Smooth functions of the estimate's covariance, of which the largest counts.

        Each is on the scale of the logarithm of a variance. With a target each is relative to it,
        so the target is met where none is positive.
        """
        coefficients = self.coefficients()
        kept = coefficients > 0
        weighted = coefficients * jnp.where(kept, _variances(covariance), 0)
        if self.objective == "logdet":
            factors = jnp.where(kept, weighted * _unexplained(covariance[0], kept), 1)
            pieces = (jnp.sum(_log(factors), axis=0) / self.num_weighted)[None]
        elif self.objective == "max" or self.bounds_each:
            pieces = _log(weighted)
        else:
            pieces = _log(jnp.sum(weighted, axis=0, keepdims=True))
        if self.target_variance is None or self.bounds_each:
            return pieces
        if self.objective == "logdet":
            return pieces - (self.target_variance / self.num_weighted)[None]
        return pieces - jnp.log(self.target_variance)[None]

    def log_variance(self, covariance: Covariance) -> Float[Array, "*batch"]:
        """The largest of `log_pieces`."""
        return jnp.max(self.log_pieces(covariance), axis=0)

    def score(self, covariance: Covariance, cost: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """The logarithm of what is minimised."""
        return jnp.log(cost) if self.budget is None else self.log_variance(covariance)

    def objective_at(self, covariance: Covariance, cost: Float[Array, ""]) -> Float[Array, ""]:
        """What is minimised, in the caller's terms."""
        if self.budget is None:
            return cost
        if self.objective == "logdet":
            return self.from_score(self.log_variance(covariance))
        weights = self.target_weights
        weighted = weights * jnp.where(weights > 0, _variances(covariance), 0)
        return jnp.max(weighted) if self.objective == "max" else jnp.sum(weighted)

    def size(self, variances: Float[np.ndarray, " targets"]) -> float:
        """Concrete variances as one number in proportion to them, as the objective weighs them."""
        with np.errstate(divide="ignore"):
            weights = np.asarray(self.target_weights)
            weights = 1 / np.asarray(self.target_variance) if self.bounds_each else weights
        weighted = (weights * variances)[weights > 0]
        if self.objective == "logdet":
            return np.exp(np.mean(np.log(weighted)))
        return np.max(weighted) if self.objective == "max" or self.bounds_each else np.sum(weighted)

    def from_score(self, score: Float[Array, ""]) -> Float[Array, ""]:
        """A `score` in the caller's terms."""
        is_logarithm = self.budget is not None and self.objective == "logdet"
        return self.num_weighted * score if is_logarithm else jnp.exp(score)


def _variances(covariance: Covariance) -> Float[Array, "targets *batch"]:
    each = diagonal(jnp.moveaxis(covariance, 0, 2)).swapaxes(0, 1)
    return each.reshape(-1, *each.shape[2:])


def _log(values: Array) -> Array:
    return jnp.where(values <= 0, LOG_ZERO, jnp.log(jnp.where(values <= 0, 1, values)))


def _unexplained(covariance: Float[Array, "n n *batch"], kept: Array) -> Float[Array, "n *batch"]:
    """The share of each kept variable's variance that the kept ones before it leave."""
    scale, identity = jnp.sqrt(jnp.where(kept, diagonal(covariance), 1)), identity_like(covariance)
    together = kept[:, None] & kept[None] & (identity == 0)
    correlation = jnp.where(together, covariance, 0) / scale[:, None] / scale[None] + identity
    return diagonal(cholesky(correlation)[0]) ** 2


class Method(eqx.Module):
    """How the caller wants the optimum found. `None` leaves the choice to the solver."""

    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    steps: int | None = eqx.field(static=True, default=None)
    polish: bool = eqx.field(static=True, default=True)

    @property
    def is_default(self) -> bool:
        return self.optimizer is None and self.steps is None and self.polish
