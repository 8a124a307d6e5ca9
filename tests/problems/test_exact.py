import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from groupacv_jax import problems


def centred_moment(*powers):
    """E of the product of (x^p − E x^p) over the powers, in rational arithmetic."""
    terms = [(Fraction(1), 0)]
    for p in powers:
        terms = [(c, n + p) for c, n in terms] + [(-c / (p + 1), n) for c, n in terms]
    return sum(c / (n + 1) for c, n in terms)


@pytest.mark.parametrize("powers", [(5, 4, 3, 2, 1), (3,), (100, 1, 7)])
def test_monomial_moments_match_rational_arithmetic(powers):
    ensemble = problems.monomial(powers=powers)

    def table(entry):
        return [[float(entry(a, b)) for b in powers] for a in powers]

    m = centred_moment
    assert_allclose(ensemble.means, [1 / (p + 1) for p in powers], rtol=1e-10)
    assert_allclose(ensemble.covariance, table(m), rtol=1e-10)
    assert_allclose(ensemble.B, table(lambda a, b: m(a, b, b)), rtol=1e-10, atol=1e-16)
    assert_allclose(ensemble.W, table(lambda a, b: m(a, a, b, b) - m(a, a) * m(b, b)), rtol=1e-10)


def test_monomial_defaults_are_the_papers():
    ensemble = problems.monomial()
    assert ensemble.costs.tolist() == [1, 0.1, 0.01, 0.001, 0.0001]
    deviations = np.sqrt(np.diag(ensemble.covariance))
    # The last row of the ACV paper's Table 2.2, which was sampled.
    assert_allclose(
        ensemble.covariance[4] / deviations / deviations[4],
        [0.820633, 0.865941, 0.916385, 0.968153, 1],
        atol=5e-4,
    )


def test_tunable_covariance_and_its_derivative_match_table_4_1():
    def table(theta1):
        angles = np.array([math.pi / 2, theta1, math.pi / 6])
        p = np.array([5, 3, 1])
        scale = np.sqrt(np.outer(2 * p + 1, 2 * p + 1)) / (np.add.outer(p, p) + 1)
        return scale * np.cos(np.subtract.outer(angles, angles))

    def covariance(theta1):
        return problems.tunable(theta1).covariance

    assert_allclose(covariance(0.9), table(0.9), rtol=1e-13)
    value, slope = jax.jit(jax.vmap(lambda t: jax.jvp(covariance, (t,), (1.0,))))(np.array([0.9]))
    assert_allclose(value[0], table(0.9), rtol=1e-13)
    assert_allclose(slope[0], (table(0.9 + 1e-6) - table(0.9 - 1e-6)) / 2e-6, atol=1e-8)


@pytest.mark.parametrize("make", [problems.monomial, problems.tunable, problems.multi_output])
def test_moments_match_sampling_the_models(make):
    ensemble, n = make(), 100_000

    @jax.jit
    def run(key):
        inputs = ensemble.sampler(key, n)
        return jnp.stack([model(inputs) for model in ensemble.models], axis=1)

    values = np.asarray(run(jax.random.key(0)))
    size, q = len(ensemble.models), ensemble.outputs
    assert values.shape == ((n, size) if q == 1 else (n, size, q))
    f = values.reshape(n, -1) - ensemble.means
    pairs = [(m * q + i, m * q + j) for m in range(size) for i in range(q) for j in range(i + 1)]
    g = np.stack([f[:, a] * f[:, b] - ensemble.covariance[a, b] for a, b in pairs], axis=1)
    for left, right, exact in [
        (np.ones((n, 1)), f, 0.0),
        (f, f, ensemble.covariance),
        (f, g, ensemble.B),
        (g, g, ensemble.W),
    ]:
        sampled = left.T @ right / n
        error = np.sqrt(((left**2).T @ right**2 / n - sampled**2) / n)
        assert np.all(np.abs(sampled - exact) < 4.5 * error)


def test_multi_output_has_its_closed_form_means_and_full_rank():
    ensemble = problems.multi_output()
    exact = (1 - math.exp(-1)) * np.array([math.sin(2), 1 - math.cos(2)]) / 2
    assert_allclose(ensemble.means[[0, 1, 4, 5]], [*exact, 0.5, 1.0], rtol=1e-14)
    joint = np.block([[ensemble.covariance, ensemble.B], [ensemble.B.T, ensemble.W]])
    assert np.linalg.matrix_rank(joint) == 15


@pytest.mark.parametrize("make", [problems.monomial, problems.tunable, problems.multi_output])
def test_a_second_call_gives_the_same_functions_and_moments_in_single_precision_too(make):
    first = make()
    with jax.enable_x64(False):
        second = make()
    assert (first.models, first.sampler) == (second.models, second.sampler)
    for name in ("costs", "means", "covariance", "W", "B"):
        np.testing.assert_array_equal(getattr(second, name), getattr(first, name), strict=True)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (problems.monomial, {"powers": ()}, "`powers` must be a non-empty"),
        (problems.monomial, {"powers": 3}, "`powers` must be a non-empty"),
        (problems.monomial, {"powers": (2.5, 1)}, "`powers` takes whole numbers"),
        (problems.monomial, {"powers": (2, 0)}, "`powers` takes whole numbers"),
        (problems.monomial, {"costs": (1, 0.1)}, "one cost per model"),
        (problems.multi_output, {"costs": (1, 0.1, 0)}, "`costs` must be positive"),
        (problems.tunable, {"theta1": np.ones(2)}, "`theta1` must be one angle"),
        (problems.tunable, {"theta2": math.nan}, "`theta2` must be a finite"),
    ],
)
def test_bad_arguments_are_named(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        make(**arguments)
