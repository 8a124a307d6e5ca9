import dataclasses
import json
import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import groupacv_jax as gacv

ONE = gacv.problems.monomial(powers=(5, 3, 1), costs=(1.0, 0.1, 0.01))
COSTS = ONE.costs
PILOT = np.random.default_rng(0).normal(size=(40, 3, 2))
MEAN = gacv.Mean(ONE.covariance)
GROUPS = ((0, 1), (1, 2), (2,))
VERSION_1 = Path(__file__).with_name("plan-version-1.json")

STATISTICS = {
    "mean": lambda: gacv.Mean.from_pilot(PILOT, known_means={2: [0.5, 0.25]}),
    "per output": lambda: gacv.Mean.per_output(
        [ONE.covariance, np.cov(PILOT[..., 0].T)], known_means={1: [1.0, 2.0]}
    ),
    "variance": lambda: gacv.Variance(ONE.covariance, ONE.W, known_variances={2: 1 / 12}),
    "both": lambda: gacv.MeanAndVariance.from_pilot(
        PILOT, known_means={1: [0.0, 0.0]}, known_variances={2: np.eye(2)}
    ),
    "sd": lambda: gacv.StandardDeviation().from_pilot(PILOT),
    "probability": lambda: gacv.Probability(below=[0.0, 0.1]).from_pilot(PILOT[..., 0]),
    "quantile": lambda: gacv.Quantile(0.7).from_pilot(PILOT),
    "cvar": lambda: gacv.CVaR([0.7]).from_pilot(PILOT[..., 0], precision="single"),
    "single": lambda: gacv.Mean(ONE.covariance, precision="single"),
}
ESTIMATORS = {
    "nested": lambda: gacv.NestedGroupACV(MEAN, COSTS, GROUPS),
    "general": lambda: gacv.GroupACV(MEAN, COSTS, GROUPS, ((0,), (0, 1), (1, 2))),
    "gmf": lambda: gacv.GMF(MEAN, COSTS, (0, 0)),
    "grd": lambda: gacv.GRD(MEAN, COSTS, (0, 1)),
    "mlmc": lambda: gacv.GRD(MEAN, COSTS, (0, 1), alpha=-1.0),
    "ensemble": lambda: gacv.EnsembleACV(gacv.GMF(MEAN, COSTS, (0, 1)), 3),
    "gis": lambda: gacv.GIS(MEAN, COSTS, (2, 0)),
}


def plan_for(estimator, whole=True, **changes):
    """Saving does not depend on how the numbers came about, so spare the solvers' compiling."""
    dtype, width = estimator.statistic.dtype, estimator.statistic.width
    kind = (np.int64 if dtype == np.float64 else np.int32) if whole else dtype
    counts = np.array([3, 20, 100] if whole else [3.0, 20.1, 100.7], kind)
    variance = np.full(() if width == 1 else width, 1 / 3, dtype)
    fields = {
        "counts": counts,
        "evaluations": np.asarray(estimator.evaluations(counts), kind),
        "variance": variance,
        "cost": np.asarray(6.1, dtype),
        "relaxed_counts": np.array([np.pi, 1e-300, 1e8 / 7]).astype(dtype),
        "relaxed_variance": variance / dtype.type(7),
        "objective": np.asarray(0.1, dtype),
        "lower_bound": np.asarray(0.09, dtype) if isinstance(estimator, gacv.MLBLUE) else None,
        "ok": np.asarray(True),
        "status": gacv.Status.ok,
    }
    return gacv.Plan(**jax.tree.map(jnp.asarray, fields | changes), estimator=estimator)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plan.json"


@pytest.fixture
def plan():
    return plan_for(gacv.MLBLUE(MEAN, COSTS, GROUPS))


def assert_survives(plan, path):
    gacv.save_plan(plan, path)
    assert eqx.tree_equal(gacv.load_plan(path), plan, typematch=True)
    json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("name", STATISTICS)
def test_every_statistic_survives(name, path):
    assert_survives(plan_for(gacv.MLBLUE(STATISTICS[name](), COSTS, GROUPS)), path)


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_survives(name, whole, path):
    assert_survives(plan_for(ESTIMATORS[name](), whole), path)


@given(
    factor=arrays(float, (3, 4), elements=st.floats(-1, 1).map(lambda x: round(x, 9))),
    scales=arrays(float, 3, elements=st.floats(1e-60, 1e60)),
    costs=arrays(float, 3, elements=st.floats(1e-300, 1e300)),
    known=st.dictionaries(st.integers(1, 2), st.floats(allow_nan=False, allow_infinity=False)),
    bound=st.floats(allow_nan=False),
)
def test_any_numbers_survive(tmp_path_factory, factor, scales, costs, known, bound):
    root = factor * scales[:, None]
    estimator = gacv.MLBLUE(gacv.Mean(root @ root.T, known_means=known), costs, GROUPS)
    path = tmp_path_factory.getbasetemp() / "drawn.json"
    assert_survives(plan_for(estimator, lower_bound=np.array(bound)), path)


@given(
    pilot=arrays(float, (8, 3), elements=st.integers(-9, 9).map(lambda x: x / 7)),
    level=st.floats(0.01, 0.99),
    kind=st.sampled_from([gacv.Quantile, gacv.CVaR, lambda t: gacv.Probability(above=t)]),
)
def test_any_pilot_s_moments_survive(tmp_path_factory, pilot, level, kind):
    estimator = gacv.MLBLUE(kind(level).from_pilot(pilot), COSTS, GROUPS)
    assert_survives(plan_for(estimator), tmp_path_factory.getbasetemp() / "drawn.json")


def test_a_functional_s_plan_runs_with_its_functions_beside_it(path):
    statistic = gacv.Functional(lambda y: jnp.stack([y, y**2]), lambda m: m[1] / m[0])
    x = np.random.default_rng(1).random((30, 1))
    moments = statistic.from_pilot(np.column_stack([model(x) for model in ONE.models]))
    plan = plan_for(gacv.MLBLUE(moments, COSTS, GROUPS))
    gacv.save_plan(plan, path)

    def run(plan, **options):
        return gacv.estimate(ONE.models, ONE.sampler, plan=plan, key=jax.random.key(0), **options)

    assert run(gacv.load_plan(path), statistic=statistic).value == run(plan).value
    with pytest.raises(ValueError, match="Give statistic beside plan"):
        run(gacv.load_plan(path))
    with pytest.raises(ValueError, match="plan is for Functional"):
        run(gacv.load_plan(path), statistic=gacv.CVaR(0.9))


@pytest.mark.parametrize(
    ("old", "new"), [('"Quantile"', '"eval"'), ('"noise"', '"din"'), ("0.7}", "[0.7, 0.8]}")]
)
def test_damaged_influence_values_are_named(path, old, new):
    gacv.save_plan(plan_for(gacv.MLBLUE(STATISTICS["quantile"](), COSTS, GROUPS)), path)
    assert json.loads(path.read_text())["version"] == 2 and old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match="damaged"):
        gacv.load_plan(path)


def test_no_built_in_estimator_is_left_out():
    classes = [x for name in gacv.__all__ if isinstance(x := getattr(gacv, name), type)]
    built_in = {x for x in classes if issubclass(x, gacv.AbstractEstimator)}
    tested = {type(make()) for make in ESTIMATORS.values()}
    assert built_in - tested == {gacv.AbstractEstimator, gacv.MLBLUE}


def test_status_and_infinity_survive(plan, path):
    changes = {"status": gacv.Status.not_converged, "ok": False, "lower_bound": np.array(-np.inf)}
    assert_survives(plan_for(plan.estimator, **changes), path)
    assert json.loads(path.read_text())["status"] == "not_converged"


def test_every_field_of_a_plan_is_stored(plan, path):
    gacv.save_plan(plan, path)
    fields = {field.name for field in dataclasses.fields(gacv.Plan)}
    assert fields - set(json.loads(path.read_text())) == {"ok"}


def test_version_1_stays_readable():
    plan = gacv.load_plan(VERSION_1)
    assert plan.estimator.groups == ((0,), (1,), (0, 1))
    assert plan.counts.tolist() == [0, 40, 10]
    # A control variate from 50 samples, 10 of them shared: (1 − (40/50)ρ²)/10.
    assert plan.variance == pytest.approx((1 - 0.8 * 0.9**2) / 10)
    assert plan.estimator.variance(plan.counts) == pytest.approx(plan.variance)
    assert plan.ok


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 5', "version 5, .* upgrade"),
        ("groupacv-plan", "other", "not a saved plan"),
        ('"MLBLUE"', '"os.system"', "damaged"),
        ('"ok"', '"fine"', "damaged"),
        ('"cost"', '"price"', "'cost' is missing"),
        ('"cost": 15.0', '"cost": null', "damaged"),
        ("[0, 40, 10]", "[0, 40]", "'counts' must be numbers of shape"),
        ("[0, 40, 10]", "[0, 41, 10]", "edited"),
        ("[1.0, 0.1]", "[1.0, -0.1]", "costs must be positive"),
        ("}\n}", "", "not valid JSON"),
    ],
)
def test_damage_is_named(path, old, new, message):
    assert old in VERSION_1.read_text()
    path.write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(ValueError, match=rf"plan\.json: .*{message}"):
        gacv.load_plan(path)


def test_what_cannot_be_saved_is_refused(plan, path):
    class Custom(gacv.MLBLUE):
        pass

    refused = {
        "must be a Plan": "plan.json",
        "batch of 2": jax.tree.map(lambda x: np.stack([x, x]), plan),
        "has failed": plan_for(plan.estimator, status=gacv.Status.bad_costs),
        "Custom, which is not built in": plan_for(Custom(MEAN, COSTS, GROUPS)),
    }
    for message, bad in refused.items():
        with pytest.raises(ValueError, match=message):
            gacv.save_plan(bad, path)
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(lambda traced: gacv.save_plan(traced, path), plan)
    assert not path.exists()


def test_a_failed_write_keeps_the_old_file(plan, path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match=r"No space.*plan\.json"):
        gacv.save_plan(plan, path)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]
