"""What `plan` and `compare` start from: moments, costs, and a budget or an accuracy."""

import argparse
import dataclasses
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .._core.errors import naming
from .._files.covariances import read_covariances
from .._files.tables import read_table
from .._statistics.argument import read_definition
from .._statistics.mean import Mean
from .._statistics.pilot import labelled
from .._study.relative import relative_weights
from .._tables.aside import refuse_chosen_rows
from .._tables.names import find, matches
from .._tables.sense import doubt_of_costs
from .._tables.table import Models, Table
from .._tables.values import Values
from ._arguments import (
    add_nearest,
    add_only_output,
    add_statistic,
    bound,
    chosen_statistic,
    number,
    positive,
    reading,
    statistic_words,
)
from ._output import naming_models, report, say, target_names

_MOST_LISTED = 12


@dataclass(frozen=True)
class Problem:
    """`request` holds the keywords that `allocate`, `search` and `compare` share."""

    statistic: Any
    costs: Float[np.ndarray, " models"]
    names: tuple[str, ...]
    request: dict[str, Any]
    #: The runs that the moments came from, if they did.
    runs: Table | None
    #: Their values, (samples, models, outputs), with only the outputs in use.
    values: np.ndarray | None

    @property
    def weights(self) -> np.ndarray | None:
        """Those for a list of statistics, unless the request says what each target is worth."""
        request = self.request
        asked = request["budget"] is None or request["target_weights"] is not None
        return (
            None if asked or request["objective"] == "logdet" else relative_weights(self.statistic)
        )

    def legend(self) -> str:
        """What the numbers of the models stand for, and the order of the targets."""
        entries = [f"{i} = {name}" for i, name in enumerate(self.names)]
        text = f"Models: {', '.join([f'{entries[0]} (high fidelity)', *entries[1:]])}"
        if self.names == tuple(f"model_{i}" for i in range(len(entries))):
            text = "Models are numbered from 0, the high-fidelity one."
        targets = target_names(self.statistic, self.statistic.outputs)
        if len(targets) > _MOST_LISTED:
            targets = [*targets[:2], "...", targets[-1]]
        return "\n".join(
            textwrap.fill(x, 100) for x in (text, f"To estimate: {', '.join(targets)}")
        )


def add_problem(parser: argparse.ArgumentParser) -> None:
    models = parser.add_argument_group("the models (give RUNS or --covariance)")
    add = models.add_argument
    add(
        "runs",
        nargs="*",
        metavar="RUNS",
        help="a pilot, or any tables of runs: a row per random input, a column per model",
    )
    add(
        "--covariance",
        metavar="FILE",
        help="the models' covariance matrix: a table, JSON, .npy, or BLUEST's .npz; two models "
        "whose entry is empty never run together",
    )
    add_nearest(models)
    add(
        "--costs",
        nargs="+",
        metavar="COST",
        help="the cost of one run of each model, in the order of the columns or as NAME=COST; "
        "not needed if the file has costs",
    )

    aim = parser.add_argument_group("the aim (give a budget or one of the targets)")
    add = aim.add_mutually_exclusive_group().add_argument
    add("--budget", type=positive, help="the most that new runs may cost, in the costs' units")
    add(
        "--target-error",
        metavar="E",
        help="the standard error to reach at least cost",
        type=bound,
        nargs="+",
    )
    add(
        "--target-variance",
        metavar="V",
        help="the same, given as a variance",
        type=bound,
        nargs="+",
    )
    add_statistic(aim)

    add = parser.add_argument_group("limits").add_argument
    limits: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME=N"}
    add("--min-runs", help="the fewest runs of a model", **limits)
    add("--max-runs", help="the most runs of a model", **limits)
    add(
        "--incompatible",
        nargs=2,
        action="append",
        metavar="NAME",
        help="two models that cannot run on the same input; may be repeated",
    )

    add = parser.add_argument_group(
        "several outputs or statistics",
        "A target above is then one number for the objective, or one for each quantity.",
    ).add_argument
    add(
        "--objective",
        choices=["trace", "max", "logdet"],
        default="trace",
        help="minimise the sum of the variances (the default), the largest, or the log determinant",
    )
    add("--target-weights", type=number, nargs="+", metavar="W", help="a weight for each variance")
    add_only_output(add)


def read_problem(args: argparse.Namespace) -> Problem:
    if bool(args.runs) == (args.covariance is not None):
        raise ValueError(
            "give either a pilot table, straight after the command, or --covariance FILE"
        )
    if not (args.budget or args.target_error or args.target_variance):
        raise ValueError("give --budget, or an accuracy with --target-error or --target-variance")
    statistic, models, values = _from_runs(args) if args.runs else (*from_covariances(args), None)
    names = list(models.names)
    if statistic._apart and not getattr(args, "top_up", False):
        apart = "; ".join(f"{names[i]} and {names[j]}" for i, j in statistic._apart)
        say("note", f"their covariance is not known, so these never run together: {apart}")
    pairs = [
        tuple(find(names, x, "incompatible") for x in pair) for pair in args.incompatible or ()
    ]
    if any(first == second for first, second in pairs):
        raise ValueError("--incompatible names one model twice; give two different models")
    target = np.square(args.target_error) if args.target_error else args.target_variance
    request = {
        "budget": args.budget,
        "target_variance": None if target is None else np.squeeze(target),
        "objective": args.objective,
        "target_weights": args.target_weights,
        "min_evaluations": _by_name(args.min_runs or [], names, "min_runs") or None,
        "max_evaluations": _by_name(args.max_runs or [], names, "max_runs") or None,
        "incompatible": tuple(pairs),
    }
    runs = models if isinstance(models, Table) else None
    return Problem(statistic, read_costs(args.costs, models), models.names, request, runs, values)


def _from_runs(args: argparse.Namespace) -> tuple[Any, Table, np.ndarray]:
    statistic, table = chosen_statistic(args), read_runs(args)
    values = table.values.reshape(*table.values.shape[:2], -1)
    with naming(", ".join(args.runs)), naming_models(table.names):
        square = values.shape[0] == values.shape[1] > 1
        if square and np.allclose(values[..., 0], values[..., 0].T, equal_nan=True):
            raise ValueError("it is symmetric, like a covariance matrix; give it to --covariance")
        report(table)
        refuse_chosen_rows(table.aside)
        used = outputs_in_use(args, table)
        statistic = read_definition(statistic) if isinstance(statistic, list) else statistic
        return (
            labelled(statistic.from_pilot(used.values), None, (), used.outputs),
            table,
            used.values,
        )


def outputs_in_use(args: argparse.Namespace, table: Table) -> Values:
    """The runs, (samples, models, outputs), with the names of the outputs."""
    values, names = table.values.reshape(*table.values.shape[:2], -1), table.output_names
    if args.only_output is None:
        return Values(values, outputs=names)
    k = one_output(args.only_output, values.shape[2], names)
    return Values(values[..., [k]], outputs=names and (names[k],))


def read_runs(args: argparse.Namespace, **options: Any) -> Table:
    """The `options` are further fields of `Reading`."""
    if args.nearest and not args.covariance:
        raise ValueError("--nearest is only for --covariance; runs always give a valid covariance")
    return read_table(args.runs, dataclasses.replace(reading(args), **options))


def from_covariances(args: argparse.Namespace) -> tuple[Mean, Models]:
    """The statistic in `--covariance`, and its models."""
    if chosen_statistic(args) is not Mean:
        raise ValueError(
            f"{' '.join(statistic_words(args))} needs fourth moments or more, which --covariance "
            "does not give; use a pilot table"
        )
    found = read_covariances(args.covariance, reading(args))
    report(found)
    matrices, outputs = found.matrices, found.outputs
    with naming(args.covariance), naming_models(found.names):
        if args.only_output is not None:
            k = one_output(args.only_output, outputs * len(matrices))
            matrices = matrices[:, k::outputs, k::outputs] if outputs > 1 else matrices[[k]]
            outputs = 1
        make = Mean.nearest if args.nearest else Mean.from_partial
        return make(matrices if len(matrices) > 1 else matrices[0], outputs), found


def one_output(given: str, outputs: int, names: Sequence[str] | None = None) -> int:
    if names and (found := matches(names, given)):
        return found[0]
    if not (given.isdecimal() and int(given) < outputs):
        named = f", and named {', '.join(names)}" if names else ""
        raise ValueError(
            f"--only-output {given}: its outputs are numbered 0 to {outputs - 1}{named}"
        )
    return int(given)


def _number(text: str, option: str) -> float:
    try:
        return number(text)
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"{option}: {error}") from None


def _by_name(entries: Sequence[str], names: list[str], argument: str) -> dict[int, float]:
    values, option = {}, f"--{argument.replace('_', '-')}"
    for entry in entries:
        name, equals, text = entry.rpartition("=")
        if not equals:
            raise ValueError(f"{option} {entry}: name the model, as in {names[0]}={entry}")
        if (model := find(names, name, argument)) in values:
            raise ValueError(f"{option} names {names[model]} twice")
        values[model] = _number(text, option)
    return values


def in_order(given: Sequence[str], models: Models, argument: str) -> Float[np.ndarray, " models"]:
    """An option's number for each model, the high-fidelity one first. NaN for any not named."""
    names, option = list(models.names), f"--{argument.replace('_', '-')}"
    what, listed = option.rpartition("-")[2], _listed(models)
    if any("=" in entry for entry in given):
        named, numbers = _by_name(given, names, argument), np.full(len(names), np.nan)
        numbers[list(named)] = list(named.values())
        return numbers
    texts = given[0].split(",") if len(given) == 1 else [x.removesuffix(",") for x in given]
    values = [_number(text, option) for text in texts]
    if len(values) != len(names):
        raise ValueError(
            f"{option} gives {len(values)} {what} for {len(names)} models ({listed}); give one "
            "for each, or choose the columns with --models"
        )
    if models.unordered:
        say(
            "warning",
            f"the file gives its models no order, so {option} was taken to be for {listed}; "
            f"give each as NAME={what[:-1].upper()}, or the order with --models",
        )
    return np.array(values)[list(models.order)]


def _listed(models: Models) -> str:
    return ", ".join(models.names[i] for i in np.argsort(models.order))


def read_costs(given: Sequence[str] | None, models: Models) -> Float[np.ndarray, " models"]:
    """The costs with the high-fidelity model's first, from `--costs` or else from the file."""
    names = list(models.names)
    if given is None:
        if models.costs is None:
            raise ValueError(
                f"give --costs, with the cost of one run of each of: {_listed(models)}"
            )
        costs = models.costs
    else:
        costs = in_order(given, models, "costs")
        costs = costs if models.costs is None else np.where(np.isnan(costs), models.costs, costs)
        if np.isnan(costs).any():
            raise ValueError(f"--costs has no cost for {names[np.isnan(costs).argmax()]}")
    if (bad := ~(np.isfinite(costs) & (costs > 0))).any():
        model = bad.argmax()
        raise ValueError(
            f"the cost of {names[model]} is {costs[model]:g}; give positive costs with --costs"
        )
    if models.assumed and (doubt := doubt_of_costs(names, costs)):
        say("warning", doubt)
    return costs
