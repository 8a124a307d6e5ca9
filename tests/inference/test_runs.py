import tracemalloc

import numpy as np
import pytest
from scipy import stats

import groupacv_jax as gacv
from benchmarks.intervals import ENSEMBLES, cases
from groupacv_jax._estimators.base import sample_blocks
from groupacv_jax._inference import Runs
from groupacv_jax._inference.tally import Tally

JUMP = ENSEMBLES["jump"]
COVARIANCE = 1 + np.diag([0.01, 0.04, 0.3])


def batch(rng, samples, models):
    z = rng.normal(size=(samples, 3))
    return np.stack([JUMP.models[model](z) for model in models], axis=1)[:, :, None]


@pytest.mark.parametrize("statistic", [gacv.MeanAndVariance, gacv.Quantile(0.7)], ids=["both", "q"])
def test_the_order_of_arrival_changes_nothing(statistic):
    rng, patterns = np.random.default_rng(0), [(0, 1, 2), (1, 2), (2,), (0, 2), (0, 1, 2), (2,)]
    batches = [(batch(rng, 20 * 4 ** (3 - len(models)), models), models) for models in patterns]
    found = []
    for order in (batches, batches[::-1]):
        runs = Runs(statistic, 3, 1)
        for values, models in order:
            runs.add(values, models)
            if runs.counts[0]:
                runs.pooled()
        result = runs.estimate(runs.pooled())
        found.append(np.append(result.interval(), runs.moments()._blocks().first))
    assert found[0] == pytest.approx(found[1], rel=1e-8)


def test_tallies_merge_to_the_tally_of_all_their_samples():
    values = np.random.default_rng(11).exponential(size=(700, 2, 4, 3)) + 1e3
    values[400:] += 5
    first, second, whole = (Tally.of(v, (0, 1), 2) for v in (*np.split(values, [400]), values))
    assert first.merged(second).scatter == pytest.approx(whole.scatter, rel=1e-9)
    assert whole.split().scatter[3] == pytest.approx(
        699 * np.cov(values[:, :, 3].reshape(700, 6).T)
    )


@pytest.mark.parametrize("name", ["variance", "sd", "quantile 0.9"])
def test_millions_of_cheap_runs_count_and_take_little_memory(name):
    rng, case = np.random.default_rng(1), cases("wave")[name]
    runs = Runs(case.statistic, 2, 1)
    z = rng.normal(size=(3000, 1, 1))
    runs.add(np.hstack([z, 2 * z + 1e4]))
    runs.pooled()
    tracemalloc.start()
    for _ in range(100):
        runs.add(2 * rng.normal(size=(10_000, 1, 1)) + 1e4, (1,))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    result = runs.estimate(runs.pooled())
    assert held < 2e6 and result.evaluations.tolist() == [3000, 1_003_000]
    alone = gacv.combine(z, case.statistic)
    assert abs(result.value - case.truth) < 4 * result.standard_error < 0.4 * alone.standard_error


def test_moments_come_from_all_runs_whatever_their_holes():
    rng, runs = np.random.default_rng(2), Runs(gacv.Mean, 4, 1)
    for models, samples in {(0, 1, 2): 5, (0, 1): 3000, (1, 2): 5000, (0, 2): 3000}.items():
        values = rng.multivariate_normal(np.zeros(3), COVARIANCE, samples)
        runs.add(values[:, models, None], models)
    C = np.asarray(runs.moments().covariance)
    assert np.diag(C)[:3] == pytest.approx(np.diag(COVARIANCE), rel=0.06)
    assert C[0, 0] + C[1, 1] - 2 * C[0, 1] == pytest.approx(0.05, rel=0.1)
    assert not C[3, :3].any() and np.linalg.eigvalsh(C)[0] > 0


@pytest.mark.parametrize("statistic", [gacv.Mean, gacv.StandardDeviation()], ids=["mean", "sd"])
def test_a_field_is_estimated_point_by_point(statistic):
    tables = [JUMP.table((12, 30, 90), seed) for seed in range(3)]
    field = np.tile(np.stack([*tables, 0 * tables[0]], axis=2), 150)
    runs = Runs(statistic, 3, (150, 4))
    runs.add(field)
    result, each = runs.estimate(runs.pooled()), [gacv.combine(t, statistic) for t in tables]
    assert result.value[-1] == pytest.approx([*(one.value for one in each), 0])
    assert result.interval()[1][-1] == pytest.approx([*(one.interval()[1] for one in each), 0])
    assert result.covariance is None and "600 targets in all" in repr(result)
    assert runs.moments()._layout[2:4] == (600, 1)


def test_a_plan_s_weights_leave_a_probability_unbiased_after_a_poor_pilot():
    rng = np.random.default_rng(3)
    moments = gacv.Probability(above=0.5).from_pilot(batch(rng, 8, (0, 1, 2)))
    estimator, counts = gacv.GMF(moments, JUMP.costs, [0, 1]), np.array([20, 60, 200])
    fits = []
    for _ in range(150):
        runs = Runs(moments, 3, 1)
        for block in sample_blocks(estimator, counts):
            runs.add(batch(rng, block.size, block.models), block.models)
        fits.append(runs.weighted(estimator, counts))
    errors = np.array([fit.value[0] for fit in fits]) - stats.norm.sf(0.5)
    assert abs(errors.mean()) < 3.5 * stats.sem(errors)
    assert 0.75 < np.mean([fit.variance for fit in fits]) / np.mean(errors**2) < 2
