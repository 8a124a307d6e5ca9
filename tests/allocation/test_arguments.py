"""Bad requests: an error that names the conflict, or a status under `jit`."""

import jax
import numpy as np
import pytest

import groupacv_jax as gacv
from groupacv_jax import Status, problems
from groupacv_jax._allocation.arguments import read_request
from groupacv_jax._allocation.rules import status_of
from groupacv_jax._allocation.scope import Scope

E = problems.monomial(powers=(3, 2, 1))
COSTS = [1.0, 0.1, 0.01]
MEAN = gacv.MLBLUE(gacv.Mean(E.covariance), COSTS)
VARIANCE = gacv.MLBLUE(gacv.Variance(E.covariance, E.W), COSTS)
CHAIN = gacv.MLBLUE(gacv.Mean(E.covariance), COSTS, [(0, 1), (1,)])
PER_OUTPUT = gacv.MLBLUE(gacv.Mean.per_output([E.covariance, E.covariance]), COSTS)


def mixed(outputs):
    outputs = np.array(outputs, dtype=float)
    covariance = np.kron(E.covariance, outputs @ outputs.T)
    return gacv.MLBLUE(gacv.Mean(covariance, len(outputs)), COSTS)


@pytest.mark.parametrize(
    ("estimator", "arguments", "message"),
    [
        (MEAN, dict(budget=None), "not neither"),
        (MEAN, dict(target_variance=0.1), "not both"),
        (MEAN, dict(budget=None, target_variance=0.0), "target_variance is 0"),
        (MEAN, dict(budget=None, target_variance=np.inf), "target_variance is inf"),
        (MEAN, dict(budget=None, target_variance=[1, 2]), "has 1 target"),
        (PER_OUTPUT, dict(budget=None, target_variance=[1, 2], target_weights=[1, 2]), "no effect"),
        (MEAN, dict(objective="sum"), "objective must be"),
        (PER_OUTPUT, dict(target_weights=[1]), "has 2 target"),
        (PER_OUTPUT, dict(target_weights=[0, 0]), "must be positive"),
        (PER_OUTPUT, dict(target_weights=[1, -1]), "not negative"),
        (PER_OUTPUT, dict(objective="logdet"), "Mean.per_output"),
        (mixed([[1, 0], [0, 1], [0, 3]]), dict(objective="logdet"), "output 2 repeats output 1\\."),
        (mixed([[1, 0], [0, 1], [1, 1]]), dict(objective="logdet"), "combination of outputs 0, 1"),
        (mixed([[1], [0]]), dict(objective="logdet"), "output 1 is constant"),
        (MEAN, dict(min_evaluations=[1, 2]), "there are 3 models"),
        (MEAN, dict(min_evaluations={3: 1}), "out of range"),
        (MEAN, dict(max_evaluations={1: -1}), r"max_evaluations\[1\] is -1"),
        (MEAN, dict(min_evaluations={1: np.inf}), r"min_evaluations\[1\] is inf"),
        (MEAN, dict(min_evaluations={1: 5}, max_evaluations={1: 4}), "4 runs of model 1, but min"),
        (MEAN, dict(min_evaluations={1: 4.2}, max_evaluations={1: 4.8}), "4 runs of model 1"),
        (MEAN, dict(max_evaluations={0: 0}), "0 runs of model 0"),
        (VARIANCE, dict(max_evaluations={0: 1}), "a variance calls for at least 2"),
        (VARIANCE, dict(budget=1.5), "budget is 1.5.*a variance"),
        (MEAN, dict(min_evaluations={0: 11}), "budget is 10.*min_evaluations.*cost 11"),
        (MEAN, dict(paid={(0, 1, 2): 10}), "budget is 10.*paid.*cost 11.1"),
        (MEAN, dict(paid={(1, 0): 3}, max_evaluations={1: 2}), "but paid calls for at least 3"),
        (MEAN, dict(paid=[1, 2]), "takes 7 counts"),
        (MEAN, dict(paid={0: 1.5}), "whole number"),
        (CHAIN, dict(paid={(0,): 1}), "which the estimator lacks"),
        (MEAN, dict(paid={(0, 1): 1}, incompatible=[(1, 0)]), r"group \(0, 1\).*incompatible"),
        (MEAN, dict(incompatible=[(0, 3)]), "not a pair"),
        (MEAN, dict(incompatible=[(1, 1)]), "repeats a model"),
        (MEAN, dict(incompatible=(0, 1)), "sequence of sequences"),
        (CHAIN, dict(incompatible=[(0, 1)]), "Model 0 must run.*incompatible"),
        (CHAIN, dict(max_evaluations={1: 0}), "Model 0 must run.*max_evaluations bars"),
        (CHAIN, dict(min_evaluations={2: 1}), "Model 2 must run.*no group"),
    ],
)
def test_a_bad_request_is_refused_by_name(estimator, arguments, message):
    with pytest.raises(ValueError, match=message):
        gacv.allocate(estimator, **{"budget": 10.0} | arguments)


def test_limits_by_name_and_by_position_agree():
    named = read_request(Scope.of(MEAN), budget=10, max_evaluations={1: 4.5}, paid={(2, 1): 3})
    listed = read_request(
        Scope.of(MEAN), budget=10, max_evaluations=[None, 4, np.inf], paid=[0, 0, 0, 0, 0, 3, 0]
    )
    np.testing.assert_equal(
        jax.tree.leaves(jax.device_get(named)), jax.tree.leaves(jax.device_get(listed))
    )


def test_traced_conflicts_get_a_status():
    def screened(least, most, weight):
        estimator = mixed([[1], [2]])
        request = read_request(
            Scope.of(estimator),
            budget=10.0,
            objective="logdet",
            target_weights=[1.0, weight],
            min_evaluations={0: least},
            max_evaluations={0: most},
        )
        return status_of(Scope.of(estimator), request)

    cases = {
        (2, 3, 0): Status.ok,
        (4, 3, 0): Status.conflicting_constraints,
        (11, 20, 0): Status.budget_too_small,
        (np.nan, 3, 0): Status.bad_request,
        (2, 3, -1): Status.bad_request,
        (2, 3, 1): Status.singular_targets,
    }
    statuses = jax.jit(jax.vmap(screened))(*np.array(list(cases), dtype=float).T)
    for i, expected in enumerate(cases.values()):
        assert (statuses == expected)[i]
