"""`coremark scan`."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from coremark.cli.key_options import KeySource
from coremark.cli.output import Outcome, counted
from coremark.cli.progress import showing_progress
from coremark.cli.shared import (
    RecipientsColumns,
    RecipientsEncoding,
    RecipientsFile,
    RecipientsSheet,
    job,
)
from coremark_pipelines.errors import ExitCode
from coremark_pipelines.options import MAX_P, Limits, OpenOptions
from coremark_pipelines.runner.execution import Execution

if TYPE_CHECKING:
    from coremark import Finding, ScanSummary

SHOWN = 20  # findings, and failures, that are printed


class _Unwanted(StrEnum):
    TRACED = "traced"


def _limit(text: str) -> Any:
    return typer.Option(min=1, metavar="N", help=text)


@job("coremark_pipelines.scan.walking")
def scan(
    suspects: Annotated[
        str,
        typer.Argument(
            metavar="SUSPECTS",
            help="A file or a folder of pictures, PDFs, archives, office files, mail, web pages and videos.",
        ),
    ],
    results: Annotated[
        str, typer.Option(metavar="FOLDER", help="The folder that the findings are written to.")
    ],
    source: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Search only this document's pages, with more effort. Give its path inside the archive that "
            "was marked, or that of a folder of documents. Repeat the option for several.",
        ),
    ] = None,
    recipients: RecipientsFile = None,
    recipients_encoding: RecipientsEncoding = None,
    recipients_columns: RecipientsColumns = None,
    recipients_sheet: RecipientsSheet = None,
    max_p: Annotated[
        float,
        typer.Option(
            metavar="CHANCE", help="The accepted chance of naming the wrong person, for each suspect."
        ),
    ] = MAX_P,
    blind: Annotated[
        bool,
        typer.Option(
            "--blind",
            help="Also try to read the recipient's mark id, with the key alone, on pages that are not in the "
            "catalog. This is slower.",
        ),
    ] = False,
    max_depth: Annotated[
        int, _limit("Refuse a container, such as a ZIP archive, that lies inside this many others.")
    ] = Limits.max_depth,
    max_members: Annotated[
        int, _limit("Look at no more than this many files inside one container.")
    ] = Limits.max_members,
    max_member_bytes: Annotated[
        int, _limit("Refuse a packed picture, a mail message or a web page that has more bytes than this.")
    ] = Limits.max_member_bytes,
    max_expansion: Annotated[
        int, _limit("Unpack a file to at most this many times its size. A file counts as at least 50 MB.")
    ] = Limits.max_expansion,
    fail_on: Annotated[
        _Unwanted | None,
        typer.Option(
            metavar="traced", help="Exit with status 1 if any file is traced, as a script may want."
        ),
    ] = None,
    *,
    keys: list[KeySource],
    catalogs: list[str],
    opening: OpenOptions,
    execution: Execution,
) -> Outcome:
    """Find out whose copies suspect files came from.

    A finding says whose copy it was, and not who leaked it. Running it again does only what is missing.
    With --catalog, photos and fragments are traced too. After a change of key, give both keys and catalogs.
    """
    import coremark

    limits = replace(
        opening.limits,
        max_depth=max_depth,
        max_members=max_members,
        max_member_bytes=max_member_bytes,
        max_expansion=max_expansion,
    )
    with showing_progress("Scanning") as progress:
        summary = coremark.scan(
            suspects,
            key=keys,
            results=results,
            catalog=catalogs,
            recipients_file=recipients,
            recipients_encoding=recipients_encoding,
            max_p=max_p,
            blind=blind,
            password=opening.password,
            limits=limits,
            execution=execution,
            progress=progress,
            sources=source or (),
            recipients_columns=recipients_columns,
            recipients_sheet=recipients_sheet,
        )
    lines = list(summary_lines(summary))
    if not catalogs:
        lines += _hints(summary, named=recipients is not None)
    elif summary.not_found and not blind:
        lines.append("--blind also looks for a mark id on the pages that were not found in the catalog.")
    lines.append(f"For the evidence: coremark report {shlex.quote(results)} --output report.html")
    return Outcome(summary, lines, ExitCode.SOME_FAILED if fail_on and summary.traced else summary.exit_code)


def summary_lines(summary: ScanSummary) -> Iterator[str]:
    """Yield a scan's closing summary."""
    counts = {
        "traced": summary.traced,
        "recognized but not traced": summary.recognized,
        "not found": summary.not_found,
        "skipped as not a document": summary.skipped,
        "with errors": summary.failed,
    }
    parts = ", ".join(f"{count:,} {label}" for label, count in counts.items() if count or label == "traced")
    earlier = f" ({summary.already_done:,} scanned earlier)" if summary.already_done else ""
    yield f"{counted(summary.files, 'file')}{earlier}: {parts}."
    yield from _about_members(summary)
    for findings, words in ((summary.findings, _traced), (summary.failures, _failed)):
        yield from (f"  {_place(finding)}: {words(finding)}" for finding in findings[:SHOWN])
        if len(findings) > SHOWN:
            yield "  ... and more, in the findings table."
    if summary.bound:
        each = "file or member" if summary.members else "file"
        yield (
            f"The chance of a wrong name is at most {summary.max_p:.3g} for each {each}, "
            f"and {summary.bound:.3g} for this scan as a whole."
        )


def _about_members(summary: ScanSummary) -> Iterator[str]:
    if summary.members or summary.members_skipped or summary.members_failed:
        yield (
            f"Inside them: {counted(summary.members, 'member')} examined, {summary.members_traced:,} traced, "
            f"{summary.members_skipped:,} skipped as an icon or not a document, "
            f"and {summary.members_failed:,} with errors."
        )
    if summary.damaged:
        yield f"Damaged, and read as far as possible: {summary.damaged:,}."
    if summary.unopened:
        yield (
            f"Not looked into, or only in part: {summary.unopened:,}. A leak may lie there. "
            "The rows with `unopened` in the findings table say what to do."
        )


def _hints(summary: ScanSummary, *, named: bool) -> Iterator[str]:
    if summary.tested and not summary.traced:
        yield (
            f"No mark of key {summary.key_id} was found. A wrong key gives the same result. "
            "With --catalog the key is checked, and poorer captures are traced too."
        )
    elif summary.traced:
        yield (
            "These are only leads. The key alone knows of no quotation and no namesake, so confirm them with "
            "--catalog before you act."
        )
        if not named:
            yield "--recipients FILE or --catalog turns mark ids into names."


def _place(finding: Finding) -> str:
    place = finding.path if finding.member is None else f"{finding.path} > {finding.member}"
    if finding.seconds is not None:
        return f"{place}, at {int(finding.seconds) // 60}:{int(finding.seconds) % 60:02}"
    return place if finding.page is None else f"{place}, page {finding.page}"


def _traced(finding: Finding) -> str:
    words = [finding.recipient or f"mark id {finding.mark_id}"]
    if finding.source:
        words.append(
            f"from {finding.source}" + (f", page {finding.source_page}" if finding.source_page else "")
        )
    if finding.other_sources:
        words.append(f"or {counted(finding.other_sources, 'other place')} in the archive")
    pooled = ", pages pooled" if finding.page is None else ""
    damaged = ", damaged file" if finding.damaged else ""
    lead = "a lead, " if finding.reader == "blind" else ""
    return (
        f"{', '.join(words)} ({lead}{finding.reader} reader{pooled}{damaged}, log10 p {finding.log10_p:.1f})"
    )


def _failed(finding: Finding) -> str:
    return f"error: {finding.reason}"
