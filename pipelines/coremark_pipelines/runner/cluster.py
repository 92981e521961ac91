"""Start or reach a Dask cluster, and decide whether the key may travel to it."""

from __future__ import annotations

import importlib.util
import ipaddress
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

import dask.config
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes, parse_timedelta
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from coremark_pipelines.errors import ClusterError, CoreMarkError
from coremark_pipelines.progress import Progress
from coremark_pipelines.runner.execution import Execution

CLOSE_SECONDS = 2.0
LEAST_WORKER_BYTES = 500_000_000  # its libraries take over half of this; with less, it restarts for ever
_PRIVATE_SCHEMES = {"tls", "wss", "inproc", "gateway"}
_LOCAL_CONFIG = {
    # A shard holds nothing that could be spilled, so a worker that paused for memory would never go on.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.work-stealing": False,
    # The scheduler shares the cores with its workers, so its housekeeping is made rare.
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    # Dask's default returns freed memory to the system at once, and each page then faults it in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 256 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 << 20,
}


def local_workers(execution: Execution) -> int:
    """Return the most workers that this job may start itself."""
    if execution.client or execution.scheduler:
        return 0
    return execution.workers or max(1, min(int(CPU_COUNT), int(MEMORY_LIMIT) // LEAST_WORKER_BYTES))


@contextmanager
def connect(execution: Execution, progress: Progress, items: int) -> Iterator[Client]:
    """Yield the job's client. A local cluster starts with no more workers than there are `items`."""
    if execution.client is not None:
        if execution.client.asynchronous:
            raise CoreMarkError("Jobs need a synchronous Dask client, not one made with asynchronous=True.")
        yield execution.client
        return
    with ExitStack() as stack:
        target: Any = execution.scheduler
        if target is None:
            target = stack.enter_context(_local_cluster(execution, items))
        try:
            client = _reach(target) if execution.scheduler else Client(target, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ClusterError(
                f"Cannot reach the scheduler at {execution.scheduler or '127.0.0.1'}: {error}. "
                "Check the address, that it is running, and Dask's TLS settings."
            ) from None
        stack.callback(_close, client)
        if execution.scheduler or _has_dashboard():
            with suppress(KeyError):
                progress.note(f"Dashboard: {client.dashboard_link}")
        yield client


def _reach(address: str) -> Client:
    """Dask would wait for ever at a port that accepts the connection and then says nothing."""
    outcome: Future[Client] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(Client(address, set_as_default=False))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, name="coremark-connect", daemon=True).start()
    seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")) + CLOSE_SECONDS
    if not wait([outcome], seconds).done:
        raise TimeoutError(f"no answer in {seconds:g} s")
    return outcome.result()


def require_private(address: str, execution: Execution) -> None:
    """Refuse to send the key to an address, unless the way there is encrypted or stays on this host."""
    parts = urlsplit(address if "://" in address else f"tcp://{address}")
    if (
        execution.allow_insecure_key
        or parts.scheme in _PRIVATE_SCHEMES
        or _is_this_host(parts.hostname or "")
    ):
        return
    raise ClusterError(
        f"The key would travel unencrypted to {address}. Use a tls:// cluster, "
        "or pass --allow-insecure-key if you trust the network."
    )


def _is_this_host(host: str) -> bool:
    with suppress(ValueError):
        if ipaddress.ip_address(host).is_loopback:
            return True
    own = {each.address for addresses in psutil.net_if_addrs().values() for each in addresses}
    return host in own | {"localhost", socket.gethostname().lower()}


@contextmanager
def _local_cluster(execution: Execution, items: int) -> Iterator[LocalCluster]:
    most, memory = local_workers(execution), _worker_bytes(execution)
    with dask.config.set(_LOCAL_CONFIG):
        try:
            cluster = LocalCluster(
                n_workers=max(1, min(most, items)),
                threads_per_worker=1,
                memory_limit=memory,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": _has_dashboard()},
                silence_logs=logging.CRITICAL,
            )
        except (OSError, RuntimeError) as error:
            raise ClusterError(
                f"Cannot start the local workers: {error}. "
                "A script must start its jobs under `if __name__ == '__main__':`."
            ) from None
        try:
            yield cluster
        finally:
            _kill_workers(cluster)
            _close(cluster)


def _worker_bytes(execution: Execution) -> int:
    if execution.memory_limit is None:
        return max(int(MEMORY_LIMIT) // local_workers(execution), LEAST_WORKER_BYTES)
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


def _has_dashboard() -> bool:
    return importlib.util.find_spec("bokeh") is not None


def _close(closable: Client | LocalCluster) -> None:
    with suppress(Exception):  # the job's own outcome matters more than a slow goodbye
        closable.close(timeout=CLOSE_SECONDS)
