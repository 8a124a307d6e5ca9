"""Adapters for models that take one sample at a time, in Python or behind a server."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

Model = Callable[[Any], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class PerSample:
    function: Callable[[Any], Any]

    def __call__(self, inputs: ArrayLike) -> Float[np.ndarray, "samples *outputs"]:
        return np.array([self.function(row) for row in np.asarray(inputs)])


def per_sample(function: Callable[[Any], Any]) -> Model:
    """A model from a function of one input (d,), which returns a number or (outputs,).

    `estimate` then spreads its runs finely, and a run that fails costs no other run its value.
    """
    if not callable(function):
        raise ValueError(f"function must be callable on one input, but it is {function!r:.60}.")
    return PerSample(function)


@dataclasses.dataclass(frozen=True, eq=False)
class _Remote:
    client: Any
    config: dict[str, Any]
    sizes: list[int]

    def __call__(self, row: Float[np.ndarray, " inputs"]) -> Any:
        if np.size(row) != sum(self.sizes):
            raise ValueError(
                f"the UM-Bridge model {self.client.name!r} takes {sum(self.sizes)} numbers a "
                f"sample, but the sampler gives {np.size(row)}"
            )
        parts = np.split(np.ravel(row).astype(float), np.cumsum(self.sizes)[:-1])
        values = np.concatenate(self.client([part.tolist() for part in parts], self.config))
        # JSON has no NaN, so servers send null for it.
        values = values.astype(float)
        return values[0] if len(values) == 1 else values


def umbridge_model(url: str, name: str, *, config: Mapping[str, Any] | None = None) -> Model:
    """A model that a UM-Bridge server runs. It needs the `umbridge` extra.

    A sample is cut into the server's input vectors, and its output vectors are joined.

    Args:
        url: The server's address, such as `"http://127.0.0.1:4242"`.
        name: The model's name on that server.
        config: Sent with every request. It often selects the fidelity, as in `{"level": 2}`.
    """
    try:
        import umbridge
    except ImportError as error:
        raise ImportError(
            'umbridge_model needs the umbridge extra: pip install "groupacv-jax[umbridge]"'
        ) from error
    url, config = url.rstrip("/"), dict(config or {})
    try:
        offered = umbridge.supported_models(url)
    except (OSError, KeyError, TypeError) as error:
        raise ConnectionError(
            f"No UM-Bridge server answers at {url}. Start it, and give its address as "
            "http://host:port."
        ) from error
    if name not in offered:
        raise ValueError(f"name is {name!r}, but the server at {url} has only {offered}.")
    client = umbridge.HTTPModel(url, name)
    if not client.supports_evaluate():
        raise ValueError(f"The model {name!r} at {url} cannot be evaluated. Name another.")
    return PerSample(_Remote(client, config, client.get_input_sizes(config)))
