"""Work out all that has to go when some documents and recipients are forgotten. Nothing here writes."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.upkeep.forget_summary import ForgetSummary
from coremark_pipelines.upkeep.problems import EXAMPLES
from coremark_pipelines.upkeep.sets import Difference, Values
from coremark_pipelines.upkeep.targets import Mask, Targets, among, mentioning, whole_paths
from coremark_pipelines.upkeep.tasks import Part, batches, on_workers, page_id_of, parts_of, reference_names

log = logging.getLogger(__name__)

_COLUMNS = (
    "source",
    "source_root",
    "recipient",
    "page_id",
    "source_sha256",
    "output_sha256",
    "readable",
    "status",
    "reason",
)
_PAGE_ID, _SHA256 = "S32", "S64"  # as hexadecimal text


@dataclass(frozen=True)
class Survey:
    """All that goes. A page or a hash that a remaining document has too is not among it."""

    summary: ForgetSummary
    unmatched: list[str]  # the sources that fit no document
    page_ids: list[str]
    shared_page_ids: list[str]  # of the documents' pages, those that stay
    source_hashes: list[str]
    output_hashes: list[str]


@dataclass
class _Going:
    """What the rows of the targets hold."""

    documents: set[tuple[str, str]] = field(default_factory=set)  # `source`, and the whole path
    page_ids: set[str] = field(default_factory=set)  # blank pages are left out
    blank_or_not: set[str] = field(default_factory=set)
    output_hashes: set[str] = field(default_factory=set)  # of the documents' copies
    marked_copies: set[str] = field(default_factory=set)  # and of the recipients' too

    def update(self, other: _Going) -> None:
        for name, values in vars(other).items():
            getattr(self, name).update(values)


@dataclass(frozen=True)
class _Staying:
    """What the other rows of one file hold."""

    page_ids: Values
    source_hashes: Values
    output_hashes: set[str]  # only those that a document that goes has too
    sharing: set[str]
    mentioning: set[str]


def take_survey(catalog: Catalog, targets: Targets, runner: Runner) -> Survey:
    """Read the tables twice: for what belongs to the targets, and then for what the rest still needs."""
    parts = parts_of([catalog.pages, catalog.page_sources, catalog.copies, catalog.issued])
    going = _Going()
    for found in on_workers(runner, _going, targets, parts, catalog.folder):
        going.update(found)
        runner.progress.advance(1)

    # A job that fails in the middle of a document leaves pages that no row leads to, and so does a source
    # that has changed. Any of them may be of a forgotten document, so all of them go.
    pages, sources = Difference(_PAGE_ID), Difference(_SHA256)
    pages.add(np.array(list(going.blank_or_not), _PAGE_ID))
    if targets.sources:
        _add_stored(catalog, pages, sources, runner)
    output_hashes, sharing, mentions = set(going.output_hashes), set[str](), set[str]()
    context = (targets, sorted(going.page_ids), sorted(going.output_hashes))
    for staying in on_workers(runner, _staying, context, parts, catalog.folder):
        runner.progress.advance(1)
        pages.subtract(staying.page_ids)
        sources.subtract(staying.source_hashes)
        output_hashes -= staying.output_hashes
        sharing, mentions = set(_first(sharing | staying.sharing)), set(_first(mentions | staying.mentioning))

    page_ids = pages.result().astype(str).tolist()
    shared = sorted(going.page_ids.difference(page_ids))
    summary = ForgetSummary(
        documents=tuple(sorted(path for _, path in going.documents)),
        recipients=tuple(each.name for each in targets.recipients),
        pages=len(page_ids),
        unused_pages=len(set(page_ids) - going.blank_or_not),
        copies=len(going.marked_copies),
        shared_pages=len(shared),
        sharing_documents=_first(sharing),
        mentioning_documents=_first(mentions),
    )
    source_hashes = sources.result().astype(str).tolist()
    return Survey(
        summary, targets.unmatched(going.documents), page_ids, shared, source_hashes, sorted(output_hashes)
    )


def _add_stored(catalog: Catalog, pages: Difference, sources: Difference, runner: Runner) -> None:
    """Add every page, and every source file, of which the catalog holds a picture or a description."""
    for names in batches(reference_names(catalog)):
        pages.add(np.array([page_id_of(name) for name in names], _PAGE_ID))
    parts = parts_of([catalog.characters, catalog.features, catalog.annotations])
    for page_ids, hashes in on_workers(runner, _stored, None, parts, catalog.folder):
        pages.add(page_ids)
        sources.add(hashes)


def _stored(_: None, part: Part) -> tuple[Values, Values]:
    has_sources = "source_sha256" in part.table.format.columns.names
    hashes = (
        _distinct(part.table.read_file(part.file, ["source_sha256"]), "source_sha256") if has_sources else []
    )
    return np.array(part.table.keys(part.file), _PAGE_ID), np.array(hashes, _SHA256)


def _going(targets: Targets, part: Part) -> _Going:
    log.info("Reading %s", part)
    rows = _read(part)
    of_documents = targets.of_documents(rows)
    own, name = rows.filter(of_documents), part.table.format.name
    named = own.group_by(["source", "source_root"], use_threads=False).aggregate([])
    going = _Going(set(zip(named["source"].to_pylist(), whole_paths(named).to_pylist(), strict=True)))
    going.blank_or_not.update(_distinct(own, "page_id"))
    going.output_hashes.update(_distinct(own, "output_sha256"))
    going.page_ids.update(_distinct(own.filter(_not_blank(own)), "page_id"))
    if name == "issued":
        going.marked_copies.update(
            _distinct(rows.filter(of_documents | targets.of_recipients(rows)), "output_sha256")
        )
    return going


def _staying(context: tuple[Targets, list[str], list[str]], part: Part) -> _Staying:
    targets, page_ids, output_hashes = context
    rows = _read(part)
    rows = rows.filter(~(targets.of_documents(rows) | targets.errors_naming_recipients(rows)))
    paths, names = whole_paths(rows), [each.name for each in targets.recipients]
    sharing = paths.filter(among(rows["page_id"], page_ids))
    distinct_paths = pc.unique(paths)
    return _Staying(
        np.array(_distinct(rows, "page_id") if targets.sources else [], _PAGE_ID),
        np.array(_distinct(rows, "source_sha256") if targets.sources else [], _SHA256),
        set(_distinct(rows, "output_sha256")).intersection(output_hashes),
        set(_first(pc.unique(sharing).to_pylist())),
        set(_first(distinct_paths.filter(mentioning(distinct_paths, names)).to_pylist())),
    )


def _not_blank(rows: pa.Table) -> Mask:
    """`issued` and `page_sources` leave blank pages out. Version 1 has no `page_sources`."""
    if "readable" in rows.column_names:
        return np.asarray(pc.is_valid(rows["readable"]), bool)
    return np.ones(len(rows), bool)


def _read(part: Part) -> pa.Table:
    return part.table.read_file(
        part.file, [name for name in _COLUMNS if name in part.table.format.columns.names]
    )


def _distinct(rows: pa.Table, column: str) -> list[str]:
    return list(pc.unique(rows[column]).drop_null().to_pylist()) if column in rows.column_names else []


def _first(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(names)[:EXAMPLES])
