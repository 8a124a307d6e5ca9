"""Outputs that are fields. Each point has noise of its own, so one study gives many trials."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from sampling import blue_variance

import groupacv_jax as gacv
from groupacv_jax._sampling.counts import Stream
from groupacv_jax._store.batches import Finished
from groupacv_jax._study.ledger import Ledger

POWERS, COSTS = (5, 4, 3), [1.0, 0.1, 0.01]
COVARIANCE = gacv.problems.monomial(powers=POWERS).covariance
#: The first row is a boundary, on which every model is constant.
HEIGHT = np.linspace(0, 1, 20)[:, None] * np.ones(25)
#: The cheap models have the wrong sign on half of the field.
SIGN = np.where(np.arange(25) % 2, 1, -1)


def sampler(key, n):
    return jax.random.bits(key, (n,))


def model(power):
    def run(seeds):
        u = np.array([np.random.default_rng(seed).random(HEIGHT.shape) for seed in seeds])
        return HEIGHT * u**power * (1 if power == 5 else SIGN)

    return run


MODELS = [model(power) for power in POWERS]


def study(models=MODELS, **options):
    return gacv.estimate(models, sampler, costs=COSTS, key=0, **options)


@pytest.fixture(scope="module")
def mean():
    return study(budget=100.0)


def one_output(**request):
    # With `paid`, this shares the studies' compiled solver.
    return gacv.allocate(gacv.MLBLUE(gacv.Mean(COVARIANCE), COSTS), paid=np.zeros(7), **request)


def coverage(result, truth):
    low, high = result.interval()
    assert result.value.shape == low.shape == HEIGHT.shape
    return np.mean(((low <= truth) & (truth <= high))[1:])


def test_the_mean_holds_point_by_point_and_gains_what_a_single_output_would(mean):
    assert 0.92 < coverage(mean, HEIGHT / 6) < 0.99
    assert not mean.value[0].any() and not mean.standard_error[0].any()
    best = one_output(budget=100.0).variance
    assert np.mean((mean.value[1:] / HEIGHT[1:] - 1 / 6) ** 2) < 1.7 * best
    assert mean.cost <= 100 and len(repr(mean)) < 900 and len(repr(mean.plan)) < 900
    assert "500 targets in all, of shape (20, 25)" in repr(mean)


def test_the_plan_has_each_point_s_variance_and_can_be_saved_and_run(mean, tmp_path):
    plan = mean.plan
    block = np.asarray(plan.estimator.statistic._blocks().first[-1])
    expected = blue_variance(block, plan.estimator.groups, np.asarray(plan.counts))
    assert plan.variance[-1] == pytest.approx(expected, rel=1e-8)
    np.testing.assert_allclose(plan.variance, plan.estimator.variance(plan.counts), rtol=1e-8)
    gacv.save_plan(plan, tmp_path / "plan.json")
    again = gacv.estimate(MODELS, sampler, plan=gacv.load_plan(tmp_path / "plan.json"), key=1)
    assert 0.92 < coverage(again, HEIGHT / 6) < 0.99


def test_leaving_out_the_empty_groups_changes_no_result(mean, monkeypatch):
    assert not np.all(mean.plan.counts)
    whole = gacv.estimate(MODELS, sampler, plan=mean.plan, key=1)
    monkeypatch.setattr("groupacv_jax._inference.fixed._MOST_NUMBERS", 0)
    used = gacv.estimate(MODELS, sampler, plan=mean.plan, key=1)
    np.testing.assert_allclose(used.value, whole.value, rtol=1e-9)
    np.testing.assert_allclose(used.standard_error, whole.standard_error, rtol=1e-9)


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (gacv.StandardDeviation(), HEIGHT * COVARIANCE[0, 0] ** 0.5),
        (gacv.Quantile(0.5), HEIGHT * 0.5**5),
        (gacv.CVaR(0.5), HEIGHT * (1 - 0.5**6) / 3),
        (gacv.Probability(above=0.01), 1 - (0.01 / np.maximum(HEIGHT, 0.01)) ** 0.2),
    ],
    ids=["deviation", "quantile", "CVaR", "probability"],
)
def test_other_statistics_hold_point_by_point(statistic, truth):
    assert coverage(study(budget=100.0, statistic=statistic), truth) > 0.91


def test_known_moments_meet_a_bound_at_every_point_at_nearly_the_least_cost():
    known = gacv.Mean.per_output(HEIGHT.reshape(-1, 1, 1) ** 2 * COVARIANCE)
    models = [lambda seeds, run=run: np.abs(run(seeds)) for run in MODELS]
    result = study(models, statistic=known, target_error=np.full(HEIGHT.shape, 0.008))
    least = one_output(target_variance=0.008**2)
    assert np.max(result.plan.variance) <= 0.008**2 and result.cost < 1.05 * least.cost


def test_a_relative_error_is_reached_at_every_point_that_varies():
    result = study(relative_error=0.05)
    assert result.reached and np.all(result.standard_error <= 0.05 * result.value)
    assert np.max(result.standard_error[1:] / result.value[1:]) > 0.03


def test_duplicate_and_constant_models_are_ordinary():
    result = study([MODELS[0], MODELS[0], lambda seeds: 0 * MODELS[0](seeds)], budget=30.0)
    plan = result.plan
    np.testing.assert_allclose(plan.variance, plan.estimator.variance(plan.counts), rtol=1e-6)
    assert coverage(result, HEIGHT / 6) > 0.92


def test_weights_may_have_the_field_s_shape():
    result = study(budget=100.0, objective="max", target_weights=HEIGHT)
    assert result.plan.objective == pytest.approx(np.max(HEIGHT.ravel() * result.plan.variance))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": gacv.Variance}, "500 outputs.*StandardDeviation"),
        ({"objective": "logdet"}, "500 targets.*StandardDeviation"),
        ({"statistic": gacv.Quantile(np.linspace(0.1, 0.9, 5000))}, "2,500,000.*limit"),
    ],
)
def test_what_is_too_large_is_refused_before_model_0_runs(options, message):
    with pytest.raises(ValueError, match=message):
        study([lambda seeds: 1 / 0, *MODELS[1:]], budget=100.0, **options)


def test_a_pilot_that_is_too_large_for_a_statistic_is_refused():
    pilot = np.zeros((10, 3, 5000))
    with pytest.raises(ValueError, match="StandardDeviation"):
        gacv.Variance.from_pilot(pilot)
    with pytest.raises(ValueError, match="StandardDeviation"):
        gacv.Functional(lambda y: y, lambda m: m**2).from_pilot(pilot)


def test_models_whose_shapes_differ_are_named():
    models = {"a": lambda seeds: MODELS[0](seeds).mT, "b": MODELS[1], "c": MODELS[2]}
    with pytest.raises(ValueError, match=r"'a'.*\(25, 20\).*'c'.*\(20, 25\)"):
        study(models, budget=100.0)


def test_a_line_of_a_field_is_drawn_with_its_band(mean):
    ax = gacv.plot.field(mean, HEIGHT[:, 0], index=np.s_[:, 3], ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), mean.value[:, 3])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == mean.interval()[1][:, 3].max()
    with pytest.raises(ValueError, match=r"shape \(20, 25\).*index"):
        gacv.plot.field(mean)


@pytest.mark.parametrize("outputs", [1000, 5000])
def test_values_that_went_to_disk_are_read_again_as_they_were_told(outputs):
    rng, ledger, stream = np.random.default_rng(0), Ledger(), Stream((0, 1))
    table = rng.normal(size=(70, 2, outputs))
    for samples in np.array_split(rng.permutation(69), 5):
        for model in (1, 0):
            samples = np.sort(samples)
            ledger.add(Finished(stream, model, samples, table[samples, model], 0.0))
    table[69] = np.nan
    read = np.concatenate([piece for *_, piece in ledger.tables({stream: 70})])
    np.testing.assert_array_equal(read, table)
    np.testing.assert_array_equal(ledger.values(stream, 1, np.arange(70)), table[:, 1])
