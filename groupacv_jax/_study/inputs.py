"""The inputs of a sample, which depend only on the key and on the sample's place."""

import numbers
import pickle
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

Sampler = Callable[[Any, int], Any]

#: The only numbers of samples that a model is called with. Each divides the next.
SIZES = (1, 16, 256, 4096)
#: A first small draw shows the size of a sample, before a whole page is asked for.
_PROBE_SAMPLES = 2
_PAGE_BYTES = 2**24

#: The roles of streams that are not a plan's. A plan's are 0, 1, … for each set of models.
#: A study has one pilot stream, whose inputs are the same even if only some models run on them.
PILOT, TIMING, _PROBE = -1, -2, -3


class Stream(NamedTuple):
    """An endless sequence of independent inputs, on each of which `models` run."""

    models: tuple[int, ...]
    role: int = 0


def is_frame(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def is_keys(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """`jax.tree.map`, without its overhead for a plain array, which every batch would pay."""
    return function(tree) if type(tree) is np.ndarray else jax.tree.map(function, tree)


class Inputs:
    """Consecutive samples: a pytree of NumPy arrays, DataFrames and JAX keys, with a row each."""

    def __init__(self, tree: Any, size: int) -> None:
        self.tree, self._size = tree, size

    @classmethod
    def read(cls, given: Any, size: int | None = None) -> "Inputs":
        """A copy of `given`. It raises `ValueError`, with what is wrong, unless it is as above."""

        def is_column(node: Any) -> bool:
            return isinstance(node, list) and all(isinstance(x, numbers.Number) for x in node)

        named, structure = jax.tree.flatten_with_path(given, is_leaf=is_column)
        leaves = []
        for path, leaf in named:
            where = f" at {jax.tree_util.keystr(path)}" if path else ""
            array: Any = leaf
            if not (is_frame(leaf) or is_keys(leaf)):
                try:
                    array = np.array(leaf)
                except (TypeError, ValueError):
                    array = np.array(None)
                if array.dtype.kind not in "biufc":
                    raise ValueError(f"{leaf!r:.60}{where}")
            size = len(array) if size is None and array.ndim else size
            if array.shape[:1] != (size,) or not array.size:
                raise ValueError(f"shape {array.shape}{where}")
            leaves.append(array)
        if size is None or not leaves:
            raise ValueError(f"{given!r:.60}")
        return cls(structure.unflatten(leaves), size)

    def __len__(self) -> int:
        return self._size

    def __reduce__(self) -> tuple[Any, ...]:
        # A process pool's own pickling refuses containers that were defined in a notebook.
        return _unpickled, (cloudpickle.dumps(self.tree), self._size)

    def rows(self, start: int, count: int) -> "Inputs":
        def cut(leaf: Any) -> Any:
            if is_frame(leaf):
                return leaf.iloc[start : start + count].reset_index(drop=True)
            return leaf[start : start + count]

        return Inputs(map_leaves(cut, self.tree), min(count, self._size - start))

    def sample(self, row: int) -> Any:
        """One input, without the axis of samples. A DataFrame's is a Series."""

        def pick(leaf: Any) -> Any:
            if is_frame(leaf):
                # A row of mixed columns would turn whole numbers into floats.
                one = leaf.iloc[row : row + 1]
                return (one.astype(object) if one.dtypes.nunique() > 1 else one).iloc[0]
            return leaf[row]

        return map_leaves(pick, self.tree)

    def arrays(self) -> list[np.ndarray]:
        """Every number, in arrays with a row for each sample. Text is replaced by its hash."""
        arrays = []
        for leaf in jax.tree.leaves(self.tree):
            array = np.asarray(jax.random.key_data(leaf) if is_keys(leaf) else leaf)
            if array.dtype.kind not in "biufc":
                columns = (leaf.iloc[:, index] for index in range(leaf.shape[1]))
                array = np.column_stack([_column_numbers(column) for column in columns])
            arrays.append(array)
        return arrays

    def layout(self) -> list[str]:
        """The name and shape of each part of a sample."""
        return [
            jax.tree_util.keystr(path) + str(list(x.columns if is_frame(x) else x.shape[1:]))
            for path, x in jax.tree.leaves_with_path(self.tree)
        ]


def _unpickled(tree: bytes, size: int) -> Inputs:
    return Inputs(pickle.loads(tree), size)


def _column_numbers(column: Any) -> np.ndarray:
    array = np.asarray(column)
    if array.dtype.kind in "biufc":
        return array
    return sys.modules["pandas"].util.hash_array(array.astype(str).astype(object))


@jax.jit
def _fold(key: PRNGKeyArray, words: UInt32[np.ndarray, " words"]) -> PRNGKeyArray:
    return jax.lax.scan(lambda key, word: (jax.random.fold_in(key, word), None), key, words)[0]


class InputSampler:
    """Draws streams in pages of one size, so that the sampler compiles once for all counts.

    Stores rely on the derivation of keys and the page size here: a change needs a new version.
    """

    def __init__(self, sampler: Sampler, key: Any) -> None:
        if not callable(sampler):
            raise ValueError(
                "sampler must be a function sampler(key, n) that draws n inputs, but it is "
                f"{sampler!r:.60}."
            )
        self._sampler = sampler
        self._key, self.key_data = _read_key(key)
        self._gives_rows: bool | None = None
        #: A few inputs that belong to no stream.
        self.probe = self._draw(Stream((), _PROBE), 0, _PROBE_SAMPLES)
        self.sample_bytes = sum(array[:1].nbytes for array in self.probe.arrays())
        self.page_size = max(n for n in SIZES if n == 1 or n * self.sample_bytes <= _PAGE_BYTES)
        self._latest: tuple[Stream, int, Inputs] | None = None

    def page(self, stream: Stream, page: int) -> Inputs:
        if self._latest is not None and self._latest[:2] == (stream, page):
            return self._latest[2]
        inputs = self._draw(stream, page, self.page_size)
        if self._latest is None:
            self._check_key_matters(inputs)
        self._latest = stream, page, inputs
        return inputs

    def reference_page(self) -> Inputs:
        """A page that belongs to no stream, drawn anew at each call. It identifies the sampler."""
        return self._draw(Stream((), _PROBE), 1, self.page_size)

    def _check_key_matters(self, inputs: Inputs) -> None:
        arrays, others = inputs.arrays(), self.reference_page().arrays()
        # Rare events aside, two honest draws of this size never agree.
        if all(map(np.array_equal, arrays, others)) and any(np.any(x != x.flat[0]) for x in arrays):
            raise ValueError(
                "sampler gives the same inputs for different keys, so the samples would repeat. "
                + DRAW_FROM_THE_KEY
            )

    def _draw(self, stream: Stream, page: int, size: int) -> Inputs:
        code = sum(1 << model for model in stream.models)
        words = np.array([stream.role % 2**32, code % 2**32, code >> 32, page], np.uint32)
        key = _fold(self._key, words)
        drawn = self._sampler(key, size)
        if self._gives_rows is None:
            # A list of rows is one array. Unlike a pair of arrays, it is as long as was asked.
            listed = isinstance(drawn, list | tuple) and len(drawn) == size
            self._gives_rows = listed and len(self._sampler(key, 1)) == 1
        try:
            return Inputs.read(np.array(drawn) if self._gives_rows else drawn, size)
        except ValueError as error:
            raise ValueError(
                f"sampler(key, {size}) gave {error}. It must return an array of numbers with a row "
                f"for each sample, such as ({size}, inputs), or a pytree of such arrays, or a "
                "DataFrame."
            ) from None


DRAW_FROM_THE_KEY = (
    "Draw from the key that it is passed: with jax.random, or with "
    "np.random.default_rng(np.asarray(jax.random.key_data(key)))."
)


def _read_key(key: Any) -> tuple[Any, list[int]]:
    """The key, made from a seed if need be, and its data."""
    try:
        if isinstance(key, numbers.Integral) and not isinstance(key, bool):
            key = jax.random.key(int(key))
        wrapped = key if is_keys(key) else jax.random.wrap_key_data(key)
        if wrapped.shape == ():
            return key, np.asarray(jax.random.key_data(wrapped)).tolist()
    except (AttributeError, OverflowError, TypeError, ValueError):
        pass
    raise ValueError(
        "key must be one concrete JAX key, such as jax.random.key(0), or a whole number of up to "
        f"63 bits, but it is {key!r:.60}. estimate runs on the host, so call it outside jit and "
        "vmap."
    )
