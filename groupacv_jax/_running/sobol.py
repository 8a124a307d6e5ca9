"""`sobol_indices`: a study whose samples are the runs of the pick-freeze scheme."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._core.inputs import Numbers, is_traced, read_numbers
from .._inference.result import Estimate
from .._sampling.independence import too_even
from .._sampling.inputs import Inputs
from .._sampling.keys import generator
from .._sampling.streams import SIZES, check_sampler
from .._statistics.sobol import SobolIndices, names_of_runs
from .._tables.outputs import Named, read_named
from .estimate import estimate

#: Options of `estimate` that have no meaning for samples of several runs.
_REFUSED = ("statistic", "runs", "run_inputs", "known_means", "known_variances")
#: A sampler of more inputs than this is not tried for low discrepancy, which takes a large draw.
_MOST_PROBED = 4096


def sobol_indices(
    models: Any,
    sampler: Callable[[Any, int], Any],
    *,
    key: Any,
    costs: Numbers | Mapping[str, float] | None = None,
    budget: float | None = None,
    **options: Any,
) -> Estimate:
    """The share of model 0's variance that each input causes alone, and with the others.

    The inputs must be independent of each other. With d of them, one sample takes d + 2 runs of a
    model. `costs`, `budget`, `min_evaluations`, `max_evaluations` and the result's `evaluations`
    count those runs one by one; `pilot`, `plan` and `failures` count samples.

    Args:
        models: As for `estimate`.
        sampler: An `Inputs`, or `sampler(key, n)` that draws (n, inputs). It may also give a pytree
            of arrays, such as a dict, or a DataFrame. Every number in a sample is then an input.
        key: The only source of randomness.
        costs: The cost of one run of each model. `None` measures them, in seconds.
        budget: The most that all runs may cost.
        **options: The other options of `estimate`, but for `statistic`, `runs` and known values.

    Returns:
        An `Estimate` whose values have the shape (2, inputs): first-order indices, then total
        ones. Several outputs add a last axis.

    Raises:
        ValueError: As `estimate` does.

    Example:
        ```python
        models = [lambda x: x[:, 0] + 2 * x[:, 1] ** 2, lambda x: x[:, 0] + 2 * x[:, 1]]
        sampler = lambda key, n: jax.random.uniform(key, (n, 2))
        result = gacv.sobol_indices(models, sampler, costs=[1, 0.01], budget=1000, key=0)
        first_order, total = result.value
        ```
    """
    if refused := [name for name in _REFUSED if options.get(name) is not None]:
        raise ValueError(
            f"sobol_indices makes its own runs and statistic, so {refused[0]} would have no "
            "effect. Leave it out."
        )
    if is_traced((key, costs, budget)):
        raise ValueError("sobol_indices runs on the host, so call it outside jit, vmap and grad.")
    if isinstance(sampler, Inputs) and sampler._correlated:
        raise ValueError("Sobol indices need independent inputs, so leave their correlation out.")
    if isinstance(sampler, Inputs) and sampler._pool is not None:
        raise ValueError(
            "Sobol indices swap inputs between samples, which would leave a pool's rows. Describe "
            "independent inputs with Inputs instead."
        )
    pairs = _PairSampler(sampler)
    per_sample = len(pairs.columns.names) + 2
    if not isinstance(models, Mapping) and isinstance(models, Iterable):
        models = list(models)
    if isinstance(models, Mapping | list):
        models = _each(lambda f: _PickFreeze(f, pairs.columns) if callable(f) else f, models)
    options["statistic"] = SobolIndices(pairs.columns.names)
    for name, whole in (("min_evaluations", np.ceil), ("max_evaluations", np.floor)):
        options[name] = _scaled(name, options.get(name), lambda n, f=whole: f(n / per_sample))
    prices = _scaled("costs", costs, lambda cost: cost * per_sample)
    try:
        result = estimate(
            models, pairs.as_inputs(), key=key, costs=prices, budget=budget, **options
        )
    except ValueError as error:
        error.add_note(f"Each sample of sobol_indices is {per_sample} runs of a model.")
        raise
    return dataclasses.replace(result, evaluations=result.evaluations * per_sample)


def _each(function: Callable[[Any], Any], items: Any) -> Any:
    if isinstance(items, Mapping):
        return {name: function(item) for name, item in items.items()}
    return list(map(function, items))


def _scaled(name: str, given: Any, function: Callable[[Any], Any]) -> Any:
    """A number for each model, by position or by key, with `function` applied."""
    if hasattr(given, "items"):
        return _each(lambda value: _scaled(name, value, function), dict(given.items()))
    return None if given is None else function(read_numbers(name, given, float)).tolist()


class _Columns:
    """Between what a sampler draws and a table with a column for each input."""

    def __init__(self, drawn: Any, names: Any = None) -> None:
        """A dict keeps the order of its `names`, and is otherwise sorted as JAX sorts it."""
        self._frame = (type(drawn), list(drawn.columns)) if hasattr(drawn, "columns") else None
        if isinstance(drawn, dict) and names and set(names) == set(drawn):
            self._frame = dict, list(names)
        paths, self._structure = jax.tree.flatten_with_path(self._tree(drawn))
        leaves = [np.asarray(leaf) for _, leaf in paths]
        if not leaves or any(x.dtype.kind not in "biuf" or x.shape[:1] != (2,) for x in leaves):
            raise ValueError(
                f"sampler(key, 2) gave {drawn!r:.60}. It must return real numbers with a row for "
                "each sample: (2, inputs)."
            )
        self._forms, names = [], []
        for (path, _), leaf in zip(paths, leaves, strict=True):
            stem, shape = jax.tree_util.keystr(path, simple=True, separator="."), leaf.shape[1:]
            self._forms.append((slice(len(names), len(names) + leaf[0].size), shape, leaf.dtype))
            for place, index in enumerate(np.ndindex(shape)):
                names.append(f"{stem}{list(index) if index else ''}" if stem else f"input {place}")
        self.names = tuple(map(str, self._frame[1]) if self._frame else names)

    def _tree(self, drawn: Any) -> Any:
        return (
            drawn if self._frame is None else [np.asarray(drawn[name]) for name in self._frame[1]]
        )

    def table(self, drawn: Any) -> Float[np.ndarray, "samples inputs"]:
        leaves = (np.asarray(leaf, float) for leaf in jax.tree.leaves(self._tree(drawn)))
        return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])

    def inputs(self, table: Float[np.ndarray, "samples inputs"]) -> Any:
        leaves = [
            table[:, columns].reshape(-1, *shape).astype(dtype)
            for columns, shape, dtype in self._forms
        ]
        if self._frame is None:
            return jax.tree.unflatten(self._structure, leaves)
        return self._frame[0](dict(zip(self._frame[1], leaves, strict=True)))


class _PairSampler:
    """Two independent inputs for each sample, side by side."""

    def __init__(self, sampler: Any) -> None:
        check_sampler(sampler)
        # Only the form of this draw is used.
        self.sampler = sampler
        self.columns = _Columns(sampler(jax.random.key(0), 2), getattr(sampler, "names", None))
        # Two draws of Sobol or Halton points depend on each other row by row, however they are
        # scrambled, unless one of them is shuffled.
        probed = len(self.columns.names) <= _MOST_PROBED and not isinstance(sampler, Inputs)
        self._shuffles = probed and too_even(
            self.columns.table(sampler(jax.random.key(0), SIZES[-1]))
        )

    def as_inputs(self) -> Any:
        """Pairs of `Inputs` are `Inputs` too, on a cube of twice the dimension."""
        inputs = self.sampler
        if not isinstance(inputs, Inputs):
            return self

        def transform(points: np.ndarray) -> np.ndarray:
            return np.hstack([self.columns.table(inputs._at(x)) for x in np.hsplit(points, 2)])

        return Inputs.from_cube(transform, 2 * inputs.dimension)

    def __call__(self, key: Any, n: int) -> Float[np.ndarray, "samples 2*inputs"]:
        a, b = (self.columns.table(self.sampler(half, n)) for half in jax.random.split(key))
        if np.array_equal(a, b) and n > 16 and np.ptp(a, axis=0).any():
            raise ValueError(
                "sampler gives the same inputs for different keys, so every index would seem to be "
                "zero. Draw from the key that it is passed."
            )
        return np.hstack([a, generator(key).permutation(b) if self._shuffles else b])


@dataclasses.dataclass(frozen=True)
class _PickFreeze:
    """A model whose outputs are those that `SobolIndices` takes."""

    model: Callable[[Any], Any]
    columns: _Columns

    def __call__(self, pairs: Float[np.ndarray, "samples 2*inputs"]) -> Named:
        a, b = np.split(np.asarray(pairs), 2, axis=1)
        mixed = (np.where(np.arange(a.shape[1]) == i, b, a) for i in range(a.shape[1]))
        whose = "what a model gave"
        runs = [read_named(self.model(self.columns.inputs(x)), whose) for x in (a, b, *mixed)]
        tables, own = [np.asanyarray(run.values) for run in runs], runs[0].names
        if tables[0].shape[:1] != (len(a),):
            return Named(tables[0], None)  # The study names what is wrong with it.
        if own is not None:
            tables = [
                table[:, (run.names or own).places(own.names, whose, "its first call")]
                for table, run in zip(tables, runs, strict=True)
            ]
            own = own._replace(names=names_of_runs(own.names, self.columns.names))
        stack = np.ma.hstack if any(map(np.ma.isMA, tables)) else np.hstack
        return Named(stack([table.reshape(len(a), -1) for table in tables]), own)
