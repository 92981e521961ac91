"""Search the sources that version 0.1.0 marked for the quotations that it did not record.

The catalog's picture of a page cannot show a thumbnail or an attachment, so only the source can tell what
it quotes. A job that holds the catalog's lock records what it finds for good. A scan keeps it in memory.
"""

from __future__ import annotations

import logging
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import pairwise

import pyarrow.compute as pc

from coremark_core.keys import Key
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.documents import DocumentError, NotADocument
from coremark_pipelines.index import Index, complete_index, grow_index
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.related.records import in_source, searched, searched_key
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.runner.worker import heartbeat
from coremark_pipelines.sources import Source, opened
from coremark_pipelines.storage.listing import look_up
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.tables import Row, table_time

log = logging.getLogger(__name__)

PAUSE = timedelta(minutes=1)  # nobody receives a copy, quotes it and has that marked in less
ATTACHMENTS = "its attached files"  # in the warning that version 0.1.0 gave


@dataclass(frozen=True)
class EarlierSource:
    """A document that version 0.1.0 marked, or refused because it bears a mark."""

    root: str
    name: str
    stamp: str
    sha256: str | None  # None if it was refused
    changed: datetime  # UTC; it can quote only the copies that were made before this
    had_attachments: bool

    def key(self, key: Key) -> str:
        """Return the name under which the table of quotations says that it has been searched."""
        return searched_key(key, f"{self.root}/{self.name} {self.stamp}")


@dataclass
class EarlierQuotations:
    """What a search of such sources has found."""

    rows: list[Row] = field(default_factory=list)  # for the table of quotations
    missing: list[EarlierSource] = field(
        default_factory=list
    )  # gone or unreadable, and they may hide a quotation

    def quotations_of(self, page_key: str) -> list[Row]:
        """Return the rows of one quoted page."""
        return [row for row in self.rows if row["page_key"] == page_key]

    def may_quote(self, issued: datetime) -> list[str]:
        """Return the sources that may quote a copy which was made at this time, and could not be searched."""
        return sorted({each.name for each in self.missing if each.changed > issued})

    def add(self, other: EarlierQuotations) -> None:
        self.rows += other.rows
        self.missing += other.missing


@dataclass(frozen=True)
class _Context:
    catalog: Catalog
    index: Index
    key: Key
    opening: OpenOptions
    folder: Location | None


def search_earlier_sources(
    catalog: Catalog,
    index: Index,
    key: Key,
    opening: OpenOptions,
    runner: Runner,
    folder: Location | None = None,
) -> EarlierQuotations:
    """Search the sources that are still to be searched, in `folder` or at the local paths that they had."""
    found = EarlierQuotations()
    context = _Context(catalog, index, key, opening, folder)
    if sources := _unsearched(catalog, key) if catalog.may_lack_quotations() else []:
        log.info("Searching %d sources that version 0.1.0 marked for copies that they quote.", len(sources))
    for outcome in runner.run(_search_shard, context, sources, needs=[catalog.manifest]):
        found.add(
            EarlierQuotations(missing=[outcome.item]) if isinstance(outcome, Failed) else outcome.result
        )
    if found.missing:
        log.warning(
            "%d of the sources that version 0.1.0 marked, such as %s, may hold pictures of older copies and "
            "are not at hand, so those copies name nobody. Run `coremark embed` on the folder that has them.",
            len(found.missing),
            min(each.name for each in found.missing),
        )
    return found


def record_earlier_quotations(
    catalog: Catalog, key: Key, opening: OpenOptions, runner: Runner, folder: Location | None = None
) -> None:
    """Search those sources and record what they quote, so that no later job has to. Hold the lock."""
    if not catalog.may_lack_quotations():
        return
    grow_index(catalog, runner)
    index = complete_index(catalog, catalog.staging / "index", runner)
    found = search_earlier_sources(catalog, index, key, opening, runner, folder)
    catalog.quotations.append(found.rows)
    catalog.readers[catalog.quotations.format.name].refresh()
    if not found.missing:
        catalog.unsearched.remove()


def _unsearched(catalog: Catalog, key: Key) -> list[EarlierSource]:
    """Return the sources that may be younger than some copy, and have not been searched."""
    names = ["source", "source_root", "source_stamp", "source_sha256", "warning"]
    marked = pc.field("has_mark_id").is_null() & (pc.field("page") == 1)
    wanted = marked | pc.starts_with(pc.field("reason"), "already marked")
    table = catalog.readers["copies"].stored(None, [*names, "time", "has_mark_id", "page", "reason"], wanted)
    rows = table.group_by(names, use_threads=False).aggregate([("time", "min")]).to_pylist()
    starts = _job_starts(catalog.recipients.read()["time"].to_pylist(), [row["time_min"] for row in rows])
    sources = {}
    for row in rows:
        name, root, stamp, sha256, warning = (row[each] for each in names)
        if "://" in root:  # its stamp has no time, but it was there when its job began
            changed = starts[bisect_right(starts, row["time_min"]) - 1]
        else:
            changed = table_time(int(stamp.partition(":")[2]) / 1e9)
        if changed > starts[0]:
            source = EarlierSource(root, name, stamp, sha256, changed, ATTACHMENTS in (warning or ""))
            sources[source.key(key)] = source
    done = {row["page_key"] for row in catalog.quotations_of(sources)}
    return [source for name, source in sources.items() if name not in done]


def _job_starts(enrolled: Sequence[datetime], marked: Sequence[datetime]) -> list[datetime]:
    """Return when jobs began, in order: when people were enrolled, and after each pause in the marking."""
    times = [datetime.min, *sorted([*enrolled, *marked])]
    return sorted({*enrolled, *(after for before, after in pairwise(times) if after - before > PAUSE)})


def _search_shard(context: _Context, sources: Iterator[EarlierSource]) -> EarlierQuotations:
    found = EarlierQuotations()
    for source in sources:
        rows = _search(context, source)
        if rows is None and _may_hide_a_quotation(context.catalog, source):
            found.missing.append(source)
        elif rows is not None:
            found.rows += [*rows, searched(source.key(context.key))]
    return found


def _search(context: _Context, earlier: EarlierSource) -> Sequence[Row] | None:
    """Return the rows for what one source quotes, or None if it is nowhere to be read as it was."""
    from coremark_core.layout.components import TooManyComponents  # see `_quotations`

    # A store is reached only if the user has named it, and never because a catalog has its address.
    local = None if "://" in earlier.root else Location(earlier.root)
    for folder in dict.fromkeys(each for each in (context.folder, local) if each):
        if not (entry := look_up(folder, earlier.name)):
            continue
        with (
            suppress(DocumentError, NotADocument, TooManyComponents),
            opened(folder, entry, context.opening) as source,
        ):
            if earlier.sha256 in (None, source.sha256):
                place = {"source": earlier.name, "source_root": earlier.root, "time": table_time()}
                quoted = _quotations(context, source, refused=earlier.sha256 is None)
                return [in_source(row, source.sha256, page) | place for page, row in quoted]
    return None


def _quotations(context: _Context, source: Source, refused: bool) -> Iterator[tuple[int | None, Row]]:
    # These load the kernels, which a job that has nothing to search need not wait for.
    from coremark_pipelines.analysis import analysis_of
    from coremark_pipelines.related.quoting import QuotationFinder

    finder = QuotationFinder(context.catalog, context.index, context.key)
    if source.is_pdf:
        yield from ((None, row) for row in finder.within_pdf(source.file, context.opening))
    for index in range(source.document.page_count):
        heartbeat()
        page = source.document.page(index)
        analysis = analysis_of(page, context.opening.limits)
        rows = finder.on_refused_page(page, analysis) if refused else finder.on_page(page, analysis, False)
        yield from ((index + 1, row) for row in rows)


def _may_hide_a_quotation(catalog: Catalog, source: EarlierSource) -> bool:
    """Tell from the catalog alone whether a source held anything that its pictures of the pages lack."""
    from coremark_core.matching.reference import read_reference
    from coremark_core.related.legibility import has_illegible_patch

    if source.sha256 is None or source.had_attachments:  # one that was refused has left the archive
        return source.had_attachments
    rows = catalog.readers["copies"].stored([source.name], ["source", "source_sha256", "page_id"]).to_pylist()
    for page_id in {row["page_id"] for row in rows if row["source_sha256"] == source.sha256} - {None}:
        heartbeat()
        page = read_reference(catalog.reference(page_id))
        if min(page.factors) > 1 and has_illegible_patch(page):  # or else the picture has all its pixels
            return True
    return False
