"""Where a job runs. This module imports nothing heavy, so the command line can use it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from coremark_pipelines.errors import CoreMarkError

if TYPE_CHECKING:
    from distributed import Client

CLOSE_SECONDS = 2.0  # how long a job that has ended waits for each part of its cluster


@dataclass(frozen=True)
class Execution:
    """Where a job runs: on a local cluster of `workers`, on a `scheduler`, or through the caller's `client`.

    By default, a job starts a local cluster with one worker for each core, and ends it afterwards. A
    `scheduler` is the address of one that is running. The caller's `client` is left open.
    """

    workers: int | None = None
    scheduler: str | None = None
    client: Client | None = None
    memory_limit: str | None = None  # of each local worker, such as "4GB"; default: an equal share
    timeout: float = 300.0  # seconds that one page may take before its worker is taken to hang
    allow_insecure_key: bool = False  # send the key to other hosts even without TLS

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.client)) > 1:
            raise CoreMarkError("Choose one of workers, scheduler and client: each names a whole cluster.")
        if self.workers is not None and self.workers < 1:
            raise CoreMarkError("A job needs at least one worker.")
        if not self.timeout > 0:
            raise CoreMarkError("The timeout is a number of seconds above 0.")
