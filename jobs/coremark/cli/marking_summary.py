"""The closing words of `analyze` and `embed`: what was done, then what needs a person, the worst last."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from coremark.cli.progress import duration
from coremark.cli.words import counted, harmless

if TYPE_CHECKING:
    from coremark_pipelines.marking.summary import Cases, MarkingSummary

SHOWN = 10  # cases of each kind


def analyze_lines(summary: MarkingSummary, catalog: str, seconds: float) -> Iterator[str]:
    """Yield the summary of `analyze`."""
    table = f"{catalog.rstrip('/')}/pages"
    yield f"Analysed {counted(summary.documents, 'document')} in {duration(seconds)}."
    if summary.documents_up_to_date:
        yield f"Already in the catalog: {counted(summary.documents_up_to_date, 'document')}."
    yield from _pages(summary, "can be marked", "cannot be marked")
    yield from _cases(summary.skipped, "Skipped {}: not a document", "file", table)
    yield from _cases(summary.warnings, "Warnings for {}", "document", table)
    yield from _cases(summary.unmarked, "NO PAGE CAN BE MARKED in {}", "document", table)
    yield from _cases(summary.failed, "FAILED to read {}", "file", table)


def embed_lines(summary: MarkingSummary, output: str, catalog: str, seconds: float) -> Iterator[str]:
    """Yield the summary of `embed`."""
    table, copies = f"{catalog.rstrip('/')}/copies", counted(summary.copies_written, "copy", "copies")
    yield f"Wrote {copies} of {counted(summary.documents, 'document')} to {output} in {duration(seconds)}."
    if summary.copies_up_to_date:
        yield f"Already up to date: {counted(summary.copies_up_to_date, 'copy', 'copies')}."
    yield from _pages(summary, "marked", "unmarked, and passed through unchanged")
    if summary.verified_pages:
        yield f"Read the mark back from {counted(summary.verified_pages, 'page')} of the copies."
    yield from (f"CHECK THE RECIPIENTS: {warning}" for warning in summary.recipient_warnings)
    yield from _cases(summary.skipped, "Skipped {}: not a document, so not copied", "file", table)
    yield from _cases(summary.warnings, "Warnings for {}", "document", table)
    yield from _cases(summary.quotations, "Found part of an earlier copy in {}", "document", table)
    untraceable = "NO PAGE IS MARKED in {}: the copies cannot be traced, and --strict withholds them"
    yield from _cases(summary.unmarked, untraceable, "document", table)
    unverified = "THE MARK DID NOT READ BACK in {}: a leak of these pages may not be traced"
    yield from _cases(summary.unverified, unverified, "document", table)
    yield from _cases(summary.failed, "FAILED, with no copy written, for {}", "file", table)


def _pages(summary: MarkingSummary, marked: str, unmarked: str) -> Iterator[str]:
    if not summary.files:
        yield "The source holds no files."
    kinds = (
        (summary.blind_pages, f"{marked}, and traceable with the key alone"),
        (summary.catalog_pages, f"{marked}, and traceable with the catalog"),
        (summary.pooled_pages, f"{marked}, and traceable only together with other pages"),
        (summary.unmarked_pages, unmarked),
    )
    yield from (f"  {counted(count, 'page')} {words}" for count, words in kinds if count)


def _cases(cases: Cases, heading: str, noun: str, table: str) -> Iterator[str]:
    if not cases:
        return
    yield heading.format(counted(len(cases), noun))
    for source, reason in sorted(cases.examples.items())[:SHOWN]:
        yield harmless(f"  {source}: {reason}")
    if len(cases) > SHOWN:
        yield f"  and {len(cases) - SHOWN:,} more, in {table}"
