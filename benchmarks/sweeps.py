"""Each kind of request, over many scenarios. `run.py` takes each measurement in a new process.

python benchmarks/sweeps.py at_scale '{"count": 1000}'
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from measuring import BUDGET, answer, clocked, peak_bytes, timed

import groupacv_jax as gacv

STAR = (0, 0, 0, 0)
#: Enough calls for a median that one slow call does not move.
SINGLE_CALLS = 51
#: What `sweep` chooses for five models on a CPU.
CHUNK = 256


class Row(NamedTuple):
    label: str
    #: From a scenario's covariance, that of its second output, its costs and perhaps groups.
    estimator: Callable[..., gacv.AbstractEstimator]
    request: dict[str, Any]
    #: The quickest solver of a peer, by its name in `peer_pyapprox.py` or `peer_mxmcpy.py`.
    peer: str
    #: Enough scenarios for about a second of work.
    count: int
    #: No peer takes a target, an upper limit or paid samples. It then plans for the budget alone.
    peer_solves_the_same: bool = True


def one_mean(C: Any, _: Any, costs: Any, groups: Any = None) -> gacv.MLBLUE:
    return gacv.MLBLUE(gacv.Mean(C), costs, groups)


def two_outputs(C: Any, D: Any, costs: Any, groups: Any = None) -> gacv.MLBLUE:
    stack = np.stack if isinstance(C, np.ndarray) else jnp.stack
    return gacv.MLBLUE(gacv.Mean.per_output(stack([C, D])), costs, groups)


def variance(C: Any, _: Any, costs: Any, groups: Any = None) -> gacv.MLBLUE:
    return gacv.MLBLUE(gacv.Variance(C, 2 * C**2), costs, groups)


def nested(C: Any, _: Any, costs: Any, groups: Any = None) -> gacv.NestedGroupACV:
    return gacv.NestedGroupACV(gacv.Mean(C), costs, groups or gacv.saob_groups(5, 3))


def on_the_star(family: Any) -> Callable[..., gacv.AbstractEstimator]:
    return lambda C, _, costs: family(gacv.Mean(C), costs, STAR)


def _within_budget(**more: Any) -> dict[str, Any]:
    return {"budget": BUDGET, **more}


ROWS = {
    "relaxed": Row(
        "one mean, relaxed", one_mean, _within_budget(integer=False), "SDP, relaxed", 10_000
    ),
    "whole": Row("one mean", one_mean, _within_budget(), "SDP", 10_000),
    "target": Row(
        "`target_variance=1e-3`", one_mean, {"target_variance": 1e-3}, "SDP", 4096, False
    ),
    "least": Row(
        "`min_evaluations={0: 20}`",
        one_mean,
        _within_budget(min_evaluations={0: 20}),
        "SDP, 20 runs",
        4096,
    ),
    "most": Row(
        "`max_evaluations={0: 20}`",
        one_mean,
        _within_budget(max_evaluations={0: 20}),
        "SDP",
        4096,
        False,
    ),
    "paid": Row(
        "10 samples of all models `paid`",
        one_mean,
        _within_budget(paid={(0, 1, 2, 3, 4): 10}),
        "SDP",
        4096,
        False,
    ),
    "outputs": Row("two outputs", two_outputs, _within_budget(), "SLSQP, two outputs", 1024),
    "variance": Row("`Variance`, W = 2C²", variance, _within_budget(), "SLSQP, variance", 1024),
    "nested": Row("`NestedGroupACV`, SAOB-3", nested, _within_budget(), "SLSQP, nested", 1024),
    "gmf": Row("`GMF` on the star", on_the_star(gacv.GMF), _within_budget(), "GMF", 1024),
    "grd": Row("`GRD` on the star", on_the_star(gacv.GRD), _within_budget(), "GRD", 1024),
    "gis": Row("`GIS` on the star", on_the_star(gacv.GIS), _within_budget(), "GIS", 1024),
}


def scenarios(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Five-model scenarios, alternately of each paper's kind. A longer list extends a shorter.

    Returns the covariances, those of a second output, and the costs. The second output's are
    those of the next scenario of the same kind.
    """

    def pair(index: jax.Array) -> Any:
        key = jax.random.fold_in(jax.random.key(0), index)
        both = gacv.problems.close_scenario(key), gacv.problems.lkj_scenario(key)
        return jax.tree.map(lambda *arrays: jnp.stack(arrays), *both)

    covariances, costs = gacv.sweep(pair, np.arange(count // 2 + 2), progress=False)
    covariances = np.asarray(covariances).reshape(-1, 5, 5)
    return covariances[:count], covariances[2 : count + 2], np.asarray(costs).reshape(-1, 5)[:count]


def saved(path: str, count: int) -> list[np.ndarray]:
    with np.load(path) as file:
        return [array[:count] for array in file.values()]


def plan_of(row: Row, *scenario: Any) -> gacv.Plan:
    return gacv.allocate(row.estimator(*scenario), **row.request)


def _quality(objective: Any, floor: Any, ok: Any) -> dict[str, Any]:
    ok = np.asarray(ok)
    return {"ok": ok.mean(), "gaps": (np.asarray(objective) / np.asarray(floor) - 1)[ok]}


def swept(name: str, path: str, count: int) -> dict:
    """One row's sweep over the scenarios saved at `path`, and then the first of them alone."""
    row, arguments = ROWS[name], saved(path, count)

    def best(*scenario: Any) -> tuple:
        plan = plan_of(row, *scenario)
        floor = plan.relaxed_variance if plan.lower_bound is None else plan.lower_bound
        return plan.objective, floor, plan.ok, plan.counts

    # With a size of chunk, even a short sweep takes the optimised program.
    options = {"progress": False, "chunk_size": CHUNK if jax.default_backend() == "cpu" else None}
    result, times = timed(lambda: gacv.sweep(best, *arguments, **options), repeats=5)
    peak = peak_bytes()

    def alone(scenario: tuple) -> tuple[float, float]:
        estimator, building, _ = clocked(lambda: row.estimator(*scenario))
        return building, clocked(lambda: gacv.allocate(estimator, **row.request))[1]

    first = itertools.islice(zip(*arguments, strict=True), 1 + SINGLE_CALLS)
    building, planning = np.median(list(map(alone, first))[1:], axis=0)
    found = {"objectives": result[0], "building": building, "alone": planning, "peak": peak}
    return times | found | _quality(*result[:3])


def one_at_a_time(name: str, path: str, count: int) -> dict:
    """The objectives from single calls, which every release can make in good time."""
    plans = [plan_of(ROWS[name], *one) for one in zip(*saved(path, count), strict=True)]
    return {"objectives": [plan.objective for plan in plans]}


def at_scale(
    count: int, integer: bool = False, plain: bool = False, precision: str = "double"
) -> dict:
    """One mean in very many scenarios, by `jit(vmap)` if `plain`, or in single precision."""

    def best(covariance: Any, costs: Any, precision: Any = precision) -> tuple:
        estimator = gacv.MLBLUE(gacv.Mean(covariance, precision=precision), costs)
        plan = gacv.allocate(estimator, budget=BUDGET, integer=integer)
        return plan.variance, plan.lower_bound, plan.ok, plan.counts

    arguments = scenarios(count)[::2]
    mapped = jax.jit(jax.vmap(best)) if plain else lambda *x: gacv.sweep(best, *x, progress=False)
    result, times = timed(lambda: mapped(*arguments), repeats=1 if count > 10_000 else 3)
    report = times | {"peak": peak_bytes(), "data": sum(x.nbytes for x in (*arguments, *result))}
    variances, bounds, ok, _ = map(np.asarray, result)
    if precision == "single":
        exact = gacv.sweep(lambda *x: best(*x, "double")[0], *arguments, progress=False)
        report["errors"] = np.abs(variances / np.asarray(exact) - 1)[ok]
        report["valid_bounds"] = np.mean(bounds <= np.asarray(exact))
    return report | _quality(variances, bounds, ok)


if __name__ == "__main__":
    answer(swept, one_at_a_time, at_scale)
