"""Run a shard of a task, on any kind of worker, and answer what the task asks of that worker.

Outside a task, `heartbeat`, `storing`, `awaited` and `downloaded` ask nothing of anyone.
"""

from __future__ import annotations

import gc
import logging
import os
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, Protocol, TypeVar

from coremark_pipelines.errors import CoreMarkError, describe
from coremark_pipelines.runner import watchdog
from coremark_pipelines.runner.backlog import Report, Shard
from coremark_pipelines.runner.shared_storage import Landmark, adopt_store_settings, require_landmarks
from coremark_pipelines.storage.downloads import Downloads
from coremark_pipelines.storage.location import Location, printable

OUT_OF_MEMORY = "it needs more memory than its worker has"
BEAT_SECONDS = 0.2  # between heartbeats, while a task waits
_PROCESS = secrets.token_hex(8)

_Value = TypeVar("_Value")

_running: ContextVar[RunningShard | None] = ContextVar("running_shard", default=None)
_shards_changed = threading.Condition()
_active: set[RunningShard] = set()  # of all the jobs in this process


class Abandoned(BaseException):
    """The job that this shard belongs to has ended. No handler of a file's errors should catch this."""


def heartbeat() -> None:
    """Tell the watchdog that a step, such as a page, is over. Raise Abandoned if the job has ended."""
    if shard := _running.get():
        shard.heartbeat()


def storing() -> None:
    """Say that the task has only writing left to do, so that its worker can begin the next shard."""
    if shard := _running.get():
        shard.make_room()


def awaited(request: Future[_Value]) -> _Value:
    """Return the result of a request to storage. The wait is no file's fault, so it is no hang."""
    while not wait([request], BEAT_SECONDS).done:
        heartbeat()
    return request.result()


def downloaded(file: Location) -> bytes | None:
    """Return a file's content, if the worker has fetched it ahead or is fetching it now."""
    shard = _running.get()
    download = shard.downloads.get(file) if shard else None
    return awaited(download) if download else None


def _process_name() -> str:
    """Return a name that no other process has."""
    return f"{_PROCESS}-{os.getpid()}"


@dataclass(repr=False)
class Assignment:
    """All that a worker needs for one run, the key included."""

    name: str  # the run's
    task: Callable[[Any, Iterator[Any]], Any]
    context: Any
    prepare: Callable[[Any, bytes], object] | None
    timeout: float
    log_levels: Mapping[str, int]
    store_settings: bytes = b""  # only for a worker that the job has started itself
    driver: str = field(default_factory=_process_name)

    @property
    def in_driver(self) -> bool:
        """Whether this worker is a thread of the caller's process, which it must neither end nor change."""
        return self.driver == _process_name()

    def accept(self, threads: int, landmarks: Sequence[Landmark]) -> None:
        """Get a worker of so many threads ready for the run. Raises CoreMarkError if it is not fit."""
        if self.store_settings and not self.in_driver:
            adopt_store_settings(self.store_settings)
        require_landmarks(landmarks)
        self.storing = threading.Semaphore(threads)  # bounds what waits in memory to be written
        if not self.in_driver:  # there, records reach the caller's handlers anyway
            for name, level in self.log_levels.items():
                logging.getLogger(name).setLevel(level)
                logging.getLogger(name.partition(".")[0]).addHandler(_FORWARDER)


class Host(Protocol):
    """The worker that a shard runs on."""

    def holds(self, run: str) -> bool:
        """Tell whether the run is still wanted."""

    def tell(self, run: str, event: list[Any], *, surely: bool = False) -> None:
        """Send an event to the driver. With `surely`, return only when no crash can swallow it."""

    def free_thread(self) -> None:
        """Let another shard compute beside the one that calls this."""


class RunningShard:
    """A shard while its task runs."""

    def __init__(self, host: Host, assignment: Assignment, shard: Shard) -> None:
        self._host, self._assignment, self._shard = host, assignment, shard
        self._thread, self._taken, self._storing = threading.get_ident(), 0, False
        prepare = assignment.prepare and partial(assignment.prepare, assignment.context)
        self.downloads = Downloads(shard.files, prepare)

    def run(self) -> Report:
        """Run the task. Only Abandoned is raised, because a scheduler's web pages show tracebacks."""
        token = _running.set(self)
        try:
            if not self._assignment.in_driver:
                _tune_process()
            self._wait_for_turn()
            self._start = time.monotonic()
            result = self._assignment.task(self._assignment.context, self._items())
            return Report(self._taken, time.monotonic() - self._start, result)
        except CoreMarkError as error:
            return Report(fatal=type(error)(str(error)))
        except MemoryError:
            return Report(failure=OUT_OF_MEMORY)
        except Exception as error:
            return Report(failure=describe(error))
        finally:
            _running.reset(token)
            watchdog.stop()
            if self._storing:
                self._assignment.storing.release()
            with _shards_changed:
                _active.discard(self)
                _shards_changed.notify_all()

    def heartbeat(self) -> None:
        if not self._host.holds(self._assignment.name):
            raise Abandoned
        if threading.get_ident() == self._thread and not self._assignment.in_driver:
            watchdog.restart(self._assignment.timeout)

    def make_room(self) -> None:
        if self._storing or self._shard.isolated:
            return
        seconds = time.monotonic() - self._start
        while not self._assignment.storing.acquire(timeout=BEAT_SECONDS):
            self.heartbeat()
        self._storing = True
        self._host.free_thread()
        self.tell("storing", self._shard.key, self._taken, seconds)

    def tell(self, *event: object) -> None:
        """Send an event to the driver."""
        self._host.tell(self._assignment.name, list(event))

    def _items(self) -> Iterator[Any]:
        """Yield the items that can be begun in the shard's time. The driver hands out the rest again."""
        for index, item in enumerate(self._shard.items):
            if index and time.monotonic() - self._start > self._shard.seconds:
                return
            self.heartbeat()
            self.downloads.advance(index)
            self._taken += 1
            yield item

    def _wait_for_turn(self) -> None:
        """Give an isolated item the process to itself, so that a crash can only be its doing."""
        with _shards_changed:
            _shards_changed.wait_for(lambda: not any(each._shard.isolated for each in _active))
            _active.add(self)
            if not self._shard.isolated:
                return
            _shards_changed.wait_for(lambda: len(_active) == 1)
        self._host.tell(self._assignment.name, ["began", self._shard.key], surely=True)


class _Forwarder(logging.Handler):
    """A handler that sends each record to its own job's driver. Dask's would send it to every driver."""

    def emit(self, record: logging.LogRecord) -> None:
        if shard := _running.get():
            shard.tell("log", record.name, record.levelno, printable(record.getMessage()))


_FORWARDER = _Forwarder()


@cache
def _tune_process() -> None:
    import cv2

    cv2.setNumThreads(1)  # workers are the unit of parallelism, and OpenCV ignores OMP_NUM_THREADS
    gc.freeze()  # what has been imported stays, so the collector need not search it again and again
