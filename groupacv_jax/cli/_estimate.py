"""`groupacv estimate`."""

import argparse
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._allocation.report import table
from .._core.errors import naming
from .._estimators.base import AbstractSampled
from .._files.plans import read_plan
from .._files.study_file import is_study_file
from .._inference import Estimate
from .._inference.printing import remarks
from .._statistics.argument import read_definition
from .._study.stored import StoredRuns
from .._tables.names import made_up
from .._tables.stack import align
from .._tables.table import Models
from .._tables.values import Values
from ._arguments import (
    add_json,
    add_nearest,
    add_only_output,
    add_reading,
    add_statistic,
    chosen_statistic,
    number,
    statistic_words,
)
from ._campaign import opened, runs_by_model, wanted_runs
from ._levels import of_levels
from ._output import naming_models, print_json, report, say, target_names
from ._problem import from_covariances, outputs_in_use, read_costs, read_runs
from ._rows import columns_aside, combine_rows

SUMMARY = "combine the runs into an estimate with a confidence interval"
_EXAMPLES = """\
examples:
  groupacv estimate beam.toml
  groupacv estimate pilot.csv runs.csv
  groupacv estimate runs.xlsx --high-fidelity fine --statistic variance --level 0.99
  groupacv estimate runs.csv --statistic probability --above 12.5
  groupacv estimate runs.csv --statistic mean --statistic quantile --at 0.9
  groupacv estimate fine.csv medium.csv coarse.csv --join sample_id
  groupacv estimate runs.csv --plan plan.json --json
"""


def _level(text: str) -> float:
    if not 0 < (level := number(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not between 0 and 1; for 95% give 0.95")
    return level


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s RUNS [RUNS ...] [options]"
    parser.description = "Estimate the high-fidelity model's statistic from whatever runs exist."
    parser.epilog = _EXAMPLES
    add = parser.add_argument
    add(
        "runs",
        nargs="+",
        metavar="RUNS",
        help="tables with a row per random input and a column per model, empty where the model "
        "was not run; or a file per model, or a row per run. Include the pilot, whose runs count. "
        "Or a study's TOML file, or its store",
    )
    add_statistic(parser)
    add("--level", type=_level, default=0.95, metavar="P", help="of the interval (default: 0.95)")
    add("--costs", nargs="+", metavar="COST", help="as for plan, to report what the runs cost")
    add_only_output(add)
    add(
        "--mesh-sizes",
        nargs="+",
        metavar="SIZE",
        help="the models' mesh sizes or time steps, given like costs: estimate their means' limit",
    )
    add_json(parser)
    add = parser.add_argument_group(
        "rows that were not drawn one by one at random", "These need one table of all the rows."
    ).add_argument
    add(
        "--chances",
        nargs="+",
        metavar="COLUMN",
        help="the chance with which the high-fidelity model was run on each row; or a column for "
        "each model, in the models' order or as MODEL=COLUMN",
    )
    add("--cluster-by", metavar="COLUMN", help="rows with one label may depend on each other")
    add("--finite", action="store_true", help="the rows are the whole population")
    known = parser.add_argument_group(
        "known moments",
        "Take how the models are correlated from a file, instead of from the runs.\n"
        "The interval is then only as good as those moments.",
    )
    add = known.add_mutually_exclusive_group().add_argument
    add("--plan", metavar="JSON", help="a plan saved by `groupacv plan --save`")
    add("--covariance", metavar="FILE", help="as for plan")
    add_nearest(known)
    add_reading(parser)


def run(args: argparse.Namespace) -> None:
    kept = [path for path in args.runs if is_study_file(path) or os.path.isdir(path)]
    result, names, targets = _of_study(args, kept[0]) if kept else _of_tables(args)
    if args.json:
        print_json(_document(result, names, targets, args.level))
    else:
        print(*_report(result, names, targets, args.level), sep="\n")


def _of_study(args: argparse.Namespace, path: str) -> tuple[Estimate, Sequence[str], list[str]]:
    """From a study file, or from a store, whatever made it."""
    allowed = {"runs", "run", "level", "json", "statistics", "costs"}
    others = [
        x
        for x, value in vars(args).items()
        if value is not None and value is not False and x not in allowed
    ]
    if len(args.runs) > 1 or others:
        what = f"--{others[0].replace('_', '-')}" if others else "another file"
        raise ValueError(f"{path} is a whole study, so it cannot go with {what}")
    statistic, costs = chosen_statistic(args), None
    if is_study_file(path):
        with opened(path) as (file, study):
            if not study.done:
                waiting = runs_by_model(wanted_runs(file, study))
                say("note", f"the study is not done; it waits for {waiting}")
            if not (args.statistics or args.costs):
                with naming(path):
                    result = study.result()
                targets = target_names(file.options["statistic"], file.outputs, result.outputs)
                return result, file.models, targets
        statistic = statistic if args.statistics else file.options["statistic"]
        path, costs = file.options["store"], np.array(list(file.options["costs"].values()), float)
    stored = StoredRuns(path)
    names = stored.names or [f"model_{i}" for i in range(stored.models)]
    models = Models(names=tuple(names), order=(*range(len(names)),), costs=costs)
    costs = read_costs(args.costs, models) if args.costs or costs is not None else None
    with naming(path), naming_models(names):
        result = stored.estimate(statistic, costs)
    return result, names, target_names(statistic, stored.outputs, result.outputs)


def _of_tables(args: argparse.Namespace) -> tuple[Estimate, Sequence[str], list[str]]:
    if args.mesh_sizes:
        return of_levels(args)
    statistic, models = _known_moments(args) or (chosen_statistic(args), None)
    planned = models.names[0] if models and args.plan else None
    runs = read_runs(args, planned=planned, aside=columns_aside(args), all_rows=args.finite)
    report(runs)
    names, used = runs.names, Values(runs.values[..., None], outputs=runs.output_names)
    # A run sheet has only the output that its plan was for.
    used = outputs_in_use(args, runs) if runs.values.ndim > 2 else used
    if models is None:
        models, values = runs, used.values
        statistic = read_definition(statistic).named(used.outputs)
    else:
        with naming(", ".join(args.runs)):
            used = used.with_outputs(statistic._output_names)
            values = used.values
            values = align(values, names, models.names, args.plan or args.covariance, fixed=True)
        names = names if made_up(models.names) and not made_up(names) else models.names
    priced = args.costs is not None or models.costs is not None
    costs = read_costs(args.costs, models) if priced else None
    with naming(", ".join(args.runs)), naming_models(names):
        result = combine_rows(values, statistic, costs, args, runs)

    if args.plan:
        say(
            "note",
            "the interval takes the plan's moments as exact, and is too narrow if they came from "
            "a small pilot; then give the pilot with the runs, in place of --plan",
        )
    return result, names, target_names(statistic, values.shape[2], used.outputs)


def _known_moments(args: argparse.Namespace) -> tuple[Any, Models] | None:
    """The statistic in `--covariance` or `--plan`, and the models that it is for."""
    if args.covariance:
        return from_covariances(args)
    if not args.plan:
        return None
    if args.costs:
        raise ValueError(f"{args.plan} holds the costs already; leave --costs out")
    plan, names = read_plan(args.plan)
    assert isinstance(plan.estimator, AbstractSampled)
    statistic, costs = plan.estimator.statistic, np.asarray(plan.estimator.costs)
    with naming(args.plan):
        planned = read_definition(statistic)
    asked = read_definition(chosen_statistic(args))
    if args.statistics and asked.identity != planned.identity:
        raise ValueError(
            f"{args.plan}: the plan is not for {' '.join(statistic_words(args))}, but for the "
            f"{planned.names()[0]}{' and more' * (planned.targets > 1)}; leave those options out"
        )
    names = names or tuple(f"model_{i}" for i in range(len(costs)))
    return statistic, Models(names=names, order=(*range(len(names)),), costs=costs)


def _document(
    result: Estimate, names: Sequence[str], targets: list[str], level: float
) -> dict[str, Any]:
    def flat(array: Any) -> Any:
        return np.ravel(array) if np.ndim(array) else array

    return {
        "value": flat(result.value),
        "standard_error": flat(result.standard_error),
        "interval": [*map(flat, result.interval(level))],
        "level": level,
        "targets": targets,
        "models": names,
        "evaluations": result.evaluations,
        "cost": result.cost,
        "bias": None if result.bias is None else flat(result.bias),
        "notes": remarks(result),
    }


def _report(result: Estimate, names: Sequence[str], targets: list[str], level: float) -> list[str]:
    columns = result.value, result.standard_error, *result.interval(level)
    numbers = np.column_stack([np.ravel(column) for column in columns])
    rows = []
    for target, (value, error, low, high) in zip(targets, numbers, strict=True):
        # Down to the error's third digit, and never fewer than six.
        finer = np.log10(abs(value) / error) if 0 < error < abs(value) else 0 if error else 12
        form = f".{min(max(int(finer) + 4, 6), 17)}g"
        rows.append((target, f"{value:{form}}", f"{error:.3g}", f"{low:{form}} to {high:{form}}"))
    header = (names[0], "estimate", "standard error", f"{100 * level:g}% interval")
    runs = [(name, f"{n:,}") for name, n in zip(names, result.evaluations, strict=True)]
    cost = [] if result.cost is None else ["", f"The runs cost {result.cost:.6g}."]
    notes = [f"{note[0].upper()}{note[1:]}." for note in remarks(result)]
    notes = ["", *notes] if notes else []
    return [*table(header, rows), "", *table(("model", "runs"), runs), *cost, *notes]
