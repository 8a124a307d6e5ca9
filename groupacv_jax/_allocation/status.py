"""Why a plan is, or is not, to be trusted."""

import functools
import operator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.batch import select
from .._core.errors import Message, OnlyInPython
from .._core.inputs import is_traced
from .._statistics.checks import Fault

_MESSAGES: dict[str, Message] = {}


def _text(template: str, **values: object) -> str:
    message = Message(template, **values)
    _MESSAGES[str(message)] = message
    return str(message)


class Status(eqx.Enumeration):
    """The outcome of an allocation. Compare with `==`; print one for its reason and remedy.

    A plan can be run if its status is `ok`, `not_converged` or `imprecise`. Every other member
    names a fault in the input.

    Example:
        ```python
        if plan.status != gacv.Status.ok:
            print(plan.status)
        ```
    """

    ok = _text("The plan is valid and the optimiser converged.")
    not_converged = _text(
        "The plan is valid, but the optimiser did not converge, so a better one may exist.{advice}",
        advice=OnlyInPython(" Leave polish=True, or allow more steps."),
    )
    imprecise = _text(
        "Single precision is too little for this covariance, so the variance may be inaccurate. "
        "Turn on 64-bit mode and use double precision."
    )
    not_finite = _text(
        "The covariance, or another moment, is not finite. Remove failed runs from the samples "
        "that it was computed from."
    )
    not_symmetric = _text(
        "The covariance is not symmetric. Fill in both triangles with the same values."
    )
    indefinite = _text(
        "The covariance is indefinite: no distribution has these moments. Compute them all from "
        "the same samples{advice}.",
        advice=OnlyInPython(", as from_pilot does"),
    )
    bad_costs = _text(
        "The costs must be positive and finite. Give a free model a small positive cost."
    )
    bad_parents = _text(
        "The parents have a cycle or an index out of range. Give a tree whose root is {model 0}."
    )
    bad_request = _text(
        "The budget, {target_variance}, {target_weights} or a constraint is negative or not "
        "finite. Give positive, finite numbers."
    )
    budget_too_small = _text(
        "The budget is below the cost of the cheapest valid plan, which has a run of {model 0} "
        "(two for a variance) and any other runs that are required. Raise the budget."
    )
    budget_too_large = _text(
        "The budget buys more runs of one model than this precision can count exactly. Lower the "
        "budget{advice}.",
        advice=OnlyInPython(", or pass integer=False"),
    )
    conflicting_constraints = _text(
        "No counts meet {min_evaluations}, {max_evaluations}, {paid} and {incompatible} together "
        "with the budget. Relax one of them."
    )
    target_unreachable = _text(
        "No counts within {max_evaluations} reach {target_variance}. Raise the target or the "
        "limits."
    )
    singular_targets = _text(
        '{objective="logdet"} is undefined where an output is constant or repeats others. Remove '
        'that output, or use {objective="trace"} or "max".'
    )


def explain(status: Status) -> Message:
    """The reason and the remedy of one concrete status."""
    return _MESSAGES[Status[status]]


def is_among(status: Status, *others: Status) -> Bool[Array, "*batch"]:
    """Like `==`, which compiles a program of its own where both sides are concrete."""
    code, *codes = jax.tree.leaves((status, others))
    code = code if is_traced(code) else np.asarray(code)
    return functools.reduce(operator.or_, (code == np.asarray(other) for other in codes))


def has_plan(status: Status) -> Bool[Array, "*batch"]:
    """Whether the input was valid, so that the plan can be run."""
    return is_among(status, Status.ok, Status.not_converged, Status.imprecise)


def when(
    condition: Bool[Array, ""] | bool, status: Status, otherwise: Status = Status.ok
) -> Status:
    return select(condition, status, otherwise)


def earliest(*statuses: Status) -> Status:
    """The first that is not `Status.ok`."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = when(is_among(status, Status.ok), result, status)
    return result


def from_fault(fault: Int[Array, ""]) -> Status:
    status = when(fault == int(Fault.INDEFINITE), Status.indefinite)
    status = when(fault == int(Fault.NOT_SYMMETRIC), Status.not_symmetric, status)
    return when(fault == int(Fault.NOT_FINITE), Status.not_finite, status)
