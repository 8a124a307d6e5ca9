"""Which of a model's moments are wanted, and which of the cheap models' are known."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._statistics.base import AbstractStatistic, Known, read_known
from .._statistics.mean import Mean
from .._statistics.variance import MeanAndVariance, Variance
from .result import Estimate, Fit

StatisticLike = type[AbstractStatistic] | AbstractStatistic

#: Targets help to estimate each other only if model 0 ran this often per entry of all models.
RUNS_PER_ENTRY = 3
MOST_JOINT_ENTRIES = 64


class Targets(NamedTuple):
    """A model's *features* are its outputs and, if `squares`, their products in pairs.

    The statistic's *entries* are the means of some of those features.
    """

    kind: type[AbstractStatistic]
    outputs: int

    @property
    def squares(self) -> bool:
        return self.kind is not Mean

    @property
    def features(self) -> int:
        return self.outputs + self.squares * self.outputs * (self.outputs + 1) // 2

    @property
    def entries(self) -> Int[np.ndarray, " width"]:
        return np.arange(self.outputs if self.kind is Variance else 0, self.features)

    @property
    def width(self) -> int:
        return len(self.entries)

    def runs_to_join(self, models: int) -> float:
        """The runs of model 0 from which it is safe to learn how different entries covary."""
        entries = models * self.width
        return RUNS_PER_ENTRY * entries if entries <= MOST_JOINT_ENTRIES else np.inf

    def known(
        self, models: int, known_means: Known, known_variances: Known
    ) -> Float[np.ndarray, "models width"]:
        """The value of each known entry, and NaN for the others."""
        q = self.outputs
        table = np.full(
            (models, q + q * (q + 1) // 2 if known_variances else self.features), np.nan
        )
        with jax.enable_x64(True):
            for model, value in read_known("known_means", known_means, models, q, float).items():
                table[model, :q] = value
            variances = read_known("known_variances", known_variances, models, q, float)
            for model, value in variances.items():
                table[model, q:] = value
        return table[:, self.entries]


def read_kind(
    statistic: Any, known_means: Known = None, known_variances: Known = None
) -> type[AbstractStatistic]:
    """The class of `statistic`, which is a class itself or an instance with known moments."""
    for kind in (Mean, Variance, MeanAndVariance):
        if statistic is kind:
            return kind
        if isinstance(statistic, kind):
            if known_means is not None or known_variances is not None:
                raise ValueError(
                    "known_means and known_variances go with a statistic's class. With known "
                    f"moments, pass them to the statistic: {kind.__name__}(..., known_means=...)."
                )
            return kind
    raise ValueError(
        "statistic must be the class Mean, Variance or MeanAndVariance, or an instance of one if "
        f"the moments are known, but it is {statistic!r:.60}."
    )


def targets_of(statistic: AbstractStatistic) -> Targets:
    return Targets(read_kind(statistic), statistic.outputs)  # pyright: ignore


def present(fit: Fit, targets: Targets, **others: Any) -> Estimate:
    """The result for the caller of `estimate` or `combine`."""
    if not (np.isfinite(fit.value).all() and np.isfinite(fit.variance).all()):
        raise ValueError(
            "The values are so large that their moments overflow. Rescale the models' outputs."
        )
    if targets.squares:
        rows, columns = np.tril_indices(targets.outputs)
        variances = fit.value[-len(rows) :][rows == columns]
        for output in np.flatnonzero(variances < 0)[:1]:
            which = f" of output {output}" if targets.outputs > 1 else ""
            warnings.warn(
                f"The estimate of the variance{which} is negative, {variances[output]:.3g}. It is "
                "reported as it is, since clipping would bias it. More runs of model 0 will help.",
                stacklevel=3,
            )
    if np.any((fit.variance == 0) & (fit.freedom < np.inf)):
        warnings.warn(
            "A standard error is zero, because the runs showed no variation. Unless the output is "
            "constant, they have missed a rare event and the interval is too narrow.",
            stacklevel=3,
        )
    pick = 0 if len(fit.value) == 1 else slice(None)
    return Estimate(
        value=fit.value[pick],
        standard_error=np.sqrt(fit.variance)[pick],
        degrees_of_freedom=fit.freedom[pick],
        **others,
    )
