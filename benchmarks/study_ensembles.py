"""The ensembles of `studies.py`, in NumPy alone so that a peer's Python can run them too."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

#: Outside data, which is no part of the project. Rows that need it are left out where it is absent.
NAVIER_STOKES = Path(__file__).resolve().parents[2] / "shared" / "data" / "navier_stokes.json"


class Ensemble(NamedTuple):
    """Model i is x^`rows[i]` for a uniform x, or a function of `rows[i]` · z for a normal z.

    That function is the identity (`"gaussian"`), exp (`"lognormal"`), the square (`"squared"`) or
    whether it exceeds the normal distribution's 0.99 quantile (`"event"`).
    """

    kind: str
    rows: list[list[float]]
    costs: list[float]

    @property
    def inputs(self) -> int:
        return len(self.rows[0])

    def evaluate(self, model: int, inputs: np.ndarray) -> np.ndarray:
        if self.kind == "monomial":
            return inputs[:, 0] ** self.rows[model][0]
        y = inputs @ np.array(self.rows[model])
        if self.kind == "event":
            return (y > 2.3263478740408408).astype(float)
        return {"gaussian": np.positive, "lognormal": np.exp, "squared": np.square}[self.kind](y)

    def moments(self) -> tuple[float, np.ndarray]:
        """Model 0's mean and the models' covariance. For an event, only model 0's variance."""
        rows = np.array(self.rows)
        inner = rows @ rows.T
        if self.kind == "monomial":
            means = 1 / (rows[:, 0] + 1)
            return means[0], 1 / (rows + rows.T + 1) - np.outer(means, means)
        if self.kind == "lognormal":
            means = np.exp(np.diagonal(inner) / 2)
            return means[0], np.outer(means, means) * np.expm1(inner)
        if self.kind == "event":
            return 0.01, np.array([[0.01 * 0.99]])
        return (inner[0, 0], 2 * inner**2) if self.kind == "squared" else (0.0, inner)


def gaussian(covariance: np.ndarray, costs: np.ndarray, models: list[int]) -> Ensemble:
    covariance, costs = np.asarray(covariance)[np.ix_(models, models)], np.asarray(costs)[models]
    rows = np.linalg.cholesky(covariance / covariance[0, 0])
    return Ensemble("gaussian", rows.tolist(), (costs / costs[0]).tolist())


def one_factor(kind: str, loadings: list[float], costs: list[float], scale: float = 1) -> Ensemble:
    """Each model sees the first input, with its loading, and noise of its own."""
    rows = np.diag(np.sqrt(1 - np.square(loadings)))
    rows[:, 0] = loadings
    return Ensemble(kind, (scale * rows).tolist(), costs)


def ensembles(wave_covariance: np.ndarray, wave_costs: np.ndarray) -> dict[str, Ensemble]:
    tenths = [1, 0.1, 0.01]
    named = {
        "wave": gaussian(wave_covariance, wave_costs, [0, 6, 7, 8, 9]),
        "decoys": one_factor("gaussian", [1, 0.6, 0.5, 0.4, 0.98], [1, 0.8, 0.6, 0.5, 0.005]),
        "monomial": Ensemble("monomial", [[5], [4], [3], [2], [1]], [*tenths, 1e-3, 1e-4]),
        "lognormal": one_factor("lognormal", [1, 0.995, 0.96], tenths, scale=0.75),
        "squared": one_factor("squared", [1, 0.998, 0.98, 0.9], [1, 0.2, 0.03, 0.005]),
        "event": one_factor("event", [1, 0.998, 0.99], tenths),
    }
    if NAVIER_STOKES.exists():
        data = json.loads(NAVIER_STOKES.read_text())
        named["Navier–Stokes"] = gaussian(
            data["covariances"][0], data["costs"], [0, 3, 4, 7, 8, 11]
        )
    return named
