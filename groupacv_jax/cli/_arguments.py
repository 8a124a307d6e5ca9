"""Options that several commands share."""

import argparse
import codecs
import functools
import math
from typing import Any

from .._search.algorithms import ALGORITHMS
from .._statistics.named import OPTIONS, STATISTICS, statistic_named, usual_spelling
from .._tables.reading import Reading


def number(text: str) -> float:
    """A finite number. `float` alone would take "nan"."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.25 or 1e-3")
    return value


def positive(text: str) -> float:
    if (value := number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{text} is not positive")
    return value


def bound(text: str) -> float:
    """A positive number, or infinity for no bound."""
    return math.inf if text.lower() == "inf" else positive(text)


def count(text: str) -> int:
    if not (value := positive(text)).is_integer():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number")
    return int(value)


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is unknown; try cp1251 or gbk") from None


class _Asked(argparse.Action):
    """The statistics and their options all go into `statistics`, in the order that they came."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        namespace.statistics = [*(namespace.statistics or ()), (self.option_strings[0][2:], values)]


def add_statistic(group: argparse._ActionsContainer) -> None:
    add = functools.partial(group.add_argument, action=_Asked, dest="statistics")
    add(
        "--statistic",
        type=usual_spelling,
        choices=STATISTICS,
        metavar="NAME",
        help="what to estimate: mean (the default), variance, mean-and-variance, sd, probability, "
        "quantile or cvar; may be repeated, each followed by its own options",
    )
    add = functools.partial(add, type=number)
    add("--above", metavar="T", help="probability: of a value above T; may be repeated")
    add("--below", metavar="T", help="probability: of a value of at most T")
    add("--at", metavar="P", help="quantile, cvar: the level, such as 0.95; may be repeated")


def statistic_words(args: argparse.Namespace) -> list[str]:
    """Those options, as a command gives them."""
    words = (
        [f"--{x}", y] if x == "statistic" else [f"--{x}={y!r}"] for x, y in args.statistics or ()
    )
    return [word for pair in words for word in pair]


def chosen_statistic(args: argparse.Namespace) -> Any:
    """What the options ask for, as `statistic=` takes it.

    An option goes with the last statistic before it that takes it, or else with the next. A
    statistic that is left without any shares those of the next one like it.
    """
    asked: list[tuple[str, Any]] = args.statistics or []
    names = {i: name for i, (option, name) in enumerate(asked) if option == "statistic"}
    names = names or {-1: "mean"}
    points: dict[int, dict[str, list[float]]] = {i: {} for i in names}
    for place, (option, point) in enumerate(asked):
        if option != "statistic":
            takers = [i for i in names if names[i] in OPTIONS[option]] or [*names]
            owner = max((i for i in takers if i < place), default=takers[0])
            points[owner].setdefault(option, []).append(point)
    found = []
    for i, name in names.items():
        alike = [j for j in names if points[j] and all(name in OPTIONS[x] for x in points[j])]
        own = points[i] or points[min((j for j in alike if j > i), default=max(alike, default=i))]
        found.append(statistic_named(name, {x: y[0] if len(y) == 1 else y for x, y in own.items()}))
    return found if len(found) > 1 else found[0]


def add_algorithm(group: argparse._ActionsContainer, option: str, text: str, **how: Any) -> None:
    add = group.add_argument
    text = f"{text}: {', '.join(ALGORITHMS)}"
    add(option, type=str.lower, choices=ALGORITHMS, metavar="NAME", help=text, **how)
    add("--select-models", action="store_true", help="let an algorithm leave models out")


def add_nearest(group: argparse._ActionsContainer) -> None:
    text = "mend a --covariance that is indefinite, and say by how much"
    group.add_argument("--nearest", action="store_true", help=text)


def add_only_output(add: Any) -> None:
    add("--only-output", metavar="K", help="use one output alone, by its name or counting from 0")


def add_json(group: argparse._ActionsContainer) -> None:
    group.add_argument("--json", action="store_true", help="print one line of JSON, for programs")


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading files",
        "Text with commas, semicolons, tabs or spaces, and Excel, NumPy, Parquet, HDF5 and MATLAB\n"
        "files are recognised. A column without a name is called column_1, column_2 and so on.",
    )
    add = group.add_argument
    add("--high-fidelity", metavar="NAME", help="the model of interest (default: the first)")
    add("--models", nargs="+", metavar="NAME", help="use only these columns, in this order")
    add("--outputs", type=count, metavar="N", help="each model has N adjacent columns")
    several = group.add_mutually_exclusive_group().add_argument
    several(
        "--join",
        action="append",
        metavar="COLUMN",
        help='set the files side by side, by this column of ids, by several (A,B), or by "row"',
    )
    several("--by-level", action="store_true", help="each file has a level and the one below it")
    several("--stack", action="store_true", help="every row of every file is a sample of its own")
    add("--model-column", metavar="COLUMN", help="in a long table, the column that names the model")
    add("--values", nargs="+", metavar="COLUMN", help="in a long table, the columns of the outputs")
    add(
        "--totals",
        action=argparse.BooleanOptionalAction,
        help="whether a last row that is the sum or mean of the others is to be left out",
    )
    add("--sheet", metavar="NAME", help="the worksheet, array or group that holds the runs")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a first row of numbers names the models",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", type=_encoding, metavar="NAME", help="the code page, such as cp1251")


def reading(args: argparse.Namespace) -> Reading:
    return Reading(
        models=args.models and tuple(args.models),
        high_fidelity=args.high_fidelity,
        outputs=args.outputs,
        join=args.join and ",".join(args.join),
        by_level=args.by_level,
        stack=args.stack,
        model_column=args.model_column,
        values=args.values and tuple(args.values),
        totals=args.totals,
        header=args.header,
        decimal=args.decimal,
        encoding=args.encoding,
        sheet=args.sheet,
    )
