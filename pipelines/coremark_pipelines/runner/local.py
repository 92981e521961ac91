"""The cluster that a job starts for itself, on this machine."""

from __future__ import annotations

import importlib.util
import logging
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.spawn import get_executable

import dask.config
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import LocalCluster
from distributed.system import MEMORY_LIMIT

from coremark_pipelines.errors import ClusterError, CoreMarkError
from coremark_pipelines.runner.execution import CLOSE_SECONDS, Execution

LEAST_WORKER_BYTES = 500_000_000  # its libraries take over half of this; with less, it restarts for ever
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
    # Dask's default returns freed memory to the system at once, and each page then faults it in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 256 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 << 20,
}


@dataclass
class OwnCluster:
    """A cluster that grows as its job turns out to have work for more workers."""

    address: str
    scale: Callable[[int], object]
    workers: int
    most: int

    def grow(self, items: int) -> int:
        """Start a worker for each item, as far as the job may, and return how many there are."""
        if self.workers < min(items, self.most):
            self.workers = min(items, self.most)
            self.scale(self.workers)
        return self.workers


@contextmanager
def own_cluster(execution: Execution, items: int) -> Iterator[OwnCluster]:
    """Start a cluster with no more workers than there are `items`, and end it afterwards."""
    most = execution.workers or max(1, min(int(CPU_COUNT), int(MEMORY_LIMIT) // LEAST_WORKER_BYTES))
    workers = max(1, min(most, items))
    start = _in_a_helper if multiprocessing.current_process().daemon else _in_this_process
    with start(workers, _worker_bytes(execution, most)) as (address, scale):
        yield OwnCluster(address, scale, workers, most)


@contextmanager
def _in_this_process(workers: int, memory: int) -> Iterator[tuple[str, Callable[[int], object]]]:
    with dask.config.set(_CONFIG):
        try:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=memory,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": HAS_DASHBOARD},
                silence_logs=logging.CRITICAL,
            )
        except (OSError, RuntimeError) as error:
            raise ClusterError(
                f"Cannot start the local workers: {error}. "
                "A script must start its jobs under `if __name__ == '__main__':`."
            ) from None
        try:
            yield cluster.scheduler_address, cluster.scale
        finally:
            _kill_workers(cluster)
            with suppress(Exception):  # the job's own outcome matters more than a slow goodbye
                cluster.close(timeout=CLOSE_SECONDS)


@contextmanager
def _in_a_helper(workers: int, memory: int) -> Iterator[tuple[str, Callable[[int], object]]]:
    """Run the cluster in a new interpreter, since `multiprocessing` lets a daemonic process have no children.

    The helper prints the scheduler's address. It then reads numbers of workers, and ends at a 0 or when this
    process does.
    """
    command = [os.fsdecode(get_executable()), "-m", __name__, str(workers), str(memory)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    advice = (
        f"Cannot start the local workers with {command[0]}. If that is not this program's Python, name the "
        "right one with multiprocessing.set_executable, or give the job a Dask client or a scheduler."
    )
    try:
        helper = subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
    except OSError:
        raise ClusterError(advice) from None

    def scale(count: int) -> None:
        with suppress(OSError):  # if the helper has died, the job hears that its scheduler is lost
            assert helper.stdin is not None
            helper.stdin.write(b"%d\n" % count)

    with helper:
        try:
            assert helper.stdout is not None
            address = helper.stdout.readline().decode(errors="replace").strip()
            if not address.startswith("tcp://127.0.0.1:"):
                helper.kill()
                raise ClusterError(advice)
            yield address, scale
        finally:
            scale(0)


def _serve(workers: int, memory: int) -> None:
    """Be the helper."""
    with os.fdopen(os.dup(1), "w") as answer, suppress(KeyboardInterrupt):
        os.dup2(2, 1)  # nobody would read what the workers print
        with _in_this_process(workers, memory) as (address, scale):
            print(address, file=answer, flush=True)
            while count := int(sys.stdin.readline() or 0):
                scale(count)


def _worker_bytes(execution: Execution, workers: int) -> int:
    if execution.memory_limit is None:
        return max(int(MEMORY_LIMIT) // workers, LEAST_WORKER_BYTES)
    try:
        memory = parse_bytes(execution.memory_limit)
    except ValueError:
        memory = 0
    if memory < LEAST_WORKER_BYTES:
        raise CoreMarkError(
            f"The memory limit {execution.memory_limit!r} is not a size of at least "
            f"{LEAST_WORKER_BYTES // 10**6}MB, such as 4GB."
        )
    return memory


def _kill_workers(cluster: LocalCluster) -> None:
    """A worker holds nothing worth saving, and Dask would wait for one that is in the middle of a page."""
    for nanny in list(cluster.workers.values()):
        if pid := nanny.pid:
            nanny.close_gracefully()  # so that it starts no other
            with suppress(psutil.NoSuchProcess):
                psutil.Process(pid).kill()


if __name__ == "__main__":
    _serve(*map(int, sys.argv[1:]))
