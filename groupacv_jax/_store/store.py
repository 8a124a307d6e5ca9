"""Finished batches on disk: a folder with `study.json` and one file a batch.

Each file appears whole or not at all. docs/stores.md has the format.
"""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.disk import DRAFT, replacing
from .._core.errors import warn
from .._sampling.choices import Choice
from .._sampling.counts import (
    CHOSEN,
    EARLIER,
    PILOT,
    POINTS,
    Counts,
    Stream,
    evenly_spread,
    renumbered,
    with_pilot,
)
from .._sampling.streams import Sources
from .batches import Finished, checked, decode, encode, signed
from .lock import LOCK_FILES, acquire
from .manifest import VERSION, Manifest, NewerVersionError

MANIFEST, _EARLIER = "study.json", "earlier.npz"
_STREAM = re.compile(r"pilot|((?:earlier|sobol|chosen)\.\d+)|group-(\d+(?:-\d+)*)(?:\.(\d+))?")
#: For each kind of folder, its first role and the step to the next.
_ROLES = {
    "pilot": (PILOT, 0),
    "sobol": (POINTS, -1),
    "earlier": (EARLIER, -1),
    "chosen": (CHOSEN, 1),
}
_CHOICE = re.compile(r"choice\.(\d+)\.npz")
_BATCH = re.compile(r"model(\d+)-(\d+)-(\d+)(?:\.(\d+))?\.npz")
#: Work that took less time than a write to the disk is not worth waiting for one.
_WORTH_SYNCING = 0.05
#: This many numbers of the sampler's first draw are kept, however long an input is.
_PROBE_NUMBERS = 64

ANOTHER_SAMPLER = "its sampler drew other inputs from this key"
SAME_ARGUMENTS = "Give a new folder, or the arguments that this one was made with."


class _Place(NamedTuple):
    """A batch within its source."""

    model: int
    start: int
    stop: int
    #: Tells batches with the same span apart, as when a value replaces a failure.
    copy: int = 0


class NoStore:
    """A study that keeps nothing."""

    path: Path | None = None
    writable = True

    def __init__(self, models: int) -> None:
        self.manifest = Manifest({"models": models})
        #: Each model's number in the store, which is that of its name.
        self.lasting = list(range(models))
        #: Every choice that any study has made here, by its role.
        self.choices: dict[int, Choice] = {}

    def extents(self) -> Counts:
        """How far into each stream the finished work reaches."""
        return {}

    def batches(self) -> Iterator[Finished]:
        """All that is stored. A damaged batch is removed, with a warning."""
        return iter(())

    def save(self, batch: Finished, *, sync: bool = False) -> None:
        """With `sync` it outlasts a power cut, however quick its runs were."""

    def earlier(self) -> dict[str, np.ndarray] | None:
        """What `keep_earlier` was given."""
        return None

    def keep_earlier(self, arrays: Mapping[str, np.ndarray]) -> None:
        pass

    def keep_choice(self, choice: Choice) -> None:
        self.choices[choice.stream.role] = choice

    def commit(self) -> None:
        """Write the changes to `manifest`."""

    def close(self) -> None:
        pass


class Store(NoStore):
    """On disk the models have their lasting numbers. Everywhere else they have the study's."""

    def __init__(
        self, path: Any, models: int | Sequence[str], sampler: Sources | None = None
    ) -> None:
        """Open or create the store, and keep other studies out of it until `close`.

        Without a `sampler` it is opened to be read, whatever its study, and is not locked.
        """
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ValueError(f"store must be the path of a folder, but it is {path!r:.60}.")
        self.path = self._folder = Path(path).expanduser().absolute()
        self._index: dict[tuple[Stream, int], set[_Place]] = {}
        self._lock, self._written, self.writable, self.choices = None, b"", False, {}
        study = {} if sampler is None else _identity(sampler)
        # A folder that is refused gets no lock file either.
        stored = self._read(study)
        if sampler is None:
            if stored is None:
                raise self.refusal("holds no study", "Give the folder that a study was stored in.")
            models = stored.order or stored.models
        self._match(stored, models)
        if sampler is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            self.writable = os.access(self._folder, os.W_OK)
            self._lock = acquire(self._folder) if self.writable else None
        try:
            stored = self._read(study)
            self.lasting = self._match(stored, models)
            self._own = np.argsort(self.lasting).tolist()
            stored = stored or Manifest({"models": len(self.lasting)} | study)
            self.manifest = stored.renumbered(self._own)
            if not isinstance(models, int):
                self.manifest.names = self.manifest.order = list(models)
            self._scan()
        except BaseException:
            self.close()
            raise

    def _match(self, stored: Manifest | None, models: int | Sequence[str]) -> list[int]:
        """The models' lasting numbers: by name if they have all the store's, or else in order."""
        names = [] if isinstance(models, int) else list(models)
        count = models if isinstance(models, int) else len(names)
        if stored is not None and stored.names and set(stored.names) <= set(names):
            known = stored.names + [name for name in names if name not in stored.names]
            return [known.index(name) for name in names]
        if stored is None or stored.models == count:
            return list(range(count))
        raise self.refusal(
            f"belongs to another study: its models entry is {stored.names or stored.models}, not "
            f"{names or count}",
            f"{SAME_ARGUMENTS} A model can be added only where all have names.",
        )

    def close(self) -> None:
        self.writable = False
        if self._lock is not None:
            self._lock.release()

    def refusal(self, cause: str, remedy: str = "Give a new or empty folder.") -> ValueError:
        return ValueError(f"store {str(self._folder)!r} {cause}. It was left untouched. {remedy}")

    def _read(self, study: dict[str, Any]) -> Manifest | None:
        """The manifest, or `None` if there is no store yet."""
        if not (self._folder / MANIFEST).is_file():
            if self._folder.exists() and not (
                self._folder.is_dir()
                and all(x in LOCK_FILES or DRAFT.fullmatch(x) for x in os.listdir(self._folder))
            ):
                raise self.refusal(f"exists and is no store, since it has no {MANIFEST}")
            return None
        self._written = (self._folder / MANIFEST).read_bytes()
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
            cause = f"has a {MANIFEST} that is damaged, or from another program"
            raise self.refusal(cause) from None
        if field is not None:
            cause = f"its {field} entry is {stored[field]!r:.120}, not {study[field]!r:.120}"
            cause = cause if field == "key" else ANOTHER_SAMPLER
            raise self.refusal(f"belongs to another study: {cause}", SAME_ARGUMENTS)
        return manifest

    def _scan(self) -> None:
        models = range(len(self._own))
        for folder in sorted(self._folder.iterdir()):
            if _CHOICE.fullmatch(folder.name):
                arrays = checked(folder.read_bytes(), self._signature(folder.name))
                if arrays is None:
                    cause = f"has a damaged {folder.name}, which says which samples were chosen"
                    raise self.refusal(cause, "Restore that file, or give a new folder.")
                choice = Choice.from_arrays(arrays).renumbered(self._own)
                self.choices[choice.stream.role] = choice
            match = _STREAM.fullmatch(folder.name)
            if not match or not folder.is_dir():
                continue
            kind, _, number = (match[1] or "pilot.0").partition(".")
            source = Stream((), _ROLES[kind][0] + _ROLES[kind][1] * int(number))
            if match[2]:
                source = Stream(tuple(map(int, match[2].split("-"))), int(match[3] or 0))
            if not set(source.models) <= set(models):
                continue
            for name in filter(None, map(_BATCH.fullmatch, os.listdir(folder))):
                place = _Place(*map(int, name.groups("0")))
                if place.model in (source.models or models) and place.start < place.stop:
                    own = place._replace(model=self._own[place.model])
                    self._places(renumbered(source, self._own), place.start).add(own)

        for source in {source for source, _ in self._index if source.role >= CHOSEN}:
            if source.role not in self.choices:
                cause = (
                    f"lacks choice.{source.role - CHOSEN}.npz, which says which samples were chosen"
                )
                raise self.refusal(cause, "Restore that file, or give a new folder.")

    def _places(self, source: Stream, sample: int) -> set[_Place]:
        return self._index.setdefault((source, sample // self.manifest.study["page_size"]), set())

    def _name(self, source: Stream, place: _Place) -> str:
        models, role = renumbered(source, self.lasting)
        folder = "group-" + "-".join(map(str, models)) + f".{role}" * (role > 0)
        if not 0 <= role < CHOSEN:
            kind = "chosen" if role > 0 else "earlier" if role <= EARLIER else "sobol"
            folder = "pilot" if role == PILOT else f"{kind}.{abs(_ROLES[kind][0] - role)}"
        model, start, stop, copy = place
        return f"{folder}/model{self.lasting[model]}-{start}-{stop}{f'.{copy}' * (copy > 0)}.npz"

    def _signature(self, name: str) -> str:
        """What a file's checksum covers besides its content, so that it is valid only there."""
        return f"{self.manifest.study['key']} {name}"

    def _open(self, source: Stream, place: _Place) -> Finished | None:
        name, version_1 = self._name(source, place), self.manifest.first_version == 1
        try:
            content = (self._folder / name).read_bytes()
        except FileNotFoundError:
            return None
        fields = decode(content, self._signature(name), range(place.start, place.stop), version_1)
        return None if fields is None else Finished(source, place.model, *fields)

    def extents(self) -> Counts:
        extents: Counts = {}
        for (source, _), places in self._index.items():
            for place in places:
                stream = Stream(source.models or (place.model,), source.role)
                extents[stream] = max(extents.get(stream, 0), place.stop)
        pilot = {stream.models[0]: n for stream, n in extents.items() if stream.role == PILOT}
        # Only a whole choice has the chances that were recorded for it.
        begun = (self.choices[x.role] for x in extents if x.role >= CHOSEN)
        extents = evenly_spread(extents) | {x.stream: len(x.samples) for x in begun}
        return with_pilot(extents, tuple(sorted(pilot)), max(pilot.values(), default=0))

    def pages(self) -> list[tuple[Stream, int]]:
        """The pages that have batches, from the pilot's first."""
        return sorted(self._index, key=lambda x: (x[0].role <= EARLIER, x[1], *x[0][::-1]))

    def intact(self, source: Stream, page: int, model: int | None = None) -> Iterator[Finished]:
        """A page's undamaged batches, or only one model's. It changes nothing."""
        places = (x for x in sorted(self._index[source, page]) if model in (None, x.model))
        return filter(None, (self._open(source, place) for place in places))

    def batches(self) -> Iterator[Finished]:
        for (source, _), places in self._index.items():
            for place in sorted(places):
                if (batch := self._open(source, place)) is not None:
                    yield batch
                    continue
                file = self._folder / self._name(source, place)
                warn("{file} is damaged, so its runs are repeated.", file=file)
                places.remove(place)
                if self.writable:
                    file.unlink(missing_ok=True)

    def save(self, batch: Finished, *, sync: bool = False) -> None:
        span, places = batch.span, self._places(batch.source, batch.span.start)
        copies = (_Place(batch.model, span.start, span.stop, copy) for copy in itertools.count())
        place = next(copy for copy in copies if copy not in places)
        name = self._name(batch.source, place)
        self._write(
            name, encode(batch, self._signature(name)), sync or batch.seconds > _WORTH_SYNCING
        )
        places.add(place)

    def earlier(self) -> dict[str, np.ndarray] | None:
        if not (self._folder / _EARLIER).exists():
            return None
        arrays = checked((self._folder / _EARLIER).read_bytes(), self._signature(_EARLIER))
        if arrays is None:
            remedy = "Remove that file, and give the same runs and run_inputs as before."
            raise self.refusal(f"has a damaged {_EARLIER}", remedy)
        return arrays

    def keep_earlier(self, arrays: Mapping[str, np.ndarray]) -> None:
        if self.writable:
            self._write(_EARLIER, signed(arrays, self._signature(_EARLIER)), True)

    def keep_choice(self, choice: Choice) -> None:
        super().keep_choice(choice)
        name = f"choice.{choice.stream.role - CHOSEN}.npz"
        if self.writable:
            self._write(
                name, signed(choice.renumbered(self.lasting).arrays(), self._signature(name)), True
            )

    def _write(self, name: str, content: bytes, sync: bool) -> None:
        (self._folder / name).parent.mkdir(exist_ok=True)
        with replacing(self._folder / name, None, sync=sync) as file:
            file.write(content)

    def commit(self) -> None:
        content = self.manifest.renumbered(self.lasting).dumps()
        # A finished study can be read from a folder that cannot be written.
        if content != self._written and self.writable:
            self._write(MANIFEST, content, True)
            self._written = content


def _identity(sampler: Sources) -> dict[str, Any]:
    arrays = sampler.probe.arrays()
    probe = arrays[0] if len(arrays) == 1 else np.hstack([x.reshape(len(x), -1) for x in arrays])
    numbers = probe.ravel()[:: max(probe.size // _PROBE_NUMBERS, 1)]
    return {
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
