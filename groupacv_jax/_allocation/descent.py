"""Gradient descent with optax, for any loss."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

#: The steps that a caller's optimiser takes if `steps` is left out.
DEFAULT_STEPS = 1000


def descend(
    loss: Callable[[Float[Array, " counts"]], Float[Array, ""]],
    start: Float[Array, " counts"],
    optimizer: optax.GradientTransformation,
    steps: int,
) -> Float[Array, " counts"]:
    """The best point among `start` and the `steps` that follow it."""
    # Line searches such as L-BFGS's take the loss too; other optimisers ignore it.
    transform = optax.with_extra_args_support(optimizer)

    def step(_: int, carry: tuple) -> tuple:
        point, state, best, least = carry
        value, gradient = jax.value_and_grad(loss)(point)
        best, least = jnp.where(value < least, point, best), jnp.fmin(value, least)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        updates, state = transform.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        return optax.apply_updates(point, updates), state, best, least

    # Optax relies on implicit promotion, which the caller may have turned off.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        carry = (start, transform.init(start), start, jnp.asarray(jnp.inf, start.dtype))
        return lax.fori_loop(0, steps + 1, step, carry)[2]
