"""Independent answers in NumPy and SciPy: the textbook formula, enumeration and SLSQP."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize


def holds(groups):
    models = 1 + max(map(max, groups))
    return np.array([[model in group for model in range(models)] for group in groups], dtype=float)


def covariance(first, groups, counts, *, second=None, width=1, known=()):
    """The estimate's covariance, for counts with any leading axes."""
    counts = np.asarray(counts) * 1.0
    information = np.zeros(counts.shape[:-1] + first.shape, counts.dtype)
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
    # A group with a model that may not run stays empty, whatever its share.
    unit = np.where(H @ (most == 0) > 0, 0, budget / (H @ costs))
    capped, fixed = np.isfinite(most) & (most > 0), (least == most) & (most > 0)
    paid = paid * (H @ costs) / budget

    def slacks(x):
        runs = (unit * x[:-1]) @ H
        limits = [1 - runs @ costs / budget], (runs - least)[~fixed], (most - runs)[capped & ~fixed]
        return np.concatenate([*limits, x[-1] - log_pieces(unit * x[:-1])])

    def descend(shares):
        shares = np.maximum(paid, shares)
        result = minimize(
            lambda x: x[-1],
            np.append(shares, np.max(log_pieces(unit * shares))),
            method="SLSQP",
            jac="cs",
            bounds=[(max(share, 1e-9), None) for share in paid] + [(None, None)],
            constraints=[
                {"type": "ineq", "fun": slacks},
                {"type": "eq", "fun": lambda x: ((unit * x[:-1]) @ H - least)[fixed]},
            ],
            options={"ftol": 1e-10, "maxiter": 200},
        )
        return result.fun if result.success and slacks(result.x).min() > -1e-8 else np.inf

    # SLSQP can stall where a model drops out, so it starts several times.
    return min(map(descend, np.random.default_rng(0).dirichlet(np.ones(len(groups)), 3)))


def _correlation(covariance):
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    return covariance / np.outer(scale, scale)


def regular(covariance):
    """The covariance in model 0's units, with just enough independent noise to be inverted."""
    return covariance[0, 0] * (_correlation(covariance) + 1e-9 * np.eye(len(covariance)))


def _root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))


def least_variance(covariance, groups, overlap):
    """Definition 4 for a mean: the least βᵀC(m)β with Rβ = e⁰. The covariance may be singular.

    `overlap` holds the samples that each two groups share, or the counts of independent groups.
    """
    overlap = np.diag(overlap) if np.ndim(overlap) == 1 else np.asarray(overlap)
    sizes = np.diag(overlap) * 1.0
    group, model = np.array([(k, i) for k in np.flatnonzero(sizes) for i in groups[k]]).T
    deviations = np.sqrt(np.maximum(sizes, 1e-300))
    samples = _root(overlap / np.outer(deviations, deviations))[group] / deviations[group, None]
    # C(m) = F Fᵀ, so the best weights solve a linear least-squares problem.
    F = (samples[:, :, None] * _root(_correlation(covariance))[model, None]).reshape(len(group), -1)
    R = np.eye(len(covariance))[:, model]
    unbiased = F.T @ R[0] / R[0].sum()
    directions, sizes, _ = np.linalg.svd(F.T @ null_space(R), full_matrices=False)
    directions = directions[:, sizes > 1e-11]
    return covariance[0, 0] * np.sum((unbiased - directions @ (directions.T @ unbiased)) ** 2)
