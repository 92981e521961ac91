"""The closing words of `analyze` and `embed`: what was done, then what needs a person, the worst last."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from coremark.cli.output import counted, harmless
from coremark.cli.progress import duration

if TYPE_CHECKING:
    from coremark_pipelines.marking.summary import Cases, MarkingSummary

SHOWN = 10  # cases of each kind


def analyze_lines(summary: MarkingSummary, catalog: str, seconds: float) -> Iterator[str]:
    """Yield the summary of `analyze`."""
    table = f"{catalog.rstrip('/')}/pages"
    yield f"Analysed {counted(summary.documents, 'document')} in {duration(seconds)}."
    yield from _pages(summary, "can be marked", "cannot be marked")
    if summary.documents_up_to_date:
        yield f"Already in the catalog: {counted(summary.documents_up_to_date, 'document')}."
    yield from _cases(summary.skipped, "Skipped {}: not a document", "file", table)
    yield from _cases(
        summary.left_out, "Converted with something left out or replaced: {}", "document", table
    )
    yield from _cases(summary.warnings, "Warnings for {}", "document", table)
    yield from _cases(summary.unmarked, "NO PAGE CAN BE MARKED in {}", "document", table)
    yield from _cases(summary.failed, "FAILED to read {}", "file", table)


def embed_lines(
    summary: MarkingSummary, output: str, catalog: str, delivery: str | None, seconds: float
) -> Iterator[str]:
    """Yield the summary of `embed`."""
    table, copies = f"{catalog.rstrip('/')}/copies", counted(summary.copies_written, "copy", "copies")
    yield f"Wrote {copies} of {counted(summary.documents, 'document')} to {output} in {duration(seconds)}."
    yield from _pages(summary, "marked", "unmarked, and passed through unchanged")
    if summary.copies_up_to_date:
        yield f"Already up to date: {counted(summary.copies_up_to_date, 'copy', 'copies')}."
    if summary.verified_pages:
        yield f"Read the mark back from {counted(summary.verified_pages, 'page')} of the copies."
    if delivery:
        files = counted(sum(each.file is not None for each in summary.deliveries), "ZIP file")
        yield f"Packed {files}, which {delivery.rstrip('/')}/delivery.csv lists."
    if summary.copies_pruned:
        yield f"Removed {_stale_copies(summary.copies_pruned)}, which can still be traced."
        yield from _stale(summary, table)
    yield from (f"CHECK THE RECIPIENTS: {warning}" for warning in summary.recipient_warnings)
    yield from _cases(summary.skipped, "Skipped {}: not a document, so not copied", "file", table)
    yield from _cases(
        summary.left_out, "Converted with something left out or replaced: {}", "document", table
    )
    yield from _cases(summary.warnings, "Warnings for {}", "document", table)
    yield from _cases(summary.quotations, "Found part of an earlier copy in {}", "document", table)
    if summary.copies_stale:
        yield f"STILL IN {output}: {_stale_copies(summary.copies_stale)}, which --prune removes."
        yield from _stale(summary, table)
    untraceable = "NO PAGE IS MARKED in {}: the copies cannot be traced, and --strict withholds them"
    yield from _cases(summary.unmarked, untraceable, "document", table)
    unverified = "THE MARK DID NOT READ BACK in {}: a leak of these pages may not be traced"
    yield from _cases(summary.unverified, unverified, "document", table)
    yield from _cases(summary.failed, "FAILED, with no copy written, for {}", "file", table)
    if incomplete := sum(each.missing > 0 for each in summary.deliveries):
        yield f"INCOMPLETE: the packs of {counted(incomplete, 'recipient')} lack documents that failed."


def dry_run_lines(summary: MarkingSummary, output: str, *, prune: bool) -> Iterator[str]:
    """Yield what `embed` would do."""
    yield "This is a dry run: nothing was written."
    copies = counted(summary.copies_planned, "copy", "copies")
    yield from (
        _cases(summary.planned, f"Would write {copies} of {{}}", "document")
        if summary.planned
        else ["Would write no copy."]
    )
    if summary.copies_up_to_date:
        yield f"Already up to date: {counted(summary.copies_up_to_date, 'copy', 'copies')}."
    if summary.copies_stale:
        stale = _stale_copies(summary.copies_stale)
        yield (
            f"Would remove {stale}." if prune else f"Would leave {stale} in {output}, which --prune removes."
        )
        yield from _stale(summary)
    yield from (f"CHECK THE RECIPIENTS: {warning}" for warning in summary.recipient_warnings)
    yield from _cases(summary.skipped, "Would skip {}: not a document", "file")
    yield from _cases(summary.warnings, "Warnings for {}", "document")
    yield from _cases(summary.failed, "WOULD FAIL for {}", "file")


def _stale_copies(count: int) -> str:
    return counted(count, "stale copy", "stale copies")


def _stale(summary: MarkingSummary, table: str | None = None) -> Iterator[str]:
    yield from _cases(summary.withdrawn, "Withdrawn: {}", "document", table)
    yield from _cases(summary.superseded, "Superseded by a new version: {}", "document", table)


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


def _cases(cases: Cases, heading: str, noun: str, table: str | None = None) -> Iterator[str]:
    if not cases:
        return
    yield heading.format(counted(len(cases), noun))
    for source, reason in sorted(cases.examples.items())[:SHOWN]:
        yield harmless(f"  {source}: {reason}")
    if len(cases) > SHOWN:
        yield f"  and {len(cases) - SHOWN:,} more{f', in {table}' if table else ''}"
