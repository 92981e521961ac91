"""The driver's side of one run on Dask: it checks each worker, submits shards, and hears how they end.

The scheduler decides which worker runs a shard, so work flows to any worker that joins.
"""

from __future__ import annotations

import importlib.metadata
import logging
import queue
import secrets
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import suppress
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker

from coremark_pipelines.errors import ClusterError, describe
from coremark_pipelines.runner import shards
from coremark_pipelines.runner.backlog import Report, Shard
from coremark_pipelines.runner.scheduler_plugin import RunPlugin
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.threads import in_background

log = logging.getLogger(__name__)

QUIET_SECONDS = 10.0  # after this long without an event, the scheduler is asked whether all is well
SCHEDULER_SECONDS = 60.0  # a scheduler that does not answer in this time is lost
_ATTEMPTS = 3  # to give the job to a worker that stays in the cluster

News = list[tuple[Shard, Report | None]]  # no report: the shard's worker was lost


class WorkerPool:
    """The workers of one run. Events arrive in Dask's threads, and `wait` handles them in the caller's."""

    def __init__(
        self,
        client: Client,
        assignment: shards.Assignment,
        needs: Sequence[Location],
        admit: Callable[[str], None],
    ) -> None:
        self._client, self._assignment, self._needs, self._admit = client, assignment, needs, admit
        self._events: queue.SimpleQueue[Callable[[], News | None]] = queue.SimpleQueue()
        self._futures: dict[str, tuple[Shard, Future[Report]]] = {}
        self._checks: dict[str, futures.Future[str | None]] = {}  # by worker, like the next two
        self._failed_checks: Counter[str] = Counter()
        self.threads: dict[str, int] = {}  # of the workers that take tasks
        self._last_lost = ""

    def start(self) -> None:
        name = self._assignment.name
        self._ask(self._client.subscribe_topic, name, self._hear)
        self._ask(self._client.register_plugin, RunPlugin(name, self._client.id))
        self._list_workers()

    @property
    def shards(self) -> list[Shard]:
        """Those that have been submitted and have not ended."""
        return [shard for shard, _ in self._futures.values()]

    @property
    def ready_threads(self) -> int:
        """The threads of the workers that have the job."""
        ready = (address for address, check in self._checks.items() if check.done() and not check.exception())
        return sum(self.threads.get(address, 0) for address in ready if not self._checks[address].result())

    def submit(self, shard: Shard, priority: int) -> None:
        name, task = self._assignment.name, self._assignment.task
        shard.key = f"{getattr(task, '__name__', 'task').strip('_')}-{name[-16:]}{secrets.token_hex(8)}"
        # A partial keeps Dask from searching the items for futures, and from showing them.
        call = partial(shards.run_shard, name, shard)
        future = self._ask(self._client.submit, call, key=shard.key, priority=priority, retries=1, pure=False)
        self._futures[shard.key] = shard, future
        self._watch(future)

    def wait(self) -> News:
        """Wait for one event, and return what it says of the shards."""
        try:
            return self._events.get(timeout=QUIET_SECONDS)() or []
        except queue.Empty:
            self._list_workers()
            return []

    def close(self, seconds: float) -> None:
        """Stop what is running and take the key back from the workers, waiting so long for them at most."""
        name, client, checks = self._assignment.name, self._client, list(self._checks.values())

        def ended() -> None:
            raise ClusterError("The job has been stopped.")

        def dismiss() -> None:
            for _ in range(1 if all(check.done() for check in checks) else 2):
                client.run(shards.dismiss, name, on_error="ignore")
                futures.wait(checks)
            client.subscribe_topic(name, id)  # a client keeps its handlers for good, and ours has the key
            client.unsubscribe_topic(name)
            client.unregister_scheduler_plugin(name)

        self._events.put(ended)
        for _, future in list(self._futures.values()):
            future.release()
        futures.wait([in_background(dismiss)], seconds)

    def _hear(self, event: tuple[float, Sequence[Any]]) -> None:
        kind, subject, *details = event[1]
        if kind == "log":
            logging.getLogger(subject).log(details[0], "%s", details[1])
        elif kind == "threads":
            self._later(self._threads_changed, subject, *details)
        else:
            self._later(self._shard_changed, subject, kind, time.monotonic(), *details)

    def _later(self, handler: Callable[..., News | None], *arguments: object) -> None:
        self._events.put(partial(handler, *arguments))

    def _shard_changed(self, key: str, kind: str, when: float, taken: int = 0, seconds: float = 0.0) -> News:
        if key not in self._futures:
            return []
        if kind == "began":
            self._futures[key][0].began = when
            return []
        if kind == "stuck":
            return [(self._futures.pop(key)[0], None)]
        return [(self._futures[key][0], Report(taken, seconds, storing=True))]

    def _watch(self, future: Future[Report]) -> None:
        future.add_done_callback(lambda done: self._later(self._ended, done.key, time.monotonic()))

    def _ended(self, key: str, when: float) -> News:
        if key not in self._futures:
            return []
        shard, future = self._futures[key]
        report: Report | None = None
        try:
            report = future.result(QUIET_SECONDS)
        except TimeoutError:  # the result was lost with its worker, and Dask is making it again
            self._watch(future)
            return []
        except KilledWorker as error:
            if (address := error.last_worker.address) != self._last_lost:
                log.warning("The worker at %s was lost. Its work is done again.", address)
            self._last_lost = address
        except (Exception, futures.CancelledError) as error:  # the cluster's fault, if either of these raises
            self._list_workers()
            for address, check in list(self._checks.items()):
                futures.wait([check], SCHEDULER_SECONDS)
                self._checked(address, check)
            report = None if future.cancelled() else Report(failure=describe(error))
        self._futures.pop(key)[1].release()
        shard.ended = when
        return [(shard, report)]

    def _list_workers(self) -> None:
        running = getattr(self._client.scheduler, "ncores_running", None)  # a closed client has no scheduler
        for address, threads in self._ask(
            self._client.sync, running, callback_timeout=SCHEDULER_SECONDS
        ).items():
            self._threads_changed(address, threads)

    def _threads_changed(self, address: str, threads: int) -> None:
        """Check a worker that is new, and forget one that takes no more tasks."""
        if not threads:
            self.threads.pop(address, None)
            self._checks.pop(address, None)
        elif address not in self._checks:
            self._admit(address)
            self.threads[address] = threads
            check = self._checks[address] = in_background(partial(self._check, address))
            check.add_done_callback(partial(self._later, self._checked, address))

    def _check(self, address: str) -> str | None:
        """Check a worker's version with nothing but the standard library, and then give it the job."""
        ours, ask = importlib.metadata.version("coremark"), partial(self._client.run, workers=[address])
        theirs = "not installed"
        with suppress(ImportError):
            theirs = ask(importlib.metadata.version, "coremark")[address]
        if theirs != ours:
            return (
                f"has another version of CoreMark ({theirs}; this is {ours}). "
                "Install the same version everywhere."
            )
        refusal = ask(shards.assign, self._assignment, self._needs)[address]
        return refusal and f"cannot run this job: {refusal}"

    def _checked(self, address: str, check: futures.Future[str | None]) -> None:
        if self._checks.get(address) is not check or not check.done():
            return
        if error := check.exception():  # most often the worker has just died; if not, it is asked again
            self._failed_checks[address] += 1
            if self._failed_checks[address] >= _ATTEMPTS:
                raise ClusterError(f"The worker at {address} cannot run this job: {describe(error)}")
            del self._checks[address]
            self._threads_changed(address, self.threads[address])
        elif refusal := check.result():
            raise ClusterError(f"The worker at {address} {refusal}")

    def _ask(self, call: Callable[..., Any], *arguments: object, **options: object) -> Any:
        """Make a call that needs the scheduler."""
        try:
            if self._client.status == "running":
                return call(*arguments, **options)
        except ImportError as error:
            raise ClusterError(f"Install this version of CoreMark for the scheduler too: {error}.") from None
        except (OSError, RuntimeError, AttributeError, futures.CancelledError):
            pass
        raise ClusterError(
            "The connection to the scheduler was lost. What is finished is kept: "
            "run the same command again when the cluster is back."
        )
