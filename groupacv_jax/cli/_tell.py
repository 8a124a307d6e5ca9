"""`groupacv tell`."""

import argparse
import shlex

import numpy as np

from .._core.errors import naming
from .._files.study_sheet import Filled, read_study_sheet
from .._study.study import Study
from ._arguments import add_json
from ._campaign import opened, runs_by_model, wanted_runs
from ._output import print_json, say

SUMMARY = "read a filled run sheet into a study"
_DETAILS = """\
A cell holds the run's value, or "failed" or nan. One that is empty or still says "run" is left for
later. A sheet may lack rows and columns, and may be told again as it fills up. If anything in the
sheets is refused, nothing of them is kept.
"""
#: A sheet's input may differ from the study's by this share, since spreadsheets round.
_ROUNDED = 1e-2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Keep the values in run sheets that `groupacv ask` wrote."
    parser.epilog = _DETAILS
    parser.add_argument("study", metavar="STUDY.toml", help="the study's description")
    parser.add_argument("sheets", nargs="+", metavar="SHEET", help="as CSV or an Excel workbook")
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    with opened(args.study) as (file, study):
        runs = []
        for path in args.sheets:
            with naming(path):
                sheet = read_study_sheet(path, file.inputs.names or (), file.models, file.columns)
                _check_inputs(sheet, study)
            runs += sheet.runs
        by_model = [[run[1:] for run in runs if run[0] == name] for name in file.models]
        entries = [
            (
                name,
                np.concatenate([x for x, _ in own]),
                file.told(np.concatenate([y for _, y in own])),
            )
            for name, own in zip(file.models, by_model, strict=True)
            if own
        ]
        with naming(", ".join(args.sheets)):
            news = study._tell(entries, sheets=True)
        kept, failed = (dict.fromkeys(file.models, 0) for _ in range(2))
        for batch in news:
            kept[file.models[batch.model]] += int(np.sum(~batch.failed))
            failed[file.models[batch.model]] += int(np.sum(batch.failed))
        course = study._course
        waiting = course.untold(course.stage.rounds[-1])
        left = wanted_runs(file, study) if waiting else dict.fromkeys(file.models, 0)
    if any(failed.values()):
        say(
            "warning",
            f"failed runs: {runs_by_model(failed)}. They are paid for and left out, which biases "
            "the result if failing depends on the input. A value that is told later replaces one",
        )
    if args.json:
        print_json({"kept": kept, "failed": failed, "waiting": left})
        return
    print(f"Kept new values: {runs_by_model(kept)}." if any(kept.values()) else "No value was new.")
    if waiting:
        print(f"This round still waits for: {runs_by_model(left)}.")
    else:
        print(f"This round is complete. Next: groupacv ask {shlex.quote(args.study)}")


def _check_inputs(sheet: Filled, study: Study) -> None:
    """A sheet of another study has the same sample numbers, and so has one sorted by mistake."""
    course, order = study._course, np.argsort(sheet.samples, kind="stable")
    for source, indices, places in course.numbering.addresses(sheet.samples[order]):
        drawn, rows = course.sources.at(source, indices).tree, order[places]
        for name, column in sheet.inputs.items():
            scale = np.ptp(course.sources.page(source, 0).tree[name])
            # Five digits are all that a narrow input may have been left with.
            wrong = np.abs(column[rows] - drawn[name]) > _ROUNDED * scale + 1e-5 * np.abs(
                drawn[name]
            )
            if wrong.any():
                row = rows[wrong.argmax()]
                raise ValueError(
                    f"line {sheet.lines[row]} has {name} = {column[row]:.10g}, but that of sample "
                    f"{sheet.samples[row]} is {drawn[name][wrong.argmax()]:.10g}; give this "
                    "study's sheet, with each row's cells kept together and its inputs unrounded"
                )
