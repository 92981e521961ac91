"""Keep every worker busy with a bounded number of shards, and narrow a failure down to its item."""

from __future__ import annotations

import logging
import queue
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from coremark_pipelines.errors import ClusterError
from coremark_pipelines.progress import Progress
from coremark_pipelines.runner.backlog import SHARD_SECONDS, Backlog, Report, Shard
from coremark_pipelines.storage.downloads import Download

NO_WORKERS_SECONDS = 600.0  # how long a job waits for a cluster without workers: queues can be slow
_NOTICE_SECONDS = 10.0  # when it says that it is waiting
_LONG_SHARDS = 4  # a job is long while each thread has this many full shards ahead of it
_SPLIT = 16  # a failed shard is retried in this many pieces
_OVERRUN_SECONDS = 2.0  # a shard may take twice its estimate and this much, before it hands items back

Item = TypeVar("Item")
Result = TypeVar("Result")
News = list[tuple[Shard, Report | None]]  # no report: the shard's worker was lost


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


class Pool(ABC):
    """The workers of one run. Events arrive in other threads, and `wait` handles them in the caller's."""

    longest_shard = float("inf")  # seconds

    def __init__(self) -> None:
        self.shards: dict[str, Shard] = {}  # by key: those that have been submitted and have not ended
        self._events: queue.SimpleQueue[Callable[[], News | None]] = queue.SimpleQueue()

    @abstractmethod
    def start(self) -> None:
        """Give the run to the workers."""

    @abstractmethod
    def threads_for(self, items: int) -> int:
        """Return how many threads there will be, now that so many items are left."""

    @property
    @abstractmethod
    def ready_threads(self) -> int:
        """The threads of the workers that have the run."""

    @abstractmethod
    def submit(self, shard: Shard, priority: int) -> None:
        """Give a shard its key, and have it run."""

    @abstractmethod
    def wait(self) -> News:
        """Wait for one event, and return what it says of the shards."""

    @abstractmethod
    def close(self, seconds: float) -> None:
        """Stop what is running and take the key back from the workers, waiting so long for them at most."""

    @property
    def has_workers(self) -> bool:
        """Whether there is any worker, even one that does not have the run yet."""
        return True

    def outgrown(self, backlog: Backlog[Any]) -> bool:
        """Tell whether the rest of the backlog should go to a larger pool."""
        return False

    def hear(self, event: Sequence[Any]) -> None:
        """Take an event that a running shard has sent."""
        kind, subject, *details = event
        if kind == "log":
            logging.getLogger(subject).log(details[0], "%s", details[1])
        else:
            self.later(self._shard_changed, subject, kind, time.monotonic(), *details)

    def later(self, handler: Callable[..., News | None], *arguments: object) -> None:
        """Have `wait` make a call."""
        self._events.put(partial(handler, *arguments))

    def fail(self, message: str) -> None:
        """Have `wait` stop the job."""

        def stop() -> None:
            raise ClusterError(message)

        self.later(stop)

    def next_news(self, seconds: float) -> News | None:
        """Handle the next event, or return None if none comes in time."""
        try:
            handler = self._events.get(timeout=seconds)
        except queue.Empty:
            return None
        return handler() or []

    def ended(self, key: str, report: Report | None, when: float) -> News:
        """Return the news of a shard's end, unless it has been told before."""
        if (shard := self.shards.pop(key, None)) is None:
            return []
        shard.ended = when
        return [(shard, report)]

    def _shard_changed(self, key: str, kind: str, when: float, taken: int = 0, seconds: float = 0.0) -> News:
        if key not in self.shards:
            return []
        if kind == "began":
            self.shards[key].began = when
            return []
        return [(self.shards[key], Report(taken, seconds, storing=True))]


@dataclass
class Dispatcher:
    """One run of a task over a backlog."""

    backlog: Backlog[Any]
    reads: Callable[[Any], Download | None] | None
    priority: int
    timeout: float
    remote: bool  # the job works on an object store
    progress: Progress

    def __post_init__(self) -> None:
        self._retries: deque[Shard] = deque()
        self._failed_groups: dict[Hashable, str] = {}
        self._outcomes: deque[Done[Any, Any] | Failed[Any]] = deque()
        self._no_workers_since: float | None = None
        self._said_waiting = False

    @property
    def waiting(self) -> int:
        """The items in sight, and the retries, that no worker has been given."""
        return len(self.backlog) + len(self._retries)

    def run_on(self, pool: Pool) -> Iterator[Done[Any, Any] | Failed[Any]]:
        """Yield outcomes until nothing is left, or the pool is outgrown and has ended its shards."""
        self.pool = pool
        self._submit_more()
        yield from self._drain()
        while pool.shards or (self.waiting and not pool.outgrown(self.backlog)):
            for shard, report in self.pool.wait():
                self._settle(shard, report)
            yield from self._drain()  # first, because the caller may push the work that follows
            self._submit_more()
            yield from self._drain()
            self._expect_workers()

    def _drain(self) -> Iterator[Done[Any, Any] | Failed[Any]]:
        while self._outcomes:
            yield self._outcomes.popleft()

    def _submit_more(self) -> None:
        """Give each thread a shard. In a long job, keep as many again waiting in the scheduler.

        An adaptive cluster grows when it sees tasks wait, so a cluster without workers is given one too.
        """
        if self.pool.outgrown(self.backlog):
            return
        threads = max(1, self.pool.threads_for(self.waiting + len(self.pool.shards)))
        depth = 2 if self.backlog.seconds_left() > _LONG_SHARDS * SHARD_SECONDS * threads else 1
        room = depth * self.pool.ready_threads if self.pool.has_workers else 1
        room -= sum(not shard.storing for shard in self.pool.shards.values())
        while room > 0 and (self._retries or self.backlog):
            seconds = min(self.backlog.shard_seconds(threads, remote=self.remote), self.pool.longest_shard)
            gradually = threads > 1 or not self.remote  # on a remote store, each shard costs some requests
            shard = (
                self._retries.popleft()
                if self._retries
                else Shard(self.backlog.take(seconds, gradually=gradually))
            )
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
