"""`multilevel` and `combine(mesh_sizes=)`, on levels whose limit and rates are known."""

import concurrent.futures
import re
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import groupacv_jax as gacv
from groupacv_jax._inference.rates import remainder_of
from groupacv_jax._study.stored import StoredRuns

NORMAL = gacv.Inputs([stats.norm()] * 2)


def sampler(key, n):
    return NORMAL(key, n)


def with_bias(bias, noise=0.3):
    """The limit is 1, and the differences' variances fall at the rate 2."""
    return lambda level, z: (
        1 + z[:, 0] + bias(level) + noise * 2.0**-level * np.sin(z[:, 1] * (level + 1))
    )


def study(model, inputs=sampler, **options):
    options = {"cost": lambda level: 2**level, "target_error": 0.02, "key": 0} | options
    return gacv.multilevel(model, inputs, **options)


def holds(result, truth=1.0):
    low, high = result.interval(0.999)
    return low < truth < high


FIRST_ORDER = with_bias(lambda level: 2.0**-level)


def test_the_total_error_is_met_and_the_rates_are_found():
    results = [study(FIRST_ORDER, key=key) for key in range(12)]
    assert all(x.reached and x.total_error <= 0.02 and x.convergence.extrapolated for x in results)
    assert np.mean([(x.value - 1) ** 2 for x in results]) < 2.5 * 0.02**2
    result = results[0]
    rates = (
        result.convergence.bias_rate,
        result.convergence.variance_rate,
        result.convergence.cost_rate,
    )
    assert all(
        abs(rate - known) < 2 * error < 1
        for (rate, error), known in zip(rates, (1, 2, 1), strict=True)
    )
    assert result.cost == result.evaluations[::-1] @ 2 ** np.arange(len(result.models))
    assert np.ptp(result.interval()) > 2 * 1.95 * result.total_error
    assert "extrapolated beyond" in repr(result)


def test_no_level_is_added_that_the_error_does_not_need():
    assert (
        len(study(with_bias(lambda level: 1e-3 * 4.0**-level, 0.03), target_error=0.05).models) == 3
    )


@pytest.mark.parametrize(
    "bias",
    [
        lambda level: -(2.0**-level) + 4 / 3 * 4.0**-level,  # The second difference is zero.
        lambda level: -(2.0**-level) + 8 / 3 * 4.0**-level,  # The third is.
        lambda level: (-0.5) ** level,
        lambda level: 0.3 * 2 ** (-level / 2),
    ],
)
def test_an_awkward_sequence_does_not_end_the_refinement(bias):
    result = study(with_bias(bias, 0.05))
    assert result.reached and holds(result)


@pytest.mark.parametrize(
    "bias", [lambda level: 0.1 * level, lambda level: 0.3 * (-1) ** level, lambda level: 1.5**level]
)
def test_levels_that_do_not_converge_say_so(bias):
    with (
        pytest.warns(UserWarning, match="not reached"),
        pytest.warns(UserWarning, match="not converge"),
    ):
        result = study(with_bias(bias))
    assert result.reached is False and result.interval() == (-np.inf, np.inf)
    assert len(result.models) < 10


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"max_level": 2}, "Raise max_level"),
        ({"max_level": 1}, "needs three"),
        ({"max_level": 0}, "needs three"),
        ({"budget": 1000}, "Raise the budget"),
        ({"target_error": 1e-8}, r"cost of at least \d.*e\+1\d"),
    ],
)
def test_a_study_that_falls_short_shows_it(options, said):
    with pytest.warns(UserWarning) as warned:
        result = study(FIRST_ORDER, **options)
    assert any(re.search(said, str(x.message)) for x in warned)
    assert result.reached is False and holds(result) and result.cost <= options.get("budget", 1e5)


def test_a_bias_just_above_the_target_ends_the_study_at_its_last_level():
    with pytest.warns(UserWarning, match="Raise max_level"):
        result = study(FIRST_ORDER, max_level=3, target_error=0.04)
    assert holds(result) and result.cost < 1e5


def test_values_without_noise():
    with pytest.warns(UserWarning, match="standard error is zero"):
        exact = study(lambda level, z: np.full(len(z), 1 + 2.0**-level))
    assert exact.reached and exact.value == pytest.approx(1, abs=0.002) and exact.cost < 1e4
    rare = study(lambda level, z: 1.0 * (z[:, 0] > 3.3), target_error=2e-4)
    assert rare.value > 0 and holds(rare, stats.norm.sf(3.3))


def test_a_level_that_always_fails_is_left_out():
    with pytest.warns(UserWarning, match="failed"):
        result = study(
            lambda level, z: FIRST_ORDER(level, z) * (np.nan if level > 3 else 1), on_failure="skip"
        )
    assert len(result.models) == 4 and holds(result) and result.standard_error < 0.03


def test_a_budget_alone_is_spent():
    result = study(FIRST_ORDER, target_error=None, budget=10_000)
    assert 9500 < result.cost <= 10_000 and result.reached is None
    assert holds(result) and result.total_error < 0.03


def test_levels_that_are_not_coupled_are_named():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match=r"level \d and level \d are not coupled"):
        study(lambda level, z: rng.normal(size=len(z)), target_error=None, budget=3000)


def paths(key, n, level):
    return np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(size=(n, 2**level))


def growth(level, noise):
    steps = noise.reshape(len(noise), 2**level, -1).sum(axis=2) / np.sqrt(noise.shape[1])
    return np.prod(1 + 2.0**-level + 0.3 * steps, axis=1)


def test_a_stored_study_goes_on_with_new_levels_and_draws_by_level(tmp_path):
    drawn = {}

    def model(level, noise):
        drawn[noise.shape[1]] = drawn.get(noise.shape[1], 0) + len(noise)
        return growth(level, noise)

    first = study(model, paths, target_error=0.08, store=tmp_path)
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        more = study(growth, paths, target_error=0.01, store=tmp_path, executor=executor)
    assert sorted(drawn) == [2**level for level in range(len(first.models))] and len(
        more.models
    ) > len(first.models)
    assert more.reached and holds(first, np.e) and holds(more, np.e)
    assert study(growth, paths, target_error=0.01, store=tmp_path).cost == more.cost
    assert StoredRuns(tmp_path).estimate(gacv.Mean, None).value == pytest.approx(more.value)


def test_draws_that_are_coarsened_wrongly_are_noticed():
    def model(level, noise):
        return 2.0**-level + noise.sum(axis=1) + noise.shape[1]

    with pytest.warns(UserWarning) as warned:
        study(model, paths, target_error=None, budget=20_000)
    assert any("depend on which other levels" in str(x.message) for x in warned)


def test_inputs_named_outputs_and_measured_costs():
    def model(level, z):
        return {"lift": FIRST_ORDER(level, z), "drag": 1 + z[:, 1] + 4.0**-level}

    plain, result = study(model), study(model, NORMAL)
    assert result.outputs == ("lift", "drag") and result.design == "sobol" and result.surrogate
    assert result.reached and result.cost < plain.cost
    assert np.all(np.abs(result.value - 1) < 3 * result.total_error)
    assert holds(study(FIRST_ORDER, cost=None, target_error=None, relative_error=0.05))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cost": [1, 2, 4]}, "cost must be a function"),
        ({"cost": lambda level: level}, r"cost\(0\) is 0"),
        ({"target_error": None}, "Give a target_error"),
        ({"target_error": None, "budget": 10}, "raise it"),
        ({"max_level": -1}, "max_level"),
        ({"inputs": paths, "surrogate": True}, "change with the level"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        study(FIRST_ORDER, **options)


def test_exact_differences_give_richardsons_remainder():
    sizes = np.array([0.1, 0.15, 0.4, 1.0])
    found = remainder_of(np.diff(sizes**2)[None], np.full((1, 3), 1e-9), sizes)
    assert found.steady.all() and found.rate[0, 0] == pytest.approx(2, abs=0.02)
    assert found.weights @ np.diff(sizes**2) == pytest.approx(0.1**2, rel=0.03)


def test_a_rate_that_is_still_drifting_has_an_error_that_reaches_the_latest_slope():
    sizes = 2.0 ** np.arange(-4, 1)
    differences = np.diff(sizes + 30 * sizes**3)[None]
    rate, error = remainder_of(differences, 1e-9 * differences, sizes).rate[:, 0]
    assert rate > 2 and abs(rate - np.log2(differences[0, 1] / differences[0, 0])) < 2 * error


@pytest.fixture(scope="module")
def table():
    z, table = NORMAL(0, 4000), np.full((4000, 4), np.nan)
    for level, runs in enumerate([4000, 1000, 300, 100]):
        table[:runs, level] = FIRST_ORDER(level, z[:runs])
    return table


def test_runs_made_elsewhere_in_any_order(table):
    result = gacv.combine(table, mesh_sizes=[8, 4, 2, 1], costs=[1, 2, 4, 8])
    assert holds(result) and result.convergence.extrapolated and result.bias < 0.125 / 2
    assert not holds(gacv.combine(table, high_fidelity=3))
    named = {name: table[:, level] for name, level in {"b": 1, "d": 3, "a": 0, "c": 2}.items()}
    again = gacv.combine(named, mesh_sizes={"a": 0.8, "b": 0.4, "c": 0.2, "d": 0.1})
    assert again.value == pytest.approx(result.value) and again.models == tuple("dcba")
    with pytest.warns(UserWarning, match="needs three"):
        assert holds(gacv.combine(table[:, 2:], mesh_sizes=[2, 1]))

    axes = gacv.plot.convergence(result)
    means = np.abs(np.diff(2.0 ** -np.arange(4)))
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), means, rtol=0.15)
    assert axes[2].get_legend().get_texts()[0].get_text().startswith("γ = 1.00")
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mesh_sizes": [8, 16, 32, 64]}, "give one over it"),
        ({"mesh_sizes": [2, 1]}, "one for each model"),
        ({"mesh_sizes": [4, 2, 2, 1]}, "all differ"),
        ({"mesh_sizes": [8, 4, 2, 1], "statistic": gacv.Variance}, "limit of a mean"),
    ],
)
def test_bad_mesh_sizes_are_refused(table, options, cause):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=cause):
        gacv.combine(table, **options)
