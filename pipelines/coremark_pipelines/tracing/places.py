"""The documents, versions and copies in which the pages that a suspect shows have stood."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache

from coremark_core.matching.versions import is_view
from coremark_pipelines.catalog.schemas import FIRST_PAGE
from coremark_pipelines.results import Finding
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.tracing.catalogs import Catalogs, Holder, in_order
from coremark_pipelines.tracing.examining import FilledCopy, Sighting
from coremark_pipelines.tracing.quotations import place_name

HELD_PAGES = 8  # whose records are in memory: a long book for thousands of recipients has millions
LISTED_PLACES = 100  # in one cell of a finding; `other_sources` counts them all


@dataclass(frozen=True)
class _Place:
    """A page of one version of a document, and one copy of it if any was issued."""

    page_id: str
    source: str
    source_root: str
    page: int
    source_sha256: str
    time: datetime
    catalog: int  # its number
    recipient: Holder | None = None
    output: str | None = None
    output_sha256: str | None = None
    annotations_known: bool = False  # an older release kept none

    @property
    def version(self) -> tuple[str, str, str]:
        return self.source_root, self.source, self.source_sha256


class Places:
    """The catalogs' records for one suspect document, whose own bytes have the hash `sha256`."""

    def __init__(self, catalogs: Catalogs, sha256: str) -> None:
        self._catalogs, self._sha256 = catalogs, sha256
        self._of = lru_cache(HELD_PAGES)(lambda page_id: self._look_up([page_id]))
        self._version = lru_cache(HELD_PAGES)(self._current_version)
        self._counted: set[str] = set()
        self._shown: Counter[str] = Counter()  # how many of the suspect's pages each source has, by its hash
        self._issued_to: set[str] = set()  # by the rows of its pages

    def count(self, page_id: str) -> list[Holder]:
        """Take note that the suspect shows a page, and return the page's holders."""
        if page_id not in self._counted:
            self._counted.add(page_id)
            places = self._of(page_id)
            self._shown.update({place.source_sha256 for place in places})
            self._issued_to |= {
                each.recipient.name for each in places if each.recipient and self._is_copy(each)
            }
        return self.holders(page_id)

    @property
    def is_source(self) -> bool:
        """Whether the suspect is byte for byte a file of the archive."""
        return self._sha256 in self._shown

    def is_copy_of_other_than(self, name: str | None) -> bool:
        """Tell whether the suspect is byte for byte an issued copy, and not this recipient's."""
        return bool(self._owners) and name not in self._owners

    def holders(self, page_id: str) -> list[Holder]:
        return sorted({each.recipient for each in self._of(page_id) if each.recipient}, key=in_order)

    def issued(self, page_id: str, holder: Holder) -> set[tuple[datetime, bool]]:
        """Return when each of a holder's copies of a page was made, and whether it is a PDF."""
        copies = (each for each in self._of(page_id) if each.recipient == holder)
        return {(each.time, (each.output or each.source).lower().endswith(".pdf")) for each in copies}

    def traced(self, finding: Finding, holder: Holder, sightings: Sequence[Sighting]) -> Finding:
        """Add the copy that a holder was given, if one copy has all the pages that were seen."""
        filled = {each.match.page_id: each.filled for each in sightings}
        first, common, names = None, set[str | None](), set[str]()
        for page_id, fits in filled.items():
            places = self._fitting([each for each in self._of(page_id) if each.recipient == holder], fits)
            copies = {place.output_sha256 for place in places}
            first, common = (places, copies) if first is None else (first, common & copies)
            names |= {each.name for each in self.holders(page_id)}
        others = tuple(sorted(names - {holder.name})[:LISTED_PLACES]) or None
        folder = str(self._catalogs.members[holder.catalog].catalog.folder)
        finding = replace(finding, holders=len(names), other_holders=others, catalog=folder)
        places = [place for place in first or () if place.output_sha256 in common]
        if not places:
            return finding
        if len(filled) > 1:
            places = [replace(place, page=0) for place in places]
        best = self._likeliest(places, finding)
        distinct = {(*place.version, place.page, place.output_sha256): place for place in places}
        finding = self._located(finding, best, list(distinct.values()), by_copy=True)
        finding = replace(finding, issued=best.time, output=best.output, output_sha256=best.output_sha256)
        sha256, time = self._version(best.catalog, best.source_root, best.source)
        superseded = sha256 not in (None, best.source_sha256)
        finding = replace(finding, superseded=superseded, superseded_time=time if superseded else None)
        return finding if len(filled) == 1 else replace(finding, page_id=None, source_page=None)

    def recognized(self, finding: Finding, seen: Sighting) -> Finding:
        """Add where a page stands in the archive, and where else the suspect may come from."""
        page_id = seen.match.page_id
        finding = replace(finding, holders=len({each.name for each in self.holders(page_id)}))
        places = self._fitting(self._of(page_id), seen.filled)
        if seen.look_alikes:
            places = self._fitting([*places, *self._look_up(seen.look_alikes)], {})
        if not places:
            return replace(finding, page_id=page_id)
        best = self._likeliest([each for each in places if each.page_id == page_id] or places, finding)
        distinct = {(*place.version, place.page): place for place in reversed(places)}
        finding = self._located(finding, best, list(distinct.values()), by_copy=False)
        if self._is_copy(best) and len(self._owners) == 1:
            return replace(finding, issued=best.time, output=best.output, output_sha256=best.output_sha256)
        return finding

    def names(self, page_ids: Collection[str]) -> list[str]:
        """Return where these pages and views stand in the archive, as "memo.pdf, page 2"."""
        pages = {each for each in page_ids if not is_view(each)}
        found = [(each.page_id, each.source, each.page) for each in self._look_up(pages)] if pages else []
        views = self._catalogs.views(set(page_ids) - pages)
        found += [(row["page_id"], row["source"], row["page"]) for row in views]
        lost = ["a page that the archive no longer has"] * ({each[0] for each in found} != set(page_ids))
        return sorted({place_name(source, page) for _, source, page in found}) + lost

    @cached_property
    def _owners(self) -> set[str]:
        """Those who were issued a copy that is byte for byte the suspect. All pages have been counted."""
        listed = (each.catalog.recipient_of_file(self._sha256) for each in self._catalogs.members)
        return self._issued_to | {name for name in listed if name}

    def _current_version(self, catalog: int, root: str, source: str) -> tuple[str | None, datetime | None]:
        """Return the hash that a source had when it was last taken in, and when that was."""
        reader = self._catalogs.members[catalog].catalog.readers["pages"]
        rows = reader.select(
            [source], ["source_root", "source_sha256", "time", "page"], FIRST_PAGE
        ).to_pylist()
        return next(
            ((row["source_sha256"], row["time"]) for row in rows if row["source_root"] == root), (None, None)
        )

    def _is_copy(self, place: _Place) -> bool:
        return place.output_sha256 == self._sha256

    def _fitting(self, places: Sequence[_Place], filled: Mapping[FilledCopy | None, bool]) -> list[_Place]:
        """Narrow places down by the suspect's bytes, or else by the form values and stamps that it shows."""
        if exact := [each for each in places if self._sha256 in (each.output_sha256, each.source_sha256)]:
            return exact
        blank = filled.get(None, True)
        fitting = [
            each
            for each in places
            if filled.get((each.source_sha256, each.page), blank or not each.annotations_known)
        ]
        return fitting or list(places)

    def _likeliest(self, places: Sequence[_Place], finding: Finding) -> _Place:
        """Of the documents that share a page, choose the one with most of the suspect, or else the oldest."""
        return max(
            places,
            key=lambda each: (
                self._shown[each.source_sha256],
                self._is_copy(each) and each.page == finding.page,
            ),
        )

    def _located(self, finding: Finding, best: _Place, places: Sequence[_Place], by_copy: bool) -> Finding:
        def same(place: _Place) -> bool:
            if place.version != best.version or (by_copy and place.output_sha256 != best.output_sha256):
                return False
            return place.page == best.page or self._is_copy(best)  # a whole copy shows which page it is

        others = sorted(_described(place, best) for place in places if not same(place))
        exact = self._sha256 in (best.output_sha256, best.source_sha256)
        return replace(
            finding,
            page_id=best.page_id,
            source=best.source,
            source_root=best.source_root,
            source_page=best.page,
            source_sha256=best.source_sha256,
            other_sources=len(others),
            other_places=tuple(others[:LISTED_PLACES]) or None,
            partial=bool(finding.partial) and not exact,
        )

    def _look_up(self, page_ids: Collection[str]) -> list[_Place]:
        """Return the places of these pages, ordered by day and then by name."""
        heartbeat()
        everywhere = []
        for number, catalog in enumerate(each.catalog for each in self._catalogs.members):
            unissued = set(page_ids)
            for each in catalog.issues(page_ids):
                unissued.discard(each.page_id)
                where = each.page_id, each.source, each.source_root, each.page, each.source_sha256, each.time
                copy = Holder.of(each.holder, number), each.output, each.output_sha256
                everywhere.append(_Place(*where, number, *copy, each.has_mark_id is not None))
            for row in catalog.sources(unissued) if unissued else ():
                where = (
                    row["page_id"],
                    row["source"],
                    row["source_root"],
                    row["page"],
                    row["source_sha256"],
                    row["time"],
                )
                everywhere.append(_Place(*where, number))
        # By the day, so that which worker was first in a job makes no difference.
        return sorted(everywhere, key=lambda each: (each.time.date(), each.source, each.page, each.time))


def _described(place: _Place, best: _Place) -> str:
    """Name a place, with whatever tells it from the one that the finding gives."""
    path = place.source if place.source_root == best.source_root else f"{place.source_root}/{place.source}"
    name = place_name(path, place.page)
    if (place.source_root, place.source) != (best.source_root, best.source):
        return name
    if place.source_sha256 != best.source_sha256:
        return f"{name} (another version, whose SHA-256 begins with {place.source_sha256[:12]})"
    if place.page == best.page and place.output_sha256:
        return f"{name} (another copy, whose SHA-256 begins with {place.output_sha256[:12]})"
    return name
