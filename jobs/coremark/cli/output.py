"""What a command prints, and where: for a person, or with `--json` for a script."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field

import typer

from coremark_pipelines.errors import ExitCode, without_secrets

SHOWN = 10  # names that a list prints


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


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return "1 page" or "1,200 pages"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(names: Sequence[str], count: int = 0) -> Iterator[str]:
    """Yield an indented line for each of the first names. `count` is their number, if some are not given."""
    yield from (f"  {name}" for name in names[:SHOWN])
    if names and (more := max(count, len(names)) - len(names[:SHOWN])):
        yield f"  and {more:,} more"


def harmless(text: str) -> str:
    """Return a name or a reason without a URL's password, and with its control characters spelled out."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in without_secrets(text))
