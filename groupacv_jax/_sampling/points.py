"""Independently scrambled sequences of Sobol points, interleaved into one source.

Sample i is point i // `SCRAMBLES` of sequence i % `SCRAMBLES`. So the start of the source is the
start of every sequence, and the spread between the sequences measures the error.
"""

import warnings

import numpy as np

from .inputs import Cube

#: More sequences would measure the error better, but each would be shorter and less even.
SCRAMBLES = 8
#: SciPy has direction numbers for this many dimensions.
MOST_DIMENSIONS = 21201
_BITS = 30
#: The samples that a source of points has.
MOST_POINTS = SCRAMBLES * 2**_BITS


class Points:
    """Reading on is quick, and going back takes as long as reading up to there."""

    def __init__(self, dimension: int, rng: np.random.Generator) -> None:
        from scipy.stats import qmc  # Slow to import.

        seeds = rng.integers(2**63, size=SCRAMBLES).tolist()
        self._engines = [qmc.Sobol(dimension, bits=_BITS, seed=seed) for seed in seeds]  # pyright: ignore

    def between(self, start: int, stop: int) -> Cube:
        first, last, each = start // SCRAMBLES, -(-stop // SCRAMBLES), []
        for engine in self._engines:
            if engine.num_generated > first:
                engine.reset()
            if engine.num_generated < first:
                engine.fast_forward(first - engine.num_generated)
            with warnings.catch_warnings():
                # How many points are used is the study's choice, and not this page's.
                warnings.filterwarnings("ignore", "The balance properties")
                each.append(engine.random(last - first))
        points = np.stack(each, axis=1).reshape(-1, each[0].shape[1])
        # The middle of a point's cell is never 0.
        return points[start % SCRAMBLES :][: stop - start] + 2.0 ** -(_BITS + 1)


class Shuffled:
    """The rows of a pool in a random order, each as the middle of its part of the unit interval."""

    def __init__(self, rows: int, rng: np.random.Generator) -> None:
        self._order = rng.permutation(rows)

    def between(self, start: int, stop: int) -> Cube:
        # A page may reach beyond the last row, where no model runs.
        rows = self._order.take(np.arange(start, stop), mode="wrap")
        return (rows[:, None] + 0.5) / len(self._order)
