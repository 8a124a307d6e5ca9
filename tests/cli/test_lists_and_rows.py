"""Several statistics, named outputs and chosen rows, against the same calls in Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import groupacv_jax as gacv

STUDY = """\
seed = 0
budget = 80
design = "random"
importance = false
outputs = ["stress", "strain"]
statistic = ["mean", {name = "quantile", at = 0.6}]
[models]
fine = 1.0
coarse = 0.02
[inputs]
x = {distribution = "norm"}
"""


@pytest.mark.parametrize(
    ("options", "listed"),
    [
        ("mean --statistic sd", [gacv.Mean, gacv.StandardDeviation()]),
        ("quantile --at 0.5 --statistic cvar --at 0.6", [gacv.Quantile(0.5), gacv.CVaR(0.6)]),
        ("quantile --statistic cvar --at 0.6", [gacv.Quantile(0.6), gacv.CVaR(0.6)]),
        ("probability --statistic mean --above 0.1", [gacv.Probability(above=0.1), gacv.Mean]),
    ],
)
def test_statistic_may_repeat(groupacv, options, listed):
    found = groupacv(f"estimate pilot.csv --json --statistic {options}").json
    expected = gacv.combine(groupacv.pilot, listed)
    assert found["targets"] == list(expected.targets)
    np.testing.assert_allclose(found["value"], expected.value)


def test_an_option_that_no_statistic_takes_is_refused(groupacv):
    assert (
        "--at is only for"
        in groupacv("estimate pilot.csv --statistic mean --statistic sd --at 0.5").error
    )


def test_columns_name_the_outputs_in_any_order(groupacv):
    table = np.random.default_rng(0).normal(size=(30, 4))
    header = "fine_stress,fine_strain,coarse_strain,coarse_stress"
    table[20:, :2] = np.nan
    pd.DataFrame(table, columns=header.split(",")).to_csv("two.csv", index=False)
    found = groupacv("estimate two.csv --outputs 2 --json").json
    assert found["targets"] == ["mean of stress", "mean of strain"]
    expected = gacv.combine(table[:, [[0, 1], [3, 2]]])
    np.testing.assert_allclose(found["value"], expected.value)
    alone = groupacv("estimate two.csv --outputs 2 --only-output strain --json").json
    assert alone["targets"] == ["mean of strain"]
    assert alone["value"] == pytest.approx(gacv.combine(table[:, [1, 2]]).value)


def test_chances_clusters_and_a_finite_pool(groupacv):
    rng = np.random.default_rng(0)
    judge, chance = rng.normal(size=600), rng.choice([0.1, 0.5], 600)
    human = np.where(rng.random(600) < chance, judge + rng.normal(size=600), np.nan)
    topic = np.array([f"t{i % 40}" for i in range(600)])
    frame = pd.DataFrame({"judge": judge, "p": chance, "human": human, "topic": topic})
    frame.to_csv("rows.csv", index=False)
    table, command = (
        np.column_stack([human, judge]),
        "estimate rows.csv --high-fidelity human --json",
    )
    for options, arguments in {
        "--chances p": {"chances": chance},
        "--chances human=p --cluster-by topic": {"chances": chance, "cluster_by": topic},
        "--models human judge --finite": {"finite": True},
    }.items():
        found, expected = groupacv(f"{command} {options}").json, gacv.combine(table, **arguments)
        assert found["value"] == pytest.approx(expected.value)
        assert found["standard_error"] == pytest.approx(expected.standard_error)
    assert "--chances q" in groupacv(f"{command} --chances q").error
    assert "one table" in groupacv("estimate rows.csv pilot.csv --finite").error

    # The columns that a result's runs have need no option, and never pass for models.
    result = gacv.combine({"human": human, "judge": judge}, chances=chance)
    pd.DataFrame(result.runs()).to_csv("back.csv", index=False)
    assert groupacv("estimate back.csv --json").json["value"] == pytest.approx(result.value)
    assert "no pilot" in groupacv("plan back.csv --costs 1 0.1 --budget 10").error
    with pytest.raises(ValueError, match="no pilot"):
        gacv.Mean.from_pilot(result.runs())


@pytest.mark.slow
def test_a_study_file_with_a_list_and_names(groupacv):
    Path("beam.toml").write_text(STUDY)
    while not (asked := groupacv("ask beam.toml --json").json)["done"]:
        sheet = pd.read_csv(asked["run_sheet"], dtype=object)
        x = sheet["x"].astype(float)
        for model, values in {"fine": x, "coarse": x + 0.1 * x**2}.items():
            for output, factor in {"stress": 100, "strain": 1}.items():
                column = f"{model} (output {output})"
                sheet[column] = (factor * values).where(sheet[column] == "run")
        sheet.to_csv(asked["run_sheet"], index=False)
        assert groupacv("tell beam.toml", asked["run_sheet"]).status == 0
    found = groupacv("estimate beam.toml --json").json
    assert found["targets"][::3] == ["mean of stress", "0.6 quantile of strain"]
    truth = np.outer([0, 0.2533], [100, 1]).ravel()
    assert np.all(np.abs(found["value"] - truth) < 4 * np.array(found["standard_error"]))
    assert groupacv("estimate beam --json").json["targets"] == found["targets"][:2]
    Path("beam.toml").write_text(STUDY.replace("at = 0.6", "level = 0.6"))
    assert "statistic has the entry" in groupacv("ask beam.toml").error


@pytest.mark.slow
def test_a_plan_for_a_list_leads_to_its_estimate(groupacv):
    listed = "--statistic mean --statistic cvar --at 0.7"
    command = f"plan pilot.csv --costs 1 0.1 0.01 --budget 100 {listed} --save plan.json"
    assert (
        "--statistic mean --statistic cvar --at=0.7" in groupacv(f"{command} --run-sheet s.csv").out
    )
    planned = gacv.load_plan("plan.json")
    plain = np.asarray(planned.estimator.statistic.covariances)[:, 0, 0] / 100
    assert np.all(planned.variance < plain)
    assert groupacv("estimate pilot.csv --plan plan.json --json").json["targets"] == [
        "mean",
        "0.7 CVaR",
    ]
    assert groupacv(f"{command} --top-up").status == 0


@pytest.mark.parametrize("sizes", ["0.4 0.2 0.1 0.05", "d=0.05 a=0.4 c=0.1 b=0.2"])
def test_mesh_sizes_give_the_limit(groupacv, sizes):
    x, steps = np.random.default_rng(0).normal(size=(400, 1)), np.array([0.4, 0.2, 0.1, 0.05])
    table = np.where(np.arange(400)[:, None] < 1000 * steps, x + steps * (3 + np.sin(x)), np.nan)
    pd.DataFrame(table, columns=[*"abcd"]).to_csv("levels.csv", index=False)
    outcome = groupacv(f"estimate levels.csv --json --costs 1 2 4 8 --mesh-sizes {sizes}")
    found, expected = outcome.json, gacv.combine(table, costs=[1, 2, 4, 8], mesh_sizes=steps)
    assert (found["models"], found["evaluations"], outcome.err) == (
        [*"dcba"],
        [50, 100, 200, 400],
        "",
    )
    for key in ("value", "bias", "cost"):
        assert found[key] == pytest.approx(getattr(expected, key))
