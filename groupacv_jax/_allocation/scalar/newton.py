"""A primal-dual Newton method on the certificate's problem, whose multipliers are the counts.

In shares x of the money left to spend, with m = held + reach · x:

    minimise V(m) subject to x ≥ 0, Σ x_k = 1 and y = Σ b_k x_k ≥ 0.

The last asks for a run of model 0. The dual variables v, μ ≥ 0 and λ must leave a slack
s_k = λ − reach_k ‖P_k v‖² − μ b_k that is not negative in any group.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .lanes import along_groups, contract, solve
from .projectors import Evaluation, Projectors, apply, information

MOST_STEPS = 100


class Problem(NamedTuple):
    P: Projectors
    #: The samples of each group that all of the money would buy; zero for a group that is closed.
    reach: Float[Array, "groups *lanes"]
    b: Float[Array, "groups *lanes"]
    #: Counts that are settled and paid for.
    held: Float[Array, "groups *lanes"] | None = None

    def counts(self, shares: Float[Array, "groups *lanes"]) -> Float[Array, "groups *lanes"]:
        return self.reach * shares if self.held is None else self.held + self.reach * shares


def one_run(
    runs: Float[Array, "groups *lanes"], has_zero: Bool[Array, "groups *lanes"]
) -> Float[Array, "groups *lanes"]:
    """The b that asks for a run of model 0, where a whole share buys `runs` of each group."""
    runs = jnp.where(has_zero, runs, 0)
    return (runs - 1) / jnp.maximum(jnp.max(runs, axis=0, keepdims=True), 1)


class Point(NamedTuple):
    x: Float[Array, "groups *lanes"]
    s: Float[Array, "groups *lanes"]
    #: v, then μ, then λ.
    dual: Float[Array, "models+2 *lanes"]
    y: Float[Array, "*lanes"]


class _State(NamedTuple):
    point: Point
    #: The mean product of x and s that the next step aims for.
    aim: Float[Array, "*lanes"]
    running: Bool[Array, "*lanes"]
    steps: Array


def finish(
    problem: Problem,
    shares: Float[Array, "groups *lanes"],
    at: Evaluation,
    tolerance: float,
    running: Bool[Array, "*lanes"],
) -> tuple[Point, Float[Array, "*lanes"]]:
    """Improve positive `shares`, evaluated `at`, to a relative gap of about `tolerance`.

    The target's length is chosen so that λ is near one. Returns the point, and that length.
    """
    P, reach, b, held = problem
    n, pairs = len(P), len(shares) + 1
    gains = reach * at.gains
    level = jnp.maximum(jnp.sum(shares * gains, axis=0), tolerance * at.variance)
    length = lax.rsqrt(level)
    s = jnp.maximum(1 - gains / level[None], 0) + 0.15
    y = jnp.maximum(jnp.sum(b * shares, axis=0), 0.1)
    mean = jnp.mean(shares * s, axis=0)
    dual = jnp.concatenate([at.v * length[None], (mean / y)[None], jnp.ones_like(y)[None]])
    row = along_groups(np.arange(n + 2), dual)
    settled = None if held is None else information(P, held)

    def step(state: _State) -> _State:
        (x, s, dual, y), aim, running, steps = state
        v, mu, lam = dual[:n], dual[n], dual[n + 1]
        g = apply(P, v[:, None])
        residual = lam[None] - reach * contract(g, g, 0) - mu[None] * b - s
        J = jnp.concatenate([2 * reach[None] * g, b[None], -jnp.ones_like(b)[None]])
        inverse_s = 1 / s
        D = x * inverse_s
        pull = aim[None] * inverse_s - D * residual
        right = jnp.concatenate([D[None] * J, -pull[None]])
        J, right = lax.optimization_barrier((J, right))
        sums = contract(J[:, None], right[None], 2)

        # The Newton system, with the changes in x, s and y eliminated.
        M, constant = 2 * information(P, reach * x), jnp.where(row[:n] == 0, 2 * length[None], 0)
        if settled is not None:
            M, constant = M + 2 * settled, constant - 2 * contract(settled, v[:, None], 0)
        H = sums[:, :-1] + jnp.pad(M, [(0, 2), (0, 2)] + [(0, 0)] * y.ndim)
        H += jnp.where((row[:, None] == n) & (row[None] == n), (y / mu)[None, None], 0)
        constant = jnp.concatenate([constant, (aim / mu)[None], -jnp.ones_like(y)[None]])
        change = solve(H, sums[:, -1] + constant)
        ds = residual - contract(J, change[:, None], 0)
        dx = aim[None] * inverse_s - x - D * ds
        dy = (aim - y * change[n]) / mu - y

        # Stop short of the boundary, by less as the gap closes.
        fraction = jnp.maximum(0.93, 1 - 20 * jnp.sqrt(pairs * aim))
        shrink = jnp.max(-jnp.stack([dx / x, ds * inverse_s], axis=1), axis=0)
        shrink = jnp.maximum(shrink, -jnp.stack([dy / y, change[n] / mu]))
        primal, dual_step = fraction[None] / jnp.maximum(shrink, fraction[None])
        moves = running & jnp.isfinite(primal + dual_step + change[0])

        def moved(old: Array, size: Array, change: Array) -> Array:
            extra = (None,) * (old.ndim - y.ndim)
            return jnp.where(moves[extra], old + size[extra] * change, old)

        new = Point(
            moved(x, primal, dx),
            moved(s, dual_step, ds),
            moved(dual, dual_step, change),
            moved(y, primal, dy),
        )
        gap = jnp.sum(new.x * new.s, axis=0) + new.y * new.dual[n]
        shortest = jnp.minimum(primal, dual_step)
        error = gap + (1 - shortest) * jnp.max(jnp.abs(residual), axis=0)
        # After a short step, aim for the centre rather than for progress.
        aim = jnp.maximum((1 - shortest) ** 2, 0.01) * gap / pairs
        return _State(new, aim, moves & (error > tolerance * length * v[0]), steps + 1)

    start = _State(Point(shares, s, dual, y), 0.25 * mean, running, jnp.zeros((), jnp.int32))
    end = lax.while_loop(
        lambda state: jnp.any(state.running) & (state.steps < MOST_STEPS), step, start
    )
    return end.point, length


def certified_bound(
    problem: Problem, v: Float[Array, "models *lanes"], mu: Float[Array, "*lanes"]
) -> Float[Array, "*lanes"]:
    """A floor on V that holds for any v and μ ≥ 0, since λ is taken over all groups here.

    With nothing held, V ≥ 2t v₀ − t² Σ x_k reach_k ‖P_k v‖² ≥ 2t v₀ − t² λ for every t.
    """
    g = apply(problem.P, v[:, None])
    lam = jnp.max(problem.reach * contract(g, g, 0) + mu[None] * problem.b, axis=0)
    return jnp.where(lam > 0, v[0] ** 2 / lam, 0)
