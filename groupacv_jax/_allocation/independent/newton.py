"""A primal-dual interior-point method whose Newton system is in the dual variables.

The primal unknowns z are each group's share of the money, then a slack for each row, and then, for
the largest of several variances within a budget, their common level. The rows A z = b are the cost,
the limits on runs, and the tangents of the variances where those are constraints. The dual unknowns
are W and the rows' multipliers ν. Keeping W apart from the counts lets the method pass smoothly
through the points where a model drops out, at which the variance has no derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import control
from ..._core.batch import apart, contract, largest, select, total
from ..._core.linalg import identity_like, product, solve
from .dual import Information, Pieces, by_target, gains, quadratic, tangent, unknown_part
from .problem import Columns, Problem, Scalars

Variables = Float[Array, "variables batch"]
Rows = Float[Array, "rows batch"]

#: How far towards a bound a first step may go, and the least factor by which a step aims to lower
#: the gap. Bolder values save no further steps on random scenarios.
_FRACTION, _FASTEST = 0.98, 0.003
#: This many steps without gain near the tolerance show that the error is down to rounding.
_PATIENCE = 8


class Program(NamedTuple):
    """Minimise c·z, plus Φ unless it has rows, subject to A z = b and 0 ≤ z ≤ `upper`."""

    #: Padded with zeros for the variables that are not groups.
    info: Information
    #: The samples that a whole share buys.
    reach: Variables
    f: Columns
    #: The pieces' rows come last, and hold only their constant part.
    A: Float[Array, "rows variables batch"]
    b: Rows
    c: Variables
    upper: Variables | None
    #: What a gap is measured against: the price of the money, or the cost that is spent already.
    scale: Scalars


class Point(NamedTuple):
    z: Variables
    #: The multipliers of the lower and upper bounds.
    s: Variables
    t: Variables | None
    W: Columns
    nu: Rows


class _Linearised(NamedTuple):
    #: How fast each variable's reduced cost falls with W.
    J: Float[Array, "entries width blocks variables batch"]
    #: The gains of a share, which are the pieces' rows.
    gains: Float[Array, "pieces variables batch"] | None
    reduced_cost: Variables


def has_piece_rows(problem: Problem) -> bool:
    return problem.request.budget is None or problem.pieces > 1


def weights(problem: Problem, nu: Rows) -> Pieces:
    """The weight of each piece in the Lagrangian."""
    return nu[-problem.pieces :] if has_piece_rows(problem) else jnp.ones_like(nu[:1])


def _linearise(problem: Problem, program: Program, W: Columns, nu: Rows) -> _Linearised:
    PW, each = gains(problem, program.info, W)
    J, each = 2 * program.reach[None, None, None] * PW, program.reach[None] * each
    cost = program.c + contract(program.A, nu[:, None], 0)
    if not has_piece_rows(problem):
        return _Linearised(unknown_part(problem, J), None, cost - each[0])
    theta = weights(problem, nu)
    J *= by_target(problem, theta)[None, :, :, None]
    return _Linearised(unknown_part(problem, J), each, cost - contract(each, theta[:, None], 0))


def _solve_newton(
    M: Float[Array, "entries entries #width blocks batch"],
    J: Float[Array, "entries width blocks variables batch"],
    A: Float[Array, "rows variables batch"],
    D: Variables,
    pull: Variables,
    right: tuple[Columns, Rows],
) -> tuple[Columns, Rows, Variables]:
    """dW, dν and the new z, in M dW + J z = right[0] and A z = right[1].

    Here z = pull + D (JᵀdW − Aᵀdν). Whichever of z and W is the longer is eliminated.
    """
    (n, width, blocks, variables, batch), rows = J.shape, len(A)
    flat = J.reshape(-1, variables, batch)
    if len(flat) <= 2 * variables:
        G = apart(jnp.concatenate([flat, -A]))
        if width * blocks > 1:
            M = jnp.broadcast_to(M, (n, n, width, blocks, batch)).reshape(n, 1, n, -1, batch)
            M = jnp.where(np.eye(width * blocks, dtype=bool)[None, :, None, :, None], M, 0)
        M = jnp.pad(apart(M).reshape(len(flat), len(flat), batch), [(0, rows), (0, rows), (0, 0)])
        H = apart(contract(G[:, None], (D[None] * G)[None], 2)) + M
        both = jnp.concatenate([right[0].reshape(-1, batch), -right[1]])
        change = solve(H, (both - contract(G, pull[None], 1))[:, None])[:, 0]
        z = pull + D * contract(G, change[:, None], 0)
        return change[:-rows].reshape(right[0].shape), change[-rows:], z
    given = jnp.moveaxis(jnp.concatenate([J, right[0][:, :, :, None]], axis=3), 3, 1)
    solved = jnp.moveaxis(product(solve(M, identity_like(M)), given), 1, 3)
    N = contract(flat[:, :, None], solved.reshape(len(flat), 1, -1, batch), 0)
    given = jnp.concatenate([A.swapaxes(0, 1), N[:, -1:] + (pull / D)[:, None]], axis=1)
    parts = solve(N[:, :-1] + identity_like(N[:, :-1]) / D[:, None], given)
    reduced = product(A, parts)
    d_nu = solve(reduced[:, :-1], reduced[:, -1:] - right[1][:, None])[:, 0]
    z = parts[:, -1] - contract(parts[:, :-1], d_nu[None], 1)
    return solved[:, :, :, -1] - contract(solved[:, :, :, :-1], z[None, None, None], 3), d_nu, z


class _State(NamedTuple):
    point: Point
    at: _Linearised
    #: The product of a variable and its multiplier that the next step aims for.
    aim: Scalars
    #: How much is left of the first point's breach of the rows.
    breach: Scalars


def _step(problem: Problem, program: Program, state: _State) -> tuple[_State, Scalars]:
    """One Newton step, and how far its result is from being optimal and feasible."""
    (z, s, t, W, nu), (J, each, reduced_cost), aim, breach = state
    upper, aim = program.upper, aim[None]
    stiffness, push = s / z, aim / z - reduced_cost
    if upper is not None and t is not None:
        stiffness, push = stiffness + t / (upper - z), push - aim / (upper - z)
    D = 1 / stiffness

    M = program.info.at(program.reach * z)
    level, pull, curvature = tangent(problem, program.f, W)
    if (held := program.info.held) is not None:
        pull, level = pull - product(held, W), level - quadratic(problem, held, W)
    A, b, double = program.A, program.b, 2 * by_target(problem, weights(problem, nu))[None]
    if each is not None:
        linear = len(b) - len(each)
        A = A - jnp.pad(each, [(linear, 0), (0, 0), (0, 0)])
        b = b - jnp.pad(level, [(linear, 0), (0, 0)])
    M = unknown_part(problem, M if curvature is None else M + curvature, 2)
    right = double * unknown_part(problem, pull), b
    dW, d_nu, new = _solve_newton(double[None] * M[:, :, None], J, A, D, z + D * push, right)

    dz, pairs = new - z, len(z)
    ds = (aim - s * new) / z
    # The rates at which the primal and the dual variables approach their bounds.
    primal, dual, dt = -dz / z, -ds / s, None
    if upper is not None and t is not None:
        dt, pairs = (aim + t * dz) / (upper - z) - t, 2 * pairs
        primal, dual = jnp.maximum(primal, dz / (upper - z)), jnp.maximum(dual, -dt / t)
    # Stop short of the boundary, by less as the gap closes.
    scale = program.scale + (0 if problem.request.budget is not None else contract(program.c, z, 0))
    fraction = jnp.maximum(_FRACTION, 1 - 5 * jnp.sqrt(pairs * aim[0] / scale))
    primal, dual = (fraction / jnp.maximum(largest(rate), fraction) for rate in (primal, dual))
    z, s, nu = z + primal[None] * dz, s + dual[None] * ds, nu + dual[None] * d_nu
    W = W + dual[None, None, None] * dW
    at = _linearise(problem, program, W, nu)
    products, residual = z * s, at.reduced_cost - s
    if upper is not None and t is not None and dt is not None:
        t = t + dual[None] * dt
        products, residual = products + t * (upper - z), residual + t
    gap, breach = total(products), (1 - primal) * breach
    infeasibility = total(jnp.maximum(-residual - s, z * jnp.abs(residual)))
    error = (gap + infeasibility) / scale + breach
    if each is not None:
        # A tangent lies below its variance by about this much.
        error += jnp.max(quadratic(problem, M, dW), axis=0)
    # After a short step, or while the gap is not what is wrong, aim for the centre rather than for
    # progress. A gap far below the tolerance would only swamp the Newton system.
    wanted = jnp.maximum((1 - jnp.minimum(primal, dual)) ** 3, _FASTEST) * gap
    wanted = jnp.maximum(wanted, jnp.minimum(0.5 * gap, _FASTEST * infeasibility))
    aim = jnp.maximum(wanted, 0.01 * problem.tolerances.aim * scale) / pairs
    return _State(Point(z, s, t, W, nu), at, aim, breach), error


def minimise(
    problem: Problem,
    program: Program,
    start: Point,
    tolerance: Scalars | float,
    most_steps: int,
    running: Bool[Array, " batch"],
) -> tuple[Point, Scalars]:
    """The best point on the way to a relative gap of `tolerance`, and its gap."""

    def iterate(carry: tuple) -> tuple:
        state, best, least, running, steps, idle = carry
        state, error = _step(problem, program, state)
        better = running & (error < least)
        best, least = select(better, (state.point, error), (best, least))
        idle = jnp.where(better, 0, idle + 1)
        stalled = (least < 30 * tolerance) & (idle >= _PATIENCE)
        # The multipliers grow without bound where the limits conflict.
        running &= (error > tolerance) & ~stalled & (error < 1e15)
        return state, best, least, running, steps + 1, idle

    aim = jnp.mean(start.z * start.s, axis=0) / 10
    state = _State(start, _linearise(problem, program, start.W, start.nu), aim, jnp.ones_like(aim))
    return control.while_loop(
        lambda carry: jnp.any(carry[3]) & (carry[4] < most_steps),
        iterate,
        (
            state,
            start,
            aim + jnp.inf,
            running,
            jnp.zeros((), jnp.int32),
            jnp.zeros(aim.shape, jnp.int32),
        ),
    )[1:3]
