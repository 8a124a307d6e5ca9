"""A finished batch, and the bytes that a store keeps of it.

Those are an `.npz` archive, whose comment is the SHA-256 of the batch's place and of every byte
before the comment. Nothing is ever unpickled.
"""

import hashlib
import io
import struct
import zipfile
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .inputs import Stream

_CHECKSUM_BYTES = 64
#: The archive's last record, when no comment follows it.
_END, _END_BYTES = b"PK\x05\x06", 22


class Batch(NamedTuple):
    """A model's values on consecutive samples of a stream, all in one page."""

    stream: Stream
    model: int
    start: int
    #: NaN for a run that failed, and no columns if all did.
    values: Float[np.ndarray, "samples *outputs"]
    seconds: float
    #: Whether the model had run at this size in that process, so `seconds` holds no compiling.
    warm: bool
    #: Digests of the sampler's reference page and of this batch's page, or empty if unknown.
    inputs: str = ""

    @property
    def stop(self) -> int:
        return self.start + len(self.values)


def _checksum(place: str, content: bytes) -> bytes:
    return hashlib.sha256(place.encode() + content).hexdigest().encode()


def encode(batch: Batch, place: str) -> bytes:
    file = io.BytesIO()
    np.savez(file, values=batch.values, seconds=batch.seconds, warm=batch.warm, inputs=batch.inputs)
    content = file.getvalue()[:-2] + struct.pack("<H", _CHECKSUM_BYTES)
    return content + _checksum(place, content)


def decode(
    content: bytes, place: str, samples: int, version_1: bool
) -> tuple[np.ndarray, float, bool, str] | None:
    """A batch's last four fields, or `None` if it is damaged.

    `version_1` allows a batch of that version, which has only the archive's own checksums.
    """
    body, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
    unsigned = content[-_END_BYTES:].startswith(_END) and content.endswith(b"\0\0")
    if checksum != _checksum(place, body) and not (version_1 and unsigned):
        return None
    try:
        # Reading a member to its end checks it. `np.load` believes the member's header first.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            arrays = {
                name: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
            }
        values, inputs = arrays["values.npy"], str(arrays.get("inputs.npy", ""))
        if values.dtype.kind != "f" or values.ndim < 2 or len(values) != samples:
            return None
        return values, float(arrays["seconds.npy"]), bool(arrays["warm.npy"]), inputs
    except MemoryError:
        raise
    except Exception:  # Damage to an archive's directory can raise nearly anything.
        return None
