"""The other catalogued pages that show some part of one page. Nothing here depends on a recipient."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

import cv2
import numpy as np

from coremark_core.arrays import Mask
from coremark_core.matching.reference import read_reference
from coremark_core.related.layout import CarrierLayout
from coremark_core.related.look_alikes import Partners, pair_carriers
from coremark_core.related.placements import REACH, Placement, placements_of
from coremark_core.related.registering import Reproduction, reproduction_on
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index import Index
from coremark_pipelines.runner.worker import heartbeat

CACHED_PAGES = 4  # whose relations a worker keeps: a pile often holds several captures of one page
MOST_PLACEMENTS = 8  # of a look-alike, whose carriers are paired with ours
BATCH_PAGES = 64  # references that are fetched at once


@dataclass(eq=False)
class Relative:
    """Another page that the index says may show part of ours. It is compared with ours only on demand."""

    page_id: str
    placements: list[Placement]
    presumed: Mask  # our carriers that it is taken to show, until it has been compared
    seen_together: bool = False  # the placements come from a suspect that shows both pages
    partners: dict[int, Partners | None] = field(default_factory=dict)  # by placement
    reproductions: dict[int, Reproduction | None] = field(default_factory=dict)


class Relations:
    """One page, and its relatives."""

    def __init__(self, catalog: Catalog, page_id: str) -> None:
        heartbeat()
        self._catalog, self._reference = catalog, catalog.reference(page_id)
        self.layout = CarrierLayout(read_reference(self._reference))
        self.relatives: list[Relative] = []
        self.unsearched = np.zeros(len(self.layout.places), bool)  # too many pages share these to list them

    def search(self, index: Index, zoom: int = 1) -> Self:
        """Add the relatives that the index finds. A `zoom` finds the origins of our page's tiniest text."""
        layout = self.layout
        found = index.search_all(
            cv2.resize(layout.picture, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC)
        )
        self.unsearched |= layout.near(found.cut_short / zoom, REACH)
        for each in found.candidates:
            suspect = (each.pairs.suspect + 0.5 + 0.5j) / zoom - 0.5 - 0.5j
            pairs = replace(each.pairs, suspect=suspect, turn=each.pairs.turn / zoom)
            if each.page_id != layout.page.page_id and (
                placements := placements_of(pairs, layout.text_height)
            ):
                self.relatives.append(self.relative(each.page_id, placements))
        return self

    def relative(self, page_id: str, placements: list[Placement], seen_together: bool = False) -> Relative:
        """Return a relative that lies at these placements."""
        presumed = self.layout.near(np.concatenate([each.ours for each in placements]), REACH)
        return Relative(page_id, placements, presumed, seen_together)

    def opened(self, relatives: Sequence[Relative]) -> Iterator[tuple[Relative, CarrierLayout]]:
        """Yield relatives with their pages. One without a reference was never issued, and is left out."""
        for first in range(0, len(relatives), BATCH_PAGES):
            batch = relatives[first : first + BATCH_PAGES]
            references = self._catalog.references([each.page_id for each in batch])
            for relative in batch:
                heartbeat()
                if relative.page_id in references:
                    yield relative, CarrierLayout(read_reference(references[relative.page_id]))
                elif self._catalog.issues([relative.page_id]):
                    lost = self._catalog.reference_file(relative.page_id)
                    raise CoreMarkError(f"The catalog has lost {lost}. Restore it from a backup.")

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

    def reproduction(self, relative: Relative, page: CarrierLayout, number: int) -> Reproduction | None:
        """Return what a relative's picture shows of our page at one of its placements, if anything."""
        if number not in relative.reproductions:
            placement = relative.placements[number]
            found = reproduction_on(self.layout, self._reference, page, placement, relative.seen_together)
            relative.reproductions[number] = found
        return relative.reproductions[number]


class RelatedPages:
    """A cache of the relations of the pages that were asked for last."""

    def __init__(self, catalog: Catalog, index: Index) -> None:
        self.catalog = catalog
        self.of: Callable[[str], Relations] = lru_cache(CACHED_PAGES)(
            lambda page_id: Relations(catalog, page_id).search(index)
        )
