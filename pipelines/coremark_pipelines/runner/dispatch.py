"""Keep every worker busy with a bounded number of shards, and narrow a failure down to its item."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from coremark_pipelines.errors import ClusterError
from coremark_pipelines.progress import Progress
from coremark_pipelines.runner.backlog import SHARD_SECONDS, Backlog, Report, Shard
from coremark_pipelines.storage.downloads import Download

if TYPE_CHECKING:
    from coremark_pipelines.runner.pool import WorkerPool

NO_WORKERS_SECONDS = 600.0  # how long a job waits for a cluster without workers: queues can be slow
_NOTICE_SECONDS = 10.0  # when it says that it is waiting
_LONG_SHARDS = 4  # a job is long while each thread has this many full shards ahead of it
_SPLIT = 16  # a failed shard is retried in this many pieces
_OVERRUN_SECONDS = 2.0  # a shard may take twice its estimate and this much, before it hands items back

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Done(Generic[Item, Result]):
    """A shard's items, and what the task returned for them."""

    items: list[Item]
    result: Result


@dataclass(frozen=True)
class Failed(Generic[Item]):
    """An item that raised, or that crashed or hung its worker, even when run alone."""

    item: Item
    reason: str


@dataclass
class Dispatcher:
    """One run of a task over a backlog."""

    pool: WorkerPool
    backlog: Backlog[Any]
    reads: Callable[[Any], Download | None] | None
    priority: int
    timeout: float
    remote: bool  # the job works on an object store
    progress: Progress
    grow: Callable[[int], int]  # is told of the items left, and returns how many local workers there will be

    def __post_init__(self) -> None:
        self._retries: deque[Shard] = deque()
        self._failed_groups: dict[Hashable, str] = {}
        self._outcomes: deque[Done[Any, Any] | Failed[Any]] = deque()
        self._no_workers_since: float | None = None
        self._said_waiting = False

    def __iter__(self) -> Iterator[Done[Any, Any] | Failed[Any]]:
        self._submit_more()
        while self._unfinished():
            for shard, report in self.pool.wait():
                self._settle(shard, report)
            yield from self._drain()  # first, because the caller may push the work that follows
            self._submit_more()
            yield from self._drain()
            self._expect_workers()

    def _drain(self) -> Iterator[Done[Any, Any] | Failed[Any]]:
        while self._outcomes:
            yield self._outcomes.popleft()

    def _unfinished(self) -> int:
        return len(self.backlog) + len(self._retries) + len(self.pool.shards)

    def _submit_more(self) -> None:
        """Give each thread a shard. In a long job, keep as many again waiting in the scheduler.

        An adaptive cluster grows when it sees tasks wait, so a cluster without workers is given one too.
        """
        threads = max(1, sum(self.pool.threads.values()), self.grow(self._unfinished()))
        depth = 2 if self.backlog.seconds_left() > _LONG_SHARDS * SHARD_SECONDS * threads else 1
        room = depth * self.pool.ready_threads if self.pool.threads else 1
        room -= sum(not shard.storing for shard in self.pool.shards)
        while room > 0 and (self._retries or self.backlog):
            seconds = self.backlog.shard_seconds(threads, remote=self.remote)
            shard = self._retries.popleft() if self._retries else Shard(self.backlog.take(seconds))
            if self._failed_groups and (group := self.backlog.group):
                reasons = [(item, self._failed_groups.get(group(item))) for item in shard.items]
                self._outcomes.extend(Failed(item, reason) for item, reason in reasons if reason is not None)
                shard.items = [item for item, reason in reasons if reason is None]
            if shard.items:
                shard.seconds = 2 * seconds + _OVERRUN_SECONDS
                shard.files = [*map(self.reads, shard.items)] if self.reads else ()
                self.pool.submit(shard, self.priority)
                room -= 1

    def _settle(self, shard: Shard, report: Report | None) -> None:
        if report and report.fatal:
            raise report.fatal
        if report and report.failure is None:
            if not shard.storing:
                self.backlog.record(shard.items[: report.taken], report.seconds)
            shard.storing = report.storing
            if not report.storing:
                self.backlog.push(shard.items[report.taken :])
                self._outcomes.append(Done(shard.items[: report.taken], report.result))
        elif shard.isolated and (reason := report.failure if report else self._cause_of_death(shard)):
            self._outcomes.append(Failed(shard.items[0], reason))
            if self.backlog.group:
                self._failed_groups[self.backlog.group(shard.items[0])] = reason
        else:
            size = -(-len(shard.items) // _SPLIT)
            pieces = (shard.items[start : start + size] for start in range(0, len(shard.items), size))
            self._retries.extend(Shard(items, isolated=len(items) == 1) for items in pieces)

    def _cause_of_death(self, shard: Shard) -> str | None:
        if shard.began is None:  # it was still waiting for its turn
            return None
        if (shard.ended or time.monotonic()) - shard.began >= self.timeout:
            return f"it hung its worker: a page took over {self.timeout:g} s (see --timeout)"
        return "it crashed its worker, or used up the worker's memory (see --memory-limit)"

    def _expect_workers(self) -> None:
        if self.pool.ready_threads:
            self._no_workers_since, self._said_waiting = None, False
            return
        self._no_workers_since = self._no_workers_since or time.monotonic()
        waited = time.monotonic() - self._no_workers_since
        if waited > NO_WORKERS_SECONDS:
            raise ClusterError(
                f"The cluster has had no worker at work for {waited:.0f} s. Start some, or read their logs."
            )
        if waited > _NOTICE_SECONDS and not self._said_waiting:
            self.progress.note("Waiting for workers to join the cluster.")
            self._said_waiting = True
