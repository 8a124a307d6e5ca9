"""One mean on any recursion tree: a tuned step that improves many candidates at once.

The samples fall into L independent *levels*: the blocks of GRD, or the stretches of GMF's stream
between one sorted count and the next. Model i enters level k with the weight Eₖᵢ αᵢ, where Eₖᵢ is
−1, 0 or 1, and the variance is Σₖ τₖ tₖ with tₖ = Var(Σᵢ Eₖᵢ αᵢ Qᵢ). This is (13) and (14) of the
parametric ACV paper with G = Eᵀ diag(τ) E. For a mean, GIS is GRD with its weights rescaled.

Given the counts, the best weights solve a linear system. Given the weights, the best counts have
MLMC's closed form, or MFMC's where they must keep their order. A step does both, so it never
raises the variance, and it lands exactly on ties. The last axis of every array is the candidates.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._allocation.scalar.lanes import solve


class Ensemble(NamedTuple):
    """What the candidates are for. `lanes` is one where they all share it."""

    correlation: Float[Array, "models models lanes"]
    #: MLMC's weights on the scale of the correlation, where `unit_weights` asks for them.
    weights: Float[Array, "models lanes"]
    unit_weights: Bool[Array, " lanes"]
    #: Whether the counts keep the order of the models.
    ordered: Bool[Array, " lanes"]
    costs: Float[Array, "models lanes"]
    budget: Float[Array, ""]


class Candidates(NamedTuple):
    #: Each model's parent, or -1 if it is left out. Such a model has a fixed count of one.
    parents: Int[Array, "models lanes"]
    counts: Float[Array, "models lanes"]
    #: With nested samples, the fixed counts must be the smallest.
    fixed: Bool[Array, "models lanes"]
    #: Relative to model 0's, and infinite if the counts are over the budget.
    variance: Float[Array, " lanes"]


def _written_out(combine: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    """A reduction as one vectorised loop. XLA repeats such work for each use of its result, so
    this pays only for the arrays with three axes of models."""
    parts = lax.split(array, [1] * array.shape[axis], axis)
    return jnp.squeeze(functools.reduce(combine, parts), axis)


def _index(models: int, dtype: np.dtype) -> np.ndarray:
    return np.arange(models, dtype=dtype)[:, None]


def _is_parent(parents: Int[Array, "models lanes"]) -> Bool[Array, "parent models lanes"]:
    return _index(len(parents), parents.dtype)[:, None] == parents[None]


def block_prices(ensemble: Ensemble, parents: Array) -> Float[Array, "models lanes"]:
    """What a sample of each of GRD's blocks costs: its own model's run and its children's."""
    costs = jnp.where(parents >= 0, ensemble.costs, 0)
    inherited = jnp.sum(jnp.where(_is_parent(parents), costs[None], 0), axis=1)
    return inherited + jnp.where(_index(len(costs), parents.dtype) > 0, costs, 0)


def places(ensemble: Ensemble, candidates: Candidates, turn: Array) -> Float[Array, "models lanes"]:
    """Each count's place in the stream. Ties take another order on each turn, so they can part."""
    counts = candidates.counts
    models = len(counts)
    index = _index(models, turn.dtype)
    shuffled = (jnp.where(turn % 2 == 0, index, -index) + turn // 2) % models
    key = jnp.where(ensemble.ordered[None], index, shuffled).astype(counts.dtype)
    key = jnp.where(candidates.parents < 0, key - models, key)
    key = jnp.where(candidates.fixed, key - models, key)
    counts = jnp.where(ensemble.ordered[None], 0, counts)
    tied = (counts[:, None] == counts[None]) & (key[:, None] < key[None])
    return jnp.sum(((counts[:, None] < counts[None]) | tied).astype(counts.dtype), axis=0)


def highest_fixed(counts: Array, fixed: Array) -> Float[Array, "1 lanes"]:
    """With nested samples, the least that the other counts can be."""
    return jnp.max(jnp.where(fixed, counts, 1), axis=0, keepdims=True)


def _level_variances(ensemble: Ensemble, E: Array, tau: Array) -> Float[Array, "levels lanes"]:
    """tₖ under the weights that minimise Σₖ τₖ tₖ."""
    alpha = jnp.ones_like(tau[:1])
    if len(tau) > 1:
        G = _written_out(lax.add, (tau[:, None] * E)[:, :, None] * E[:, None], 0)
        A = G * ensemble.correlation
        alpha = jnp.concatenate([alpha, -solve(A[1:, 1:], A[1:, 0])])
    u = E * jnp.where(ensemble.unit_weights[None], ensemble.weights, alpha)[None]
    Cu = _written_out(lax.add, u[:, :, None] * ensemble.correlation[None], 1)
    return jnp.maximum(jnp.sum(u * Cu, axis=1), 0)


def _spend(ensemble: Ensemble, shape: Array, least: Array, prices: Array) -> Array:
    """max(s · shape, least), with the s at which that costs the budget."""
    # The cost is the largest of linear functions of s, one for each set of leading counts.
    leads = shape[:, None] >= shape[None]
    rest = jnp.sum(jnp.where(leads & (shape > 0)[:, None], 0, (prices * least)[:, None]), axis=0)
    slope = jnp.sum(jnp.where(leads, (prices * shape)[:, None], 0), axis=0)
    budget = ensemble.budget * (1 - 4 * float(jnp.finfo(shape.dtype).eps))
    scale = jnp.min(jnp.where(slope > 0, (budget - rest) / slope, jnp.inf), axis=0)
    return jnp.maximum(jnp.where(shape > 0, scale[None] * shape, 0), least)


def _within_budget(ensemble: Ensemble, variance: Array, cost: Array) -> Array:
    limit = ensemble.budget * (1 + 2 * float(jnp.finfo(cost.dtype).eps))
    return jnp.where((cost <= limit) & (variance >= 0), variance, jnp.inf)


def block_step(ensemble: Ensemble, candidates: Candidates, turn: Array) -> Candidates:
    """Better counts for GRD, and the variance that they reach with the old counts' weights."""
    del turn
    parents, counts, fixed, _ = candidates
    own = np.diag(np.arange(len(counts)) > 0)[:, :, None] & (parents >= 0)[None]
    E = _is_parent(parents).astype(counts.dtype) - own.astype(counts.dtype)
    t = _level_variances(ensemble, E, 1 / counts)
    prices = block_prices(ensemble, parents)
    shape = jnp.where(fixed, 0, jnp.sqrt(t / prices))
    counts = _spend(ensemble, shape, jnp.where(fixed, counts, 1), prices)
    variance = _within_budget(
        ensemble, jnp.sum(t / counts, axis=0), jnp.sum(prices * counts, axis=0)
    )
    return Candidates(parents, counts, fixed, variance)


def _stretches(sizes: Float[Array, "levels lanes"]) -> Float[Array, "levels lanes"]:
    """τₖ = 1/Nₖ − 1/Nₖ₊₁."""
    return 1 / sizes - jnp.pad(1 / sizes[1:], ((0, 1), (0, 0)))


def _pooled(t: Array, prices: Array, fixed: Array) -> Float[Array, "levels lanes"]:
    """The rising N that minimise Σ (tₖ − tₖ₋₁)/Nₖ + Σ priceₖ Nₖ: an isotonic regression."""
    up_to = np.triu(np.ones((len(t), len(t)), bool))[:, :, None]
    onward = jnp.sum(jnp.where(up_to, prices[None], 0), axis=1)
    price = onward[:, None] - jnp.pad(onward[1:], ((0, 1), (0, 0)))[None]
    rise = t[None] - jnp.pad(t[:-1], ((1, 0), (0, 0)))[:, None]
    # Entry (i, j) is N² for the levels i to j tied. A level can be free, so no price may be zero.
    pooled = rise / jnp.maximum(price, float(jnp.finfo(t.dtype).eps) ** 2 * onward[:1, None])
    lowest = _written_out(lax.min, jnp.where(up_to[None], pooled[:, None], jnp.inf), 2)
    return jnp.sqrt(jnp.max(jnp.where(up_to & ~fixed[:, None], lowest, 0), axis=0, initial=0))


def nested_step(ensemble: Ensemble, candidates: Candidates, turn: Array) -> Candidates:
    """Better counts for GMF in their present order, and the variance with the old weights."""
    parents, counts, fixed, _ = candidates
    models, dtype = len(counts), counts.dtype
    level, is_cheap = _index(models, dtype)[:, None], _index(models, dtype) > 0
    own = places(ensemble, candidates, turn)
    starred = jnp.where(
        parents >= 0, jnp.sum(jnp.where(_is_parent(parents), own[:, None], 0), axis=0), own
    )
    ends = (own[None] <= level) & is_cheap[None]
    E = (starred[None] <= level).astype(dtype) - ends.astype(dtype)
    here = own[None] == level
    sizes = jnp.sum(jnp.where(here, counts[None], 0), axis=1)
    is_fixed = jnp.any(here & fixed[None], axis=1)
    # A model that ties with its parent has no effect. It takes the weight that it would on parting.
    parting = float(jnp.finfo(dtype).eps) ** 0.6 / sizes
    t = _level_variances(ensemble, E, _stretches(sizes) + parting)

    costs = jnp.where(parents >= 0, ensemble.costs, 0)
    prices = jnp.sum(jnp.where(jnp.maximum(own, starred)[None] == level, costs[None], 0), axis=1)
    least = jnp.where(is_fixed, sizes, highest_fixed(counts, fixed))
    sizes = _spend(ensemble, _pooled(t, prices, is_fixed), least, prices)
    variance = _within_budget(
        ensemble, jnp.sum(t * _stretches(sizes), axis=0), jnp.sum(prices * sizes, axis=0)
    )
    return Candidates(parents, jnp.sum(jnp.where(here, sizes[:, None], 0), axis=0), fixed, variance)
