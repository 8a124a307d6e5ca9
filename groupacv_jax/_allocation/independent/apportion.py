"""Whole counts near real ones, in one pass from the dearest group to the cheapest.

With the weights held the variance is a sum of terms aₖ/mₖ. So each group takes the better of its
two whole neighbours, and the groups that wait share what that saves or costs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.batch import contract, largest, positions, select, total
from ..rounding import Candidate
from .dual import Gains, Information, Pieces, evaluate
from .problem import Counts, Limits, Problem, Runs, Scalars, target_level

#: Leaving a group out loses about so many times its share, since the weights then change.
_DROP_LOSS = 2.5
#: How often a target that was missed is aimed at again.
_MOST_TRIES = 3


class _Target(NamedTuple):
    #: The terms aₖ/mₖ of each piece, and how far their sum may rise.
    terms: Gains
    margin: Pieces


class _Pass(NamedTuple):
    counts: Counts
    #: The real counts of the groups that wait, and zero for the others.
    waiting: Counts
    #: The runs of the settled counts, and those that the waiting groups add.
    runs: Runs
    coming: Runs
    #: What the waiting groups' counts cost in all.
    rest: Scalars
    #: The runs that rounding has taken from each model so far.
    owed: Runs
    #: For a target: the waiting groups' terms, and what they may add up to.
    terms: Pieces
    allowance: Pieces


def _apportion(
    problem: Problem, limits: Limits, real: Counts, prices: Runs, target: _Target | None
) -> Counts:
    request, costs, tolerances = problem.request, problem.costs, problem.tolerances
    group_costs, pairwise = problem.by_group(costs), problem.layout.pairwise
    tiebreak = 1 + 1e-6 * positions(len(real), 2).astype(real.dtype) / len(real) ** 0.5
    order = problem.by_group(prices) * tiebreak

    def settle(now: _Pass) -> _Pass:
        merit = jnp.where(now.waiting > 0, order, 0)
        chosen = ((merit == largest(merit)[None]) & (merit > 0)).astype(real.dtype)
        m, base, cost = (contract(chosen, x, 0) for x in (now.waiting, now.counts, group_costs))
        holds = problem.by_model(chosen)
        member, coming = holds > 0, now.coming - holds * (m - base)[None]
        waiting = now.waiting * (1 - chosen)
        last = total(waiting) == 0
        rest = jnp.where(last, 0, jnp.maximum(now.rest - m * cost, 0))

        need = jnp.maximum(limits.least - now.runs, 0)
        required = jnp.max(
            jnp.where(member & (coming < 0.5 * jnp.minimum(need, 1)), need, 0), axis=0
        )
        most = jnp.where(member, limits.most - now.runs, jnp.inf)
        terms, own = now.terms, now.terms
        if target is None:
            assert request.budget is not None
            left = _spendable(
                request.budget, cost, last & (rest < now.rest), tolerances.summation
            ) - problem.cost(now.runs)
            # Row j: the models whose runs cost extra, once the group has more than model j needs.
            extra = member[None] & (need[None] <= need[:, None])
            reserved = jnp.sum(jnp.where(extra, 0, (need * costs)[None]), axis=1)
            affordable = (left[None] - reserved) / jnp.sum(jnp.where(extra, costs[None], 0), axis=1)
            most = jnp.where(member, jnp.minimum(most, affordable), jnp.inf)
            # A group makes up for the runs of its dearest model that others have lost.
            dearest = holds * prices
            owed = jnp.sum(jnp.where(dearest == jnp.max(dearest, 0, keepdims=True), now.owed, 0), 0)
            aim = jnp.maximum(m + owed, 0.5 * m)
            purse = left + now.rest - problem.cost(now.coming)
            wanted = aim * purse / (cost * aim + rest)

            def loss(n: Array) -> Array:
                others = jnp.where(rest > 0, rest**2 / jnp.maximum(purse - cost * n, 0.1 * rest), 0)
                return cost * aim * jnp.where(n > 0, aim / n, _DROP_LOSS) + others
        else:
            own = contract(target.terms, chosen[None], 1)
            terms = jnp.where(last[None], 0, jnp.maximum(now.terms - own, 0))
            wanted = m * jnp.max(jnp.where(now.allowance > 0, now.terms / now.allowance, 1), axis=0)

            def loss(n: Array) -> Array:
                spare = now.allowance - own * jnp.where(n > 0, m / n, _DROP_LOSS)[None]
                growth = jnp.max(jnp.where(spare > 0, terms / spare, jnp.inf), axis=0)
                return jnp.where(growth < jnp.inf, cost * n + rest * growth, jnp.inf)

        low, high = (jnp.floor(wanted), jnp.floor(wanted) + 1) if request.integer else (wanted,) * 2
        if pairwise:
            low, high = jnp.where(low < 2, 0, low), jnp.maximum(high, 2)
        most = base + jnp.maximum(jnp.min(most, axis=0), 0)
        most = jnp.floor(most) if request.integer else most
        n = jnp.where(loss(low) < loss(high), low, high)
        n = jnp.minimum(jnp.maximum(n, base + required), most)
        if pairwise:
            n = jnp.where((n > 0) & (n < 2), jnp.where(most >= 2, 2, 0 * n), n)
        n = jnp.where(m > 0, n, 0)
        added, gone = n - base, own * jnp.where(n > 0, m / n, _DROP_LOSS)[None]
        return _Pass(
            now.counts + chosen * added[None],
            waiting,
            now.runs + holds * added[None],
            coming,
            rest,
            now.owed + holds * (m - n)[None],
            terms,
            now.allowance - gone,
        )

    waiting = jnp.where(real > limits.lower, real, 0)
    terms = allowance = jnp.zeros_like(costs[:1])
    if target is not None:
        terms = contract(target.terms, (waiting > 0).astype(real.dtype)[None], 1)
        allowance = terms + target.margin
    runs, coming = problem.runs(limits.lower), problem.by_model(real - limits.lower)
    rest = contract(waiting, group_costs, 0)
    start = _Pass(limits.lower, waiting, runs, coming, rest, 0 * runs, terms, allowance)
    return lax.while_loop(lambda now: jnp.any(now.waiting > 0), settle, start).counts


def _spendable(budget: Scalars, cost: Scalars, last: Array, rounding: float) -> Scalars:
    """Keep back the rounding error of a sum of costs, where that forgoes a negligible sample.

    Costs such as 1, 0.1 and 0.01 spend a budget to the last digit, and whether the total then
    exceeds it depends on the order of summation.
    """
    negligible = last & (cost < 1e-4 * budget) & (cost * 1024 % 1 != 0)
    return jnp.where(negligible, budget * (1 - 2 * rounding), budget * (1 + rounding / 2))


def rate(
    problem: Problem, limits: Limits, counts: Counts, breach: float
) -> tuple[Candidate, Scalars]:
    """The plan with these counts, and the logarithm of its variance over any target."""
    request, rounding = problem.request, problem.tolerances.summation
    runs, covariance = problem.runs(counts), problem.covariance(counts)
    cost, excess = problem.cost(runs), request.log_variance(covariance)
    within = (runs >= limits.least * (1 - breach)) & (runs <= limits.most * (1 + breach))
    if request.budget is None:
        valid, score = excess <= max(breach, 4 * rounding), jnp.log(cost)
    else:
        valid, score = cost <= request.budget * (1 + 0.75 * rounding), excess
    valid &= jnp.all(within, axis=0) & ~jnp.isnan(score)
    return Candidate(jnp.where(valid, score, jnp.inf), (counts, covariance)), excess


def complete(
    problem: Problem, info: Information, limits: Limits, base: Counts, real: Counts, prices: Runs
) -> Candidate:
    """A whole plan near the `real` counts. `info` is linear in the counts above `base`."""
    breach = 0.0 if problem.request.integer else problem.tolerances.breach
    if problem.request.budget is not None:
        return rate(problem, limits, _apportion(problem, limits, real, prices, None), breach)[0]
    at, level = evaluate(problem, info, real - base), target_level(problem)[None]
    terms, margin = at.gains * real[None] / level[None], 1 - at.values / level

    def attempt(carry: tuple) -> tuple:
        tries, held_back, best, _ = carry
        target = _Target(terms, margin - held_back[None])
        found, excess = rate(
            problem, limits, _apportion(problem, limits, real, prices, target), breach
        )
        best = select(best.score < jnp.inf, best, found)
        again = (best.score == jnp.inf) & (excess > 0) & (excess < 0.01)
        return tries + 1, 2 * held_back + 1.2 * excess, best, again

    tiny = jnp.full_like(level[0], problem.tolerances.aim)
    return lax.while_loop(
        lambda carry: (carry[0] < _MOST_TRIES) & jnp.any(carry[3]),
        attempt,
        (0, tiny, nothing(problem, real), tiny > 0),
    )[2]


def nothing(problem: Problem, counts: Float[Array, "groups batch"]) -> Candidate:
    layout = problem.layout
    covariance = jnp.ones(
        (layout.blocks, layout.width, layout.width, counts.shape[-1]), layout.dtype
    )
    return Candidate(jnp.full_like(counts[0], jnp.inf), (jnp.zeros_like(counts), covariance))
