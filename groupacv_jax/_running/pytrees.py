"""Models that return pytrees. Their leaves lie side by side until the estimate is made."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._inference.result import Estimate, as_pytree
from .._statistics.definition import AbstractDefinition
from .._study.ledger import describe_shape
from .._tables.outputs import names_of_leaves


class Outputs(NamedTuple):
    """What one run returns."""

    structure: Any
    leaves: tuple[tuple[int, ...], ...]
    #: Where each output of the plan lies among the leaves' numbers, unless they are in its order.
    order: tuple[int, ...] | None = None

    @property
    def is_array(self) -> bool:
        return self.structure == jax.tree.structure(0)

    @property
    def shape(self) -> tuple[int, ...]:
        if self.is_array:
            return self.leaves[0]
        size = sum(map(math.prod, self.leaves))
        return () if size == 1 else (size,)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The name of each number, if the models return dicts."""
        batch = (jax.ShapeDtypeStruct((1, *shape), float) for shape in self.leaves)
        return names_of_leaves(self.structure.unflatten(batch))

    def described(self) -> str:
        if self.is_array:
            return describe_shape(self.shape or (1,))
        return f"outputs of the shapes {self.structure.unflatten(self.leaves)!s:.200}"

    def split(self, array: Any) -> Any:
        """The pytree, from an array whose last axes have this `shape`."""
        array = array if self.shape else array[..., None]
        array = array if self.order is None else array[..., np.argsort(self.order)]
        ends = np.cumsum([math.prod(shape) for shape in self.leaves]).tolist()
        return self.structure.unflatten(
            array[..., end - math.prod(shape) : end].reshape((*array.shape[:-1], *shape))
            for end, shape in zip(ends, self.leaves, strict=True)
        )


@as_pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class _PytreeEstimate(Estimate):
    _flat: Estimate
    _outputs: Outputs = dataclasses.field(metadata={"static": True})

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        low, high = self._flat.interval(level)
        return self._outputs.split(low), self._outputs.split(high)

    def to_frame(self, level: float = 0.95) -> Any:
        return self._flat.to_frame(level)

    def derive(self, function: Callable[[Any], Any]) -> Estimate:
        return self._flat.derive(lambda value: function(self._outputs.split(value)))

    def __repr__(self) -> str:
        return repr(self._flat)

    def _repr_html_(self) -> str | None:
        return self._flat._repr_html_()


def as_pytrees(flat: Estimate, outputs: Outputs, definition: AbstractDefinition) -> Estimate:
    """The estimate in the models' own structure, if it has a value for each of their outputs."""
    # A list of statistics whose shapes differ is one flat vector.
    whole = definition.shape[len(definition.shape) - len(outputs.shape) :] == outputs.shape
    each = (definition.pointwise and whole) or definition.shape == () == outputs.shape
    if outputs.is_array or not each:
        return flat
    fields = {field.name: getattr(flat, field.name) for field in dataclasses.fields(flat)}
    for name in ("value", "standard_error", "degrees_of_freedom"):
        fields[name] = outputs.split(fields[name])
    return _PytreeEstimate(**fields, _flat=flat, _outputs=outputs)
