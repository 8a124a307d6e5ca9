"""Bounded reads, atomic writes, and errors that name their file."""

import contextlib
import io
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

PathLike = str | os.PathLike[str]

MAX_BYTES = 2**30
MAX_CELLS = 100_000_000
MAX_COLUMNS = 1_000


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the message of any `ValueError` raised inside."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def read_bytes(path: PathLike) -> bytes:
    """The content of a file or pipe that is neither empty nor above the size limit."""
    with open(path, "rb") as file:
        _check_bytes(os.fstat(file.fileno()).st_size)
        content = io.BytesIO()
        while piece := file.read(2**20):  # A pipe does not know its size.
            content.write(piece)
            _check_bytes(content.tell())
    if not content.tell():
        raise ValueError("the file is empty")
    return content.getvalue()


def archive_names(content: bytes) -> list[str]:
    """The members of a zip archive (.npz, .xlsx), which must unpack within the size limit."""
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except zipfile.BadZipFile:
        raise ValueError("the archive is damaged or cut short; save it again") from None
    _check_bytes(sum(member.file_size for member in members))
    return [member.filename for member in members]


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"its content is above the limit of {MAX_BYTES / 2**30:g} GiB; for more data, "
            "pass an array to groupacv_jax.combine in Python"
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table above the limits."""
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"it has {columns:,} columns, above the limit of {MAX_COLUMNS:,}; "
            "a table needs a row per sample and a column per model"
        )
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"it has more than the limit of {MAX_CELLS:,} cells; for more data, "
            "pass an array to groupacv_jax.combine in Python"
        )


@contextlib.contextmanager
def replacing(path: PathLike, encoding: str = "utf-8") -> Iterator[TextIO]:
    """A text file that takes the place of `path` only once it is completely written."""
    if os.path.exists(path) and not os.path.isfile(path):
        # A pipe or device must be written to, never replaced. A folder raises here.
        with open(path, "w", encoding=encoding, newline="") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "x", encoding=encoding, newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
