"""JSON as editors save it."""

import json
from typing import Any

from .text import open_text


def is_json(content: bytes, encoding: str | None) -> bool:
    """Whether a text file begins, after any comments or code fence, as JSON does."""
    lines = open_text(content, encoding).read(4096).splitlines()
    lines = [x.strip() for x in lines if x.strip() and not x.startswith(("//", "```"))]
    return bool(lines) and (lines[0].startswith(("{", "[[")) or lines[0] == "[")


def load_json(content: bytes, encoding: str | None = None) -> Any:
    """The value of a JSON file, in which no key may repeat."""
    try:
        return json.loads(open_text(content, encoding).read(), object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})"
        ) from None
    except RecursionError:
        raise ValueError("its JSON is nested too deeply") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"the key {key!r} appears twice; keep one")
        result[key] = value
    return result
