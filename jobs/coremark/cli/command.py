"""What surrounds every command: its output options, its log, and turning errors into an exit status."""

from __future__ import annotations

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from coremark import LOGGER_NAMES
from coremark.cli.json_output import json_text
from coremark.cli.key_options import groups_for
from coremark.cli.output import OUTPUT_OPTIONS, Outcome, OutputOptions, harmless, say
from coremark.cli.shared import Command, with_option_groups
from coremark_pipelines.errors import CoreMarkError, ExitCode, describe, without_secrets
from coremark_pipelines.runner.execution import DEBUG_VARIABLE

_KERNEL_LOGGER = "coremark_core.kernels"  # it tells the user that a first run is waiting for the compiler


class ScriptableCommand(TyperCommand):
    """A command that answers `--json` with an object even when the rest of its command line is wrong."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        wants_json = "--json" in args
        try:
            return super().parse_args(ctx, args)
        except Exception as error:  # the class of a usage error has moved between versions of typer
            if isinstance(message := getattr(error, "message", None), str):  # it may quote a URL
                error.message = without_secrets(message)  # type: ignore[attr-defined]
            if wants_json and hasattr(error, "format_message"):
                typer.echo(json_text(str(self.name), ExitCode.COULD_NOT_RUN, error=error.format_message()))
            raise


def register(app: typer.Typer, command: Command) -> None:
    """Add a command to the command line, with the options that every command takes."""
    # Inside `_run`, so that a missing key is reported like any other error.
    command = with_option_groups(command, command, groups_for(command), first=True)

    def run(*, output_options: OutputOptions, **options: Any) -> None:
        token = OUTPUT_OPTIONS.set(output_options)
        try:
            raise typer.Exit(int(_run(command, options, output_options)))
        finally:
            OUTPUT_OPTIONS.reset(token)

    app.command(cls=ScriptableCommand)(with_option_groups(run, command, {"output_options": _output_options}))


def _output_options(
    json: Annotated[
        bool, typer.Option("--json", help="Print the result as one JSON object, for use in a script.")
    ] = False,
    quiet: Annotated[
        bool, typer.Option("--quiet", "-q", help="Show no progress. Warnings and errors are still shown.")
    ] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Log a line for each file, on standard error.")
    ] = False,
) -> OutputOptions:
    return OutputOptions(json, quiet, verbose)


def _run(command: Command, options: dict[str, Any], output: OutputOptions) -> int:
    """Run a command, print its outcome or its error, and return its exit status."""
    debugging = bool(os.environ.get(DEBUG_VARIABLE))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # any file name, in any locale
    try:
        with showing_log(verbose=output.verbose, quiet=output.quiet, debugging=debugging):
            outcome: Outcome = command(**options)
        if output.json:
            typer.echo(json_text(command.__name__, outcome.exit_code, outcome.summary, beside=outcome.beside))
        else:
            say(*outcome.lines)
        return outcome.exit_code
    except KeyboardInterrupt:
        status, message = ExitCode.INTERRUPTED, "Interrupted. Run the same command again to go on."
    except CoreMarkError as error:
        status, message = error.exit_code, str(error)
    except Exception as error:
        if debugging:
            raise
        status = ExitCode.COULD_NOT_RUN
        message = f"{describe(error)}. Set {DEBUG_VARIABLE}=1 and run it again to see where this happened."
    typer.echo(message if status == ExitCode.INTERRUPTED else f"Error: {message}", err=True)
    if output.json:
        typer.echo(json_text(command.__name__, status, error=message))
    return status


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
