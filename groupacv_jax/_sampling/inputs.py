"""`Inputs`: the distribution of the inputs, as a map from the unit cube."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._core.inputs import Numbers, is_traced, read_integer, read_numbers
from .keys import generator, read_key
from .samples import Samples

Cube = Float[np.ndarray, "samples dimension"]

#: Points stay this far inside the cube, at whose faces a quantile function may be infinite.
MARGIN = 2.0**-53


class Inputs:
    """The distribution of a study's inputs. It is a sampler: `inputs(key, n)` draws n of them.

    Args:
        distributions: Frozen SciPy distributions of one variable each. With a dict the models get
            a dict of vectors, and with a list an array (n, inputs).
        correlation: The correlation matrix of a Gaussian copula, in the same order. By default the
            inputs are independent.

    Attributes:
        dimension: The number of random inputs.
        names: Their names, if they have any.

    Raises:
        ValueError: If a distribution has no quantile function, or if `correlation` is not a
            correlation matrix.

    Example:
        ```python
        from scipy import stats

        inputs = gacv.Inputs({"speed": stats.uniform(20, 10), "load": stats.lognorm(0.3)})
        assert inputs(0, 5)["speed"].shape == (5,)
        ```
    """

    dimension: int
    names: tuple[str, ...] | None
    #: How many rows there are, for a pool.
    _pool: int | None = None

    def __init__(
        self, distributions: Mapping[str, Any] | Sequence[Any], correlation: Numbers | None = None
    ) -> None:
        named = isinstance(distributions, Mapping)
        if not isinstance(distributions, Mapping | list | tuple) or not distributions:
            raise ValueError(
                "distributions must be a dict or a list of SciPy distributions, as in "
                f'{{"speed": scipy.stats.uniform(20, 10)}}, but it is {distributions!r:.60}.'
            )
        entries = dict(distributions) if named else dict(enumerate(distributions))
        self.dimension, self.names = len(entries), tuple(entries) if named else None  # pyright: ignore
        quantiles = [_quantile_function(*entry) for entry in entries.items()]
        factor = None if correlation is None else _copula_factor(correlation, len(entries))
        self._transform: Callable[[Cube], Any] = _Marginals(quantiles, self.names, factor)
        self._correlated: bool = factor is not None

    @classmethod
    def from_cube(cls, transform: Callable[[Cube], Any], dimension: int) -> "Inputs":
        """Inputs that are any function of independent uniform numbers.

        Args:
            transform: Maps points (n, dimension) of the unit cube, which are never 0 or 1, to what
                the models take: an array with a row for each, a pytree of those, or a DataFrame.
            dimension: How many uniform numbers one input takes.

        Returns:
            The inputs.

        Raises:
            ValueError: If `transform` is not callable. A draw raises if it gives NaN, infinity or
                another number of rows.

        Example:
            ```python
            exponential = gacv.Inputs.from_cube(lambda u: -np.log(u), 3)
            ```
        """
        if not callable(transform):
            raise ValueError(
                f"transform must be a function of points (n, dimension), not {transform!r:.60}."
            )
        inputs = cls.__new__(cls)
        inputs.dimension, inputs.names = read_integer("dimension", dimension, 1), None
        inputs._transform, inputs._correlated = transform, False
        return inputs

    @classmethod
    def from_pool(cls, rows: Any) -> "Inputs":
        """A finite population. A study draws from it without replacement, and is about these rows.

        Args:
            rows: What the models take: an array with a row for each item, a dict of such arrays, or
                a DataFrame, which may hold text.

        Returns:
            The inputs. Called as a sampler, they give independent draws, with replacement.

        Raises:
            ValueError: If `rows` is none of those, or has fewer than three rows.

        Example:
            ```python
            items = gacv.Inputs.from_pool(np.arange(600))
            ```
        """
        try:
            listed = isinstance(rows, list | range) or getattr(rows, "ndim", 0) == 1
            pool = Samples.read(np.asarray(rows) if listed else rows)
        except ValueError as error:
            raise ValueError(
                f"rows has {error}. Give an array of numbers with a row for each item, a dict of "
                "such arrays, or a DataFrame. For other items, give their numbers."
            ) from None
        if len(pool) < 3:
            raise ValueError(f"rows has {len(pool)} row(s). Give a pool of at least three.")
        inputs = cls.from_cube(_Rows(pool), 1)
        inputs._pool = len(pool)
        return inputs

    def __call__(self, key: Any, n: int) -> Any:
        """Draw `n` independent inputs from a JAX key or a seed."""
        if is_traced(key):
            raise ValueError("Inputs are drawn with NumPy and SciPy, so the key cannot be traced.")
        return self._at(self._uniform(read_key(key), read_integer("n", n, 1)))

    def _uniform(self, key: Any, n: int) -> Cube:
        return np.maximum(generator(key).random((n, self.dimension)), MARGIN)

    def _at(self, points: Cube) -> Any:
        drawn = self._transform(points.copy())
        if self._pool is not None:
            return drawn
        source = "a distribution" if isinstance(self._transform, _Marginals) else "transform"
        try:
            finite = np.isfinite(Samples.read(drawn, len(points)).table()).all(axis=1)
        except ValueError as error:
            raise ValueError(
                f"{source} gave {error} for {len(points)} points. It must return numbers with a "
                "row for each point: an array, a pytree of arrays, or a DataFrame."
            ) from None
        if not finite.all():
            point = np.array2string(points[np.argmin(finite)], threshold=8)
            raise ValueError(
                f"{source} gave NaN or infinity at the point {point} of the unit cube. It must be "
                "finite wherever the coordinates are strictly between 0 and 1."
            )
        return drawn

    def __repr__(self) -> str:
        if self._pool is not None:
            return f"Inputs(a pool of {self._pool:,} rows)"
        return f"Inputs({', '.join(map(str, self.names or [f'dimension={self.dimension}']))})"


@dataclasses.dataclass(frozen=True, eq=False)
class _Marginals:
    quantiles: list[Callable[[np.ndarray], np.ndarray]]
    names: tuple[str, ...] | None
    #: Times its own transpose, the copula's correlation matrix.
    factor: Float[np.ndarray, "dimension dimension"] | None

    def __call__(self, points: Cube) -> Any:
        if self.factor is not None:
            from scipy import special  # Slow to import, and not needed for planning.

            points = special.ndtr(special.ndtri(points) @ self.factor.T).clip(MARGIN, 1 - MARGIN)
        columns = [np.asarray(f(u)) for f, u in zip(self.quantiles, points.T, strict=True)]
        if self.names is None:
            return np.stack(columns, axis=1)
        return dict(zip(self.names, columns, strict=True))


@dataclasses.dataclass(frozen=True, eq=False)
class _Rows:
    pool: Samples

    def __call__(self, points: Cube) -> Any:
        rows = np.minimum((points[:, 0] * len(self.pool)).astype(int), len(self.pool) - 1)
        return self.pool.taken(rows).tree


def _quantile_function(name: Any, distribution: Any) -> Callable[[np.ndarray], np.ndarray]:
    # SciPy's newer random variables call it icdf.
    function: Any = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    try:
        median = np.asarray(function(0.5), float)
    except (TypeError, ValueError):
        raise ValueError(
            f"distributions[{name!r}] is {distribution!r:.60}, which has no quantile function "
            "(ppf). Give a distribution of one variable with its parameters, such as "
            "scipy.stats.gamma(2.0). For anything else, use Inputs.from_cube."
        ) from None
    if median.shape or not np.isfinite(median):
        raise ValueError(
            f"distributions[{name!r}] has the median {median}. Check its parameters, and give one "
            "distribution for each number."
        )
    return function


def _copula_factor(correlation: Numbers, size: int) -> np.ndarray | None:
    """`None` for independent inputs."""
    matrix = np.asarray(read_numbers("correlation", correlation, float))
    close = functools.partial(np.allclose, rtol=0, atol=1e-8)
    if matrix.shape != (size, size):
        fault = f"has the shape {matrix.shape}, and there are {size} inputs"
    elif not close(matrix, matrix.T):
        fault = "is not finite and symmetric"
    elif not close(np.diag(matrix), 1):
        fault = "has a diagonal other than ones"
    elif (least := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
        fault = f"is not positive semidefinite, since it has the eigenvalue {least:.3g}"
    elif np.array_equal(matrix, np.eye(size)):
        return None
    else:
        # The shift lets two inputs be perfectly correlated.
        shift = max(1e-13 - 2 * least, 0)
        return np.linalg.cholesky((matrix + shift * np.eye(size)) / (1 + shift))
    raise ValueError(f"correlation {fault}. Give a correlation matrix, in the inputs' order.")
