"""What runs on a worker: a job's context, the wrapper around each shard, and the watchdog."""

from __future__ import annotations

import faulthandler
import os
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

from coremark_pipelines.errors import CoreMarkError, StorageError, describe
from coremark_pipelines.storage.location import Location

OUT_OF_MEMORY = "it needs more memory than its worker has"
IDLE_SECONDS = 600.0  # then a worker forgets a run and its key: a driver that was killed cannot ask it to
_GRACE_SECONDS = 0.5  # setting the watchdog starts a thread, so it is set no more often than this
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
_running: dict[int, str] = {}  # the run that each thread works for
_deadlines: dict[int, float] = {}
_watchdog_lock = threading.Lock()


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
    if timer := _expiries.pop(run, None):
        timer.cancel()


def heartbeat() -> None:
    """Tell the watchdog that a step, such as a page, is over. Outside a shard this does nothing."""
    run = _running.get(threading.get_ident())
    if run is None:
        return
    assignment = _assignments.get(run)
    if assignment is None or _is_cancelled():
        raise Abandoned
    _restart_clock(assignment)


def _restart_clock(assignment: Assignment) -> None:
    if assignment.driver == process_name():  # a worker inside the caller's process must not end it
        return
    deadline = time.monotonic() + assignment.timeout
    if _deadlines.get(threading.get_ident(), 0.0) < deadline:
        _watch(deadline + _GRACE_SECONDS)


def run_shard(run: str, items: list[Any], seconds: float) -> Report:
    """Run the task on a shard. Items that are not begun within `seconds` are handed back."""
    assignment = _assignments.get(run)
    if assignment is None:
        return Report(unassigned=True)
    _prepare_process()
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
        _watch(None)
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

    if earlier := _expiries.pop(run, None):
        earlier.cancel()
    if run in _assignments:
        timer = _expiries[run] = threading.Timer(IDLE_SECONDS, expire)
        timer.daemon = True
        timer.start()


def _watch(deadline: float | None) -> None:
    """End this process at the earliest deadline of its threads.

    A decoder that hangs may hold the interpreter's lock, which faulthandler's timer alone does not need.
    """
    with _watchdog_lock:
        if deadline is not None:
            _deadlines[threading.get_ident()] = deadline
        elif _deadlines.pop(threading.get_ident(), None) is None:
            return
        if _deadlines:
            wait = max(min(_deadlines.values()) - time.monotonic(), 0.001)
            faulthandler.dump_traceback_later(
                min(wait, threading.TIMEOUT_MAX / 2), file=_nowhere(), exit=True
            )
        else:
            faulthandler.cancel_dump_traceback_later()


@cache
def _nowhere() -> int:
    return os.open(os.devnull, os.O_WRONLY)


@cache
def _prepare_process() -> None:
    import cv2
    from numba.core import event

    cv2.setNumThreads(1)  # workers are the unit of parallelism, and OpenCV ignores Dask's variables

    class Compiling(event.Listener):  # type: ignore[misc]
        """Stops the watchdog's clock while kernels compile: that can take minutes, and is no file's fault."""

        depths: ClassVar[Counter[int]] = Counter()

        def on_start(self, _: object) -> None:
            self.depths[threading.get_ident()] += 1
            _watch(None)

        def on_end(self, _: object) -> None:
            self.depths[threading.get_ident()] -= 1
            assignment = _assignments.get(_running.get(threading.get_ident(), ""))
            if assignment and not self.depths[threading.get_ident()]:
                _restart_clock(assignment)

    event.register("numba:compiler_lock", Compiling())
