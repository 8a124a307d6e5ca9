"""The moments of a statistic's influence values, which is what estimators plan with."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.inputs import Numbers, Precision, float_type, read_numbers
from .base import AbstractStatistic, Blocks, Layout


class Absent(eqx.Module):
    """What a saved plan keeps of a definition that is made of the user's functions."""

    identity: str = eqx.field(static=True)
    output_shape: tuple[int, ...] = eqx.field(static=True)
    fitted: dict[str, Any]


class Influence(AbstractStatistic):
    """What `from_pilot` gives for a statistic other than a mean or a variance.

    To first order such a statistic is the mean of its influence values, so it is planned as one.

    Attributes:
        covariances: For each target, the covariance of the models' influence values. Targets
            that are plain means may share one matrix, which goes model by model.
        definition: The statistic, with what it has fitted to the pilot.
    """

    covariances: Float[Array, "blocks entries entries"]
    definition: Any
    _width: int = eqx.field(static=True)

    def __init__(
        self, covariances: Numbers, definition: Any, precision: Precision = "double", width: int = 1
    ) -> None:
        stack = read_numbers("covariances", covariances, float_type(precision))
        self.covariances, self.definition = jnp.asarray(stack), definition
        self._width = width

    @property
    def outputs(self) -> int:
        return math.prod(self.definition.output_shape)

    @property
    def _layout(self) -> Layout:
        blocks, entries, _ = self.covariances.shape[-3:]
        return Layout(entries // self._width, self.covariances.dtype, blocks, self._width)

    def _blocks(self) -> Blocks:
        return Blocks(self.covariances)
