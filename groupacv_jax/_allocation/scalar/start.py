"""The descent on log counts, which starts the Newton method or stands in for it."""

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from ..descent import DEFAULT_STEPS, descend
from ..request import Method
from .lanes import highest
from .newton import Problem
from .projectors import Evaluation, evaluate

Shares = Float[Array, "groups *lanes"]

#: More steps than these save fewer Newton steps than they cost.
WARM_UP_STEPS = 2
UNPOLISHED_STEPS = 200


def preconditioned() -> optax.GradientTransformation:
    """log m_k += ½ log(gain_k / cost_k), from the gradient of log V in the log shares.

    That is the best allocation for the present weights, so it needs no step size.
    """

    def update(gradient: Shares, state: optax.OptState, log_shares: Shares) -> tuple:
        shares = jnp.maximum(jax.nn.softmax(log_shares, axis=0), jnp.finfo(gradient.dtype).tiny)
        return jnp.log(jnp.maximum(1 - gradient / shares, 1e-4)) / 2, state

    return optax.GradientTransformation(lambda _: optax.EmptyState(), update)  # pyright: ignore


def with_model_zero(shares: Shares, b: Shares) -> Shares:
    """Normalise, then move just enough to the cheapest group with model 0 for one run of it."""
    shares = shares / jnp.sum(shares, axis=0, keepdims=True)
    lack = jnp.maximum(-jnp.sum(shares * b, axis=0, keepdims=True), 0)
    best = jnp.maximum(jnp.max(b, axis=0, keepdims=True), 0)
    moved = jnp.where(lack > 0, lack / jnp.where(lack > 0, lack + best, 1), 0)
    return (1 - moved) * shares + jnp.where(highest(b), moved, 0)


def warm_up(problem: Problem, shares: Shares, steps: int) -> tuple[Shares, Evaluation]:
    """Take `steps` preconditioned steps, keeping every share well away from zero.

    The step is `preconditioned`'s, multiplied out to spare a logarithm and an exponential.
    """

    def step(_: int, carry: tuple[Shares, Shares, Evaluation]) -> tuple:
        shares = carry[0] / jnp.sum(carry[0], axis=0, keepdims=True)
        shares = 0.95 * shares + 0.05 / len(shares)
        at = evaluate(problem.P, problem.counts(shares))
        gains = problem.reach * at.gains + 1e-12 * at.variance[None]
        return shares * jnp.sqrt(gains), shares, at

    g = jnp.zeros((len(problem.P), *shares.shape), shares.dtype)
    empty = Evaluation(shares[0], g[:, 0], g, shares)
    return lax.fori_loop(0, steps + 1, step, (shares, shares, empty))[1:]


def descend_shares(problem: Problem, shares: Shares, method: Method) -> Shares:
    """Run the optimiser on each lane by itself, since it may not treat the groups one by one."""
    optimizer = preconditioned() if method.optimizer is None else method.optimizer
    steps = method.steps
    if steps is None:
        steps = UNPOLISHED_STEPS if method.optimizer is None else DEFAULT_STEPS

    def one(problem: Problem, shares: Shares) -> Shares:
        problem = jax.tree.map(lambda array: array[..., None], problem)

        def feasible(log_shares: Shares) -> Shares:
            return with_model_zero(jax.nn.softmax(log_shares)[:, None], problem.b)

        def loss(log_shares: Shares) -> Float[Array, ""]:
            counts = problem.counts(feasible(log_shares))
            _, v, _, gains = evaluate(problem.P, lax.stop_gradient(counts))
            return jnp.log(2 * v[0, 0] - jnp.sum(counts * gains))

        return feasible(descend(loss, jnp.log(shares), optimizer, steps))[:, 0]

    return jax.vmap(one, in_axes=-1, out_axes=-1)(problem, shares)
