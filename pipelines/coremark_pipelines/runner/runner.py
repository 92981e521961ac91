"""The runner that every job uses."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Self, TypeVar

from coremark_pipelines.progress import Progress
from coremark_pipelines.runner.backlog import Backlog
from coremark_pipelines.runner.dispatch import Dispatcher, Done, Failed
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.runner.worker import Assignment, process_name
from coremark_pipelines.storage.location import Location

if TYPE_CHECKING:
    from distributed import Client

Context = TypeVar("Context")
Item = TypeVar("Item")
Result = TypeVar("Result")


class Runner:
    """A job's use of a cluster. Dask is not even imported until there is work, so an idle run is quick."""

    def __init__(self, execution: Execution, progress: Progress | None = None) -> None:
        self.execution, self.progress = execution, progress or Progress()
        self._stack = ExitStack()
        self._client: Client | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()
        self._client = None

    def client(self, items: int = 1 << 30) -> Client:
        """Return the Dask client, and start the local cluster if need be, for so many items."""
        from coremark_pipelines.runner.cluster import connect

        if self._client is None:
            self._client = self._stack.enter_context(connect(self.execution, self.progress, items))
        return self._client

    def run(
        self,
        task: Callable[[Context, Iterator[Item]], Result],
        context: Context,
        items: Backlog[Item] | Iterable[Item],
        *,
        needs: Sequence[Location] = (),
        secret: bool = True,
    ) -> Iterator[Done[Item, Result] | Failed[Item]]:
        """Call `task(context, items of a shard)` on the workers, and yield an outcome for every item.

        The task is a module's function. It finishes each item that it draws, calls `heartbeat` between
        pages, and may be run again on the same items. A CoreMarkError that it raises stops the job.
        `context` goes once to each worker; if `secret`, only over a private connection. Each worker
        must be able to see the locations in `needs`.
        """
        backlog = items if isinstance(items, Backlog) else Backlog(items)
        if not backlog:
            return
        from coremark_pipelines.runner.cluster import require_private
        from coremark_pipelines.runner.crew import Crew

        def admit(address: str) -> None:
            if secret:
                require_private(address, self.execution)

        if self.execution.scheduler:
            admit(self.execution.scheduler)
        client = self.client(len(backlog))
        if client.scheduler is not None:
            admit(str(client.scheduler.address))
        crew = Crew(client, Assignment(task, context, needs, self.execution.timeout, process_name()), admit)
        self._stack.callback(crew.dismiss)  # a caller that raises leaves this generator suspended
        try:
            yield from Dispatcher(crew, backlog, self.execution.timeout, self.progress, self._grow)
        finally:
            crew.dismiss()

    def _grow(self, items: int) -> None:
        """Add local workers as a job turns out to have work for them."""
        from coremark_pipelines.runner.cluster import local_workers

        wanted = min(items, local_workers(self.execution))
        cluster = self._client.cluster if self._client and wanted else None
        if cluster is not None and len(cluster.worker_spec) < wanted:
            cluster.scale(wanted)
