"""While a source is marked, notice the issued copies that it quotes.

A scan finds most quotations by itself, in the catalog's pictures of the pages. But those pictures are small,
and they lack a PDF's attachments. At `embed` the whole source is at hand, so what it holds is recorded then.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from coremark_core.arrays import Grey
from coremark_core.keys import Key
from coremark_core.layout.small_print import cut_out, small_print
from coremark_core.mark.analysis import PageAnalysis
from coremark_core.matching import Match, PageMeasurement, match_page, score_recipients
from coremark_core.matching.reference import read_reference, square_pixels
from coremark_core.related.layout import CarrierLayout, inside_outline
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.containers.within import pictures_within
from coremark_pipelines.documents import Page
from coremark_pipelines.index import Index
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.related.holders import holders_of
from coremark_pipelines.related.records import quotation
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.tables import Row

RECORDED_P = 1e-4  # the chance of recording a quotation that is none, which could only withhold a name
MOST_PAGES = 16  # that are tried on one picture, the likeliest first
OWN_CHARACTERS = 100  # outside its quotations, that make a page a document of its own


@dataclass(frozen=True)
class QuotationFinder:
    """The catalog as it was when a marking job began. It can be sent to workers."""

    catalog: Catalog
    index: Index
    key: Key

    def on_page(self, page: Page, analysis: PageAnalysis, always: bool) -> list[Row]:
        """Return rows for the copies that a page shows.

        Small print is searched on its own, because the index may have nothing of a shrunken line that stands
        close to larger ones. The whole page is searched if `always`, or if it has annotations.
        """
        pictures = [page.appearance] if always or page.unannotated is not None else []
        if len(boxes := small_print(analysis.pieces, analysis.text_height)):
            pictures.append(cut_out(page.appearance, boxes, analysis.pieces, analysis.text_height))
        square = (square_pixels(each, page.pixel_aspect) for each in pictures)
        return [row for picture in square for _, row in self._found(picture, analysis.page_id)]

    def on_refused_page(self, page: Page, analysis: PageAnalysis) -> list[Row]:
        """Return rows for the copies that a page quotes, and none if it is itself nothing but a copy.

        Otherwise a folder of copies that was given to `embed` by mistake would make them all untraceable.
        """
        characters = analysis.characters
        centres = (
            characters.left + characters.right + 1j * page.pixel_aspect * (characters.top + characters.bottom)
        ) / 2
        rows, quoted = [], np.zeros(len(centres), bool)
        for match, row in self._found(square_pixels(page.appearance, page.pixel_aspect), analysis.page_id):
            outline = match.suspect_outline @ [1, 1j]
            around = (
                outline[:, None] + 2 * analysis.text_height * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
            ).ravel()
            quoted |= inside_outline(around, centres)
            rows.append(row)
        return rows if np.sum(~quoted) >= OWN_CHARACTERS else []

    def within_pdf(self, file: BinaryIO, opening: OpenOptions) -> list[Row]:
        """Return rows for the copies that a PDF holds as pictures, however small, or as attachments."""
        return [row for picture in pictures_within(file, opening) for _, row in self._found(picture)]

    def _found(self, picture: Grey, own_id: str | None = None) -> Iterator[tuple[Match, Row]]:
        """Yield each issued copy that a picture shows, as a match and as a row of the table."""
        heartbeat()
        found = self.index.search_all(picture).candidates
        candidates = [each for each in found if each.page_id != own_id][:MOST_PAGES]
        if not candidates:
            return
        given = holders_of(self.catalog, [each.page_id for each in candidates])
        references = self.catalog.references(page_id for page_id, holders in given.items() if holders)
        for candidate in candidates:
            reference = references.get(page_id := candidate.page_id)
            match = reference and match_page(picture, candidate, reference)
            if not reference or not match:
                continue
            (scores,) = score_recipients(self.key, [PageMeasurement.of(1, match)], given)
            for recipient in (scores.recipients[row] for row in scores.named(RECORDED_P)):
                layout = CarrierLayout(read_reference(reference))
                shown = layout.near(layout.places[match.measurements.carrier], 1)
                copies = [each for each in self.catalog.issues([page_id]) if each.recipient == recipient.name]
                quoted = min(f"{each.source}, page {each.page}," for each in copies)
                said = {"page_id": page_id, "recipient": recipient.name, "quoted": quoted}
                yield match, quotation(self.key, page_id, recipient.mark_id, shown) | said
