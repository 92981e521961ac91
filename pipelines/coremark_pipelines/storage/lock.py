"""One job at a time on a catalog or a results folder, and never a lock that outlives its job."""

from __future__ import annotations

import json
import os
import random
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil

from coremark_pipelines.errors import CoreMarkError, StorageError
from coremark_pipelines.storage.location import Location

RENEW_SECONDS = 5.0
EXPIRY_SECONDS = 30.0  # a lease that is not renewed for this long has lost its job
_RACE_ROUNDS = 5  # how often two jobs that start together step back and try again

Check = Callable[[], None]


@contextmanager
def exclusive(folder: Location) -> Iterator[Check]:
    """Hold a folder against other jobs. What this yields raises if the hold has been lost."""
    with _file_lock(folder) if not folder.url and os.name == "posix" else _lease(folder) as check:
        yield check


def _busy(folder: Location) -> CoreMarkError:
    return CoreMarkError(f"Another job is using {folder}. Wait for it to end, then run this one again.")


@contextmanager
def _file_lock(folder: Location) -> Iterator[Check]:
    """The kernel drops this lock when its process ends, however that happens."""
    import fcntl

    folder.make_folder()
    descriptor = folder.attempt(
        "write", lambda: os.open(f"{folder.path}/.lock", os.O_RDWR | os.O_CREAT, 0o666)
    )
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            locked = True
        except BlockingIOError:
            raise _busy(folder) from None
        except OSError:  # a network file system without locks
            locked = False
        if locked:
            yield lambda: None
        else:
            with _lease(folder) as check:
                yield check
    finally:
        os.close(descriptor)


@contextmanager
def _lease(folder: Location) -> Iterator[Check]:
    """Each job writes a lease of its own and then looks for others, so no conditional write is needed."""
    mine = folder / ".leases" / secrets.token_hex(8)
    stop = threading.Event()

    def write() -> None:
        holder = {"host": _host(), "pid": os.getpid(), "started": psutil.Process().create_time()}
        mine.write(json.dumps(holder | {"renewed": time.time()}).encode())

    def renew() -> None:
        while not stop.wait(RENEW_SECONDS):
            with suppress(StorageError):
                if mine.exists():
                    write()

    def check() -> None:
        if not mine.exists():
            raise CoreMarkError(f"Another job took over {folder} while this one was stalled. Run it again.")

    for _ in range(_RACE_ROUNDS):
        for name in mine.parent.names():
            _outwait(folder, mine.parent / name)
        write()
        if mine.parent.names() == [mine.name]:
            break
        mine.remove()
        time.sleep(random.uniform(0.1, 1.0))
    else:
        raise _busy(folder)
    renewer = threading.Thread(target=renew, name="coremark-lease", daemon=True)
    renewer.start()
    try:
        yield check
    finally:
        stop.set()
        renewer.join(RENEW_SECONDS)
        with suppress(StorageError):
            mine.remove()


def _outwait(folder: Location, lease: Location) -> None:
    """Remove a dead job's lease, or raise if its job lives. Watching for a renewal needs no shared clock."""
    with suppress(FileNotFoundError):
        first = lease.read()
        holder = json.loads(first)
        if holder["host"] != _host() or _is_running(holder["pid"], holder["started"]):
            deadline = time.monotonic() + EXPIRY_SECONDS
            while time.monotonic() < deadline:
                time.sleep(RENEW_SECONDS / 5)
                if lease.read() != first:
                    raise _busy(folder)
        lease.remove()


def _host() -> str:
    """Name the space in which process ids mean something: containers may share a host name."""
    namespace = "/proc/self/ns/pid"
    return f"{socket.gethostname()} {os.readlink(namespace) if os.path.exists(namespace) else ''}"


def _is_running(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        return bool(abs(process.create_time() - started) < 2 and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
