"""`groupacv estimate --mesh-sizes`: the limit of one solver's means as its mesh is refined."""

import argparse
from collections.abc import Sequence

import numpy as np

from .._core.errors import naming
from .._inference import Estimate, combine
from .._statistics.mean import Mean
from ._arguments import chosen_statistic, number
from ._output import report, target_names
from ._problem import in_order, outputs_in_use, read_costs, read_runs


def of_levels(args: argparse.Namespace) -> tuple[Estimate, Sequence[str], list[str]]:
    others = args.plan, args.covariance, args.chances, args.cluster_by, args.finite
    if any(others) or chosen_statistic(args) is not Mean:
        raise ValueError(
            "--mesh-sizes gives the limit of a mean from independent rows; leave out --statistic, "
            "--plan, --covariance, --chances, --cluster-by and --finite"
        )
    runs = read_runs(args, high_fidelity=args.high_fidelity or _finest_by_name(args.mesh_sizes))
    sizes = in_order(args.mesh_sizes, runs, "mesh_sizes")
    if np.isnan(sizes).any():
        raise ValueError(f"--mesh-sizes has no size for {runs.names[np.isnan(sizes).argmax()]}")
    if args.high_fidelity is None:
        # Only now is it known which column is the finest, and no longer a guess.
        by_name = dict(zip(runs.names, sizes, strict=True))
        runs = read_runs(args, high_fidelity=runs.names[sizes.argmin()])
        sizes = np.array([by_name[name] for name in runs.names])
    report(runs)
    used, priced = outputs_in_use(args, runs), args.costs is not None or runs.costs is not None
    columns = dict(zip(runs.names, used.values.swapaxes(0, 1), strict=True)) | runs.aside
    costs = read_costs(args.costs, runs) if priced else None
    with naming(", ".join(args.runs)):
        result = combine(columns, costs=costs, high_fidelity=runs.names[0], mesh_sizes=sizes)
    return result, result.models or (), target_names(Mean, used.values.shape[2], used.outputs)


def _finest_by_name(entries: Sequence[str]) -> str | None:
    """For sizes that are given as NAME=SIZE. Any fault in them is reported later."""
    try:
        pairs = [(number(x.rpartition("=")[2]), x.rpartition("=")[0]) for x in entries]
    except argparse.ArgumentTypeError:
        return None
    return min(pairs)[1] or None
