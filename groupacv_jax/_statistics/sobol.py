"""Sobol indices, from runs that share some of their inputs."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .definition import AbstractDefinition, default_shape
from .observed import Fitted, Observed, centred_regressions, namespace, predicted

#: A first-order index contradicts its total if it exceeds that by this many of both their errors.
_CONTRADICTION = 3
#: Noise is looked for in at least this many pairs of runs whose inputs are nearest.
_NEAREST = 6
#: It is reported from this share of the variance.
_LEAST_NOISE = 0.01
#: What follows an output's name in a sample's first run.
_AT_A = " at A"


def names_of_runs(outputs: Sequence[str], inputs: Sequence[str]) -> tuple[str, ...]:
    """A name for each of the values of a sample, given the model's own `outputs`."""
    runs = [_AT_A, " at B", *(f" with {name} from B" for name in inputs)]
    return tuple(f"{output}{run}" for run in runs for output in outputs)


class SobolIndices(AbstractDefinition):
    """First-order and total indices, by the pick-freeze estimators of Saltelli and of Jansen.

    A sample is two independent inputs A and B. Its outputs are f(A), f(B) and then, for each input
    in turn, f at A with that input taken from B.
    """

    name: ClassVar[str] = "Sobol index"
    pointwise: ClassVar[bool] = False
    straight: ClassVar[bool] = True

    inputs: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, inputs: tuple[str, ...]) -> None:
        self.inputs = inputs

    @property
    def _quantities(self) -> int:
        """The outputs of the model itself."""
        return self.outputs // (len(self.inputs) + 2)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2, len(self.inputs), *default_shape(self._quantities))

    @property
    def bounds(self) -> tuple[float, float]:
        return 0, 1

    @property
    def settings(self) -> dict[str, Any]:
        return {"inputs": len(self.inputs)}

    @property
    def shown_outputs(self) -> tuple[str, ...] | None:
        names = self.output_names
        return names and tuple(name.removesuffix(_AT_A) for name in names[: self._quantities])

    def names(self) -> list[str]:
        own = self.shown_outputs or [f"output {output}" for output in range(self._quantities)]
        outputs = [f" for {output}" for output in own]
        return [
            f"{kind} index of {name}{output}"
            for kind in ("first-order", "total")
            for name in self.inputs
            for output in (outputs if self._quantities > 1 else [""])
        ]

    def fit(self, observed: Observed) -> Fitted:
        # All of a sample's runs must be mapped alike, so take the lines of the runs at A.
        lines = self.fitted or centred_regressions(observed)
        return {name: array[:, : self._quantities] for name, array in lines.items()}

    def features(
        self, values: Float[Any, "samples outputs"], model: int
    ) -> Float[Any, "samples targets 3"]:
        assert self.fitted is not None
        xp, z = (
            namespace(values),
            predicted(self.fitted, values.reshape(-1, self._quantities), model),
        )
        z = z.reshape(len(values), -1, self._quantities)
        a, b, change = z[:, :1], z[:, 1:2], z[:, 2:] - z[:, :1]
        partial = xp.concatenate([b * change, change**2 / 2], axis=1)
        features = xp.broadcast_arrays(partial, (a + b) / 2, (a**2 + b**2) / 2)
        return xp.stack(features, axis=-1).reshape(len(values), -1, 3)

    def reduce(self, means: Float[Any, "targets 3"]) -> Float[Any, " targets"]:
        xp, variance = namespace(means), means[:, 2] - means[:, 1] ** 2
        # No input matters to a constant output.
        index = means[:, 0] / xp.where(variance > 0, variance, 1)
        return xp.where(variance >= 0, index, np.nan)

    def doubts(self, value: Any, variance: Any, correlation: Any, observed: Observed) -> list[str]:
        """No input can cause more variance alone than with the others."""
        first, total = value.reshape(2, -1)
        errors = np.sqrt(variance).reshape(2, -1).sum(axis=0)
        if not (above := first - total > _CONTRADICTION * errors + 1e-9).any():
            return []
        return [
            f"The {self.names()[above.argmax()]} is well above its total index, which cannot be. "
            "Check that the inputs are independent, and that each run depends on its own input "
            "alone."
        ]

    def doubts_of_inputs(self, runs: Callable[[], tuple[np.ndarray, np.ndarray]]) -> list[str]:
        """Noise shows as a variogram's nugget: a change that stays as A's input nears B's."""
        (inputs, values), d = runs(), len(self.inputs)
        n, y = len(values), values.reshape(len(values), d + 2, -1)
        if inputs.shape[1] != 2 * d or d < 2 or n < 5 * _NEAREST:
            return []
        ranks = np.vstack(np.hsplit(inputs, 2)).argsort(axis=0).argsort(axis=0)
        distances, squares = np.abs(ranks[:n] - ranks[n:]), (y[:, 2:] - y[:, :1]) ** 2
        least = _LEAST_NOISE * y[:, :2].var(axis=(0, 1))
        # Among few samples, an input's nearest pairs are too far apart to tell a wavy model from
        # a noisy one. Those of all inputs together are nearer, and noise shows in them too.
        pooled = _has_nugget(distances.reshape(-1, 1), squares.reshape(n * d, 1, -1), least)
        if not np.any(pooled & _has_nugget(distances, squares, least)):
            return []
        return [
            "Model 0 seems to have noise of its own: its output changes even when an input hardly "
            "does. That noise is counted in every total index. Make its seed one of the inputs, or "
            "average it out."
        ]

    def ordered(self, value: Float[np.ndarray, " targets"]) -> Float[np.ndarray, " targets"]:
        return np.clip(value, 0, 1)


def _has_nugget(
    distances: Int[np.ndarray, "pairs inputs"],
    squares: Float[np.ndarray, "pairs inputs outputs"],
    least: Float[np.ndarray, " outputs"],
) -> Bool[np.ndarray, " outputs"]:
    """Whether the squared changes level off, above `least`, as a typical input's pairs get near."""
    squares = np.take_along_axis(squares, distances.argsort(axis=0)[..., None], axis=0)
    k = max(_NEAREST, len(squares) // 40)
    near, far = (np.median(np.median(x, axis=0), axis=0) for x in (squares[:k], squares[k : 4 * k]))
    # Without noise the nearer pairs, at a fifth of the distance, change 25 times less.
    return (near > least) & (4 * near > far)
