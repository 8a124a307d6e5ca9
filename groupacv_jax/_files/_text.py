"""From the bytes of a text file to rows of cells: encoding, line ends, comments, separator."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator

from ._cells import NUMBERS, kind
from ._options import Reading

Row = tuple[int, list[str]]

SPACES = " "
_MAX_LINE = 100_000
_MAX_LINES_IN_CELL = 10
_SAMPLE_LINES = 200
_SAMPLE_WIDTH = 1_000
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# A row that begins with a spreadsheet's error value (#DIV/0!, #N/A, ####) is no comment.
_COMMENT = re.compile(
    r"\s*(?!(?:#[^\W\d]+(?:/\w)?[!?]|#\w/\w|#NV)(?:[,;\s]|$)|#{3,}[,;\t]+[-+\d])(?:[#%]+|//|```)"
)
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t]) *"(?:[^"]|"")*$')
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def open_text(content: bytes, encoding: str | None) -> io.TextIOWrapper:
    """The content as text with any line ends. Bytes of a code page are left for `clean_name`."""
    start = content[:4096]
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)]
    if marked:
        encoding = marked[0]
    elif encoding is None:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        elif even or odd:
            raise ValueError("it is not a text table, .npy, .npz or .xlsx file; save it as one")
    errors = "surrogateescape" if encoding in (None, "utf-8-sig") else "replace"
    try:
        return io.TextIOWrapper(io.BytesIO(content), encoding or "utf-8", errors)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown; try cp1252, cp1251 or gbk") from None


def clean_name(name: str, notes: list[str]) -> str:
    """A name as one printable line. Only names depend on the code page: digits are in all."""
    if re.search("[\udc80-\udcff]", name):
        name = name.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        note = "names are not UTF-8, and were read as Windows-1252; if they look wrong, give "
        note += "--encoding"
        if note not in notes:
            notes.append(note)
    name = " ".join(re.sub(r"\x1b\[[\d;]*m", "", name).split())
    name = "".join(c for c in name if unicodedata.category(c) not in ("Cc", "Cs"))
    return unicodedata.normalize("NFC", name)


def split(line: str, separator: str) -> list[str]:
    """The cells of a line."""
    if '"' not in line:
        return line.split() if separator == SPACES else line.split(separator)
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # A line break inside quotes, tried with the wrong separator.
        return [line]


class TextTable:
    """A text file's separator and rows, and the lines at its top, comments included."""

    def __init__(self, content: bytes, reading: Reading) -> None:
        self._content, self._encoding = content, reading.encoding
        self.comments: dict[int, str] = {}
        self._top = dict(itertools.islice(self._lines(self.comments), _SAMPLE_LINES))
        self.separator = _separator(
            [x[:_SAMPLE_WIDTH] for x in self._top.values()], reading.decimal
        )

    def line(self, number: int) -> str:
        """The text of one of the lines or comments at the top."""
        return self._top.get(number) or self.comments.get(number, "")

    def rows(self) -> Iterator[Row]:
        """The line number and cells of each line that is neither empty nor a comment."""
        return ((number, split(line, self.separator)) for number, line in self._lines({}))

    def _lines(self, comments: dict[int, str]) -> Iterator[tuple[int, str]]:
        text = open_text(self._content, self._encoding)
        lines = enumerate(iter(lambda: text.readline(_MAX_LINE), ""), start=1)
        for number, line in lines:
            if len(line) == _MAX_LINE:
                raise ValueError(
                    f"line {number} is longer than the limit of {_MAX_LINE:,} characters; "
                    "a table needs a row per sample and a column per model"
                )
            if not line[0].isdigit():
                # Joined files keep their byte-order marks, and DOS ends a file with Ctrl-Z.
                line = line.lstrip("\ufeff\x1a")
                if comment := _COMMENT.match(line):
                    if len(comments) < _SAMPLE_LINES:
                        comments[number] = line[comment.end() :].strip(" \n")
                    continue
                if not line.replace('""', "").strip(",;\t \n\xa0") or line.startswith("sep="):
                    continue
            if '"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line):
                for _, more in itertools.islice(lines, _MAX_LINES_IN_CELL):
                    line += more
                    if not line.count('"') % 2:
                        break
                else:
                    raise ValueError(f"line {number}: a quotation mark is never closed")
            yield number, line.rstrip("\n")


def _separator(lines: list[str], decimal: str | None) -> str:
    """The separator under which most of the text reads as numbers.

    `csv.Sniffer` counts characters instead, and so takes decimal commas for separators.
    """

    top, lines = lines, lines[len(lines) // 2 :]  # Titles and headers would only mislead.

    def score(separator: str) -> tuple[int, bool]:
        characters, used = 0, False
        for line in lines:
            cells = split(line, separator)
            found = sum(len(cell.strip()) + 1 for cell in cells if kind(cell) in NUMBERS)
            characters += found
            used |= found > 0 and len(cells) > 1
        return characters, used

    candidates = ["\t", ";", ",", SPACES]
    if decimal == "," and not any(re.search(r'\d",|,"[-+]?\d', line) for line in lines):
        candidates.remove(",")
    # Tabs keep empty cells and labels with spaces in their columns, unless spaces part numbers too.
    if all("\t" in line for line in lines):
        words = (cell.split() for line in top for cell in line.split("\t"))
        spaced = any(len(w) > 1 and all(kind(x) in NUMBERS for x in w) for w in words)
        candidates.remove("\t" if spaced else SPACES)
    return max(candidates, key=score)
