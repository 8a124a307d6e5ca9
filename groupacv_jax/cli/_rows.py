"""`groupacv estimate` on rows that have unequal chances, are in clusters, or are a whole pool."""

import argparse
from typing import Any

import numpy as np

from .._inference import Estimate, combine
from .._tables.names import find
from .._tables.table import Table


def columns_aside(args: argparse.Namespace) -> tuple[tuple[str, str], ...]:
    """`Reading.aside`."""
    chances = [("chances", entry.rpartition("=")[2]) for entry in args.chances or ()]
    return (*chances, *[("cluster_by", args.cluster_by)] * (args.cluster_by is not None))


def combine_rows(
    values: np.ndarray, statistic: Any, costs: Any, args: argparse.Namespace, table: Table
) -> Estimate:
    """`combine`, with what the options and the `table`'s own columns say of its rows."""
    aside, options = table.aside, dict[str, Any]()
    if args.finite:
        options["finite"] = True
    if args.cluster_by is not None:
        options["cluster_by"] = aside[args.cluster_by]
    if args.chances:
        options["chances"] = _chances(args.chances, table)
    named = {name for _, name in columns_aside(args)}
    if own := {name: column for name, column in aside.items() if name not in named}:
        # The columns that `Estimate.runs` wrote go by the models' names.
        runs = dict(zip(table.names, values.swapaxes(0, 1), strict=True))
        return combine(runs | own, statistic, costs, high_fidelity=table.names[0], **options)
    return combine(values, statistic, costs, **options)


def _chances(entries: list[str], table: Table) -> dict[int, np.ndarray]:
    """Each column under its model's number, which is 0 for the high-fidelity one."""
    names, columns = table.names, [entry.rpartition("=")[2] for entry in entries]
    if all("=" in entry for entry in entries):
        models = [find(names, entry.rpartition("=")[0], "chances") for entry in entries]
    elif len(entries) in (1, len(names)) and not any("=" in entry for entry in entries):
        models = [0] if len(entries) == 1 else np.argsort(table.order).tolist()
    else:
        raise ValueError(
            f"--chances gives {len(entries)} columns for {len(names)} models; give one for "
            f"{names[0]}, or one for each, or write each as MODEL=COLUMN"
        )
    if words := [name for name in columns if table.aside[name].dtype == object]:
        raise ValueError(f"--chances {words[0]}: that column holds text; give numbers up to 1")
    return {model: table.aside[name] for model, name in zip(models, columns, strict=True)}
