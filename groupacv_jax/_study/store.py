"""Finished batches on disk: a folder with `study.json` and one file a batch.

Each file appears whole or not at all. docs/stores.md has the format.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from .._core.disk import DRAFT, replacing
from .._core.errors import warn
from .batches import Batch, decode, encode
from .inputs import PILOT, InputSampler, Stream
from .manifest import VERSION, Counts, Manifest, NewerVersionError

_MANIFEST, _LOCK = "study.json", "study.lock"
_STREAM = re.compile(r"pilot|group-(\d+(?:-\d+)*)(?:\.(\d+))?")
_BATCH = re.compile(r"model(\d+)-(\d+)-(\d+)\.npz")
#: Work that took less time than a write to the disk is not worth waiting for one.
_WORTH_SYNCING = 0.05
#: So many numbers of the sampler's first draw are kept, however long an input is.
_PROBE_NUMBERS = 64

ANOTHER_SAMPLER = "its sampler drew other inputs from this key"
SAME_ARGUMENTS = "Give a new folder, or the arguments that this one was made with."


class NoStore:
    """A study that keeps nothing."""

    path: Path | None = None

    def __init__(self) -> None:
        self.manifest = Manifest({})

    def extents(self) -> Counts:
        """How far into each stream the finished work reaches."""
        return {}

    def load(self, stream: Stream, start: int, stop: int) -> list[Batch]:
        """The batches that hold any of these samples, which lie in one page."""
        return []

    def save(self, batch: Batch) -> None:
        pass

    def commit(self) -> None:
        """Write the changes to `manifest`."""

    def close(self) -> None:
        pass


class Store(NoStore):
    def __init__(self, path: Any, models: int, sampler: InputSampler) -> None:
        """Open or create the store, and keep other studies out of it until `close`."""
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ValueError(f"store must be the path of a folder, but it is {path!r:.60}.")
        self.path = self._folder = Path(path).expanduser().absolute()
        self._page_size, self._models = sampler.page_size, tuple(range(models))
        self._index: dict[tuple[Stream, int], set[tuple[int, int, int]]] = {}
        study = _identity(models, sampler)
        # A folder that is refused gets no lock file either.
        self._read(study)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._writable = os.access(self._folder, os.W_OK)
        self._lock = self._acquire() if self._writable else None
        try:
            self._written = b""
            self.manifest = self._read(study) or Manifest(study)
            self._scan()
        except BaseException:
            self.close()
            raise

    def _acquire(self) -> filelock.BaseFileLock | None:
        lock = filelock.FileLock(self._folder / _LOCK)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise self.refusal(
                "is in use by another study that is running",
                "Wait for that to end, or give another folder.",
            ) from None
        except (NotImplementedError, OSError) as error:
            warn(
                "{store} {path!r} cannot be locked ({error}). Make sure that only one study runs "
                "in it at a time.",
                path=str(self._folder),
                error=error,
            )
            return None
        return lock

    def close(self) -> None:
        if self._lock is not None:
            self._lock.release()

    def refusal(self, cause: str, remedy: str = "Give a new or empty folder.") -> ValueError:
        return ValueError(f"store {str(self._folder)!r} {cause}. It was left untouched. {remedy}")

    def _read(self, study: dict[str, Any]) -> Manifest | None:
        """The manifest, or `None` if there is no store yet."""
        if not (self._folder / _MANIFEST).is_file():
            if self._folder.exists() and not (
                self._folder.is_dir()
                and all(x == _LOCK or DRAFT.fullmatch(x) for x in os.listdir(self._folder))
            ):
                raise self.refusal(f"exists and is no store, since it has no {_MANIFEST}")
            return None
        self._written = (self._folder / _MANIFEST).read_bytes()
        try:
            manifest = Manifest.loads(self._written)
            stored = manifest.study
            field = next((x for x in study if not _same(x, stored[x], study[x])), None)
        except NewerVersionError as error:
            raise self.refusal(
                f"has version {error!s:.20} of the format, and this release reads up to {VERSION}",
                "Upgrade groupacv-jax.",
            ) from None
        except (ValueError, KeyError, TypeError):
            cause = f"has a {_MANIFEST} that is damaged, or from another program"
            raise self.refusal(cause) from None
        if field is not None:
            cause = f"its {field} entry is {stored[field]!r:.120}, not {study[field]!r:.120}"
            cause = cause if field in ("models", "key") else ANOTHER_SAMPLER
            raise self.refusal(f"belongs to another study: {cause}", SAME_ARGUMENTS)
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
                model, start, stop = map(int, name.groups())
                if model in stream.models and stream.models[-1] in self._models and start < stop:
                    self._remember(stream, model, start, stop)

    def _remember(self, stream: Stream, model: int, start: int, stop: int) -> None:
        self._index.setdefault((stream, start // self._page_size), set()).add((model, start, stop))

    def _name(self, stream: Stream, model: int, start: int, stop: int) -> str:
        name = "group-" + "-".join(map(str, stream.models)) + f".{stream.role}" * (stream.role > 0)
        return f"{'pilot' if stream.role == PILOT else name}/model{model}-{start}-{stop}.npz"

    def _place(self, name: str) -> str:
        """What a batch's checksum covers besides its content, so that it is valid only there."""
        return f"{self.manifest.study['key']} {name}"

    def _open(self, stream: Stream, model: int, start: int, stop: int) -> Batch | None:
        name = self._name(stream, model, start, stop)
        try:
            content = (self._folder / name).read_bytes()
        except FileNotFoundError:
            return None
        fields = decode(content, self._place(name), stop - start, self.manifest.first_version == 1)
        return None if fields is None else Batch(stream, model, start, *fields)

    def extents(self) -> Counts:
        extents: Counts = {}
        for (stream, _), batches in self._index.items():
            for _, _, stop in batches:
                extents[stream] = max(extents.get(stream, 0), stop)
        pilot = Stream(self._models, PILOT)
        if pilot in extents:
            pages = (batches for (stream, _), batches in self._index.items() if stream == pilot)
            ran = {model for batches in pages for model, _, _ in batches}
            extents[Stream(tuple(sorted(ran)), PILOT)] = extents.pop(pilot)
        return extents

    def pages(self) -> list[tuple[Stream, int]]:
        """The pages that have batches, from the pilot's first."""
        return sorted(self._index, key=lambda page: (page[1], page[0].role, page[0].models))

    def intact(self, stream: Stream, page: int, model: int | None = None) -> Iterator[Batch]:
        """A page's undamaged batches, or only one model's. It changes nothing."""
        places = (x for x in sorted(self._index[stream, page]) if model in (None, x[0]))
        return filter(None, (self._open(stream, *place) for place in places))

    def load(self, stream: Stream, start: int, stop: int) -> list[Batch]:
        batches, places = [], self._index.get((stream, start // self._page_size), set())
        for place in sorted(x for x in places if x[1] < stop and start < x[2]):
            batch = self._open(stream, *place)
            if batch is not None:
                batches.append(batch)
                continue
            file = self._folder / self._name(stream, *place)
            warn("{file} is damaged, so its runs are repeated.", file=file)
            places.remove(place)
            file.unlink(missing_ok=True)
        return batches

    def save(self, batch: Batch) -> None:
        place = batch.stream, batch.model, batch.start, batch.stop
        name = self._name(*place)
        (self._folder / name).parent.mkdir(exist_ok=True)
        with replacing(self._folder / name, None, sync=batch.seconds > _WORTH_SYNCING) as file:
            file.write(encode(batch, self._place(name)))
        self._remember(*place)

    def commit(self) -> None:
        content = self.manifest.dumps()
        # A finished study can be read from a folder that cannot be written.
        if content != self._written and self._writable:
            with replacing(self._folder / _MANIFEST, None) as file:
                file.write(content)
            self._written = content


def _identity(models: int, sampler: InputSampler) -> dict[str, Any]:
    arrays = sampler.probe.arrays()
    probe = arrays[0] if len(arrays) == 1 else np.hstack([x.reshape(len(x), -1) for x in arrays])
    numbers = probe.ravel()[:: max(probe.size // _PROBE_NUMBERS, 1)]
    return {
        "models": models,
        "key": sampler.key_data,
        "input_shape": list(probe.shape[1:]),
        "page_size": sampler.page_size,
        "probe": np.real(numbers).astype(float).tolist(),
    }


def _same(field: str, stored: Any, given: Any) -> bool:
    if field == "probe":
        # Another machine may round them otherwise.
        close = np.shape(stored) == np.shape(given)
        return close and np.allclose(stored, given, rtol=1e-6, atol=0, equal_nan=True)
    return stored == given
