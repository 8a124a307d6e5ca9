"""Column generation for one mean: plan on a list of groups, add those that would help, repeat."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .master import Master
from .pricing import Members, Pricing

#: The relative distance from a list's optimum at which its plan is final.
_FINAL_GAP = 1e-4
#: A rough plan is enough to price by, while some group breaks its constraint by this many gaps.
_GAPS_PER_BREACH = 3
#: The rounds end here at the latest. Forty models take about thirty.
_MOST_ROUNDS = 80
#: The list is cut to this many groups for each model, by dropping those that are worth least.
_KEPT_PER_MODEL = 5
#: Each round climbs from this many of the best groups, and from as many changed at random.
_STARTS = 16
#: The search ends after this many rounds in a row that find nothing.
_PATIENCE = 3
#: A budget is adjusted to a target only in this many first rounds, and then stays.
_ADJUSTING_ROUNDS = 12
#: The budget leaves this factor of room beyond the runs that are called for.
_ROOM = 1.05


class Goal(NamedTuple):
    """What a plan may add to the `paid` samples of some groups."""

    paid: list[tuple[Any, int]]
    #: With a `target`, it is only a first guess.
    budget: float
    #: The variance to reach, over that of model 0.
    target: float | None
    #: The least and the most runs of each model.
    need: Float[np.ndarray, " models"]
    allowed: Float[np.ndarray, " models"]


class _Geometry:
    def __init__(self, correlation: np.ndarray, known: Bool[np.ndarray, " models"]) -> None:
        # Known models come first, so that they fix the first coordinates.
        order, self._fixed = np.argsort(~known, kind="stable"), known.sum()
        self._F = np.linalg.cholesky(correlation[order][:, order])[np.argsort(order)]
        self.rows = self._F[:, self._fixed :]

    def projectors(self, members: Members) -> Float[np.ndarray, "groups unknown unknown"]:
        bases = (np.linalg.qr(self._F[group].T)[0][self._fixed :] for group in members)
        return np.array([Q @ Q.T for Q in bases]).reshape(-1, *2 * self.rows.shape[1:])


def generate(pricing: Pricing, known: np.ndarray, goal: Goal, first: Members) -> Members:
    """Groups in falling order of their worth at the optimum. The `first` hold every open model."""
    geometry, costs, models = _Geometry(pricing.correlation, known), pricing.costs, len(known)
    f, P = geometry.rows[0], geometry.projectors(first)
    paid = sum(
        (n * geometry.projectors(group[None])[0] for group, n in goal.paid), np.zeros(P.shape[1:])
    )
    spent, least = sum(n * costs @ group for group, n in goal.paid), _ROOM * goal.need @ costs
    # What a sample of each model is charged at each price, and what there is of each resource.
    needed, capped, identity = goal.need > 0, np.isfinite(goal.allowed), np.eye(models)
    charged = np.hstack([costs[:, None], -identity[:, needed], identity[:, capped]])
    allowed = np.maximum(goal.allowed, _ROOM * goal.need) + 1e-3
    d = np.r_[np.maximum(goal.budget, least), -goal.need[needed], allowed[capped]]

    members, rng = first, np.random.default_rng(0)
    even = np.tensordot(d[0] / len(P) / (members @ costs), P, 1)
    v = np.linalg.lstsq(paid + even, f, rcond=None)[0]
    variance = float(f @ v)
    w, gap, idle = variance / np.abs(d) / len(d), 1.0, 0

    def worth(members: Members, P: np.ndarray) -> np.ndarray:
        return (P @ v @ v - members @ charged[:, 1:] @ w[1:]) / (members @ costs)

    for step in range(_MOST_ROUNDS):
        master = Master(f, paid, P, members @ charged, d)
        if (highest := worth(members, P).max()) >= w[0]:
            w[0] = highest * (1 + gap / _GAPS_PER_BREACH)
        if step == 0 and master.value(v, w) < 0:
            # From so far off, Newton's steps would creep along a constraint. Scaling v by t and w
            # by t² keeps them feasible, and this t is the best.
            t = f @ v / (v @ paid @ v + d @ w)
            v, w = t * v, t**2 * w
        v, w = master.centred(v, w, gap * variance / len(P))
        variance = max(master.value(v, w) + gap * variance, variance / 10)
        order = np.argsort(-worth(members, P), kind="stable")
        # The first groups stay, since they make every model's mean estimable.
        kept = order[(np.arange(len(P)) < _KEPT_PER_MODEL * models) | _among(members, first)[order]]
        members, P = members[kept], P[kept]
        starts = _starts(members, pricing, rng)
        found = pricing.climbed(starts, geometry.rows @ v, -charged[:, 1:] @ w[1:])
        found = np.unique(found[~_among(found, members)], axis=0)
        new = geometry.projectors(found)
        breach = (worth(found, new).max(initial=0) - w[0]) * d[0] / variance
        idle = idle + 1 if breach <= _FINAL_GAP and gap <= _FINAL_GAP else 0
        members, P = np.vstack([members, found]), np.concatenate([P, new])
        if idle == _PATIENCE:
            break
        gap = min(max(breach / _GAPS_PER_BREACH, gap / 4, _FINAL_GAP), 1.0)
        if goal.target is not None and step < _ADJUSTING_ROUNDS:
            wanted = (spent + d[0]) * variance / goal.target - spent
            d[0] = max(np.clip(wanted, d[0] / 10, d[0] * 10), least, spent / 100)
    return members[np.argsort(-worth(members, P), kind="stable")]


def _among(members: Members, others: Members) -> Bool[np.ndarray, " groups"]:
    listed = {row.tobytes() for row in others}
    return np.array([row.tobytes() in listed for row in members], bool)


def _starts(members: Members, pricing: Pricing, rng: np.random.Generator) -> Members:
    """Some of the groups in use, and mixtures of two of them, which reach other local optima."""
    best = members[: members.shape[1]]
    own, one, other = best[rng.integers(len(best), size=(3, _STARTS))]
    mixed = np.where(rng.random(one.shape) < rng.random((_STARTS, 1)), one | other, one & other)
    mixed ^= rng.random(one.shape) < 2 / one.shape[1]
    mixed &= ~(mixed @ np.triu(pricing.clashes))
    return np.unique(np.vstack([own, mixed[mixed.any(axis=1)]]), axis=0)
