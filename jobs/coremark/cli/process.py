"""Prepare the process that a command's local workers are forked from. A library must not do this."""

from __future__ import annotations

import atexit
import os
import signal
import sys
from contextlib import suppress


def prepare_workers(*modules: str) -> None:
    """Start importing what local workers need, in a process that they will be forked from.

    That runs beside the driver's own imports, is paid once for all workers, and makes a restart quick.
    """
    if sys.platform != "linux":
        return
    from multiprocessing import forkserver

    os.environ.setdefault("DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD", "forkserver")
    # Libraries read these as they load, which is before Dask would set them.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Freed pages are kept for the next image, instead of being returned and faulted in again.
    os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(256 << 20))
    os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(32 << 20))
    forkserver.set_forkserver_preload(
        ["coremark.cli.importing", "distributed", *modules, "coremark.cli.warm"]
    )
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # workers inherit this: Ctrl-C is the driver's
    try:
        forkserver.ensure_running()
    finally:
        signal.signal(signal.SIGINT, handler)
    if pid := getattr(forkserver._forkserver, "_forkserver_pid", None):
        atexit.register(_end_process, pid)


def _end_process(pid: int) -> None:
    """After a short job it is still importing, and would keep the caller's pipes open until it was done."""
    with suppress(OSError):
        if os.waitpid(pid, os.WNOHANG)[0] == 0:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
