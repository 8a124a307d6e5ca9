"""`run_plan`: sample, run and combine in pure JAX."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._allocation.plan import Plan
from .._allocation.status import Status, has_plan
from .._core.inputs import Numbers, float_type, is_traced, read_integer
from .._estimators.base import AbstractSampled, sample_blocks
from .._estimators.weights import or_nan
from .._inference.doubts import of_fit
from .._inference.errors import MOST_COVARYING, Fit
from .._inference.fixed import Share, is_shared, weighing_of
from .._inference.result import Estimate, to_estimate
from .._inference.traced import Origin, Sums, sums_of, traced_fit
from .._sampling.keys import read_key
from .._sampling.streams import SIZES, Sampler
from .._statistics.argument import StatisticLike, for_plan, read_definition
from .._statistics.definition import AbstractDefinition
from .._study.checks import check_models, runnable
from .adapters import Model, NamedModels
from .capacity import fit_within, read_capacity
from .pytrees import as_pytrees
from .traced_models import TracedModels

#: By default a batch's inputs and values are at most this many numbers.
_BATCH_CELLS = 2**20


def run_plan(
    plan: Plan,
    models: Sequence[Model] | Mapping[str, Model],
    sampler: Sampler,
    *,
    key: PRNGKeyArray | int,
    statistic: StatisticLike | None = None,
    batch_size: int | None = None,
    capacity: Numbers | Mapping[str, int] | None = None,
) -> Estimate:
    """Run a plan on JAX models, and combine the runs with the plan's own weights.

    This is `estimate(plan=plan)` as a pure function, for `jit`, `vmap`, `sweep` and `grad`. The key
    may be traced, and so may the plan's moments and whatever the models and the sampler close
    over. The weights are held fixed, so the features' means are unbiased even for other models than
    the plan was made for.

    Args:
        plan: A plan with whole counts. If they are traced, give `capacity`.
        models: A list, or a dict by name. Each is a JAX function from a batch of n inputs to values
            (n,) or (n, *shape), or to a pytree of such. A run that gives NaN makes the result NaN.
        sampler: `sampler(key, n)` draws n inputs with `jax.random`, as an array or a pytree.
        key: The only source of randomness. A whole number is taken as a seed.
        statistic: The plan's `Functional`, if the plan was saved and so holds no functions.
        batch_size: The most samples that are in memory at once for each key, also under `grad`.
            `None` chooses by their size. Another batch size gives other samples.
        capacity: The most runs of each model, as one number, or one for each in order or by name.
            It fixes the shapes, so one compiled program serves every plan within it. A traced plan
            beyond it gives NaN. The samples are others than without it, and all values are kept.

    Returns:
        An `Estimate` of JAX arrays, without `plan`, `failures` and `covariance`. Its value and
        standard error can be differentiated. Its `interval` and any warning need it concrete.
        If the models return pytrees, its numbers have their structure.

    Raises:
        ValueError: If traced counts have no `capacity` or concrete ones exceed it, if JAX cannot
            trace a model or the sampler, if the shapes disagree,
            for a `Quantile` or a `CVaR`, or on differentiating a `Probability`.

    Example:
        ```python
        def value(key):
            return gacv.run_plan(plan, problem.models, problem.sampler, key=key).value

        values = jax.vmap(value)(jax.random.split(jax.random.key(0), 10))
        ```
    """
    if is_traced(statistic):
        raise ValueError(
            "statistic is traced, but it only supplies a saved plan's functions. For other "
            "moments or known means, pass plan.with_statistic(statistic) as the plan."
        )
    named, key = NamedModels(models), read_key(key)
    most = None if batch_size is None else read_integer("batch_size", batch_size, 1)
    # What is concrete is computed now, even if the caller's operations are being recorded.
    with jax.core.eval_context():
        estimator = _runnable(plan)
        held = for_plan(estimator.statistic, statistic)
        float_type("double" if held.dtype == np.float64 else "single")
        check_models(held, named, "plan")
        definition = read_definition(type(held) if is_shared(held) else held)
        _check_traceable(definition)
        if capacity is None:
            _check_concrete_counts(plan)
            blocks = sample_blocks(estimator, plan.counts)
            used = sorted({model for block in blocks for model in block.models})
        else:
            capacity = read_capacity(capacity, plan, named)
            used = np.flatnonzero(capacity).tolist()
    traced = TracedModels(named, used, sampler, key)
    if math.prod(traced.shape) != definition.outputs and not is_shared(held):
        raise ValueError(
            f"The models have {math.prod(traced.shape)} output(s), but plan is for "
            f"{definition.outputs}. Give both for the same outputs, or plan with "
            "Mean.from_pilot(values, shared=True)."
        )
    definition = definition.for_outputs(traced.shape)
    if held._output_names is not None:
        traced.put_in_order(held._output_names)
    elif definition.targets <= MOST_COVARYING:
        definition = definition.named(traced.outputs.names)
    if most is None:
        cells = traced.input_size + len(used) * max(definition.outputs, definition.targets)
        most = min(max(_BATCH_CELLS // cells, 1), SIZES[-1])

    fit: Fit
    if capacity is None:
        with contextlib.nullcontext() if is_traced(estimator) else jax.core.eval_context():
            weighing = weighing_of(estimator, np.asarray(plan.counts), blocks, definition.targets)  # pyright: ignore
        batches = _Batches(traced, definition, most)
        keys = jax.random.split(key, len(weighing.shares))
        totals = [batches.total(share, keys[index]) for index, share in enumerate(weighing.shares)]
        fit = traced_fit(definition, weighing, totals)
    else:
        fit = fit_within(capacity, plan, traced, definition, key, most)
    if is_traced(plan.status):
        value, variance = or_nan(has_plan(plan.status), (fit.value, fit.variance))
        fit = fit._replace(value=value, variance=variance)
    if not definition.smooth:
        fit = fit._replace(value=_without_derivative(definition.identity, fit.value))
        fit = fit._replace(variance=_without_derivative(definition.identity, fit.variance))
    result = to_estimate(
        fit,
        definition,
        [] if is_traced(fit) else of_fit(jax.device_get(fit), definition, None),
        cost=plan.cost if is_traced(plan.cost) else float(plan.cost),
        evaluations=plan.evaluations
        if is_traced(plan.evaluations)
        else np.asarray(plan.evaluations),
        failures=None,
        plan=None,
        models=named.names,
    )
    return as_pytrees(result, traced.outputs, definition)


def _runnable(plan: Any) -> AbstractSampled:
    """`runnable`, for what is concrete. A traced fault makes the result NaN."""
    if isinstance(plan, Plan):
        status = Status.ok if is_traced(plan.status) else plan.status
        counts = np.zeros(1) if is_traced(plan.counts) else plan.counts
        plan = dataclasses.replace(plan, status=status, counts=counts)
    return runnable(plan)


def _check_concrete_counts(plan: Plan) -> None:
    if is_traced((plan.counts, eqx.filter(plan.estimator, _is_whole))):
        raise ValueError(
            "plan is traced, so its counts cannot fix the shapes of the arrays. Give capacity, the "
            "most runs of each model, or make the plan outside jit and vmap and close over it."
        )


def _is_whole(leaf: Any) -> bool:
    """Whether it is an array of whole numbers, such as a tree's parents."""
    return eqx.is_array(leaf) and not eqx.is_inexact_array(leaf)


class _Batches:
    """Sums over a set of samples, of which at most `most` are drawn at a time."""

    def __init__(self, models: TracedModels, definition: AbstractDefinition, most: int) -> None:
        self._models, self._definition, self._most = models, definition, most
        #: Each model's first value.
        self._centres: dict[int, Array] = {}

    def total(self, share: Share, key: PRNGKeyArray) -> tuple[Origin, Sums]:
        later, rest = divmod(share.size - 1, self._most)
        values = self._models.run(
            share.models, jax.random.fold_in(key, 0) if later else key, rest + 1
        )
        definition = self._centred(values)
        origin, sums = sums_of(definition, share, values, None)

        # A derivative runs each batch again, rather than keep them all.
        @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore
        def batch(index: Array) -> Sums:
            values = self._models.run(share.models, jax.random.fold_in(key, index), self._most)
            return sums_of(definition, share, values, origin)[1]

        def add(index: Array, sums: Sums) -> Sums:
            return jax.tree.map(jnp.add, sums, batch(index))

        return origin, lax.fori_loop(1, later + 1, add, sums) if later else sums

    def _centred(self, values: dict[int, Array]) -> AbstractDefinition:
        """No variance depends on the centres of its products, but raw products cancel badly."""
        if not self._definition.pairwise:
            return self._definition
        self._centres = {m: lax.stop_gradient(y[0]) for m, y in values.items()} | self._centres
        return self._definition.replaced(fitted={"centre": self._centres})


def _check_traceable(definition: AbstractDefinition) -> None:
    if not definition.traceable:
        raise ValueError(
            f"run_plan cannot estimate {definition.identity}, which is no smooth function of "
            "means: its thresholds are fitted to the runs on the host. Use estimate(plan=plan). To "
            "minimise a CVaR, minimise the mean of t + max(f − t, 0) / (1 − level) over t as well."
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_derivative(identity: str, arrays: Any) -> Any:
    return arrays


@_without_derivative.defjvp
def _refuse_derivative(identity: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(
        f"The estimate of {identity} has no derivative, since it counts events. Estimate the mean "
        "of a smooth step in its place, such as jax.nn.sigmoid((y - threshold) / width)."
    )
