"""By default every plan starts with optax's steps, and depends on where they lead."""

import contextlib

import jax
import numpy as np
import optax
import pytest

import groupacv_jax as gacv

# No other test plans for these shapes, so the programs are traced here, around the stand-in.
PROBLEM = gacv.problems.monomial(powers=(6, 5, 4, 3, 2, 1), costs=0.2 ** np.arange(6))
MEAN, COSTS, GROUPS = gacv.Mean(PROBLEM.covariance), PROBLEM.costs, gacv.saob_groups(6, 2)
REQUEST = {"budget": 1000.0, "integer": False}
ROUTES = {
    "independent": lambda: gacv.allocate(gacv.MLBLUE(MEAN, COSTS, GROUPS), **REQUEST),
    "nested": lambda: gacv.allocate(gacv.NestedGroupACV(MEAN, COSTS, GROUPS), **REQUEST),
    "search": lambda: gacv.search(MEAN, COSTS, algorithm="acvmfu", **REQUEST),
}


@pytest.mark.parametrize("route", ROUTES)
def test_the_default_takes_optax_steps_and_uses_their_result(route, monkeypatch):
    moves, spoiled, apply_updates = [], False, optax.apply_updates

    def on_host(updates):
        moves.append(np.nanmax(np.abs(updates), initial=0))
        return np.full_like(updates, np.nan) if spoiled else updates

    def watched(logs, updates):
        updates = jax.pure_callback(on_host, updates, updates, vmap_method="broadcast_all")
        return apply_updates(logs, updates)

    monkeypatch.setattr(optax, "apply_updates", watched)
    plan = ROUTES[route]()
    assert plan.ok and max(moves) > 0.1

    spoiled, without = True, np.inf
    with contextlib.suppress(ValueError):
        without = ROUTES[route]().variance
    assert not without <= plan.variance * 1.01
