"""Adds each notebook to the site, as a page with its stored output."""

import base64
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for notebook in sorted(NOTEBOOKS.glob("*.ipynb")):
        pictures: dict[str, bytes] = {}
        page = "\n\n".join(_paragraphs(notebook, pictures))
        for name, content in {f"{notebook.stem}.md": page, **pictures}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The pages link to the notebooks' files, so that the links also work without the site."""
    return re.sub(r"\]\((?:\.\./)?([\w/-]+)\.ipynb\)", r"](\1.md)", markdown)


def _paragraphs(notebook: Path, pictures: dict[str, bytes]) -> Iterator[str]:
    """The notebook as Markdown. Its pictures are added to `pictures`, by their files' names."""
    for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield source.replace("](../docs/", "](../")
        else:
            yield f"```python\n{source}\n```"
        # A slow cell's printing is stored in pieces.
        for drawn, outputs in itertools.groupby(cell.get("outputs", []), _is_picture):
            if drawn:
                for output in outputs:
                    name = f"{notebook.stem}-{len(pictures) + 1}.png"
                    pictures[name] = base64.b64decode("".join(output["data"]["image/png"]))
                    yield f"![The picture that the code above draws]({name})"
            else:
                text = "".join("".join(x.get("text") or x["data"]["text/plain"]) for x in outputs)
                yield f"```text\n{text.rstrip()}\n```"


def _is_picture(output: dict[str, Any]) -> bool:
    return "image/png" in output.get("data", {})
