"""`coremark scan`."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from coremark.cli.output import Outcome
from coremark.cli.progress import showing_progress
from coremark.cli.shared import KeyFile, RecipientsEncoding, RecipientsFile, job
from coremark.cli.words import counted
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.execution import Execution
from coremark_pipelines.scan.options import MAX_P

if TYPE_CHECKING:
    from coremark import Finding, ScanSummary

SHOWN = 20  # findings, and failures, that are printed


@job("coremark_pipelines.scan.tasks")
def scan(
    suspects: Annotated[str, typer.Argument(metavar="SUSPECTS", help="A suspect file, or a folder of them.")],
    key: KeyFile,
    results: Annotated[str, typer.Option(metavar="FOLDER", help="Where the findings go.")],
    catalog: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="The catalog: it traces photos and fragments too.")
    ] = None,
    recipients: RecipientsFile = None,
    recipients_encoding: RecipientsEncoding = None,
    max_p: Annotated[
        float, typer.Option(metavar="CHANCE", help="The accepted chance of a wrong name, for each file.")
    ] = MAX_P,
    blind: Annotated[
        bool, typer.Option("--blind", help="Look for a mark id on pages that the catalog lacks. Slower.")
    ] = False,
    *,
    opening: OpenOptions,
    execution: Execution,
) -> Outcome:
    """Find out whose copies suspect files came from."""
    import coremark

    with showing_progress("Scanning") as progress:
        summary = coremark.scan(
            suspects,
            key=key,
            results=results,
            catalog=catalog,
            recipients_file=recipients,
            recipients_encoding=recipients_encoding,
            max_p=max_p,
            blind=blind,
            password=opening.password,
            limits=opening.limits,
            execution=execution,
            progress=progress,
        )
    lines = list(summary_lines(summary))
    if catalog is None:
        lines += _hints(summary, named=recipients is not None)
    elif summary.not_found and not blind:
        lines.append("--blind also looks for a mark id on the pages that were not found in the catalog.")
    lines.append(f"For the evidence: coremark report {shlex.quote(results)} --output report.html")
    return Outcome(summary, lines, summary.exit_code)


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
    for findings, words in ((summary.findings, _traced), (summary.failures, _failed)):
        yield from (f"  {_place(finding)}: {words(finding)}" for finding in findings[:SHOWN])
        if len(findings) > SHOWN:
            yield "  ... and more, in the findings table."
    if summary.tested:
        yield (
            f"The chance of a wrong name is at most {summary.max_p:.3g} for each file, "
            f"and {summary.bound:.3g} for this scan as a whole."
        )


def _hints(summary: ScanSummary, *, named: bool) -> Iterator[str]:
    if summary.tested and not summary.traced:
        yield (
            f"No mark of key {summary.key_id} was found. A wrong key looks just like this: "
            "--catalog checks the key, and traces poorer captures."
        )
    elif summary.traced and not named:
        yield "--recipients FILE or --catalog turns mark ids into names."


def _place(finding: Finding) -> str:
    return finding.path if finding.page is None else f"{finding.path}, page {finding.page}"


def _traced(finding: Finding) -> str:
    words = [finding.recipient or f"mark id {finding.mark_id}"]
    if finding.source:
        words.append(
            f"from {finding.source}" + (f", page {finding.source_page}" if finding.source_page else "")
        )
    if finding.other_sources:
        words.append(f"or {counted(finding.other_sources, 'other place')} in the archive")
    pooled = ", pages pooled" if finding.page is None else ""
    return f"{', '.join(words)} ({finding.reader} reader{pooled}, log10 p {finding.log10_p:.1f})"


def _failed(finding: Finding) -> str:
    return f"error: {finding.reason}"
