"""What only a command may do to its process: handle signals, set up logging, choose the exit status."""

from __future__ import annotations

import atexit
import functools
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import ParamSpec

import typer

from coremark_pipelines.errors import CoreMarkError, ExitCode, describe

DEBUG_VARIABLE = "COREMARK_DEBUG"

_Arguments = ParamSpec("_Arguments")


def guarded(command: Callable[_Arguments, int | None]) -> Callable[_Arguments, None]:
    """Wrap a command, which returns its exit status, so that errors become a message and a status."""

    @functools.wraps(command)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> None:
        debugging = bool(os.environ.get(DEBUG_VARIABLE))
        if not debugging:
            # Dask logs a traceback for each worker that dies. The job reports that in its own words.
            logging.disable(logging.CRITICAL)
            warnings.simplefilter("ignore")
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")  # any file name, in any locale
        try:
            status = command(*arguments, **options) or ExitCode.FINISHED
        except KeyboardInterrupt:
            typer.echo("Interrupted. Run the same command again to go on.", err=True)
            status = ExitCode.INTERRUPTED
        except CoreMarkError as error:
            typer.echo(f"Error: {error}", err=True)
            status = error.exit_code
        except (typer.Exit, typer.BadParameter):
            raise
        except Exception as error:
            if debugging:
                raise
            typer.echo(f"Error: {describe(error)}. Set {DEBUG_VARIABLE}=1 to see where.", err=True)
            status = ExitCode.COULD_NOT_RUN
        raise typer.Exit(int(status))

    return run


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
    forkserver.set_forkserver_preload(["distributed", *modules, "coremark.cli.warm"])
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
