"""A surrogate that only says which inputs are worth a run, so that its errors bias nothing."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .design import Design, Ids
from .rows import Rows
from .surrogates import Surrogates

#: It learns from at most this many runs, since it is evaluated on very many inputs.
_TRAINING = 128
#: Its noise is measured on up to this many more.
_TESTING = 384
#: The noise is that of this share of the runs, which are predicted nearest to a threshold.
_NEAREST = 0.25
#: It takes this many inputs at a time.
_CHUNK = 2**14

Predictions = Float[np.ndarray, "samples outputs"]


class Screen:
    """It is false if the inputs tell nothing of the values.

    Attributes:
        noise: The standard deviation that it leaves near the thresholds, for each output.
    """

    def __init__(
        self,
        design: Design,
        ids: Ids,
        values: Predictions,
        nearness: Callable[[Predictions], np.ndarray],
    ) -> None:
        """`nearness` is least for the values that it must predict best."""
        assert design.inputs is not None
        self._inputs, shuffled = design.inputs, np.random.default_rng(0).permutation(len(ids))
        nearest = np.argsort(nearness(values), kind="stable")[: _TRAINING // 4]
        rows = np.concatenate(
            [shuffled[np.isin(shuffled, nearest)], shuffled[~np.isin(shuffled, nearest)]]
        )
        rows = rows[: _TRAINING + _TESTING]
        rows[:_TRAINING] = np.random.default_rng(0).permutation(rows[:_TRAINING])
        inputs, values, self._trained = (
            design.inputs(ids[rows]),
            values[rows],
            ids[rows[:_TRAINING]],
        )
        self._design = Design(
            inputs=inputs.__getitem__, draws=design.draws and (lambda: iter([inputs]))
        )
        training = Rows((0,), values[:_TRAINING, None], 0, np.arange(len(self._trained)))
        self._surrogates = Surrogates([(training, training.values[..., None])], self._design)
        self._centre, self._outputs = 0.0, values.shape[1]
        if self._surrogates:
            predicted = self(ids[rows])
            self._centre = np.median(values - predicted, axis=0)
            near = np.argsort(nearness(predicted + self._centre))
            errors = (values - predicted - self._centre)[near[: max(int(_NEAREST * len(rows)), 16)]]
            self.noise = np.sqrt(np.mean(errors**2, axis=0))

    def __bool__(self) -> bool:
        return bool(self._surrogates)

    def __call__(self, ids: Ids) -> Predictions:
        """A run that it learnt from is predicted by the fit without that run's fold."""
        parts = np.array_split(ids, -(-len(ids) // _CHUNK) or 1)
        return np.concatenate([self._at(part) for part in parts])

    def _at(self, ids: Ids) -> Predictions:
        inputs, numbers = self._inputs(ids), np.arange(len(ids))
        _, among, trained = np.intersect1d(ids, self._trained, return_indices=True)
        numbers[among] = trained
        surrogates = self._surrogates.for_samples(Design(inputs=lambda _: inputs))
        zeros = np.zeros((len(ids), 1, self._outputs, 1))
        return (
            self._centre
            - surrogates.subtracted(Rows((0,), zeros[..., 0], 0, numbers), zeros)[:, 0, :, 0]
        )
