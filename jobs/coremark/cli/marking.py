"""`coremark analyze` and `coremark embed`."""

from __future__ import annotations

import time
from typing import Annotated

import typer

import coremark
from coremark.cli.marking_summary import analyze_lines, embed_lines
from coremark.cli.output import Outcome
from coremark.cli.progress import showing_progress
from coremark.cli.shared import (
    KeyFile,
    RecipientsColumns,
    RecipientsEncoding,
    RecipientsFile,
    RecipientsSheet,
    job,
)
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.execution import Execution

_TASK = "coremark_pipelines.marking.task"

Source = Annotated[
    str, typer.Argument(metavar="SOURCE", help="A document or a folder of documents, as a path or a URL.")
]
CatalogFolder = Annotated[
    str,
    typer.Option(
        "--catalog",
        metavar="CATALOG",
        help="The folder that records the pages and who was given them. Keep it as safe as the archive.",
    ),
]


@job(_TASK)
def analyze(source: Source, catalog: CatalogFolder, *, opening: OpenOptions, execution: Execution) -> Outcome:
    """Record an archive's pages in a catalog, to see which can be marked.

    This needs no key, and writes no copy. It is optional, because `coremark embed` does the same work.
    """
    start = time.monotonic()
    with showing_progress("Analysing") as progress:
        summary = coremark.analyze(
            source,
            catalog=catalog,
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
    key: KeyFile,
    catalog: CatalogFolder,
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
    strength: Annotated[
        float,
        typer.Option(
            metavar="X",
            help="The mark's strength, from 0.25 to 3. A stronger mark survives more, but shows more.",
        ),
    ] = 1.0,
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
        int,
        typer.Option(
            min=1,
            metavar="N",
            help="Make a mark that still names someone if up to N recipients combine their copies.",
        ),
    ] = 1,
    no_mark_id: Annotated[
        bool,
        typer.Option(
            "--no-mark-id",
            help="Leave out the part of the mark that the key alone can read. The type then looks more even, "
            "but the copies can be traced only with the catalog.",
        ),
    ] = False,
    rasterize: Annotated[
        bool,
        typer.Option(
            "--rasterize", help="Mark the text of born-digital PDFs as a picture, not as live text."
        ),
    ] = False,
    *,
    opening: OpenOptions,
    execution: Execution,
) -> Outcome:
    """Write a marked copy of an archive for each recipient.

    Running it again does only what is missing.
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
            strength=strength,
            verify=verify,
            strict=strict,
            allow_marked=allow_marked,
            colluders=colluders,
            mark_id=not no_mark_id,
            rasterize=rasterize,
            password=opening.password,
            limits=opening.limits,
            execution=execution,
            progress=progress,
        )
    lines = embed_lines(summary, output, catalog, time.monotonic() - start)
    return Outcome(summary, lines, summary.exit_code)
