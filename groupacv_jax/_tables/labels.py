"""Arguments that give something for each model, matched to the models by name."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._core.errors import Argument, InputError
from .._core.inputs import Numbers
from .names import find, matches

#: A cost for each model: in order, or in a dict or Series under the models' names.
Costs = Numbers | Mapping[Any, Any]
Order = Sequence[int] | None


def by_label(name: str, given: Any, names: Sequence[str] | None, order: Order = None) -> Any:
    """A number for each model, model 0 first: by label, if the labels are the models' `names`.

    Otherwise the numbers go by position, which is that of the caller's columns. `order` has each
    model's column, if they were moved.
    """
    is_series = hasattr(given, "iloc") and getattr(given, "ndim", 0) == 1
    if isinstance(given, Mapping) or is_series:
        labelled: Any = given
        labels, given = [str(k) for k, _ in labelled.items()], [x for _, x in labelled.items()]
        found = [matches(labels, model) for model in names or ()]
        if found and all(len(places) == 1 for places in found):
            return [given[place] for (place,) in found]
        columns = order or range(len(found))
        if any(places not in ([], [i]) for places, i in zip(found, columns, strict=True)):
            raise InputError(
                "{argument} is labelled {labels}, but the models are {names}. Give each model's "
                "number under its name.",
                argument=Argument(name),
                labels=", ".join(labels),
                names=", ".join(names or ()),
            )
        numbers = [*map(str, range(len(labels)))]
        if not is_series and sorted(labels) == sorted(numbers):
            given = [given[labels.index(number)] for number in numbers]
    if order is not None and getattr(given, "ndim", 1) and hasattr(given, "__len__"):
        return [given[i] for i in order] if len(given) == len(order) else given
    return given


def by_model(name: str, known: Any, names: Sequence[str] | None, order: Order = None) -> Any:
    """`{model: value}` with the models' numbers as keys, from their names or their columns."""
    if not isinstance(known, Mapping):
        return known

    def number(key: Any) -> Any:
        if names and (isinstance(key, str) or matches(names, str(key))):
            return find(names, str(key), name)
        return order.index(key) if order and key in order else key

    return {number(key): value for key, value in known.items()}
