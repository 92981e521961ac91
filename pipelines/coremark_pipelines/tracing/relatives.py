"""The other catalogued pages and views that show a part of one page. Nothing here depends on a recipient."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import cv2
import numpy as np

from coremark_core.arrays import Floats, Ints, Mask
from coremark_core.matching import Match, SearchResult
from coremark_core.matching.bands import worth_comparing
from coremark_core.matching.candidates import Candidate, Pairs
from coremark_core.matching.reference import read_reference
from coremark_core.matching.versions import is_view
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.look_alikes import Partners, pair_carriers
from coremark_core.related.passages import overlap
from coremark_core.related.placements import (
    REACH,
    SMALL_TEXT_PIXELS,
    Placement,
    along_lines,
    placement_through,
    placements_of,
)
from coremark_core.related.registering import Reproduction, reproduction_of, reproduction_on
from coremark_core.related.view_pictures import SMALL_PRINT
from coremark_pipelines.index.lone_page import find_page
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.tracing.catalogs import Catalogs

CACHED_PAGES = 4  # whose relations a worker keeps: a pile often holds several captures of one page
MOST_PLACEMENTS = 8  # of a look-alike, whose carriers are paired with ours
# Extents, as the index measures them.
PHRASE_EXTENT = 4.0  # about 60 letters
PASSAGE_EXTENT = 16.0  # several lines, on which two pages do not agree by chance

BATCH_PAGES = 64  # references that are fetched at once


class Relative:
    """Another page that may show part of ours. All is worked out on demand, since there can be thousands.

    It is `found` as the pairs of a search, or as placements that are known in another way.
    """

    def __init__(
        self, ours: CarrierLayout, page_id: str, found: Pairs | list[Placement], extent: float
    ) -> None:
        self.page_id, self._ours, self._found = page_id, ours, found
        self.extent = extent  # of the longest stretch of shared text, as the index measures it
        self.partners: dict[int, Partners | None] = {}  # by placement
        self.reproductions: dict[int, Reproduction | None] = {}

    @cached_property
    def placements(self) -> list[Placement]:
        """Where it shows our text, the largest part first."""
        found = self._found
        return placements_of(found, self._ours.text_height) if isinstance(found, Pairs) else found

    @cached_property
    def presumed(self) -> Mask:
        """Our carriers that it is taken to show, until it has been compared."""
        found = self._found
        points = found.suspect if isinstance(found, Pairs) else np.concatenate([each.ours for each in found])
        return self._ours.near(points, REACH)

    @cached_property
    def phrases(self) -> Mask | None:
        """Our carriers in and beside the phrases that it shares, or None if it seems to share more."""
        found = self._found
        if not isinstance(found, Pairs) or self.extent >= PASSAGE_EXTENT:
            return None
        legible = self._ours.text_height / abs(found.turn).max() >= SMALL_TEXT_PIXELS
        return along_lines(self._ours, found.suspect) if legible else None


class Relations:
    """One page, and its relatives."""

    def __init__(self, catalogs: Catalogs, page_id: str) -> None:
        heartbeat()
        self._catalogs, self._reference = catalogs, catalogs.reference(page_id)
        self.layout = CarrierLayout(read_reference(self._reference))
        self._passed_over = False  # the search has left out some bands

    @cached_property
    def _search(self) -> SearchResult:
        return self._catalogs.search_all(self.layout.picture, self._worth_comparing)

    @cached_property
    def relatives(self) -> list[Relative]:
        """Those that may bear strokes of our page. A line that many have pixel for pixel is listed once."""
        return list(self._relatives(self._search.candidates, 1, 0))

    @cached_property
    def all_relatives(self) -> list[Relative]:
        """Those too that have nothing but such lines in common with our page."""
        relatives = self.relatives
        return self.searched(1) if self._passed_over else relatives

    @cached_property
    def unsearched(self) -> Mask:
        """Our carriers that too many pages share to list them."""
        return self.layout.near(self._search.cut_short, REACH)

    def searched(self, zoom: int) -> list[Relative]:
        """Return all that the index finds. A `zoom` finds the origins of our page's tiniest text."""
        picture = cv2.resize(self.layout.picture, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC)
        return list(self._relatives(self._catalogs.search_all(picture).candidates, zoom, 0))

    def _worth_comparing(self, page_ids: list[str], page: Ints, y: Floats) -> Mask:
        own = self.layout.page.page_id
        bands = self._catalogs.bands([own, *page_ids])
        kept = worth_comparing(bands.get(own, b""), [bands.get(each, b"") for each in page_ids], page, y)
        self._passed_over |= bool((~kept & np.array([each != own for each in page_ids])[page]).any())
        return kept

    def nearby(self, carriers: Ints) -> list[Relative]:
        """Search again with all the effort on the few lines that have these carriers, and return what is new.

        A search for the whole page can miss a quotation of one line, which matters if that line is the proof.
        """
        places, margin = self.layout.places[carriers], 3 * self.layout.text_height
        left, top = (max(int(side.min() - margin), 0) for side in (places.real, places.imag))
        right, bottom = (int(side.max() + margin) for side in (places.real, places.imag))
        found = self._catalogs.search_all(
            np.ascontiguousarray(self.layout.picture[top:bottom, left:right]), self._worth_comparing
        )
        listed = {each.page_id: each for each in self.relatives}
        return [
            each
            for each in self._relatives(found.candidates, 1, complex(left, top))
            if each.page_id not in listed or (each.presumed & ~listed[each.page_id].presumed).any()
        ]

    def _relatives(self, candidates: Sequence[Candidate], zoom: int, corner: complex) -> Iterator[Relative]:
        for each in candidates:
            pairs = Pairs.join(each.pairs, *each.reversed) if each.reversed else each.pairs
            suspect = (pairs.suspect + 0.5 + 0.5j) / zoom - 0.5 - 0.5j + corner
            pairs = replace(pairs, suspect=suspect, turn=pairs.turn / zoom, shear=pairs.shear / zoom)
            if each.page_id != self.layout.page.page_id:
                yield Relative(self.layout, each.page_id, pairs, each.extent)

    def relative_at(self, page_id: str, placements: list[Placement]) -> Relative:
        """Return a relative whose placements are known without the index."""
        return Relative(self.layout, page_id, placements, 0.0)

    def shown_beside(self, match: Match, others: Sequence[Match]) -> Iterator[Relative]:
        """Yield the other pages that a suspect shows in the same place as its `match` of ours."""
        for other in others:
            if other.page_id != match.page_id and overlap(match, other):
                page = CarrierLayout(read_reference(self._catalogs.reference(other.page_id)))
                if placement := placement_through(match, self.layout, other, page):
                    yield self.relative_at(other.page_id, [placement])

    def views_of(self, relative: Relative) -> list[Relative]:
        """Return the relatives that are views of this page of a source, such as its pictures at full size.

        Small print is cut out of its page, so it has that page's other views. Any other view has none.
        """
        if is_view(relative.page_id):
            own = self._catalogs.views([relative.page_id])
            if not own or not all(row["label"].startswith(SMALL_PRINT) for row in own):
                return []
            places = {(row["source_sha256"], row["page"]) for row in own}
        else:
            places = self._catalogs.places_of(relative.page_id)
            places |= {(sha256, None) for sha256, _ in places}
        views = {each.page_id: each for each in self.all_relatives if is_view(each.page_id)}
        rows = [row for row in self._catalogs.views(views) if (row["source_sha256"], row["page"]) in places]
        if is_view(relative.page_id):
            rows = [row for row in rows if not row["label"].startswith(SMALL_PRINT)]
        return [views[view_id] for view_id in {row["page_id"] for row in rows}]

    def opened(self, relatives: Sequence[Relative]) -> Iterator[tuple[Relative, CarrierLayout]]:
        """Yield relatives with their pages. One without a reference was never issued, and is left out."""
        for first in range(0, len(relatives), BATCH_PAGES):
            batch = relatives[first : first + BATCH_PAGES]
            references = self._catalogs.references([each.page_id for each in batch])
            for relative in batch:
                heartbeat()
                if relative.page_id in references:
                    yield relative, CarrierLayout(read_reference(references[relative.page_id]))

    def partners(self, relative: Relative, page: CarrierLayout, number: int) -> Partners | None:
        """Return the carriers that a relative has in common with our page, at one of its placements."""
        if number not in relative.partners:
            relative.partners[number] = pair_carriers(self.layout, page, relative.placements[number])
        return relative.partners[number]

    def all_partners(self, relative: Relative, page: CarrierLayout) -> Partners | None:
        """Return the carriers in common at all placements: a longer address moves a letter's body down."""
        found: list[Partners] = []
        paired = np.zeros(len(self.layout.places), bool)
        for number, placement in enumerate(relative.placements[:MOST_PLACEMENTS]):
            known = self.layout.near(self.layout.places[paired], 1, placement.ours).mean() > 0.8
            if not known and (partners := self.partners(relative, page, number)) is not None:
                found.append(partners.take(~paired[partners.ours]))
                paired[partners.ours] = True
        return Partners.join(*found) if found else None

    def searched_in(self, page: CarrierLayout) -> Reproduction | None:
        """Return what a scan would find of our page if another page's picture were the suspect."""
        match = find_page(page.picture, self.layout.page.page_id, self._reference)
        return reproduction_of(self.layout, match) if match else None

    def reproduction(self, relative: Relative, page: CarrierLayout, number: int) -> Reproduction | None:
        """Return what a relative's picture shows of our page at one of its placements, if anything."""
        if number not in relative.reproductions:
            placement = relative.placements[number]
            found = reproduction_on(self.layout, self._reference, page, placement)
            relative.reproductions[number] = found
        return relative.reproductions[number]


class RelatedPages:
    """A cache of the relations of the pages that were asked for last."""

    def __init__(self, catalogs: Catalogs) -> None:
        self.catalogs = catalogs
        self.of: Callable[[str], Relations] = lru_cache(CACHED_PAGES)(partial(Relations, catalogs))
