"""The sources that hold something which could not be searched. They withhold the names of older copies."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from datetime import datetime

import pyarrow.compute as pc

from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.storage.tables import Row, table_time

_UNREAD = "unread-"  # begins what stands for the hash of a file that could not be read


@dataclass(frozen=True)
class Unsearched:
    """A source of which some view is unknown."""

    name: str
    changed: datetime  # UTC; it can quote only the copies that were made before this
    only_pdfs: bool = False  # its pictures were searched, so it could hide nothing but pages of a PDF

    def may_quote(self, issued: datetime, is_pdf: bool) -> bool:
        """Tell whether it could hide a part of a copy that was made at this time."""
        return self.changed > issued and (is_pdf or not self.only_pdfs)


class Doubts:
    """The versions of sources that a job could not search to their end, and that none has searched since."""

    def __init__(self, catalog: CatalogSnapshot) -> None:
        reader = catalog.readers["unreadable"]
        columns = ["source", "source_root", "source_sha256", "reason", "changed"]
        rows = reader.stored(None, columns, pc.field("reason").is_valid())
        self.rows: list[Row] = []
        if len(rows):
            since = pc.field("reason").is_null() & pc.field("source_sha256").isin(rows["source_sha256"])
            searched = set(reader.stored(None, columns, since)["source_sha256"].to_pylist())
            self.rows = [row for row in rows.to_pylist() if row["source_sha256"] not in searched]
        self.hashes = {row["source_sha256"] for row in self.rows}
        self._at: dict[tuple[str, str], set[str]] = {}
        for row in self.rows:
            self._at.setdefault((row["source_root"], row["source"]), set()).add(row["source_sha256"])

    def has(self, root: str, name: str) -> bool:
        """Tell whether some version of the file at this place is in doubt."""
        return (root, name) in self._at

    def unread_at(self, root: str, name: str) -> list[str]:
        """Return the `unread_version` of each file at this place of which no copy was made, and no view."""
        return sorted(each for each in self._at.get((root, name), ()) if each.startswith(_UNREAD))


def unreadable_sources(catalog: CatalogSnapshot) -> list[Unsearched]:
    """Return the sources that are in doubt. The same bytes are as old as their first sighting says."""
    rows = sorted(Doubts(catalog).rows, key=lambda row: row["changed"], reverse=True)
    first = {row["source_sha256"]: row["changed"] for row in rows}
    return list(dict.fromkeys(Unsearched(row["source"], first[row["source_sha256"]]) for row in rows))


def unread_version(root: str, name: str, stamp: str) -> str:
    """Return what stands for the hash of a file that could not be read. It has a hash's length."""
    return _UNREAD + hashlib.sha256(ascii((root, name, stamp)).encode()).hexdigest()[len(_UNREAD) :]


def changed_at(root: str, stamp: str, seen: datetime) -> datetime:
    """Return when a source was last changed, at the latest. The stamp of a remote one has no time."""
    nanoseconds = stamp.partition(":")[2]
    return (
        min(table_time(int(nanoseconds) / 1e9), seen) if "://" not in root and nanoseconds.isdigit() else seen
    )
