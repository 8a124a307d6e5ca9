"""Independent answers for the tests: explicit sets of samples, and replicated sampling."""

import numpy as np
import pytest

import groupacv_jax as gacv


def random_covariance(rng, size, spread=1.0):
    factor = rng.normal(size=(size, size + 2)) * spread + rng.normal(size=(1, size + 2))
    return factor @ factor.T / size


def random_costs(rng, size):
    return np.concatenate([[1.0], 10 ** rng.uniform(-2.5, -0.2, size - 1)])


def blue_variance(covariance, groups, counts):
    """Equation (42) as it is written, for a well-conditioned covariance."""
    information = np.zeros_like(covariance)
    for group, count in zip(groups, counts, strict=True):
        block = np.ix_(group, group)
        information[block] += count * np.linalg.inv(covariance[block])
    used = np.flatnonzero(np.diag(information))
    return np.linalg.inv(information[np.ix_(used, used)])[0, 0]


def replicated_estimates(values, groups, sets, kind="mean"):
    """Each group's sample statistics, stacked. `values` is (replications, samples, models, q)."""
    rows, columns = np.tril_indices(values.shape[3])
    stacked = []
    for group, samples in zip(groups, sets, strict=True):
        for model in group:
            own = values[:, list(samples), model]
            if kind in ("mean", "both"):
                stacked.append(own.mean(axis=1))
            if kind in ("variance", "both"):
                own = own - own.mean(axis=1, keepdims=True)
                stacked.append(
                    (own[..., rows] * own[..., columns]).sum(axis=1) / (len(samples) - 1)
                )
    return np.concatenate(stacked, axis=1)


def assert_covariance_matches(estimates, predicted):
    """Every entry must lie within five of its own standard errors."""
    centred = estimates - estimates.mean(axis=0)
    n = len(centred)
    observed = centred.T @ centred / n
    error = np.sqrt(((centred**2).T @ centred**2 / n - observed**2) / n)
    assert np.all(np.abs(observed - np.asarray(predicted)) <= 5 * error)
    assert np.median(np.diag(error) / np.diag(observed)) < 0.03


def monomial_values(rng, replications, samples, powers=(5, 4, 3, 2, 1)):
    x = rng.random((replications, samples, 1, 1))
    return x ** np.array(powers)[:, None]


def plan_with(estimator, counts):
    """A plan with these counts, which no solver has to be compiled for."""
    counts = np.asarray(counts)
    variance = np.asarray(estimator.variance(counts))
    evaluations = np.asarray(estimator.evaluations(counts)).astype(int)
    return gacv.Plan(
        counts=counts,
        evaluations=evaluations,
        variance=variance,
        cost=np.asarray(evaluations @ np.asarray(estimator.costs)),
        relaxed_counts=counts.astype(float),
        relaxed_variance=variance,
        objective=variance.sum(),
        lower_bound=None,
        ok=np.True_,
        status=gacv.Status.ok,
        estimator=estimator,
    )


def consecutive(sizes):
    ends = np.cumsum(sizes)
    return [range(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def approx(expected, **tolerance):
    """`pytest.approx` for JAX scalars, with no absolute tolerance unless one is given."""
    return pytest.approx(
        float(expected), **({"rel": 1e-6, "abs": 0} if "abs" not in tolerance else {}) | tolerance
    )
