"""The wrapper around each shard on its worker, and the plugin that holds the job there."""

from __future__ import annotations

import asyncio
import logging
import os
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

from distributed import Reschedule, Worker, WorkerPlugin, get_worker, secede
from distributed.utils import sync

from coremark_pipelines.errors import CoreMarkError, describe
from coremark_pipelines.runner import watchdog
from coremark_pipelines.runner.backlog import Report, Shard
from coremark_pipelines.runner.worker import BEAT_SECONDS, OUT_OF_MEMORY, Abandoned, running_shard
from coremark_pipelines.storage.downloads import Downloads
from coremark_pipelines.storage.failures import expect_answers
from coremark_pipelines.storage.location import Location, printable
from coremark_pipelines.storage.threads import concurrently

_BOUNCE_SECONDS = 0.02  # before a worker that does not have the job yet gives a shard back to the scheduler
_PROCESS = secrets.token_hex(8)

_shards_changed = threading.Condition()
_active: set[RunningShard] = set()  # of all the jobs in this process


def process_name() -> str:
    """Return a name that no other process has."""
    return f"{_PROCESS}-{os.getpid()}"


@dataclass(repr=False)
class Assignment(WorkerPlugin):
    """All that a worker needs for one run, the key included.

    The driver installs it on each worker that it has checked. Registered in the usual way, it would stay on
    the scheduler, which would give it to any worker that joins.
    """

    name: str  # the run's, and that of its topic of events
    task: Callable[[Any, Iterator[Any]], Any]
    context: Any
    prepare: Callable[[Any, bytes], object] | None
    timeout: float
    log_levels: Mapping[str, int]
    driver: str = field(default_factory=process_name)

    def setup(self, worker: Worker) -> None:
        self.storing = threading.Semaphore(worker.state.nthreads)  # bounds what waits in memory to be written
        if self.driver != process_name():  # inside the caller's process, records reach its handlers anyway
            for name, level in self.log_levels.items():
                logging.getLogger(name).setLevel(level)
                logging.getLogger(name.partition(".")[0]).addHandler(_FORWARDER)


async def assign(assignment: Assignment, needs: Sequence[Location], dask_worker: Worker) -> str | None:
    """Take on a run, or return why this worker cannot."""
    for location in needs:
        expect_answers(location.url)  # the driver has reached it
    try:
        found = await asyncio.to_thread(concurrently, Location.exists, needs)
        if not all(found):
            return f"{needs[found.index(False)]} is not there. Every worker needs the same shared storage."
    except CoreMarkError as error:
        return str(error)
    await dask_worker.plugin_add(assignment, assignment.name, catch_errors=False)
    return None


async def dismiss(run: str, dask_worker: Worker) -> None:
    """Forget a run, and with it the key. Its shards stop at their next heartbeat."""
    if run in dask_worker.plugins:
        await dask_worker.plugin_remove(run)


def run_shard(run: str, shard: Shard) -> Report:
    """Run the task on a shard. Exceptions stay here, because the scheduler's web pages show tracebacks."""
    worker = get_worker()
    assignment = worker.plugins.get(run)
    if not isinstance(assignment, Assignment):
        worker.log_event(run, ["threads", worker.address, worker.state.nthreads])
        time.sleep(_BOUNCE_SECONDS)
        raise Reschedule
    try:
        return RunningShard(worker, assignment, shard).run()
    except Abandoned:
        raise Reschedule from None  # if the driver is still there, it gives this worker the job again
    except CoreMarkError as error:
        return Report(fatal=type(error)(str(error)))
    except MemoryError:
        return Report(failure=OUT_OF_MEMORY)
    except Exception as error:
        return Report(failure=describe(error))


class RunningShard:
    """A shard while its task runs."""

    def __init__(self, worker: Worker, assignment: Assignment, shard: Shard) -> None:
        self._worker, self._assignment, self._shard = worker, assignment, shard
        self._thread, self._taken, self._storing = threading.get_ident(), 0, False
        prepare = assignment.prepare and partial(assignment.prepare, assignment.context)
        self.downloads = Downloads(shard.files, prepare)

    def run(self) -> Report:
        _single_threaded()
        token = running_shard.set(self)
        try:
            self._wait_for_turn()
            self._start = time.monotonic()
            result = self._assignment.task(self._assignment.context, self._items())
            return Report(self._taken, time.monotonic() - self._start, result)
        finally:
            running_shard.reset(token)
            watchdog.stop()
            if self._storing:
                self._assignment.storing.release()
            with _shards_changed:
                _active.discard(self)
                _shards_changed.notify_all()

    def heartbeat(self) -> None:
        if self._assignment.name not in self._worker.plugins:
            raise Abandoned
        # A worker inside the caller's process must not end it.
        if threading.get_ident() == self._thread and self._assignment.driver != process_name():
            watchdog.restart(self._assignment.timeout)

    def leave_thread_pool(self) -> None:
        if self._storing or self._shard.isolated:
            return
        seconds = time.monotonic() - self._start
        while not self._assignment.storing.acquire(timeout=BEAT_SECONDS):
            self.heartbeat()
        self._storing = True
        secede()
        self.tell("storing", self._shard.key, self._taken, seconds)

    def tell(self, *event: object) -> None:
        """Send an event to the driver."""
        self._worker.log_event(self._assignment.name, list(event))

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
        # Unlike `tell`, this returns only when the scheduler has the event, so no crash can swallow it.
        send = self._worker.scheduler.log_event
        sync(self._worker.loop, send, topic=self._assignment.name, msg=["began", self._shard.key])


class _Forwarder(logging.Handler):
    """A handler that sends each record to its own job's driver. Dask's would send it to every driver."""

    def emit(self, record: logging.LogRecord) -> None:
        if shard := running_shard.get():
            shard.tell("log", record.name, record.levelno, printable(record.getMessage()))


_FORWARDER = _Forwarder()


@cache
def _single_threaded() -> None:
    """Workers are the unit of parallelism, and OpenCV ignores the environment that Dask sets for that."""
    import cv2

    cv2.setNumThreads(1)
