"""The search for any statistic and request: screen every tree, then solve the best in full."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._allocation.nonconvex.batching import one_at_a_time
from .._allocation.nonconvex.landscape import Domain, Landscape, Point, select
from .._allocation.nonconvex.optimise import optimise
from .._allocation.nonconvex.starts import to_scale
from .._allocation.request import Method, Request
from .._core.compiling import compiled
from .._estimators.trees import AbstractTree
from .catalogue import LANES, Catalogue, Found, sortings

#: The evaluations of the loss for every candidate, and for the best of each lane, per model.
_SCREENING, _SURVIVING = 5, 30


def _landscape(
    estimator: AbstractTree, request: Request, parents: Array, order: Array, ordered: Array
) -> Landscape:
    """The problem for one tree, whose `parents` are numbered along `order`."""
    index = jnp.arange(len(parents), dtype=jnp.int32)
    place, used = jnp.argsort(order), parents >= 0
    previous = jnp.pad(lax.cummax(jnp.where(used, index, 0))[:-1], (1, 0))
    after = order[jnp.where(used & ordered, previous, index)][place]
    tree = eqx.tree_at(lambda e: e.parents, estimator, order[jnp.maximum(parents, 0)][place][1:])
    return Landscape(tree, request, Domain(used[place], used[place], after))


@compiled
@one_at_a_time
def search_shelves(
    estimator: AbstractTree, request: Request, method: Method, catalogue: Catalogue
) -> Found:
    """The best plan on each shelf, for trees of `estimator`'s kind."""
    models, dtype = estimator.num_counts, estimator._dtype
    orders = sortings(estimator.statistic.moments(), estimator.costs)

    def visit(shelf: Array, results: Found) -> Found:
        order, chunks = orders[catalogue.sorting[shelf]], catalogue.num_chunks[shelf]
        last = jnp.where(chunks > 1, chunks, 0)

        def landscape(parents: Int[Array, " models"]) -> Landscape:
            return _landscape(estimator, request, parents, order, catalogue.ordered[shelf])

        def improve(chunk: Array, fresh: tuple, survivor: tuple) -> tuple:
            parents = jnp.where(chunk == chunks, survivor[0], fresh[0].astype(jnp.int32))
            here = landscape(parents)
            shape = jnp.exp(fresh[1].astype(dtype) / 8)[jnp.argsort(order)]
            start = select(chunk == chunks, survivor[1], to_scale(here, shape))
            limit = models * jnp.where(chunk == last, _SURVIVING, _SCREENING)
            point, merit = here.survey(start, limit)
            return select(
                (merit < survivor[2]) | (chunk == last), (parents, point, merit), survivor
            )

        def screen(chunk: Array, survivors: tuple) -> tuple:
            row = catalogue.first_chunk[shelf] + jnp.minimum(chunk, chunks - 1)
            fresh = catalogue.parents[row].T, catalogue.starts[row].T
            return jax.vmap(improve, (None, 0, 0))(chunk, fresh, survivors)

        marks = jnp.zeros((LANES, models), bool)
        nothing = Point(jnp.ones(marks.shape, dtype), marks, marks)
        survivors = marks.astype(jnp.int32), nothing, jnp.full(LANES, jnp.inf, dtype)
        survivors = lax.fori_loop(jnp.zeros_like(last), last + 1, screen, survivors)
        trees, points, merits = survivors
        # Rounding can reverse the order of two trees, so the runner-up is solved too.
        first = jnp.argmin(merits)
        others = jnp.where(jnp.all(trees == trees[first][None], axis=1), jnp.inf, merits)
        finalists = jnp.stack([first, jnp.argmin(others)])

        def solve(finalist: Array, results: Found) -> Found:
            parents, point = jax.tree.map(lambda leaf: leaf[finalists[finalist]], (trees, points))
            here = landscape(parents)
            relaxed, whole = optimise(here, method, point)
            assert isinstance(here.estimator, AbstractTree)
            counts = whole.point.counts, relaxed.point.counts
            found = Found(here.estimator._parent, *counts, whole.rank, relaxed.converged)
            updated = jax.tree.map(lambda every, one: every.at[shelf].set(one), results, found)
            return select(whole.rank < results.rank[shelf], updated, results)

        return lax.fori_loop(0, jnp.where(jnp.min(others) < jnp.inf, 2, 1), solve, results)

    shelves = len(catalogue.sorting)
    counts = jnp.ones((shelves, models), dtype)
    nothing = Found(
        jnp.zeros(counts.shape, jnp.int32),
        counts,
        counts,
        jnp.full(shelves, jnp.inf, dtype),
        jnp.ones(shelves, bool),
    )
    return lax.fori_loop(
        jnp.zeros_like(catalogue.num_shelves), catalogue.num_shelves, visit, nothing
    )
