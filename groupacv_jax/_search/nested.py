"""Nested groups on SAOB's pattern, with the size of the groups chosen too."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._allocation.allocate import prepare, solve_with, with_status
from .._allocation.nonconvex import conclude, unrestricted
from .._allocation.nonconvex.batching import one_at_a_time
from .._allocation.nonconvex.landscape import Landscape, Point, Rated, pick
from .._allocation.nonconvex.optimise import optimise
from .._allocation.nonconvex.starts import WIDTH, starts
from .._allocation.plan import Plan, Solution
from .._allocation.request import Method, Request
from .._core.compiling import compiled
from .._estimators.base import AbstractEstimator, AbstractSampled
from .._estimators.grouped import NestedGroupACV, nested_overlap, nested_partition
from .._estimators.groups import Groups, membership, saob_groups, stacking
from .._estimators.weights import Combination
from .._statistics.base import AbstractStatistic

#: The evaluations of the loss, per model, by which the sizes are ranked.
_SCREENING = 20
_FINALISTS = 2


def every_size(models: int) -> Groups:
    """SAOB's groups of every size, each once."""
    sizes = range(1, models + 1)
    return tuple(dict.fromkeys(group for size in sizes for group in saob_groups(models, size)))


class _Sized(AbstractSampled):
    """`NestedGroupACV` on SAOB's groups of a size that is data: the largest, with rows left out."""

    statistic: AbstractStatistic
    costs: Float[Array, " models"]
    size: Int[Array, ""]

    def __init__(self, statistic: AbstractStatistic, costs: Array, size: Array) -> None:
        self.statistic, self.costs, self.size = statistic, costs, size

    @property
    def groups(self) -> Groups:
        return saob_groups(self.num_counts, self.num_counts)

    @property
    def num_counts(self) -> int:
        return self.statistic.num_models

    def _holds(self) -> Bool[Array, "groups models"]:
        index = np.arange(self.num_counts, dtype=np.int32)
        return (self.size > index[None] - index[:, None]) & membership(self.groups, len(index))

    def _overlap(self, counts: Float[Array, " groups"]) -> Float[Array, "groups groups"]:
        return nested_overlap(counts)

    def _evaluations(self, counts: Float[Array, " groups"]) -> Float[Array, " models"]:
        return jnp.max(jnp.where(self._holds(), counts[:, None], 0), axis=0)

    def _partition(self, counts: np.ndarray) -> list[tuple[int, np.ndarray]]:
        return nested_partition(counts)

    def _weigh(self, C: Array, entry: np.ndarray, present: Array) -> Combination:
        group = stacking(self.groups, self._layout.width).group
        return super()._weigh(C, entry, present & self._holds()[group, entry // self._layout.width])


@one_at_a_time
def _solve(estimator: AbstractEstimator, request: Request, method: Method) -> Solution:
    estimator, status = prepare(estimator)
    assert isinstance(estimator, NestedGroupACV)
    models = estimator.statistic.num_models

    def landscape(size: Array) -> Landscape:
        sized = _Sized(estimator.statistic, estimator.costs, size)
        return Landscape(sized, request, unrestricted(models))

    def survey(size: Array) -> tuple[Point, Array]:
        here = landscape(size)
        points, merits = jax.vmap(here.survey, (0, None))(starts(here, WIDTH), _SCREENING * models)
        return jax.tree.map(lambda leaf: leaf[jnp.argmin(merits)], (points, merits))

    def solve(finalist: tuple[Array, Point]) -> tuple[Rated, Rated]:
        return optimise(landscape(finalist[0]), method, finalist[1])

    sizes = jnp.arange(1, models + 1, dtype=jnp.int32)
    points, merits = lax.map(survey, sizes)
    # A survey cannot switch counts off, which incompatible models need. Then every size is solved.
    chosen = jnp.argsort(merits)[: models if request.incompatible else _FINALISTS]
    relaxed, whole = lax.map(solve, jax.tree.map(lambda leaf: leaf[chosen], (sizes, points)))
    best = jnp.argmin(whole.rank)
    table = [
        [estimator.groups.index(group) for group in saob_groups(models, size)]
        for size in range(1, models + 1)
    ]
    slots = jnp.asarray(table)[chosen[best]]

    def spread(rated: Rated) -> Rated:
        rated = pick(rated, best)
        counts = jnp.zeros(estimator.num_counts, rated.rank.dtype).at[slots].set(rated.point.counts)
        return eqx.tree_at(lambda r: r.point.counts, rated, counts)

    return with_status(conclude(estimator, request, spread(relaxed), spread(whole)), status)


@compiled
def search_nested(estimator: NestedGroupACV, request: Request, method: Method) -> Plan:
    """The best plan for `estimator`, on `every_size`, that uses the groups of one size."""
    return solve_with(functools.partial(_solve, method=method), estimator, request)
