"""Search what comes in for copies that were issued earlier.

Whoever holds a source can show all that is in it. So every source is searched to its end, even one that is
refused: it stays in the archive, and can leak from there.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.index import complete_index, grow_index
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.marker import Marker
from coremark_pipelines.runner.runner import Runner

if TYPE_CHECKING:
    from coremark_pipelines.marking.intake import Source
    from coremark_pipelines.marking.page_marking import AnalysedPage

_Marker = TypeVar("_Marker", bound=Marker)


class AlreadyMarked(DocumentError):
    """The source is a copy. Marked again, it would name its first recipient for the second one's leak."""

    def __init__(self, evidence: str) -> None:
        super().__init__(f"already marked: {evidence}. Mark the original instead, or pass --allow-marked")


def with_quotation_finder(marker: _Marker, runner: Runner) -> _Marker:
    """Prepare the search for the copies that have been issued so far, if there are any."""
    catalog = marker.catalog
    if marker.key is None or all(file.rows == 0 for file in catalog.readers["issued"].pin()):
        return marker
    from coremark_pipelines.related.quoting import QuotationFinder  # it loads the kernels

    grow_index(catalog, runner)
    index = complete_index(catalog, catalog.staging / "index", runner)
    return replace(marker, quotation_finder=QuotationFinder(catalog, index, marker.key))


def refuse_own_copy(marker: Marker, source: Source) -> None:
    """Raise AlreadyMarked if a file is, byte for byte, a copy that was issued."""
    if marker.key is None or marker.policy.allow_marked or source.problem:
        return
    if recipient := marker.catalog.recipient_of_file(source.sha256):
        raise AlreadyMarked(f"it is the copy that was made for {recipient}")


def screen_page(marker: Marker, journal: Journal, source: Source, analysed: AnalysedPage) -> None:
    """Record the copies that a page quotes. Raise AlreadyMarked if it bears a mark id."""
    from coremark_core.blind.reader import find_own_mark
    from coremark_pipelines.documents.model import OutlinePage

    page, analysis, number = analysed.page, analysed.analysis, analysed.index + 1
    finder, allowed = marker.quotation_finder, marker.policy.allow_marked
    for part in (analysis, *(page.scan_analyses if isinstance(page, OutlinePage) else ())):
        if marker.key is not None and not allowed and (reading := find_own_mark(part, marker.key)):
            known = marker.catalog.recipient_with_id(reading.mark_id)
            if finder:
                journal.add_quotations(
                    source.origin, source.sha256, number, finder.on_refused_page(page, analysis)
                )
            raise AlreadyMarked(f"page {number} bears the mark of {known or f'id {reading.mark_id}'}")
    if finder:
        journal.add_quotations(
            source.origin, source.sha256, number, finder.on_page(page, analysis, always=allowed)
        )


def screen_file(marker: Marker, journal: Journal, source: Source, *, pages_catalogued: bool) -> None:
    """Record all else that a file can show. Every file comes here, also one that is no document.

    A long file comes here before its pages are shared out, and once more if one of them has failed.
    """
    if marker.quotation_finder and source.is_pdf and pages_catalogued:
        held = marker.quotation_finder.within_pdf(source.content, marker.opening)
        journal.add_quotations(source.origin, source.sha256, None, held)
