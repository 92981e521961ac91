"""One holder at a time, on any store, and never a lock that outlives its holder.

A lease is what excludes other hosts, since a network file system's own locks may be local to each host. On a
disk, a file lock is taken as well: it settles the matter at once among the processes of one host.
"""

from __future__ import annotations

import json
import logging
import math
import os
import random
import secrets
import socket
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil

from coremark_pipelines.errors import CoreMarkError, StorageError
from coremark_pipelines.storage.location import Location

log = logging.getLogger(__name__)

RENEW_SECONDS = 5.0
EXPIRY_SECONDS = 30.0  # a lease that is not renewed for this long has lost its job
WAIT_SECONDS = 20.0  # that `forget`, `hold` and `check` wait for another job's compaction to end
_FIRST_PAUSE, _LONGEST_PAUSE = 0.005, 1.0  # seconds between two looks at a lock that is taken
_QUIET_SECONDS = 10.0  # a longer wait is logged

Check = Callable[[], None]

_held: set[str] = set()  # the leases of this process


class Busy(CoreMarkError):
    """Another job holds the lock."""


@contextmanager
def exclusive(folder: Location, wait: float | None = 0.0, purpose: str = "") -> Iterator[Check]:
    """Hold a folder against others with the same `purpose`, or raise Busy after `wait` seconds.

    A lease that another host has left is watched in any case, until it is renewed or expires. With a `wait`
    of None, one that looks fresh by this host's clock is not. What this yields raises if the hold is lost.
    """
    patience, suffix = _Patience(folder, wait), purpose and f"-{purpose}"
    with (
        _file_lock(folder / f".lock{suffix}", patience) as alone_here,
        _lease(folder / f".leases{suffix}", patience, alone_here) as check,
    ):
        yield check


def this_process() -> str:
    """Return a name for this process, of which `has_ended` can later tell."""
    return f"{_host_digest()}-{os.getpid()}-{psutil.Process().create_time():.0f}"


def has_ended(process: str) -> bool:
    """Tell whether a process is known to have ended, which can be known only on its own host."""
    host, *numbers = process.split("-")[:3]
    return host == _host_digest() and not _is_running(*map(int, numbers))


class _Patience:
    """The waiting for one lock."""

    def __init__(self, folder: Location, seconds: float | None) -> None:
        self._folder, self._seconds, self._start = folder, seconds or 0.0, time.monotonic()
        self.trusts_clocks = seconds is None
        self._pause, self._said = _FIRST_PAUSE, False

    def pause(self, *, holder_lives: bool) -> None:
        waited = time.monotonic() - self._start
        if holder_lives and waited >= self._seconds:
            raise Busy(f"Another job is using {self._folder}. Wait for it to end, then run this one again.")
        if waited > _QUIET_SECONDS and not self._said:
            log.warning("Waiting for another job to finish with %s.", self._folder)
            self._said = True
        time.sleep(self._pause * random.uniform(0.5, 1.5))  # so that two who step back do not meet again
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)


@contextmanager
def _file_lock(file: Location, patience: _Patience) -> Iterator[bool]:
    """Yield whether the lock could be had. The kernel drops it however its process ends."""
    if file.url or os.name != "posix":
        yield False
        return
    import fcntl

    file.parent.make_folder()
    descriptor = file.parent.attempt("write", lambda: os.open(file.path, os.O_RDWR | os.O_CREAT, 0o666))
    try:
        locked = None
        while locked is None:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                locked = True
            except BlockingIOError:
                patience.pause(holder_lives=True)
            except OSError:  # a network file system without locks
                locked = False
        yield locked
    finally:
        os.close(descriptor)


@contextmanager
def _lease(leases: Location, patience: _Patience, alone_here: bool) -> Iterator[Check]:
    """Each job writes a lease of its own and then looks for others, so no conditional write is needed."""
    mine, stop = leases / secrets.token_hex(8), threading.Event()
    written = (-math.inf, -math.inf)  # by two clocks, since one stands still while the machine is suspended

    def write() -> None:
        nonlocal written
        began, holder = (
            (time.monotonic(), time.time()),
            {"host": _host(), "pid": os.getpid(), "started": psutil.Process().create_time()},
        )
        mine.write(json.dumps(holder | {"renewed": time.time()}).encode())
        written = began

    def renew() -> None:
        while not stop.wait(RENEW_SECONDS):
            with suppress(StorageError):
                if mine.is_file():
                    write()

    def check() -> None:
        age = max(time.monotonic() - written[0], time.time() - written[1])
        if age > EXPIRY_SECONDS / 3 and not mine.is_file():  # nobody removes a fresh one
            raise CoreMarkError(
                f"Another job took over {leases.parent} while this one was stalled. Run it again."
            )

    renewer = threading.Thread(target=renew, name="coremark-lease", daemon=True)
    _held.add(mine.name)
    try:
        write()
        while _others(leases, mine):
            mine.remove()
            patience.pause(holder_lives=False)
            _outwait(leases, mine, patience, alone_here)
            write()
        renewer.start()
        yield check
    finally:
        stop.set()
        _held.discard(mine.name)
        if renewer.is_alive():
            renewer.join(RENEW_SECONDS)
        with suppress(StorageError):
            mine.remove()


def _others(leases: Location, mine: Location) -> list[Location]:
    return [leases / name for name in leases.names() if name != mine.name and not name.startswith(".")]


def _outwait(leases: Location, mine: Location, patience: _Patience, alone_here: bool) -> None:
    """Wait for the others to leave, and remove the dead. Watching for renewals needs no shared clock."""
    for lease in _others(leases, mine):
        seen, since, renewed = None, time.monotonic(), False
        with suppress(FileNotFoundError):
            while not _is_abandoned(content := lease.read(), lease.name, alone_here):
                if content != seen:
                    seen, since, renewed = content, time.monotonic(), seen is not None
                elif time.monotonic() - since > EXPIRY_SECONDS:
                    break
                patience.pause(holder_lives=renewed or (patience.trusts_clocks and _looks_fresh(content)))
            lease.remove()


def _looks_fresh(content: bytes) -> bool:
    with suppress(ValueError, KeyError, TypeError):
        return bool(abs(time.time() - json.loads(content)["renewed"]) < EXPIRY_SECONDS)
    return False


def _is_abandoned(content: bytes, name: str, alone_here: bool) -> bool:
    try:
        holder = json.loads(content)
        if holder["host"] != _host():
            return False
        if holder["pid"] == os.getpid():
            return name not in _held
        return alone_here or not _is_running(holder["pid"], holder["started"])
    except (ValueError, KeyError, TypeError):  # it expires like any other
        return False


def _host() -> str:
    """Name the space in which process ids mean something: containers may share a host name."""
    namespace = "/proc/self/ns/pid"
    return f"{socket.gethostname()} {os.readlink(namespace) if os.path.exists(namespace) else ''}"


def _host_digest() -> str:
    return f"{zlib.crc32(_host().encode()):08x}"


def _is_running(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        return bool(abs(process.create_time() - started) < 2 and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
