"""How large a pilot to run."""

import math

import numpy as np

from .._inference.regression import SPARE_SAMPLES
from .._inference.runs import Runs


def default_pilot(runs: Runs, affordable: float | None) -> int:
    """`affordable` is how many samples of all the models the budget would buy, if there is one.

    A pilot's cost grows with its size and the loss from a poor plan falls with it, so the best size
    grows as the square root of the budget.
    """
    to_join, models = runs.runs_to_join, runs.models
    # Only a mean's plan rests on no moment beyond the second.
    plain = runs.definition.linear and not runs.definition.pairwise
    wanted = max(20 if plain else 40, 3 * models, to_join if to_join < np.inf else 0)
    if affordable is None:
        return int(2 * wanted)
    wanted = min(max(wanted, 2 * math.sqrt(affordable)), affordable / 3)
    return int(max(wanted, min(models + SPARE_SAMPLES, affordable / 2), least_pilot(models)))


def least_pilot(models: int) -> int:
    """With fewer samples the models would seem to predict each other exactly."""
    return max(models + 1, 3)
