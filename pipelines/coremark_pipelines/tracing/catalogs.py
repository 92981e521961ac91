"""The catalogs of one scan, asked as if they were one.

After a key has leaked, an archive has two keys and two catalogs, and the documents of either may quote the
copies of the other. References and views hold no secret, so every catalog is searched for every page.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from coremark_core.keys import Key, Recipient
from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.index import Index
from coremark_pipelines.storage.tables import Row
from coremark_pipelines.tracing.quotations import page_key
from coremark_pipelines.tracing.unsearched import Unsearched

if TYPE_CHECKING:
    from coremark_core.arrays import Grey
    from coremark_core.matching import Candidate, Query, SearchResult
    from coremark_core.matching.index import Selection

Copies = Collection[tuple[datetime, bool]]  # when each was made, and whether it is a PDF


@dataclass(frozen=True)
class Holder(Recipient):
    """Someone who was given a page, under the key of one of the scan's catalogs."""

    catalog: int = 0  # its number

    @classmethod
    def of(cls, recipient: Recipient, catalog: int) -> Holder:
        return cls(**vars(recipient), catalog=catalog)


@dataclass(frozen=True)
class KeyedCatalog:
    """One catalog, with its key and an index of all its pages and views."""

    key: Key
    catalog: CatalogSnapshot
    index: Index
    unsearched: Sequence[Unsearched] = ()
    unrecorded: Mapping[str, Sequence[Row]] = field(default_factory=dict)  # quotations, by the page quoted


class Catalogs:
    """One or more catalogs. They can be sent to workers."""

    def __init__(self, *members: KeyedCatalog) -> None:
        self.members = members

    def search(self, query: Query) -> list[Candidate]:
        """Return the likeliest pages for a suspect, the best first."""
        return _each_page_once([each.index.search(query) for each in self.members])

    def search_all(self, picture: Grey, select: Selection | None = None) -> SearchResult:
        """Return every page and view that may show a line or more of a clean picture."""
        from coremark_core.matching import SearchResult

        found = [each.index.search_all(picture, select) for each in self.members]
        cut_short = np.concatenate([each.cut_short for each in found])
        return SearchResult(_each_page_once([each.candidates for each in found]), cut_short)

    def references(self, page_ids: Iterable[str]) -> dict[str, bytes]:
        """Return the references of these pages. One whose `embed` was killed before any copy is left out."""
        wanted = list(page_ids)
        found: dict[str, bytes] = {}
        for each in self.members:
            found |= each.catalog.references(page_id for page_id in wanted if page_id not in found)
        for page_id in set(wanted) - set(found):
            for each in self.members:
                each.catalog.refuse_if_issued(page_id)
        return found

    def reference(self, page_id: str) -> bytes:
        """Return one page's reference. Raises FileNotFoundError where `references` leaves the page out."""
        if (found := self.references([page_id]).get(page_id)) is None:
            raise FileNotFoundError(page_id)
        return found

    def holders(self, page_ids: Collection[str]) -> dict[str, list[Holder]]:
        """Return everyone who was ever given each page, once however many of their documents have it."""

        @cache
        def holder(
            number: int, name: str, mark_id: int, identity: str | None, colluders: int | None
        ) -> Holder:
            return Holder.of(Recipient(name, mark_id, identity=identity).resisting(colluders), number)

        given: dict[str, set[Holder]] = {page_id: set() for page_id in page_ids}
        for number, each in enumerate(self.members):
            for page_id, *row in zip(*each.catalog.holders(page_ids).to_pydict().values(), strict=True):
                given[page_id].add(holder(number, *row))
        return {page_id: sorted(holders, key=in_order) for page_id, holders in given.items()}

    def key_of(self, holder: Holder) -> Key:
        return self.members[holder.catalog].key

    def quotations_of(self, page_id: str) -> list[Row]:
        """Return what is on record of the strokes that went on from a page."""
        rows: list[Row] = []
        for each in self.members:
            rows += [
                *each.catalog.quotations_of([page_key(each.key, page_id)]),
                *each.unrecorded.get(page_id, ()),
            ]
        return rows

    def annotations_of(self, page_ids: Collection[str]) -> list[Row]:
        """Return the `annotations` rows of these pages."""
        return [row for each in self.members for row in each.catalog.annotations_of(page_ids)]

    def bands(self, page_ids: Collection[str]) -> dict[str, bytes]:
        """Return the bands of these pages. Those that an earlier release catalogued have none."""
        tables = (
            each.catalog.readers["bands"].stored(page_ids, ["page_id", "bands"]) for each in self.members
        )
        return {row["page_id"]: row["bands"] for table in tables for row in table.to_pylist()}

    def views(self, view_ids: Collection[str]) -> list[Row]:
        """Return the `views` rows that say which sources hold these views."""
        readers = (each.catalog.readers["views"] for each in self.members if view_ids)
        return [row for reader in readers for row in reader.select(view_ids).to_pylist()]

    def places_of(self, page_id: str) -> set[tuple[str, int | None]]:
        """Return the hash of each source that has or had a page, and the page's number there."""
        places: set[tuple[str, int | None]] = set()
        for catalog in (each.catalog for each in self.members):
            places |= {(each.source_sha256, each.page) for each in catalog.issues([page_id])}
            places |= {(row["source_sha256"], row["page"]) for row in catalog.sources([page_id])}
        return places

    def unsearched_since(self, copies: Copies) -> tuple[str, ...]:
        """Return the sources that may quote any of these copies, and could not be searched."""
        sources = (source for each in self.members for source in each.unsearched)
        return tuple(sorted({each.name for each in sources if any(each.may_quote(*copy) for copy in copies)}))

    def incomplete_since(self, copies: Copies) -> bool:
        """Tell whether a catalog has lost records that may be younger than any of these copies."""
        losses = [until for each in self.members if (until := each.catalog.incomplete_until)]
        return any(issued < until for issued, _ in copies for until in losses)


def in_order(holder: Holder) -> tuple[int, str, int, str, int]:
    """Return the key by which a page's holders are sorted. Those of one catalog stand together."""
    return holder.catalog, holder.name, holder.mark_id, holder.identity or "", holder.bias_levels


def _each_page_once(lists: Sequence[list[Candidate]]) -> list[Candidate]:
    """Join the candidates of several catalogs, rank by rank. A page has one id in all of them."""
    if len(lists) == 1:
        return lists[0]
    ranked = sorted(
        ((rank, -each.extent, each) for found in lists for rank, each in enumerate(found)),
        key=lambda entry: entry[:2],
    )
    first: dict[str, Candidate] = {}
    for _, _, candidate in ranked:
        first.setdefault(candidate.page_id, candidate)
    return list(first.values())
