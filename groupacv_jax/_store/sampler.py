"""Making sure that a store's runs are on the inputs of the sampler at hand."""

import hashlib
from typing import Any

import numpy as np

from .._core.errors import warn
from .._sampling.counts import EARLIER, Stream
from .._sampling.keys import DRAW_FROM_THE_KEY
from .._sampling.samples import Samples
from .._sampling.streams import Sources
from .store import ANOTHER_SAMPLER, SAME_ARGUMENTS, Store

#: A page's summary has this many rows, however many numbers an input has.
_SUMMARY_ROWS = 64
#: How far another machine's rounding may move an input, relative to the largest of its kind.
#: A sampler may compute in single precision, whatever it returns.
_INPUT_ROUNDING = 2e-6

TURN_OFF = "If the difference does not matter, pass check_store=False."


def digest_of(inputs: Samples) -> str:
    digest = hashlib.sha256()
    for array in inputs.arrays():
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:16]


def describe_sampler(sampler: Sources) -> dict[str, Any]:
    """The reference page's `layout`, its exact `digest`, and a `summary` that rounding spares."""
    page = sampler.reference_page()
    columns = np.nan_to_num(page.table(), posinf=0, neginf=0)
    scale = np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)
    unit = columns / scale
    features = [np.log(scale), unit.min(axis=0), unit.max(axis=0), unit.mean(axis=0), unit[0]]
    summary = np.zeros((min(len(scale), _SUMMARY_ROWS), len(features)))
    np.add.at(summary, np.arange(len(scale)) % _SUMMARY_ROWS, np.transpose(features))
    return {"layout": page.layout(), "digest": digest_of(page), "summary": summary.tolist()}


def _alike(one: dict[str, Any], other: dict[str, Any], numbers: int) -> bool:
    if one["layout"] != other["layout"] or np.shape(one["summary"]) != np.shape(other["summary"]):
        return False
    tolerance = _INPUT_ROUNDING * np.sqrt(np.ceil(numbers / _SUMMARY_ROWS))
    return np.allclose(one["summary"], other["summary"], rtol=0, atol=tolerance)


def verify_sampler(store: Store, sampler: Sources, check: bool) -> str:
    """Refuse a sampler that is not the store's. Returns the digest of its reference page."""
    given, stored = describe_sampler(sampler), store.manifest.sampler
    numbers = sum(array[0].size for array in sampler.probe.arrays())
    if check and not _alike(given, describe_sampler(sampler), numbers):
        cause = "sampler gives other inputs each time for the same key"
        if store.pages():
            raise store.refusal(f"cannot be resumed, since {cause}", DRAW_FROM_THE_KEY)
        warn(f"{cause}, so the store cannot be resumed. {DRAW_FROM_THE_KEY}")
    elif check and store.pages():
        same = stored is None or _alike(stored, given, numbers)
        if not (same and all(_same_page(store, sampler, given, *x) for x in store.pages())):
            remedy = f"{SAME_ARGUMENTS} {TURN_OFF}"
            raise store.refusal(f"belongs to another study: {ANOTHER_SAMPLER}", remedy)
    if stored is None or not store.pages():
        store.manifest.sampler = given
    return given["digest"]


def _same_page(
    store: Store, sampler: Sources, given: dict[str, Any], stream: Stream, page: int
) -> bool:
    """Whether the page's inputs are the same to the last bit, as far as that can be expected.

    It can be if the reference page is, and then it shows a change to any input that was run.
    """
    if stream.role <= EARLIER:
        return True
    batch = next(store.intact(stream, page), None)
    reference, _, digest = ("" if batch is None else batch.inputs).partition("-")
    if batch is None or reference != given["digest"]:
        return True
    return digest == digest_of(
        sampler.page(stream, batch.span.start // sampler.page_size_of(stream))
    )
