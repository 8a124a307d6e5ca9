"""`groupacv compare`."""

import argparse
from typing import Any

from .._search import compare
from .._search.compare import Row
from ._arguments import add_algorithm, add_json, add_reading
from ._output import Options, naming_models, print_json, while_compiling
from ._problem import add_problem, read_problem

SUMMARY = "rank the algorithms, from MLMC and MFMC to ML-BLUE, on your models"
_EXAMPLES = """\
examples:
  groupacv compare pilot.csv --costs 1 0.1 0.01 --budget 100
  groupacv compare --covariance models.json --budget 100 --algorithms mlmc mfmc mlblue
"""
_KEY = """\
gain over MC  how many times less variance than the high-fidelity model alone, at equal cost
over floor    1 is the proven best that any of these methods could reach
tree          for each of models 1, 2, ..., the model that it corrects"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (RUNS ... | --covariance FILE) --costs COST ... --budget B [options]"
    parser.description = "Find each algorithm's best plan, and list them with the best first."
    parser.epilog = _EXAMPLES
    add_problem(parser)
    method = parser.add_argument_group("the methods")
    add_algorithm(method, "--algorithms", "those to compare (default: all)", nargs="+")
    add_json(parser.add_argument_group("results"))
    add_reading(parser)


def run(args: argparse.Namespace) -> None:
    problem = read_problem(args)
    request = dict(problem.request)
    if problem.weights is not None:
        request["target_weights"] = problem.weights
    while_compiling()
    with naming_models(problem.names):
        comparison = compare(
            problem.statistic,
            problem.costs,
            algorithms=args.algorithms,
            select_models=args.select_models,
            **request,
        )
    rows, wording = list(comparison), Options(problem.names)
    reasons = {name: why.render(wording) for name, why in comparison._messages().items()}
    if rows[0].plan is None:
        raise ValueError(f"no algorithm has a plan. {reasons[rows[0].algorithm]}")
    if args.json:
        ranking = [_document(row, reasons.get(row.algorithm)) for row in rows]
        print_json({"models": problem.names, "floor": comparison.floor, "algorithms": ranking})
    else:
        print(problem.legend(), comparison._text(wording), _KEY, sep="\n\n")


def _document(row: Row, reason: str | None) -> dict[str, Any]:
    plan = row.plan
    return {
        "algorithm": row.algorithm,
        "variance": row.variance,
        "cost": None if plan is None else plan.cost,
        "gain": row.gain,
        "floor_ratio": row.floor_ratio,
        "parents": row.parents,
        "evaluations": None if plan is None else plan.evaluations,
        "reason": reason,
    }
