"""Several tree algorithms at once: search each shelf once, and give each algorithm its best."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from .._allocation.allocate import prepare, screen, with_status
from .._allocation.derivatives import with_derivatives
from .._allocation.nonconvex import outcome
from .._allocation.nonconvex.landscape import INFEASIBLE
from .._allocation.plan import Plan, Solution, make_plan
from .._allocation.request import Method, Request
from .._allocation.status import Status, earliest
from .._core.compiling import compiled
from .._core.inputs import Numbers, is_traced
from .._estimators.base import AbstractEstimator
from .._estimators.trees import GMF, GRD, AbstractTree
from .._statistics.base import AbstractStatistic
from . import general, one_mean
from .algorithms import TREE_ALGORITHMS, has_fallback, shelves
from .catalogue import Found, catalogue


def is_one_mean(statistic: AbstractStatistic, request: Request, method: Method) -> bool:
    """Whether the tuned kernel applies."""
    plain = statistic.width == 1 and statistic.least_samples == 1 and not any(statistic.known)
    default = method.optimizer is None and method.steps is None and method.polish
    return plain and default and request.budget is not None and not request.constrained


def may_select(select_models: bool | Bool[Array, ""]) -> bool:
    """Whether the subsets of the models have to be searched. A traced flag picks afterwards."""
    return is_traced(select_models) or bool(select_models)


def star(name: str, statistic: AbstractStatistic, costs: Numbers) -> AbstractTree:
    """An estimator of the algorithm's kind, whose tree is still to be chosen."""
    algorithm, parents = TREE_ALGORITHMS[name], np.zeros(statistic.num_models - 1, np.int32)
    if algorithm.unit_weights:
        return GRD(statistic, costs, parents, alpha=-1.0)
    return algorithm.estimator(statistic, costs, parents)


@compiled
def _harmless(estimator: AbstractTree, request: Request) -> tuple[AbstractTree, Request, Status]:
    """The problem with its moments checked, stand-ins for bad input, and no derivatives."""
    screened, request, status = screen(*lax.stop_gradient((estimator, request)))
    prepared, fault = prepare(screened)
    assert isinstance(prepared, AbstractTree)
    return prepared, request, earliest(status, fault)


class _Solved(Request):
    """A request that carries its answer, for the derivatives to be attached to."""

    solution: Solution


def _carried(estimator: AbstractEstimator, request: Request) -> Solution:
    assert isinstance(request, _Solved)
    return request.solution


@compiled
def _plans(
    estimator: AbstractTree,
    request: Request,
    harmless: tuple[AbstractTree, Status],
    found: Found,
    open_to: Bool[ArrayLike, "algorithms shelves"],
    fallback: Bool[ArrayLike, "algorithms shelves"],
) -> list[Plan]:
    """Each algorithm's plan: the best on the shelves that are `open_to` it."""
    screened, safe_request, _ = screen(estimator, request)
    fields = {
        field.name: getattr(safe_request, field.name) for field in dataclasses.fields(request)
    }

    def best_of(allowed: Array) -> Found:
        rank = jnp.where(allowed, jnp.minimum(found.rank, 1e30), jnp.inf)
        return jax.tree.map(lambda leaf: leaf[jnp.argmin(rank)], found)

    def plan(open_to: Array, fallback: Array) -> Plan:
        best = best_of(open_to)
        # A model that ties with its parent is paid for and has no effect: MFMC's conditions fail.
        counts = best.relaxed_counts
        broken = jnp.any(counts[1:] <= counts[best.parents[1:]]) | ~(best.rank < INFEASIBLE / 2)
        best = best_of(open_to | (fallback & broken))

        def planted(estimator: AbstractEstimator) -> AbstractEstimator:
            return eqx.tree_at(lambda e: e.parents, estimator, best.parents[1:])

        tree = planted(harmless[0])
        both = jax.vmap(tree._dense_covariance)(jnp.stack([best.counts, best.relaxed_counts]))
        status = outcome(tree, request, best.counts, best.rank, best.converged)
        solution = Solution(best.counts, both[0], best.relaxed_counts, both[1], None, status)
        solved = _Solved(**fields, solution=with_status(solution, harmless[1]))
        solution = with_derivatives(_carried, planted(screened), solved)
        return make_plan(planted(estimator), safe_request, solution)

    plans = jax.vmap(plan)(jnp.asarray(open_to), jnp.asarray(fallback))
    return [jax.tree.map(lambda leaf, k=k: leaf[k], plans) for k in range(len(plans.ok))]


def search_trees(
    names: Sequence[str],
    statistic: AbstractStatistic,
    costs: Numbers,
    request: Request,
    method: Method,
    select_models: bool | Bool[Array, ""],
) -> dict[str, Plan]:
    """The best plan of each algorithm. Those that share shelves share the work on them."""
    models, tuned = statistic.num_models, is_one_mean(statistic, request, method)
    kinds: dict[tuple, list[str]] = {}
    for name in names:
        algorithm = TREE_ALGORITHMS[name]
        kinds.setdefault((algorithm.estimator, algorithm.unit_weights), []).append(name)
    # The tuned kernel serves all estimators with independent blocks alike.
    families: dict[object, list[list[str]]] = {}
    for kind, members in kinds.items():
        families.setdefault(kind[0] is GMF if tuned else kind, []).append(members)

    plans = {}
    for family in families.values():
        own = {
            name: shelves(name, models, may_select(select_models))
            for kind in family
            for name in kind
        }
        shared = tuple(sorted({shelf for some in own.values() for shelf in some}))
        found = None
        for members in family:
            estimator = star(members[0], statistic, costs)
            prepared, safe_request, status = _harmless(estimator, request)
            nested = isinstance(estimator, GMF)
            if found is None:
                table = catalogue(shared, models, nested)
                if tuned:
                    problem = prepared.statistic, prepared.costs, safe_request.budget
                    found = one_mean.search_shelves(*problem, table, nested, request.integer)
                else:
                    found = general.search_shelves(prepared, safe_request, method, table)
            holds = np.zeros((2, len(members), len(found.rank)), bool)
            for row, name in enumerate(members):
                for shelf in own[name]:
                    holds[int(shelf.subsets), row, shared.index(shelf)] = True
            full, subsets = holds
            fallback = subsets & np.array([[has_fallback(name, models)] for name in members])
            open_to = full | (subsets & select_models)
            some = _plans(estimator, request, (prepared, status), found, open_to, fallback)
            plans.update(zip(members, some, strict=True))
    return plans
