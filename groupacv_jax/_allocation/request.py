"""What the caller asks of a plan, as the solvers see it."""

from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from .._core.inputs import is_traced
from .._core.linalg import cholesky

Objective = Literal["trace", "logdet", "max"]


class Request(eqx.Module):
    """A budget or a target, and constraints. What the caller left out is `None`.

    The budget and the limits on evaluations count the samples that are already `paid` for.
    """

    budget: Float[Array, ""] | None
    #: One number bounds `score`; a vector bounds each target's variance, unless infinite.
    target_variance: Float[Array, "*targets"] | None
    target_weights: Float[Array, " targets"]
    min_evaluations: Float[Array, " models"] | None
    #: Infinite where there is no limit.
    max_evaluations: Float[Array, " models"] | None
    #: A floor under each count.
    paid: Float[Array, " counts"] | None
    objective: Objective = eqx.field(static=True)
    incompatible: tuple[tuple[int, int], ...] = eqx.field(static=True)
    integer: bool = eqx.field(static=True)

    @property
    def constrained(self) -> bool:
        limits = (self.min_evaluations, self.max_evaluations, self.paid)
        return bool(self.incompatible) or any(limit is not None for limit in limits)

    def as_arrays(self) -> Self:
        return jax.tree.map(jnp.asarray, self)

    def concrete(self) -> Self:
        """This request without its traced values."""
        return jax.tree.map(lambda value: None if is_traced(value) else value, self)

    @property
    def num_weighted(self) -> Float[Array, ""]:
        """How many targets the objective takes in. One of weight zero is only reported."""
        return jnp.sum((self.target_weights > 0).astype(self.target_weights.dtype))

    def pieces(self, covariance: Float[Array, "targets targets"]) -> Float[Array, " pieces"]:
        """Smooth functions of the estimate's covariance, of which `score` is the largest."""
        kept = self.target_weights > 0
        weighted = self.target_weights * jnp.where(kept, jnp.diagonal(covariance), 0)
        if self.objective == "max":
            return weighted
        if self.objective == "trace":
            return jnp.sum(weighted, keepdims=True)
        scale = jnp.sqrt(jnp.where(kept, jnp.diagonal(covariance), 1))
        apart = ~(kept[:, None] & kept[None]) | jnp.eye(len(kept), dtype=bool)
        correlation = jnp.where(apart, 0, covariance) / scale[:, None] / scale[None]
        lower = cholesky(correlation + jnp.eye(len(kept), dtype=scale.dtype), 0.0).lower
        factors = jnp.where(kept, weighted, 1) * jnp.diagonal(lower) ** 2
        return jnp.sum(jnp.log(factors), keepdims=True)

    def score(self, covariance: Float[Array, "targets targets"]) -> Float[Array, ""]:
        return jnp.max(self.pieces(covariance))

    def log_pieces(self, covariance: Float[Array, "targets targets"]) -> Float[Array, " pieces"]:
        """`pieces` on the scale of the logarithm of a variance, which is free of units."""
        pieces = self.pieces(covariance)
        if self.objective == "logdet":
            return pieces / self.num_weighted
        return jnp.where(pieces <= 0, -jnp.inf, jnp.log(jnp.where(pieces <= 0, 1, pieces)))

    def shortfall(self, covariance: Float[Array, "targets targets"]) -> Float[Array, " pieces"]:
        """Logarithms of variance over target. The target is met where none is positive."""
        target = self.target_variance
        assert target is not None
        if target.ndim:
            bounded = jnp.isfinite(target)
            ratios = jnp.where(bounded, jnp.diagonal(covariance), 0) / jnp.where(bounded, target, 1)
            return jnp.where(ratios <= 0, -jnp.inf, jnp.log(jnp.where(ratios <= 0, 1, ratios)))
        level = target / self.num_weighted if self.objective == "logdet" else jnp.log(target)
        return self.log_pieces(covariance) - level


class Method(eqx.Module):
    """How the caller wants the optimum found. `None` leaves the choice to the solver."""

    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    steps: int | None = eqx.field(static=True, default=None)
    polish: bool = eqx.field(static=True, default=True)
