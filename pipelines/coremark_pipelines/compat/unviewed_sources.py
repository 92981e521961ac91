"""Search the sources that versions 0.1.0 and 0.2.0 took in, for the views that those did not catalog.

Only the source itself can tell what it holds out of sight. A job that writes to the catalog records what it
finds for good. A scan keeps the quotations in memory, and learns which sources are no longer at hand.
"""

from __future__ import annotations

import logging
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import TYPE_CHECKING, BinaryIO

import pyarrow.compute as pc

from coremark_core.keys import Key
from coremark_pipelines.catalog import Catalog, CatalogSnapshot, Place
from coremark_pipelines.catalog.schemas import FIRST_PAGE
from coremark_pipelines.documents import DocumentError, NotADocument, open_document
from coremark_pipelines.index import complete_index, grow_index
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.sources import file_hash, open_file
from coremark_pipelines.storage.listing import look_up
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import Row, table_time
from coremark_pipelines.tracing.catalogs import Catalogs, KeyedCatalog
from coremark_pipelines.tracing.unsearched import Unsearched, changed_at

if TYPE_CHECKING:
    from coremark_pipelines.documents.model import View

log = logging.getLogger(__name__)

PAUSE = timedelta(minutes=1)  # nobody receives a copy, quotes it and has that marked in less
COMMIT_BYTES = 32 << 20  # of references, that are held before they are written


@dataclass(frozen=True)
class _OldSource:
    """One version of a file that an earlier release saw."""

    places: tuple[tuple[str, str], ...]  # each root and name under which it was seen
    sha256: str | None  # None if it was refused or skipped, so that its pages are not in the catalog
    changed: datetime  # UTC; it can quote only the copies that were made before this
    is_late: bool  # it was changed after the catalog's first job began
    pictures_searched: bool  # as version 0.2.0 did with those of a PDF

    @property
    def name(self) -> str:
        return self.places[0][1]

    @property
    def is_pdf(self) -> bool:
        return any(name.lower().endswith(".pdf") for _, name in self.places)


@dataclass(frozen=True)
class _Search:
    catalogs: Catalogs
    opening: OpenOptions
    folder: Location | None
    writer: Catalog | None  # None in a scan


@dataclass
class _Additions:
    rows: dict[str, list[Row]] = field(default_factory=lambda: defaultdict(list))  # by table
    references: dict[Place, bytes] = field(default_factory=dict)


@dataclass
class _Found:
    quotations: list[Row] = field(default_factory=list)  # unless they were recorded
    unsearched: list[Unsearched] = field(default_factory=list)


def with_old_sources(
    keyed: KeyedCatalog, others: Sequence[KeyedCatalog], opening: OpenOptions, runner: Runner
) -> KeyedCatalog:
    """Add to a scan's catalog what its old sources quote, of its own copies or those of `others`."""
    found = _search_all(_Search(Catalogs(keyed, *others), opening, None, writer=None), runner)
    unrecorded = defaultdict(list)
    for row in found.quotations:
        unrecorded[row["page_id"]].append(row)
    return replace(keyed, unrecorded=dict(unrecorded), unsearched=[*keyed.unsearched, *found.unsearched])


def record_earlier_quotations(
    catalog: Catalog, key: Key, opening: OpenOptions, runner: Runner, folder: Location | None = None
) -> None:
    """Catalog the views of the old sources, in `folder` or at their local paths, so that no scan has to."""
    if not catalog.may_lack_quotations():
        return
    grow_index(catalog, runner)
    keyed = KeyedCatalog(key, catalog, complete_index(catalog, catalog.staging / "index", runner))
    found = _search_all(_Search(Catalogs(keyed), opening, folder, writer=catalog), runner)
    if not found.unsearched:
        catalog.record(unsearched=None)
    catalog.refresh()


def _search_all(search: _Search, runner: Runner) -> _Found:
    catalog, found = search.catalogs.members[0].catalog, _Found()
    sources = _old_sources(catalog) if catalog.may_lack_quotations() else []
    if not sources:
        return found
    log.info("Searching %d sources that an earlier release took in for copies that they quote.", len(sources))
    for outcome in runner.run(_search_shard, search, sources, needs=[catalog.manifest]):
        if isinstance(outcome, Failed):
            found.unsearched += [Unsearched(outcome.item.name, outcome.item.changed)] * outcome.item.is_late
        else:
            found.quotations += outcome.result.quotations
            found.unsearched += outcome.result.unsearched
    if found.unsearched:
        log.warning(
            "%d of the sources that an earlier release marked, such as %s, may hide parts of older copies "
            "and cannot be searched, so those copies name nobody. Run `coremark embed` on the folder that "
            "has them.",
            len(found.unsearched),
            min(each.name for each in found.unsearched),
        )
    return found


def _old_sources(catalog: CatalogSnapshot) -> list[_OldSource]:
    """Return every version of every source that has not been searched, superseded ones too."""
    version, rows = ["source", "source_root", "source_sha256"], []
    tables = {"pages": ["source_stamp"], "issued": ["has_mark_id"], "copies": ["source_stamp", "has_mark_id"]}
    for table, more in tables.items():
        stored = catalog.readers[table].stored(None, [*version, *more, "time", "page"], FIRST_PAGE)
        rows += stored.group_by([*version, *more], use_threads=False).aggregate([("time", "min")]).to_pylist()
    starts = _job_starts(catalog.recipients.read()["time"].to_pylist(), [row["time_min"] for row in rows])
    done = catalog.readers["unreadable"].stored(None, version).to_pylist()
    searched = {row["source_sha256"] for row in done} | {(row["source_root"], row["source"]) for row in done}
    files: dict[object, list[Row]] = defaultdict(list)  # by hash, or else by place
    for row in rows:
        files[row["source_sha256"] or (row["source_root"], row["source"])].append(row)

    def changed(sightings: list[Row]) -> datetime:
        first = min(row["time_min"] for row in sightings)
        local = (row for row in sightings if row.get("source_stamp") and "://" not in row["source_root"])
        began = starts[bisect_right(starts, first) - 1]  # a file was there when its job began
        return min(
            (changed_at(row["source_root"], row["source_stamp"], first) for row in local), default=began
        )

    return [
        _OldSource(
            tuple(sorted({(row["source_root"], row["source"]) for row in sightings})),
            sightings[0]["source_sha256"],
            (when := changed(sightings)),
            is_late=when > starts[0],
            pictures_searched=any(row.get("has_mark_id") is not None for row in sightings),
        )
        for identity, sightings in files.items()
        if identity not in searched
    ]


def _job_starts(enrolled: Sequence[datetime], marked: Sequence[datetime]) -> list[datetime]:
    """Return when jobs began, in order: when people were enrolled, and after each pause in the marking."""
    times = [datetime.min, *sorted([*enrolled, *marked])]
    return sorted({*enrolled, *(after for before, after in pairwise(times) if after - before > PAUSE)})


def _search_shard(search: _Search, sources: Iterator[_OldSource]) -> _Found:
    found, held = _Found(), _Additions()
    for source in sources:
        if not _search_where_it_lies(search, source, held) and _may_hide_a_quotation(search, source):
            only_pdfs = source.pictures_searched and source.is_pdf
            found.unsearched.append(Unsearched(source.name, source.changed, only_pdfs))
        if search.writer and sum(map(len, held.references.values())) > COMMIT_BYTES:
            search.writer.commit(held.rows, held.references)
            held = _Additions()
    if search.writer:
        search.writer.commit(held.rows, held.references)
    else:
        found.quotations = held.rows["quotations"]
        locked = (row for row in held.rows["unreadable"] if row["reason"])
        found.unsearched += [Unsearched(row["source"], row["changed"]) for row in locked]
    return found


def _search_where_it_lies(search: _Search, source: _OldSource, held: _Additions) -> bool:
    """Add a source's views, and return false if it is nowhere to be read as it was."""
    # A store is reached only if the user has named it, and never because a catalog has its address.
    places = [(search.folder, name) for _, name in source.places if search.folder]
    places += [(Location(root), name) for root, name in source.places if "://" not in root]
    for folder, name in dict.fromkeys(places):
        if (entry := look_up(folder, name)) and not entry.refusal:
            with suppress(DocumentError), open_file(folder, entry) as file:
                if source.sha256 in (None, sha256 := file_hash(file)):
                    _search_file(search, source, file, sha256, held)
                    return True
    return False


def _search_file(search: _Search, source: _OldSource, file: BinaryIO, sha256: str, held: _Additions) -> None:
    from coremark_pipelines.tracing.source_search import QuotationFinder, search_views  # it loads the kernels

    place = {
        "source": source.name,
        "source_root": source.places[0][0],
        "source_sha256": sha256,
        "time": table_time(),
    }
    finder, unreadable = QuotationFinder(search.catalogs), list[str]()
    for view in search_views(_views(search, source, file, unreadable), finder, lambda _: False):
        if search.writer and view.view_id and view.record:
            held.rows["features"].append({"page_id": view.view_id, "features": view.record.features})
            held.references[search.writer.reference_place(view.view_id)] = view.record.reference
        for table, rows in view.rows(place).items():
            held.rows[table] += rows
    reason = unreadable[0] if unreadable and source.is_late else None
    held.rows["unreadable"].append(place | {"reason": reason, "changed": source.changed})  # so it is done


def _views(search: _Search, source: _OldSource, file: BinaryIO, unreadable: list[str]) -> Iterator[View]:
    """Yield a source's views. The small print is cut out only if a copy is older, since that takes long."""
    from coremark_core.layout.components import TooManyComponents
    from coremark_pipelines.analysis import analysis_of, record_of
    from coremark_pipelines.containers.views import views
    from coremark_pipelines.tracing.source_search import fine_parts

    for view in views(file, source.name, search.opening, as_opened=source.sha256 is None):
        unreadable += [f"{view.label}: {view.unreadable}"] if view.unreadable else []
        yield view
    if source.sha256 is None or not source.is_late:
        return
    file.seek(0)
    try:
        with open_document(file, source.name, search.opening) as document:
            for index in range(document.page_count):
                heartbeat()
                page = document.page(index)
                analysis = analysis_of(page, search.opening.limits)
                yield from fine_parts(page, analysis, record_of(page, analysis).reference, index + 1)
    except (DocumentError, NotADocument, TooManyComponents) as error:
        unreadable.append(str(error))


def _has_left_the_archive(search: _Search, source: _OldSource) -> bool:
    """Tell whether each folder that had a file can be looked into, and has it no more."""
    for root, name in source.places:
        folder = search.folder if root == str(search.folder) else None if "://" in root else Location(root)
        if folder is None or not (folder.url or folder.exists()):
            return False
        if (entry := look_up(folder, name)) and not entry.refusal:
            return False
    return True


def _may_hide_a_quotation(search: _Search, source: _OldSource) -> bool:
    """Tell from the catalog alone whether a source could hold what its pictures of the pages lack."""
    from coremark_core.matching.reference import read_reference
    from coremark_core.related.view_pictures import illegible_patches

    catalog = search.catalogs.members[0].catalog
    if not source.is_late:
        return False
    if source.sha256 is None:  # no copy was made of it, so only the archive can leak it
        return not _has_left_the_archive(search, source)
    if source.is_pdf:
        return True
    version = pc.field("source_sha256") == source.sha256
    for page_id in set(
        catalog.readers["issued"].stored(None, ["page_id", "source_sha256"], version)["page_id"].to_pylist()
    ):
        heartbeat()
        if illegible_patches(read_reference(catalog.reference(page_id))).any():
            return True
    return False
