"""What a worker does with a shard of a scan: read pages, judge files, and write their rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from coremark_core.matching import Candidate
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.results import Finding, Status
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.scan.reading import PageReading
from coremark_pipelines.scan.recording import Recorded
from coremark_pipelines.scan.rows import RowWriter
from coremark_pipelines.scan.steps import SHORT_PAGES, LongFile, OnePage, Opener, ScanContext, Step, WholeFile
from coremark_pipelines.scan.tracing import read_suspect_page, trace_document
from coremark_pipelines.sources import Source
from coremark_pipelines.storage.listing import Entry

# A file's findings; or that it is long; or, for one page of it, the error if there was one.
Outcome = list[Finding] | LongFile | str | None


def scan_shard(scan: ScanContext, steps: Iterator[Step]) -> list[Outcome]:
    """Do a shard's steps, and return an outcome for each."""
    outcomes: list[Outcome] = []
    recorder = RowWriter(scan)
    with Opener(scan) as opener:
        for step in steps:
            if isinstance(step, WholeFile):
                outcomes.append(_scan_file(scan, step, opener, recorder))
            elif isinstance(step, OnePage):
                outcomes.append(_stage_page(scan, step, opener))
            else:
                outcomes.append(_conclude(scan, step, recorder))
    recorder.flush()
    return outcomes


def refuse(recorder: RowWriter, entry: Entry, status: Status, reason: str) -> list[Finding]:
    """Record the one row of a file that was not scanned."""
    return recorder.record(
        entry, None, [Recorded(Finding(status, reason=reason), recorder.refusal_id(entry))]
    )


def _scan_file(
    scan: ScanContext, step: WholeFile, opener: Opener, recorder: RowWriter
) -> list[Finding] | LongFile:
    try:
        source = opener.open(step)
    except NotADocument as reason:
        return refuse(recorder, step.entry, Status.SKIPPED, str(reason))
    except DocumentError as reason:
        return refuse(recorder, step.entry, Status.ERROR, str(reason))
    pages = source.document.page_count
    if not pages:
        return refuse(recorder, step.entry, Status.ERROR, "it has no pages")
    if pages > SHORT_PAGES:
        return LongFile(step.entry, source.sha256, pages)
    readings = [_read(scan, source, page, step.found.get(page)) for page in range(1, pages + 1)]
    found = trace_document(
        scan, source.sha256, lambda: readings, recorder.evidence, recorder.label(step.entry)
    )
    return recorder.record(step.entry, source.sha256, found)


def _stage_page(scan: ScanContext, step: OnePage, opener: Opener) -> str | None:
    name = _staged_name(step.sha256, step.page)
    if scan.staging.has(name):  # from a run that was cut short
        return None
    try:
        reading = _read(scan, opener.open(step), step.page, step.candidates)
    except (NotADocument, DocumentError) as reason:
        return str(reason)
    if reading.error is None:
        scan.staging.put(name, reading)
    return reading.error


def _conclude(scan: ScanContext, file: LongFile, recorder: RowWriter) -> list[Finding]:
    """Go through the staged pages twice, to judge and then to record, and never hold them all."""

    def readings() -> Iterator[PageReading]:
        for page in range(1, file.pages + 1):
            heartbeat()
            if page in file.errors:
                yield PageReading(page, error=file.errors[page])
            else:
                yield scan.staging.get(_staged_name(file.sha256, page))

    found = trace_document(scan, file.sha256, readings, recorder.evidence, recorder.label(file.entry))
    return recorder.record(file.entry, file.sha256, found)


def _staged_name(sha256: str, page: int) -> str:
    return f"page {page} of {sha256}"


def _read(
    scan: ScanContext, source: Source, page: int, candidates: Sequence[Candidate] | None
) -> PageReading:
    heartbeat()
    try:
        grey = source.document.view(page - 1)
    except DocumentError as reason:
        return PageReading(page, error=str(reason))
    return read_suspect_page(scan, page, grey, candidates)
