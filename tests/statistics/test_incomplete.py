"""Moments from runs with holes, from some entries, and from entries that disagree."""

import json

import jax
import numpy as np
import pytest
import reference
from scipy import optimize, stats

import groupacv_jax as gacv
from groupacv_jax._statistics.incomplete import complete

NAN = np.nan
TRUTH = np.array([[4, 3.7, 3.0], [3.7, 3.9, 3.2], [3.0, 3.2, 3.6]])
LEVELS = [[4, 3.94, NAN], [3.94, 3.9, 3.7], [NAN, 3.7, 3.6]]
INDEFINITE = np.array([[1, 0.99, 0.9], [0.99, 1, 0.99], [0.9, 0.99, 1]])


def runs(patterns, seed=0):
    """Gaussian samples; `patterns` maps the models that ran together to how often they did."""
    rng = np.random.default_rng(seed)
    ran = np.repeat([np.isin(range(3), models) for models in patterns], [*patterns.values()], 0)
    return np.where(ran, rng.multivariate_normal([5, 6, 7], TRUTH, len(ran)), NAN)


@pytest.mark.slow
def test_mlmc_from_the_variances_of_its_levels():
    statistic, costs = gacv.Mean.from_partial(LEVELS), [16, 4, 1]
    plan = gacv.search(statistic, costs, algorithm="mlmc", budget=1e4, integer=False)
    giles = np.sqrt(np.array([0.02, 0.1, 3.6]) * [20, 5, 1]).sum() ** 2 / 1e4
    assert plan.variance == pytest.approx(giles, rel=1e-6)
    assert giles == pytest.approx(1.04777e-3, rel=1e-5)


def test_plans_keep_unknown_pairs_apart_also_once_saved(tmp_path):
    plan = gacv.allocate(gacv.MLBLUE(gacv.Mean.from_partial(LEVELS), [16, 4, 1]), budget=1e4)
    used = [group for group, n in zip(plan.estimator.groups, plan.counts, strict=True) if n]
    assert not any({0, 2} <= set(group) for group in used)
    assert plan.variance < 1.04777e-3

    gacv.save_plan(plan, tmp_path / "plan.json")
    assert json.loads((tmp_path / "plan.json").read_text())["version"] == 2
    again = gacv.allocate(gacv.load_plan(tmp_path / "plan.json").estimator, budget=1e4)
    assert again.counts.tolist() == plan.counts.tolist()
    with pytest.raises(ValueError, match="model 0 and model 2 ran together"):
        gacv.combine(runs({(0, 1, 2): 5}), again.estimator.statistic)


def test_nested_runs_give_the_maximum_likelihood_estimate():
    patterns = {(0, 1, 2): 300, (1, 2): 300, (2,): 900}
    table, lower = runs(patterns), np.tril_indices(3)

    def covariance(x):
        factor = np.zeros((3, 3))
        factor[lower] = x[3:]
        return factor @ factor.T

    def deviance(x):
        return -sum(
            stats.multivariate_normal(x[first:3], covariance(x)[first:, first:])
            .logpdf(rows[:, first:])
            .mean()
            * len(rows)
            / len(table)
            for first, rows in enumerate(np.split(table, [300, 600]))
        )

    best = optimize.minimize(deviance, np.r_[5, 6, 7, np.linalg.cholesky(TRUTH)[lower]]).x
    # The two differ by n/(n − 1) in each residual.
    np.testing.assert_allclose(gacv.Mean.from_pilot(table).covariance, covariance(best), rtol=2e-3)


@pytest.mark.parametrize(
    ("patterns", "apart"),
    [
        ({(0, 1): 20_000, (1, 2): 20_000, (2,): 100}, ((0, 2),)),
        ({(0, 1): 20_000, (1, 2): 20_000, (0, 2): 20_000}, ()),
        ({(0, 1): 20_000, (1, 2): 20_000, (0, 1, 2): 2}, ((0, 2),)),
        ({(0, 1): 20_000, (2,): 20_000}, ((0, 2), (1, 2))),
    ],
)
def test_any_pattern_of_holes(patterns, apart):
    statistic = gacv.Mean.from_pilot(runs(patterns))
    assert statistic._apart == apart
    known = np.ones((3, 3), bool)
    for i, j in apart:
        known[i, j] = known[j, i] = False
    np.testing.assert_allclose(np.asarray(statistic.covariance)[known], TRUTH[known], rtol=0.04)


def test_scattered_holes_always_give_a_valid_covariance():
    rng = np.random.default_rng(0)
    for _ in range(60):
        table = rng.uniform(size=(40, 1)) ** np.array([5, 4, 3, 3, 0, 1]) * 10.0 ** np.arange(6)
        table[rng.uniform(size=table.shape) < 0.4] = NAN
        covariance = np.asarray(gacv.Mean.from_pilot(table).covariance)
        assert not covariance[4].any()
        varying = np.delete(np.delete(covariance, 4, 0), 4, 1)
        scale = np.sqrt(np.diag(varying))
        assert np.linalg.eigvalsh(varying / np.outer(scale, scale))[0] > -1e-10


@pytest.mark.parametrize(
    "statistic", [gacv.Variance, gacv.MeanAndVariance, gacv.StandardDeviation(), gacv.CVaR(0.8)]
)
def test_other_statistics_take_holes(statistic):
    full = runs({(0, 1, 2): 40_000})
    table = np.where(np.arange(40_000)[:, None] < np.array([[10_000, 20_000, 40_000]]), full, NAN)
    found, expected = (statistic.from_pilot(x)._blocks().first for x in (table, full))
    scale = np.sqrt(np.diag(expected[0]))
    np.testing.assert_allclose((found - expected)[0] / np.outer(scale, scale), 0, atol=0.06)
    assert statistic.from_pilot(runs({(0, 1): 50, (1, 2): 50}))._apart == ((0, 2),)


def test_more_outputs_than_samples():
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(128, 1, 35))
    table = shared + rng.normal(size=(128, 3, 35)) * np.array([[[0.0], [0.1], [0.3]]])
    pilot = gacv.Mean.from_pilot(table[:32])
    assert pilot.separable
    np.testing.assert_allclose(pilot.covariance[7::35, 7::35], np.cov(table[:32, :, 7].T))
    traced = jax.jit(gacv.Mean.from_pilot)(table[:32])
    np.testing.assert_allclose(traced.covariance, pilot.covariance)

    table[32:, 0] = NAN
    alone = gacv.Mean.from_pilot(table[:, :, 7]).covariance
    np.testing.assert_allclose(gacv.Mean.from_pilot(table).covariance[7::35, 7::35], alone)


def test_nearest_is_the_nearest_with_its_margin():
    scale = np.outer([2, 30, 0.1], [2, 30, 0.1])
    with pytest.warns(UserWarning, match=r"eigenvalue -0\.0206 .* by up to 0\.0") as caught:
        mended = np.asarray(gacv.Mean.nearest(INDEFINITE * scale).covariance) / scale
    assert f"{np.abs(mended - INDEFINITE).max():.3g}" in str(caught[0].message)
    np.testing.assert_allclose(np.diag(mended), 1)

    def matrix(x):
        return np.array([[1, x[0], x[1]], [x[0], 1, x[2]], [x[1], x[2], 1]])

    margin = -np.linalg.eigvalsh(INDEFINITE)[0] / 4
    best = optimize.minimize(
        lambda x: np.sum((matrix(x) - INDEFINITE) ** 2),
        [0.9, 0.9, 0.9],
        constraints={"type": "ineq", "fun": lambda x: np.linalg.eigvalsh(matrix(x))[0] - margin},
        tol=1e-14,
    )
    np.testing.assert_allclose(mended, matrix(best.x), atol=1e-6)
    np.testing.assert_array_equal(gacv.Mean.nearest(TRUTH).covariance, TRUTH)


def test_nearest_mends_entries_that_no_completion_fits():
    r = 0.99
    cycle = np.array([[1, r, NAN, -r], [r, 1, r, NAN], [NAN, r, 1, r], [-r, NAN, r, 1]])
    with pytest.raises(ValueError, match=r"contradict .* Mean\.nearest"):
        gacv.Mean.from_partial(cycle)
    with pytest.warns(UserWarning, match="mended"):
        assert gacv.Mean.nearest(cycle)._apart == ((0, 2), (1, 3))


def test_completion_of_nearly_singular_data():
    covariance = reference.data("navier_stokes")[0][0]
    blanked = covariance.copy()
    for i, j in [(0, 11), (0, 10), (1, 7), (2, 9), (3, 4), (5, 6)]:
        blanked[i, j] = blanked[j, i] = NAN
    completed, known = complete(blanked), ~np.isnan(blanked)
    np.testing.assert_array_equal(completed[known], covariance[known])
    assert np.linalg.eigvalsh(completed)[0] > -1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gacv.Mean.from_partial([[1, 0.5], [0.5, NAN]]), "entries of model 1 alone"),
        (lambda: gacv.Mean.from_partial([[1, 0.5], [0.2, 1]]), "not symmetric"),
        (lambda: gacv.Mean.from_partial([1, NAN]), "square matrix"),
        (lambda: gacv.Mean.nearest([[1, 0], [0, -1]]), "is negative"),
        (lambda: gacv.Mean.nearest([[1, np.inf], [np.inf, 1]]), "not finite"),
        (lambda: jax.jit(gacv.Mean.nearest)(TRUTH), "is traced"),
        (lambda: gacv.Mean.from_pilot(runs({(0,): 9, (1, 2): 9})), "model 0 ran with another"),
        (lambda: gacv.Mean.from_pilot(runs({(0, 1): 9})), "model 2 gave nan .* has 0 value"),
        (lambda: gacv.Mean.from_pilot([[1, 2], [2, np.inf], [0, 1]]), "model 1 gave inf"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
