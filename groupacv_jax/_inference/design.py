"""What inference may know of the samples besides their values."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float, Int

Ids = Int[np.ndarray, " samples"]
Coordinates = Float[np.ndarray, "samples inputs"]

#: The low bits of an id are the sample's place in its source, in which the first are best spread.
PLACE_BITS = 40


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design:
    """Its functions take the samples' `Rows.ids`."""

    #: Each sample's *unit*, within which samples depend on each other, or −1 if it stands alone.
    units: Callable[[Ids], Ids] | None = None
    #: If the units are clusters, the rows in each. Otherwise they are sequences of Sobol points.
    clusters: Int[np.ndarray, " units"] | None = None
    #: Whether any samples are Sobol points.
    points: bool = False
    #: The chance with which a model was run on samples that it has run on, if those are unequal.
    #: Their scale matters only if they are `exact`, or in a `pool`.
    chances: Callable[[Ids, int], Float[np.ndarray, " samples"]] | None = None
    #: Whether one over those adds up to one on average, for each model. A mean then needs no
    #: division by their sum, and is exactly unbiased.
    exact: bool = False
    #: The size of the whole population, if the samples were drawn from it without replacement.
    pool: int | None = None
    #: The samples' inputs as numbers.
    inputs: Callable[[Ids], Coordinates] | None = None
    #: Whether surrogates are to be learnt from those.
    surrogate: bool = False
    #: Further independent inputs, which cost no run. `None` if the inputs are uniform on a cube.
    draws: Callable[[], Iterator[Coordinates]] | None = None
    #: Whether the rows are in an order that someone chose, so that the first may be untypical.
    ordered: bool = False
