"""The driver's side of a small job's one worker, which needs no cluster.

A decoder that crashes or hangs takes its process with it, so the worker is still a process of its own.
"""

from __future__ import annotations

import logging
import os
import pickle
import secrets
import threading
import time
from contextlib import suppress
from typing import Any

import psutil

from coremark_pipelines.errors import ClusterError
from coremark_pipelines.runner import processes
from coremark_pipelines.runner.backlog import Backlog, Shard
from coremark_pipelines.runner.dispatch import News, Pool
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.pipe_worker import Channel, start_process, start_thread
from coremark_pipelines.runner.shared_storage import Landmark, SharedStorage
from coremark_pipelines.runner.worker import Assignment

log = logging.getLogger(__name__)

# About what it takes to start a cluster. A job starts one when it has worked this long and has as much again
# ahead of it, so a short job never pays for one, and a long job loses little by having waited.
CLUSTER_SECONDS = 4.0
_POLL_SECONDS = 0.1  # between looks at the worker's memory
_MEMORY_SHARE = 0.95  # of its limit, at which a worker is ended, as Dask does


class SingleWorker:
    """The driver's side of the worker, which all the runs of a job share. It is replaced when it dies."""

    def __init__(self, execution: Execution) -> None:
        self._execution, self._lock = execution, threading.RLock()
        self._channel: Channel | None = None
        self._pools: dict[str, SinglePool] = {}
        self._outgrown = bool(execution.client or execution.scheduler or (execution.workers or 0) > 1)
        self.may_grow = execution.workers is None
        self._began: float | None = None

    @property
    def suffices(self) -> bool:
        """Whether a new run begins here."""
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

    def channel(self) -> Channel:
        """Return the way to the worker, and start one if there is none."""
        with self._lock:
            if self._channel is None:
                start = start_thread if self._execution.workers == 0 else start_process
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

    def _listen(self, channel: Channel) -> None:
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
        self._channel: Channel | None = None  # that of the process which has the run, and all its shards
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

    def lose(self, channel: Channel, when: float) -> News:
        """Give up the shards of a worker that has died."""
        if channel is not self._channel:
            return []
        self._channel = None
        if self.shards:
            log.warning("The worker was lost. Its work is done again.")
        return [news for key in list(self.shards) for news in self.ended(key, None, when)]


def _several_cores() -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores or 1) > 1


def _machine_bytes() -> int:
    """Return this machine's memory, or that of the container."""
    memory = int(psutil.virtual_memory().total)
    with suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as limit:
        return min(memory, int(limit.read()))
    return memory
