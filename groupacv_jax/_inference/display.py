"""Results as people read them: rounded numbers, and tables for a notebook."""

import html
from collections.abc import Iterable, Sequence

import numpy as np


def rounded(value: float, error: float, low: float, high: float) -> tuple[str, str, str]:
    """The value down to the error's second digit, that error, and the interval."""
    finer = np.log10(abs(value) / error) if 0 < error < abs(value) < np.inf else 0 if error else 12
    digits = min(int(finer) + 3, 17)
    return f"{value:.{digits}g}", f"{error:.2g}", f"{low:.{digits}g} to {high:.{digits}g}"


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Its first column names the rows. A row of one cell spans them all."""

    def row(cells: Sequence[str], tag: str) -> str:
        first, *others = map(html.escape, cells)
        span = "" if others else f' colspan="{len(header)}"'
        style = "text-align: right; padding-left: 1em"
        rest = "".join(f'<{tag} style="{style}">{cell}</{tag}>' for cell in others)
        return f'<tr><{tag} style="text-align: left"{span}>{first}</{tag}>{rest}</tr>'

    body = "\n".join(row(cells, "td") for cells in rows)
    return f"<table>\n<thead>{row(header, 'th')}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def html_lines(lines: Iterable[str]) -> str:
    return f"<p>{'<br/>'.join(map(html.escape, lines))}</p>"
