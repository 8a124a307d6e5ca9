"""Reference answers and real data, read from the folder `shared` beside the project."""

import json
from pathlib import Path

import numpy as np
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
WAVE_MODELS = {
    "elastic_wave": list(range(10)),
    "wave_multilevel": [0, 1, 2, 3, 4],
    "wave_multifidelity": [0, 6, 7, 8, 9],
    "wave_gap": [0, 7, 8, 9],
}


def shared(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"needs the outside file shared/{name}, which is not part of the project")
    return path


def cases(name):
    return [json.loads(line) for line in shared(f"reference/{name}.jsonl").read_text().splitlines()]


def data(name):
    """The covariances, one per output, and the costs of a data set."""
    content = json.loads(shared(f"data/{name}.json").read_text())
    return np.array(content["covariances"]), np.array(content["costs"], dtype=float)


def ensemble(name):
    """The covariance and costs of an ensemble that the reference cases name."""
    if name.startswith("monomial"):
        p = np.arange(5, 0, -1)
        costs = 10.0 ** -np.array([0, 2, 3, 4, 5] if name.endswith("gap") else range(5))
        return 1 / (np.add.outer(p, p) + 1) - 1 / np.outer(p + 1, p + 1), costs
    if name in WAVE_MODELS:
        covariances, costs = data("elastic_wave")
        keep = WAVE_MODELS[name]
        return covariances[0][np.ix_(keep, keep)], costs[keep]
    name, _, output = name.partition("/")
    covariances, costs = data(name)
    return covariances[int(output or 0)], costs
