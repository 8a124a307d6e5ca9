"""The mean of one output or of several."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .base import (
    AbstractStatistic,
    Known,
    Moments,
    count_models,
    known_table,
    read_known,
)
from .checks import check_covariance, check_square, repair
from .inputs import Numbers, Precision, float_type, read_integer, read_numbers
from .pilot import centred_pilot, sample_covariance


class Mean(AbstractStatistic):
    """The mean of each of model 0's outputs.

    Args:
        covariance: Of all models' outputs, model by model: (models · outputs)².
        outputs: How many outputs each model has.
        known_means: `{model: value}` for cheap models whose means are known exactly.
        known_variances: Accepted as by the other statistics. It has no bearing on a mean.
        precision: `"single"` computes in 32 bits, which needs no 64-bit mode.
    """

    covariance: Float[Array, "entries entries"]
    known_means: dict[int, Float[Array, " outputs"]]
    outputs: int = eqx.field(static=True)
    separable: bool = eqx.field(static=True)

    def __init__(
        self,
        covariance: Numbers,
        outputs: int = 1,
        *,
        known_means: Known = None,
        known_variances: Known = None,
        precision: Precision = "double",
        _separable: bool = False,
    ) -> None:
        dtype = float_type(precision)
        self.outputs = read_integer("outputs", outputs, 1)
        matrix = read_numbers("covariance", covariance, dtype)
        check_square("covariance", matrix)
        models = count_models("covariance", len(matrix), self.outputs)
        check_covariance("covariance", matrix, self.outputs)
        read_known("known_variances", known_variances, models, self.outputs, dtype)
        self.covariance = jnp.asarray(matrix)
        self.known_means = read_known("known_means", known_means, models, self.outputs, dtype)
        self.separable = _separable

    @classmethod
    def per_output(
        cls, covariances: Numbers, *, known_means: Known = None, precision: Precision = "double"
    ) -> "Mean":
        """Several means, from one covariance per output: (outputs, models, models).

        Nothing is known across outputs, so no output helps to estimate another.
        """
        stack = read_numbers("covariances", covariances, float_type(precision))
        if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or stack.size == 0:
            raise ValueError(
                f"covariances has shape {stack.shape}. Give one square matrix per output: "
                "(outputs, models, models)."
            )
        outputs, models, _ = stack.shape
        for output in range(outputs):
            check_covariance(f"covariances[{output}]", stack[output], 1)
        xp = np if isinstance(stack, np.ndarray) else jnp
        same_output = np.eye(outputs, dtype=bool)[None, :, None, :]
        dense = xp.where(same_output, stack.transpose(1, 0, 2)[..., None], 0)
        return cls(
            dense.reshape(models * outputs, models * outputs),
            outputs,
            known_means=known_means,
            precision=precision,
            _separable=outputs > 1,
        )

    @classmethod
    def from_pilot(
        cls,
        values: Numbers,
        *,
        known_means: Known = None,
        known_variances: Known = None,
        precision: Precision = "double",
    ) -> "Mean":
        """From all models run on the same inputs: (samples, models[, outputs])."""
        centred = centred_pilot(values, precision, lambda outputs: outputs)
        return cls(
            sample_covariance(centred, centred),
            centred.shape[2],
            known_means=known_means,
            known_variances=known_variances,
            precision=precision,
        )

    @property
    def num_models(self) -> int:
        return self.covariance.shape[-1] // self.outputs

    @property
    def width(self) -> int:
        return self.outputs

    @property
    def least_samples(self) -> int:
        return 1

    @property
    def known(self) -> tuple[bool, ...]:
        models = range(self.num_models)
        return tuple(model in self.known_means for model in models for _ in range(self.outputs))

    @property
    def dtype(self) -> np.dtype:
        return self.covariance.dtype

    def moments(self) -> Moments:
        first, fault = repair(self.covariance, self.width)
        values = known_table(self.known_means, self.num_models, self.width, self.dtype)
        return self._as_moments(first, None, values, fault)
