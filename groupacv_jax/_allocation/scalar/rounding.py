"""Whole counts, by a beam search.

The costliest groups get only a few samples, so their rounding matters most. Each round settles
the costliest group still in use at its floor and at its ceiling, solves again for the rest, and
keeps the best branches. Inside the search, arrays have an axis of branches before the lanes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .lanes import contract, highest
from .newton import NEGLIGIBLE, Point, Problem, finish, one_run
from .projectors import Projectors
from .start import warm_up

BEAM = 2
#: The search chooses among this many groups per model. An optimum uses about one.
GROUPS_PER_MODEL = 4


class Menu(NamedTuple):
    """The groups to choose from."""

    P: Projectors
    costs: Float[Array, "groups *lanes"]
    holds: Bool[Array, "models groups *lanes"]


class _Branches(NamedTuple):
    held: Float[Array, "groups branches lanes"]
    open: Bool[Array, "groups branches lanes"]
    #: The relaxed counts of the open groups that are in use, and zero for the others.
    counts: Float[Array, "groups branches lanes"]
    #: The variance with those counts. It is infinite for a branch that leads nowhere.
    variance: Float[Array, "branches lanes"]


def groups_in_use(point: Point, delicate: Bool[Array, "*lanes"]) -> Bool[Array, "groups *lanes"]:
    """The groups whose share, rather than whose slack, stays as the gap closes.

    Nearly repeated models make a scenario `delicate`: a minute share can then be essential, since
    it reveals their difference, so every group with little slack counts.
    """
    slack = point.s / point.dual[-1:]
    return (point.x > 0.01 * slack) | (delicate[None] & (slack < 0.02))


def whole_counts(
    menu: Menu,
    model_costs: Float[Array, "models lanes"],
    budget: Float[Array, " lanes"],
    relaxed: Float[Array, "groups lanes"],
    in_use: Bool[Array, "groups lanes"],
    delicate: Bool[Array, " lanes"],
) -> tuple[Float[Array, "groups lanes"], Projectors, Float[Array, "menu lanes"]]:
    """The best whole counts found from the `relaxed` ones; and a few groups that hold them all."""
    budget = _spendable(budget, menu.costs, in_use)
    # An interior point gives larger shares to the groups that come closer to being worth using.
    # The cheapest group with model 0 is always on the menu, so that some plan exists.
    cheapest = highest(jnp.where(menu.holds[0], -menu.costs, -jnp.inf))
    merit = jnp.where(cheapest, jnp.inf, relaxed * menu.costs)
    chosen = lax.top_k(merit.T, min(GROUPS_PER_MODEL * len(model_costs), len(merit)))[1].T
    short = Menu(*(_take(array, chosen) for array in menu))
    start = _take(jnp.where(in_use | _for_model_zero(relaxed, menu.holds[0]), relaxed, 0), chosen)
    whole = _search(short, model_costs, budget, start, delicate)
    # Should every branch fail, fall back on the cheapest group, which the menu lists first.
    fallback = jnp.maximum(jnp.floor(budget / short.costs[0] * (1 - 1e-6)), 1)
    whole = whole.at[0].add(jnp.where(jnp.any(whole > 0, axis=0), 0, fallback))
    counts = jnp.put_along_axis(jnp.zeros_like(relaxed), chosen, whole, axis=0, inplace=False)
    return counts, short.P, whole


def _for_model_zero(counts: Array, candidates: Array) -> Bool[Array, "groups *lanes"]:
    """The group that most nearly runs model 0, whose share of a large budget can be minute."""
    return highest(jnp.where(candidates, counts, 0)) & candidates


def _spendable(budget: Array, costs: Array, in_use: Array) -> Float[Array, " lanes"]:
    """Keep back the rounding error of a sum of costs, where that forgoes a negligible sample.

    Costs such as 1, 0.1 and 0.01 spend a budget to the last digit, and whether the total then
    exceeds it depends on the order of summation.
    """
    negligible = in_use & (costs < 1e-4 * budget[None]) & (costs * 1024 % 1 != 0)
    margin = 8 * float(jnp.finfo(costs.dtype).eps)
    return jnp.where(negligible.any(0) & (in_use.sum(0) > 1), budget * (1 - margin), budget)


def _take(array: Array, indices: Array) -> Array:
    """Lane by lane, the given entries of the axis before the lanes."""
    indices = indices[(None,) * (array.ndim - 2)]
    return jnp.take_along_axis(
        array, indices, axis=-2, mode="promise_in_bounds", wrap_negative_indices=False
    )


def _search(
    menu: Menu,
    model_costs: Float[Array, "models lanes"],
    budget: Float[Array, " lanes"],
    relaxed: Float[Array, "groups lanes"],
    delicate: Bool[Array, " lanes"],
) -> Float[Array, "groups lanes"]:
    P, costs, holds = (array[..., None, :] for array in menu)
    model_costs, budget = model_costs[:, None], budget[None]
    eps = float(jnp.finfo(costs.dtype).eps)
    tolerance = jnp.where(delicate, 1e-11, 1e-8).astype(costs.dtype)[None] + 200 * eps

    def twice(array: Array) -> Array:
        return jnp.concatenate([array, array], axis=-2)

    def within(counts: Array, money: Array) -> Array:
        """Whatever the solver's error, the floor of any one count must be affordable."""
        most = (money - 8 * eps * budget)[None] / costs
        return jnp.minimum(counts, jnp.maximum(most, 0.5))

    def branch(old: _Branches) -> _Branches:
        chosen = highest(jnp.where(old.counts > 0, costs, 0)) & (old.counts > 0)
        floor = jnp.floor(old.counts)
        held = jnp.concatenate([jnp.where(chosen, floor + up, old.held) for up in (0, 1)], axis=1)
        unfinished = jnp.any(chosen, axis=0)
        alive = jnp.isfinite(old.variance)
        alive = jnp.concatenate([alive, alive & unfinished])

        runs = contract(holds.astype(held.dtype), held[None], 1)
        spent = contract(runs, model_costs, 0)
        left = budget - spent
        still = twice(old.open & ~chosen & unfinished[None])
        still &= costs <= (left + 2 * eps * budget)[None]
        alive &= (spent <= budget) & ((runs[0] > 0) | jnp.any(still & holds[0], axis=0))
        reach = jnp.where(still, jnp.maximum(left[None] / costs, 1), 0)
        b = jnp.where(runs[:1] > 0, 1, one_run(reach * (1 + 64 * eps), holds[0]))
        problem = Problem(P, reach, b, held)

        shares = jnp.where(still, twice(old.counts * costs), 0) + 1e-9 * budget[None]
        shares, at = warm_up(problem, shares, 0)
        # Money that nothing useful is left for stays unspent.
        useful = jnp.sum(shares * reach * at.gains, axis=0) > NEGLIGIBLE * at.variance
        free = alive & (useful | (runs[0] == 0))
        point, length = finish(problem, shares, at, tolerance, free)
        variance = jnp.where(free, point.dual[0] / length, at.variance)
        counts = within(reach * point.x, left)
        in_use = groups_in_use(point, delicate[None]) | _for_model_zero(
            counts, holds[0] & (runs[:1] == 0)
        )
        counts = jnp.where(in_use & free[None], counts, 0)
        new = _Branches(held, still, counts, jnp.where(alive, variance, jnp.inf))
        best = jnp.argsort(new.variance, axis=0)[:BEAM]
        return _Branches(*(_take(array, best) for array in new))

    shape = (len(costs), BEAM, costs.shape[-1])
    counts = jnp.broadcast_to(within(relaxed[:, None], budget), shape)
    variance = jnp.full(shape[1:], jnp.inf, costs.dtype).at[0].set(0)
    start = _Branches(jnp.zeros_like(counts), jnp.ones(shape, bool), counts, variance)
    end = lax.while_loop(lambda branches: jnp.any(branches.counts[:, 0] > 0), branch, start)
    return jnp.where(jnp.isfinite(end.variance[:1]), end.held[:, 0], 0)
