import subprocess
import sys

import jax
import numpy as np
import pytest

import groupacv_jax as gacv

GOOD = np.array([[1.0, 0.5], [0.5, 2.0]])
INDEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gacv.Mean(np.ones((2, 3))), "covariance must be a square"),
        (lambda: gacv.Mean([1.0, 2.0]), "covariance must be a square"),
        (lambda: gacv.Mean([[1, 2], [3]]), "covariance must be real numbers"),
        (lambda: gacv.Mean(GOOD * 1j), "covariance must be real numbers"),
        (lambda: gacv.Mean([[1, 0.5], [0.4, 1]]), "covariance is not symmetric"),
        (lambda: gacv.Mean([[1e-20, 5e-21], [0, 1e-20]]), "covariance is not symmetric"),
        (lambda: gacv.Mean([[1, np.nan], [np.nan, 1]]), r"not finite: entry \[0, 1\]"),
        (lambda: gacv.Mean([[np.inf, 0], [0, 1]]), "covariance is not finite"),
        (lambda: gacv.Mean([[1, 2], [2, 1]]), "covariance is indefinite"),
        (lambda: gacv.Mean([[1, 0], [0, -1e-3]]), "is negative"),
        (lambda: gacv.Mean([[1, 0.1], [0.1, 0]]), "covariance is indefinite"),
        (lambda: gacv.Mean(INDEFINITE), "eigenvalue -0.8"),
        (lambda: gacv.Mean(np.eye(3), outputs=2), "not a multiple of outputs=2"),
        (lambda: gacv.Mean(GOOD, precision="half"), "precision must be"),
        (lambda: gacv.Mean(GOOD, known_means={0: 1.0}), "known_means names model 0"),
        (lambda: gacv.Mean(GOOD, known_means={2: 1.0}), "known_means names model 2"),
        (lambda: gacv.Mean(GOOD, known_means={1: np.nan}), r"known_means\[1\]"),
        (lambda: gacv.Mean(GOOD, known_means={1: [1, 2]}), r"known_means\[1\] has shape"),
        (lambda: gacv.Mean.per_output(GOOD), "one square matrix per output"),
        (lambda: gacv.Mean.per_output([GOOD, -GOOD]), r"covariances\[1\] is indefinite"),
        (lambda: gacv.Mean.from_pilot(np.eye(5)), "too few samples: 5, where 5 models need"),
        (lambda: gacv.Mean.from_pilot(np.arange(9.0)), r"\(samples, models\)"),
        (lambda: gacv.Mean.from_pilot([[1, 2], [2, np.nan], [0, 1]]), "model 1 gave nan"),
        (lambda: gacv.Variance(GOOD, np.eye(3)), "W has shape"),
        (lambda: gacv.Variance(GOOD, -GOOD), "W is indefinite"),
        (lambda: gacv.Variance(np.diag([1.0, 0.0]), np.eye(2)), "variance is zero"),
        (lambda: gacv.Variance(GOOD, GOOD, known_variances={1: -1.0}), "not negative"),
        (lambda: gacv.MeanAndVariance(GOOD, GOOD, np.ones(2)), "B has shape"),
        (lambda: gacv.MeanAndVariance(GOOD, GOOD, 3 * GOOD), "No distribution has such moments"),
    ],
)
def test_errors_name_the_argument_and_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_traced_faults_give_nan_in_that_scenario_alone():
    good = np.eye(3) + 1
    covariances = np.stack([good, INDEFINITE, good * np.nan, np.triu(good), good])

    def variance(covariance):
        return gacv.MLBLUE(gacv.Mean(covariance), [1, 0.1, 0.1], [(0, 1, 2)]).variance([4])

    np.testing.assert_allclose(jax.jit(jax.vmap(variance))(covariances), [0.5, *[np.nan] * 3, 0.5])


def test_without_64_bits_the_error_gives_the_line_to_add():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r'jax.config.update\("jax_enable_x64", True\)'):
            gacv.Mean(GOOD)
        assert gacv.Mean(GOOD, precision="single").covariance.dtype == np.float32


def test_importing_changes_no_setting_and_starts_no_backend():
    program = (
        "import sys, jax; before = dict(jax.config.values); import groupacv_jax\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'matplotlib', 'distributed', 'umbridge'} & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 2); assert len(jax.devices('cpu')) == 2"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
