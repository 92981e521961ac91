"""The Dask cluster that a long job starts for itself, on this machine.

It lives in a helper process. So it changes no setting of the caller's, does not import the caller's script
again, and works for a daemonic caller, which `multiprocessing` allows no children. The helper prints the
scheduler's address and the most workers that it will start. It then reads numbers of workers, and ends when
its input does, as it does if the driver is killed.
"""

from __future__ import annotations

import importlib.util
import logging
import multiprocessing
import os
import shutil
import signal
import sys
import threading
import traceback
from contextlib import suppress
from multiprocessing.util import get_temp_dir
from typing import Self

from coremark_pipelines.errors import ClusterError
from coremark_pipelines.runner import processes
from coremark_pipelines.runner.execution import Execution

HAS_DASHBOARD = importlib.util.find_spec("bokeh") is not None
_CONFIG = {
    # A shard holds nothing that could be spilled, so a worker that paused for memory would never go on.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    # A shard waits in the scheduler until a worker is free, so none needs to be stolen.
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.scheduler.work-stealing": False,
    # The scheduler shares the cores with its workers, so its housekeeping is made rare.
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": processes.TRIM_BYTES,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": processes.MMAP_BYTES,
    # Workers are forked from a server that has imported the job, so a second worker or a restart is quick.
    "distributed.worker.multiprocessing-method": "forkserver" if sys.platform == "linux" else "spawn",
}


class OwnCluster:
    """A cluster that starts with no more workers than there are `items`, and grows with the work."""

    def __init__(self, execution: Execution, items: int, task_module: str) -> None:
        self._workers, self._most, self._lock = items, 0, threading.Lock()
        sizes = (items, execution.workers or 0, processes.memory_limit(execution) or 0)
        self._helper = processes.start_module(__name__, *sizes, task_module, *processes.task_modules)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError), self._helper:
            self._send(0)  # a process that the caller has forked may be holding the pipe open

    def address(self) -> str:
        """Wait for the scheduler, and return its address."""
        assert self._helper.stdout is not None
        address, _, most = self._helper.stdout.readline().decode(errors="replace").partition(" ")
        if "://127.0.0.1:" not in address:  # it uses TLS if the user's settings for Dask require that
            self._helper.kill()
            raise ClusterError(processes.cannot_start())
        self._most = int(most)
        self._workers = min(self._workers, self._most)
        return address

    def grow(self, items: int) -> int:
        """Start a worker for each item, as far as the job may, and return how many there are."""
        with self._lock:
            if self._workers < min(items, self._most):
                self._workers = min(items, self._most)
                self._send(self._workers)
            return self._workers

    def _send(self, workers: int) -> None:
        assert self._helper.stdin is not None
        with suppress(OSError):  # if the helper has died, the job hears that its scheduler is lost
            self._helper.stdin.write(b"%d\n" % workers)
            self._helper.stdin.flush()


def _serve(items: int, workers: int, memory: int, modules: list[str]) -> None:
    """Be the helper. A 0 for `workers` or `memory` stands for what suits this machine."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # workers inherit this: Ctrl-C is the driver's
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # nobody would read what the workers print
    try:
        if sys.platform == "linux":
            from multiprocessing import forkserver

            os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(processes.TRIM_BYTES))
            os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(processes.MMAP_BYTES))
            forkserver.set_forkserver_preload(["distributed", "coremark_pipelines.runner.plugins", *modules])
            forkserver.ensure_running()  # it imports while this process does
        import dask.config
        from dask.system import CPU_COUNT
        from distributed import LocalCluster
        from distributed.system import MEMORY_LIMIT

        most = workers or max(1, min(int(CPU_COUNT), int(MEMORY_LIMIT) // processes.LEAST_WORKER_BYTES))
        dask.config.set(_CONFIG)
        cluster = LocalCluster(
            n_workers=min(items, most),
            threads_per_worker=1,
            memory_limit=memory or max(int(MEMORY_LIMIT) // most, processes.LEAST_WORKER_BYTES),
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": HAS_DASHBOARD},
            silence_logs=logging.CRITICAL,
        )
        print(cluster.scheduler_address, most, file=answer, flush=True)
        while count := int(sys.stdin.readline() or 0):
            cluster.scale(count)
        for nanny in list(cluster.workers.values()):
            nanny.close_gracefully()  # so that it starts no other worker
    except Exception:
        traceback.print_exc()
    finally:
        # A worker holds nothing worth saving, and Dask would wait for one that is in the middle of a page.
        for worker in multiprocessing.active_children():
            worker.kill()
        shutil.rmtree(str(get_temp_dir()), ignore_errors=True)  # the fork server's socket is there
        os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:])
