"""Results go to standard output, and everything else to standard error."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._core.errors import Argument, InputError, Message, Model, OnlyInPython, Wording, message_of
from .._statistics.argument import read_definition
from .._statistics.definition import default_shape
from .._tables.names import made_up
from .._tables.table import Models

# Python's arguments whose options are not just their names with hyphens.
_RENAMED = {
    "min_evaluations": "--min-runs",
    "max_evaluations": "--max-runs",
    "level": "--at",
    "paid": "--top-up",
    "values": "the table",
    "covariance": "covariance",
}


class Options(Wording):
    """The command line's words: options for Python's arguments, and the models' `names`."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        self._names = names

    def argument(self, argument: Argument) -> str:
        name, setting = argument
        option = _RENAMED.get(name, f"--{name.replace('_', '-')}")
        if setting in (None, "True"):
            return option
        return f"no {option}" if setting == "False" else f"{option} {setting.strip(chr(34))}"

    def model(self, model: Model) -> str:
        plain, name = super().model(model), self._names[model.number : model.number + 1]
        return plain if made_up(name) else f"{plain} ({name[0]})"

    def advice(self, advice: OnlyInPython) -> str:
        return advice.otherwise


def say(kind: str, message: str | Message | BaseException) -> None:
    """One line of "error", "warning" or "note"."""
    text = (message if isinstance(message, Message) else message_of(message)).render(Options())
    print(f"groupacv: {kind}: {' '.join(text.splitlines())}", file=sys.stderr)


def report(models: Models) -> None:
    """Tell how the files were read."""
    for note in models.notes:
        say("note", note)
    for doubt in models.doubts:
        say("warning", doubt)


@contextlib.contextmanager
def naming_models(names: Sequence[str]) -> Iterator[None]:
    """Give the models their names in the library's errors, which know only their numbers."""
    try:
        yield
    except InputError as error:
        raise ValueError(error.message.render(Options(names))) from None


def check_destination(
    option: str, path: str, is_replaceable: Callable[[str], bool], what: str
) -> None:
    """Refuse a file that cannot be written, or that holds anything but `what`."""
    if not path or os.path.isdir(path) or not os.path.isdir(os.path.dirname(path) or "."):
        raise ValueError(f"{option} {path}: give a file's name, in a folder that exists")
    if os.path.isfile(path) and os.path.getsize(path) and not is_replaceable(path):
        raise ValueError(
            f"{option} {path}: the file exists and is not {what}, so it may hold your results; "
            "choose another name, or remove it"
        )
    others = (".xlsx", ".xls", ".ods", ".npy", ".npz", ".json", ".parquet", ".h5", ".mat")
    if option == "--run-sheet" and path.lower().endswith(others):
        raise ValueError(f"--run-sheet {path}: a run sheet is CSV; name it .csv")


def print_json(document: dict[str, Any]) -> None:
    """One line of strict JSON, with null for a number that is not finite."""
    print(json.dumps(_plain(document), allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "dtype"):
        return _plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not np.isfinite(value) else value


def while_compiling() -> None:
    """Tell a person at a terminal that the silence to come is no hang."""
    if sys.stderr.isatty():
        say("note", "working; the first time for this many models includes compiling")


def target_names(statistic: Any, outputs: int, names: tuple[str, ...] | None = None) -> list[str]:
    """What each target is, in the order of the results. The outputs may have `names`."""
    return read_definition(statistic).for_outputs(default_shape(outputs)).named(names).names()
