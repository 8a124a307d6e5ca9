"""Models behind a UM-Bridge server.

The requests are made here, because the `umbridge` client has no timeout, and cannot tell an outage
from a model's failure.
"""

import dataclasses
import importlib
import json
import math
import numbers
import re
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.inputs import read_integer
from .adapters import Model, OutageError, PerSample

#: Seconds for connecting, and for answers that need no run of the model.
_PROMPT = 30.0
#: Seconds before the first retry. Each further wait is twice the last.
_FIRST_WAIT = 0.5
#: No wait is longer than these seconds.
_LONGEST_WAIT = 60.0
#: HTTP statuses that come from a proxy or a busy server, and never from the model.
_UNAVAILABLE = frozenset({401, 403, 404, 407, 408, 429, 502, 503, 504})
#: A C++ server answers any exception with an empty reply, and its text in a header. A load balancer
#: is such a server, and begins so when it passes on an error of the model.
_PASSED_ON = re.compile(
    r"Model server returned error(?! of type ModelNotFound)|Response JSON could"
)
#: Words by which a load balancer's own trouble is told from an exception that a model threw.
_LOST_JOB = re.compile(
    r"failed with error type|failed to run command|unable to open file"
    r"|\b(connect\w*|requests?|jobs?|servers?|workers?|slurm|hq)\b",
    re.IGNORECASE,
)
#: The Python server writes its numbers with `repr`, which JSON spells otherwise.
_NOT_FINITE = re.compile(r"(?<=[\[,])\s*(-?)(nan|inf)\s*(?=[\],])")


def _json_spelling(match: re.Match[str]) -> str:
    return "NaN" if match[2] == "nan" else f"{match[1]}Infinity"


def _request(url: str, body: dict[str, Any] | None, timeout: float) -> dict[str, Any]:
    """The server's answer. It raises `OutageError` without one, and `RuntimeError` for an error."""
    import requests

    try:
        method, limits = "GET" if body is None else "POST", (min(_PROMPT, timeout), timeout)
        data = None if body is None else json.dumps(body)
        headers = {"Content-Type": "application/json"}
        reply = requests.request(method, url, data=data, headers=headers, timeout=limits)
    except requests.Timeout:
        raise OutageError("the request timed out") from None
    except requests.RequestException as error:
        raise OutageError(f"the connection failed with {type(error).__name__}") from None
    if reply.status_code in _UNAVAILABLE:
        raise OutageError(f"it answered with HTTP status {reply.status_code}")
    if not reply.ok and not reply.text.strip():
        cause = reply.headers.get("EXCEPTION_WHAT", "")
        if not cause or (_LOST_JOB.search(cause) and not _PASSED_ON.match(cause)):
            raise OutageError(
                f"it lost the job (HTTP status {reply.status_code}: {cause or 'empty'})"
            )
        raise RuntimeError(f"the model raised an error on the server: {cause:.300}")
    try:
        answer = dict(json.loads(_NOT_FINITE.sub(_json_spelling, reply.text)))
    except (TypeError, ValueError):
        text = " ".join(reply.text.split())
        if reply.ok:
            raise OutageError(f"its answer is not UM-Bridge's: {text!r:.100}") from None
        raise RuntimeError(
            f"the model raised an error on the server, whose log has the cause (HTTP status "
            f"{reply.status_code}: {text:.200})"
        ) from None
    if "error" not in answer:
        return answer
    error = answer["error"] if isinstance(answer["error"], dict) else {"message": answer["error"]}
    report = f"the server reports {error.get('type', 'an error')}: {error.get('message')}"
    raise OutageError(report) if error.get("type") == "ModelNotFound" else RuntimeError(report)


@dataclasses.dataclass(frozen=True, eq=False)
class _Remote:
    url: str
    name: str
    config: dict[str, Any]
    sizes: list[int]
    timeout: float
    retries: int

    def __call__(self, sample: Any) -> Any:
        if isinstance(sample, Mapping):
            raise ValueError(
                f"the UM-Bridge model {self.name!r} takes its numbers in order, so the sampler "
                "must give an array, a tuple of arrays or a DataFrame, and not a dict"
            )
        pieces = sample if isinstance(sample, tuple | list) else [sample]
        row = np.concatenate([np.ravel(np.asarray(piece, float)) for piece in pieces])
        if len(row) != sum(self.sizes):
            raise ValueError(
                f"the UM-Bridge model {self.name!r} takes {sum(self.sizes)} numbers a "
                f"sample, but the sampler gives {len(row)}"
            )
        parts = [part.tolist() for part in np.split(row, np.cumsum(self.sizes)[:-1])]
        answer = self._evaluate({"name": self.name, "input": parts, "config": self.config})
        # Other servers send null for NaN, which this conversion restores.
        values = np.concatenate(answer["output"]).astype(float)
        return values[0] if len(values) == 1 else values

    def _evaluate(self, body: dict[str, Any]) -> dict[str, Any]:
        retry = 0
        while True:
            try:
                return _request(f"{self.url}/Evaluate", body, self.timeout)
            except OutageError as error:
                if retry == self.retries:
                    raise OutageError(
                        f"The UM-Bridge server at {self.url} gave no value in {retry + 1} "
                        f"attempt(s): {error}. Restart it, or raise timeout or retries."
                    ) from None
            time.sleep(min(_FIRST_WAIT * 2**retry, _LONGEST_WAIT))
            retry += 1


def umbridge_model(
    url: str,
    name: str,
    *,
    config: Mapping[str, Any] | None = None,
    timeout: float = 86_400.0,
    retries: int = 3,
) -> Model:
    """A model that a UM-Bridge server runs. It needs the `umbridge` extra.

    A sample is cut into the server's input vectors, and its output vectors are joined. An error or
    NaN from the model is a failed run. A server that cannot be reached is not: `estimate` then
    stops with a `ConnectionError`, and a store keeps what has finished.

    Args:
        url: The server's address, such as `"http://127.0.0.1:4242"`.
        name: The model's name on that server.
        config: Sent with every request. It often selects the fidelity, as in `{"level": 2}`.
        timeout: The seconds to wait for one run, queueing included. The default is a day.
        retries: How often to repeat a request that got no answer, after 0.5 s, 1 s, 2 s and so on.

    Returns:
        A model for `estimate`, which can also be called on a batch of inputs.

    Raises:
        ConnectionError: If no UM-Bridge server answers at `url`.
        ValueError: If the server has no such model, or `config` cannot be written as JSON.

    Example:
        ```python
        def levels(url):
            return [gacv.umbridge_model(url, "forward", config={"level": n}) for n in (3, 2, 1)]
        ```
    """
    try:
        importlib.import_module("umbridge")
    except ImportError as error:
        raise ImportError(
            'umbridge_model needs the umbridge extra: pip install "groupacv-jax[umbridge]"'
        ) from error
    if not (isinstance(timeout, numbers.Real) and 0 < float(timeout) < math.inf):
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r:.60}.")
    url, retries, settings = url.rstrip("/"), read_integer("retries", retries, 0), _plain(config)
    wait = min(_PROMPT, float(timeout))
    try:
        offered = list(_request(f"{url}/Info", None, wait)["models"])
    except (OSError, RuntimeError, KeyError, TypeError) as error:
        raise ConnectionError(
            f"No UM-Bridge server answers at {url}. Start it, and give its address as "
            "http://host:port."
        ) from error
    if name not in offered:
        raise ValueError(f"name is {name!r}, but the server at {url} has only {offered}.")
    if not _request(f"{url}/ModelInfo", {"name": name}, wait)["support"].get("Evaluate"):
        raise ValueError(f"The model {name!r} at {url} cannot be evaluated. Name another.")
    try:
        sizes = _request(f"{url}/InputSizes", {"name": name, "config": settings}, timeout)
    except RuntimeError as error:
        raise ValueError(f"The model {name!r} refuses config={settings}: {error}.") from None
    return PerSample(_Remote(url, name, settings, sizes["inputSizes"], float(timeout), retries))


def _plain(config: Mapping[str, Any] | None) -> dict[str, Any]:
    """`config` with NumPy's and JAX's numbers and arrays as Python's."""
    try:
        return json.loads(json.dumps(dict(config or {}), default=lambda value: value.tolist()))
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            "config must be a dict of text, numbers, arrays, and lists and dicts of those, but it "
            f"is {config!r:.80}."
        ) from None
