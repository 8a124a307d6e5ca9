"""From a request to a solution: the floor, the real counts, the whole counts and the status."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._estimators.grouped import MLBLUE
from ..plan import Solution
from ..request import Method, Request
from ..status import Status, earliest, unless
from .branching import Outcome, Task, branch_and_bound
from .first_order import descend_counts, unpolished
from .interior import select, zeros_like_result
from .precision import in_units
from .problem import Problem, build, room_within
from .relaxation import first_guess
from .rounding import Candidate

#: The relative gap, and the rounding error, that single precision may leave.
SINGLE_PRECISION_GAP = 1e-2


class Stage(enum.IntEnum):
    """They run in one loop, so that the solver is compiled once."""

    #: The convex problem. For a mean, its solution is the relaxed plan.
    FLOOR = 0
    #: For a variance, real counts that are zero or at least two.
    SUPPORT = 1
    WHOLE = 2
    #: Real counts again, on the groups of a whole plan that has beaten those of `SUPPORT`.
    REVISE = 3


def _run_stages(
    problem: Problem, descended: Float[Array, " groups"] | None, integer: bool
) -> tuple[Outcome, Candidate, Candidate]:
    """The convex problem's outcome, the best real counts and the best whole counts."""
    guess = first_guess(problem, descended)
    stages = [Stage.FLOOR, *[Stage.SUPPORT] * problem.second_order, *[Stage.WHOLE] * integer]
    stages += [Stage.REVISE] * (problem.second_order and integer)

    def run(carry: tuple, stage: Array) -> tuple:
        convex, real, whole = carry
        is_floor, is_whole = stage == int(Stage.FLOOR), stage == int(Stage.WHOLE)
        limits, start, skip = problem.limits, convex.guess, ~is_floor & ~convex.feasible
        if Stage.REVISE in stages:
            revise, used = stage == int(Stage.REVISE), whole.counts > 0
            lower = jnp.where(used, jnp.maximum(problem.limits.lower, 2), 0)
            support = limits._replace(lower=lower, free=limits.free & used)
            limits = select(revise, support, limits)
            start = select(revise, first_guess(problem, whole.counts), start)
            skip |= revise & ~(whole.score < real.score)
        outcome = branch_and_bound(problem, Task(limits, start, is_floor, is_whole, skip))
        best = outcome.best
        if problem.second_order:
            best = best._replace(score=jnp.where(is_floor, jnp.inf, best.score))
        real = select(is_floor | (~is_whole & (best.score < real.score)), best, real)
        return (select(is_floor, outcome, convex), real, select(is_whole, best, whole)), None

    false = jnp.asarray(False)
    blank = zeros_like_result(
        lambda: branch_and_bound(problem, Task(problem.limits, guess, false, false, false))
    )
    carry = (blank._replace(guess=guess), blank.best, blank.best)
    (convex, real, whole), _ = lax.scan(run, carry, jnp.array(stages, dtype=jnp.int32))
    if not integer:
        return convex, real, real
    return convex, select(real.score < whole.score, real, whole), whole


def _failure(problem: Problem, request: Request) -> Status:
    """Why there is no plan. Only limits on the most runs can put a target out of reach."""
    if request.budget is None:
        room = room_within(problem, problem.limits, jnp.zeros_like(problem.limits.lower))
        return unless(room.possible, Status.target_unreachable, Status.conflicting_constraints)
    limits = problem.limits
    reachable = jnp.any((problem.holds > 0) & limits.free[:, None], axis=0)
    only_budget = jnp.all(jnp.isinf(limits.most) & (reachable | (limits.least == 0)))
    return unless(only_budget, Status.budget_too_small, Status.conflicting_constraints)


def _doubt(problem: Problem) -> Float[Array, ""]:
    """The relative error that rounding may cause in a variance, as far as it can matter."""
    F, eps = problem.whitened.rows, problem.accuracy.eps
    if F.dtype == jnp.float64:
        return jnp.asarray(64 * eps, F.dtype)
    pivots = jnp.diagonal(F[:, np.argsort(~np.array(problem.known), kind="stable")], 0, 1, 2)
    return jnp.minimum(eps * (64 + F.shape[1] * jnp.max(jnp.sum(pivots**-2, axis=1))), 1)


def _lower_bound(problem: Problem, request: Request, score: Array) -> Float[Array, ""]:
    logarithm = score + problem.log_unit + jnp.log1p(-_doubt(problem))
    logarithm -= 4 * problem.accuracy.eps * (jnp.abs(score) + jnp.abs(problem.log_unit))
    if request.budget is not None and request.objective == "logdet":
        return request.num_weighted * logarithm
    return jnp.exp(logarithm)


def solve(estimator: MLBLUE, request: Request, method: Method) -> Solution:
    problem, descended = build(estimator, request), None
    if method.optimizer is not None or method.steps is not None or not method.polish:
        descended = descend_counts(problem, method)
    convex, real, whole = _run_stages(problem, descended, request.integer)
    gap = convex.error if problem.second_order else real.score - convex.floor
    floor = jnp.minimum(convex.floor, jnp.minimum(real.score, whole.score))
    if descended is not None and not method.polish:
        # The second-order method still proves the floor, and stands in for a plan that is invalid.
        rough, rounded = unpolished(problem, descended)
        gap += jnp.where(jnp.isfinite(rough.score), rough.score - real.score, 0)
        real = select(jnp.isfinite(rough.score), rough, real)
        whole = select(jnp.isfinite(rounded.score), rounded, whole) if request.integer else real

    single = problem.costs.dtype == jnp.float32
    unproven = ~(gap <= (SINGLE_PRECISION_GAP if single else problem.accuracy.accepted))
    imprecise = (_doubt(problem) > SINGLE_PRECISION_GAP) | (unproven & single & method.polish)
    forbidden = jnp.any((problem.limits.lower > 0) & ~problem.limits.free)
    status = earliest(
        unless(forbidden, Status.conflicting_constraints),
        unless(~jnp.isfinite(whole.score), _failure(problem, request)),
        unless(imprecise, Status.imprecise),
        unless(unproven, Status.not_converged),
    )
    return Solution(
        whole.counts,
        in_units(problem, whole.covariance),
        real.counts,
        in_units(problem, real.covariance),
        _lower_bound(problem, request, floor),
        status,
    )
