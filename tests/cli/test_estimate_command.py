import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import groupacv_jax as gacv

PLAN = "plan pilot.csv --costs 1 0.1 0.01 --budget 100"
COVARIANCE = gacv.problems.monomial(powers=(5, 3, 1), costs=(1, 1, 1)).covariance
OUTSIDE_PROGRAM = """
import csv, random
random.seed(1)
with open("runs.csv", newline="") as file:
    rows = list(csv.DictReader(file))
for row in rows:
    x = random.random()
    for model, power in {"fine": 5, "medium": 3, "coarse": 1}.items():
        if row[model] == "run":
            row[model] = x**power
with open("runs.csv", "w", newline="") as file:
    writer = csv.DictWriter(file, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
"""


def write(path, values, names="fine,medium,coarse"):
    with open(path, "w", newline="") as file:
        rows = [["" if x != x else x for x in row] for row in values.tolist()]
        csv.writer(file).writerows([names.split(","), *rows])


@pytest.fixture
def runs(groupacv):
    x = np.random.default_rng(1).uniform(size=(200, 1))
    values = np.where(np.arange(200)[:, None] < np.array([[10, 60, 200]]), x ** [[5, 3, 1]], np.nan)
    write("runs.csv", values)
    return values


def test_plan_run_sheet_outside_program_and_estimate(groupacv):
    advice = groupacv(f"{PLAN} --run-sheet runs.csv --save plan.json").out
    command = advice.split("Then: groupacv ")[1].splitlines()[0]
    assert command == "estimate pilot.csv runs.csv"
    assert "runs.csv: line 2, column 'fine': still marked 'run'" in groupacv(command).error

    subprocess.run([sys.executable, "-c", OUTSIDE_PROGRAM], check=True, timeout=60)
    plan = gacv.load_plan("plan.json")
    true_error = np.sqrt(gacv.MLBLUE(gacv.Mean(COVARIANCE), [1, 1, 1]).variance(plan.counts))
    pooled = groupacv(f"{command} --json").json
    known = groupacv("estimate runs.csv --plan plan.json --json").json
    for found in (pooled, known):
        assert abs(found["value"] - 1 / 6) < 3 * true_error
        assert 0.7 < found["standard_error"] / true_error < 1.3
        assert found["interval"][0] < found["value"] < found["interval"][1]
    assert pooled["evaluations"] == (np.asarray(plan.evaluations) + 30).tolist()
    assert known["standard_error"] ** 2 == pytest.approx(plan.variance)
    assert known["cost"] == pytest.approx(plan.cost)


def test_one_model_gives_students_interval(groupacv):
    found = groupacv("estimate pilot.csv --models medium --level 0.9 --json").json
    values = groupacv.pilot[:, 1]
    assert found["value"] == pytest.approx(values.mean())
    assert found["interval"] == pytest.approx(
        stats.t.interval(0.9, 29, values.mean(), stats.sem(values))
    )


def test_files_are_matched_by_name(groupacv, runs):
    expected = gacv.combine(np.vstack([groupacv.pilot, runs]), gacv.MeanAndVariance)
    write("turned.csv", runs[:, [2, 0, 1]], "Coarse,Fine,Medium")
    command = "estimate pilot.csv turned.csv --statistic mean-and-variance --costs 1 0.1 0.01"
    assert "name the right one with --high-fidelity" in groupacv(command).error
    found = groupacv(f"{command} --high-fidelity fine --json").json
    np.testing.assert_allclose(found["value"], expected.value)
    np.testing.assert_allclose(found["interval"], expected.interval())
    assert found["targets"] == ["mean", "variance"]
    assert found["cost"] == pytest.approx(40 + 9 + 2.3)
    text = groupacv(f"{command} --high-fidelity fine").out
    assert all(f"{value:.6g}" in text for value in expected.value)


def test_known_covariance(groupacv, runs):
    np.savetxt("c.txt", COVARIANCE)
    found = groupacv("estimate runs.csv --covariance c.txt --json").json
    assert found["value"] == pytest.approx(gacv.combine(runs, gacv.Mean(COVARIANCE)).value)
    assert found["models"] == ["fine", "medium", "coarse"]


def test_several_outputs(groupacv, runs):
    both = np.stack([runs, np.sin(3 * runs)], axis=2)
    write("both.csv", both.reshape(200, 6), "a_lift,a_drag,b_lift,b_drag,c_lift,c_drag")
    found = groupacv("estimate both.csv --outputs 2 --json").json
    assert found["models"] == ["a", "b", "c"]
    np.testing.assert_allclose(found["value"], gacv.combine(both).value)
    found = groupacv("estimate both.csv --outputs 2 --only-output 1 --json").json
    assert found["value"] == pytest.approx(gacv.combine(both[..., 1]).value)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimate runs.csv runs.csv", "repeats runs of runs.csv"),
        ("estimate pilot.csv joined.csv", "joined.csv: it repeats runs of pilot.csv"),
        ("estimate pilot.csv other.csv", "other.csv: its models (a, b, c) are not those of pilot"),
        ("estimate runs.csv --level 95", "for 95% give 0.95"),
        ("estimate runs.csv --plan pilot.csv", "pilot.csv: line 1, column 1: not valid JSON"),
        ("estimate runs.csv --covariance bluest.npz", "ran together"),
        ("estimate runs.csv --plan p.json --costs 1 1 1", "holds the costs already"),
        ("estimate bluest.npz", "it holds covariances, not runs"),
    ],
)
def test_refusals(groupacv, runs, command, message):
    write("joined.csv", np.vstack([runs, groupacv.pilot]))
    write("other.csv", runs, "a,b,c")
    np.savez("bluest.npz", n_outputs=1, C0=[[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]])
    assert message in groupacv(command).error


def test_notes_go_to_standard_error(groupacv, runs):
    lines = Path("runs.csv").read_text().splitlines()
    Path("runs.csv").write_text("".join(f"{i or 'k'},{line}\n" for i, line in enumerate(lines)))
    outcome = groupacv("estimate runs.csv --json")
    assert outcome.json["value"] == pytest.approx(gacv.combine(runs).value)
    assert outcome.err == "groupacv: note: runs.csv: k numbers the rows, and was left out\n"
