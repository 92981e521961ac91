"""Who was given what, and when: one row for each copy that a catalog has ever recorded.

`issued` keeps every copy, but has no row for a blank page. `copies` has those too, but only the latest copy.
The history is their union, and `pages` says which version of each source is the present one.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, fields
from datetime import UTC, datetime
from enum import StrEnum
from itertools import chain, groupby

import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.catalog import CatalogSnapshot, refuse_if_old
from coremark_pipelines.catalog.schemas import FIRST_PAGE, TIME
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.spreadsheet import csv_bytes
from coremark_pipelines.storage.tables import REVISION, Row
from coremark_pipelines.upkeep.targets import Targets

_VERSION = ["source_root", "source", "source_sha256"]
_COPY = [*_VERSION, "recipient", "output", "output_sha256"]
_MERGED = pa.schema(
    dict.fromkeys(_COPY, pa.string()) | {"time": TIME, "first": pa.int64(), "last": pa.int64()}
)
_CHOICES = 5  # names that an error offers
_WAITING_ROWS = 500_000  # about 150 MB; so memory grows with the copies, and not with their pages


class CopyState(StrEnum):
    """How a copy stands to its source today."""

    CURRENT = "current"
    SUPERSEDED = "superseded"  # the source has changed since
    WITHDRAWN = "withdrawn"  # the source has left its folder
    REPLACED = "replaced"  # the same version was marked again for this person, into other bytes


@dataclass(frozen=True, slots=True)
class IssuedCopy:
    """One copy that was written for one recipient.

    Attributes:
        recipient: The recipient's name in the catalog.
        source: The document's path inside the folder that was marked.
        version: Which content the document had. The first that was issued to anyone is 1.
        state: "current", "superseded" if the document has changed since, "withdrawn" if it has left its
            folder, or "replaced" if the same version was marked again for this recipient.
        issued: When the copy was first written, in UTC, by the clock of the machine that wrote it.
        output: The copy's path inside the output folder.
        output_sha256: The digest of the copy.
        source_root: The folder that was marked.
        source_sha256: The digest of that version of the document.
    """

    recipient: str
    source: str
    version: int
    state: str
    issued: datetime
    output: str
    output_sha256: str
    source_root: str
    source_sha256: str


@dataclass(frozen=True)
class History:
    """The answer of `history`.

    Attributes:
        copies: The copies, ordered by document, then by version, then by recipient.
    """

    copies: tuple[IssuedCopy, ...]

    @property
    def states(self) -> dict[str, int]:
        """How many of the copies are in each state."""
        counts = Counter(copy.state for copy in self.copies)
        return {str(state): counts[state] for state in CopyState}

    def to_csv(self) -> bytes:
        """Return the copies as a CSV file for a spreadsheet."""
        return csv_bytes([field.name for field in fields(IssuedCopy)], map(astuple, self.copies))


def read_history(catalog: CatalogSnapshot, names: Sequence[str] = (), sources: Sequence[str] = ()) -> History:
    """Return the copies of some recipients and documents, or of all. A name that fits nothing is an error."""
    refuse_if_old(catalog)  # or it would say that someone was never given what they hold
    recipients = [_recipient(catalog, name) for name in names] if names else None
    documents = _documents(catalog)
    if unknown := [name for name in sources if not _named(documents, [name]).num_rows]:
        raise CoreMarkError(
            f"The catalog has no document {' or '.join(map(repr, unknown))}. Give its path inside the folder "
            "that was marked, and end a folder's name with a slash."
        )
    return History(tuple(_copies(catalog, _named(documents, sources), recipients, sources)))


def every_copy(catalog: CatalogSnapshot) -> Iterator[IssuedCopy]:
    """Yield all copies, in the order of `History.copies`."""
    return _copies(catalog, _documents(catalog), None, ())


def withdrawn_documents(catalog: CatalogSnapshot) -> set[tuple[str, str]]:
    """Return the `source_root` and `source` of each document that has left its folder."""
    return {_document(row) for row in _each(catalog.withdrawals.read()) if row["withdrawn"]}


def _recipient(catalog: CatalogSnapshot, asked: str) -> str:
    """Return the catalog's name for someone who is asked for by it, by some words of it, or by an address."""
    names = set(catalog.recipients.read(["recipient"])["recipient"].to_pylist())
    if asked in names:
        return asked
    words = {name: _words(name) for name in names}
    for row in catalog.identifiers.read(["recipient", "kind", "value"]).to_pylist():
        if row["kind"] in {"name", "email"} and row["recipient"] in words:
            words[row["recipient"]] |= _words(row["value"])
    fitting = sorted(name for name in names if set() < _words(asked) <= words[name])
    if not fitting:
        raise CoreMarkError(f"The catalog has no recipient {asked!r}.")
    if len(fitting) > 1:
        choices = " or ".join(map(repr, fitting[:_CHOICES])) + " or others" * (len(fitting) > _CHOICES)
        raise CoreMarkError(f"{asked!r} could be {choices}. Give the whole name.")
    return str(fitting[0])


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\s,<>()]+", unicodedata.normalize("NFC", text).casefold()))


def _documents(catalog: CatalogSnapshot) -> pa.Table:
    """Return the present version of each source."""
    return catalog.pages.reader().select(None, [*_VERSION, "page"], FIRST_PAGE)


def _copies(
    catalog: CatalogSnapshot, documents: pa.Table, recipients: list[str] | None, sources: Sequence[str]
) -> Iterator[IssuedCopy]:
    present = {_document(row): row["source_sha256"] for row in _each(documents)}
    withdrawn = withdrawn_documents(catalog)
    batches = (
        _hiding_others(_named(batch, sources).filter(pc.field("output_sha256").is_valid()), recipients)
        for table in (catalog.issued, catalog.copies)
        for batch in table.batches([*_COPY, "time", REVISION])
    )
    rows = _merged(batches).sort_by([(name, "ascending") for name in ("source", "source_root", "first")])
    for document, theirs in groupby(_each(rows), _document):
        yield from _of_document(list(theirs), present.get(document), document in withdrawn)


def _of_document(rows: list[Row], present: str | None, withdrawn: bool) -> list[IssuedCopy]:
    """Number one document's versions, and give each copy its state. `rows` are in the order of writing."""
    digests = dict.fromkeys(row["source_sha256"] for row in rows)
    versions = {digest: number for number, digest in enumerate(digests, 1)}
    by_last_write = sorted(rows, key=lambda row: row["last"])
    latest = {(row["recipient"], row["source_sha256"]): row for row in by_last_write}

    def state(row: Row) -> CopyState:
        if row["source_sha256"] != (present or by_last_write[-1]["source_sha256"]):
            return CopyState.SUPERSEDED
        if withdrawn:
            return CopyState.WITHDRAWN
        is_latest = latest[row["recipient"], row["source_sha256"]] is row
        return CopyState.CURRENT if is_latest else CopyState.REPLACED

    copies = (
        IssuedCopy(
            version=versions[row["source_sha256"]],
            state=state(row).value,
            issued=row["time"].replace(tzinfo=UTC),
            **{name: row[name] for name in _COPY},
        )
        for row in rows
        if row["recipient"] is not None
    )
    return sorted(copies, key=lambda copy: (copy.version, copy.recipient))


def _named(rows: pa.Table, sources: Sequence[str]) -> pa.Table:
    """Keep the rows of these documents and folders, or all rows if none is given."""
    return rows.filter(Targets(tuple(sources)).of_documents(rows)) if sources else rows


def _hiding_others(rows: pa.Table, recipients: list[str] | None) -> pa.Table:
    """Blank what tells other people's copies apart. They then merge into one row, which numbers a version."""
    if recipients is not None:
        wanted = pc.is_in(rows["recipient"], pa.array(recipients, pa.string()))
        for name in ("recipient", "output", "output_sha256"):
            rows = rows.set_column(rows.column_names.index(name), name, pc.if_else(wanted, rows[name], None))
    return rows


def _merged(batches: Iterable[pa.Table]) -> pa.Table:
    """Merge the rows of pages into one for each copy, with the revisions of its `first` and `last` write."""

    def merge(pieces: list[pa.Table]) -> pa.Table:
        totals = [("time", "min"), ("first", "min"), ("last", "max")]
        rows = pa.concat_tables(pieces).group_by(_COPY).aggregate(totals)
        return rows.rename_columns({f"{name}_{how}": name for name, how in totals}).select(_MERGED.names)

    merged, waiting, waiting_rows = _MERGED.empty_table(), [], 0
    for batch in batches:
        waiting.append(
            pa.table([*batch.select([*_COPY, "time", REVISION]).columns, batch[REVISION]], schema=_MERGED)
        )
        waiting_rows += len(batch)
        if waiting_rows > max(_WAITING_ROWS, len(merged)):
            merged, waiting, waiting_rows = merge([merged, *waiting]), [], 0
    return merge([merged, *waiting])


def _document(row: Row) -> tuple[str, str]:
    return row["source_root"], row["source"]


def _each(rows: pa.Table) -> Iterator[Row]:
    return chain.from_iterable(batch.to_pylist() for batch in rows.to_batches(10_000))
