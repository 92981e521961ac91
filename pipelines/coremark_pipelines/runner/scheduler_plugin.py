"""The part of a run that lives in the scheduler. It holds no secret."""

from __future__ import annotations

import asyncio
from typing import Any

from distributed import Scheduler, SchedulerPlugin, Status
from distributed.scheduler import WorkerState

PAUSED_SECONDS = 60.0  # a worker that Dask has paused for this long, for want of memory, loses its shards


class RunPlugin(SchedulerPlugin):
    """A plugin that tells the driver of workers that come and go, and tidies up if the driver is killed."""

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
