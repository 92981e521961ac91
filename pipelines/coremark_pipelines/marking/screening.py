"""Search what comes in for copies that were issued earlier, and catalog all that it can be made to show.

Whoever holds a source can show all that is in it. So every source is searched to its end, even one that is
refused: it stays in the archive, and can leak from there.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

from coremark_pipelines.documents import DocumentError
from coremark_pipelines.errors import CoreMarkError, describe
from coremark_pipelines.index import complete_index, grow_index
from coremark_pipelines.marking.journal import Journal
from coremark_pipelines.marking.marker import Marker
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.sources import require_read_whole
from coremark_pipelines.storage.tables import table_time
from coremark_pipelines.tracing.catalogs import Catalogs, KeyedCatalog

if TYPE_CHECKING:
    from coremark_pipelines.documents.model import View
    from coremark_pipelines.marking.intake import Source
    from coremark_pipelines.marking.page_marking import AnalysedPage

_Marker = TypeVar("_Marker", bound=Marker)


class AlreadyMarked(DocumentError):
    """The source is a copy. Marked again, it would name its first recipient for the second one's leak."""

    def __init__(self, evidence: str) -> None:
        super().__init__(f"already marked: {evidence}. Mark the original instead, or pass --allow-marked")


def with_quotation_finder(marker: _Marker, runner: Runner) -> _Marker:
    """Prepare the search for the copies that have been issued so far, if there are any."""
    catalog, marker = marker.catalog, replace(marker, began=table_time())
    if marker.key is None or all(file.rows == 0 for file in catalog.readers["issued"].pin()):
        return marker
    from coremark_pipelines.tracing.source_search import QuotationFinder  # it loads the kernels

    grow_index(catalog, runner, lazily=True)
    index = complete_index(catalog, catalog.staging / "index", runner)
    finder = QuotationFinder(Catalogs(KeyedCatalog(marker.key, catalog, index)))
    return replace(marker, quotation_finder=finder)


def refuse_own_copy(marker: Marker, source: Source) -> None:
    """Raise AlreadyMarked if a file is, byte for byte, a copy that was issued."""
    if marker.key is None or marker.policy.allow_marked or source.problem:
        return
    if recipient := marker.catalog.recipient_of_file(source.sha256):
        raise AlreadyMarked(f"it is the copy that was made for {recipient}")


def screen_page(marker: Marker, journal: Journal, source: Source, analysed: AnalysedPage) -> None:
    """Catalog a page and its small print, and record what it quotes. Raise AlreadyMarked if it is a copy."""
    from coremark_core.blind.reader import find_own_mark
    from coremark_core.matching.reference import square_pixels
    from coremark_pipelines.documents.model import OutlinePage
    from coremark_pipelines.tracing.source_search import SearchedView, fine_parts, search_views

    page, analysis, number = analysed.page, analysed.analysis, analysed.index + 1
    finder, allowed = marker.quotation_finder, marker.policy.allow_marked
    for part in (analysis, *(page.scan_analyses if isinstance(page, OutlinePage) else ())):
        if marker.key is not None and not allowed and (reading := find_own_mark(part, marker.key)):
            known = marker.catalog.recipient_with_id(reading.mark_id)
            raise AlreadyMarked(f"page {number} bears the mark of {known or f'id {reading.mark_id}'}")
    # A page that has been issued before was let through then.
    if finder and not len(marker.catalog.holders([analysis.page_id])):
        picture = square_pixels(page.appearance, page.pixel_aspect)
        if allowed:
            quotations = finder.in_view(picture, analysis.page_id)
        else:
            quotations = finder.on_page(picture, analysis.page_id)
        for each in quotations:
            if not allowed and each.is_whole(analysis, page.pixel_aspect):
                raise AlreadyMarked(f"page {number} bears the fingerprint of {each.recipient}")
        journal.add_view(
            source.origin, source.sha256, SearchedView(number, f"page {number}", quotations=quotations)
        )
    # An earlier release catalogued a page without its small print.
    if journal.knows(analysis.page_id) and not marker.catalog.may_lack_quotations():
        return
    parts = fine_parts(page, analysis, analysed.record.reference, number)
    for searched in search_views(parts, finder, journal.knows):
        journal.add_view(source.origin, source.sha256, searched)
    analysed.catalogue(journal)  # last, since the next job takes a page that the catalog has for done


def screen_file(marker: Marker, journal: Journal, source: Source, *, pages_catalogued: bool) -> None:
    """Catalog all else that a file can show, or else record that it is in doubt.

    Every file comes here, also one that is no document. A long file comes here before its pages are shared
    out, and once more if one of them has failed.
    """
    origin, doubts = source.origin, marker.doubts
    try:
        sha256 = source.sha256
        is_output = not pages_catalogued and _lies_where_it_was_issued(marker, source)
        unreadable = [] if is_output else _search(marker, journal, source, pages_catalogued)
    except CoreMarkError:
        raise
    except Exception as error:
        journal.add_unread(origin, str(error) if isinstance(error, DocumentError) else describe(error))
        raise
    for version in doubts.unread_at(origin.root, origin.name):  # this file has taken its place
        journal.add_searched(origin, version)
    if unreadable:
        journal.add_unreadable(origin, sha256, unreadable[0])
    # The row also tells a source from those of an earlier release, and serves a later job without a password.
    elif sha256 in doubts.hashes or marker.catalog.may_lack_quotations() or marker.opening.password:
        journal.add_searched(origin, sha256)


def _search(marker: Marker, journal: Journal, source: Source, pages_catalogued: bool) -> list[str]:
    """Catalog a file's views, and return what could not be drawn."""
    from coremark_pipelines.containers.views import views
    from coremark_pipelines.tracing.source_search import search_views

    unreadable = []

    def all_views() -> Iterator[View]:
        for file in dict.fromkeys([source.content, source.file]):
            as_opened = not (pages_catalogued and file is source.content)
            for view in views(file, source.origin.name, marker.opening, as_opened=as_opened):
                if view.unreadable:
                    unreadable.append(f"{view.label}: {view.unreadable}")
                yield view

    for searched in search_views(all_views(), marker.quotation_finder, journal.knows):
        journal.add_view(source.origin, source.sha256, searched)
    require_read_whole(source.file)
    return unreadable


def _lies_where_it_was_issued(marker: Marker, source: Source) -> bool:
    """Tell whether a file is a copy in OUTPUT itself, where nobody new can get at it.

    Otherwise an OUTPUT that was given to `embed` by mistake would make all of its copies untraceable.
    """
    if marker.key is None or source.problem or not marker.catalog.recipient_of_file(source.sha256):
        return False
    path = f"{source.origin.root}/{source.origin.name}"
    steps = path.split("/")
    tails = ["/".join(steps[first:]) for first in range(len(steps))]
    names = [*tails, *(each.removesuffix(".pdf") for each in tails)]  # a converted copy has a longer name
    rows = (
        marker.catalog.readers["copies"].select(names, ["output_root", "output", "output_sha256"]).to_pylist()
    )
    return any(
        (f"{row['output_root']}/{row['output']}", row["output_sha256"]) == (path, source.sha256)
        for row in rows
    )
