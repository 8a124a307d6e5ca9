"""One three-model ensemble for all these tests, so that each solver compiles once."""

import collections
import threading

import jax
import numpy as np
import pytest

import groupacv_jax as gacv


@pytest.fixture(scope="session")
def problem():
    return gacv.problems.monomial(powers=(5, 4, 3), costs=(1.0, 0.1, 0.01))


@pytest.fixture
def run(problem):
    """`estimate` on that ensemble, with any argument replaced."""

    def run(models=problem.models, sampler=problem.sampler, *, seed=0, **options):
        if "plan" not in options:
            options = {"costs": problem.costs, "budget": 60.0} | options
        return gacv.estimate(models, sampler, **({"key": jax.random.key(seed)} | options))

    return run


class Watched:
    """Models that log what they are called with. `before(model, inputs)` may raise."""

    def __init__(self, models, before=None):
        self.inputs, self.sizes = collections.defaultdict(list), collections.defaultdict(list)
        self.models = [self._watch(index, model) for index, model in enumerate(models)]
        self._before, self._lock = before, threading.Lock()

    def _watch(self, index, model):
        def watched(inputs):
            if self._before:
                self._before(index, inputs)
            with self._lock:
                self.inputs[index] += inputs[:, 0].tolist()
                self.sizes[index].append(len(inputs))
            return model(inputs)

        return watched

    @property
    def runs(self):
        return [len(self.inputs[index]) for index in range(len(self.models))]

    @property
    def repeats(self):
        return sum(len(seen) - len(set(seen)) for seen in self.inputs.values())

    def table(self, models):
        """The runs as `combine` takes them, rebuilt from the log of one-dimensional inputs."""
        x = np.unique(np.concatenate(list(self.inputs.values())))
        columns = [model(x[:, None]) for model in models]
        for index, column in enumerate(columns):
            column[~np.isin(x, self.inputs[index])] = np.nan
        return np.stack(columns, axis=1)


@pytest.fixture
def watch(problem):
    return lambda models=problem.models, before=None: Watched(models, before)
