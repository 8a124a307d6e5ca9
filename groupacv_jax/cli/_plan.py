"""`groupacv plan`."""

import argparse
import dataclasses
import os
import shlex
from collections.abc import Callable
from typing import Any

import numpy as np

from .._allocation.allocate import allocate
from .._allocation.plan import Plan
from .._allocation.status import explain
from .._estimators.base import AbstractSampled, Block, sample_blocks
from .._estimators.grouped import MLBLUE
from .._estimators.groups import MOST_MODELS_FOR_ALL_GROUPS, all_groups
from .._files.plans import is_saved_plan, write_plan
from .._files.run_sheet import is_unfilled_run_sheet, write_run_sheet
from .._search import search
from .._study.relative import without_sacrifice
from ._arguments import add_algorithm, add_json, add_reading, count, statistic_words
from ._output import (
    check_destination,
    naming_models,
    print_json,
    say,
    target_names,
    while_compiling,
)
from ._problem import Problem, add_problem, read_problem
from ._top_up import describe_top_up, new_runs, plan_top_up

SUMMARY = "decide which models to run together, and how often"
_EXAMPLES = """\
examples:
  groupacv plan pilot.csv --costs 1 0.1 0.01 --budget 100 --run-sheet runs.csv
  groupacv plan pilot.xlsx --costs fine=3600 coarse=20 --target-error 0.05
  groupacv plan pilot.csv runs.csv --top-up --costs 1 0.1 0.01 --budget 50 --run-sheet more.csv
  groupacv plan --covariance models.json --budget 100 --algorithm mfmc --json
"""
_SPREADSHEET_ROWS = 2**20
# The options with one value that `estimate` needs to read the same files alike.
_PASSED_ON = (
    "high_fidelity",
    "outputs",
    "only_output",
    "join",
    "model_column",
    "sheet",
    "encoding",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (RUNS ... | --covariance FILE) --costs COST ... --budget B [options]"
    parser.description = (
        "Find the most precise plan within a budget, or the cheapest that reaches an accuracy."
    )
    parser.epilog = _EXAMPLES
    add_problem(parser)

    method = parser.add_argument_group("the method")
    add_algorithm(method, "--algorithm", "mlblue unless you choose one of", default="mlblue")
    add = method.add_argument
    add("--max-group-size", type=count, metavar="N", help="mlblue: run at most N models together")
    add("--top-up", action="store_true", help="mlblue: count RUNS as made, and plan only new runs")

    results = parser.add_argument_group("results")
    add = results.add_argument
    add("--run-sheet", metavar="CSV", help="write a row per sample, marking the models to run")
    add("--save", metavar="JSON", help="save the plan, for `estimate --plan` or for load_plan")
    add_json(results)
    add_reading(parser)


def run(args: argparse.Namespace) -> None:
    if args.algorithm != "mlblue" and (args.max_group_size or args.top_up):
        option = "--top-up" if args.top_up else "--max-group-size"
        raise ValueError(f"{option} is only for --algorithm mlblue")
    if args.top_up and not args.runs:
        raise ValueError("--top-up needs the tables of the runs that were made")
    _check_destinations(args)
    problem = read_problem(args)
    while_compiling()
    with naming_models(problem.names):
        plan, made = _solve(problem, args)
    assert isinstance(plan.estimator, AbstractSampled)
    costs = problem.costs
    blocks = sample_blocks(plan.estimator, np.asarray(plan.counts) - made)
    blocks.sort(key=lambda block: -costs[list(block.models)].sum())

    written = [describe_top_up(problem, blocks)] if args.top_up else []
    if args.run_sheet:
        rows = [(block.size, block.models) for block in blocks]
        first = problem.runs.next_sample if args.top_up and problem.runs else 1
        outputs = problem.statistic._output_names or problem.statistic.outputs
        total = write_run_sheet(args.run_sheet, rows, problem.names, outputs, first)
        if total >= _SPREADSHEET_ROWS:
            say("warning", f"{args.run_sheet} has more rows than a spreadsheet program can hold")
        steps = (
            ' For each row draw a new random input, and replace each "run"\nby that model\'s '
            f"value. Then: groupacv estimate {_estimate_arguments(args)}"
        )
        written.append(f"Wrote {total:,} rows to {args.run_sheet}.{steps if total else ''}")
    if args.save:
        write_plan(plan, args.save, problem.names)
        written.append(f"Saved the plan to {args.save}.")

    if args.json:
        if not plan.ok:
            say("warning", explain(plan.status))
        print_json(_document(plan, problem, blocks))
    else:
        print(problem.legend(), plan, *written, sep="\n\n")


def _solve(problem: Problem, args: argparse.Namespace) -> tuple[Plan, np.ndarray | int]:
    """The plan, and those of its counts that have been run already."""
    statistic, costs = problem.statistic, problem.costs
    if problem.weights is not None and not args.top_up:

        def solve(weights: np.ndarray) -> Plan:
            request = problem.request | {"target_weights": weights}
            return _solve(dataclasses.replace(problem, request=request), args)[0]

        is_sum = args.objective == "trace"
        return without_sacrifice(solve, problem.weights) if is_sum else solve(problem.weights), 0
    if args.algorithm != "mlblue":
        plan = search(
            statistic,
            costs,
            algorithm=args.algorithm,
            select_models=args.select_models,
            **problem.request,
        )
        return plan, 0
    size, groups = min(args.max_group_size or len(costs), len(costs)), None
    try:
        if not size == len(costs) > MOST_MODELS_FOR_ALL_GROUPS:
            groups = all_groups(len(costs), max_size=size)
    except ValueError:
        raise ValueError(
            f"{len(costs)} models make too many groups of up to {size}; lower --max-group-size, or "
            "leave it out to have good groups found"
        ) from None
    if args.top_up:
        return plan_top_up(problem, groups)
    if groups is None:
        return search(statistic, costs, algorithm="mlblue", **problem.request), 0
    return allocate(MLBLUE(statistic, costs, groups), **problem.request), 0


def _check_destinations(args: argparse.Namespace) -> None:
    """Runs cost days, so replace only what this command could write again."""
    sources = [x for x in (*args.runs, args.covariance) if x and os.path.exists(x)]
    destinations: list[tuple[str, str | None, Callable[[str], bool], str]] = [
        ("--run-sheet", args.run_sheet, is_unfilled_run_sheet, "an unfilled run sheet"),
        ("--save", args.save, is_saved_plan, "a saved plan"),
    ]
    for option, path, is_replaceable, what in destinations:
        if path is None:
            continue
        if os.path.isfile(path) and any(os.path.samefile(path, source) for source in sources):
            raise ValueError(f"{option} {path} is the input file; choose another name")
        check_destination(option, path, is_replaceable, what)
    if (
        args.run_sheet
        and args.save
        and os.path.realpath(args.run_sheet) == os.path.realpath(args.save)
    ):
        raise ValueError("--run-sheet and --save name the same file")


def _estimate_arguments(args: argparse.Namespace) -> str:
    """What `estimate` needs besides the run sheet to know how the models are correlated."""
    words = [args.run_sheet]
    # A run sheet has a column for each output in use, which need not be the pilot's columns.
    reshaped = args.outputs and (args.only_output is not None or args.models)
    if args.save and (reshaped or not args.runs):
        return shlex.join([*words, "--plan", args.save])
    if not reshaped:
        words = [*args.runs, *words] if args.runs else [*words, "--covariance", args.covariance]
        for option in _PASSED_ON:
            if (value := getattr(args, option)) is not None:
                words += [f"--{option.replace('_', '-')}", str(value)]
        for option in ("models", "values"):
            words += [f"--{option}", *listed] if (listed := getattr(args, option)) else []
        for option in ("header", "totals"):
            if (value := getattr(args, option)) is not None:
                words.append(f"--{option}" if value else f"--no-{option}")
        words += [f"--{option}" for option in ("stack", "nearest") if getattr(args, option)]
    return shlex.join(words + statistic_words(args))


def _document(plan: Plan, problem: Problem, blocks: list[Block]) -> dict[str, Any]:
    parents = getattr(plan.estimator, "parents", None)
    return {
        "models": problem.names,
        "targets": target_names(problem.statistic, problem.statistic.outputs),
        "groups": plan.estimator.groups,
        "counts": plan.counts,
        "evaluations": plan.evaluations,
        "variance": plan.variance,
        "cost": plan.cost,
        "lower_bound": plan.lower_bound,
        "objective": plan.objective,
        "standard_error": np.sqrt(plan.variance),
        "costs": problem.costs,
        "estimator": type(plan.estimator).__name__,
        "parents": parents,
        "batches": [{"models": block.models, "samples": block.size} for block in blocks],
        "new_evaluations": new_runs(problem, blocks),
        "new_cost": new_runs(problem, blocks) @ problem.costs,
        "ok": plan.ok,
    }
