"""How a catalog's tables must agree with each other.

A job writes in a fixed order (see `marking/batch.py`), and each rule but `HAS_PAGES` asks only for what is
written earlier. So they also hold for a catalog whose job was killed.
"""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.storage.tables import Row
from coremark_pipelines.upkeep.problems import REMAKE, REPAIR, Problem

REFERENCES = "references"  # no table, but its file names are treated as a column `page_id`


@dataclass(frozen=True)
class TableColumns:
    """Some columns of a table, in the rows where none of them is null."""

    table: str
    columns: tuple[str, ...]
    having: str | None = None  # a further column that must be neither null nor 0
    where: tuple[str, str] | None = None  # a further column, and the value that it must have

    def rows(self, rows: pa.Table) -> pa.Table:
        """Return the chosen rows of the table, with all their columns."""
        wanted = pc.field(self.where[0]) == self.where[1] if self.where else pc.scalar(True)
        for name in (*self.columns, *filter(None, [self.having])):
            wanted &= pc.field(name).is_valid()
        if self.having and pa.types.is_integer(rows[self.having].type):
            wanted &= pc.field(self.having) != 0
        return rows.filter(wanted)

    def describe(self, row: Row) -> str:
        """Return the recipient, document, copy or page that a row stands for, as a person would name it."""
        if self.columns[0] == "recipient":
            return f"{row['recipient']}, with mark id {row['mark_id']}"
        of_copy = any(name.startswith("output") for name in self.columns)
        file = str(row["output" if of_copy else "source"])
        return f"{file}, page {row['page']}" if "page_id" in self.columns and row.get("page") else file


@dataclass(frozen=True)
class ReferenceRule:
    """A demand that every value in the `children` is also in the `parent`, like a foreign key."""

    children: tuple[TableColumns, ...]
    parent: TableColumns
    problem: Problem
    rebuilds: bool = False  # whether the children's rows hold all that the parent's need


def _rule(
    parent: str, columns: str, children: dict[str, str | None], problem: Problem, *, rebuilds: bool = False
) -> ReferenceRule:
    """`children` gives each table with its `having` column."""
    names = tuple(columns.split())
    selections = tuple(TableColumns(table, names, having) for table, having in children.items())
    return ReferenceRule(selections, TableColumns(parent, names), problem, rebuilds)


def _lost(kind: str, description: str, remedy: str = REPAIR, *, repairable: bool = True) -> Problem:
    return Problem(f"missing_{kind}", description, remedy, repairable)


_PAGES = dict.fromkeys(("pages", "issued", "page_sources"))
_RESTORE_FIRST = "Restore the table from a backup. If you have none, --repair rebuilds these rows."

HAS_REFERENCE = _rule(
    REFERENCES,
    "page_id",
    _PAGES,
    _lost(
        "reference",
        "Some pages have no reference (stored picture), so leaks of them cannot be traced. If such a page "
        "quotes someone's copy, a leak of the quotation could name that person.",
        f"Restore the folder `references` from a backup. Or else {REMAKE}",
    ),
)
HAS_FEATURES = _rule(
    "features", "page_id", _PAGES, _lost("features", "Some pages have no features, so no scan finds them.")
)
HAS_CHARACTERS = _rule(
    "characters",
    "page_id",
    {"pages": "characters"},
    _lost(
        "characters",
        "Some pages have no rows in the table `characters`. Tracing does not need them.",
        f"Restore the table from a backup. Or else {REMAKE}",
    ),
)
IS_ISSUED = _rule(
    "issued",
    "page_id recipient mark_id output_sha256",
    {"copies": "readable"},
    _lost(
        "issued",
        "Some marked pages of copies are missing from the table `issued`, so leaks of them cannot be traced.",
        _RESTORE_FIRST,
    ),
    rebuilds=True,
)
HAS_HASH = _rule(
    "outputs",
    "output_sha256",
    {"copies": "marked_pages"},
    _lost(
        "outputs",
        "Some copies are missing from the table `outputs`, so `embed` may accept them as sources.",
        _RESTORE_FIRST,
    ),
    rebuilds=True,
)
HAS_RECIPIENT = _rule(
    "recipients",
    "recipient mark_id",
    {"copies": "output", "issued": None},
    _lost(
        "recipient",
        "Some people who were given copies are not in the table `recipients` with their mark id, so that id "
        "could be given to someone else.",
        _RESTORE_FIRST,
    ),
    rebuilds=True,
)
HAS_PAGES = _rule(
    "pages",
    "source source_root",
    {"copies": "page"},
    _lost(
        "pages",
        "Some documents that were copied are missing from the table `pages`. Tracing does not need it.",
        "Restore the table from a backup, or run `coremark analyze` on those documents.",
        repairable=False,
    ),
)
HAS_SOURCE = _rule(
    "page_sources",
    "page_id source source_root",
    {"pages": "characters"},
    _lost(
        "page_sources",
        "Some pages are missing from the table `page_sources`, so a finding may omit their documents.",
        _RESTORE_FIRST,
    ),
    rebuilds=True,
)
RULES = (
    HAS_REFERENCE,
    HAS_FEATURES,
    HAS_CHARACTERS,
    IS_ISSUED,
    HAS_HASH,
    HAS_RECIPIENT,
    HAS_PAGES,
    HAS_SOURCE,
)
