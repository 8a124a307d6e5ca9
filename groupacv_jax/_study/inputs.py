"""The inputs of a sample, which depend only on the key and on the sample's place."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, Shaped, UInt32

from .._inference.tally import Pattern

Sampler = Callable[[Any, int], Any]
Inputs = Shaped[np.ndarray, "samples ..."]

#: The only numbers of samples that a model or a sampler is called with. Each divides the next.
SIZES = (1, 16, 256, 4096)
PROBE_SAMPLES = 2
_PAGE_BYTES = 2**24

#: The roles of streams that are not a plan's. A plan's are 0, 1, … for each set of models.
PILOT, TIMING, _PROBE = -1, -2, -3


class Stream(NamedTuple):
    """An endless sequence of independent inputs, on each of which `models` run."""

    models: Pattern
    role: int = 0


@jax.jit
def _fold(key: PRNGKeyArray, words: UInt32[np.ndarray, " words"]) -> PRNGKeyArray:
    return jax.lax.scan(lambda key, word: (jax.random.fold_in(key, word), None), key, words)[0]


class Source:
    """Draws streams in pages of one size, so that the sampler compiles once for all counts.

    Stores rely on the derivation of keys and the page size here: a change needs a new version.
    """

    def __init__(self, sampler: Sampler, key: Any) -> None:
        if not callable(sampler):
            raise ValueError(
                "sampler must be a function sampler(key, n) that draws n inputs, but it is "
                f"{sampler!r:.60}."
            )
        self._sampler, self._key = sampler, key
        self.key_data = _key_data(key)
        #: A few inputs that belong to no stream. They identify the sampler.
        self.probe = self._draw(Stream((), _PROBE), 0, PROBE_SAMPLES)
        self.sample_bytes = self.probe[:1].nbytes
        self.page_size = max(n for n in SIZES if n == 1 or n * self.sample_bytes <= _PAGE_BYTES)
        self._first: tuple[Stream, int, Inputs] | None = None

    def page(self, stream: Stream, page: int) -> Inputs:
        if self._first is not None and self._first[:2] == (stream, page):
            return self._first[2]
        inputs = self._draw(stream, page, self.page_size)
        if self._first is None:
            self._first = stream, page, inputs
            self._check_key_matters(inputs)
        return inputs

    def _check_key_matters(self, inputs: Inputs) -> None:
        other = self._draw(Stream((), _PROBE), 1, self.page_size)
        # Rare events aside, two honest draws of this size never agree.
        if np.array_equal(inputs, other) and np.any(inputs != inputs.flat[0]):
            raise ValueError(
                "sampler gives the same inputs for different keys, so the samples would repeat. "
                "Draw from the key that it is passed: with jax.random, or with "
                "np.random.default_rng(np.asarray(jax.random.key_data(key)))."
            )

    def _draw(self, stream: Stream, page: int, size: int) -> Inputs:
        code = sum(1 << model for model in stream.models)
        words = np.array([stream.role % 2**32, code % 2**32, code >> 32, page], np.uint32)
        drawn = self._sampler(_fold(self._key, words), size)
        try:
            inputs = np.array(drawn)
        except (TypeError, ValueError):
            inputs = np.array(None)
        if inputs.dtype.kind not in "biufc" or inputs.shape[:1] != (size,) or not inputs.size:
            got = f"shape {inputs.shape}" if inputs.ndim else f"{drawn!r:.60}"
            raise ValueError(
                f"sampler(key, {size}) gave {got}. It must return an array of numbers with a row "
                f"for each sample: ({size}, inputs)."
            )
        return inputs


def _key_data(key: Any) -> list[int]:
    try:
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        wrapped = key if typed else jax.random.wrap_key_data(key)
        if wrapped.shape == ():
            return np.asarray(jax.random.key_data(wrapped)).tolist()
    except (AttributeError, TypeError, ValueError):
        pass
    raise ValueError(
        f"key must be one concrete JAX key, such as jax.random.key(0), but it is {key!r:.60}. "
        "estimate runs on the host, so call it outside jit and vmap."
    )
