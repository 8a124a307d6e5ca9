"""Sobol points and surrogates. `benchmarks/below_the_floor.py` has the rates."""

import numpy as np
import pytest
from scipy import integrate, stats

import groupacv_jax as gacv
from groupacv_jax._inference import kernels
from groupacv_jax._sampling.points import Points

INPUTS, COSTS = gacv.Inputs([stats.uniform(), stats.norm(), stats.uniform()]), [1.0, 0.1, 0.01]
MEAN = (np.e - 1) * np.exp(0.02) + 1 / 3
VARIANCE = (np.e**2 - 1) / 2 * np.exp(0.08) - (MEAN - 1 / 3) ** 2 + 4 / 45


def model(error):
    def run(x):
        return np.exp(x[:, 0] + x[:, 1] / 5) + x[:, 2] ** 2 + error * np.sin(4 * x[:, 0] * x[:, 2])

    return run


MODELS = [model(error) for error in (0, 0.2, 0.6)]


def study(models=MODELS, inputs=INPUTS, **options):
    options = {"costs": COSTS, "budget": 60.0, "key": 0, "batch_size": 4096} | options
    return gacv.estimate(models, inputs, **options)


def errors(truth, studies, **options):
    results = [study(key=key, **options) for key in range(studies)]
    return np.array([[x.value - truth, x.standard_error] for x in results]).T


def test_every_start_of_a_sequence_is_stratified_whatever_was_read_before():
    points = Points(5, np.random.default_rng(0))
    later, whole = points.between(203, 512), points.between(0, 512)
    assert np.array_equal(later, whole[203:]) and whole.min() > 0 and whole.max() < 1
    assert np.all(np.arange(64) == np.sort((whole[3::8] * 64).astype(int), axis=0).T)


def test_a_kernel_s_mean_and_a_fit_without_a_fold_are_the_plain_ones():
    metric = kernels.Metric(np.array([False, True]), np.array([0.5, 0.0]), np.array([2.0, 0.7]))
    rng = np.random.default_rng(0)
    points, values = metric(rng.random((20, 2))), rng.normal(size=20)

    def at(v, u):
        squares = kernels.squared_distances(metric(np.array([[u, v]])), points[:1])
        return kernels.kernel(squares, 0.8)[0, 0]

    exact = integrate.dblquad(at, 0, 1, 0, 1, epsabs=1e-5)[0]
    assert metric.integrals(points, 0.8)[0] == pytest.approx(exact, abs=1e-4)
    K, trend = kernels.kernel(kernels.squared_distances(points, points), 0.8), np.ones((20, 1))
    fold = np.arange(20) < 3
    fit = kernels.cross_fitted(K, 0.01, trend, values, fold[None])[0][0]
    system = np.block([[K[3:, 3:] + 0.01 * np.eye(17), trend[3:]], [trend[3:].T, 0]])
    assert fit[3:] == pytest.approx(np.linalg.solve(system, np.append(values[3:], 0)), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "gain"),
    [({}, 100), ({"surrogate": False}, 3), ({"design": "random"}, 30), ({"unbiased": True}, 5)],
    ids=["both", "points", "surrogates", "unbiased"],
)
def test_each_comes_below_the_floor_with_an_honest_error(options, gain):
    x = INPUTS(1, 100_000)
    estimator = gacv.MLBLUE(gacv.Mean(np.cov([f(x) for f in MODELS])), COSTS)
    floor = gacv.allocate(estimator, budget=60.0, paid=np.zeros(7)).variance
    error, claimed = errors(MEAN, 12, **options)
    assert np.mean(error**2) < floor / gain
    assert 0.2 < np.mean(error**2) / np.mean(claimed**2) < 3


def test_the_result_says_what_was_used_and_falls_back_on_seeds_and_on_jumps():
    assert "used scrambled Sobol points and surrogates" in repr(study())
    seeded = [lambda x, e=e: (x[:, 0] * 1e6) % 1 + e * ((x[:, 2] * 1e6) % 1) for e in (0, 0.1, 0.3)]
    jumps = [lambda x, e=e: x[:, 2] + (x[:, 0] > 0.5 + e) for e in (0, 0.01, 0.1)]
    for models, truth in ((seeded, 0.5), (jumps, 1.0)):
        result = study(models, budget=100.0)
        assert (result.design, result.surrogate) == ("sobol", False)
        assert abs(result.value - truth) < 4 * result.standard_error
    plain = study(design="random", surrogate=False)
    assert "used" not in repr(plain)
    assert plain.value == study(inputs=lambda key, n: INPUTS(key, n)).value


def test_a_jump_that_model_zero_s_runs_missed_is_allowed_for():
    x = np.random.default_rng(0).random((2, 3000))
    table = np.column_stack([x[1] + (x[0] > 0.5 + e) for e in (0, 0.01, 0.1)])
    table[30:, 0] = table[600:, 1] = np.nan
    assert np.array_equal(table[:30, 0], table[:30, 1])
    assert gacv.combine(table).standard_error > 0.5 / 30


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (gacv.StandardDeviation(), VARIANCE**0.5),
        (gacv.Variance, VARIANCE),
        (gacv.Functional(lambda y: y, lambda m: m**2), MEAN**2),
    ],
    ids=["sd", "variance", "functional"],
)
def test_spreads_and_functionals_gain_too(statistic, truth):
    result = study(statistic=statistic, budget=100.0)
    plain = study(statistic=statistic, budget=100.0, design="random", surrogate=False)
    assert result.surrogate and result.standard_error < plain.standard_error / 3
    assert abs(result.value - truth) < 4 * result.standard_error


def test_one_model_alone_and_any_sampler_of_numbers():
    def sampler(key, n):
        return {"x": INPUTS(key, n)}

    result = study([lambda d: MODELS[0](d["x"])], sampler, costs=[1], surrogate=True)
    assert (result.design, result.surrogate) == ("random", True)
    assert abs(result.value - MEAN) < 4 * result.standard_error < (VARIANCE / 60) ** 0.5


def test_combine_learns_from_the_runs_inputs_and_doubts_those_of_another_sampler():
    x = INPUTS(2, 60)
    x = x[np.argsort(x[:, 0])]
    y = MODELS[0](x)[:, None]
    result = gacv.combine(y, run_inputs=x, sampler=INPUTS)
    assert abs(result.value - MEAN) < 4 * result.standard_error < gacv.combine(y).standard_error
    with pytest.warns(UserWarning, match="do not look like draws from sampler: input 1"):
        gacv.combine(y, run_inputs=x + np.array([0, 2, 0]), sampler=INPUTS)
    for options, message in [
        ({"run_inputs": x[1:], "sampler": INPUTS}, "has 59 rows"),
        ({"run_inputs": x}, "Give both"),
        ({"run_inputs": x, "sampler": INPUTS, "statistic": gacv.Quantile(0.5)}, "about a tail"),
    ]:
        with pytest.raises(ValueError, match=message):
            gacv.combine(y, **options)


def test_points_survive_a_store_a_top_up_failed_runs_and_ask_and_tell(tmp_path):
    first = study(store=tmp_path / "a")
    with gacv.Study(3, INPUTS, costs=COSTS, budget=60.0, key=0) as told:
        while not told.done:
            for batch in told.ask():
                told.tell(batch.model, batch.samples[::-1], MODELS[batch.model](batch.inputs)[::-1])
        assert told.result().value == pytest.approx(first.value, rel=1e-9)
    assert study(store=tmp_path / "a").value == first.value
    more = study(store=tmp_path / "a", budget=400.0)
    assert np.all(more.evaluations >= first.evaluations) and 390 < more.cost <= 400
    assert abs(more.value - MEAN) < 4 * more.standard_error < 4 * first.standard_error
    assert study(store=tmp_path / "a", budget=410.0, design="random").design == "sobol"

    def failing(x):
        return np.where((x[:, 0] * 1e6) % 1 < 0.03, np.nan, MODELS[1](x))

    with pytest.warns(UserWarning, match="can bias"):
        result = study([MODELS[0], failing, MODELS[2]], on_failure="skip")
    assert abs(result.value - MEAN) < 4 * result.standard_error < 0.02


def test_a_target_and_limits_are_met_on_points():
    result = study(budget=None, target_error=3e-4, max_evaluations={2: 300})
    assert result.reached and result.evaluations[2] <= 300 and result.cost < 300
    assert abs(result.value - MEAN) < 4 * 3e-4


def test_tails_and_fields_take_the_points_alone():
    line = np.linspace(0.5, 1, 300)
    field = study([lambda x, f=f: f(x)[:, None] * line for f in MODELS])
    assert (field.design, field.surrogate) == ("sobol", False)
    assert np.all(np.abs(field.value - MEAN * line) < 4 * field.standard_error)
    models = [lambda x, e=e: x[:, 1] + e * x[:, 0] for e in (0, 0.3, 0.8)]
    result = study(models, statistic=gacv.Quantile(0.8), budget=150.0)
    low, high = result.interval(0.999)
    assert result.design == "sobol" and low < stats.norm.ppf(0.8) < high


def test_sobol_indices_of_inputs_keep_their_names_order():
    inputs = gacv.Inputs({"z": stats.norm(), "a": stats.uniform(0, 12**0.5)})
    models = [lambda x, e=e: x["z"] + 2 * x["a"] + e * np.sin(x["z"]) for e in (0, 0.1, 0.3)]
    result = gacv.sobol_indices(models, inputs, costs=COSTS, budget=400, key=0, batch_size=4096)
    assert result.targets[0] == "first-order index of z" and result.design == "sobol"
    assert result.value == pytest.approx(np.tile([0.2, 0.8], (2, 1)), abs=0.01)
    rng = np.random.default_rng(0)
    noisy = [lambda x, f=f: f(x) + rng.normal(size=len(x["z"])) for f in models]
    with pytest.warns(UserWarning, match="noise of its own"):
        gacv.sobol_indices(noisy, inputs, costs=COSTS, budget=400, key=0, batch_size=4096)
    dependent = gacv.Inputs([stats.norm()] * 2, [[1, 0.5], [0.5, 1]])
    with pytest.raises(ValueError, match="independent inputs"):
        gacv.sobol_indices(models, dependent, costs=COSTS, budget=400, key=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "sobol", "inputs": lambda key, n: INPUTS(key, n)}, "a plain function"),
        ({"design": "halton"}, 'must be "sobol" or "random"'),
        ({"design": "sobol", "statistic": gacv.Mean(np.eye(3))}, "known moments"),
        ({"design": "sobol", "inputs": gacv.Inputs.from_cube(abs, 30_000)}, "limit is 21,201"),
        ({"surrogate": True, "inputs": gacv.Inputs.from_cube(abs, 300)}, "limit is 256"),
        ({"surrogate": True, "importance": False, "statistic": gacv.CVaR(0.9)}, "about a tail"),
        ({"surrogate": True, "runs": np.eye(3)}, "give them as run_inputs"),
        ({"surrogate": "yes"}, "must be True, False or None"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        study([lambda x: 1 / 0] * 3, **options)
