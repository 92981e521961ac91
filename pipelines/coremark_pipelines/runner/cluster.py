"""The driver's side of a Dask cluster: reach it, check each worker, submit shards, and hear how they end.

The scheduler decides which worker runs a shard, so work flows to any worker that joins.
"""

from __future__ import annotations

import importlib.metadata
import ipaddress
import logging
import secrets
import socket
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import dask.config
import psutil
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker

from coremark_pipelines.errors import ClusterError, CoreMarkError, describe
from coremark_pipelines.runner import plugins
from coremark_pipelines.runner.backlog import Report, Shard
from coremark_pipelines.runner.dispatch import News, Pool
from coremark_pipelines.runner.execution import CLOSE_SECONDS, Execution
from coremark_pipelines.runner.shared_storage import SharedStorage
from coremark_pipelines.runner.worker import Assignment
from coremark_pipelines.storage.threads import in_background

log = logging.getLogger(__name__)

QUIET_SECONDS = 10.0  # after this long without an event, the scheduler is asked whether all is well
SCHEDULER_SECONDS = 60.0  # a scheduler that does not answer in this time is lost
_ATTEMPTS = 3  # to give the job to a worker that stays in the cluster
_PRIVATE_SCHEMES = {"tls", "wss", "inproc", "gateway"}


@contextmanager
def connect(address: str) -> Iterator[Client]:
    """Yield a client of the scheduler at an address, which does not become the caller's default client."""
    # Dask would wait for ever at a port that accepts the connection and then says nothing.
    attempt = in_background(partial(Client, address, set_as_default=False))
    seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")) + CLOSE_SECONDS
    try:
        if not futures.wait([attempt], seconds).done:
            raise TimeoutError(f"no answer in {seconds:g} s")
        client = attempt.result()
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"Cannot reach the scheduler at {address}: {error}. "
            "Check the address, that it is running, and Dask's TLS settings."
        ) from None
    try:
        yield client
    finally:
        with suppress(Exception):  # the job's own outcome matters more than a slow goodbye
            client.close(timeout=CLOSE_SECONDS)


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


class ClusterPool(Pool):
    """The Dask workers of one run. `grow` is told of the items left, if the cluster is the job's own."""

    def __init__(
        self,
        client: Client,
        assignment: Assignment,
        storage: SharedStorage,
        admit: Callable[[str], None],
        grow: Callable[[int], int] | None,
    ) -> None:
        super().__init__()
        self._client, self._assignment, self._admit, self._grow = client, assignment, admit, grow
        self._storage = storage
        self._futures: dict[str, Future[Report]] = {}  # by the shard's key
        self._checks: dict[str, futures.Future[str | None]] = {}  # by worker, like the next two
        self._failed_checks: Counter[str] = Counter()
        self._threads: dict[str, int] = {}  # of the workers that take tasks
        self._last_lost = ""

    def start(self) -> None:
        name = self._assignment.name
        self._ask(self._client.subscribe_topic, name, self._hear)
        self._ask(self._client.register_plugin, plugins.RunPlugin(name, self._client.id))
        self._list_workers()

    def threads_for(self, items: int) -> int:
        return max(sum(self._threads.values()), self._grow(items) if self._grow else 0)

    @property
    def has_workers(self) -> bool:
        return bool(self._threads)

    @property
    def ready_threads(self) -> int:
        ready = (address for address, check in self._checks.items() if check.done() and not check.exception())
        return sum(self._threads.get(address, 0) for address in ready if not self._checks[address].result())

    def submit(self, shard: Shard, priority: int) -> None:
        name, task = self._assignment.name, self._assignment.task
        shard.key = f"{getattr(task, '__name__', 'task').strip('_')}-{name[-16:]}{secrets.token_hex(8)}"
        # A partial keeps Dask from searching the items for futures, and from showing them.
        call = partial(plugins.run_shard, name, shard)
        future = self._ask(self._client.submit, call, key=shard.key, priority=priority, retries=1, pure=False)
        self.shards[shard.key], self._futures[shard.key] = shard, future
        self._watch(future)

    def wait(self) -> News:
        news = self.next_news(QUIET_SECONDS)
        if news is None:
            self._list_workers()
        return news or []

    def close(self, seconds: float) -> None:
        name, client, checks = self._assignment.name, self._client, list(self._checks.values())

        def dismiss() -> None:
            for _ in range(1 if all(check.done() for check in checks) else 2):
                client.run(plugins.dismiss, name, on_error="ignore")
                futures.wait(checks)
            client.subscribe_topic(name, id)  # a client keeps its handlers for good, and ours has the key
            client.unsubscribe_topic(name)
            client.unregister_scheduler_plugin(name)

        self.fail("The job has been stopped.")
        for future in list(self._futures.values()):
            future.release()
        futures.wait([in_background(dismiss)], seconds)

    def _hear(self, event: tuple[float, Sequence[Any]]) -> None:
        kind, *details = event[1]
        if kind == "threads":
            self.later(self._threads_changed, *details)
        elif kind == "stuck":
            self.later(self._give_up, *details)
        else:
            self.hear(event[1])

    def _give_up(self, key: str) -> News:
        self._futures.pop(key, None)
        return self.ended(key, None, time.monotonic())

    def _watch(self, future: Future[Report]) -> None:
        future.add_done_callback(lambda done: self.later(self._future_done, done.key, time.monotonic()))

    def _future_done(self, key: str, when: float) -> News:
        if key not in self._futures:
            return []
        future = self._futures[key]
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
        self._futures.pop(key).release()
        return self.ended(key, report, when)

    def _list_workers(self) -> None:
        running = getattr(self._client.scheduler, "ncores_running", None)  # a closed client has no scheduler
        for address, threads in self._ask(
            self._client.sync, running, callback_timeout=SCHEDULER_SECONDS
        ).items():
            self._threads_changed(address, threads)

    def _threads_changed(self, address: str, threads: int) -> None:
        """Check a worker that is new, and forget one that takes no more tasks."""
        if not threads:
            self._threads.pop(address, None)
            self._checks.pop(address, None)
        elif address not in self._checks:
            self._admit(address)
            self._threads[address] = threads
            check = self._checks[address] = in_background(partial(self._check, address))
            check.add_done_callback(partial(self.later, self._checked, address))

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
        refusal = self._storage.prove(lambda seen: ask(plugins.assign, self._assignment, seen)[address])
        return refusal and f"cannot run this job: {refusal}"

    def _checked(self, address: str, check: futures.Future[str | None]) -> None:
        if self._checks.get(address) is not check or not check.done():
            return
        if isinstance(error := check.exception(), CoreMarkError):  # the driver's own storage has failed
            raise error
        if error:  # most often the worker has just died; if not, it is asked again
            self._failed_checks[address] += 1
            if self._failed_checks[address] >= _ATTEMPTS:
                raise ClusterError(f"The worker at {address} cannot run this job: {describe(error)}")
            del self._checks[address]
            self._threads_changed(address, self._threads[address])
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
