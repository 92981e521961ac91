"""The workers of one run: who is there, who has been checked, and what each is doing.

Shards are pinned to workers. Left to itself, Dask would run a shard that kills its worker three more
times, and could hand one to a worker that joined late and was never checked.
"""

from __future__ import annotations

import importlib.metadata
import queue
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from distributed import Client

from coremark_pipelines.errors import ClusterError, describe
from coremark_pipelines.runner import worker
from coremark_pipelines.runner.backlog import Shard
from coremark_pipelines.runner.cluster import CLOSE_SECONDS
from coremark_pipelines.runner.worker import Assignment, Report

ROLL_CALL_SECONDS = 0.25  # how often the scheduler is asked who is there
SCHEDULER_SECONDS = 60.0  # a scheduler that is silent for this long is lost
PAUSED_SECONDS = 60.0  # a worker that Dask has paused for this long, for want of memory, is lost
_BRIEFINGS = 3  # failures to brief a worker that stays in the cluster, before the job gives up


@dataclass(eq=False)
class Member:
    """One worker."""

    address: str
    threads: int
    briefed: bool = False
    paused_since: float | None = None
    last_used: float = field(default_factory=time.monotonic)
    shards: list[Shard] = field(default_factory=list)


Ending = tuple[Shard, Report | None]  # no report: the worker was lost


class Crew:
    """Checks and briefs each worker that joins, sends out shards, and tells how they end."""

    def __init__(self, client: Client, assignment: Assignment, admit: Callable[[str], None]) -> None:
        self._client, self._assignment, self._admit = client, assignment, admit
        self._run = secrets.token_hex(8)
        self._members: dict[str, Member] = {}
        self._events: queue.SimpleQueue[Callable[[], list[Ending]]] = queue.SimpleQueue()
        self._failed_briefings: dict[str, int] = {}
        self._next_roll_call = 0.0
        self._dismissed = False

    @property
    def members(self) -> list[Member]:
        return list(self._members.values())

    def send(self, member: Member, shard: Shard, seconds: float) -> None:
        """Start a shard on a worker."""
        # A partial keeps Dask from searching the items for futures, and from showing them.
        call = partial(worker.run_shard, self._run, shard.items, seconds)
        key = f"coremark-{secrets.token_hex(16)}"
        try:
            future = self._client.submit(call, key=key, workers=[member.address], pure=False)
        except Exception as error:
            raise self._scheduler_lost() from error
        shard.future, shard.since = future, time.monotonic()
        member.shards.append(shard)
        future.add_done_callback(lambda _: self._later(future.result, partial(self._ended, member, shard)))

    def wait(self) -> list[Ending]:
        """Wait a moment, and return the shards that have ended."""
        if time.monotonic() >= self._next_roll_call:
            self._next_roll_call = time.monotonic() + ROLL_CALL_SECONDS
            return self._roll_call()
        try:
            return self._events.get(timeout=ROLL_CALL_SECONDS)()
        except queue.Empty:
            return []

    def dismiss(self) -> None:
        """Stop what is running, and take the key back from the workers."""
        if self._dismissed:
            return
        self._dismissed = True
        with suppress(Exception):
            for member in self.members:
                self._drop(member)
            ask = partial(self._client.run, worker.dismiss, self._run, on_error="ignore")
            self._later(ask, lambda _: []).join(CLOSE_SECONDS)

    def _roll_call(self) -> list[Ending]:
        try:
            scheduler = self._client.scheduler
            assert scheduler is not None and self._client.status == "running"
            present = self._client.sync(scheduler.ncores, callback_timeout=SCHEDULER_SECONDS)
            running = self._client.sync(scheduler.ncores_running, callback_timeout=SCHEDULER_SECONDS)
        except Exception:
            raise self._scheduler_lost() from None
        endings, now = [], time.monotonic()
        for member in self.members:
            member.paused_since = None if member.address in running else member.paused_since or now
            lost = member.address not in present or now - (member.paused_since or now) > PAUSED_SECONDS
            # One that may soon forget the run is dropped too, and briefed again just below.
            if lost or (not member.shards and now - member.last_used > worker.IDLE_SECONDS / 2):
                endings += self._drop(member)
        for address in running.keys() - self._members.keys():
            self._admit(address)
            member = self._members[address] = Member(address, running[address])
            self._later(partial(self._brief, address), partial(self._briefed, member))
        return endings

    def _brief(self, address: str) -> Exception | None:
        """Check a worker's version with nothing but the standard library, then send it the assignment."""
        ours = importlib.metadata.version("coremark")
        ask = partial(self._client.run, workers=[address])
        try:
            theirs = ask(importlib.metadata.version, "coremark")[address]
        except ImportError:
            theirs = "not installed"
        if theirs != ours:
            return ClusterError(
                f"The worker at {address} has another version of CoreMark ({theirs}; this is {ours}). "
                "Install the same version everywhere."
            )
        refusal: Exception | None = ask(worker.assign, self._run, self._assignment)[address]
        return refusal and ClusterError(f"The worker at {address} cannot run this job: {refusal}")

    def _briefed(self, member: Member, outcome: object) -> list[Ending]:
        if isinstance(outcome, ClusterError):
            raise outcome
        if isinstance(outcome, BaseException):  # most often it has just died; if not, it is asked again
            failures = self._failed_briefings[member.address] = (
                self._failed_briefings.get(member.address, 0) + 1
            )
            if failures >= _BRIEFINGS:
                raise ClusterError(f"The worker at {member.address} cannot run this job: {describe(outcome)}")
            return self._drop(member)
        member.briefed = True
        return []

    def _ended(self, member: Member, shard: Shard, outcome: object) -> list[Ending]:
        if shard not in member.shards:  # it was given up with its worker
            return []
        if isinstance(outcome, Report) and outcome.unassigned:
            return self._drop(member)
        member.shards.remove(shard)
        shard.future, member.last_used = None, time.monotonic()
        for queued in member.shards[member.threads - 1 :]:
            queued.since = time.monotonic()
        if isinstance(outcome, Report):
            return [(shard, outcome)]
        return [(shard, None), *self._roll_call()]  # which raises if the scheduler has gone

    def _drop(self, member: Member) -> list[Ending]:
        if self._members.get(member.address) is member:
            del self._members[member.address]
        shards, member.shards = member.shards, []
        for shard in shards:
            if shard.future is not None:
                shard.future.release()
        return [(shard, None) for shard in shards]

    def _later(self, call: Callable[[], object], then: Callable[[object], list[Ending]]) -> threading.Thread:
        """Make a call that may never return, and have `wait` pass its result or exception to `then`."""

        def work() -> None:
            try:
                outcome = call()
            except BaseException as error:
                outcome = error
            self._events.put(partial(then, outcome))

        thread = threading.Thread(target=work, name="coremark-crew", daemon=True)
        thread.start()
        return thread

    def _scheduler_lost(self) -> ClusterError:
        return ClusterError(
            "The connection to the scheduler was lost. What is finished is kept: "
            "run the same command again when the cluster is back."
        )
