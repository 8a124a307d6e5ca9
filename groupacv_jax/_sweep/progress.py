"""A progress bar that shows only where a person is watching."""

import sys

from tqdm import tqdm


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def progress_bar(total: float, unit: str, show: bool | None) -> tqdm:
    """With `show=None`, a bar on a terminal or in a notebook, once the work has taken a second."""
    watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=f" {unit}",
        unit_scale=True,
        disable=not (watched if show is None else show),
        delay=0 if show else 1,
        leave=False,
    )
