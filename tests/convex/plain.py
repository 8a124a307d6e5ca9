"""Independent answers in NumPy and SciPy: the textbook formula, enumeration and SLSQP."""

import numpy as np
from scipy.optimize import minimize


def holds(groups):
    models = 1 + max(map(max, groups))
    return np.array([[model in group for model in range(models)] for group in groups], dtype=float)


def covariance(first, groups, counts, *, second=None, width=1, known=()):
    """The estimate's covariance, for counts with any leading axes."""
    counts = np.asarray(counts, dtype=float)
    information = np.zeros(counts.shape[:-1] + first.shape)
    for k, group in enumerate(groups):
        rows = (width * np.array(group)[:, None] + np.arange(width)).ravel()
        m, block = counts[..., k, None, None], first[np.ix_(rows, rows)]
        if second is not None:
            block = block + second[np.ix_(rows, rows)] / np.maximum(m - 1, 1)
        information[..., rows[:, None], rows] += m * np.linalg.inv(block)
    unknown = np.array([row for row in range(len(first)) if row // width not in known])
    information = information[..., unknown[:, None], unknown]
    unused = np.diagonal(information, axis1=-2, axis2=-1) == 0
    return np.linalg.inv(information + unused[..., None] * np.eye(len(unknown)))[
        ..., :width, :width
    ]


def whole_plans(groups, costs, budget):
    """All whole counts within the budget."""
    plans, group_costs = np.zeros((1, 0)), holds(groups) @ costs
    for k, cost in enumerate(group_costs):
        left = budget + 1e-12 - plans @ group_costs[:k]
        rows, counts = np.nonzero(np.arange(budget / cost + 1) * cost <= left[:, None])
        plans = np.column_stack([plans[rows], counts])
    return plans


def least_largest(log_pieces, groups, costs, budget, least, most, paid):
    """The least, over real counts, of the largest of some smooth functions."""
    H = holds(groups)
    unit, capped, fixed = budget / (H @ costs), np.isfinite(most), least == most

    def slacks(x):
        runs = (unit * x[:-1]) @ H
        limits = [1 - runs @ costs / budget], (runs - least)[~fixed], (most - runs)[capped & ~fixed]
        return np.concatenate([*limits, x[-1] - log_pieces(unit * x[:-1])])

    shares = np.maximum(paid / unit, 1 / len(groups))
    result = minimize(
        lambda x: x[-1],
        np.append(shares, np.max(log_pieces(unit * shares))),
        method="SLSQP",
        jac="3-point",
        bounds=[(max(share, 1e-9), None) for share in paid / unit] + [(None, None)],
        constraints=[
            {"type": "ineq", "fun": slacks},
            {"type": "eq", "fun": lambda x: ((unit * x[:-1]) @ H - least)[fixed]},
        ],
        options={"ftol": 1e-10, "maxiter": 500},
    )
    assert slacks(result.x).min() > -1e-6, result
    return result.fun
