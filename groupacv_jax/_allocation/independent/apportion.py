"""Whole counts near real ones, in one pass from the dearest group to the cheapest.

With the weights held the variance is a sum of terms aₖ/mₖ. So each group takes the better of its
two whole neighbours, and the groups that wait share what that saves or costs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core import control
from ..._core.batch import contract, first_highest, select
from ..rounding import Candidate
from .dual import Gains, Information, Pieces, evaluate
from .problem import Counts, Limits, Problem, Runs, Scalars, target_level

#: Leaving a group out loses about this many times its share, since the weights then change.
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


class _Choice(NamedTuple):
    """The group whose turn it is."""

    #: Its real count, and what a sample of it costs.
    real: Scalars
    cost: Scalars
    holds: Runs
    #: The runs that each model still lacks.
    need: Runs
    #: What the real counts of the groups after it cost.
    rest: Scalars


#: The count that would be best, what each count would lose, and the most runs that may be added.
_Advice = tuple[Scalars, Callable[[Scalars], Scalars], Runs | float]


def _within_budget(problem: Problem, now: _Pass, choice: _Choice, prices: Runs) -> _Advice:
    (count, cost, holds, need, rest), costs = choice, problem.costs
    left = _spendable(problem, cost, rest == 0) - problem.cost(now.runs)
    # Row j: the models whose runs cost extra, once the group has more than model j needs.
    extra = (holds > 0)[None] & (need[None] <= need[:, None])
    reserved = jnp.sum(jnp.where(extra, 0, (need * costs)[None]), axis=1)
    affordable = (left[None] - reserved) / jnp.sum(jnp.where(extra, costs[None], 0), axis=1)
    # A group makes up for the runs of its dearest model that others have lost.
    dearest = holds * prices == jnp.max(holds * prices, axis=0, keepdims=True)
    aim = jnp.maximum(count + jnp.sum(jnp.where(dearest, now.owed, 0), axis=0), count / 2)
    money = left + now.rest - problem.cost(now.coming)

    def loss(n: Scalars) -> Scalars:
        others = jnp.where(rest > 0, rest**2 / jnp.maximum(money - cost * n, 0.1 * rest), 0)
        return cost * aim * _growth(aim, n) + others

    return aim * money / (cost * aim + rest), loss, affordable


def _on_target(now: _Pass, choice: _Choice, own: Pieces, others: Pieces) -> _Advice:
    def loss(n: Scalars) -> Scalars:
        spare = now.allowance - own * _growth(choice.real, n)[None]
        growth = jnp.max(jnp.where(spare > 0, others / spare, jnp.inf), axis=0)
        return jnp.where(growth < jnp.inf, choice.cost * n + choice.rest * growth, jnp.inf)

    scale = jnp.max(jnp.where(now.allowance > 0, now.terms / now.allowance, 1), axis=0)
    return choice.real * scale, loss, jnp.inf


def _growth(count: Scalars, n: Scalars) -> Scalars:
    """The factor by which a group's term rises when it has `n` samples."""
    return jnp.where(n > 0, count / n, _DROP_LOSS)


def _apportion(
    problem: Problem, limits: Limits, real: Counts, prices: Runs, target: _Target | None
) -> Counts:
    whole, pairwise = problem.request.integer, problem.layout.pairwise
    group_costs, order = problem.by_group(problem.costs), problem.by_group(prices)

    def settle(now: _Pass) -> _Pass:
        is_waiting = now.waiting > 0
        chosen = (first_highest(jnp.where(is_waiting, order, 0)) & is_waiting).astype(real.dtype)
        m, base, cost = (contract(chosen, x, 0) for x in (now.waiting, now.counts, group_costs))
        holds, waiting = problem.by_model(chosen), now.waiting * (1 - chosen)
        coming, rest = now.coming - holds * (m - base)[None], contract(waiting, group_costs, 0)
        choice = _Choice(m, cost, holds, jnp.maximum(limits.least - now.runs, 0), rest)
        own = others = now.terms
        if target is None:
            wanted, loss, most = _within_budget(problem, now, choice, prices)
        else:
            own = contract(target.terms, chosen[None], 1)
            others = jnp.where(rest[None] > 0, jnp.maximum(now.terms - own, 0), 0)
            wanted, loss, most = _on_target(now, choice, own, others)

        low, high = (jnp.floor(wanted), jnp.floor(wanted) + 1) if whole else (wanted, wanted)
        if pairwise:
            low, high = jnp.where(low < 2, 0, low), jnp.maximum(high, 2)
        most = jnp.min(jnp.where(holds > 0, jnp.minimum(most, limits.most - now.runs), jnp.inf), 0)
        most = base + jnp.maximum(jnp.floor(most) if whole else most, 0)
        # The last group with a model must give it the runs that it lacks.
        last = (holds > 0) & (coming < 0.5 * jnp.minimum(choice.need, 1))
        least = base + jnp.max(jnp.where(last, choice.need, 0), axis=0)
        n = jnp.clip(jnp.where(loss(low) < loss(high), low, high), least, most)
        if pairwise:
            n = jnp.where((n > 0) & (n < 2), jnp.where(most >= 2, 2, 0 * n), n)
        n = jnp.where(m > 0, n, 0)
        counts, runs = now.counts + chosen * (n - base)[None], now.runs + holds * (n - base)[None]
        owed, allowance = (
            now.owed + holds * (m - n)[None],
            now.allowance - own * _growth(m, n)[None],
        )
        return _Pass(counts, waiting, runs, coming, rest, owed, others, allowance)

    waiting = jnp.where(real > limits.lower, real, 0)
    terms = allowance = jnp.zeros_like(prices[:1])
    if target is not None:
        terms = contract(target.terms, (waiting > 0).astype(real.dtype)[None], 1)
        allowance = terms + target.margin
    runs, coming = problem.runs(limits.lower), problem.by_model(real - limits.lower)
    rest = contract(waiting, group_costs, 0)
    start = _Pass(limits.lower, waiting, runs, coming, rest, 0 * runs, terms, allowance)
    return control.while_loop(lambda now: jnp.any(now.waiting > 0), settle, start).counts


def _spendable(problem: Problem, cost: Scalars, last: Array) -> Scalars:
    """Keep back the rounding error of a sum of costs, where that forgoes a negligible sample.

    Costs such as 1, 0.1 and 0.01 spend a budget to the last digit, and whether the total then
    exceeds it depends on the order of summation.
    """
    budget, rounding = problem.request.budget, problem.tolerances.summation
    assert budget is not None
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
    return control.while_loop(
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
