"""Errors that know which arguments and models they speak of, so a front end can use its own words.

A message is a `str.format` template. A field without a value is an argument's name:

    InputError("{max_evaluations} allows {runs:g} runs of {model}.", runs=5, model=Model(0))

`{objective="max"}` is an argument with its setting, and `{model 0}` is short for `Model(0)`.
"""

import contextlib
import os
import string
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple


class Model(NamedTuple):
    """A model, by its number."""

    number: int


class Argument(NamedTuple):
    name: str
    #: As Python source, such as `"max"` with its quotes, or `True`.
    setting: str | None = None


class OnlyInPython(NamedTuple):
    """Advice that other front ends leave out, or replace by `otherwise`."""

    text: str
    otherwise: str = ""


class Wording:
    """How a front end names things. This one is Python's."""

    def argument(self, argument: Argument) -> str:
        name, setting = argument
        return name if setting is None else f"{name}={setting}"

    def model(self, model: Model) -> str:
        return f"model {model.number}"

    def advice(self, advice: OnlyInPython) -> str:
        return advice.text


class Message:
    """A text with the arguments and models in it marked. Its values may be messages too."""

    def __init__(self, template: str, /, **values: Any) -> None:
        self._parts = tuple(_parse(template, values))

    def render(self, wording: Wording) -> str:
        def text(part: Any) -> str:
            if isinstance(part, Message):
                return part.render(wording)
            if isinstance(part, Argument):
                return wording.argument(part)
            if isinstance(part, Model):
                return wording.model(part)
            return wording.advice(part) if isinstance(part, OnlyInPython) else part

        return "".join(map(text, self._parts))

    def __str__(self) -> str:
        return self.render(Wording())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Message) and self._parts == other._parts

    def __hash__(self) -> int:
        return hash(self._parts)


def _parse(template: str, values: dict[str, Any]) -> Iterator[Any]:
    formatter = string.Formatter()
    for literal, field, specification, conversion in formatter.parse(template):
        yield literal
        if field is None:
            continue
        if field.startswith("model "):
            yield Model(int(field.removeprefix("model ")))
        elif field not in values:
            yield Argument(*field.split("=", 1))
        elif isinstance(values[field], Message | Argument | Model | OnlyInPython):
            yield values[field]
        else:
            yield format(formatter.convert_field(values[field], conversion), specification or "")


class InputError(ValueError):
    """Bad input, with its cause and remedy as a `Message`."""

    def __init__(self, message: str | Message, /, **values: Any) -> None:
        self.message = Message(message, **values) if isinstance(message, str) else message
        super().__init__(str(self.message))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.message,)


class InputWarning(UserWarning):
    """A doubt about the input, as a `Message`."""

    def __init__(self, message: str | Message, /, **values: Any) -> None:
        self.message = Message(message, **values) if isinstance(message, str) else message
        super().__init__(str(self.message))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.message,)


def message_of(problem: BaseException | str) -> Message:
    """The message of any error or warning, with its structure if it has one."""
    if isinstance(problem, InputError | InputWarning):
        return problem.message
    return Message("{text}", text=str(problem))


def about(source: str, message: Message | str) -> Message:
    """`message`, after the name of the file or argument that it is about."""
    return Message("{source}: {text}", source=source, text=message)


@contextlib.contextmanager
def naming(source: str | os.PathLike[str]) -> Iterator[None]:
    """Put a file's or argument's name before the message of any `ValueError` raised inside."""
    try:
        yield
    except ValueError as error:
        raise InputError(about(os.fspath(source), message_of(error))) from None


def warn(message: str | Message, /, **values: Any) -> None:
    """Give an `InputWarning` that points to the nearest caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(InputWarning(message, **values), stacklevel=level)
