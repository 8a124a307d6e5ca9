"""What the caller asks of a plan, as the solvers see it."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

Objective = Literal["trace", "logdet", "max"]


class Request(eqx.Module):
    """A budget or a target, and constraints. What the caller left out is `None`.

    The budget and the limits on evaluations count the samples that are already `paid` for.
    """

    budget: Float[Array, ""] | None
    #: One number bounds `score`; a vector bounds each target's variance.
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

    def pieces(self, covariance: Float[Array, "targets targets"]) -> Float[Array, " pieces"]:
        """Smooth functions of the estimate's covariance, of which `score` is the largest."""
        weighted = self.target_weights * jnp.diagonal(covariance)
        if self.objective == "max":
            return weighted
        if self.objective == "trace":
            return jnp.sum(weighted, keepdims=True)
        return (jnp.linalg.slogdet(covariance)[1] + jnp.sum(jnp.log(self.target_weights)))[None]

    def score(self, covariance: Float[Array, "targets targets"]) -> Float[Array, ""]:
        return jnp.max(self.pieces(covariance))

    def log_pieces(self, covariance: Float[Array, "targets targets"]) -> Float[Array, " pieces"]:
        """`pieces` on the scale of the logarithm of a variance, which is free of units."""
        pieces = self.pieces(covariance)
        if self.objective == "logdet":
            return pieces / len(covariance)
        return jnp.where(pieces <= 0, -jnp.inf, jnp.log(jnp.where(pieces <= 0, 1, pieces)))

    def shortfall(self, covariance: Float[Array, "targets targets"]) -> Float[Array, " pieces"]:
        """Logarithms of variance over target. The target is met where none is positive."""
        target = self.target_variance
        assert target is not None
        if target.ndim:
            ratios = jnp.diagonal(covariance) / target
            return jnp.where(ratios <= 0, -jnp.inf, jnp.log(jnp.where(ratios <= 0, 1, ratios)))
        level = target / len(covariance) if self.objective == "logdet" else jnp.log(target)
        return self.log_pieces(covariance) - level


class Method(eqx.Module):
    """How the caller wants the optimum found. `None` leaves the choice to the solver."""

    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    steps: int | None = eqx.field(static=True, default=None)
    polish: bool = eqx.field(static=True, default=True)
