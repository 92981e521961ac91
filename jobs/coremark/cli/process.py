"""Set up a command's own process, and fork its first worker. A library must not do these things."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module

from coremark_pipelines.runner.execution import Execution

_IS_OURS = ContextVar("process_is_ours", default=False)


@contextmanager
def own_process() -> Iterator[None]:
    """Say that this process runs one command and then exits."""
    _IS_OURS.set(True)
    try:
        yield
    finally:
        gc.freeze()  # or the interpreter spends a third of a second on its way out


def prepare_workers(execution: Execution, task_modules: Sequence[str]) -> None:
    """Import a job's tasks and fork its first worker, so that the two processes share that cost."""
    if not _IS_OURS.get() or execution.scheduler:
        return
    from coremark_pipelines.runner import processes

    os.environ.update(processes.ONE_THREAD | os.environ)
    processes.task_modules.extend(task_modules)
    if sys.platform != "linux" or execution.workers not in (None, 1):
        return
    gc.disable()  # importing makes many objects and no garbage
    try:
        for module in task_modules:
            import_module(module)
        if "numba" in sys.modules:
            from coremark_core.kernels import warm_up

            warm_up()
        from coremark_pipelines.runner.pipe_worker import fork_ahead
    finally:
        gc.freeze()  # so that neither process searches or copies all that has been imported
        gc.enable()
    fork_ahead()
