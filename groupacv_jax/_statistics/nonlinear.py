"""A mean or a variance in the form of every other statistic: a function of features' means.

That is how it joins a list. A variance is then E y² − (E y)², without the correction by pairs of
samples, which lowers it by the variance of the estimated mean.
"""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float

from .definition import AbstractDefinition, Limits, Means
from .observed import Fitted, Observed, namespace, predicted, regressions


class Nonlinear(AbstractDefinition):
    """After its `own` features, a mean has one that marks model 0's values other than 0 and 1."""

    name: ClassVar[str] = "mean or variance"

    own: AbstractDefinition

    def __init__(self, own: AbstractDefinition) -> None:
        self.own, self.output_shape = own, own.output_shape

    @property
    def _own(self) -> AbstractDefinition:
        arrays = (self.fitted or {}).items()
        fitted = {name.removeprefix("own."): x for name, x in arrays if name.startswith("own.")}
        return self.own.replaced(fitted=fitted or None, output_names=self.output_names)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.own.shape

    @property
    def bounds(self) -> tuple[Any, Any]:
        return self.own.bounds

    def names(self) -> list[str]:
        return self._own.names()

    def fit(self, observed: Observed) -> Fitted:
        if self.fitted is not None:
            return self.fitted
        own = {f"own.{name}": array for name, array in self.own.fit(observed).items()}
        return own | (regressions(observed, match_spread=True) if self.own.pairwise else {})

    def features(
        self, values: Float[Any, "samples outputs"], model: int
    ) -> Float[Any, "samples targets features"]:
        if self.own.pairwise:
            assert self.fitted is not None
            # One weight serves both y² and y, so every model must be on model 0's scale.
            return self._own.features(predicted(self.fitted, values, model), 0)
        own = self._own.features(values, model)
        others = (own != 0) & (own != 1) & (model == 0)
        return namespace(own).concatenate([own, others.astype(own.dtype)], axis=-1)

    def reduce(self, means: Float[Any, "targets features"]) -> Float[Any, " targets"]:
        value, is_mean = self.own.reduce(means), self.own.at_means(np.ones(self.outputs)) > 0
        return namespace(value).where(is_mean & (means[:, 1] == 0), value.clip(0, 1), value)

    def jacobian(self, means: Means) -> Means:
        return self._jacobian(means)

    def traced_jacobian(
        self, means: Float[Array, "targets features"]
    ) -> Float[Array, "targets features"]:
        return self._jacobian(means)

    def _jacobian(self, means: Any) -> Any:
        xp = namespace(means)
        ones = xp.ones_like(means[:, 0])
        others = [-means[:, 2], -means[:, 1]] if self.own.pairwise else [0 * ones]
        return xp.stack([ones, *others], axis=1)

    def limits(self, means: Means, jacobian: Means, plain: Means, runs: int) -> Limits:
        others = np.ones(self.targets) if self.own.pairwise else plain[:, 1]
        return self.own.limits_of_means(plain[:, 0], others, runs)
