"""Planning from whatever is known, topping up, and the statistics beyond the mean."""

import csv
import json
from pathlib import Path

import layouts
import numpy as np
import pytest

import groupacv_jax as gacv

PRICES = "--costs 1 0.1 0.01"
TRUTH = gacv.problems.monomial(powers=(5, 3, 1), costs=(1, 1, 1)).covariance


def fill(path, seed):
    """Make a sheet's runs, and return its sample numbers and the runs of each model."""
    with open(path, newline="") as file:
        header, *rows = csv.reader(file)
    x = np.random.default_rng(seed).uniform(size=(len(rows), 1))
    marked = np.equal([row[1:] for row in rows], "run")
    numbers = [int(row[0]) for row in rows]
    values = np.where(marked, x ** np.array([[5, 3, 1]]), np.nan)
    layouts.write(path, header, [(n, *row) for n, row in zip(numbers, values, strict=True)])
    return numbers, marked.sum(axis=0)


def test_pilot_run_sheet_top_up_and_estimate(groupacv):
    groupacv(f"plan pilot.csv {PRICES} --budget 30 --run-sheet first.csv")
    numbers, first = fill("first.csv", 1)

    command = f"plan pilot.csv first.csv --top-up {PRICES} --budget 100 --run-sheet second.csv"
    outcome = groupacv(f"{command} --json")
    plan, advice = outcome.json, groupacv(command).out.split("Then: groupacv ")[1].splitlines()[0]
    fresh, second = fill("second.csv", 2)
    assert outcome.err == ""
    assert fresh == list(range(31 + len(numbers), 31 + len(numbers) + len(fresh)))
    assert second.tolist() == plan["new_evaluations"]
    assert 99 < second @ [1, 0.1, 0.01] == pytest.approx(plan["new_cost"])
    assert plan["new_cost"] <= 100 + 1e-9

    assert advice == "estimate pilot.csv first.csv second.csv"
    outcome = groupacv(f"{advice} --json")
    found = outcome.json
    assert outcome.err == ""
    assert found["evaluations"] == plan["evaluations"] == (30 + first + second).tolist()
    true_error = np.sqrt(gacv.MLBLUE(gacv.Mean(TRUTH), [1, 1, 1]).variance(plan["counts"]))
    assert abs(found["value"] - 1 / 6) < 3 * true_error
    assert 0.7 < found["standard_error"] / true_error < 1.3
    assert 0.7 < plan["standard_error"] / true_error < 1.3


def test_a_target_that_is_met_needs_no_new_runs(groupacv):
    out = groupacv(f"plan pilot.csv --top-up {PRICES} --target-error 0.5 --run-sheet r.csv").out
    assert "no new run is needed" in out
    assert Path("r.csv").read_text() == "sample,fine,medium,coarse\n"


def test_a_top_up_keeps_limits_for_the_new_runs(groupacv):
    limits = "--max-runs fine=5 --incompatible fine coarse"
    found = groupacv(f"plan pilot.csv --top-up {PRICES} --budget 20 {limits} --json").json
    assert found["new_evaluations"][0] <= 5
    assert 19 < found["new_cost"] <= 20 + 1e-9
    assert not any({0, 2} <= set(batch["models"]) for batch in found["batches"])


def test_more_outputs_than_samples_in_a_file_per_model(groupacv):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(128, 35))
    for name, runs, noise in [("ho", 32, 0), ("ssa", 128, 0.1), ("sia", 128, 0.3)]:
        np.savetxt(f"{name}.txt", (shared + noise * rng.normal(size=shared.shape))[:runs])
    files = "ho.txt ssa.txt sia.txt --join row --outputs 35"
    outcome = groupacv(f"plan {files} {PRICES} --budget 100 --json")
    assert (outcome.err, outcome.json["models"]) == ("", ["ho", "ssa", "sia"])
    truth = 1 + np.diag([0, 0.01, 0.09])
    best = gacv.allocate(gacv.MLBLUE(gacv.Mean(truth), [1, 0.1, 0.01]), budget=100.0)
    assert best.estimator.variance(outcome.json["counts"]) < 1.05 * best.variance


def test_partial_and_indefinite_covariances(groupacv):
    levels = {"variances": [4, 3.9, 3.6], "difference_variances": [0.02, 0.1], "costs": [16, 4, 1]}
    Path("levels.json").write_text(json.dumps(levels))
    outcome = groupacv("plan --covariance levels.json --budget 10000 --json")
    assert [batch["models"] for batch in outcome.json["batches"]] == [[0, 1], [1, 2], [2]]
    assert 0.9 < outcome.json["variance"] / 1.04777e-3 < 1  # A little below MLMC's.
    assert "never run together: model_0 and model_2" in outcome.err

    Path("c.txt").write_text("1 0.99 0.9\n0.99 1 0.99\n0.9 0.99 1\n")
    command = f"plan --covariance c.txt {PRICES} --budget 100"
    assert "mend them with --nearest" in groupacv(command).error
    status, _, err = groupacv(f"{command} --nearest")
    assert status == 0
    assert err.startswith("groupacv: warning: covariance was indefinite")


@pytest.mark.parametrize(
    ("options", "statistic", "targets"),
    [
        ("sd", gacv.StandardDeviation(), ["standard deviation"]),
        ("probability --above 10.5", gacv.Probability(above=10.5), ["probability above 10.5"]),
        ("probability --below 1e1", gacv.Probability(below=10), ["probability at or below 10"]),
        ("quantile --at 0.5 --at 0.6", gacv.Quantile([0.5, 0.6]), ["0.5 quantile", "0.6 quantile"]),
        ("cvar --at 0.5", gacv.CVaR(0.5), ["0.5 CVaR"]),
    ],
)
def test_statistics(groupacv, options, statistic, targets):
    layouts.write("runs.csv", [*"abc"], layouts.RUNS)
    found = groupacv(f"estimate runs.csv --statistic {options} --json").json
    expected = gacv.combine(layouts.RUNS, statistic)
    np.testing.assert_allclose(found["value"], expected.value)
    np.testing.assert_allclose(found["interval"], expected.interval())
    assert found["targets"] == targets
    assert targets[-1] in groupacv(f"estimate runs.csv --statistic {options}").out


def test_a_plan_for_a_probability_is_run_and_estimated(groupacv):
    options = "--statistic probability --above 0.1"
    out = groupacv(f"plan pilot.csv {PRICES} --budget 100 {options} --run-sheet r.csv --save p").out
    assert "To estimate: probability above 0.1" in out
    fill("r.csv", 3)
    for command in (out.split("Then: groupacv ")[1].splitlines()[0], "estimate r.csv --plan p"):
        found = groupacv(f"{command} --json").json
        assert found["interval"][0] < 1 - 0.1**0.2 < found["interval"][1]
    assert "for the probability above 0.1" in groupacv(f"estimate r.csv --plan p {options}5").error


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimate pilot.csv --statistic quantile", "needs its level, as in --at 0.95"),
        ("estimate pilot.csv --statistic cvar --at 95", "--at must lie strictly between 0 and 1"),
        ("estimate pilot.csv --statistic probability", "exactly one of --above and --below"),
        ("estimate pilot.csv --above -1e-3", "--above is only for --statistic probability"),
        ("estimate pilot.csv --nearest", "only for --covariance"),
        (f"plan pilot.csv {PRICES} --budget 9 --top-up --algorithm mlmc", "only for --algorithm"),
        (f"plan --covariance c.txt {PRICES} --budget 9 --top-up", "needs the tables"),
    ],
)
def test_refusals(groupacv, command, message):
    assert message in groupacv(command).error
