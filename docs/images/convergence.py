"""Draws convergence.png, by running the first example of levels.md."""

import re
from pathlib import Path

from matplotlib import pyplot

HERE = Path(__file__).parent
exec(re.findall(r"```python\n(.*?)```", (HERE.parent / "levels.md").read_text("utf-8"), re.S)[0])
pyplot.savefig(HERE / "convergence.png", dpi=90)
