"""Take one page from its pixels to its encoded form for each recipient."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from coremark_core.blind.reader import find_own_mark
from coremark_core.layout.components import TooManyComponents
from coremark_core.mark.analysis import PageAnalysis, without_mark_id
from coremark_core.related.annotations import pack_annotations
from coremark_pipelines.analysis import analysis_of, character_rows, encoded_page, record_of
from coremark_pipelines.catalog.schemas import CopyStatus
from coremark_pipelines.documents import Document, DocumentError, Page
from coremark_pipelines.documents.model import OutlinePage
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.work import MarkingContext
from coremark_pipelines.related.records import usable_id
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.tables import Row


class AlreadyMarked(DocumentError):
    """The source is a copy. Marked again, it would name its first recipient for the second one's leak."""

    def __init__(self, evidence: str, page: int | None = None, quotations: Sequence[Row] = ()) -> None:
        self.page, self.quotations = page, list(quotations)  # of the copy, if the page only quotes it
        super().__init__(f"already marked: {evidence}. Mark the original instead, or pass --allow-marked")


def mark_page(
    job: MarkingContext,
    journal: Journal,
    document: Document,
    index: int,
    recipients: tuple[int, ...],
    keep: Callable[[int, bytes], None],
) -> Row:
    """Analyse a page once, catalog it, and hand each recipient's encoded page to `keep`. Return its row."""
    heartbeat()
    page = document.page(index)
    analysis = _analyze(job, page, index)
    journal.look_up(analysis.page_id)  # the answer is on its way while the copies are encoded
    row = page_row(page, index, analysis)
    if page.unannotated is not None:
        row["annotations"] = pack_annotations(page.appearance, page.unannotated)
    if job.quotation_finder:
        row["quotations"] = job.quotation_finder.on_page(page, analysis, always=job.policy.allow_marked)
    passed_through = page.encode(None) if recipients and row["status"] != CopyStatus.MARKED else None
    for recipient in recipients:
        heartbeat()
        if passed_through is None:
            assert job.key is not None
            who, policy = job.recipients[recipient], job.policy
            keep(recipient, encoded_page(page, analysis, job.key, who, policy.strength, policy.mark_id))
        else:
            keep(recipient, passed_through)
    if not journal.knows(analysis.page_id):
        record = record_of(page, analysis)
        journal.add_page(analysis.page_id, record.reference, record.features, character_rows(analysis))
    return row


def page_row(page: Page, index: int, analysis: PageAnalysis) -> Row:
    """Return the columns of `pages` that describe the page, its `caveat`, and whether it is `blank`."""
    readable = None if page.unmarkable else analysis.readable
    dpi_x, dpi_y = page.dpi or (None, None)
    reasons = [analysis.reason, page.caveat, page.note if readable else None]
    return {
        "page": index + 1,
        "page_id": analysis.page_id,
        "status": CopyStatus.MARKED if readable else CopyStatus.UNMARKED,
        "reason": page.unmarkable or "; ".join(filter(None, reasons)) or None,
        "method": page.method if readable else None,
        "method_reason": page.method_reason if readable else None,
        "stand_in_fonts": page.stand_in_fonts if readable else None,
        "caveat": page.caveat if readable else None,
        "readable": readable,
        "width": analysis.shape[1],
        "height": analysis.shape[0],
        "dpi_x": dpi_x,
        "dpi_y": dpi_y,
        "bilevel": page.bilevel,
        "text_height": float(analysis.text_height),
        "skew": float(analysis.skew),
        "characters": len(analysis.characters),
        "carriers": len(analysis.carriers),
        "length_threshold": float(analysis.length_threshold),
        "thickness_threshold": float(analysis.thickness_threshold),
        # No suspect can be matched to a blank page, and an archive may repeat one a million times.
        "blank": not readable and bool(page.appearance.min() == page.appearance.max()),
    }


def _analyze(job: MarkingContext, page: Page, index: int) -> PageAnalysis:
    most = job.opening.limits.max_components
    try:
        analysis = analysis_of(page, job.opening.limits)
    except TooManyComponents:
        raise DocumentError(
            f"page {index + 1} has over {most:,} separate pieces of ink: raise --max-components"
        ) from None
    for part in (analysis, *(page.scan_analyses if isinstance(page, OutlinePage) else ())):
        if job.key is not None and not job.policy.allow_marked and (reading := find_own_mark(part, job.key)):
            known = job.catalog.recipient_with_id(reading.mark_id)
            quoted = job.quotation_finder.on_refused_page(page, analysis) if job.quotation_finder else []
            evidence = f"page {index + 1} bears the mark of {known or f'id {reading.mark_id}'}"
            raise AlreadyMarked(evidence, index + 1, quoted)
    if job.key is not None:
        analysis = replace(analysis, page_id=usable_id(job.catalog, job.key, analysis.page_id))
    return analysis if job.policy.mark_id else without_mark_id(analysis)
