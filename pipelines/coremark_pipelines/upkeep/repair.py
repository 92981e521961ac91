"""Mend what an inspection found. Only files that can be derived again are ever deleted."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from coremark_core.keys import Key
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.conversion import is_convertible
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index import repair_index
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.storage.commits import Commit
from coremark_pipelines.storage.compaction import compact_all, fence, remove_rows
from coremark_pipelines.storage.listing import look_up
from coremark_pipelines.storage.lock import Check
from coremark_pipelines.storage.tables import Row, Table, table_time
from coremark_pipelines.tracing.quotations import next_id
from coremark_pipelines.upkeep.inspection import Inspection
from coremark_pipelines.upkeep.passes import Part, batches, on_workers, parts_of

log = logging.getLogger(__name__)

PLACE = ("page_id", "source_root", "source", "page")
MOST_TIMES_FORGOTTEN = 100
_WITHHOLDING = {"quotations", "annotations", "views", "unreadable", "retired"}  # their rows withhold names
# The tables whose rows can be made again from others, with the column that a row there must have.
_DERIVED = {
    "issued": {"copies": "readable"},
    "outputs": {"copies": "readable", "issued": "output_sha256"},
    "recipients": {"copies": "output", "issued": "output"},
    "page_sources": {"pages": "readable", "issued": "page_id"},
}


def repair_catalog(
    found: Inspection, key: Key | None, opening: OpenOptions, runner: Runner, check_lock: Check
) -> None:
    """Repair the inspected catalog, whose lease the caller holds. After a kill, begin again."""
    lost_tables = _accept_losses(found, runner, check_lock)
    catalog = Catalog.made_ready(found.catalog.folder, key, runner, check_lock, unfinished=True)
    with catalog.holding(check_lock):
        for target in (table for table in catalog.tables if table.format.name in lost_tables):
            sources = _DERIVED.get(target.format.name, {})
            parts = parts_of(table for table in catalog.tables if table.format.name in sources)
            list(on_workers(runner, _derive, (target, sources), parts, catalog.folder))
        if found.bad_source_files:
            catalog.folder.remove_files(found.bad_source_files)
            remove_rows(catalog.files, partial(_has_path, found.bad_source_files), runner)
        references, characters = (
            _places(catalog, it) for it in (found.bad_references, found.lack_characters)
        )
        lost = set(found.bad_references) - remake_pages(catalog, references, characters, opening, runner)
        if "files" in lost_tables and not lost:
            catalog.record_references(runner)
        catalog.refresh()
        compact_all(catalog.compacted_tables, runner)
        catalog.refresh()
        try:
            repair_index(catalog, runner, page_ids=sorted(set(found.lack_features) - lost))
        except CoreMarkError as error:
            if not lost:
                raise
            log.warning("The index could not be rebuilt. %s", error)  # the second inspection gives the cause
        if lost.intersection(found.lack_features):  # no scan would notice that it needs those pages
            log.warning(
                "Some pages are lost, so other jobs refuse the catalog until they are back or forgotten."
            )
        elif "repairing" in catalog.facts:
            catalog.record(repairing=None)
        catalog.fold()


def _accept_losses(found: Inspection, runner: Runner, check_lock: Check) -> set[str]:
    """Strike the lost files from the commits, and return the tables that have lost rows."""
    catalog, commits = found.catalog, found.catalog.log
    lost = [*found.lost_files, *found.spoiled_files]
    tables = {file.table for file in lost if file.rows != 0} | set(catalog.facts.get("repairing", ()))
    tables |= found.short_tables | (set(_DERIVED) | _WITHHOLDING | {"files"} if found.lost_commits else set())
    if not lost and not found.lost_commits and not found.short_tables:
        return tables
    facts: dict[str, object] = {"repairing": sorted(tables)}  # other jobs refuse the catalog meanwhile
    if tables & _WITHHOLDING:
        facts["incomplete_until"] = table_time().isoformat()
    commits.delete(file.path for file in found.spoiled_files)
    if not commits.snapshot.checkpoint.name:
        facts = {"id": catalog.catalog_id(), "unsearched": True, **catalog.facts, **facts}
        catalog = catalog.without_summaries()
        commits = catalog.log
    with catalog.holding(check_lock):
        if not commits.has_key:
            log.warning(
                "A repair without --key breaks the seal of %s. The next job with it seals it again.",
                catalog.folder,
            )
            commits.checkpoint()
        if commits.sealer and not catalog.sealed:
            facts["unsealed_until"] = table_time().isoformat(timespec="seconds")
        commits.commit(Commit(removed=tuple(file.path for file in lost), facts=facts))
        fence(catalog.tables, runner)
    return tables


def _derive(context: tuple[Table, dict[str, str]], part: Part) -> None:
    """Add rows to a table from the columns that another shares with it. The rows that it still has win."""
    target, needed = context[0], context[1][part.table.format.name]
    rows = part.table.read_file(part.file).filter(pc.field(needed).is_valid())
    if "folder" in target.format.columns.names:  # a copy's path begins with its recipient's folder
        rows = rows.append_column("folder", pc.list_element(pc.split_pattern(rows["output"], "/"), 0))
    target.append(rows)


def _has_path(paths: list[str], rows: pa.Table) -> pa.ChunkedArray:
    return pc.is_in(rows["path"], pa.array(paths, pa.string()))


def _places(catalog: Catalog, page_ids: Collection[str]) -> list[Row]:
    """Return where these pages stand now, and where they stood in any version that was issued."""
    catalog.refresh()
    places: list[Row] = []
    for some in batches(page_ids):
        rows = [*catalog.sources(some), *catalog.issued.reader().stored(some, list(PLACE)).to_pylist()]
        places += {tuple(row[name] for name in PLACE): row for row in rows}.values()
    return places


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
    from coremark_pipelines.sources import file_hash, open_file, opened

    catalog, opening = context
    entry = None
    with suppress(CoreMarkError):  # a source on a server that is gone must not stop the rest of the repair
        folder = catalog.folder.recall(source.root)
        entry = look_up(folder, source.name)
    if entry is None:
        source.warn("it is no longer there")
        return set()
    if is_convertible(source.name):  # its pages are those of the PDF that the catalog keeps
        with open_file(folder, entry) as original:
            kept = [
                each.path for each in catalog.kept_files(file_hash(original)) if each.path.endswith(".pdf")
            ]
        if kept and (converted := look_up(catalog.folder, kept[0])):
            folder, entry = catalog.folder, converted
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
                    catalog.commit(
                        {}, {catalog.reference_place(page_id): record_of(page, analysis).reference}
                    )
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
