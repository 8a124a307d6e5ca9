"""Writing a file so that it appears whole or not at all."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

#: The name of a file that is being written. A killed process may leave one behind.
DRAFT = re.compile(r"\.[0-9a-f]{32}\.tmp")


@contextlib.contextmanager
def replacing(
    path: str | os.PathLike[str], encoding: str | None = "utf-8", *, sync: bool = True
) -> Iterator[IO[Any]]:
    """A file that takes the place of `path` only once it is completely written.

    It takes bytes if `encoding` is `None`. Without `sync` it survives the death of the process,
    but perhaps not a power cut.
    """
    binary, newline = ("b", None) if encoding is None else ("", "")
    if os.path.exists(path) and not os.path.isfile(path):
        # A pipe or device must be written to, never replaced. A folder raises here.
        with open(path, "w" + binary, encoding=encoding, newline=newline) as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "x" + binary, encoding=encoding, newline=newline) as file:
            yield file
            if sync:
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
