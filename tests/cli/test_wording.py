"""The command line speaks of options and of models' names, never of Python's arguments."""

import ast
import inspect
import re
from pathlib import Path

import layouts
import numpy as np
import pytest

import groupacv_jax as gacv
from groupacv_jax._allocation.status import explain
from groupacv_jax._core.errors import Argument, InputError, Message, Model, OnlyInPython, naming
from groupacv_jax.cli._output import Options

CALLS = (gacv.allocate, gacv.search, gacv.compare, gacv.combine, gacv.Mean.from_pilot)
ARGUMENTS = {name for call in CALLS for name in inspect.signature(call).parameters}
# An argument that is no English word, any argument with its setting, or a name from the library.
PYTHON = re.compile(
    "|".join(
        [
            *(rf"\b{name}\b" for name in ARGUMENTS if "_" in name),
            *(rf"\b{name}[=\[]" for name in ARGUMENTS),
            r"\b(from_pilot|from_partial|per_output|True|False|None|Mean[.(]|\w+\(\))",
        ]
    )
)
PLAN = "plan pilot.csv --costs 1 0.1 0.01"
TWO = "plan two.npy --costs 1 0.1 0.01"
COMPARE = "compare pilot.csv --costs 1 0.1 0.01 --algorithms mlmc mfmc"


def test_a_message_keeps_its_structure_inside_another():
    with pytest.raises(InputError) as caught, naming("{odd}.csv"):
        raise InputError(
            '{max_evaluations} bars {model}; use {objective="max"}{advice}.',
            model=Model(1),
            advice=OnlyInPython(", or sweep"),
        )
    python = '{odd}.csv: max_evaluations bars model 1; use objective="max", or sweep.'
    assert str(caught.value) == python
    options = "{odd}.csv: --max-runs bars model 1 (coarse); use --objective max."
    assert caught.value.message.render(Options(["fine", "coarse"])) == options


@pytest.mark.parametrize(
    ("command", "option"),
    [
        (f"{PLAN} --budget 0.5", "model 0 (fine)"),
        (f"{PLAN} --budget 9 --min-runs fine=20", "--min-runs"),
        (f"{PLAN} --budget 9 --min-runs fine=-1", "--min-runs"),
        (f"{PLAN} --budget 9 --max-runs fine=0", "--max-runs"),
        (f"{PLAN} --budget 9 --max-runs medium=-2", "--max-runs"),
        (f"{PLAN} --budget 9 --target-weights 1 2", "--target-weights"),
        (f"{PLAN} --budget 9 --target-weights 0", "--target-weights"),
        (f"{PLAN} --budget 9 --incompatible fine fine", "--incompatible"),
        (f"{PLAN} --budget 1.5 --statistic variance", "--budget"),
        (f"{PLAN} --target-variance 1 2", "--target-variance"),
        (f"{PLAN} --target-variance inf", "--target-variance"),
        (f"{TWO} --target-error 1 2 --objective logdet", "--objective logdet"),
        (f"{TWO} --budget 9 --objective logdet", "--objective"),
        (f"{TWO} --budget 9 --objective logdet --statistic sd", "--objective"),
        ("plan wide.npy --costs 1 1 --budget 9 --statistic variance", ""),
        ("plan many.npy --budget 99 --algorithm gmfmr --costs " + "1 " * 12, "--algorithm"),
        ("plan short.npy --costs 1 1 1 --budget 9", "too few samples"),
        ("plan --covariance c.txt --costs 1 1 --budget 9", "--nearest"),
        (f"{COMPARE} --budget 9 --min-runs fine=20", "--min-runs"),
        ("estimate pilot.csv --high-fidelity best", "--high-fidelity best"),
        ("estimate one.csv", "1 value"),
        ("estimate wide.npy --statistic variance", "sd"),
        ("estimate pilot.csv --covariance two.txt", ""),
        ("estimate two.npy --covariance three.txt", "output"),
    ],
)
def test_no_argument_of_python_is_in_an_error(groupacv, command, option):
    rng = np.random.default_rng(0)
    np.save("two.npy", np.stack([groupacv.pilot, 2 * groupacv.pilot], axis=2))
    np.save("wide.npy", rng.normal(size=(9, 2, 300)))
    np.save("many.npy", rng.normal(size=(30, 12)))
    np.save("short.npy", groupacv.pilot[:3])
    np.savetxt("two.txt", np.eye(2) + 0.5)
    np.savetxt("three.txt", np.eye(3) + 0.5)
    Path("c.txt").write_text("1.5 2.5\n2.5 1.5\n")
    layouts.write("one.csv", ["fine", "medium", "coarse"], layouts.RUNS[14:])
    error = groupacv(command).error
    assert option in error
    assert not PYTHON.search(error), error


def test_no_argument_of_python_is_in_a_status():
    statuses = [getattr(gacv.Status, name) for name in gacv.Status._name_to_item]
    assert len(statuses) > 10
    for status in statuses:
        assert not PYTHON.search(explain(status).render(Options()))


def test_every_argument_that_a_message_marks_has_an_option(groupacv):
    """Also in the messages that no test above provokes."""
    options = set(re.findall(r"--[a-z-]+", groupacv("plan --help").out))
    root, marked = Path(gacv.__file__).parent, set()
    for folder in ("_tables", "_files", "_allocation", "_search"):
        for path in (root / folder).rglob("*.py"):
            for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                name = getattr(getattr(call, "func", None), "id", None)
                if name in ("InputError", "Message", "warn") and isinstance(
                    call.args[0], ast.Constant
                ):
                    values = dict.fromkeys((keyword.arg for keyword in call.keywords), "")
                    fields = re.findall(r"\{([a-z_]+)[}=]", call.args[0].value)
                    marked |= {field for field in fields if field not in values}
    assert len(marked) > 8
    words = {Message("{x}", x=Argument(name)).render(Options()) for name in marked}
    assert {word for word in words if word.startswith("--")} <= options
