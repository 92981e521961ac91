"""Make a page's reference or characters again, from a source document that still has that very page."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.related.records import next_id
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.listing import look_up
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import Row
from coremark_pipelines.upkeep.tasks import on_workers

MOST_TIMES_FORGOTTEN = 100

log = logging.getLogger(__name__)

PLACE = ("page_id", "source_root", "source", "page")


@dataclass(frozen=True)
class _Source:
    """A source document, and the ids of the pages that are wanted from it, by page number."""

    root: str
    name: str
    references: dict[int, set[str]]
    characters: dict[int, set[str]]

    def warn(self, reason: str) -> None:
        log.warning("Cannot make the pages of %s/%s again: %s.", self.root, self.name, reason.rstrip("."))


def remake_pages(
    catalog: Catalog,
    references: Sequence[Row],
    characters: Sequence[Row],
    opening: OpenOptions,
    runner: Runner,
) -> set[str]:
    """Remake what can be remade, and return those pages' ids. Each row has the columns in `PLACE`."""
    sources: dict[tuple[str, str], _Source] = {}
    for kind, rows in (("references", references), ("characters", characters)):
        for row in rows:
            place = row["source_root"], row["source"]
            source = sources.setdefault(place, _Source(*place, defaultdict(set), defaultdict(set)))
            getattr(source, kind)[row["page"]].add(row["page_id"])
    secret = opening.password is not None
    made = on_workers(
        runner, _remake, (catalog, opening), sources.values(), catalog.folder, _Source.warn, secret=secret
    )
    return set().union(*made)


def _catalogued_id(page_id: str, known: set[str]) -> str:
    """Return the id that a page has in the catalog. It has changed each time that the page was forgotten."""
    later = page_id
    for _ in range(MOST_TIMES_FORGOTTEN):
        if later in known:
            return later
        later = next_id(later)
    return page_id


def _remake(context: tuple[Catalog, OpenOptions], source: _Source) -> set[str]:
    from coremark_pipelines.analysis import analysis_of, character_rows, record_of
    from coremark_pipelines.sources import opened

    catalog, opening = context
    entry = None
    with suppress(CoreMarkError):  # a source on a server that is gone must not stop the rest of the repair
        folder = Location.parse(source.root)
        entry = look_up(folder, source.name)
    if entry is None:
        source.warn("it is no longer there")
        return set()
    made = set()
    wanted = source.references.keys() | source.characters.keys()
    for rasterize in (False, True):  # the carriers of a born-digital page, and so its id, depend on this
        with opened(folder, entry, replace(opening, rasterize=rasterize)) as file:
            for number in sorted(wanted):
                heartbeat()
                page = file.document.page(number - 1)
                analysis = analysis_of(page, opening.limits)
                page_ids = source.references[number] | source.characters[number]
                page_id = _catalogued_id(analysis.page_id, page_ids)
                analysis = replace(analysis, page_id=page_id)
                if page_id in source.references[number]:
                    catalog.reference_file(page_id).write(record_of(page, analysis).reference, durable=True)
                if page_id in source.characters[number]:
                    catalog.characters.append(character_rows(analysis))
                made |= page_ids & {page_id}
                if page_ids <= made:
                    wanted.remove(number)
        if not wanted:
            log.info("Made the pages of %s again", folder / source.name)
            return made
    source.warn(f"page {min(wanted)} is no longer as it was when it was catalogued")
    return made
