"""`groupacv estimate`."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._allocation.report import table
from .._estimators.base import AbstractSampled
from .._files._disk import naming
from .._files._plans import read_plan
from .._files._tables import Models, Table, read_table
from .._inference import Estimate, combine
from ._arguments import STATISTICS, add_json, add_reading, add_statistic, number, reading
from ._output import in_terms_of_options, print_json, say, target_names
from ._problem import from_covariances, one_output, read_costs

SUMMARY = "combine the runs into an estimate with a confidence interval"
_EXAMPLES = """\
examples:
  groupacv estimate pilot.csv runs.csv
  groupacv estimate runs.xlsx --high-fidelity fine --statistic variance --level 0.99
  groupacv estimate runs.csv --plan plan.json --json
"""
_MADE_UP = re.compile(r"(column|model)_\d+")

Values = Float[np.ndarray, "samples models outputs"]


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
        "was not run; include the pilot, whose runs count too",
    )
    add_statistic(parser)
    add("--level", type=_level, default=0.95, metavar="P", help="of the interval (default: 0.95)")
    add("--costs", nargs="+", metavar="COST", help="as for plan, to report what the runs cost")
    add("--only-output", type=int, metavar="K", help="use output K alone, counting from 0")
    add_json(parser)
    known = parser.add_argument_group(
        "known moments",
        "Take how the models are correlated from a file, instead of from the runs.\n"
        "The interval is then only as good as those moments.",
    )
    add = known.add_mutually_exclusive_group().add_argument
    add("--plan", metavar="JSON", help="a plan saved by `groupacv plan --save`")
    add("--covariance", metavar="FILE", help="as for plan")
    add_reading(parser)


def run(args: argparse.Namespace) -> None:
    tables = [read_table(path, reading(args)) for path in args.runs]
    statistic, models, pairs = _moments(args, tables[0])
    parts = []
    for path, found in zip(args.runs, tables, strict=True):
        for note in found.notes:
            say("note", f"{path}: {note}")
        with naming(path):
            parts.append(_aligned(found, models.names, args))
            _refuse_misfit(parts, args.runs, pairs, models.names)
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    names = models.names
    if all(map(_MADE_UP.fullmatch, names)) and not _MADE_UP.fullmatch(tables[0].names[0]):
        names = tables[0].names
    priced = args.costs is not None or models.costs is not None
    costs = read_costs(args.costs, models) if priced else None
    with naming(", ".join(args.runs)), in_terms_of_options(names):
        result = combine(values, statistic, costs)

    kind = statistic if isinstance(statistic, type) else type(statistic)
    targets = target_names(kind, values.shape[2])
    if args.json:
        print_json(_document(result, names, targets, args.level))
    else:
        print(*_report(result, names, targets, args.level), sep="\n")
    if args.plan:
        say(
            "note",
            "the interval takes the plan's moments as exact, and is too narrow if they came from "
            "a small pilot; then give the pilot with the runs, in place of --plan",
        )


def _moments(args: argparse.Namespace, first: Table) -> tuple[Any, Models, list[tuple[int, ...]]]:
    """The statistic or its class, the models that it is for, and the pairs that it lacks."""
    if args.covariance:
        return from_covariances(args)
    if not args.plan:
        return STATISTICS[args.statistic or "mean"], first, []
    if args.costs:
        raise ValueError(f"{args.plan} holds the costs already; leave --costs out")
    plan, names = read_plan(args.plan)
    assert isinstance(plan.estimator, AbstractSampled)
    statistic, costs = plan.estimator.statistic, np.asarray(plan.estimator.costs)
    if args.statistic and type(statistic) is not STATISTICS[args.statistic]:
        raise ValueError(f"{args.plan}: the plan is not for --statistic {args.statistic}")
    names = names or tuple(f"model_{i}" for i in range(len(costs)))
    return statistic, Models(names=names, order=(*range(len(names)),), costs=costs, notes=()), []


def _aligned(found: Table, names: Sequence[str], args: argparse.Namespace) -> Values:
    """The table's values with its models in the order of `names`."""
    values = found.values.reshape(*found.values.shape[:2], -1)
    if args.only_output is not None and values.shape[2] > 1:
        values = values[..., [one_output(args.only_output, values.shape[2])]]
    if found.names == tuple(names):
        return values
    source = args.plan or args.covariance or args.runs[0]
    theirs, ours = [x.casefold() for x in found.names], [x.casefold() for x in names]
    if sorted(theirs) == sorted(ours) and len(set(ours)) == len(ours):
        if theirs[0] != ours[0] and (args.high_fidelity or not args.plan):
            raise ValueError(
                f"its high-fidelity model is {found.names[0]}, but that of {source} is "
                f"{names[0]}; name the right one with --high-fidelity"
            )
        return values[:, [theirs.index(name) for name in ours]]
    unnamed = any(all(map(_MADE_UP.fullmatch, labels)) for labels in (theirs, ours))
    if not unnamed or len(theirs) != len(ours):
        raise ValueError(
            f"its models ({', '.join(found.names)}) are not those of {source} "
            f"({', '.join(names)}); name the columns alike, or choose them with --models"
        )
    return values


def _refuse_misfit(
    parts: list[Values], paths: list[str], pairs: list[tuple[int, ...]], names: Sequence[str]
) -> None:
    """Refuse the latest table if it does not go with the earlier ones, or with the covariance."""
    *earlier, values = parts
    for i, j in pairs:
        if (~np.isnan(values[:, i, 0] + values[:, j, 0])).any():
            raise ValueError(
                f"{names[i]} and {names[j]} ran together, but --covariance does not know their "
                "covariance; leave that option out"
            )
    for path, other in zip(paths, earlier, strict=False):
        if other.shape[2] != values.shape[2]:
            raise ValueError(f"it has {values.shape[2]} outputs, but {path} has {other.shape[2]}")
        # Runs that are counted twice would narrow the interval without cause.
        if _contains(values, other) or _contains(other, values):
            raise ValueError(f"it repeats runs of {path}; give each run once")


def _contains(whole: Values, part: Values) -> bool:
    """Whether all rows of `part` stand together in `whole`, and are too varied for chance."""
    if len(part) < len(whole) and len(np.unique(part[:100])) < 6:
        return False
    first = (np.nan_to_num(whole[:, :, 0]) == np.nan_to_num(part[:1, :, 0])).all(axis=1)
    starts = np.flatnonzero(first)[:100]
    return any(np.array_equal(whole[i : i + len(part)], part, equal_nan=True) for i in starts)


def _document(
    result: Estimate, names: Sequence[str], targets: list[str], level: float
) -> dict[str, Any]:
    return {
        "value": result.value,
        "standard_error": result.standard_error,
        "interval": result.interval(level),
        "level": level,
        "targets": targets,
        "models": names,
        "evaluations": result.evaluations,
        "cost": result.cost,
    }


def _report(result: Estimate, names: Sequence[str], targets: list[str], level: float) -> list[str]:
    numbers = np.column_stack([result.value, result.standard_error, *result.interval(level)])
    rows = []
    for target, (value, error, low, high) in zip(targets, numbers, strict=True):
        # Down to the error's third digit, and never fewer than six.
        finer = np.log10(abs(value) / error) if 0 < error < abs(value) else 0 if error else 12
        form = f".{min(max(int(finer) + 4, 6), 17)}g"
        rows.append((target, f"{value:{form}}", f"{error:.3g}", f"{low:{form}} to {high:{form}}"))
    header = (names[0], "estimate", "standard error", f"{100 * level:g}% interval")
    runs = [(name, f"{n:,}") for name, n in zip(names, result.evaluations, strict=True)]
    cost = [] if result.cost is None else ["", f"The runs cost {result.cost:.6g}."]
    return [*table(header, rows), "", *table(("model", "runs"), runs), *cost]
