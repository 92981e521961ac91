"""Who was given which catalogued pages."""

from __future__ import annotations

from collections.abc import Collection
from functools import cache

from coremark_core.keys import Recipient
from coremark_pipelines.catalog import Catalog


def holders_of(catalog: Catalog, page_ids: Collection[str]) -> dict[str, list[Recipient]]:
    """Return everyone who was ever given each page, once however many of their documents have it."""

    @cache
    def shared(name: str, mark_id: int, identity: str | None, colluders: int | None) -> Recipient:
        return Recipient(name, mark_id, identity=identity).resisting(colluders)

    given: dict[str, set[Recipient]] = {page_id: set() for page_id in page_ids}
    for page_id, *holder in zip(*catalog.holders(page_ids).to_pydict().values(), strict=True):
        given[page_id].add(shared(*holder))
    return {
        page_id: sorted(
            holders, key=lambda each: (each.name, each.mark_id, each.identity or "", each.bias_levels)
        )
        for page_id, holders in given.items()
    }
