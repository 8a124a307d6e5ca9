"""Models as users give them: in a list or a dict, for batches or for one sample at a time."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._sampling.samples import Samples
from .._study.names import MOST_MODELS, ModelNames

Model = Callable[[Any], Any]


class OutageError(ConnectionError):
    """A model could not be reached. That is no failure of the run, which is yet to be made."""


@dataclasses.dataclass(frozen=True, eq=False)
class PerSample:
    function: Callable[[Any], Any]

    def __call__(self, inputs: Any) -> Any:
        if isinstance(inputs, list | np.ndarray):
            return _stacked([self.function(row) for row in np.asarray(inputs)])
        batch = Samples.read(inputs)
        return _stacked([self.function(batch.sample(row)) for row in range(len(batch))])


def _stacked(runs: list[Any]) -> Float[np.ndarray, "samples *outputs"] | dict[Any, Any]:
    if runs and isinstance(runs[0], Mapping):
        return {name: _stacked([run[name] for run in runs]) for name in runs[0]}
    return np.array(runs)


class NamedModels(ModelNames):
    """The `models` of `estimate` and `run_plan`."""

    def __init__(self, models: Any) -> None:
        named = isinstance(models, Mapping)
        listed = list(models.values() if named else models if isinstance(models, Iterable) else [])
        valid = 0 < len(listed) <= MOST_MODELS and all(map(callable, listed))
        if not valid or (named and not all(isinstance(name, str) for name in models)):
            raise ValueError(
                f"models must be a list of 1 to {MOST_MODELS} functions, or a dict of them by "
                f"name, with the one to estimate first, but it is {models!r:.80}."
            )
        super().__init__(list(models) if named else len(listed))
        self.functions: list[Model] = listed


def per_sample(function: Callable[[Any], Any]) -> Model:
    """A model from a function of one input.

    `estimate` then spreads its runs finely, and a run that fails costs no other run its value.

    Args:
        function: Maps one input to a number, an array of outputs or a dict of them. The input is a
            row of what the sampler gives: an array (d,), a pytree of such rows, or a DataFrame's
            row as a Series.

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
