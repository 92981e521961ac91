"""The parts of a run that live in a Dask cluster: one on each worker, and one in the scheduler."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence
from typing import Any

from distributed import (
    Reschedule,
    Scheduler,
    SchedulerPlugin,
    Status,
    Worker,
    WorkerPlugin,
    get_worker,
    secede,
)
from distributed.scheduler import WorkerState
from distributed.utils import sync

from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.runner.backlog import Report, Shard
from coremark_pipelines.runner.shared_storage import Landmark
from coremark_pipelines.runner.worker import Abandoned, Assignment, RunningShard

PAUSED_SECONDS = 60.0  # a worker that Dask has paused for this long, for want of memory, loses its shards
_BOUNCE_SECONDS = 0.02  # before a worker that does not have the job yet gives a shard back to the scheduler


class AssignmentPlugin(WorkerPlugin):
    """A plugin that holds a run on a worker, with the key, and is the host of its shards.

    The driver installs it on each worker that it has checked. Registered in the usual way, it would stay on
    the scheduler, which would give it to any worker that joins.
    """

    def __init__(self, assignment: Assignment, worker: Worker) -> None:
        self.name, self.assignment, self._worker = assignment.name, assignment, worker

    def holds(self, run: str) -> bool:
        return run in self._worker.plugins

    def tell(self, run: str, event: list[Any], *, surely: bool = False) -> None:
        if surely:
            sync(self._worker.loop, self._worker.scheduler.log_event, topic=run, msg=event)
        else:
            self._worker.log_event(run, event)

    def free_thread(self) -> None:
        secede()


async def assign(assignment: Assignment, landmarks: Sequence[Landmark], dask_worker: Worker) -> str | None:
    """Take on a run, or return why this worker cannot."""
    try:
        await asyncio.to_thread(assignment.accept, dask_worker.state.nthreads, landmarks)
    except CoreMarkError as error:
        return str(error)
    plugin = AssignmentPlugin(assignment, dask_worker)
    await dask_worker.plugin_add(plugin, assignment.name, catch_errors=False)
    return None


async def dismiss(run: str, dask_worker: Worker) -> None:
    """Forget a run, and with it the key. Its shards stop at their next heartbeat."""
    if run in dask_worker.plugins:
        await dask_worker.plugin_remove(run)


def run_shard(run: str, shard: Shard) -> Report:
    """Be the Dask task of one shard."""
    worker = get_worker()
    plugin = worker.plugins.get(run)
    if not isinstance(plugin, AssignmentPlugin):
        worker.log_event(run, ["threads", worker.address, worker.state.nthreads])
        time.sleep(_BOUNCE_SECONDS)
        raise Reschedule
    try:
        return RunningShard(plugin, plugin.assignment, shard).run()
    except Abandoned:
        raise Reschedule from None  # if the driver is still there, it gives this worker the job again


class RunPlugin(SchedulerPlugin):
    """The scheduler's part. It tells the driver of workers that come and go, and tidies up after a kill."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    def log_event(self, topic: str, msg: Any) -> None:
        """Hear of a worker that has begun to run, or has paused or is retiring. The topic is its address."""
        worker = self._scheduler.workers.get(topic)
        if worker and isinstance(msg, dict) and msg.get("action") == "worker-status-change":
            self._tell("threads", topic, worker.nthreads if worker.status == Status.running else 0)
            if worker.status == Status.paused:
                asyncio.get_running_loop().call_later(PAUSED_SECONDS, self._give_up_on, worker)

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self._tell("threads", worker, 0)

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        """Have a shard fail at the first death of its worker. Dask would let it kill three more."""
        if finish == "processing" and self.name.rpartition("-")[2] in str(key):
            self._scheduler.tasks[key].suspicious = self._scheduler.allowed_failures

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        """Take the key back from the workers, which also stops the shards that they are running."""
        if client == self._client:
            scheduler.remove_plugin(self.name)
            request = {"op": "plugin-remove", "name": self.name}
            self._dismissal = asyncio.create_task(scheduler.broadcast(msg=request, on_error="ignore"))

    def _give_up_on(self, worker: WorkerState) -> None:
        """A shard holds nothing that Dask could spill, so this worker might never go on."""
        for task in worker.processing if worker.status == Status.paused else ():
            self._tell("stuck", task.key)

    def _tell(self, *event: object) -> None:
        self._scheduler.log_event(self.name, list(event))
