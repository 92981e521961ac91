"""`coremark forget`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

import coremark
from coremark.cli.key_options import KeySource
from coremark.cli.output import Outcome, counted, harmless, listed
from coremark.cli.progress import showing_progress
from coremark.cli.shared import job
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.execution import Execution

if TYPE_CHECKING:
    from coremark import ForgetSummary

_LABEL = "Going through the catalog"
_LEFT_OVER = (
    "Only the catalog was changed. The copies, scan results, reports, logs, backups and earlier versions of "
    "objects in a bucket are yours to delete."
)


@job("coremark_pipelines.upkeep.forget")
def forget(
    catalog: str,
    key: KeySource,
    source: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A document, by its path inside the archive or by its whole path. A name that ends in a "
            "slash is a folder of documents. Repeat the option for several.",
        ),
    ] = None,
    recipient: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A recipient. Repeat the option for several.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Go ahead without asking.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would be removed.")] = False,
    *,
    opening: OpenOptions,
    execution: Execution,
) -> Outcome:
    """Remove documents or recipients from a catalog for good.

    It shows what would go, and asks first. Leaks of a forgotten document, or of a forgotten recipient's
    copies, can no longer be traced with the catalog.
    """
    with ExitStack() as shown:
        progress = shown.enter_context(showing_progress(_LABEL))

        def ask(summary: ForgetSummary) -> bool:
            shown.close()  # or the progress would be drawn over the question
            _require_agreement(summary)
            shown.enter_context(showing_progress(_LABEL, progress))
            return True

        summary = coremark.forget(
            catalog,
            key=key,
            sources=source or (),
            recipients=recipient or (),
            confirm=False if dry_run else yes or ask,
            password=opening.password,
            limits=opening.limits,
            execution=execution,
            progress=progress,
        )
    closing = _LEFT_OVER if summary.forgotten else "Nothing was changed."
    return Outcome(summary, [*_lines(summary), closing], summary.exit_code)


def _require_agreement(summary: ForgetSummary) -> None:
    """Ask on standard error, so that the question is seen even if the result is piped into a file."""
    for line in _lines(summary):
        typer.echo(harmless(line), err=True)
    typer.echo("This cannot be undone. Forget them? [y/N] ", err=True, nl=False)
    answer = sys.stdin.readline() if sys.stdin else ""
    if not (answer and sys.stdin.isatty()):
        typer.echo(err=True)
    if answer.strip().lower() not in {"y", "yes"}:
        raise CoreMarkError("Nothing was forgotten, because you did not agree. In a script, pass --yes.")


def _lines(summary: ForgetSummary) -> Iterator[str]:
    verb = "Forgot" if summary.forgotten else "This would forget"
    if summary.resumed:
        yield f"An earlier `coremark forget` was interrupted{', and is now finished' * summary.forgotten}."
    if summary.documents:
        pages = counted(summary.pages - summary.unused_pages, "page")
        yield f"{verb} {counted(len(summary.documents), 'document')}, and {pages} that no other document has:"
        yield from listed(summary.documents)
    if summary.unused_pages:
        unused = counted(summary.unused_pages, "unused page")
        yield f"{verb} {unused} too, which failed jobs or changed files had left behind."
    if summary.recipients:
        yield f"{verb} {counted(len(summary.recipients), 'recipient')}:"
        yield from listed(summary.recipients)
    copies = counted(summary.copies, "copy", "copies")
    yield f"{verb} the record of {copies}."
    if summary.shared_pages:
        shared = counted(summary.shared_pages, "page")
        yield f"The catalog keeps {shared} that these other documents have too:"
        yield from listed(summary.sharing_documents)
    if summary.mentioning_documents:
        yield "The catalog keeps these documents, although a recipient's name is part of their path:"
        yield from listed(summary.mentioning_documents)
    if summary.unreadable_forms:
        yield (
            "These forms share their stored picture with a forgotten one, and could not be read to replace "
            "it. THE PICTURE MAY STILL SHOW THE FORGOTTEN FORM'S VALUES. To remove it, forget these too:"
        )
        yield from listed(summary.unreadable_forms)
