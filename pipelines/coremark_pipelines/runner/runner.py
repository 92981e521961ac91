"""The runner that every job uses."""

from __future__ import annotations

import logging
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any, Self, TypeVar

from coremark_pipelines.errors import ClusterError, CoreMarkError
from coremark_pipelines.progress import Progress
from coremark_pipelines.runner.backlog import Backlog
from coremark_pipelines.runner.dispatch import Dispatcher, Done, Failed
from coremark_pipelines.runner.execution import CLOSE_SECONDS, Execution
from coremark_pipelines.storage.downloads import Download
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.threads import in_background

if TYPE_CHECKING:
    from distributed import Client

    from coremark_pipelines.runner.local import OwnCluster
    from coremark_pipelines.runner.pool import WorkerPool

CALL_SECONDS = 1800.0  # the least timeout for a call of `map`, which is no page
_PACKAGES = ("coremark", "coremark_pipelines", "coremark_core")

Context = TypeVar("Context")
Item = TypeVar("Item")
Result = TypeVar("Result")


class Runner:
    """A job's use of a cluster, from any number of threads.

    Dask is not even imported until there is work, so an idle run is quick.
    """

    def __init__(self, execution: Execution, progress: Progress | None = None) -> None:
        self.execution, self.progress = execution, progress or Progress()
        self._stack, self._lock = ExitStack(), threading.RLock()
        self._client: Client | None = None
        self._own: OwnCluster | None = None
        self._pools: set[WorkerPool] = set()
        self._background: list[Future[Any]] = []
        self._stopping = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._stack:
            with self._lock:
                self._stopping = True
            for pool in list(self._pools):  # a caller that raises leaves the generator of `run` suspended
                self._close(pool)
            wait(self._background)
        self._client = self._own = None
        self._stopping = False

    def run(
        self,
        task: Callable[[Context, Iterator[Item]], Result],
        context: Context,
        items: Backlog[Item] | Iterable[Item],
        *,
        needs: Sequence[Location] = (),
        secret: bool = True,
        reads: Callable[[Item], Download | None] | None = None,
        prepare: Callable[[Context, bytes], object] | None = None,
        priority: int = 0,
        timeout: float | None = None,
    ) -> Iterator[Done[Item, Result] | Failed[Item]]:
        """Call `task(context, items of a shard)` on the workers, and yield an outcome for every item.

        The task is a module's function. It finishes each item that it draws, calls `heartbeat` between
        pages, and may be run again on the same items. A CoreMarkError that it raises stops the job.
        `context` goes once to each worker; if `secret`, only over a private connection. Each worker
        must be able to see the locations in `needs`.

        `reads` gives the file that an item opens, which the worker then fetches ahead. `prepare` is called
        there with each such file's content, in the background, to fill the context's caches. Shards of a
        higher `priority` go first. `timeout`, in seconds, replaces that of the execution.
        """
        backlog = items if isinstance(items, Backlog) else Backlog(items)
        if not backlog:
            return
        from coremark_pipelines.runner.cluster import require_private
        from coremark_pipelines.runner.pool import WorkerPool
        from coremark_pipelines.runner.shards import Assignment

        def admit(address: str) -> None:
            if secret:
                require_private(address, self.execution)

        if self.execution.scheduler:
            admit(self.execution.scheduler)
        timeout = timeout or self.execution.timeout
        assignment = Assignment(
            f"coremark-{secrets.token_hex(8)}", task, context, prepare, timeout, _log_levels()
        )
        with self._lock:
            client = self.client(len(backlog))
            if client.scheduler is not None:
                admit(str(client.scheduler.address))
            self._pools.add(pool := WorkerPool(client, assignment, needs, admit))
        remote = any(location.url for location in needs)
        try:
            pool.start()
            yield from Dispatcher(pool, backlog, reads, priority, timeout, remote, self.progress, self._grow)
        finally:
            self._close(pool)

    def map(self, calls: Sequence[Callable[[], Result]], purpose: str) -> list[Result]:
        """Make calls on the workers, ahead of other work, and return their results. All must succeed."""
        results: dict[int, Result] = {}
        timeout = max(self.execution.timeout, CALL_SECONDS)
        for outcome in self.run(_call, None, enumerate(calls), secret=False, priority=1, timeout=timeout):
            if isinstance(outcome, Failed):
                raise CoreMarkError(f"Cannot {purpose}: {outcome.reason}.")
            results.update(outcome.result)
        return [results[index] for index in range(len(calls))]

    def in_background(self, call: Callable[[], Result]) -> Future[Result]:
        """Start a call in a driver thread. When the job ends, its runs are stopped and it is awaited."""
        with self._lock:
            running = in_background(call)
            self._background = [running, *(each for each in self._background if not each.done())]
        return running

    def client(self, items: int = 1 << 30) -> Client:
        """Return the Dask client, and start the local cluster if need be, for so many items."""
        with self._lock:
            if self._stopping:
                raise ClusterError("The job has been stopped.")
            self._client = self._client or self.execution.client or self._connect(items)
            if self._client.asynchronous:
                raise CoreMarkError(
                    "Jobs need a synchronous Dask client, not one made with asynchronous=True."
                )
            return self._client

    def _connect(self, items: int) -> Client:
        from coremark_pipelines.runner import cluster, local

        address = self.execution.scheduler
        if address is None:
            self._own = self._stack.enter_context(local.own_cluster(self.execution, items))
            address = self._own.address
        client = self._stack.enter_context(cluster.connect(address))
        if self.execution.scheduler or local.HAS_DASHBOARD:
            with suppress(KeyError):
                self.progress.note(f"Dashboard: {client.dashboard_link}")
        return client

    def _grow(self, items: int) -> int:
        with self._lock:
            return self._own.grow(items) if self._own else 0

    def _close(self, pool: WorkerPool) -> None:
        with suppress(KeyError):
            self._pools.remove(pool)
            pool.close(0 if self._own else CLOSE_SECONDS)  # the job's own workers end with it anyway


def _call(_: None, calls: Iterator[tuple[int, Callable[[], Result]]]) -> dict[int, Result]:
    return {index: call() for index, call in calls}


def _log_levels() -> dict[str, int]:
    """Return the level of each of our loggers, so that workers send only the records that are wanted."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.partition(".")[0] in _PACKAGES]
    own = [name for name in names if logging.getLogger(name).level]
    return {name: logging.getLogger(name).getEffectiveLevel() for name in (*_PACKAGES, *own)}
