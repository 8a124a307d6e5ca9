import json
from typing import NamedTuple

import numpy as np
import pytest

from groupacv_jax.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def error(self):
        """The one line of a refusal."""
        assert self.status != 0
        assert self.out == ""
        (line,) = self.err.splitlines()
        assert line.startswith("groupacv: error: ")
        return line


@pytest.fixture
def groupacv(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in a folder that holds a pilot of x⁵, x³ and x."""
    monkeypatch.chdir(tmp_path)
    # The cache would outlive the test, in this process and in the user's home.
    monkeypatch.setattr("groupacv_jax.cli._main.set_up_jax", lambda: None)
    x = np.random.default_rng(0).uniform(size=(30, 1))
    values = np.hstack([x**5, x**3, x])
    np.savetxt("pilot.csv", values, delimiter=",", header="fine,medium,coarse", comments="")

    def run(command, *more):
        status = main([*command.split(), *map(str, more)])
        return Outcome(status, *capsys.readouterr())

    run.pilot = values
    return run
