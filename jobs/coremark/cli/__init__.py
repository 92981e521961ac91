"""The `coremark` command. Each command has a module, which imports its job only when it runs."""

from __future__ import annotations

from typing import Annotated

import typer

from coremark.cli.check import check
from coremark.cli.command import register
from coremark.cli.demo import demo
from coremark.cli.evaluate import evaluate
from coremark.cli.forget import forget
from coremark.cli.history import history
from coremark.cli.hold import hold
from coremark.cli.keygen import keygen
from coremark.cli.marking import analyze, embed
from coremark.cli.process import own_process
from coremark.cli.report import report
from coremark.cli.scan import scan
from coremark.cli.shared import Command
from coremark.cli.verify import verify

app = typer.Typer(
    help="Invisibly mark an archive for each recipient, and trace leaked pages back to a copy.",
    epilog=(
        "A command exits with 0 if it finished, with 1 if it finished but something needs your attention, "
        "with 2 if it could not run, and with 130 if it was interrupted."
    ),
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,  # plain help needs no further imports
    pretty_exceptions_enable=False,  # those show local variables, and so the key
    context_settings={"help_option_names": ["-h", "--help"]},
)

_COMMANDS: tuple[Command, ...] = (
    keygen,
    analyze,
    embed,
    history,
    scan,
    report,
    verify,
    evaluate,
    check,
    hold,
    forget,
    demo,
)
for _command in _COMMANDS:
    register(app, _command)


def _show_version(wanted: bool) -> None:
    if wanted:
        import coremark

        typer.echo(f"coremark {coremark.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version)
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line, and exit with its status."""
    with own_process():
        app(prog_name="coremark")
