"""`design`, `surrogate` and `importance`: what is asked for is honoured, and `None` falls back."""

from typing import Any

import numpy as np

from .._core.errors import InputError
from .._inference.learning import obstacle_to_surrogates, refuse_surrogates
from .._inference.surrogates import MOST_INPUTS
from .._sampling.inputs import Inputs
from .._sampling.points import MOST_DIMENSIONS
from .._statistics.definition import AbstractDefinition

#: In more dimensions Sobol points gain little, and take long to scramble.
_MOST_USUAL_DIMENSIONS = 1024
#: With more targets than this, as in a field, every sample is in doubt for one of them.
MOST_FOCUSED = 64

_FIXED = "known moments and a plan fix the weights for independent draws"


def _read_flag(name: str, given: dict[str, Any]) -> bool | None:
    asked = given.get(name)
    if asked is not None and not isinstance(asked, bool | np.bool_):
        raise InputError(
            f"{{{name}}} must be True, False or None, not {{given!r:.60}}.", given=asked
        )
    return None if asked is None else bool(asked)


def read_pool(given: dict[str, Any], learns: bool) -> int | None:
    """How many rows there are, if the sampler is a pool."""
    sampler = given["sampler"]
    if not isinstance(sampler, Inputs) or sampler._pool is None:
        return None
    if given["costs"] is None and given["plan"] is None:
        raise InputError("Timing the models would run some rows of the pool twice. Give {costs}.")
    if not learns or given["unbiased"] or given["runs"] is not None:
        raise InputError(
            "A pool's rows are each drawn once, which known moments, {plan}, {unbiased=True} and "
            "{runs} cannot allow for. Leave those out, or draw with replacement from a plain "
            "sampler: lambda key, n: pool(key, n)."
        )
    return sampler._pool


def read_design(given: dict[str, Any], learns: bool) -> bool:
    """Whether to use Sobol points. A study `learns` unless it has known moments or a plan."""
    design, sampler = given["design"], given["sampler"]
    if design is not None and not (isinstance(design, str) and design in ("sobol", "random")):
        raise InputError('{design} must be "sobol" or "random", not {given!r:.60}.', given=design)
    obstacle, most = None, MOST_DIMENSIONS if design else _MOST_USUAL_DIMENSIONS
    if not isinstance(sampler, Inputs):
        obstacle = "sampler is a plain function; describe it with Inputs or Inputs.from_cube"
    elif sampler._pool is not None:
        obstacle = "the inputs are the rows of a pool"
    elif sampler.dimension > most:
        obstacle = f"there are {sampler.dimension:,} inputs, and the limit is {most:,}"
    elif not learns:
        obstacle = _FIXED
    if design == "sobol" and obstacle:
        raise InputError('{design="sobol"} cannot be used, since {why}.', why=obstacle)
    return design != "random" and not obstacle


def read_importance(given: dict[str, Any], definition: AbstractDefinition, learns: bool) -> bool:
    """Whether to make waves."""
    asked, sampler, obstacle = _read_flag("importance", given), given["sampler"], None
    pool = isinstance(sampler, Inputs) and sampler._pool is not None
    target = any(
        given[x] is not None for x in ("target_error", "relative_error", "target_variance")
    )
    if not definition.calibrated:
        obstacle = (
            f"the {definition.name} is not about a tail, as a Probability, Quantile or CVaR is"
        )
    elif not learns:
        obstacle = _FIXED
    elif given["unbiased"] and target:
        obstacle = "with unbiased=True there is one wave, whose size only a budget can fix"
    elif given["min_evaluations"] is not None:
        obstacle = "min_evaluations asks for runs whether or not they are in doubt"
    elif pool and (given["store"] is not None or target):
        obstacle = "a pool's rows are chosen all at once, and a target or a store may ask for more"
    if asked and obstacle:
        raise InputError("{importance=True} cannot be used, since {why}.", why=obstacle)
    return not obstacle and (isinstance(sampler, Inputs) if asked is None else asked)


def read_surrogate(
    given: dict[str, Any], definition: AbstractDefinition, learns: bool, importance: bool
) -> bool | None:
    """`None` if surrogates are to be learnt should the outputs allow it.

    With `importance` they only choose the samples.
    """
    asked, sampler = _read_flag("surrogate", given), given["sampler"]
    if asked is None and not isinstance(sampler, Inputs):
        return False
    obstacle, inputs = None, sampler.dimension if isinstance(sampler, Inputs) else 0
    if not learns:
        obstacle = _FIXED
    elif isinstance(sampler, Inputs) and sampler._pool is not None:
        obstacle = "the inputs are the rows of a pool, whose mean a surrogate would not keep exact"
    elif importance:
        obstacle = f"an input has more than {MOST_INPUTS} numbers" if inputs > MOST_INPUTS else None
    elif given["runs"] is not None and given["run_inputs"] is None:
        obstacle = "the earlier runs have no inputs; give them as run_inputs"
    elif isinstance(sampler, Inputs):
        obstacle = obstacle_to_surrogates(definition, inputs)
    if asked and obstacle:
        refuse_surrogates(obstacle)
    return False if obstacle else asked
