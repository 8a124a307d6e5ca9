"""The inputs at an address, which depend only on the key and on that address."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .choices import Choice
from .counts import CHOSEN, EARLIER, PILOT, PROBE, Stream, is_points
from .independence import ordered_input
from .inputs import Cube, Inputs
from .keys import DRAW_FROM_THE_KEY, folded, generator, on_the_cpu, read_key
from .points import Points, Shuffled
from .samples import Samples

Sampler = Callable[[Any, int], Any]

#: The only numbers of samples that a model is called with. Each divides the next.
SIZES = (1, 16, 256, 4096)
#: A first small draw shows the size of a sample, before a whole page is asked for.
_PROBE_SAMPLES = 2
_PAGE_BYTES = 2**24
#: A fine level has few samples, so its pages are smaller.
_LEVEL_BYTES = 2**20
#: The pilot's first pages are kept, up to this many bytes, since models may join it later.
_KEPT_BYTES = 2**26


def check_sampler(sampler: Any) -> None:
    if not callable(sampler):
        raise ValueError(
            "sampler must be a function sampler(key, n) that draws n inputs, or an Inputs, but it "
            f"is {sampler!r:.60}."
        )


def takes_level(sampler: Any) -> bool:
    try:
        return "level" in inspect.signature(sampler).parameters
    except (TypeError, ValueError):
        return False


class Sources:
    """Draws each source in pages of one size, so that the sampler compiles once for all counts.

    Stores rely on the derivation of keys and the page size here: a change needs a new version.
    """

    def __init__(self, sampler: Sampler, key: Any, models: int, levels: bool = False) -> None:
        """If the models are `levels`, a sampler that asks is told the finest one of each source."""
        check_sampler(sampler)
        self._by_level, self._page_sizes = levels and takes_level(sampler), dict[int, int]()
        self.sampler = sampler
        with on_the_cpu():
            typed = read_key(key)
            self.key_data: list[int] = np.asarray(jax.random.key_data(typed)).tolist()
        # A sampler gets the kind of key that the caller gave.
        self._key = typed if isinstance(key, Integral) else key
        self.renumber(range(models), models)
        #: The inputs of earlier runs, by their role.
        self.given: dict[int, Samples] = {}
        #: The choices that have been made, by their role.
        self.choices: Mapping[int, Choice] = {}
        #: How many rows there are, if the sampler is a pool.
        self.pool = sampler._pool if isinstance(sampler, Inputs) else None
        self._gives_rows: bool | None = None
        #: A few inputs that belong to no stream.
        self.probe = self._draw(Stream((), PROBE), 0, _PROBE_SAMPLES)
        self.sample_bytes = sum(array[:1].nbytes for array in self.probe.arrays())
        most = max(self.sample_bytes, 8 * sampler.dimension if isinstance(sampler, Inputs) else 0)
        self.page_size = max(n for n in SIZES if n == 1 or n * most <= _PAGE_BYTES)
        self._latest: dict[tuple[Stream, int], Samples] = {}
        self._cubes: dict[tuple[Stream, int], Cube] = {}
        self._points: dict[Stream, Points | Shuffled] = {}
        self._kept: dict[tuple[Stream, int], Samples] = {}

    def renumber(self, lasting: Sequence[int], founding: int) -> None:
        """Keys go by the models' `lasting` numbers in a store, which began with `founding`."""
        self._lasting, self._founding = lasting, founding

    def page_size_of(self, source: Stream) -> int:
        """It is `page_size`, but for a fine level's large inputs."""
        level = max(source.models, default=0) * self._by_level
        if level and level not in self._page_sizes:
            probe = self._draw(Stream((level,), PROBE), 0, _PROBE_SAMPLES)
            size = sum(array[:1].nbytes for array in probe.arrays())
            self._page_sizes[level] = max(n for n in SIZES if n == 1 or n * size <= _LEVEL_BYTES)
        return min(self._page_sizes.get(level, self.page_size), self.page_size)

    def page(self, source: Stream, page: int) -> Samples:
        if source.role <= EARLIER:
            return self.given[source.role].rows(page * self.page_size, self.page_size)
        inputs = self._kept.get((source, page)) or self._latest.get((source, page))
        if inputs is None:
            inputs = self._draw(source, page, self.page_size_of(source))
            self._latest = {(source, page): inputs}
            if source.role == PILOT and (page + 1) * len(inputs) * self.sample_bytes <= _KEPT_BYTES:
                self._kept[source, page] = inputs
        return inputs

    def at(self, source: Stream, samples: Int[np.ndarray, " samples"]) -> Samples:
        """The inputs of some samples, which are in increasing order."""
        pages, rows = np.divmod(samples, self.page_size_of(source))
        parts = np.split(np.arange(len(samples)), np.flatnonzero(np.diff(pages)) + 1)
        return Samples.joined([self.page(source, int(pages[x[0]])).taken(rows[x]) for x in parts])

    def numbers(self, source: Stream, samples: Int[np.ndarray, " samples"], cube: bool) -> Cube:
        """Some samples' inputs as a table, or the points of the `cube` that they came from."""
        if not cube:
            return self.at(source, samples).table()
        pages, rows = np.divmod(samples, self.page_size)
        return np.concatenate(
            [self._cube(source, int(x))[rows[pages == x]] for x in np.unique(pages)]
        )

    def _cube(self, source: Stream, page: int) -> Cube:
        if (source, page) in self._cubes:
            return self._cubes[source, page]
        if not isinstance(self.sampler, Inputs):
            raise ValueError(
                "The store has Sobol points, so sampler must be the Inputs it was made with."
            )
        if not is_points(source):
            cube = self.sampler._uniform(self.key(source, page), self.page_size)
        else:
            if source not in self._points:
                rng, dimension = generator(self.key(source, 0)), self.sampler.dimension
                self._points[source] = (
                    Shuffled(self.pool, rng) if self.pool else Points(dimension, rng)
                )
            cube = self._points[source].between(page * self.page_size, (page + 1) * self.page_size)
        if (len(self._cubes) + 1) * cube.nbytes <= _PAGE_BYTES:
            self._cubes[source, page] = cube
        return cube

    def reference_page(self) -> Samples:
        """A page that belongs to no stream, drawn anew at each call. It identifies the sampler."""
        return self._draw(Stream((), PROBE), 1, self.page_size)

    @functools.cached_property
    def repeatable(self) -> bool:
        """Whether the sampler draws the same inputs again from the same key."""
        again = self._draw(Stream((), PROBE), 0, _PROBE_SAMPLES).table()
        return np.allclose(again, self.probe.table(), rtol=1e-6, atol=0, equal_nan=True)

    def check_independence(self) -> None:
        if isinstance(self.sampler, Inputs):
            return
        one, other = self.page(Stream((), PILOT), 0).table(), self.reference_page().table()
        # Rare events aside, two honest draws of this size never agree.
        if np.array_equal(one, other) and np.any(one != one.flat[0]):
            raise ValueError(
                "sampler gives the same inputs for different keys, so the samples would repeat. "
                + DRAW_FROM_THE_KEY
            )
        if ordered_input(np.vstack([one, other])):
            raise ValueError(
                f"sampler(key, {self.page_size}) gives rows that are not independent: neighbouring "
                "ones are alike, as in a sorted or stratified draw, a grid or a Markov chain. A "
                "study uses only the first rows, so its result would be wrong. Shuffle the rows, "
                "thin a chain, or describe the distributions with Inputs."
            )

    def key(self, source: Stream, page: int) -> Any:
        code = sum(1 << self._lasting[model] for model in source.models)
        code = (1 << self._founding) - 1 if source.role == PILOT else code
        words = np.array([source.role % 2**32, code % 2**32, code >> 32, page], np.uint32)
        with on_the_cpu():
            return folded(self._key, words)

    def _draw(self, source: Stream, page: int, size: int) -> Samples:
        if source.role >= CHOSEN:
            choice = self.choices[source.role]
            return self.at(choice.root, choice.samples[page * size : (page + 1) * size])
        if is_points(source):
            return Samples.read(Inputs._at(self.sampler, self._cube(source, page)), size)  # pyright: ignore
        key = self.key(source, page)
        told = {"level": max(source.models, default=0)} if self._by_level else {}
        drawn = self.sampler(key, size, **told)
        if self._gives_rows is None:
            # A list of rows is one array. Unlike a pair of arrays, it is as long as was asked.
            listed = isinstance(drawn, list | tuple) and len(drawn) == size
            self._gives_rows = listed and len(self.sampler(key, 1, **told)) == 1
        try:
            return Samples.read(np.array(drawn) if self._gives_rows else drawn, size)
        except ValueError as error:
            raise ValueError(
                f"sampler(key, {size}) gave {error}. It must return an array of numbers with a row "
                f"for each sample, such as ({size}, inputs), or a pytree of such arrays, or a "
                "DataFrame."
            ) from None
