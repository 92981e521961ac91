"""Work out all that has to go when some documents and recipients are forgotten. Nothing here writes."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark_core.keys import Key
from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.errors import CoreMarkError, ExitCode
from coremark_pipelines.recipients import RecipientError, Register
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.tables import Table
from coremark_pipelines.upkeep.passes import (
    PAGE_ID,
    SHA256,
    Difference,
    Part,
    Values,
    batches,
    distinct,
    is_page_id,
    on_workers,
    parts_of,
    stored_places,
)
from coremark_pipelines.upkeep.problems import EXAMPLES
from coremark_pipelines.upkeep.targets import Mask, Targets, among, mentioning, whole_paths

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


@dataclass(frozen=True)
class ForgetSummary:
    """A summary of what `forget` has removed or, if `forgotten` is false, of what it would remove."""

    forgotten: bool = False
    documents: tuple[str, ...] = ()  # each is the folder that it was read from, followed by its name
    recipients: tuple[str, ...] = ()
    pages: int = 0  # distinct pages that go, with the unused ones
    unused_pages: int = 0  # that no document has, because a job failed or a source has changed
    copies: int = 0  # marked copies that can no longer be traced
    shared_pages: int = 0  # of the documents' pages; they stay, because other documents have them too
    sharing_documents: tuple[str, ...] = ()  # those other documents; the first 100
    mentioning_documents: tuple[
        str, ...
    ] = ()  # that stay, with a recipient's name in their path; the first 100
    unreadable_forms: tuple[
        str, ...
    ] = ()  # that stay, with a picture that may show a forgotten form's values
    resumed: bool = False  # this is the work of an earlier `forget`, which was interrupted

    @property
    def exit_code(self) -> ExitCode:
        """The status that the command exits with."""
        return ExitCode.SOME_FAILED if self.unreadable_forms else ExitCode.FINISHED


@dataclass(frozen=True)
class Survey:
    """All that goes. A page or a hash that a remaining document has too is not among it."""

    summary: ForgetSummary
    unmatched: list[str]  # the sources that fit no document
    page_ids: list[str]
    shared_page_ids: list[str]  # of the documents' pages, those that stay
    source_hashes: list[str]
    output_hashes: list[str]
    holds: list[str]  # the matters whose legal hold covers some of what goes


@dataclass
class _Going:
    """What the rows of the targets hold."""

    documents: set[tuple[str, str]] = field(default_factory=set)  # `source`, and the whole path
    page_ids: set[str] = field(default_factory=set)  # blank pages are left out
    blank_or_not: set[str] = field(default_factory=set)
    output_hashes: set[str] = field(default_factory=set)  # of the documents' copies
    marked_copies: set[str] = field(default_factory=set)  # and of the recipients' too
    holds: set[str] = field(default_factory=set)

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


def find_targets(
    catalog: CatalogSnapshot, key: Key, sources: Sequence[str], names: Sequence[str], verb: str
) -> Targets:
    """Return the documents and recipients that a user means. `verb` says what is to be done with them."""
    register = Register.read(catalog, key)
    try:
        return Targets(tuple(sources), tuple(dict.fromkeys(map(register.find, names))))
    except RecipientError as error:
        raise CoreMarkError(f"{error} Nothing was {verb}.") from None


def refuse_unknown(sources: Sequence[str], verb: str) -> None:
    """Raise if there are sources that fit no document."""
    if sources:
        raise CoreMarkError(
            f"The catalog has no document {' or '.join(map(repr, sources))}. Name a document as the column "
            f"`source` of the table `pages` does, and end a folder's name with a slash. Nothing was {verb}."
        )


def take_survey(
    catalog: CatalogSnapshot, targets: Targets, holds: Mapping[str, Targets], runner: Runner
) -> Survey:
    """Read the tables twice: for what belongs to the targets, and then for what the rest still needs."""
    parts = parts_of(_tables_of_sources(catalog))
    going = _gather(catalog, targets, holds, runner)

    # A job that fails in the middle of a document leaves pages that no row leads to, and so does a source
    # that has changed. Any of them may be of a forgotten document, so all of them go.
    pages, sources = Difference(PAGE_ID), Difference(SHA256)
    pages.add(np.array(list(going.blank_or_not), PAGE_ID))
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
        summary,
        targets.unmatched(going.documents),
        page_ids,
        shared,
        source_hashes,
        sorted(output_hashes),
        sorted(going.holds),
    )


def unknown_sources(catalog: CatalogSnapshot, targets: Targets, runner: Runner) -> list[str]:
    """Return the targets' sources that fit no document."""
    return targets.unmatched(_gather(catalog, targets, {}, runner).documents) if targets.sources else []


def tables_of_pages(catalog: CatalogSnapshot) -> list[Table]:
    """Return the tables whose rows describe a page, whichever source has it."""
    keyed = (table for table in catalog.tables if table.format.key[0] == "page_id")
    return [table for table in keyed if "source" not in table.format.columns.names]


def _tables_of_sources(catalog: CatalogSnapshot) -> list[Table]:
    """Return the tables whose rows belong to a source. In `quotations`, the page is another source's."""
    return [
        it for it in catalog.tables if "source" in it.format.columns.names and it is not catalog.quotations
    ]


def _gather(
    catalog: CatalogSnapshot, targets: Targets, holds: Mapping[str, Targets], runner: Runner
) -> _Going:
    going, parts = _Going(), parts_of(_tables_of_sources(catalog))
    for found in on_workers(runner, _going, (targets, holds), parts, catalog.folder):
        going.update(found)
        runner.progress.advance(1)
    names = {each.name for each in targets.recipients}
    going.holds.update(
        matter for matter, held in holds.items() if names & {it.name for it in held.recipients}
    )
    return going


def _add_stored(catalog: CatalogSnapshot, pages: Difference, sources: Difference, runner: Runner) -> None:
    """Add every page, and every source file, of which the catalog holds a picture or a description."""
    for places in batches(stored_places(catalog)):
        page_ids, hashes = _by_kind([place.key for place in places])
        pages.add(page_ids)
        sources.add(hashes)
    parts = parts_of([*tables_of_pages(catalog), catalog.files])
    for page_ids, hashes in on_workers(runner, _stored, None, parts, catalog.folder):
        pages.add(page_ids)
        sources.add(hashes)


def _stored(_: None, part: Part) -> tuple[Values, Values]:
    keys = part.table.keys(part.file)
    if "source_sha256" in part.table.format.columns.names:
        keys += distinct(part.table.read_file(part.file, ["source_sha256"]), "source_sha256")
    return _by_kind(keys)


def _by_kind(keys: list[str]) -> tuple[Values, Values]:
    page_ids, hashes = filter(is_page_id, keys), (key for key in keys if not is_page_id(key))
    return np.array(list(page_ids), PAGE_ID), np.array(list(hashes), SHA256)


def _going(context: tuple[Targets, Mapping[str, Targets]], part: Part) -> _Going:
    targets, holds = context
    log.info("Reading %s", part)
    rows = _read(part)
    of_documents = targets.of_documents(rows)
    own, name = rows.filter(of_documents), part.table.format.name
    named = own.group_by(["source", "source_root"], use_threads=False).aggregate([])
    going = _Going(set(zip(named["source"].to_pylist(), whole_paths(named).to_pylist(), strict=True)))
    going.blank_or_not.update(distinct(own, "page_id"))
    going.output_hashes.update(distinct(own, "output_sha256"))
    going.page_ids.update(distinct(own.filter(_not_blank(own)), "page_id"))
    theirs = rows.filter(of_documents | targets.of_recipients(rows))
    if name == "issued":
        going.marked_copies.update(distinct(theirs, "output_sha256"))
    going.holds.update(
        it for it, held in holds.items() if any(held.of_documents(theirs) | held.of_recipients(theirs))
    )
    return going


def _staying(context: tuple[Targets, list[str], list[str]], part: Part) -> _Staying:
    targets, page_ids, output_hashes = context
    rows = _read(part)
    rows = rows.filter(~(targets.of_documents(rows) | targets.errors_naming_recipients(rows)))
    paths, names = whole_paths(rows), [each.name for each in targets.recipients]
    sharing = paths.filter(among(rows["page_id"], page_ids)) if "page_id" in rows.column_names else paths[:0]
    distinct_paths = pc.unique(paths)
    return _Staying(
        np.array(distinct(rows, "page_id") if targets.sources else [], PAGE_ID),
        np.array(distinct(rows, "source_sha256") if targets.sources else [], SHA256),
        set(distinct(rows, "output_sha256")).intersection(output_hashes),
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


def _first(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(names)[:EXAMPLES])
