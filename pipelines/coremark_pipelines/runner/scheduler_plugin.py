"""The part of a run that lives in the scheduler. It holds no secret."""

from __future__ import annotations

import asyncio
from typing import Any

from distributed import Scheduler, SchedulerPlugin


class RunPlugin(SchedulerPlugin):
    """Tells the driver of workers that come and go, and tidies up after a driver that was killed."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        scheduler.log_event(self.name, ["changed", worker])

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        scheduler.log_event(self.name, ["changed", worker])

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
