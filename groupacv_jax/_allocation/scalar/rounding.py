"""Whole counts, by a beam search.

The costliest groups get only a few samples, so their rounding matters most. Each round settles
the costliest group still in use at its floor and at its ceiling, solves again for the rest, and
keeps the best branches. Inside the search, each branch of each scenario has a lane of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .lanes import highest
from .newton import NEGLIGIBLE, Point, Problem, finish, one_run
from .projectors import Projectors
from .start import warm_up

#: The branches that are kept: see `_survivors`.
BEAM = 2
#: The search chooses among this many groups per model. An optimum uses about one.
GROUPS_PER_MODEL = 3


class Menu(NamedTuple):
    """The groups to choose from."""

    P: Projectors
    costs: Float[Array, "groups *lanes"]
    holds: Bool[Array, "models groups *lanes"]


class _Branches(NamedTuple):
    held: Float[Array, "groups branches"]
    open: Bool[Array, "groups branches"]
    #: The relaxed counts of the open groups that are in use, and zero for the others.
    counts: Float[Array, "groups branches"]
    #: The variance with those counts. It is infinite for a branch that leads nowhere.
    variance: Float[Array, " branches"]
    #: Whether the branch has dropped a group that it could have rounded down.
    detour: Bool[Array, " branches"]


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
    # An interior point gives larger shares to the groups that come closer to being worth using.
    # The cheapest group with model 0 is always on the menu, so that some plan exists.
    cheapest = highest(jnp.where(menu.holds[0], -menu.costs, -jnp.inf))
    merit = jnp.where(cheapest, jnp.inf, relaxed * menu.costs)
    chosen = lax.top_k(merit.T, min(GROUPS_PER_MODEL * len(model_costs), len(merit)))[1].T
    short = Menu(*(_take(array, chosen) for array in menu))
    start = _take(jnp.where(in_use | _for_model_zero(relaxed, menu.holds[0]), relaxed, 0), chosen)
    spendable = _spendable(budget, menu.costs, in_use)
    whole, variance = _search(short, model_costs, spendable, start, delicate)
    # No plan may be worse than plain Monte Carlo with the cheapest group, first on the menu.
    plain = jnp.round(budget / short.costs[0])
    plain = jnp.maximum(jnp.where(plain * short.costs[0] > budget, plain - 1, plain), 1)
    whole = jnp.where((variance * plain < 1)[None], whole, jnp.zeros_like(whole).at[0].set(plain))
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
    return jnp.take_along_axis(array, indices, axis=-2, mode="promise_in_bounds")


def _survivors(branches: _Branches, lanes: int) -> Int[Array, " branches"]:
    """The lanes of each scenario's two best branches, each twice.

    A detour promises more than it usually keeps, so only one of the two may be on one.
    """
    variance, detour = branches.variance.reshape(-1, lanes), branches.detour.reshape(-1, lanes)
    first = highest(-variance)
    barred = first | (detour & jnp.any(first & detour, axis=0, keepdims=True))
    places = jnp.stack([first, highest(jnp.where(barred, -jnp.inf, -variance))]).argmax(axis=1)
    return (places.repeat(2, axis=0) * lanes + jnp.arange(lanes)[None]).ravel()


def _search(
    menu: Menu,
    model_costs: Float[Array, "models lanes"],
    budget: Float[Array, " lanes"],
    relaxed: Float[Array, "groups lanes"],
    delicate: Bool[Array, " lanes"],
) -> tuple[Float[Array, "groups lanes"], Float[Array, " lanes"]]:
    """Whole counts, and their variance for a model 0 of unit variance."""
    lanes, dtype = len(budget), budget.dtype
    eps = float(jnp.finfo(dtype).eps)
    (P, costs, holds), model_costs, budget, relaxed, delicate = jax.tree.map(
        lambda array: jnp.tile(array, 2 * BEAM), (menu, model_costs, budget, relaxed, delicate)
    )
    tolerance = jnp.where(delicate, 1e-11, 1e-7).astype(dtype) + 200 * eps
    # Each branch that is kept comes twice: it is rounded down in one place, and up in the next.
    place = np.arange(2 * BEAM).repeat(lanes)
    up = place % 2 == 1

    def within(counts: Array, money: Array) -> Array:
        """Whatever the solver's error, the floor of any one count must be affordable."""
        return jnp.minimum(counts, jnp.maximum((money - 8 * eps * budget)[None] / costs, 0.5))

    def branch(old: _Branches) -> _Branches:
        chosen = highest(jnp.where(old.counts > 0, costs, 0)) & (old.counts > 0)
        held = jnp.where(chosen, jnp.floor(old.counts) + up.astype(dtype)[None], old.held)
        # Where the best branch cannot afford one more run of model 0 in this group, it does
        # without the group: a cheaper one may reach that count.
        too_dear = (place == 1) & (jnp.sum(held * costs, axis=0) > budget * (1 + 4 * eps))
        dropped = chosen & holds[0] & too_dear[None] & (old.counts >= 1)
        held = jnp.where(dropped, 0, held)
        unfinished = jnp.any(chosen, axis=0)
        runs = jnp.sum(jnp.where(holds, held[None], 0), axis=1)
        spent = jnp.sum(runs * model_costs, axis=0)
        left = budget - spent
        still = old.open & ~chosen & unfinished[None] & (costs <= (left + 2 * eps * budget)[None])
        lacking = holds[0] & (runs[:1] == 0)
        alive = jnp.isfinite(old.variance) & (unfinished | ~up) & (spent <= budget)
        alive &= (runs[0] > 0) | jnp.any(still & lacking, axis=0)

        reach = jnp.where(still, jnp.maximum(left[None] / costs, 1), 0)
        b = jnp.where(runs[:1] > 0, 1, one_run(reach * (1 + 64 * eps), holds[0]))
        problem = Problem(P, reach, b, held)
        shares = jnp.where(still, old.counts * costs, 0) + 1e-9 * budget[None]
        shares, at = warm_up(problem, shares, 0)
        # Money that nothing useful is left for stays unspent.
        useful = jnp.sum(shares * reach * at.gains, axis=0) > NEGLIGIBLE * at.variance
        free = alive & (useful | (runs[0] == 0))
        point, length = finish(problem, shares, at, tolerance, free)

        counts = within(reach * point.x, left)
        in_use = groups_in_use(point, delicate) | _for_model_zero(counts, lacking)
        variance = jnp.where(alive, jnp.where(free, point.dual[0] / length, at.variance), jnp.inf)
        counts = jnp.where(in_use & free[None], counts, 0)
        new = _Branches(held, still, counts, variance, old.detour | jnp.any(dropped, axis=0))
        kept = _survivors(new, lanes)
        return _Branches(*(array.at[..., kept].get(mode="promise_in_bounds") for array in new))

    variance = jnp.asarray(np.where(place < 2, 0, np.inf), dtype)
    start = _Branches(
        jnp.zeros_like(costs), costs > 0, within(relaxed, budget), variance, budget < 0
    )
    end = lax.while_loop(lambda now: jnp.any(now.counts[:, :lanes] > 0), branch, start)
    return end.held[:, :lanes], end.variance[:lanes]
