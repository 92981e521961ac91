"""What a task may ask of the worker that runs it. Outside a task, these calls have no effect."""

from __future__ import annotations

from concurrent.futures import Future, wait
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from coremark_pipelines.runner.shards import RunningShard
    from coremark_pipelines.storage.location import Location

OUT_OF_MEMORY = "it needs more memory than its worker has"
BEAT_SECONDS = 0.2  # between heartbeats, while a task waits

_Value = TypeVar("_Value")

running_shard: ContextVar[RunningShard | None] = ContextVar("running_shard", default=None)


class Abandoned(BaseException):
    """The job that this shard belongs to has ended. No handler of a file's errors should catch this."""


def heartbeat() -> None:
    """Tell the watchdog that a step, such as a page, is over. Raise Abandoned if the job has ended."""
    if shard := running_shard.get():
        shard.heartbeat()


def storing() -> None:
    """Say that the task has only writing left to do, so that its worker can begin the next shard."""
    if shard := running_shard.get():
        shard.leave_thread_pool()


def awaited(request: Future[_Value]) -> _Value:
    """Return the result of a request to storage. The wait is no file's fault, so it is no hang."""
    while not wait([request], BEAT_SECONDS).done:
        heartbeat()
    return request.result()


def downloaded(file: Location) -> bytes | None:
    """Return a file's content, if the worker has fetched it ahead or is fetching it now."""
    shard = running_shard.get()
    download = shard.downloads.get(file) if shard else None
    return awaited(download) if download else None
