"""Reach a Dask cluster, and decide whether the key may travel to it."""

from __future__ import annotations

import ipaddress
import socket
from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from functools import partial
from urllib.parse import urlsplit

import dask.config
import psutil
from dask.utils import parse_timedelta
from distributed import Client

from coremark_pipelines.errors import ClusterError
from coremark_pipelines.runner.execution import CLOSE_SECONDS, Execution
from coremark_pipelines.storage.threads import in_background

_PRIVATE_SCHEMES = {"tls", "wss", "inproc", "gateway"}


@contextmanager
def connect(address: str) -> Iterator[Client]:
    """Yield a client of the scheduler at an address, which does not become the caller's default client."""
    # Dask would wait for ever at a port that accepts the connection and then says nothing.
    attempt = in_background(partial(Client, address, set_as_default=False))
    seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")) + CLOSE_SECONDS
    try:
        if not wait([attempt], seconds).done:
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
