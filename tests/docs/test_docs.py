"""The manual's examples print what it shows, and its links lead somewhere."""

import inspect
import operator
import os
import re
import subprocess
import sys
import textwrap
from importlib.metadata import version

import pytest
from manual import PAGES, ROOT, agrees, estimates_agree, examples

import groupacv_jax as gacv
from groupacv_jax import strategies

REFERENCE = ROOT / "docs" / "reference.md"
SEPARATOR = "\n-- the next example --\n"


def run_as_a_reader(blocks, folder):
    """What each block prints, in a new process whose only settings are those that save time."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("JAX_") or "CACHE" in name
    }
    environment |= {"MPLBACKEND": "agg", "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    program = f"print({SEPARATOR!r})\n".join(blocks)
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-W", "error::RuntimeWarning", "-c", program],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout.split(SEPARATOR)


def documented():
    """Each name that the reference lists, methods included, with its docstring."""
    entries = re.findall(
        r"^::: groupacv_jax\.(\S+)(?:\n +options: {members: \[(.*?)\])?",
        REFERENCE.read_text("utf-8"),
        re.MULTILINE,
    )
    names = [name for name, _ in entries]
    names += [f"{name}.{one}" for name, some in entries for one in re.findall(r"\w+", some)]
    return {name: inspect.getdoc(operator.attrgetter(name)(gacv)) or "" for name in names}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page.stem in ("README", "tutorial") else pytest.mark.slow)
        for page in PAGES
        if examples(page.read_text("utf-8")) and page != REFERENCE
    ],
    ids=lambda page: page.name,
)
def test_examples_print_what_is_shown(page, tmp_path):
    found = examples(page.read_text("utf-8"))
    outputs = run_as_a_reader([example.code for example in found], tmp_path)
    for (code, shown, *slack), printed in zip(found, outputs, strict=True):
        if shown is not None:
            report = f"{code}\nprints\n{printed}\nbut the page shows\n{shown}"
            assert agrees(shown, printed, *slack) and estimates_agree(shown, printed), report


def test_the_reference_lists_every_public_name():
    modules = {"": gacv, "problems.": gacv.problems, "plot.": gacv.plot, "strategies.": strategies}
    public = {prefix + name for prefix, module in modules.items() for name in module.__all__}
    assert public - set(documented()) == {"problems", "plot"}
    unlisted = {name for name in dir(gacv) if not name.startswith("_")} - set(gacv.__all__)
    assert all(inspect.ismodule(getattr(gacv, name)) for name in unlisted)


@pytest.mark.slow
def test_the_docstrings_examples_run(tmp_path):
    (setup,) = examples(REFERENCE.read_text("utf-8"))
    blocks = [setup.code]
    for name, text in documented().items():
        found = examples(textwrap.dedent(text.partition("\nExample:\n")[2] + "\n"))
        for code in (example.code for example in found):
            # Each example gets a copy of the names, so that none can lean on another.
            run = f"exec(compile({code!r}, {name!r}, 'exec'), dict(globals()))\n"
            if "# Warns." in code:
                run = f"import pytest\nwith pytest.warns(UserWarning): {run}"
            blocks.append(run)
    assert len(run_as_a_reader(blocks, tmp_path)) == len(blocks)


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("gain 12.5", "gain   12.6", True),
        ("gain 12.5", "gain 12.8", False),
        ("gain 12.5", "loss 12.5", False),
        ("0.25", "-0.25", False),
        ("1.0e-03 in 1,200", "0.00105 in 1,210", True),
        ("1.0e-03", "1.0e-04", False),
        ("models 0, 1", "models 0, 2", False),
        ("1 2", "12", False),
        ("first\n...\nlast 3", "first\nany 7\nthing\nlast 3", True),
        ("first", "first\nsecond", False),
    ],
)
def test_shown_output_is_held_to_its_words_and_numbers(shown, printed, same):
    assert agrees(shown, printed) == same


def test_a_loose_tolerance_still_holds_an_estimate_to_its_error():
    line = "{} with standard error 0.1; 95% interval 49.8 to 50.2"
    assert estimates_agree(line.format(50.0), line.format(50.2))
    assert not estimates_agree(line.format(50.0), line.format(51.0))


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), flags=re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
                ]
                assert anchor in slugs, f"{page.name} links to {target}#{anchor}"


def test_the_version_is_that_of_the_distribution():
    assert gacv.__version__ == version("groupacv-jax")


def test_ci_runs_the_readme_s_test_command():
    readme = (ROOT / "README.md").read_text("utf-8")
    (command,) = re.findall(r"^python3 .*pytest.*", readme, re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text()
