"""Why a plan is, or is not, to be trusted."""

import equinox as eqx
from jaxtyping import Array, Bool, Int

from .._statistics.checks import Fault


class Status(eqx.Enumeration):
    """The outcome of an allocation. Compare with `==`; print one for its reason and remedy."""

    ok = "The plan is valid and the optimiser converged."
    not_converged = (
        "The plan is valid, but the optimiser did not converge, so a better one may exist. "
        "Leave polish=True, or allow more steps."
    )
    imprecise = (
        "Single precision is too little for this covariance, so the variance may be inaccurate. "
        "Turn on 64-bit mode and use double precision."
    )
    not_finite = (
        "The covariance, or another moment, is not finite. Remove failed runs from the samples "
        "that it was computed from."
    )
    not_symmetric = "The covariance is not symmetric. Fill in both triangles with the same values."
    indefinite = (
        "The covariance is indefinite: no distribution has these moments. Compute them all from "
        "the same samples, as from_pilot does."
    )
    bad_costs = "The costs must be positive and finite. Give a free model a small positive cost."
    bad_parents = (
        "The parents have a cycle or an index out of range. Give a tree whose root is model 0."
    )
    bad_request = (
        "The budget, target_variance, target_weights or a constraint is negative or not finite. "
        "Give positive, finite numbers."
    )
    budget_too_small = (
        "The budget is below the cost of the cheapest valid plan, which has a run of model 0 (two "
        "for a variance) and any other runs that are required. Raise the budget."
    )
    budget_too_large = (
        "The budget buys more runs of one model than this precision can count exactly. Lower the "
        "budget, or pass integer=False."
    )
    conflicting_constraints = (
        "No counts meet min_evaluations, max_evaluations, paid and incompatible together with "
        "the budget. Relax one of them."
    )
    target_unreachable = (
        "No counts within max_evaluations reach target_variance. Raise the target or the limits."
    )
    singular_targets = (
        'objective="logdet" is undefined where an output is constant or repeats others. Remove '
        'that output, or use objective="trace" or "max".'
    )


def has_plan(status: Status) -> Bool[Array, "*batch"]:
    """Whether the input was valid, so that the plan can be run."""
    return (status == Status.ok) | (status == Status.not_converged) | (status == Status.imprecise)


def unless(bad: Bool[Array, ""], problem: Status, otherwise: Status = Status.ok) -> Status:
    return Status.where(bad, problem, otherwise)


def earliest(*statuses: Status) -> Status:
    """The first that is not `Status.ok`."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = Status.where(status == Status.ok, result, status)
    return result


def from_fault(fault: Int[Array, ""]) -> Status:
    status = unless(fault == int(Fault.INDEFINITE), Status.indefinite)
    status = unless(fault == int(Fault.NOT_SYMMETRIC), Status.not_symmetric, status)
    return unless(fault == int(Fault.NOT_FINITE), Status.not_finite, status)
