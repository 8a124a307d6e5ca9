import os
import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def check_outputs(notebook):
    """Only pictures and printed text: no warning, stray value, NaN or path."""
    for output in outputs(notebook):
        if output.output_type == "stream":
            assert output.name == "stdout", output.text
            assert not re.search(r"\b(nan|inf)\b|\s/\w+/", output.text), output.text
        else:
            assert output.output_type == "display_data" and "image/png" in output.data, output


def test_the_index_lists_every_notebook():
    index = (ROOT / "docs" / "notebooks.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\.\./notebooks/([\w-]+\.ipynb)", index)) == {p.name for p in NOTEBOOKS}
    assert NOTEBOOKS


@every_notebook
def test_is_stored_as_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    check_outputs(notebook)
    assert pictures(notebook)


@every_notebook
def test_uses_only_the_public_interface(path):
    for cell in nbformat.read(path, as_version=4).cells:
        assert cell.cell_type != "code" or not re.search(r"\._[a-z]|import _", cell.source)


@pytest.mark.slow
@every_notebook
def test_runs_at_reduced_size(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    environment = os.environ | {
        "GROUPACV_QUICK": "1",
        "IPYTHONDIR": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
    }
    environment.pop("MPLBACKEND", None)  # It would replace the kernel's inline pictures.
    if path.stem == "wave-risk":  # It solves more than it compiles, so LLVM's optimisations pay.
        environment["XLA_FLAGS"] = re.sub(r"\S+optimization_level=0", "", environment["XLA_FLAGS"])
    client = NotebookClient(notebook, timeout=900, startup_timeout=300)
    client.km = AsyncKernelManager(ip="127.0.0.1", connection_file=str(tmp_path / "kernel.json"))
    client.execute(env=environment, cwd=str(tmp_path), cleanup_kc=True)
    check_outputs(notebook)
    assert pictures(notebook) == stored
