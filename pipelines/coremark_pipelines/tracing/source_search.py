"""Take in the views of a source: keep each in the catalog, and notice the issued copies that it quotes.

A kept view is found from the other side too, when a scan looks for the relatives of a traced page. So it
counts whichever of the two came first, as in a catalog that is rebuilt, or that two jobs write to at once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from coremark_core.arrays import Floats, Grey
from coremark_core.layout.small_print import cut_out, small_print
from coremark_core.mark.analysis import PageAnalysis
from coremark_core.matching import (
    Candidate,
    Match,
    PageRecord,
    describe_suspect,
    match_occurrences,
    match_pages,
)
from coremark_core.matching.reference import read_reference, square_pixels
from coremark_core.matching.versions import is_view
from coremark_core.related.layout import CarrierLayout, inside_outline
from coremark_core.related.view_pictures import (
    SMALL_PRINT,
    illegible_part_of,
    view_id,
    view_record,
)
from coremark_pipelines.documents import Page
from coremark_pipelines.documents.model import OutlinePage, View, ViewKind
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.tables import Row
from coremark_pipelines.tracing.catalogs import Catalogs
from coremark_pipelines.tracing.proofs import Holders, score_holders
from coremark_pipelines.tracing.quotations import in_source, place_name, quotation

RECORDED_P = 1e-4  # the chance of recording a quotation that is none, which could only withhold a name
RETURNED_LOG10_P = -9  # and of refusing an original as a copy: an archive may have millions of pages
RETURNED_SHARE = 0.8  # of a copy's carriers, and of a page's own, that make the page that copy
MOST_PAGES = 16  # that are tried on one picture, the likeliest first


@dataclass(frozen=True)
class Quotation:
    """A part of an issued copy that a picture shows."""

    row: Row  # of the table, without the columns that say where the picture lies
    recipient: str
    quoted: str  # the copy's source and page
    log10_p: float
    coverage: float  # the share of the quoted page's carriers that were measured
    outline: Floats  # around it on the picture, as x + iy in square pixels

    def is_whole(self, analysis: PageAnalysis, pixel_aspect: float) -> bool:
        """Tell whether the page on which it was found is nothing but that copy."""
        if self.coverage < RETURNED_SHARE or self.log10_p > RETURNED_LOG10_P or not len(analysis.carriers):
            return False
        x, y = analysis.carriers.middles()
        margin = 2 * analysis.text_height * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
        inside = inside_outline((self.outline[:, None] + margin).ravel(), x + 1j * pixel_aspect * y)
        return bool(inside.mean() >= RETURNED_SHARE)


@dataclass(frozen=True)
class SearchedView:
    """All that one view adds to the catalog."""

    page: int | None
    label: str
    view_id: str | None = None  # None if it is not kept
    record: PageRecord | None = None  # None too if the catalog has it already
    quotations: Sequence[Quotation] = ()

    def rows(self, place: Row) -> dict[str, list[Row]]:
        """Return its rows by table. `place` has the source's name, root and hash, and the time."""
        quoted = [in_source(each.row, place["source_sha256"], self.page) | place for each in self.quotations]
        kept = {"page_id": self.view_id, "page": self.page, "label": self.label}
        return {"quotations": quoted, "views": [kept | place] if self.view_id else []}


@dataclass(frozen=True)
class QuotationFinder:
    """The catalogs as they were when a job began. It can be sent to workers."""

    catalogs: Catalogs

    def in_view(self, picture: Grey, own_id: str | None = None) -> list[Quotation]:
        """Return every issued copy of which a picture shows a line or more."""
        heartbeat()
        found = self.catalogs.search_all(picture).candidates
        candidates = [each for each in found if each.page_id != own_id and not is_view(each.page_id)]
        given, references = self._issued(candidates[:MOST_PAGES])
        issued = (each for each in candidates if each.page_id in references)
        matches = [it for each in issued for it in match_occurrences(picture, each, references[each.page_id])]
        return list(self._proved(matches, given, references))

    def on_page(self, picture: Grey, own_id: str) -> list[Quotation]:
        """Return the issued copies that a scan would find on a page. That is quicker than `in_view`.

        The page's own features would not do: they miss a copy that came back as a squashed fax.
        """
        found = self.catalogs.search(describe_suspect(picture))
        given, references = self._issued([each for each in found if each.page_id != own_id][:MOST_PAGES])
        issued = [each for each in found if each.page_id in references]
        return list(self._proved(match_pages(picture, issued, references.__getitem__), given, references))

    def _issued(self, candidates: Sequence[Candidate]) -> tuple[Holders, dict[str, bytes]]:
        """Return the holders of some pages, and the references of those that have any."""
        given = self.catalogs.holders([each.page_id for each in candidates]) if candidates else {}
        return given, self.catalogs.references(page_id for page_id, holders in given.items() if holders)

    def _proved(
        self, matches: Sequence[Match], given: Holders, references: dict[str, bytes]
    ) -> Iterator[Quotation]:
        for page_id in dict.fromkeys(each.page_id for each in matches):
            # Each occurrence of a page may be another person's copy, or all may be cuttings of one.
            occurrences = [each for each in matches if each.page_id == page_id]
            for some in [*([each] for each in occurrences), *([occurrences] * (len(occurrences) > 1))]:
                test = score_holders(self.catalogs, some, given)
                correction = math.log10(len(test.holders))
                for holder in test.proved(math.log10(RECORDED_P) - correction):
                    layout = CarrierLayout(read_reference(references[page_id]))
                    seen = np.unique(np.concatenate([each.measurements.carrier for each in some]))
                    shown, key = layout.near(layout.places[seen], 1), self.catalogs.key_of(holder)
                    row = quotation(key, page_id, holder.mark_id, shown) | {"page_id": page_id}
                    issues = self.catalogs.members[holder.catalog].catalog.issues([page_id])
                    quoted = min(
                        place_name(it.source, it.page) for it in issues if it.mark_id == holder.mark_id
                    )
                    log10_p, coverage = test.log10_p(holder) + correction, len(seen) / len(layout.places)
                    outline = np.concatenate([each.suspect_outline for each in some]) @ [1, 1j]
                    yield Quotation(row, holder.name, quoted, log10_p, coverage, outline)


def search_views(
    views: Iterable[View], finder: QuotationFinder | None, known: Callable[[str], bool]
) -> Iterator[SearchedView]:
    """Describe and search each view that has a picture with text. `known` says which the catalog has."""
    for view in views:
        if view.picture is None:
            continue
        heartbeat()
        name = view_id(view.picture)
        if known(name):
            yield SearchedView(view.page, view.label, name)
        elif record := view_record(view.picture, name):
            quotations = finder.in_view(view.picture) if finder else []
            yield SearchedView(view.page, view.label, name, record, quotations)


def fine_parts(page: Page, analysis: PageAnalysis, reference: bytes, number: int) -> Iterator[View]:
    """Yield the parts of a page that are too fine for the catalog's picture of the whole."""
    parts: list[Grey | None] = []
    # The index may have nothing of a shrunken line that stands close to larger ones.
    if len(boxes := small_print(analysis.pieces, analysis.text_height)):
        parts.append(cut_out(page.appearance, boxes, analysis.pieces, analysis.text_height))
    # Black and white has no grey texture, and the pictures beside live text are views of their own.
    if not page.bilevel and not (isinstance(page, OutlinePage) and not page.scan_analyses):
        parts.append(illegible_part_of(page.appearance, read_reference(reference)))
    for part in parts:
        if part is not None:
            label = f"{SMALL_PRINT} of page {number}"
            yield View(ViewKind.PICTURE, number, label, square_pixels(part, page.pixel_aspect))
