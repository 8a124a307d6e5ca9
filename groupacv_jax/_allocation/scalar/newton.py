"""A primal-dual Newton method on the certificate's problem, whose multipliers are the counts.

In shares x of the money left to spend, with m = held + reach · x:

    minimise V(m) subject to x ≥ 0, Σ x_k = 1 and y = Σ b_k x_k ≥ 0.

The last asks for a run of model 0. The dual variables v, μ ≥ 0 and λ must leave a slack
s_k = λ − reach_k ‖P_k v‖² − μ b_k that is not negative in any group.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .lanes import along_groups, contract, solve
from .projectors import Evaluation, Projectors, apply, information

MOST_STEPS = 100
#: A relative change in the variance that is not worth any money.
NEGLIGIBLE = 1e-15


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
    #: How fast each slack falls with the dual variables: 2 reach_k P_k v, then b_k, then −1.
    J: Float[Array, "models+2 groups *lanes"]
    #: The true slack less s. It is not zero until the end, as v moves along straight lines.
    residual: Float[Array, "groups *lanes"]
    #: The product of x and s that the next step aims for.
    aim: Float[Array, "*lanes"]


class _Progress(NamedTuple):
    state: _State
    best: Point
    error: Float[Array, "*lanes"]
    running: Bool[Array, "*lanes"]
    steps: Array


def finish(
    problem: Problem,
    shares: Float[Array, "groups *lanes"],
    at: Evaluation,
    tolerance: Float[Array, "*lanes"] | float,
    running: Bool[Array, "*lanes"],
) -> tuple[Point, Float[Array, "*lanes"]]:
    """Improve positive `shares`, evaluated `at`, to a relative gap of about `tolerance`.

    The target is given a length that makes λ near one. Returns the best point, and that length.
    """
    gains = problem.reach * at.gains
    level = jnp.maximum(jnp.sum(shares * gains, axis=0), NEGLIGIBLE * at.variance)
    length, gains = lax.rsqrt(level), gains / level[None]
    s = jnp.maximum(1 - gains, 0) + 0.15
    y = jnp.maximum(jnp.sum(problem.b * shares, axis=0), 0.1)
    mean = jnp.sum(shares * s, axis=0) / len(s)
    dual = jnp.concatenate([at.v * length[None], (mean / y)[None], jnp.ones_like(y)[None]])
    residual = 1 - gains - dual[-2:-1] * problem.b - s
    J = 2 * (problem.reach * length[None])[None] * at.g
    J = jnp.concatenate([J, problem.b[None], -jnp.ones_like(s)[None]])
    state = _State(Point(shares, s, dual, y), J, residual, mean / 4)
    spread = jnp.where(problem.reach > 0, 1 / (4 * problem.reach), 0)
    settled = None if problem.held is None else information(problem.P, problem.held)

    def iterate(progress: _Progress) -> _Progress:
        state, error = _step(problem, settled, spread, length, progress.state)
        better = progress.running & (error < progress.error)
        best = jax.tree.map(
            lambda new, old: jnp.where(better[(None,) * (new.ndim - y.ndim)], new, old),
            state.point,
            progress.best,
        )
        least = jnp.where(better, error, progress.error)
        # Near the solution the error only grows again once it is down to rounding.
        stalled = (least < 100 * tolerance) & (error > 100 * least)
        running = progress.running & (error > tolerance) & ~stalled
        return _Progress(state, best, least, running, progress.steps + 1)

    end = lax.while_loop(
        lambda progress: jnp.any(progress.running) & (progress.steps < MOST_STEPS),
        iterate,
        _Progress(state, state.point, y + jnp.inf, running, jnp.zeros((), jnp.int32)),
    )
    return end.best, length


def _step(
    problem: Problem, settled: Array | None, spread: Array, length: Array, state: _State
) -> tuple[_State, Float[Array, "*lanes"]]:
    """One Newton step, and how far its result is from being optimal and feasible.

    `settled` is the information in the held counts, and `spread` is 1 / (4 reach).
    """
    P, reach, b, _ = problem
    (x, s, dual, y), J, residual, aim = state
    n, pairs = len(P), len(x) + 1
    v, mu = dual[:n], dual[n]
    row = along_groups(np.arange(n + 2), dual)

    # The Newton system in the dual variables, with the changes in x, s and y eliminated.
    D = x / s
    pull = (aim[None] - x * residual) / s
    M = information(P, reach * x)
    target = jnp.where(row[:n] == 0, length[None], 0)
    if settled is not None:
        M, target = M + settled, target - contract(settled, v[:, None], 0)
    H = contract(J[:, None], (D[None] * J)[None], 2)
    H += jnp.pad(2 * M, [(0, 2), (0, 2)] + [(0, 0)] * y.ndim)
    H += jnp.where((row[:, None] == n) & (row[None] == n), (y / mu)[None, None], 0)
    right = jnp.concatenate([2 * target, (aim / mu)[None], -jnp.ones_like(y)[None]])
    change = solve(H, right - contract(J, pull[None], 1))
    along = contract(J, change[:, None], 0)
    dx, ds = pull - x + D * along, residual - along
    dy = (aim - y * change[n]) / mu - y

    # Stop short of the boundary, by less as the gap closes.
    fraction = jnp.maximum(0.95, 1 - 5 * jnp.sqrt(pairs * aim))
    primal = fraction / jnp.maximum(jnp.max(-dx / x, axis=0), jnp.maximum(-dy / y, fraction))
    size = fraction / jnp.maximum(jnp.max(-ds / s, axis=0), jnp.maximum(-change[n] / mu, fraction))
    x, y = x + primal[None] * dx, y + primal * dy
    s, dual = s + size[None] * ds, dual + size[None] * change
    v, mu, lam = dual[:n], dual[n], dual[n + 1]

    J = lax.dynamic_update_slice_in_dim(J, 2 * reach[None] * apply(P, v[:, None]), 0, axis=0)
    residual = lam[None] - spread * contract(J[:n], J[:n], 0) - mu[None] * b - s
    gap = jnp.sum(x * s, axis=0) + y * mu
    infeasibility = jnp.sum(jnp.maximum(-residual - s, x * jnp.abs(residual)), axis=0)
    error = (gap + infeasibility) / (jnp.abs(lam) + 1e-6 * length * jnp.abs(v[0]))
    # After a short step, aim for the centre rather than for progress.
    aim = jnp.maximum((1 - jnp.minimum(primal, size)) ** 2, 0.01) * gap / pairs
    return _State(Point(x, s, dual, y), J, residual, aim), error


def certified_bound(
    problem: Problem, v: Float[Array, "models *lanes"], mu: Float[Array, "*lanes"]
) -> Float[Array, "*lanes"]:
    """A floor on V that holds for any v and μ ≥ 0, since λ is taken over all groups here.

    With nothing held, V ≥ 2t v₀ − t² Σ x_k reach_k ‖P_k v‖² ≥ 2t v₀ − t² λ for every t.
    """
    g = apply(problem.P, v[:, None])
    lam = jnp.max(problem.reach * contract(g, g, 0) + mu[None] * problem.b, axis=0)
    return jnp.where(lam > 0, v[0] ** 2 / lam, 0)
