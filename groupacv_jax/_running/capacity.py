"""Running a plan whose counts are traced, in arrays whose shapes the capacity fixes.

Each model goes once through all the samples that it runs on, whatever their groups. It takes them
in batches of a few fixed sizes, and a batch that is not needed is skipped.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._allocation.plan import Plan
from .._allocation.status import has_plan
from .._core.inputs import is_traced, read_numbers
from .._estimators.weights import or_nan
from .._inference.errors import Fit
from .._inference.padded import Slots, padded_fit, sets_of, slots_of
from .._statistics.definition import AbstractDefinition
from .adapters import NamedModels
from .traced_models import TracedModels

#: Each size of batch is this many times the next. Every size compiles the model again.
_RATIO = 8
#: A batch of this few samples takes about as long as one sample, so there is no smaller size.
_SMALLEST = 4
#: A model's last batch is filled up with repeats if they add at most this share to its runs.
_MOST_PADDING = 1 / 8
#: The most runs of all models together. Their addresses fit 32 bits, and their arrays a few GB.
MOST_CAPACITY = 10**8
#: The most groups, since every one has a row in each table of the fit.
_MOST_GROUPS = 4096


def read_capacity(given: Any, plan: Plan, named: NamedModels) -> Int[np.ndarray, " models"]:
    """The most runs of each model. A concrete plan must lie within them."""
    wanted = (
        f"capacity must be the most runs of each model: one whole number, or {named.count} of them "
        "in order or by name, with at least 1 for model 0"
    )
    if is_traced(given):
        raise ValueError(f"{wanted}. It fixes the shapes, so it cannot be traced.")
    listed = given
    if isinstance(given, Mapping):
        labels = next((x for x in (named.names or (), range(named.count)) if {*x} == {*given}), ())
        listed = [given[label] for label in labels]
    capacity = np.asarray(read_numbers("capacity", listed, float))
    capacity = capacity if capacity.ndim else np.full(named.count, capacity)
    whole = np.isfinite(capacity) & (capacity >= 0) & (capacity == np.floor(capacity))
    if capacity.shape != (named.count,) or not whole.all() or capacity[0] < 1:
        raise ValueError(f"{wanted}, but it is {given!r:.80}.")
    if capacity.sum() > MOST_CAPACITY:
        raise ValueError(
            f"capacity is {capacity.sum():.3g} runs in all, and the limit is {MOST_CAPACITY:.0e}, "
            "since their values are kept. Lower it, or run a concrete plan without capacity."
        )
    if len(plan.estimator.groups) > _MOST_GROUPS:
        raise ValueError(
            f"plan has {len(plan.estimator.groups):,} groups, and with capacity the limit is "
            f"{_MOST_GROUPS:,}. Give the estimator fewer, such as those that earlier plans used."
        )
    if not is_traced(plan.evaluations):
        runs = np.asarray(plan.evaluations)
        for model in np.flatnonzero(runs > capacity)[:1]:
            raise ValueError(
                f"plan runs model {named.shown[model]} {runs[model]:,.0f} times, but its capacity "
                f"is {capacity[model]:,.0f}. Raise that, or plan with max_evaluations=capacity."
            )
    return capacity.astype(int)


def fit_within(
    capacity: Int[np.ndarray, " models"],
    plan: Plan,
    models: TracedModels,
    definition: AbstractDefinition,
    key: PRNGKeyArray,
    most: int,
) -> Fit:
    """It is NaN, like its derivatives, unless the plan is valid, whole and within the capacity."""
    estimator: Any = plan.estimator
    counts = lax.stop_gradient(jnp.asarray(plan.counts, estimator._dtype))
    runs = lax.stop_gradient(estimator._evaluations(counts))
    valid = has_plan(plan.status) & jnp.all(runs <= capacity.astype(runs.dtype))
    valid &= jnp.all((counts >= 0) & (counts == jnp.round(counts)))
    counts = jnp.where(valid, counts, 0)
    sets, slots, values = sets_of(estimator, counts), {}, {}
    for model in np.flatnonzero(capacity).tolist():
        slots[model] = slots_of(sets, model, int(capacity[model]))
        run = functools.partial(models.run_at, model, key)
        # Without a run, nothing would carry the NaN into a derivative.
        needed = slots[model]._replace(runs=jnp.where(valid, slots[model].runs, 1))
        values[model] = _run(run, needed, definition.outputs, most)
    fit = padded_fit(definition, estimator, counts, sets, slots, values)
    fault = or_nan(valid, jnp.where(valid, 0, sum(y[0].sum() for y in values.values())))
    return fit._replace(value=fit.value + fault, variance=fit.variance + fault)


def _batch_sizes(capacity: int, most: int) -> list[int]:
    sizes = [min(most, max(-(-capacity // (_RATIO // 2)), min(capacity, _SMALLEST)))]
    while sizes[-1] > _SMALLEST:
        sizes.append(-(-sizes[-1] // _RATIO))
    return sizes


def _run(run: Any, slots: Slots, outputs: int, most: int) -> Float[Array, "capacity outputs"]:
    """One model's values in its first `slots.runs` rows. The others mean nothing."""
    capacity, runs = len(slots.addresses), slots.runs
    sizes = _batch_sizes(capacity, most)
    values, done = jnp.zeros((capacity + 2 * sizes[0], outputs)), jnp.zeros_like(runs)
    for size, reach in zip(sizes, [capacity, *sizes], strict=False):
        left = runs - done
        batches = -(-left // size)
        if size != sizes[-1]:
            spare = batches * size - left
            batches = jnp.where(spare <= runs // round(1 / _MOST_PADDING), batches, left // size)
        end = jnp.minimum(done + batches * size, runs)
        starts = done + size * jnp.arange(-(-reach // size), dtype=runs.dtype)
        found = _batches(run, slots.addresses, starts, end, size, outputs)
        values, done = lax.dynamic_update_slice_in_dim(values, found, done, axis=0), end
    return values[:capacity]


def _batches(
    run: Any, addresses: Array, starts: Array, end: Array, size: int, outputs: int
) -> Array:
    # A derivative runs each batch again. Keeping them would take memory for the skipped ones too.
    @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore
    def batch(start: Array) -> Array:
        # Padding repeats the last sample, so a model sees no input that the plan does not have.
        rows = jnp.clip(start + jnp.arange(size, dtype=start.dtype), 0, jnp.maximum(end - 1, 0))
        return lax.cond(
            start < end, lambda: run(addresses[rows]), lambda: jnp.zeros((size, outputs))
        )

    return lax.map(batch, starts).reshape(-1, outputs)
