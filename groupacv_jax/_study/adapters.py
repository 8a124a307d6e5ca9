"""The adapter for models that take one sample at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .inputs import Inputs

Model = Callable[[Any], Any]


class OutageError(ConnectionError):
    """A model could not be reached. That is no failure of the run, which is yet to be made."""


@dataclasses.dataclass(frozen=True, eq=False)
class PerSample:
    function: Callable[[Any], Any]

    def __call__(self, inputs: Any) -> Float[np.ndarray, "samples *outputs"]:
        if isinstance(inputs, list | np.ndarray):
            return np.array([self.function(row) for row in np.asarray(inputs)])
        batch = Inputs.read(inputs)
        return np.array([self.function(batch.sample(row)) for row in range(len(batch))])


def per_sample(function: Callable[[Any], Any]) -> Model:
    """A model from a function of one input.

    `estimate` then spreads its runs finely, and a run that fails costs no other run its value.

    Args:
        function: Maps one input to a number or an array of outputs. The input is a row of what the
            sampler gives: an array (d,), a pytree of such rows, or a DataFrame's row as a Series.

    Returns:
        A model for `estimate`, which can also be called on a batch of inputs.

    Raises:
        ValueError: If `function` is not callable.

    Example:
        ```python
        model = gacv.per_sample(lambda x: max(x))
        assert model(np.array([[1.0, 2.0], [4.0, 3.0]])).tolist() == [2.0, 4.0]
        ```
    """
    if not callable(function):
        raise ValueError(f"function must be callable on one input, but it is {function!r:.60}.")
    return PerSample(function)
