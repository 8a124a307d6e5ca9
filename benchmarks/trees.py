"""The search over trees and models. `run.py` takes each measurement in a new process.

python benchmarks/trees.py one_search
"""

import jax
from measuring import BUDGET, answer, timed

import groupacv_jax as gacv

CASE = {"budget": 20.0, "algorithm": "gmfmr", "select_models": True}
SWEPT = ["mlmc", "wrdiff", "grdsr", "grdmr", "acvis", "mfmc", "acvmf", "acvkl", "gmfsr", "gmfmr"]


def one_search() -> dict:
    problem = gacv.problems.monomial()
    plan, times = timed(
        lambda: gacv.search(gacv.Mean(problem.covariance), problem.costs, **CASE), repeats=21
    )
    return times | {"variance": plan.variance}


def many_comparisons(count: int) -> dict:
    def variances(covariance: jax.Array, costs: jax.Array) -> dict[str, jax.Array]:
        options = {"budget": BUDGET, "algorithms": SWEPT, "select_models": True}
        plans = gacv.compare(gacv.Mean(covariance), costs, **options).plans
        return {name: plan.variance for name, plan in plans.items()}

    keys = jax.random.split(jax.random.key(0), count)
    batch = jax.vmap(lambda key: gacv.problems.lkj_scenario(key, 5))(keys)
    return timed(lambda: gacv.sweep(variances, *batch, progress=False), repeats=1)[1]


if __name__ == "__main__":
    answer(one_search, many_comparisons)
