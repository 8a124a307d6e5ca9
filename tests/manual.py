"""The manual's examples, and whether the output that it shows is what they print.

A `text` block straight after a `python` block is that block's output. The words must be the same,
and `...` stands for any text. A number may be off by one in its last digit, or by `TOLERANCE`. The
line `<!-- within 30% -->` between the two blocks allows that much instead, for output that moves
with the choice among nearly equal plans. An estimate and its interval are then still held to three
of its standard errors. With `<!-- within 30%, and counts may differ -->`, whole numbers are free.
"""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TOLERANCE = 0.01

EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\s*(?:<!-- within (?P<percent>\d+)%(?P<free>, and counts may differ)? -->\s*)?"
    r"^```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?"
ESTIMATE = re.compile(
    rf"({NUMBER}) with standard error ({NUMBER}); 95% interval ({NUMBER}) to ({NUMBER})"
)


class Example(NamedTuple):
    code: str
    shown: str | None
    tolerance: float = TOLERANCE
    counts_may_differ: bool = False


def examples(text):
    return [
        Example(
            match["code"],
            match["shown"],
            int(match["percent"]) / 100 if match["percent"] else TOLERANCE,
            bool(match["free"]),
        )
        for match in EXAMPLE.finditer(text)
    ]


def agrees(shown, printed, tolerance=TOLERANCE, counts_may_differ=False):
    # The padding of a table's columns changes with the lengths of its numbers.
    shown, printed = ("".join(text.split(" ")).strip() for text in map(_marked, (shown, printed)))
    parts = re.split(r"(\.\.\.|<[^<>]*>)", shown)
    pattern = "".join(
        re.escape(part) if index % 2 == 0 else ".*?" if part == "..." else "<([^<>]*)>"
        for index, part in enumerate(parts)
    )
    match = re.fullmatch(pattern, printed, re.DOTALL)
    numbers = [part[1:-1] for part in parts[1::2] if part != "..."]
    return match is not None and all(
        (counts_may_differ and "." not in ours) or _is_close(ours, real, tolerance)
        for ours, real in zip(numbers, match.groups(), strict=True)
    )


def estimates_agree(shown, printed):
    pairs = zip(ESTIMATE.findall(shown), ESTIMATE.findall(printed), strict=False)
    return all(
        abs(_value(ours[place]) - _value(real[place])) <= 3 * _value(ours[1])
        for ours, real in pairs
        for place in (0, 2, 3)
    )


def _marked(text):
    text = text.replace("<", "≺").replace(">", "≻")
    return re.sub(NUMBER, r"<\g<0>>", text)


def _value(number):
    return float(number.replace(",", ""))


def _is_close(shown, printed, tolerance):
    digits, _, exponent = shown.partition("e")
    # Whole numbers may name models, so they have no digit to spare.
    last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) * ("." in digits)
    return abs(_value(printed) - _value(shown)) <= max(
        1.001 * last_digit, tolerance * abs(_value(shown))
    )
