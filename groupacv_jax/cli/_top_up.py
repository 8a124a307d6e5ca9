"""`groupacv plan --top-up`: the runs that were made count towards the plan."""

from typing import Any

import numpy as np
from jaxtyping import Int

from .._allocation.report import table
from .._estimators.base import Block
from .._estimators.groups import Groups, membership
from ._problem import Problem


def made_counts(problem: Problem, groups: Groups) -> Int[np.ndarray, " groups"]:
    """The samples of each group that have been run.

    Where the plan may not use a sample's models together, it counts for the dearest group of them
    that it may use. The plan's variance is then a little above what `estimate` will reach.
    """
    assert problem.runs is not None
    values = problem.runs.values
    ran = ~np.isnan(values.reshape(*values.shape[:2], -1)[:, :, 0])
    holds = membership(groups, len(problem.names)).astype(bool)
    allowed = np.ones(len(groups), bool)
    for i, j in (*problem.request["incompatible"], *problem.statistic._apart):
        allowed &= ~(holds[:, i] & holds[:, j])
    worth = holds @ problem.costs
    packed = np.ascontiguousarray(np.packbits(ran, axis=1))
    patterns = packed.view(f"V{packed.shape[1]}").ravel()
    made = np.zeros(len(groups), int)
    for row, samples in zip(*np.unique(patterns, True, return_counts=True)[1:], strict=True):
        within = allowed & ~holds[:, ~ran[row]].any(axis=1)
        made[np.where(within, worth, -1).argmax()] += samples
    return made


def topping_up(
    problem: Problem, groups: Groups, made: Int[np.ndarray, " groups"]
) -> dict[str, Any]:
    """The request for `allocate`, whose budget and limits include the runs that were made."""
    runs = made @ membership(groups, len(problem.names))
    request: dict[str, Any] = problem.request | {"paid": made}
    if request["budget"] is not None:
        request["budget"] += runs @ problem.costs
    for name in ("min_evaluations", "max_evaluations"):
        if request[name]:
            request[name] = {model: n + runs[model] for model, n in request[name].items()}
    return request


def new_runs(problem: Problem, blocks: list[Block]) -> Int[np.ndarray, " models"]:
    """The runs of each model that are still to be made."""
    runs = np.zeros(len(problem.names), int)
    for block in blocks:
        runs[list(block.models)] += block.size
    return runs


def describe_top_up(problem: Problem, blocks: list[Block]) -> str:
    if not blocks:
        return "The plan above is the runs that were made: no new run is needed, or affordable."
    runs = new_runs(problem, blocks)
    rows = [(name, f"{n:,}") for name, n in zip(problem.names, runs, strict=True)]
    cost = runs @ problem.costs
    heading = f"The plan above includes the runs that were made. The new ones cost {cost:.6g}:"
    return "\n".join([heading, *table(("model", "new runs"), rows)])
