"""What a worker does with a shard of a scan: read pages, judge files, and write their rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from coremark_core.arrays import Grey
from coremark_core.matching import Candidate, FormatError, describe_suspect
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.results import Finding, Status
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.scan.holders import Holders
from coremark_pipelines.scan.reading import PageReading, read_page
from coremark_pipelines.scan.recording import Recorder
from coremark_pipelines.scan.steps import SHORT_PAGES, LongFile, OnePage, Opener, ScanContext, Step, WholeFile
from coremark_pipelines.scan.verdict import Verdict, decide
from coremark_pipelines.sources import Source
from coremark_pipelines.storage.listing import Entry

# A file's findings; or that it is long; or, for one page of it, the error if there was one.
Outcome = list[Finding] | LongFile | str | None


def scan_shard(scan: ScanContext, steps: Iterator[Step]) -> list[Outcome]:
    """Do a shard's steps, and return an outcome for each."""
    outcomes: list[Outcome] = []
    recorder = scan.recorder()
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


def refuse(recorder: Recorder, entry: Entry, status: Status, reason: str) -> list[Finding]:
    """Record the one row of a file that was not scanned."""
    return recorder.record(entry, None, [Verdict(Finding(status, reason=reason))])


def _scan_file(
    scan: ScanContext, step: WholeFile, opener: Opener, recorder: Recorder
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
    verdicts = decide(readings, Holders(scan.catalog), scan.rules)
    return recorder.record(step.entry, source.sha256, verdicts, readings)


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


def _conclude(scan: ScanContext, file: LongFile, recorder: Recorder) -> list[Finding]:
    """Go through the staged pages twice, to judge and then to record, and never hold them all."""

    def readings() -> Iterator[PageReading]:
        for page in range(1, file.pages + 1):
            heartbeat()
            if page in file.errors:
                yield PageReading(page, error=file.errors[page])
            else:
                yield scan.staging.get(_staged_name(file.sha256, page))

    verdicts = decide(readings(), Holders(scan.catalog), scan.rules)
    return recorder.record(file.entry, file.sha256, verdicts, readings())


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
    if candidates is None:
        candidates = _search(scan, grey)
    references = _References(scan)
    while True:
        try:
            return read_page(page, grey, scan.rules.key, scan.rules.blind, candidates, references.load)
        except _Missing as missing:
            candidates = [each for each in candidates if each.page_id != missing.page_id]
        except FormatError as error:
            raise CoreMarkError(f"Cannot use the catalog's reference {references.last}: {error}") from None


def _search(scan: ScanContext, grey: Grey) -> list[Candidate]:
    return scan.index.search(describe_suspect(grey)) if scan.index and scan.index.shards else []


class _Missing(Exception):
    """A page has features but no reference: its `embed` was killed before any copy of it was written."""

    def __init__(self, page_id: str) -> None:
        self.page_id = page_id


class _References:
    def __init__(self, scan: ScanContext) -> None:
        self._catalog, self.last = scan.catalog, ""

    def load(self, page_id: str) -> bytes:
        assert self._catalog is not None
        self.last = str(self._catalog.reference_file(page_id))
        try:
            return self._catalog.reference(page_id)
        except FileNotFoundError:
            if self._catalog.issues([page_id]):
                raise CoreMarkError(
                    f"The catalog has lost {self.last}, which traces a page. Restore it from a backup."
                ) from None
            raise _Missing(page_id) from None
