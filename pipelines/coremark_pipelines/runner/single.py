"""The one worker of a small job, which needs no cluster.

A decoder that crashes or hangs takes its process with it, so the worker is still a process of its own, at the
other end of two pipes. A command forks it from itself, and so pays for its imports only once. A library must
not fork its caller, and starts a new interpreter. With `workers=0` the worker is only a thread.
"""

from __future__ import annotations

import atexit
import ctypes
import logging
import os
import pickle
import secrets
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Any

import cloudpickle
import psutil

from coremark_pipelines.errors import ClusterError, CoreMarkError, describe
from coremark_pipelines.runner import processes
from coremark_pipelines.runner.backlog import Backlog, Shard
from coremark_pipelines.runner.dispatch import News, Pool
from coremark_pipelines.runner.execution import CLOSE_SECONDS, Execution
from coremark_pipelines.runner.shared_storage import Landmark, SharedStorage
from coremark_pipelines.runner.worker import Abandoned, Assignment, RunningShard

log = logging.getLogger(__name__)

# About what it takes to start a cluster. A job starts one when it has worked this long and has as much again
# ahead of it, so a short job never pays for one, and a long job loses little by having waited.
CLUSTER_SECONDS = 4.0
MANY_ITEMS = 200  # with more, a job starts its cluster at once
_POLL_SECONDS = 0.1  # between looks at the worker's memory
_MEMORY_SHARE = 0.95  # of its limit, at which a worker is ended, as Dask does

_spare: list[_Channel] = []  # a command's forked worker, while no job has it


class _Channel:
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


class SingleWorker:
    """The driver's side of the worker, which all the runs of a job share. It is replaced when it dies."""

    def __init__(self, execution: Execution) -> None:
        self._execution, self._lock = execution, threading.RLock()
        self._channel: _Channel | None = None
        self._pools: dict[str, SinglePool] = {}
        self._outgrown = bool(execution.client or execution.scheduler or (execution.workers or 0) > 1)
        self.may_grow = execution.workers is None
        self._began: float | None = None

    def suffices(self, items: int) -> bool:
        """Tell whether a run of so many items begins here."""
        self._outgrown |= self.may_grow and items > MANY_ITEMS and _several_cores()
        return not self._outgrown

    def outgrown(self, backlog: Backlog[Any]) -> bool:
        """Tell whether the job has turned out to be worth a cluster."""
        if self.may_grow and self._began and time.monotonic() - self._began > CLUSTER_SECONDS:
            long = len(backlog) > 1 and backlog.seconds_left() > CLUSTER_SECONDS
            self._outgrown |= long and _several_cores()
        return self._outgrown

    def pool(self, assignment: Assignment, storage: SharedStorage) -> SinglePool:
        self._limit = processes.memory_limit(self._execution) or _machine_bytes()
        self._began = self._began or time.monotonic()
        with self._lock:
            pool = self._pools[assignment.name] = SinglePool(self, assignment, storage)
        return pool

    def channel(self) -> _Channel:
        """Return the way to the worker, and start one if there is none."""
        with self._lock:
            if self._channel is None:
                start = _start_thread if self._execution.workers == 0 else _start_process
                self._channel, self._answered = start(), False
                threading.Thread(target=self._listen, args=[self._channel], daemon=True).start()
            return self._channel

    def watch_memory(self) -> None:
        """End the worker if it has passed its limit."""
        if pid := self._channel and self._channel.pid:
            with suppress(psutil.Error):
                if (process := psutil.Process(pid)).memory_info().rss > _MEMORY_SHARE * self._limit:
                    process.kill()

    def forget(self, run: str) -> None:
        with self._lock:
            self._pools.pop(run, None)

    def close(self) -> None:
        """End the worker. It holds nothing worth saving."""
        with self._lock:
            channel, self._channel = self._channel, None
        if channel:
            channel.close()

    def _listen(self, channel: _Channel) -> None:
        for kind, run, value in channel:
            self._answered = True
            if pool := self._pools.get(run):
                pool.receive(kind, value)
        with self._lock:
            lost, answered, pools = self._channel is channel, self._answered, list(self._pools.values())
            if lost:
                self._channel = None
        if lost:
            channel.close()
            for pool in pools:
                if answered:
                    pool.later(pool.lose, channel, time.monotonic())
                else:
                    pool.fail(processes.cannot_start())


class SinglePool(Pool):
    """One run on the single worker."""

    def __init__(self, worker: SingleWorker, assignment: Assignment, storage: SharedStorage) -> None:
        super().__init__()
        self._worker, self._assignment, self._storage = worker, assignment, storage
        self._answers: list[str | None] = []  # to an offer of the run: None, or why the worker refuses
        self._channel: _Channel | None = None  # that of the process which has the run, and all its shards
        if worker.may_grow:
            self.longest_shard = CLUSTER_SECONDS / 2

    def start(self) -> None:
        if refusal := self._storage.prove(self._offer):
            raise ClusterError(f"The worker cannot run this job: {refusal}")

    def _offer(self, landmarks: list[Landmark]) -> str | None:
        self._channel = self._worker.channel()
        self._channel.send("assign", self._assignment.name, (self._assignment, landmarks))
        while self._channel and not self._answers:
            self.wait()
        return self._answers.pop() if self._answers else "it ended as it was given the job."

    def threads_for(self, items: int) -> int:
        return 1

    @property
    def ready_threads(self) -> int:
        return 1

    def outgrown(self, backlog: Backlog[Any]) -> bool:
        return self._worker.outgrown(backlog)

    def submit(self, shard: Shard, priority: int) -> None:
        if self._channel is None:
            self.start()
        assert self._channel is not None
        shard.key = secrets.token_hex(8)
        self.shards[shard.key] = shard
        self._channel.send("shard", self._assignment.name, shard)

    def wait(self) -> News:
        self._worker.watch_memory()
        return self.next_news(_POLL_SECONDS) or []

    def close(self, seconds: float) -> None:
        self._worker.forget(self._assignment.name)
        self.fail("The job has been stopped.")
        if self._channel and not self.shards:
            self._channel.send("dismiss", self._assignment.name)
        elif self._channel:  # the worker may be stuck, and then a full pipe would hold the caller up
            request = ("dismiss", self._assignment.name)
            threading.Thread(target=self._channel.send, args=request, daemon=True).start()

    def receive(self, kind: str, value: bytes) -> None:
        """Take a message from the worker."""
        if kind == "event":
            self.hear(pickle.loads(value))
        elif kind == "answer":
            self.later(self._answers.append, pickle.loads(value))
        elif kind == "fault":
            self.fail(f"The worker cannot run this job: {pickle.loads(value)}")
        else:
            when = time.monotonic()
            self.later(lambda: self.ended(*pickle.loads(value), when))  # type: ignore[call-arg]

    def lose(self, channel: _Channel, when: float) -> News:
        """Give up the shards of a worker that has died."""
        if channel is not self._channel:
            return []
        self._channel = None
        if self.shards:
            log.warning("The worker was lost. Its work is done again.")
        return [news for key in list(self.shards) for news in self.ended(key, None, when)]


class _Server:
    """The worker's side. Each shard has a thread, and one of them computes at a time."""

    def __init__(self, channel: _Channel) -> None:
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
            if not os.environ.get(processes.DEBUG_VARIABLE):
                os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            for logger in logging.root.manager.loggerDict.values():
                if isinstance(logger, logging.Logger) and logger.name.startswith("coremark"):
                    logger.handlers.clear()  # the driver shows the records that it is sent
            _serve_process(_Channel(*theirs))
        finally:
            os._exit(1)
    for file in theirs:
        file.close()

    def end() -> None:
        atexit.unregister(end)
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)

    atexit.register(end)
    _spare.append(channel := _Channel(*ours, end))
    channel.pid = pid


def _start_process() -> _Channel:
    if _spare:
        return _spare.pop()
    process = processes.start_module(__name__)
    assert process.stdin is not None and process.stdout is not None

    def end() -> None:
        process.kill()
        process.wait()

    channel = _Channel(process.stdout, process.stdin, end)
    channel.pid = process.pid
    return channel


def _start_thread() -> _Channel:
    ours, theirs = _pipes()
    server = _Server(channel := _Channel(*theirs))

    def serve() -> None:
        server.serve()
        for shard in server.threads:  # each stops at its next heartbeat
            shard.join()
        channel.close()

    thread = threading.Thread(target=serve, name="coremark-worker", daemon=True)
    thread.start()
    return _Channel(*ours, lambda: thread.join(CLOSE_SECONDS))


def _pipes() -> tuple[tuple[IO[bytes], IO[bytes]], tuple[IO[bytes], IO[bytes]]]:
    """Return the incoming and the outgoing file of each side."""
    up, down = os.pipe(), os.pipe()
    return (open(up[0], "rb"), open(down[1], "wb")), (open(down[0], "rb"), open(up[1], "wb"))


def _serve_process(channel: _Channel) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the driver's
    os.dup2(2, 1)  # what a library prints must reach neither the pipe nor the command's own output
    if sys.platform == "linux":
        with suppress(AttributeError):  # only glibc has these settings: trimming, mapping, and arenas
            for setting, value in ((-1, processes.TRIM_BYTES), (-3, processes.MMAP_BYTES), (-8, 1)):
                ctypes.CDLL(None).mallopt(setting, value)
    _Server(channel).serve()
    os._exit(0)


def _several_cores() -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores or 1) > 1


def _machine_bytes() -> int:
    """Return this machine's memory, or that of the container."""
    memory = int(psutil.virtual_memory().total)
    with suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as limit:
        return min(memory, int(limit.read()))
    return memory


if __name__ == "__main__":
    _serve_process(_Channel(sys.stdin.buffer, os.fdopen(os.dup(1), "wb")))
