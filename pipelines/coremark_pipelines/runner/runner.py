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
from coremark_pipelines.runner.dispatch import Dispatcher, Done, Failed, Pool
from coremark_pipelines.runner.execution import CLOSE_SECONDS, Execution
from coremark_pipelines.runner.local import HAS_DASHBOARD, OwnCluster
from coremark_pipelines.runner.shared_storage import SharedStorage
from coremark_pipelines.runner.single import SinglePool, SingleWorker
from coremark_pipelines.runner.worker import Assignment
from coremark_pipelines.storage.downloads import Download
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.threads import in_background

if TYPE_CHECKING:
    from distributed import Client

CALL_SECONDS = 1800.0  # the least timeout for a call of `map`, which is no page
_PACKAGES = ("coremark", "coremark_pipelines", "coremark_core")

Context = TypeVar("Context")
Item = TypeVar("Item")
Result = TypeVar("Result")


class Runner:
    """A job's use of its workers, from any number of threads.

    No worker is started until there is work, and Dask is imported only for a job that needs a cluster.
    """

    def __init__(self, execution: Execution, progress: Progress | None = None) -> None:
        self.execution, self.progress = execution, progress or Progress()
        self.holds_key = False  # a job sets this if its tables carry a key: then every run is secret
        self._stack, self._lock = ExitStack(), threading.RLock()
        self._client: Client | None = None
        self._own: OwnCluster | None = None
        self._single = SingleWorker(execution)
        self._pools: set[Pool] = set()
        self._background: list[Future[Any]] = []
        self._stopping = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._stack:
            self._stack.callback(self._single.close)
            with self._lock:
                self._stopping = True
            for pool in list(self._pools):  # a caller that raises leaves the generator of `run` suspended
                self._close(pool)
            wait(self._background)
        self._client = self._own = None
        self._single = SingleWorker(self.execution)
        self._stopping = False

    def run(
        self,
        task: Callable[[Context, Iterator[Item]], Result],
        context: Context,
        items: Backlog[Item] | Iterable[Item],
        *,
        needs: Sequence[Location] = (),
        writes: Sequence[Location] = (),
        secret: bool = True,
        reads: Callable[[Item], Download | None] | None = None,
        prepare: Callable[[Context, bytes], object] | None = None,
        priority: int = 0,
        timeout: float | None = None,
    ) -> Iterator[Done[Item, Result] | Failed[Item]]:
        """Call `task(context, items of a shard)` on the workers, and yield an outcome for every item.

        The task is a module's function. It finishes each item that it draws, calls `heartbeat` between
        pages, and may be run again on the same items. A CoreMarkError that it raises stops the job.
        `context` goes once to each worker; if `secret`, only over a private connection. Before it gets
        work, each worker proves that it sees the files or folders that the task `needs` to read, and the
        folders that it `writes` to.

        `reads` gives the file that an item opens, which the worker then fetches ahead. `prepare` is called
        there with each such file's content, in the background, to fill the context's caches. Shards of a
        higher `priority` go first. `timeout`, in seconds, replaces that of the execution.
        """
        backlog = items if isinstance(items, Backlog) else Backlog(items)
        if not backlog:
            return
        timeout = timeout or self.execution.timeout
        remote = any(location.url for location in (*needs, *writes))
        secret = secret or self.holds_key or any(location.has_secret for location in (*needs, *writes))
        storage = SharedStorage(
            needs, writes, own_workers=not (self.execution.client or self.execution.scheduler)
        )
        dispatcher = Dispatcher(backlog, reads, priority, timeout, remote, self.progress)
        while dispatcher.waiting:  # twice, if the job outgrows its first worker
            name = f"coremark-{secrets.token_hex(8)}"
            assignment = Assignment(name, task, context, prepare, timeout, _log_levels(), storage.settings())
            pool = self._open_pool(assignment, storage, dispatcher.waiting, secret)
            try:
                pool.start()
                yield from dispatcher.run_on(pool)
            finally:
                self._close(pool)

    def map(self, calls: Sequence[Callable[[], Result]], purpose: str) -> list[Result]:
        """Make calls on the workers, ahead of other work, and return their results. All must succeed."""
        results: dict[int, Result] = {}
        timeout = max(self.execution.timeout, CALL_SECONDS)
        # The calls go as the context, since they may hold a key, and the scheduler keeps what is in a task.
        for outcome in self.run(_call, calls, range(len(calls)), secret=False, priority=1, timeout=timeout):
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

    def _open_pool(self, assignment: Assignment, storage: SharedStorage, items: int, secret: bool) -> Pool:
        with self._lock:
            if self._stopping:
                raise ClusterError("The job has been stopped.")
            if self._single.suffices:
                pool: Pool = self._single.pool(assignment, storage)
            else:
                self._release_single()
                pool = self._cluster_pool(assignment, storage, items, secret)
            self._pools.add(pool)
        return pool

    def _cluster_pool(self, assignment: Assignment, storage: SharedStorage, items: int, secret: bool) -> Pool:
        execution = self.execution
        if not (execution.client or execution.scheduler or self._own):
            self._own = self._stack.enter_context(OwnCluster(execution, items, assignment.task.__module__))
        from coremark_pipelines.runner import cluster  # meanwhile, the job's own cluster is starting

        def admit(address: str) -> None:
            if secret:
                cluster.require_private(address, execution)

        if execution.scheduler:
            admit(execution.scheduler)
        if self._client is None:
            address = self._own.address() if self._own else execution.scheduler
            self._client = (
                self._stack.enter_context(cluster.connect(address)) if address else execution.client
            )
            assert self._client is not None
            if execution.scheduler or (self._own and HAS_DASHBOARD):
                with suppress(KeyError):
                    self.progress.note(f"Dashboard: {self._client.dashboard_link}")
        if self._client.asynchronous:
            raise CoreMarkError("Jobs need a synchronous Dask client, not one made with asynchronous=True.")
        if self._client.scheduler is not None:
            admit(str(self._client.scheduler.address))
        return cluster.ClusterPool(
            self._client, assignment, storage, admit, self._own.grow if self._own else None
        )

    def _release_single(self) -> None:
        """Give the single worker's memory back, once the last run has left it for the cluster."""
        if not any(isinstance(pool, SinglePool) for pool in list(self._pools)):
            self._single.close()

    def _close(self, pool: Pool) -> None:
        with suppress(KeyError):
            self._pools.remove(pool)
            pool.close(0 if self._own else CLOSE_SECONDS)  # the job's own workers end with it anyway


def _call(calls: Sequence[Callable[[], Result]], indices: Iterator[int]) -> dict[int, Result]:
    return {index: calls[index]() for index in indices}


def _log_levels() -> dict[str, int]:
    """Return the level of each of our loggers, so that workers send only the records that are wanted."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.partition(".")[0] in _PACKAGES]
    own = [name for name in names if logging.getLogger(name).level]
    return {name: logging.getLogger(name).getEffectiveLevel() for name in (*_PACKAGES, *own)}
