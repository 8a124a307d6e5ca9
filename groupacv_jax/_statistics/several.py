"""A list of statistics as one definition, whose targets are those of each in turn."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.errors import InputError
from .base import Known
from .definition import AbstractDefinition, Limits, Means
from .nonlinear import Nonlinear
from .observed import Fitted, Observed, namespace
from .tally import Prior


class Several(AbstractDefinition):
    """Each of the `parts` keeps its own features, which are padded with zeros to one length."""

    name: ClassVar[str] = "list of statistics"
    mixed_units: ClassVar[bool] = True

    parts: tuple[AbstractDefinition, ...]

    def __init__(self, parts: Iterable[AbstractDefinition]) -> None:
        self.parts = tuple(parts)

    @property
    def pointwise(self) -> bool:  # pyright: ignore
        return all(part.pointwise for part in self.parts)

    @property
    def smooth(self) -> bool:  # pyright: ignore
        return all(part.smooth for part in self.parts)

    @property
    def straight(self) -> bool:  # pyright: ignore
        return all(part.straight for part in self.parts)

    @property
    def calibrated(self) -> bool:  # pyright: ignore
        return all(part.calibrated for part in self.parts)

    @property
    def traceable(self) -> bool:  # pyright: ignore
        return all(part.traceable for part in self.parts)

    @property
    def identity(self) -> str:
        return f"[{', '.join(part.identity for part in self.parts)}]"

    @property
    def shape(self) -> tuple[int, ...]:
        first, *others = {part.shape for part in self.parts}
        return (sum(part.targets for part in self.parts),) if others else (len(self.parts), *first)

    @property
    def columns(self) -> int:
        return sum(part.columns for part in self.parts)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = zip(*(part.bounds for part in self.parts), strict=True)
        return self._joined(low), self._joined(high)

    @property
    def constant(self) -> np.ndarray:
        return self._joined(part.constant for part, _ in self._pieces())

    def names(self) -> list[str]:
        return [name for part, _ in self._pieces() for name in part.names()]

    def for_outputs(self, shape: tuple[int, ...]) -> Self:
        parts = tuple(part.for_outputs(shape) for part in self.parts)
        return self.replaced(output_shape=shape, parts=parts).within_limit()

    def at_means(self, of_outputs: Float[np.ndarray, " outputs"]) -> np.ndarray:
        return self._joined(part.at_means(of_outputs) for part in self.parts)

    def known(self, models: int, known_means: Known, known_variances: Known) -> np.ndarray:
        if known_means or known_variances:
            raise InputError(
                "{known_means} and {known_variances} help a mean or a variance alone, and not a "
                "list of statistics. Leave them out, or ask for that statistic by itself."
            )
        return super().known(models, None, None)

    def fit(self, observed: Observed) -> Fitted:
        """Each part's arrays under its number, and a row of ones as long as its features."""
        fitted, first = {}, observed.of(0)[:1, 0]
        for index, (part, _) in enumerate(self._pieces()):
            own = part.fit(observed)
            count = part.replaced(fitted=own).features(first, 0).shape[-1]
            own = own | {"features": np.ones((observed.models, count))}
            fitted |= {f"{index}.{name}": array for name, array in own.items()}
        return fitted

    def features(
        self, values: Float[Any, "samples outputs"], model: int
    ) -> Float[Any, "samples targets features"]:
        return self._padded(part.features(values, model) for part, _ in self._pieces())

    def reduce(self, means: Float[Any, "targets features"]) -> Float[Any, " targets"]:
        return self._joined(part.reduce(means[at]) for part, at in self._pieces())

    def jacobian(self, means: Means) -> Means:
        return self._padded(part.jacobian(means[at]) for part, at in self._pieces())

    def traced_jacobian(
        self, means: Float[Array, "targets features"]
    ) -> Float[Array, "targets features"]:
        return self._padded(part.traced_jacobian(means[at]) for part, at in self._pieces())

    def ordered(self, value: Float[Any, " targets"]) -> Float[Any, " targets"]:
        return self._joined(part.ordered(value[rows]) for part, (rows, _) in self._pieces())

    def prior(self, means: Float[np.ndarray, "models targets features"]) -> Prior | None:
        models = len(means)
        whole = Prior(np.zeros((self.targets, models, models)), np.zeros(self.targets))
        for part, (rows, columns) in self._pieces():
            if (own := part.prior(means[:, rows, columns])) is not None:
                whole.scatter[rows], whole.samples[rows] = own
        return whole if whole.samples.any() else None

    def limits(self, means: Means, jacobian: Means, plain: Means, runs: int) -> Limits:
        each = [x.limits(means[at], jacobian[at], plain[at], runs) for x, at in self._pieces()]
        *fields, curves = zip(*each, strict=True)
        limits = Limits(*map(self._joined, fields))
        if not (points := max(0 if curve is None else curve.shape[2] for curve in curves)):
            return limits
        whole = np.full((self.targets, 2, points), np.nan)
        for (_, (rows, _)), curve in zip(self._pieces(), curves, strict=True):
            if curve is not None:
                whole[rows] = np.pad(curve, ((0, 0), (0, 0), (0, points - curve.shape[2])), "edge")
        return limits._replace(curve=whole)

    def within_curve(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        each = [part.within_curve(low[rows], high[rows]) for part, (rows, _) in self._pieces()]
        least, most = map(self._joined, zip(*each, strict=True))
        return least, most

    def doubts(self, value: Any, variance: Any, correlation: Any, observed: Observed) -> list[str]:
        doubts = []
        for part, (rows, _) in self._pieces():
            own = None if correlation is None else correlation[rows, rows]
            doubts += part.doubts(value[rows], variance[rows], own, observed)
        return doubts

    def unexplained(
        self, values: Float[np.ndarray, "samples outputs"], model: int
    ) -> Float[np.ndarray, "samples targets features"]:
        """As for a tail, if all parts are `calibrated`."""
        return self._padded(part.unexplained(values, model) for part, _ in self._pieces())

    def focus(
        self, values: Float[np.ndarray, "samples outputs"], weights: Float[np.ndarray, " samples"]
    ) -> Any:
        """As for a tail, if all parts are `calibrated`."""
        each = [part.focus(values, weights) for part, _ in self._pieces()]
        return type(each[0])(*map(self._joined, zip(*each, strict=True)))

    def _pieces(self) -> Iterator[tuple[Any, tuple[slice, slice]]]:
        """Each part with what it has fitted, and its place among the targets and the features."""
        start = 0
        for index, part in enumerate(self.parts):
            prefix, arrays = f"{index}.", (self.fitted or {}).items()
            own = {name.removeprefix(prefix): x for name, x in arrays if name.startswith(prefix)}
            count = own.pop("features").shape[1] if own else None
            part = Nonlinear(part) if part.linear else part
            part = part.replaced(fitted=own or None, output_names=self.output_names)
            yield part, (slice(start, start + part.targets), slice(count))
            start += part.targets

    def _joined(self, each: Iterable[Any]) -> Any:
        """A number for each target, from each part's numbers or its one number for all."""
        arrays = [x if hasattr(x, "dtype") else np.asarray(x) for x in each]
        xp, pairs = namespace(*arrays), zip(arrays, self.parts, strict=True)
        return xp.concatenate([xp.broadcast_to(x, (part.targets,)) for x, part in pairs])

    def _padded(self, each: Iterable[Any]) -> Float[Any, "*samples targets features"]:
        arrays = list(each)
        count, start = max(x.shape[-1] for x in arrays), 0
        xp, shape = namespace(*arrays), (*arrays[0].shape[:-2], self.targets, count)
        whole = xp.zeros(shape, arrays[0].dtype)
        for x, part in zip(arrays, self.parts, strict=True):
            at = ..., slice(start, start + part.targets), slice(x.shape[-1])
            if xp is jnp:
                whole = whole.at[at].set(x)
            else:
                whole[at] = x
            start += part.targets
        return whole


def completed(prior: Prior | None, other: Prior | None) -> Prior | None:
    """`prior`, with the `other` one for the targets of which theory expects nothing."""
    if prior is None or other is None:
        return prior or other
    lacking = prior.samples == 0
    scatter = np.where(lacking[:, None, None], other.scatter, prior.scatter)
    return Prior(scatter, np.where(lacking, other.samples, prior.samples))
