"""What runs on a worker: a job's context, and the wrapper around each shard."""

from __future__ import annotations

import os
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from coremark_pipelines.errors import CoreMarkError, StorageError, describe
from coremark_pipelines.runner import watchdog
from coremark_pipelines.storage.location import Location

OUT_OF_MEMORY = "it needs more memory than its worker has"
IDLE_SECONDS = 600.0  # then a worker forgets a run and its key: a driver that was killed cannot ask it to
_PROCESS = secrets.token_hex(8)


@dataclass(frozen=True)
class Assignment:
    """All that a worker needs for one run. It is sent once, outside the task graph, and has no `repr`."""

    task: Callable[[Any, Iterator[Any]], Any] = field(repr=False)
    context: Any = field(repr=False)
    needs: Sequence[Location]
    timeout: float
    driver: str  # see `process_name`


@dataclass(frozen=True)
class Report:
    """How a shard ended. Exceptions stay here, because the scheduler's web pages show tracebacks."""

    taken: int = 0  # the first so many items were done, and the rest are handed back
    seconds: float = 0.0
    result: Any = field(default=None, repr=False)
    failure: str | None = None  # the shard failed, perhaps because of one item
    fatal: CoreMarkError | None = None  # the job cannot go on
    unassigned: bool = False  # the worker has restarted, or the job has ended


class Abandoned(BaseException):
    """The job that this shard belongs to has ended. No handler of a file's errors should catch this."""


_assignments: dict[str, Assignment] = {}
_expiries: dict[str, threading.Timer] = {}
_expiries_lock = threading.Lock()
_running: dict[int, str] = {}  # the run that each thread works for


def process_name() -> str:
    """Return a name that no other process has."""
    return f"{_PROCESS}-{os.getpid()}"


def assign(run: str, assignment: Assignment) -> CoreMarkError | None:
    """Take on a run, or return why this worker cannot."""
    try:
        for location in assignment.needs:
            if not location.exists():
                return StorageError(f"{location} is not there. Every worker needs the same shared storage.")
    except CoreMarkError as error:
        return type(error)(str(error))
    _assignments[run] = assignment
    _postpone_expiry(run)
    return None


def dismiss(run: str) -> None:
    """Forget a run, and with it the key. Its shards stop at their next heartbeat."""
    _assignments.pop(run, None)
    _postpone_expiry(run)  # which now only cancels it


def heartbeat() -> None:
    """Tell the watchdog that a step, such as a page, is over. Outside a shard this does nothing."""
    run = _running.get(threading.get_ident())
    if run is None:
        return
    assignment = _assignments.get(run)
    if assignment is None or _is_cancelled():
        raise Abandoned
    if assignment.driver != process_name():  # a worker inside the caller's process must not end it
        watchdog.restart(assignment.timeout)


def run_shard(run: str, items: list[Any], seconds: float) -> Report:
    """Run the task on a shard. Items that are not begun within `seconds` are handed back."""
    assignment = _assignments.get(run)
    if assignment is None:
        return Report(unassigned=True)
    _single_threaded()
    start, taken = time.monotonic(), 0

    def feed() -> Iterator[Any]:
        nonlocal taken
        for item in items:
            if taken and time.monotonic() - start > seconds:
                return
            heartbeat()
            taken += 1
            yield item

    _running[threading.get_ident()] = run
    try:
        result = assignment.task(assignment.context, feed())
        return Report(taken, time.monotonic() - start, result)
    except Abandoned:
        return Report(unassigned=True)
    except CoreMarkError as error:
        return Report(fatal=type(error)(str(error)))
    except MemoryError:
        return Report(failure=OUT_OF_MEMORY)
    except Exception as error:
        return Report(failure=describe(error))
    finally:
        del _running[threading.get_ident()]
        watchdog.stop()
        _postpone_expiry(run)


def _is_cancelled() -> bool:
    """Tell whether this thread's shard has lost its driver. Dask cannot stop a task that has begun."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled"


def _postpone_expiry(run: str) -> None:
    def expire() -> None:
        if run not in list(_running.values()):
            dismiss(run)

    with _expiries_lock:
        if earlier := _expiries.pop(run, None):
            earlier.cancel()
        if run in _assignments:
            timer = _expiries[run] = threading.Timer(IDLE_SECONDS, expire)
            timer.daemon = True
            timer.start()


@cache
def _single_threaded() -> None:
    """Workers are the unit of parallelism, and OpenCV ignores the environment that Dask sets for that."""
    import cv2

    cv2.setNumThreads(1)
