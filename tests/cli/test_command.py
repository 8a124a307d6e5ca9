import os
import re
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest

import groupacv_jax as gacv
from groupacv_jax.cli import _setup

ROOT = Path(gacv.__file__).parents[1]


@pytest.mark.parametrize("command", ["plan", "estimate", "compare", "demo"])
def test_every_option_has_help_and_is_in_the_manual(groupacv, command):
    status, out, _ = groupacv(f"{command} --help")
    assert status == 0
    manual = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    options = set(re.findall(r"--[a-z-]+[a-z]", out))
    assert len(options) > 2
    assert options <= set(re.findall(r"--[a-z-]+[a-z]", manual))


def test_usage(groupacv):
    status, _, err = groupacv("")
    assert status == 2
    assert "step by step" in err
    assert "invalid choice: 'plot'" in groupacv("plot").error
    assert groupacv("--version").out.startswith("groupacv ")


def test_interruption_and_warnings_show_no_traceback(groupacv, monkeypatch):
    def interrupted(_):
        warnings.warn("two\nlines", stacklevel=1)
        raise KeyboardInterrupt

    monkeypatch.setattr("groupacv_jax.cli._demo.run", interrupted)
    assert groupacv("demo") == (130, "", "groupacv: warning: two lines\n")


def test_a_new_process_turns_on_64_bits_and_fills_the_cache(tmp_path):
    (tmp_path / "runs.csv").write_text("größe\n1000000.25\n1000000.5\n1000000.76\n", "utf-8")
    (tmp_path / "c.json").write_text("[[0.75]]")
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    env |= dict.fromkeys(["XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path))
    env |= {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-m", "groupacv_jax", "estimate", "runs.csv", "--covariance=c.json"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")
    assert re.search(rb"mean +1000000.503 +0.5 ", done.stdout)
    assert any((tmp_path / "groupacv-jax").iterdir())


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """What `set_up_jax` would change, given the settings that the test puts in `before`."""
    before = {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": None}
    changed = {}
    config = SimpleNamespace(values=before, update=changed.__setitem__)
    monkeypatch.setattr(_setup, "jax", SimpleNamespace(config=config))
    monkeypatch.setattr(_setup, "_user_cache", lambda: tmp_path / "cache")
    return before, changed


@pytest.mark.parametrize(
    "choice", [{"jax_compilation_cache_dir": "mine"}, {"jax_enable_compilation_cache": False}]
)
def test_the_users_choice_of_cache_stands(settings, choice, tmp_path):
    before, changed = settings
    before.update(choice)
    _setup.set_up_jax()
    assert changed == {"jax_enable_x64": True}
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("release", "cached"), [("0.8.2", True), ("0.9.2", False), ("0.10.2", True)]
)
def test_releases_whose_cache_prints_errors_do_without(settings, monkeypatch, release, cached):
    monkeypatch.setattr("jaxlib.version.__version__", release)
    _setup.set_up_jax()
    assert ("jax_compilation_cache_dir" in settings[1]) == cached


def test_an_unwritable_cache_is_done_without(settings, tmp_path):
    (tmp_path / "cache").write_text("a file, where the folder should be")
    _setup.set_up_jax()
    assert settings[1] == {"jax_enable_x64": True}
