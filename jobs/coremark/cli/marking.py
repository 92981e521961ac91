"""`coremark analyze` and `coremark embed`."""

from __future__ import annotations

import time
from enum import StrEnum
from typing import Annotated

import typer

import coremark
from coremark.cli.key_options import KeySource
from coremark.cli.marking_summary import analyze_lines, dry_run_lines, embed_lines
from coremark.cli.output import Outcome
from coremark.cli.progress import showing_progress
from coremark.cli.shared import (
    RecipientsColumns,
    RecipientsEncoding,
    RecipientsFile,
    RecipientsSheet,
    job,
)
from coremark_pipelines.errors import ExitCode
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.execution import Execution

_TASK = "coremark_pipelines.marking.task"

Source = Annotated[
    str, typer.Argument(metavar="SOURCE", help="A document or a folder of documents, as a path or a URL.")
]
Convert = Annotated[
    bool | None,
    typer.Option(
        "--convert/--no-convert", help="Turn office files and mail into PDFs, with LibreOffice, to mark them."
    ),
]


class FailOn(StrEnum):
    """What may give `embed` the exit status 1, beside a failure."""

    SKIPPED = "skipped"
    UNMARKED = "unmarked"
    STALE = "stale"


@job(_TASK)
def analyze(
    source: Source,
    catalog: str,
    key: KeySource | None = None,
    convert: Convert = None,
    *,
    opening: OpenOptions,
    execution: Execution,
) -> Outcome:
    """Record an archive's pages in a catalog, to see which can be marked.

    This writes no copy, and needs no key. With one, it also prepares the archive for copies on demand. It is
    optional, because `coremark embed` does the same work.
    """
    start = time.monotonic()
    with showing_progress("Analysing") as progress:
        summary = coremark.analyze(
            source,
            catalog=catalog,
            key=key,
            convert=convert,
            password=opening.password,
            limits=opening.limits,
            execution=execution,
            progress=progress,
        )
    return Outcome(summary, analyze_lines(summary, catalog, time.monotonic() - start), summary.exit_code)


@job(_TASK)
def embed(
    source: Source,
    output: Annotated[
        str,
        typer.Argument(
            metavar="OUTPUT", help="The folder that gets one folder of copies for each recipient."
        ),
    ],
    key: KeySource,
    catalog: str,
    recipient: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A recipient's name. Repeat the option for more recipients."),
    ] = None,
    recipients: RecipientsFile = None,
    recipients_encoding: RecipientsEncoding = None,
    recipients_columns: RecipientsColumns = None,
    recipients_sheet: RecipientsSheet = None,
    same_person: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Take this listed person for the catalog's recipient of that name, although their details "
            "differ. Write LISTED=KNOWN if the names differ too. Repeat the option for more people.",
        ),
    ] = None,
    new_person: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Take this listed person for someone other than the catalog's recipient whom they resemble. "
            "* answers for every doubt.",
        ),
    ] = None,
    strength: Annotated[
        float | None,
        typer.Option(
            metavar="X",
            help="The mark's strength, from 0.25 to 3. A stronger mark survives more, but shows more.  "
            "[default: 1]",
        ),
    ] = None,
    verify: Annotated[
        bool, typer.Option("--verify", help="Read the mark back from each copy, to check it.")
    ] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Write no copy of a document in which no page can be marked.")
    ] = False,
    allow_marked: Annotated[
        bool, typer.Option("--allow-marked", help="Accept a source that already bears this key's mark.")
    ] = False,
    colluders: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="Make a mark that still names someone if up to N recipients combine their copies.",
        ),
    ] = None,
    mark_id: Annotated[
        bool | None,
        typer.Option(
            "--mark-id/--no-mark-id",
            help="Include the part of the mark that the key alone can read. Without it the type is even, "
            "but the copies can be traced only with the catalog.",
        ),
    ] = None,
    full_weight: Annotated[
        bool | None,
        typer.Option(
            "--full-weight/--no-full-weight",
            help="Give the mark id its full weight, which shows more, and not the least that a page needs.",
        ),
    ] = None,
    rasterize: Annotated[
        bool | None,
        typer.Option(
            "--rasterize/--no-rasterize",
            help="Mark the text of born-digital PDFs as a picture, not as live text.",
        ),
    ] = None,
    notice: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT", help="Print this line in each page's margin. {recipient} stands for the name."
        ),
    ] = None,
    convert: Convert = None,
    prune: Annotated[
        bool,
        typer.Option(
            "--prune", help="Remove the copies of withdrawn and superseded sources from OUTPUT, for everyone."
        ),
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be done, and write nothing.")
    ] = False,
    deliver: Annotated[
        str | None,
        typer.Option(
            metavar="FOLDER",
            help="Write a ZIP file of each recipient's copies here, and a list of them for a mail merge.",
        ),
    ] = None,
    fail_on: Annotated[
        list[FailOn] | None,
        typer.Option(
            help="Exit with 1 also if a file is skipped, if a document is copied unmarked, or if a stale "
            "copy is left in OUTPUT. Repeat the option for more."
        ),
    ] = None,
    *,
    opening: OpenOptions,
    execution: Execution,
) -> Outcome:
    """Write a marked copy of an archive for each recipient.

    Running it again does only what is missing. An option of marking that you leave out changes nothing for a
    page that has been issued before.
    """
    start = time.monotonic()
    with showing_progress("Marking") as progress:
        summary = coremark.embed(
            source,
            output,
            key=key,
            catalog=catalog,
            recipients=recipient or (),
            recipients_file=recipients,
            recipients_encoding=recipients_encoding,
            recipients_columns=recipients_columns,
            recipients_sheet=recipients_sheet,
            same_person=same_person or (),
            new_person=new_person or (),
            strength=strength,
            verify=verify,
            strict=strict,
            allow_marked=allow_marked,
            colluders=colluders,
            mark_id=mark_id,
            full_weight=full_weight,
            notice=notice,
            convert=convert,
            prune=prune,
            dry_run=dry_run,
            deliver=deliver,
            rasterize=rasterize,
            password=opening.password,
            limits=opening.limits,
            execution=execution,
            progress=progress,
        )
    if dry_run:
        lines = dry_run_lines(summary, output, prune=prune)
    else:
        lines = embed_lines(summary, output, catalog, deliver, time.monotonic() - start)
    happened = {
        FailOn.SKIPPED: len(summary.skipped),
        FailOn.UNMARKED: len(summary.unmarked),
        FailOn.STALE: 0 if prune else summary.copies_stale,
    }
    unwanted = any(happened[each] for each in fail_on or ())
    return Outcome(summary, lines, ExitCode.SOME_FAILED if unwanted else summary.exit_code)
