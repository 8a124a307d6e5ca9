"""`runs=`: runs that were made before the study."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._core.errors import InputError, naming
from .._inference.combine import _read_table, _survey
from .._tables.names import matches
from .._tables.values import read_values
from .names import NamedModels


def read_earlier(runs: Any, models: NamedModels) -> Float[np.ndarray, "samples models *outputs"]:
    """The table with a column for each model: by name if both have names, and else in order."""
    count = len(models.functions)
    with naming("runs"):
        given = read_values(runs, models=count, planned=models.names[0] if models.names else None)
        table, shape = _read_table(given.values)
        ragged = _survey(table)[1]
    if ragged is not None:
        raise InputError(
            "{runs}[{row}, {column}] has some outputs and lacks others. Set all of that run's "
            "outputs to NaN.",
            row=ragged[0],
            column=ragged[1],
        )
    if given.names is not None and models.names is not None:
        # A label that is no model's name is left for `number` to refuse.
        found = [(matches(models.names, label), label) for label in given.names]
        columns = [places[0] if places else models.number("runs", x) for places, x in found]
        table, part = np.full((len(table), count, table.shape[2]), np.nan), table
        table[:, columns] = part
    elif table.shape[1] != count:
        raise InputError(
            "{runs} has {given} models, but {models} has {count}. Give a column for each, with NaN "
            "where it did not run, or give names to both.",
            given=table.shape[1],
            count=count,
        )
    return table.reshape(*table.shape[:2], *(shape or (1,)))
