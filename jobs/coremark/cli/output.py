"""What a command prints, and where: for a person, or with `--json` for a script."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field

import typer

from coremark.cli.words import harmless
from coremark_pipelines.errors import ExitCode


@dataclass(frozen=True)
class OutputOptions:
    """The options `--json`, `--quiet` and `--verbose`, which every command takes."""

    json: bool = False
    quiet: bool = False
    verbose: bool = False


@dataclass(frozen=True)
class Outcome:
    """What a command returns. Either its `summary` is printed, as JSON, or else its `lines` are."""

    summary: object  # a dataclass or a dictionary; all of it reaches the JSON
    lines: Iterable[str]
    exit_code: int = ExitCode.FINISHED
    beside: Mapping[str, object] = field(default_factory=dict)  # further fields at the top of the JSON


OUTPUT_OPTIONS = ContextVar("output_options", default=OutputOptions())  # noqa: B039 (it is frozen)


def say(*lines: str) -> None:
    """Print lines for a person. With `--json`, they go to standard error unless `--quiet` drops them."""
    options = OUTPUT_OPTIONS.get()
    if not (options.json and options.quiet):
        for line in lines:
            typer.echo(harmless(line), err=options.json)
