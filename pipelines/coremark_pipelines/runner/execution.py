"""Where a job runs. This module imports nothing heavy, so the command line can use it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from coremark_pipelines.errors import CoreMarkError

if TYPE_CHECKING:
    from distributed import Client

DEBUG_VARIABLE = "COREMARK_DEBUG"  # if it is set, errors show tracebacks, and workers their standard error
CLOSE_SECONDS = 2.0  # how long a job that has ended waits for each part of its cluster


@dataclass(frozen=True)
class Execution:
    """The settings that say where a job runs, and what its workers may do.

    By default, a job begins with one worker process and no cluster. If it turns out to be long, it starts a
    Dask cluster on this machine, and ends it afterwards. Give at most one of `workers`, `scheduler` and
    `client`.

    Attributes:
        workers: How many worker processes to start. The default is up to one for each core, or fewer if
            memory is short. With 0, the tasks run in the calling process. That suits a debugger or a
            profiler, but `memory_limit` and `timeout` do not hold, and a decoder's crash ends the process.
        scheduler: The address of a Dask scheduler that is already running.
        client: Your own Dask client. It is left open.
        memory_limit: The memory that each local worker may use, with its unit, such as "4GB". The default is
            an equal share of the machine's memory.
        timeout: The seconds that one page may take before its file is given up.
        allow_insecure_key: Whether to send the key to other machines over a connection that is not encrypted.
    """

    workers: int | None = None
    scheduler: str | None = None
    client: Client | None = None
    memory_limit: str | None = None
    timeout: float = 300.0
    allow_insecure_key: bool = False

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.client)) > 1:
            raise CoreMarkError("Choose one of workers, scheduler and client: each names a whole cluster.")
        if self.workers is not None and self.workers < 0:
            raise CoreMarkError("The number of workers cannot be negative.")
        if not self.timeout > 0:
            raise CoreMarkError("The timeout is a number of seconds above 0.")
