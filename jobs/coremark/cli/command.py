"""What surrounds every command: its output options, its log, and turning errors into an exit status."""

from __future__ import annotations

import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from coremark.cli.json_output import json_text
from coremark.cli.key_options import groups_for
from coremark.cli.logs import showing_log
from coremark.cli.output import OUTPUT_OPTIONS, Outcome, OutputOptions, say
from coremark.cli.shared import Command, with_option_groups
from coremark_pipelines.errors import CoreMarkError, ExitCode, describe

DEBUG_VARIABLE = "COREMARK_DEBUG"


class ScriptableCommand(TyperCommand):
    """A command that answers `--json` with an object even when the rest of its command line is wrong."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        wants_json = "--json" in args
        try:
            return super().parse_args(ctx, args)
        except Exception as error:  # the class of a usage error has moved between versions of typer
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
