"""The sources that hold something which could not be searched. They withhold the names of older copies."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

import pyarrow.compute as pc

from coremark_pipelines.catalog import CatalogSnapshot
from coremark_pipelines.storage.tables import table_time


@dataclass(frozen=True)
class Unsearched:
    """A source of which some view is unknown."""

    name: str
    changed: datetime  # UTC; it can quote only the copies that were made before this
    only_pdfs: bool = False  # its pictures were searched, so it could hide nothing but pages of a PDF

    def may_quote(self, issued: datetime, is_pdf: bool) -> bool:
        """Tell whether it could hide a part of a copy that was made at this time."""
        return self.changed > issued and (is_pdf or not self.only_pdfs)


def unreadable_sources(catalog: CatalogSnapshot) -> list[Unsearched]:
    """Return the sources that `embed` could not search to their end, and has not searched since."""
    reader, columns = catalog.readers["unreadable"], ["source", "source_sha256", "reason", "changed"]
    rows = reader.stored(None, columns, pc.field("reason").is_valid())
    if not len(rows):
        return []
    since = pc.field("reason").is_null() & pc.field("source_sha256").isin(rows["source_sha256"])
    searched = set(reader.stored(None, columns, since)["source_sha256"].to_pylist())
    return [
        Unsearched(row["source"], row["changed"])
        for row in rows.to_pylist()
        if row["source_sha256"] not in searched
    ]


def has_doubt(catalog: CatalogSnapshot) -> bool:
    """Tell whether it is worth recording that a source has been searched to its end."""
    return catalog.may_lack_quotations() or any(
        file.rows != 0 for file in catalog.readers["unreadable"].pin()
    )


def changed_at(root: str, stamp: str, seen: datetime) -> datetime:
    """Return when a source was last changed, at the latest. The stamp of a remote one has no time."""
    nanoseconds = stamp.partition(":")[2]
    return (
        min(table_time(int(nanoseconds) / 1e9), seen) if "://" not in root and nanoseconds.isdigit() else seen
    )
