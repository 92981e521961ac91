"""The documents, versions and copies in which the pages that a suspect shows have stood."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache

from coremark_core.keys import Recipient
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.results import Finding
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.scan.reading import MatchNote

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
    recipient: Recipient | None = None
    output: str | None = None
    output_sha256: str | None = None
    annotations_known: bool = False  # an older release kept none

    @property
    def version(self) -> tuple[str, str, str]:
        return self.source_root, self.source, self.source_sha256


class Places:
    """The catalog's records for one suspect document, whose own bytes have the hash `sha256`."""

    def __init__(self, catalog: Catalog, sha256: str, page_ids: Collection[str]) -> None:
        self._catalog, self._sha256 = catalog, sha256
        self._of = lru_cache(HELD_PAGES)(lambda page_id: self._look_up([page_id]))
        self._shown: Counter[str] = Counter()  # how many of the suspect's pages each source has, by its hash
        self.owners: set[str] = set()  # of issued copies that are byte for byte the suspect
        for page_id in page_ids:
            places = self._of(page_id)
            self._shown.update({place.source_sha256 for place in places})
            self.owners |= {each.recipient.name for each in places if each.recipient and self._is_copy(each)}
        self.is_source = sha256 in self._shown  # the suspect is byte for byte a file of the archive

    def traced(self, finding: Finding, recipient: Recipient, notes: Mapping[str, MatchNote]) -> Finding:
        """Add the copy that a recipient was given, if one copy has all the pages that the notes are for."""
        fitting = [
            self._fitting([each for each in self._of(page_id) if each.recipient == recipient], note)
            for page_id, note in notes.items()
        ]
        common = set.intersection(*({place.output_sha256 for place in each} for each in fitting))
        places = [place for place in fitting[0] if place.output_sha256 in common]
        if not places:
            return finding
        if len(notes) > 1:
            places = [replace(place, page=0) for place in places]
        best = self._likeliest(places, finding)
        copies = {(*place.version, place.page, place.output_sha256): place for place in places}
        finding = self._located(finding, best, list(copies.values()), by_copy=True)
        finding = replace(finding, issued=best.time, output=best.output, output_sha256=best.output_sha256)
        return finding if len(notes) == 1 else replace(finding, page_id=None, source_page=None)

    def recognized(self, finding: Finding, page_id: str, note: MatchNote) -> Finding:
        """Add where a page stands in the archive, and where else the suspect may come from."""
        places = self._fitting(self._of(page_id), note)
        if note.look_alikes:
            places = self._fitting([*places, *self._look_up(note.look_alikes)], MatchNote())
        if not places:
            return replace(finding, page_id=page_id)
        best = self._likeliest([each for each in places if each.page_id == page_id] or places, finding)
        distinct = {(*place.version, place.page): place for place in reversed(places)}
        finding = self._located(finding, best, list(distinct.values()), by_copy=False)
        if self._is_copy(best) and len(self.owners) == 1:
            return replace(finding, issued=best.time, output=best.output, output_sha256=best.output_sha256)
        return finding

    def names(self, page_ids: Collection[str]) -> list[str]:
        """Return where these pages stand in the archive, as "memo.pdf, page 2"."""
        places = self._look_up(set(page_ids)) if page_ids else []
        lost = (
            ["a page that the archive no longer has"]
            if {each.page_id for each in places} != {*page_ids}
            else []
        )
        return sorted({f"{place.source}, page {place.page}" for place in places}) + lost

    def _is_copy(self, place: _Place) -> bool:
        return place.output_sha256 == self._sha256

    def _fitting(self, places: Sequence[_Place], note: MatchNote) -> list[_Place]:
        """Narrow places down by the suspect's bytes, or else by the form values and stamps that it shows."""
        if exact := [each for each in places if self._sha256 in (each.output_sha256, each.source_sha256)]:
            return exact
        blank = note.filled.get(None, True)
        filled = [
            each
            for each in places
            if note.filled.get((each.source_sha256, each.page), blank or not each.annotations_known)
        ]
        return filled or list(places)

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
        places: dict[str, list[_Place]] = defaultdict(list)
        for each in self._catalog.issues(page_ids):
            where = each.page_id, each.source, each.source_root, each.page, each.source_sha256, each.time
            known = each.has_mark_id is not None
            places[each.page_id].append(_Place(*where, each.holder, each.output, each.output_sha256, known))
        if unissued := [page_id for page_id in page_ids if page_id not in places]:
            for row in self._catalog.sources(unissued):
                columns = ("page_id", "source", "source_root", "page", "source_sha256", "time")
                places[row["page_id"]].append(_Place(*(row[name] for name in columns)))
        # By the day, so that which worker was first in a job makes no difference.
        everywhere = [place for each in places.values() for place in each]
        return sorted(everywhere, key=lambda each: (each.time.date(), each.source, each.page, each.time))


def _described(place: _Place, best: _Place) -> str:
    """Name a place, with whatever tells it from the one that the finding gives."""
    path = place.source if place.source_root == best.source_root else f"{place.source_root}/{place.source}"
    name = f"{path}, page {place.page}" if place.page else path
    if (place.source_root, place.source) != (best.source_root, best.source):
        return name
    if place.source_sha256 != best.source_sha256:
        return f"{name} (another version, whose SHA-256 begins with {place.source_sha256[:12]})"
    if place.page == best.page and place.output_sha256:
        return f"{name} (another copy, whose SHA-256 begins with {place.output_sha256[:12]})"
    return name
