"""`groupacv ask`."""

import argparse
import os
import shlex
from pathlib import Path

import numpy as np

from .._files.study_file import StudyFile
from .._files.study_sheet import read_study_sheet, write_study_sheet
from .._study.study import Study
from ._arguments import add_json
from ._campaign import opened, runs_by_model, wanted_runs
from ._output import check_destination, print_json, while_compiling

SUMMARY = "write a sheet with the inputs of the runs that a study wants"
_EXAMPLE = """\
a study file, such as beam.toml:
  seed = 0
  budget = 100
  store = "beam-runs"

  [models]  # each with the cost of one run; the first is the one to estimate
  fine = 1.0
  coarse = 0.02

  [inputs]  # each a distribution of scipy.stats, with its parameters
  load = {distribution = "norm", loc = 10, scale = 2}
  length = {distribution = "uniform", low = 1.9, high = 2.1}

then, until the study is done:
  groupacv ask beam.toml
  groupacv tell beam.toml beam-1.csv
and at any time:
  groupacv estimate beam.toml
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Write a run sheet with every run that is wanted and not yet told."
    parser.epilog = _EXAMPLE
    parser.add_argument("study", metavar="STUDY.toml", help="the study's description")
    text = "the sheet to write (default: STUDY-1.csv, STUDY-2.csv and so on)"
    parser.add_argument("--run-sheet", metavar="CSV", help=text)
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    while_compiling()
    with opened(args.study) as (file, study):
        runs, sheet, rows = wanted_runs(file, study), None, 0
        if any(runs.values()):
            sheet = _destination(args, file, study)
            names = file.inputs.names or ()
            rows = write_study_sheet(sheet, study.ask(), names, file.models, file.columns)
    cost = float(np.dot(list(runs.values()), list(file.options["costs"].values())))
    if args.json:
        print_json({"done": sheet is None, "run_sheet": sheet, "runs": runs, "cost": cost})
    elif sheet is None:
        print(f"The study is done. For its result: groupacv estimate {shlex.quote(args.study)}")
    else:
        print(
            f"Wrote {rows:,} row{'s' * (rows > 1)} to {sheet}. "
            f"Runs: {runs_by_model(runs)}; they cost {cost:.6g}.\n"
            'Replace each "run" by that model\'s value at the row\'s inputs, or by "failed".\n'
            f"Then, with all or some of them: groupacv tell {shlex.join([args.study, sheet])}"
        )


def _destination(args: argparse.Namespace, file: StudyFile, study: Study) -> str:
    """Runs cost days and their jobs may be reading the sheet, so keep what another call wrote."""

    def is_free(path: str, same_runs: bool) -> bool:
        if not os.path.isfile(path) or not os.path.getsize(path):
            return True
        try:
            sheet = read_study_sheet(path, file.inputs.names or (), file.models, file.columns)
        except ValueError:
            return False
        wanted = np.concatenate([batch.samples for batch in study.ask()])
        other_runs = same_runs and np.setxor1d(sheet.samples, wanted).size > 0
        return not (sheet.runs or sheet.annotated or other_runs)

    if args.run_sheet is None:
        stem = Path(args.study).with_suffix("")
        return next(x for n in range(1, 10**6) if is_free(x := f"{stem}-{n}.csv", True))
    check_destination(
        "--run-sheet", args.run_sheet, lambda x: is_free(x, False), "an unfilled run sheet"
    )
    return args.run_sheet
