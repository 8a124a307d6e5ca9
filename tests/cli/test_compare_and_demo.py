import re

import numpy as np
import pytest

MODELS = "pilot.csv --costs 1 0.1 0.01 --budget 100"
COMPARE = f"compare {MODELS} --algorithms mc mlmc mlblue"


def test_compare_ranks_the_plans_that_plan_makes(groupacv):
    found = groupacv(f"{COMPARE} --json").json
    rows = {row["algorithm"]: row for row in found["algorithms"]}
    assert list(rows) == ["mlblue", "mlmc", "mc"]
    assert rows["mc"]["variance"] == pytest.approx(groupacv.pilot[:, 0].var(ddof=1) / 100)
    assert 0.99 * rows["mlblue"]["variance"] < found["floor"] <= rows["mlblue"]["variance"]
    assert re.search(r"(?s)fine.*\nmlblue .*\nmlmc .*\nmc ", groupacv(COMPARE).out)

    plan = groupacv(f"plan {MODELS} --algorithm mlmc --json").json
    assert plan["variance"] == pytest.approx(rows["mlmc"]["variance"])
    assert (plan["parents"], plan["lower_bound"]) == ([0, 1], None)
    assert [batch["models"] for batch in plan["batches"]] == [[0, 1], [1, 2], [2]]
    levels = -np.diff(groupacv.pilot, append=0).T
    samples = [batch["samples"] for batch in plan["batches"]]
    assert plan["variance"] == pytest.approx(sum(levels.var(axis=1, ddof=1) / samples))


@pytest.mark.slow
def test_demo(groupacv):
    status, out, err = groupacv("demo --scenarios 64")
    assert (status, err) == (0, "")
    assert "1,023 groups" in out
    assert "64 plans proven optimal" in out
    rows = re.findall(r"(?m)^(?:multifidelity|plain Monte Carlo) +(\S+) +(\S+)", out)
    (value, error), (plain, plain_error) = np.array(rows, float)
    assert abs(value - 1 / 6) < 4 * error < plain_error
    assert all(int(held) >= 15 for held in re.findall(r"(\d+) of 20", out))
    assert abs(plain - 1 / 6) < 4 * plain_error
