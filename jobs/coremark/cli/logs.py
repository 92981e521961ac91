"""Show CoreMark's log on standard error, and keep the logs of other libraries off it."""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from coremark import LOGGER_NAMES
from coremark.cli.words import harmless

_KERNEL_LOGGER = "coremark_core.kernels"  # it tells the user that a first run is waiting for the compiler


class _StandardError(logging.Handler):
    """A handler that prints each record as one line."""

    def __init__(self) -> None:
        super().__init__()
        self._notices: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == _KERNEL_LOGGER:  # every worker sends the same notice
            if record.getMessage() in self._notices:
                return
            self._notices.add(record.getMessage())
        try:
            prefix = "Warning: " if record.levelno >= logging.WARNING else ""
            # The stream is looked up each time, because the progress bar replaces it while it is shown.
            sys.stderr.write(f"{prefix}{harmless(record.getMessage())}\n")
        except Exception:
            self.handleError(record)


class _OwnRecordsOnly(logging.Logger):
    """A logger that drops the records of other libraries, whatever handlers they install when imported."""

    def handle(self, record: logging.LogRecord) -> None:
        if self.name.partition(".")[0] in LOGGER_NAMES:
            super().handle(record)


@contextmanager
def showing_log(*, verbose: bool, quiet: bool, debugging: bool) -> Iterator[None]:
    """Print warnings, and with `verbose` a line for each file. `debugging` lets other libraries speak too."""
    if not debugging:
        # Dask logs a traceback for each worker that dies, which the job reports in its own words. This is
        # never undone, because Dask goes on logging while the interpreter exits.
        logging.setLoggerClass(_OwnRecordsOnly)
        logging.getLogger().addHandler(logging.NullHandler())
        warnings.simplefilter("ignore")
    handler = _StandardError()
    with ExitStack() as undo:
        for logger in map(logging.getLogger, LOGGER_NAMES):
            undo.callback(logger.setLevel, logger.level)
            undo.callback(logger.removeHandler, handler)
            logger.setLevel(logging.INFO if verbose else logging.WARNING)
            logger.addHandler(handler)
        kernels = logging.getLogger(_KERNEL_LOGGER)
        undo.callback(kernels.setLevel, kernels.level)
        kernels.setLevel(logging.NOTSET if quiet else logging.INFO)
        yield
