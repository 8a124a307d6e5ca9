import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_array_equal
from scipy import stats

from groupacv_jax import problems


def draw(scenario):
    many = jax.jit(lambda key: jax.vmap(scenario)(jax.random.split(key, 4000)))
    return map(np.asarray, many(jax.random.key(0)))


def follows(values, distribution):
    return stats.kstest(values.ravel(), distribution.cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", reference.WAVE_MODELS)
def test_elastic_wave_is_the_published_table(name):
    covariance, costs = reference.ensemble(name)
    models = None if name == "elastic_wave" else reference.WAVE_MODELS[name]
    scenario = problems.elastic_wave(models=models)
    assert_array_equal(scenario.covariance, covariance)
    assert_array_equal(scenario.costs, costs)


def test_lkj_scenarios_have_the_papers_distributions():
    covariance, costs = draw(problems.lkj_scenario)
    variances = np.einsum("nii->ni", covariance)
    correlation = covariance / np.sqrt(variances[:, :, None] * variances[:, None, :])
    assert_array_equal(covariance, covariance.transpose(0, 2, 1))
    assert np.linalg.eigvalsh(correlation).min() > 0
    assert np.all(variances[:, 0] == 1) and np.all(costs[:, 0] == 1)
    assert follows(variances[:, 1:], stats.uniform(0.1, 1.4))
    assert follows(costs[:, 1:], stats.loguniform(1e-6, 1))
    # Under LKJ(1) in d dimensions each correlation is Beta(d/2, d/2) on (−1, 1), and each partial
    # correlation given all the rest is uniform.
    assert follows(correlation[:, *np.triu_indices(5, 1)], stats.beta(2.5, 2.5, -1, 2))
    precision = np.linalg.inv(correlation)
    partial = precision[:, 0, 4] / np.sqrt(precision[:, 0, 0] * precision[:, 4, 4])
    assert follows(partial, stats.uniform(-1, 2))


def test_close_scenarios_are_hierarchies_of_close_models():
    covariance, costs = draw(problems.close_scenario)
    assert_array_equal(covariance, covariance.transpose(0, 2, 1))
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert np.all(np.einsum("nii->ni", covariance) == 1) and np.all(costs[:, 0] == 1)
    assert np.all(np.diff(covariance[:, 0]) < 0) and np.all(np.diff(costs) < 0)
    assert follows(costs[:, 1:], stats.loguniform(0.01, 1))
    assert np.mean(covariance[:, *np.triu_indices(5, 1)] > 0.8) > 0.95


@pytest.mark.parametrize("scenario", [problems.close_scenario, problems.lkj_scenario])
@pytest.mark.parametrize("size", [1, 2, 12])
def test_any_number_of_models(scenario, size):
    shapes = jax.eval_shape(lambda: scenario(jax.random.key(0), size))
    assert (shapes.covariance.shape, shapes.costs.shape) == ((size, size), (size,))


def test_bad_arguments_are_named():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match="`num_models` takes whole numbers of at least 1"):
        problems.close_scenario(key, 0)
    with pytest.raises(ValueError, match="static argument"):
        jax.jit(problems.lkj_scenario)(key, 5)
    with pytest.raises(ValueError, match="`models` takes whole numbers from 0 to 9"):
        problems.elastic_wave(models=[0, 10])
