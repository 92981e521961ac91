"""Start the processes that a job runs on this machine.

None of them imports from the current folder, which may be a folder of suspects.
"""

from __future__ import annotations

import os
import subprocess
import sys
from multiprocessing.spawn import get_executable

import coremark_core
from coremark_pipelines.errors import ClusterError, CoreMarkError
from coremark_pipelines.runner.execution import DEBUG_VARIABLE, Execution

LEAST_WORKER_BYTES = 500_000_000  # its libraries take over half of this; with less, it restarts for ever
# Workers are the unit of parallelism. Libraries read these as they load.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Freed memory up to these sizes is kept for the next page, instead of being returned and faulted in again.
TRIM_BYTES, MMAP_BYTES = 256 << 20, 32 << 20

task_modules: list[str] = []  # a command names those of its job here, so that they are imported only once


def start_module(module: str, *arguments: object) -> subprocess.Popen[bytes]:
    """Run one of our modules in a new interpreter, with pipes for its standard input and output."""
    command = [os.fsdecode(get_executable()), "-m", module, *map(str, arguments)]
    environment = (
        ONE_THREAD | os.environ | {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(_import_path())}
    )
    errors = None if os.environ.get(DEBUG_VARIABLE) else subprocess.DEVNULL
    try:
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, env=environment
        )
    except OSError:
        raise ClusterError(cannot_start()) from None


def cannot_start() -> str:
    """Return the message for a process of ours that ended before it had answered."""
    return (
        f"Cannot start the local workers with {os.fsdecode(get_executable())}. Set {DEBUG_VARIABLE}=1 to see "
        "why. If that is not this program's Python, name the right one with multiprocessing.set_executable, "
        "or give the job a Dask client or a scheduler."
    )


def memory_limit(execution: Execution) -> int | None:
    """Return the bytes that the user allows each local worker, if they have said."""
    if execution.memory_limit is None:
        return None
    from dask.utils import parse_bytes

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


def _import_path() -> list[str]:
    """Return this process's import path without the current folder, unless CoreMark itself lies there."""
    home = os.path.dirname(os.path.dirname(os.path.realpath(coremark_core.__file__)))
    folders = map(os.path.realpath, sys.path)
    return [folder for folder in folders if folder == home or folder != os.path.realpath(os.curdir)]
