"""Reading a file within the limit on its size."""

import io
import os
import zipfile

PathLike = str | os.PathLike[str]

MAX_BYTES = 2**30


def read_bytes(path: PathLike) -> bytes:
    """The content of a file or pipe that is neither empty nor above the size limit."""
    with open(path, "rb") as file:
        check_bytes(os.fstat(file.fileno()).st_size)
        content = io.BytesIO()
        while piece := file.read(2**20):  # A pipe does not know its size.
            content.write(piece)
            check_bytes(content.tell())
    if not content.tell():
        raise ValueError("the file is empty")
    return content.getvalue()


def archive_names(content: bytes) -> list[str]:
    """The members of a zip archive (.npz, .xlsx), which must unpack within the size limit."""
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except zipfile.BadZipFile:
        raise ValueError("the archive is damaged or cut short; save it again") from None
    check_bytes(sum(member.file_size for member in members))
    return [member.filename for member in members]


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"its content is above the limit of {MAX_BYTES / 2**30:g} GiB; for more data, "
            "pass an array to groupacv_jax.combine in Python"
        )
