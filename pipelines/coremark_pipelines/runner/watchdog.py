"""End a worker's process when one of its threads takes too long over a step.

A decoder that hangs may hold the interpreter's lock, which faulthandler's timer alone does not need.
"""

from __future__ import annotations

import faulthandler
import os
import threading
import time
from collections import Counter
from functools import cache

from coremark_core.arrays import import_numba

_GRACE_SECONDS = 0.5  # setting the timer starts a thread, so it is set no more often than this

_timeouts: dict[int, float] = {}  # by thread, like the next two
_deadlines: dict[int, float] = {}
_compiling: Counter[int] = Counter()
_lock = threading.Lock()


def restart(timeout: float) -> None:
    """Give this thread so many seconds from now."""
    _allow_for_compiling()
    thread, deadline = threading.get_ident(), time.monotonic() + timeout
    _timeouts[thread] = timeout
    if _deadlines.get(thread, 0.0) < deadline:
        _set(deadline + _GRACE_SECONDS)


def stop() -> None:
    """Stop watching this thread."""
    _timeouts.pop(threading.get_ident(), None)
    _set(None)


def _set(deadline: float | None) -> None:
    with _lock:
        if deadline is not None:
            _deadlines[threading.get_ident()] = deadline
        elif _deadlines.pop(threading.get_ident(), None) is None:
            return
        if _deadlines:
            wait = min(max(min(_deadlines.values()) - time.monotonic(), 0.001), threading.TIMEOUT_MAX / 2)
            faulthandler.dump_traceback_later(wait, file=_nowhere(), exit=True)
        else:
            faulthandler.cancel_dump_traceback_later()


@cache
def _nowhere() -> int:
    return os.open(os.devnull, os.O_WRONLY)


@cache
def _allow_for_compiling() -> None:
    """Stop a thread's clock while numba compiles: that can take minutes, and is no file's fault."""
    event = import_numba().core.event

    class Compiling(event.Listener):  # type: ignore[misc, name-defined]
        def on_start(self, _: object) -> None:
            _compiling[threading.get_ident()] += 1
            _set(None)

        def on_end(self, _: object) -> None:
            thread = threading.get_ident()
            _compiling[thread] -= 1
            if not _compiling[thread] and thread in _timeouts:
                restart(_timeouts[thread])

    event.register("numba:compiler_lock", Compiling())
