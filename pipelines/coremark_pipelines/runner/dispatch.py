"""Keep every worker busy with a bounded number of shards, and narrow a failure down to its item."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from coremark_pipelines.errors import ClusterError
from coremark_pipelines.progress import Progress
from coremark_pipelines.runner.backlog import SHARD_SECONDS, Backlog, Shard
from coremark_pipelines.runner.worker import Report

if TYPE_CHECKING:
    from coremark_pipelines.runner.crew import Crew, Member

NO_WORKERS_SECONDS = 600.0  # how long a job waits for a cluster without workers: queues can be slow
_NOTICE_SECONDS = 10.0  # when it says that it is waiting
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


class Dispatcher:
    """One run of a task over a backlog."""

    def __init__(
        self,
        crew: Crew,
        backlog: Backlog[Any],
        timeout: float,
        progress: Progress,
        grow: Callable[[int], None],
    ) -> None:
        self._crew, self._backlog, self._timeout = crew, backlog, timeout
        self._progress, self._grow = progress, grow
        self._retries: deque[Shard] = deque()
        self._trials: deque[Shard] = deque()
        self._condemned: dict[Hashable, str] = {}
        self._outcomes: deque[Done[Any, Any] | Failed[Any]] = deque()
        self._deserted_since: float | None = None
        self._said_waiting = False

    def __iter__(self) -> Iterator[Done[Any, Any] | Failed[Any]]:
        while self._unfinished():
            for shard, report in self._crew.wait():
                self._settle(shard, report)
            yield from self._drain()  # first, because the caller may push the work that follows
            self._hand_out()
            yield from self._drain()
            self._expect_workers()

    def _drain(self) -> Iterator[Done[Any, Any] | Failed[Any]]:
        while self._outcomes:
            yield self._outcomes.popleft()

    def _unfinished(self) -> int:
        running = sum(len(member.shards) for member in self._crew.members)
        return len(self._backlog) + len(self._retries) + len(self._trials) + running

    def _hand_out(self) -> None:
        self._grow(self._unfinished())
        members = [member for member in self._crew.members if member.briefed and member.paused_since is None]
        threads = sum(member.threads for member in self._crew.members)
        members = [member for member in members if not any(shard.on_trial for shard in member.shards)]
        members.sort(key=lambda member: len(member.shards))
        # One worker is left to run dry for each item that awaits its trial.
        reserved, members = members[: len(self._trials)], members[len(self._trials) :]
        for member in reserved:
            if not member.shards:
                self._send(member, self._trials.popleft(), SHARD_SECONDS)
        for depth in (1, 2):
            for member in members:
                while len(member.shards) < depth * member.threads and (self._retries or self._backlog):
                    seconds = self._backlog.shard_seconds(threads)
                    if depth > 1 and seconds < SHARD_SECONDS:  # near the end, a queue only makes a straggler
                        return
                    shard = self._retries.popleft() if self._retries else Shard(self._backlog.take(threads))
                    self._send(member, shard, 2 * seconds + _OVERRUN_SECONDS)

    def _send(self, member: Member, shard: Shard, seconds: float) -> None:
        if self._condemned and (group := self._backlog.group):
            doomed = [item for item in shard.items if group(item) in self._condemned]
            self._outcomes.extend(Failed(item, self._condemned[group(item)]) for item in doomed)
            shard.items = [item for item in shard.items if group(item) not in self._condemned]
            if shard.on_trial and member.shards:
                self._trials.append(shard)
                return
        if shard.items:
            self._crew.send(member, shard, seconds)

    def _settle(self, shard: Shard, report: Report | None) -> None:
        if report and report.fatal:
            raise report.fatal
        if report and report.failure is None:
            done = shard.items[: report.taken]
            self._backlog.record(done, report.seconds)
            self._backlog.push(shard.items[report.taken :])
            self._outcomes.append(Done(done, report.result))
        elif shard.on_trial:
            reason = report.failure if report and report.failure else self._cause_of_death(shard)
            self._outcomes.append(Failed(shard.items[0], reason))
            if self._backlog.group:
                self._condemned[self._backlog.group(shard.items[0])] = reason
        else:
            size = -(-len(shard.items) // _SPLIT)
            for start in range(0, len(shard.items), size):
                piece = Shard(shard.items[start : start + size], retried=True)
                (self._trials if piece.on_trial else self._retries).append(piece)

    def _cause_of_death(self, shard: Shard) -> str:
        if time.monotonic() - shard.since >= self._timeout:
            return f"it hung its worker: a page took over {self._timeout:g} s (see --timeout)"
        return "it crashed its worker, or used up the worker's memory (see --memory-limit)"

    def _expect_workers(self) -> None:
        if any(member.briefed for member in self._crew.members):
            self._deserted_since, self._said_waiting = None, False
            return
        self._deserted_since = self._deserted_since or time.monotonic()
        waited = time.monotonic() - self._deserted_since
        if waited > NO_WORKERS_SECONDS:
            raise ClusterError(
                f"The cluster has had no worker at work for {waited:.0f} s. Start some, or read their logs."
            )
        if waited > _NOTICE_SECONDS and not self._said_waiting:
            self._progress.note("Waiting for workers to join the cluster.")
            self._said_waiting = True
