"""Hypothesis strategies for property-based tests of code that plans or combines runs.

Each draws the numbers themselves and no seed, so a failing example shrinks: towards few models that
are uncorrelated, of variance 1 and cost 1, in few groups with few samples.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from ._core.inputs import read_integer
from ._estimators.groups import Groups, read_groups

try:
    from hypothesis import strategies as st
except ImportError as error:
    raise ImportError(
        "groupacv_jax.strategies needs hypothesis, which is optional: pip install hypothesis"
    ) from error

__all__ = ["costs", "counts", "covariances", "groups"]

#: A model's own error is halved at most this often, which gives correlations up to about 0.9995.
_MOST_HALVINGS = 5
#: Costs lie on a grid of this many steps, as arbitrary floats would crowd at its ends.
_COST_STEPS = 1000
#: Beyond this, products of two variances leave the range of double precision.
_MOST_DECADES = 70
_SOME_MODELS = st.integers(1, 5)


def covariances(
    num_models: int | st.SearchStrategy[int] = _SOME_MODELS,
    *,
    singular: bool = True,
    decades: int = 6,
) -> st.SearchStrategy[Float[np.ndarray, "models models"]]:
    """Covariance matrices of models that range from unrelated to nearly the same.

    Each model is an error of its own, usually added to an earlier model or to its negative. Model 0
    always has a positive variance.

    Args:
        num_models: The number of models, or a strategy for it. For several outputs, give the
            models times the outputs.
        singular: Whether a model may also be a multiple of an earlier one, a combination of
            several, or a constant. Otherwise every matrix is positive definite.
        decades: Each model is scaled by up to this many powers of ten, up or down.

    Returns:
        A strategy for symmetric, positive semidefinite NumPy arrays.

    Raises:
        ValueError: If `num_models` or `decades` is not a whole number in range.

    Example:
        ```python
        from hypothesis import given

        from groupacv_jax import strategies


        @given(strategies.covariances(3))
        def test_is_symmetric(covariance):
            assert (covariance == covariance.T).all()
        ```
    """
    sizes = _sizes("num_models", num_models)
    decades = read_integer("decades", decades, 0, _MOST_DECADES)
    # Regular models are listed more often, or few matrices of five models would have full rank.
    kinds = ["unrelated", *["related"] * 6] + ["duplicate", "combination", "constant"] * singular
    quarters = st.integers(-4, 4).map(lambda n: n / 4)

    @st.composite
    def covariance(draw: st.DrawFn) -> np.ndarray:
        factor = np.eye(draw(sizes))
        for model in range(1, len(factor)):
            kind, row = draw(st.sampled_from(kinds)), factor[model]
            if kind == "constant":
                row[:] = 0
            elif kind != "unrelated":
                earlier = factor[draw(st.integers(0, model - 1))] * draw(st.sampled_from([1, -1]))
                if kind != "duplicate":
                    row[:model] = [draw(quarters) for _ in range(model)]
                    row /= 2 ** draw(st.integers(0, _MOST_HALVINGS))
                row[model] *= kind == "related"
                row += earlier
        scales = np.array([10.0 ** draw(st.integers(-decades, decades)) for _ in factor])
        # The factor's entries are short binary fractions, so their product is exact.
        return factor @ factor.T * np.outer(scales, scales)

    return covariance()


def costs(
    num_models: int | st.SearchStrategy[int] = _SOME_MODELS,
    *,
    cheapest: float = 1e-6,
    dearest: float = 1.0,
) -> st.SearchStrategy[Float[np.ndarray, " models"]]:
    """The cost of one run of each model. Model 0 costs 1, so a budget counts its runs.

    Args:
        num_models: The number of models, or a strategy for it.
        cheapest: The least that another model may cost.
        dearest: The most. Between the two, costs are spread evenly in their logarithm.

    Returns:
        A strategy for NumPy vectors of positive numbers, in no particular order.

    Raises:
        ValueError: Unless `0 < cheapest <= dearest < inf` and there is at least one model.

    Example:
        ```python
        from hypothesis import given

        from groupacv_jax import strategies


        @given(strategies.costs(4, cheapest=0.01))
        def test_model_0_is_dearest(costs):
            assert costs.max() == costs[0]
        ```
    """
    sizes = _sizes("num_models", num_models)
    if not 0 < cheapest <= dearest < np.inf:
        raise ValueError(
            f"cheapest is {cheapest} and dearest is {dearest}. Give positive, finite costs, of "
            "which cheapest is not the larger."
        )
    grid = np.clip(np.geomspace(dearest, cheapest, _COST_STEPS + 1), cheapest, dearest)

    @st.composite
    def some_costs(draw: st.DrawFn) -> np.ndarray:
        steps = [draw(st.integers(0, _COST_STEPS)) for _ in range(draw(sizes) - 1)]
        return np.append(1.0, grid[steps])

    return some_costs()


def groups(
    num_models: int | st.SearchStrategy[int] = _SOME_MODELS,
    *,
    max_size: int | None = None,
    max_groups: int = 8,
) -> st.SearchStrategy[Groups]:
    """Distinct groups of models, of which the first holds model 0. Other models may be in none.

    JAX compiles an estimator anew for each choice of groups, so keep a test's examples few.

    Args:
        num_models: The number of models, or a strategy for it.
        max_size: The most models in a group. `None` sets no limit.
        max_groups: The most groups.

    Returns:
        A strategy for tuples of sorted tuples, as `MLBLUE` and `NestedGroupACV` take them.

    Raises:
        ValueError: If an argument is not a positive whole number.

    Example:
        ```python
        from hypothesis import given

        from groupacv_jax import strategies


        @given(strategies.groups(4, max_size=2))
        def test_model_0_can_run(groups):
            assert 0 in groups[0]
        ```
    """
    sizes, max_groups = _sizes("num_models", num_models), read_integer("max_groups", max_groups, 1)
    limit = None if max_size is None else read_integer("max_size", max_size, 1)

    @st.composite
    def some_groups(draw: st.DrawFn) -> Groups:
        models = draw(sizes)
        group = st.lists(st.integers(0, models - 1), min_size=1, max_size=limit or models)
        first, *rest = draw(st.lists(group, min_size=1, max_size=max_groups))
        members = ([0, *first[1:]], *rest)
        return tuple(dict.fromkeys(tuple(sorted(set(models))) for models in members))

    return some_groups()


def counts(
    groups: int | Iterable[Iterable[int]] | st.SearchStrategy[int] = _SOME_MODELS,
    *,
    least: int = 1,
    most: int = 100_000,
) -> st.SearchStrategy[Int[np.ndarray, " counts"]]:
    """Whole counts with which model 0 runs. Zeros, ties and small counts are common.

    Args:
        groups: The groups, which get a count each. The first that holds model 0 is never empty. Or
            give the number of counts, such as an estimator's `num_counts`, or a strategy for it.
            The first count is then never zero.
        least: The least count other than zero. A variance needs 2.
        most: The largest count.

    Returns:
        A strategy for NumPy vectors of integers.

    Raises:
        ValueError: If no group holds model 0, or unless `1 <= least <= most`.

    Example:
        ```python
        from hypothesis import given

        from groupacv_jax import strategies


        @given(strategies.counts([(1,), (0, 1)], least=2))
        def test_model_0_runs_twice(counts):
            assert counts[1] >= 2
        ```
    """
    first = 0
    if isinstance(groups, Iterable):
        holds_model_0 = [0 in group for group in read_groups(groups)]
        groups, first = len(holds_model_0), holds_model_0.index(True)
    sizes, least = _sizes("groups", groups), read_integer("least", least, 1)
    most = read_integer("most", most, least)
    positive = st.integers(least, min(least + 3, most)) | st.integers(least, most)

    def each(size: int) -> st.SearchStrategy[tuple[int, ...]]:
        return st.tuples(*(positive if k == first else st.just(0) | positive for k in range(size)))

    return sizes.flatmap(each).map(np.array)


def _sizes(name: str, size: int | st.SearchStrategy[int]) -> st.SearchStrategy[int]:
    if isinstance(size, st.SearchStrategy):
        return size.map(lambda drawn: read_integer(name, drawn, 1))
    return st.just(read_integer(name, size, 1))
