"""What a table's columns are, and which of its rows supersede which."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

REVISION = "revision"  # added to every table: the order of its rows. See `CommitLog.next_revision`


@dataclass(frozen=True)
class TableFormat:
    """A table's columns, and which rows replace which.

    Rows that agree on `key` form a group, which is always written in one go and replaces an earlier group
    as a whole. Files are sorted by `key` and then `detail`. The first key column is a string and never null.
    """

    name: str
    columns: pa.Schema
    key: tuple[str, ...]
    detail: tuple[str, ...] = ()
    keep: Literal["newest", "oldest"] = "newest"
    wildcard: bool = False  # a null last key column stands for any value, and gives way to any newer group
    bulky: bool = False  # too large to keep sorted; a key's rows are the same whenever they are written
    keyless: bool = False  # a job without the key, such as `analyze`, may write it
    version: int = 1
    group_rows: int = 8_192  # a lookup reads one row group of each sorted run
    part_rows: int = 1_000_000  # a merge holds about four times this many in memory
    writing: Mapping[str, Any] = field(default_factory=dict)  # options for `pyarrow.parquet.ParquetWriter`

    @cached_property
    def schema(self) -> pa.Schema:
        metadata = {"coremark.table": self.name, "coremark.version": str(self.version)}
        return self.columns.append(pa.field(REVISION, pa.int64())).with_metadata(metadata)

    @cached_property
    def layout(self) -> str:
        """A digest of the columns and the key. Compaction rewrites a file that was written under another."""
        return hashlib.sha256(repr((self.schema.names, self.key)).encode()).hexdigest()[:8]

    @property
    def identity(self) -> list[str]:
        """The columns that decide whether a row is superseded."""
        return [*self.key, *self.detail, REVISION]

    def widened(self, rows: pa.Table, columns: Sequence[str] | None = None) -> pa.Table:
        """Add, as nulls, the columns that were added to the table after these rows were written."""
        names = list(columns or self.schema.names)
        if rows.column_names == names:
            return rows
        schema = pa.schema([self.schema.field(name) for name in names], self.schema.metadata)
        have = set(rows.column_names)
        arrays = [rows[each.name] if each.name in have else pa.nulls(len(rows), each.type) for each in schema]
        return pa.table(arrays, schema=schema)

    def current_rows(self, rows: pa.Table) -> pa.Table:
        """Return the rows that are not superseded, sorted."""
        return rows if len(rows) < 2 else rows.take(self.current_positions(rows))

    def current_positions(self, rows: pa.Table) -> NDArray[np.int64]:
        """Return the positions of the rows that are not superseded, in key order.

        `rows` has the `identity` columns. Of two equal rows, as an interrupted compaction leaves them,
        the first is kept.
        """
        if not len(rows):
            return np.empty(0, np.int64)
        age = "descending" if self.keep == "newest" else "ascending"
        rows = rows.select(self.identity).combine_chunks()
        order = pc.sort_indices(rows, [*ascending(self.key), (REVISION, age), *ascending(self.detail)])
        rows = rows.take(order)
        revision = rows[REVISION].to_numpy()
        starts = _changes(rows, self.key)
        keep = revision == revision[starts][np.cumsum(starts) - 1]
        keep &= starts | _changes(rows, self.detail)
        if self.wildcard:
            wider = _changes(rows, self.key[:-1])
            newest = np.maximum.reduceat(revision, np.flatnonzero(wider))[np.cumsum(wider) - 1]
            keep &= pc.is_valid(rows[self.key[-1]]).to_numpy() | (revision == newest)
        return np.asarray(order.to_numpy()[keep], np.int64)


def ascending(columns: Sequence[str]) -> list[tuple[str, str]]:
    """Return pyarrow's sort keys for these columns."""
    return [(name, "ascending") for name in columns]


def _changes(rows: pa.Table, columns: Sequence[str]) -> NDArray[np.bool_]:
    """Return a mask of the rows that differ from the one before in any of the columns. Nulls are equal."""
    changed = np.zeros(len(rows), bool)
    changed[0] = True
    for name in columns if len(rows) > 1 else ():
        before, after = rows[name][:-1], rows[name][1:]
        one_null = pc.xor(pc.is_null(before), pc.is_null(after))
        changed[1:] |= pc.coalesce(pc.not_equal(before, after), one_null).to_numpy()
    return changed
