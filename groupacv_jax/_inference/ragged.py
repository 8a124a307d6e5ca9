"""Means from a table in which each output has holes of its own."""

import jax
import numpy as np
from jaxtyping import Float

from .._statistics.mean import Mean
from .errors import Fit
from .runs import Runs
from .samples import Table


def fit_by_output(table: Table, known: Float[np.ndarray, "models outputs"]) -> Fit:
    """Each output's mean from that output alone. Their covariance is not measured."""
    fits = []
    for output, column in enumerate(known.T):
        means = {model: column[model] for model in np.flatnonzero(~np.isnan(column)).tolist()}
        runs = Runs(Mean, len(known), 1, known_means=means)
        runs.add(table[:, :, output : output + 1])
        fits.append(runs.pooled())
    arrays = (fit._replace(correlation=None, runs=np.array([fit.runs])) for fit in fits)
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *arrays)
    return joined._replace(runs=int(joined.runs.min()))
