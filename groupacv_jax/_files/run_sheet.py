"""Run sheets: a row per sample, with a mark for each model to run on it."""

import contextlib
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

from .._core.disk import replacing
from .._tables.cells import RUN_MARK
from .._tables.limits import MAX_CELLS
from .._tables.names import SHEET_INDEX
from .sizes import PathLike

#: How many outputs a run has, or their names.
Outputs = int | tuple[str, ...]

# Beginning with a letter, and still taken by a spreadsheet for a truth value or a date.
_NOT_TEXT = re.compile(
    r"true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W\d]*\d", re.IGNORECASE
)
_UNFILLED = re.compile(rf"\d+(,({RUN_MARK})?)+\s*".encode())


def as_text(name: str) -> str:
    """A cell that a spreadsheet cannot take for a formula, a number or a date."""
    # A spreadsheet that parts cells by semicolons would begin a new cell after one.
    name = re.sub(r";(?=[\s\"]*[-+=@])", ";'", name)
    return name if name[:1].isalpha() and not _NOT_TEXT.fullmatch(name) else f"'{name}"


def columns_of(models: Sequence[str], outputs: Outputs) -> list[str]:
    each = range(outputs) if isinstance(outputs, int) else outputs
    if len(each) == 1:
        return list(models)
    return [f"{name} (output {k})" for name in models for k in each]


def check_size(rows: int, columns: int) -> None:
    if rows * (columns + 1) > MAX_CELLS:
        raise ValueError(
            f"the run sheet would have {rows:,} rows, above the limit of {MAX_CELLS:,} cells; "
            "lower the budget, or work from the plan's groups and counts (--json)"
        )


@contextlib.contextmanager
def writing(path: PathLike, header: Sequence[str]) -> Iterator[IO[str]]:
    """A sheet whose first row is written: the column of sample numbers, and these."""
    # Excel reads a CSV file as UTF-8 only if it has a byte-order mark.
    with replacing(path, "utf-8" if "".join(header).isascii() else "utf-8-sig") as file:
        csv.writer(file, lineterminator="\n").writerow([SHEET_INDEX, *map(as_text, header)])
        yield file


def write_run_sheet(
    path: PathLike,
    blocks: Iterable[tuple[int, Sequence[int]]],
    names: Sequence[str],
    outputs: Outputs,
    first: int = 1,
) -> int:
    """Write rows for each block of (samples, models), and return how many there are.

    The samples are numbered from `first`.
    """
    blocks = list(blocks)
    header, total = columns_of(names, outputs), sum(size for size, _ in blocks)
    check_size(total, len(header))
    width = len(header) // len(names)
    with writing(path, header) as file:
        done = first
        for size, models in blocks:
            marks = "".join(f",{RUN_MARK * (i in models)}" * width for i in range(len(names)))
            file.writelines(f"{sample}{marks}\n" for sample in range(done, done + size))
            done += size
    return total


def is_unfilled_run_sheet(path: PathLike) -> bool:
    """Whether a file is a run sheet that holds no results, so that replacing it loses nothing."""
    with open(path, "rb") as file:
        header = file.readline(2**20).removeprefix(b"\xef\xbb\xbf")
        if not header.startswith(f"{SHEET_INDEX},".encode()) or b"\r" in header.rstrip():
            return False
        return all(_UNFILLED.fullmatch(line) for line in file)
