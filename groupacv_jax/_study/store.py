"""Finished batches on disk: a folder with `study.json` and one `.npz` file a batch.

Each file appears whole or not at all, and none is ever unpickled. docs/studies.md has the format.
"""

import contextlib
import io
import json
import os
import re
import uuid
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .inputs import PILOT, Source, Stream

FORMAT, VERSION = "groupacv-jax store", 1
_MANIFEST = "study.json"
_STREAM = re.compile(r"pilot|group-(\d+(?:-\d+)*)(?:\.(\d+))?")
_BATCH = re.compile(r"model(\d+)-(\d+)-(\d+)\.npz")
_DRAFT = re.compile(r"\.[0-9a-f]{32}\.tmp")
#: Work that took less time than a write to the disk is not worth waiting for one.
_WORTH_SYNCING = 0.05


class Batch(NamedTuple):
    """A model's values on consecutive samples of a stream, all in one page."""

    stream: Stream
    model: int
    start: int
    #: NaN for a run that failed, and no columns if all did.
    values: Float[np.ndarray, "samples outputs"]
    seconds: float
    #: Whether the model had run in that process before, so that `seconds` holds no compiling.
    warm: bool


class NoStore:
    """A study that keeps nothing."""

    path: Path | None = None

    def __init__(self) -> None:
        self.manifest: dict[str, Any] = {"measured": None, "stages": []}

    def extents(self) -> dict[Stream, int]:
        """How far into each stream the finished work reaches."""
        return {}

    def load(self, stream: Stream, page: int) -> list[Batch]:
        return []

    def save(self, batch: Batch) -> None:
        pass

    def commit(self) -> None:
        """Write the changes to `manifest`."""

    def stage(self, request: dict[str, Any]) -> dict[str, Any]:
        """The record of the decisions for this request, so that resuming makes the same ones."""
        request = json.loads(json.dumps(request))
        for stage in self.manifest["stages"]:
            if stage["request"] == request:
                return stage
        return {"request": request, "paid": self.listed(self.extents())}

    def record(self, stage: dict[str, Any], **decisions: Any) -> None:
        if any(stage.get(name) != value for name, value in decisions.items()):
            stage.update(decisions)
            if not any(stage is earlier for earlier in self.manifest["stages"]):
                self.manifest["stages"].append(stage)
            self.commit()

    @staticmethod
    def listed(counts: dict[Stream, int]) -> list[list[Any]]:
        return [[list(models), role, count] for (models, role), count in sorted(counts.items())]

    @staticmethod
    def unlisted(rows: list[list[Any]]) -> dict[Stream, int]:
        return {Stream(tuple(models), role): count for models, role, count in rows}


class Store(NoStore):
    def __init__(self, path: Any, study: dict[str, Any], source: Source) -> None:
        """Open or create the store of `study`, which holds what no later call may change."""
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ValueError(f"store must be the path of a folder, but it is {path!r:.60}.")
        super().__init__()
        self.path = self._folder = Path(path).expanduser().absolute()
        self._page_size, self._models = source.page_size, tuple(range(study["models"]))
        self._index: dict[tuple[Stream, int], list[tuple[int, int, int]]] = {}
        # A sample of the numbers is enough to tell samplers apart, however long an input is.
        numbers = source.probe.ravel()[:: max(source.probe.size // 64, 1)]
        study = {**study, "key": source.key_data, "input_shape": list(source.probe.shape[1:])}
        study |= {"page_size": source.page_size, "probe": np.real(numbers).astype(float).tolist()}
        if (self._folder / _MANIFEST).is_file():
            self.manifest = self._read(study)
            self._scan()
            return
        if self._folder.exists() and not (
            self._folder.is_dir() and all(map(_DRAFT.fullmatch, os.listdir(self._folder)))
        ):
            raise self._refusal(f"exists and is no store, since it has no {_MANIFEST}")
        self._folder.mkdir(parents=True, exist_ok=True)
        self.manifest = {"format": FORMAT, "version": VERSION, "study": study, **self.manifest}
        self.commit()

    def _refusal(self, cause: str, remedy: str = "Give a new or empty folder.") -> ValueError:
        return ValueError(f"store {str(self._folder)!r} {cause}. It was left untouched. {remedy}")

    def _read(self, study: dict[str, Any]) -> dict[str, Any]:
        damaged = self._refusal(f"has a {_MANIFEST} that is damaged, or from another program")
        try:
            manifest = json.loads((self._folder / _MANIFEST).read_bytes())
            name, version = manifest["format"], manifest["version"]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise damaged from None
        if name != FORMAT:
            raise damaged
        if version != VERSION:
            cause = f"has version {version!r:.20} of the format, and this release reads {VERSION}"
            raise self._refusal(cause, "Upgrade groupacv-jax.")
        try:
            stored = {field: manifest["study"][field] for field in study}
            differing = [field for field in study if not _same(field, stored[field], study[field])]
            _check_records(manifest, stored["models"])
        except (ValueError, KeyError, TypeError):
            raise damaged from None
        for field in differing[:1]:
            cause = f"its {field} entry is {stored[field]!r:.120}, not {study[field]!r:.120}"
            if field in ("input_shape", "page_size", "probe"):
                cause = "its sampler drew other inputs from this key"
            raise self._refusal(
                f"belongs to another study: {cause}",
                "Give a new folder, or the arguments that this one was made with.",
            )
        return manifest

    def _scan(self) -> None:
        for folder in self._folder.iterdir():
            match = _STREAM.fullmatch(folder.name)
            if not match or not folder.is_dir():
                continue
            stream = Stream(self._models, PILOT)
            if match[1]:
                stream = Stream(tuple(map(int, match[1].split("-"))), int(match[2] or 0))
            for name in filter(None, map(_BATCH.fullmatch, os.listdir(folder))):
                self._remember(stream, *map(int, name.groups()))

    def _remember(self, stream: Stream, model: int, start: int, stop: int) -> None:
        self._index.setdefault((stream, start // self._page_size), []).append((model, start, stop))

    def _file(self, stream: Stream, model: int, start: int, stop: int) -> Path:
        name = "group-" + "-".join(map(str, stream.models)) + f".{stream.role}" * (stream.role > 0)
        folder = "pilot" if stream.role == PILOT else name
        return self._folder / folder / f"model{model}-{start}-{stop}.npz"

    def extents(self) -> dict[Stream, int]:
        extents: dict[Stream, int] = {}
        for (stream, _), batches in self._index.items():
            extents[stream] = max(extents.get(stream, 0), *(stop for _, _, stop in batches))
        return extents

    def load(self, stream: Stream, page: int) -> list[Batch]:
        batches = []
        for model, start, stop in sorted(set(self._index.get((stream, page), ()))):
            file = self._file(stream, model, start, stop)
            try:
                with np.load(io.BytesIO(file.read_bytes()), allow_pickle=False) as arrays:
                    values, seconds, warm = arrays["values"], arrays["seconds"], arrays["warm"]
                if values.dtype.kind != "f" or values.ndim != 2 or len(values) != stop - start:
                    raise ValueError
                batches.append(Batch(stream, model, start, values, float(seconds), bool(warm)))
            except (
                ValueError,
                KeyError,
                TypeError,
                EOFError,
                FileNotFoundError,
                zipfile.BadZipFile,
            ):
                warnings.warn(f"{file} is damaged, so its runs are repeated.", stacklevel=2)
                self._index[stream, page].remove((model, start, stop))
                file.unlink(missing_ok=True)
        return batches

    def save(self, batch: Batch) -> None:
        place = batch.stream, batch.model, batch.start, batch.start + len(batch.values)
        content = io.BytesIO()
        np.savez(content, values=batch.values, seconds=batch.seconds, warm=batch.warm)
        file = self._file(*place)
        file.parent.mkdir(exist_ok=True)
        _write(file, content.getvalue(), sync=batch.seconds > _WORTH_SYNCING)
        self._remember(*place)

    def commit(self) -> None:
        _write(self._folder / _MANIFEST, json.dumps(self.manifest, indent=1).encode(), sync=True)


def _same(field: str, stored: Any, given: Any) -> bool:
    if field in ("probe", "costs") and stored is not None and given is not None:
        # Another machine may round them otherwise.
        close = np.shape(stored) == np.shape(given)
        return close and np.allclose(stored, given, rtol=1e-6, atol=0, equal_nan=True)
    return stored == given


def _check_records(manifest: dict[str, Any], models: int) -> None:
    """Raise `ValueError`, `KeyError` or `TypeError` unless the decisions are well formed."""
    measured = manifest["measured"]
    valid = measured is None or (
        np.shape(measured["costs"]) == np.shape(measured["runs"]) == (models,)
        and min(measured["costs"]) > 0
        and isinstance(measured["pilot"], int)
    )
    for stage in manifest["stages"]:
        counts = NoStore.unlisted(stage["paid"] + stage.get("planned", []))
        valid &= isinstance(stage["request"], dict) and isinstance(stage.get("pilot", 0), int)
        valid &= all(isinstance(count, int) and count >= 0 for count in counts.values())
        valid &= all(set(stream.models) <= set(range(models)) for stream in counts)
    if not valid:
        raise ValueError


def _write(file: Path, content: bytes, sync: bool) -> None:
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as handle:
            handle.write(content)
            if sync:
                handle.flush()
                os.fsync(handle.fileno())
        os.replace(draft, file)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise
