"""A worker at the other end of two pipes, and the three ways to start one.

A command forks it from itself, and so pays for its imports only once. A library must not fork its caller, and
starts a new interpreter. With `workers=0` the worker is only a thread.
"""

from __future__ import annotations

import atexit
import ctypes
import logging
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Any

import cloudpickle

from coremark_pipelines.errors import CoreMarkError, describe
from coremark_pipelines.runner import processes
from coremark_pipelines.runner.backlog import Shard
from coremark_pipelines.runner.execution import CLOSE_SECONDS, DEBUG_VARIABLE
from coremark_pipelines.runner.worker import Abandoned, Assignment, RunningShard

_spare: list[Channel] = []  # a command's forked worker, while no job has it


class Channel:
    """One end of the pipes. A message is a kind, the name of its run, and a pickled value."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes], end: Callable[[], object] = bool) -> None:
        self._incoming, self._outgoing, self._lock = incoming, outgoing, threading.Lock()
        self._end = end  # stops the other side, and waits for it
        self.pid: int | None = None  # of the other side, if it is a process

    def send(self, kind: str, run: str, value: object = None) -> None:
        message = pickle.dumps((kind, run, cloudpickle.dumps(value)))
        with self._lock, suppress(OSError, ValueError):  # the reader notices that the other side has gone
            self._outgoing.write(message)
            self._outgoing.flush()

    def __iter__(self) -> Iterator[tuple[str, str, bytes]]:
        with self._incoming, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                yield pickle.load(self._incoming)

    def close(self) -> None:
        with suppress(OSError):
            if self.pid is None:
                self._outgoing.close()
            self._end()
        with self._lock, suppress(OSError):
            self._outgoing.close()


class _Server:
    """The worker's side. Each shard has a thread, and one of them computes at a time."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._assignments: dict[str, Assignment] = {}
        self._turn = threading.Semaphore()
        self._computing: int | None = None  # the thread that has the turn
        self.threads: list[threading.Thread] = []

    def serve(self) -> None:
        """Do as the driver says, until it closes the pipe or dies."""
        for kind, run, value in self._channel:
            if kind == "assign":
                self._assign(run, value)
            elif kind == "dismiss":
                self._assignments.pop(run, None)
            elif assignment := self._assignments.get(run):
                thread = threading.Thread(target=self._run, args=[assignment, value], daemon=True)
                self.threads = [thread, *filter(threading.Thread.is_alive, self.threads)]
                thread.start()
        self._assignments.clear()

    def holds(self, run: str) -> bool:
        return run in self._assignments

    def tell(self, run: str, event: list[Any], *, surely: bool = False) -> None:
        self._channel.send("event", run, event)

    def free_thread(self) -> None:
        if self._computing == threading.get_ident():
            self._computing = None
            self._turn.release()

    def _assign(self, run: str, value: bytes) -> None:
        refusal = None
        try:
            assignment, landmarks = pickle.loads(value)
            assignment.accept(1, landmarks)
            self._assignments[run] = assignment
        except Exception as error:
            refusal = str(error) if isinstance(error, CoreMarkError) else describe(error)
        self._channel.send("answer", run, refusal)

    def _run(self, assignment: Assignment, value: bytes) -> None:
        self._turn.acquire()
        self._computing = threading.get_ident()
        try:
            shard: Shard = pickle.loads(value)
            report = RunningShard(self, assignment, shard).run()
            self._channel.send("report", assignment.name, (shard.key, report))
        except Abandoned:
            pass
        except BaseException as error:  # without an answer, the driver would wait for ever
            self._channel.send("fault", assignment.name, describe(error))
        finally:
            self.free_thread()


def fork_ahead() -> None:
    """Fork the worker of this process's next job. Call this while the process has no other thread."""
    ours, theirs = _pipes()
    if (pid := os.fork()) == 0:
        try:
            for file in ours:
                file.close()
            if not os.environ.get(DEBUG_VARIABLE):
                os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            for logger in logging.root.manager.loggerDict.values():
                if isinstance(logger, logging.Logger) and logger.name.startswith("coremark"):
                    logger.handlers.clear()  # the driver shows the records that it is sent
            _serve_process(Channel(*theirs))
        finally:
            os._exit(1)
    for file in theirs:
        file.close()

    def end() -> None:
        atexit.unregister(end)
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)

    atexit.register(end)
    _spare.append(channel := Channel(*ours, end))
    channel.pid = pid


def start_process() -> Channel:
    if _spare:
        return _spare.pop()
    process = processes.start_module(__name__)
    assert process.stdin is not None and process.stdout is not None

    def end() -> None:
        process.kill()
        process.wait()

    channel = Channel(process.stdout, process.stdin, end)
    channel.pid = process.pid
    return channel


def start_thread() -> Channel:
    ours, theirs = _pipes()
    server = _Server(channel := Channel(*theirs))

    def serve() -> None:
        server.serve()
        for shard in server.threads:  # each stops at its next heartbeat
            shard.join()
        channel.close()

    thread = threading.Thread(target=serve, name="coremark-worker", daemon=True)
    thread.start()
    return Channel(*ours, lambda: thread.join(CLOSE_SECONDS))


def _pipes() -> tuple[tuple[IO[bytes], IO[bytes]], tuple[IO[bytes], IO[bytes]]]:
    """Return the incoming and the outgoing file of each side."""
    up, down = os.pipe(), os.pipe()
    return (open(up[0], "rb"), open(down[1], "wb")), (open(down[0], "rb"), open(up[1], "wb"))


def _serve_process(channel: Channel) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the driver's
    os.dup2(2, 1)  # what a library prints must reach neither the pipe nor the command's own output
    if sys.platform == "linux":
        with suppress(AttributeError):  # only glibc has these settings: trimming, mapping, and arenas
            for setting, value in ((-1, processes.TRIM_BYTES), (-3, processes.MMAP_BYTES), (-8, 1)):
                ctypes.CDLL(None).mallopt(setting, value)
    _Server(channel).serve()
    os._exit(0)


if __name__ == "__main__":
    _serve_process(Channel(sys.stdin.buffer, os.fdopen(os.dup(1), "wb")))
