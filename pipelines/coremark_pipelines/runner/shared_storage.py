"""Have a worker prove that the job's locations lead it to the same places as the driver.

That a folder exists proves nothing: a share that is not mounted leaves an empty folder, and a bucket of the
same name may lie on another server. So the worker must find a file there, with the content that the driver
sees. In a folder that the job writes to, that is a file made just now, which no stale mirror has.
"""

from __future__ import annotations

import hashlib
import io
import pickle
import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice

import cloudpickle
import fsspec

from coremark_pipelines.errors import CoreMarkError, StorageError
from coremark_pipelines.storage.failures import expect_answers
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.location import SCRATCH, BadName, Denied, Location
from coremark_pipelines.storage.threads import concurrently

_HEAD_BYTES = 64 << 10  # of a file, which stand for all of it
_CANDIDATES = 20  # the first files of a folder, among which a readable one is looked for


@dataclass(frozen=True)
class Landmark:
    """What a worker must find at one of the job's locations. Without a file, the location must only exist."""

    place: Location
    file: Location | None = None
    digest: bytes = b""

    def is_seen(self) -> bool:
        if self.file is None:
            return self.place.exists()
        with suppress(FileNotFoundError, BadName):
            return _digest(self.file) == self.digest
        return False


class SharedStorage:
    """The driver's side: the files and folders that one run `needs` to read, and those that it `writes` to.

    A worker that the job has started itself sees the same disks, so it is asked only about URLs.
    """

    def __init__(self, needs: Sequence[Location], writes: Sequence[Location], *, own_workers: bool) -> None:
        self._own, self._lock = own_workers, threading.Lock()
        self._needs, self._writes = (
            [each for each in some if each.url or not own_workers] for some in (needs, writes)
        )
        self._found: list[Landmark] | None = None

    def settings(self) -> bytes:
        """Return what this program has told fsspec, for its own workers. Other workers get no credentials."""
        if not (self._own and (self._needs or self._writes)):
            return b""
        pickled = io.BytesIO()
        with suppress(pickle.PicklingError, TypeError):  # then the proof shows whether it matters
            _SettingsPickler(pickled).dump((fsspec.config.conf, dict(fsspec.registry)))
            return pickled.getvalue()
        return b""

    def prove(self, ask: Callable[[list[Landmark]], str | None]) -> str | None:
        """Show a worker the landmarks, and return its refusal, if any. `ask` takes them to it."""
        refusal = None
        for afresh in (False, True, True):  # a file may have changed, or another job may have swept it away
            with self._planted() as planted:
                if not (refusal := ask([*self._existing(afresh), *planted])):
                    break
        return refusal

    def _existing(self, afresh: bool) -> list[Landmark]:
        with self._lock:
            if afresh or self._found is None:
                self._found = concurrently(Landmark if self._own else _find, self._needs)
            return self._found

    @contextmanager
    def _planted(self) -> Iterator[list[Landmark]]:
        name = secrets.token_hex(16)
        digest = hashlib.sha256(name.encode()).digest()
        landmarks = [Landmark(folder, folder / f"{SCRATCH}/{name}", digest) for folder in self._writes]
        files = [landmark.file for landmark in landmarks if landmark.file]
        try:
            concurrently(lambda file: file.write(name.encode()), files)
            yield landmarks
        finally:
            with suppress(StorageError):
                concurrently(Location.remove, files)


def adopt_store_settings(settings: bytes) -> None:
    """On a worker, take over the driver's fsspec configuration, and the protocols that it has registered."""
    configuration, protocols = pickle.loads(settings)
    fsspec.config.conf.update(configuration)
    for name, implementation in protocols.items():
        fsspec.register_implementation(name, implementation, clobber=True)


def require_landmarks(landmarks: Sequence[Landmark]) -> None:
    """On a worker, raise CoreMarkError unless it sees all that the driver does."""
    for landmark in landmarks:
        expect_answers(landmark.place.url)  # the driver has reached it
    try:
        seen = concurrently(Landmark.is_seen, landmarks)
    except StorageError as error:
        raise CoreMarkError(f"{error} Every worker needs the same shared storage.") from None
    if not all(seen):
        raise CoreMarkError(
            f"it does not see in {landmarks[seen.index(False)].place} what the driver sees there. "
            "Every worker needs the same shared storage."
        )


class _SettingsPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A file system class that a script defines is pickled whole, with the lock that fsspec gives it."""

    def reducer_override(self, value: object) -> object:
        is_lock = isinstance(value, type(threading.RLock()))
        return (threading.RLock, ()) if is_lock else super().reducer_override(value)


def _find(place: Location) -> Landmark:
    if place.exists():
        tree = Tree.at(place)
        for entry in islice(tree, _CANDIDATES):
            if entry.size and not entry.refusal and not entry.name.startswith("."):  # locks come and go
                with suppress(FileNotFoundError, Denied):
                    return Landmark(place, tree.folder / entry.name, _digest(tree.folder / entry.name))
    return Landmark(place)


def _digest(file: Location) -> bytes:
    return hashlib.sha256(file.read(0, _HEAD_BYTES)).digest()
