"""A table is a folder of Parquet files, which workers add to without talking to each other.

Workers write small `new-*` files. `compaction.compact` folds them into few `part-*` files, and drops the
rows that were superseded. Readers here give the same answer before, during and after that.
"""

from __future__ import annotations

import io
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from coremark_pipelines.errors import StorageError
from coremark_pipelines.storage.location import Location

NEW, PART = "new", "part"
REVISION = "revision"  # added to every table: when its row was written, in nanoseconds
_READ_ATTEMPTS = 5  # a reader starts again if compaction deletes a file under it

Row = dict[str, Any]
Range = tuple[str, str]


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
    version: int = 1
    group_rows: int = 16_384  # a look-up reads one row group
    part_rows: int = 1_000_000  # compaction holds about four times this many in memory
    writing: Mapping[str, Any] = field(default_factory=dict)  # options for `pyarrow.parquet.ParquetWriter`

    @property
    def schema(self) -> pa.Schema:
        metadata = {"coremark.table": self.name, "coremark.version": str(self.version)}
        return self.columns.append(pa.field(REVISION, pa.int64())).with_metadata(metadata)


@dataclass(frozen=True)
class Table:
    """A table in storage."""

    folder: Location
    format: TableFormat

    def append(self, rows: Sequence[Row] | pa.Table) -> None:
        """Write rows durably as one new file. Columns that a row leaves out are null."""
        if not len(rows):
            return
        columns = self.format.columns
        table = rows if isinstance(rows, pa.Table) else pa.Table.from_pylist(rows, columns)
        revision = pa.array(np.full(len(table), time.time_ns()))
        stamped = pa.table([*table.select(columns.names).columns, revision], schema=self.format.schema)
        self.write(file_name(NEW), stamped)

    def write(
        self, name: str, rows: pa.Table | Iterable[pa.Table], notes: Mapping[bytes, str] | None = None
    ) -> None:
        """Write one file durably, with `notes` in its footer. Pieces are compressed as they come."""
        form, sink = self.format, io.BytesIO()
        with pq.ParquetWriter(sink, form.schema, **{"compression": "zstd", **form.writing}) as writer:
            held = form.schema.empty_table()
            for piece in [rows] if isinstance(rows, pa.Table) else rows:
                held = pa.concat_tables([held, piece])
                if whole := len(held) // form.group_rows * form.group_rows:
                    writer.write_table(held[:whole], form.group_rows)
                    held = held[whole:]
            if len(held):
                writer.write_table(held)
            writer.add_key_value_metadata(notes or {})
        (self.folder / name).write(sink.getvalue(), durable=True)

    def files(self, kind: str = "") -> list[str]:
        """Return the names of the table's files, or of those of one kind."""
        names = self.folder.names()
        return [name for name in names if name.startswith(kind or (NEW, PART)) and name.endswith(".parquet")]

    def read_file(self, name: str, columns: Sequence[str] | None = None) -> pa.Table:
        """Return one file's rows as they stand."""
        location = self.folder / name
        with location.open() if columns else pa.BufferReader(location.read()) as file:
            return _widened(_parquet(location, file).read(columns, use_threads=False), self.format, columns)

    def row_groups(self, name: str) -> Iterator[pa.Table]:
        """Yield one file's rows as they stand, decoding only a row group at a time."""
        parquet = _parquet(self.folder / name, pa.BufferReader((self.folder / name).read()))
        for group in range(parquet.num_row_groups):
            yield _widened(parquet.read_row_group(group, use_threads=False), self.format, None)

    def read(self, columns: Sequence[str] | None = None) -> pa.Table:
        """Return the whole table. It must fit in memory."""
        return self.reader().select(None, columns)

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Yield the table a row group at a time. After a killed job, rows may repeat."""
        for name in self.files():
            with (self.folder / name).open() as file:
                parquet = _parquet(self.folder / name, file)
                for group in range(parquet.num_row_groups):
                    yield _widened(parquet.read_row_group(group, columns), self.format, columns)

    def reader(self) -> TableReader:
        """Return an object for look-ups, which sees the files that exist at its first one."""
        return TableReader(self)


class TableReader:
    """Looks rows up by the first key column, reading only the row groups that may hold them."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._footers: dict[str, tuple[Any, list[Range | None]]] | None = None

    def select(
        self, values: Iterable[str] | None, columns: Sequence[str] | None = None, where: Any = None
    ) -> pa.Table:
        """Return the current rows whose first key column is among `values` (None: all of them).

        `where`, a pyarrow expression on `columns`, saves memory. It must keep a row of every group.
        """
        form = self._table.format
        wanted = None if values is None else pa.array(sorted(set(values)), pa.string())
        names = list(dict.fromkeys([*(columns or form.schema.names), *form.key, *form.detail, REVISION]))
        for _ in range(_READ_ATTEMPTS):
            try:
                pieces = [form.schema.empty_table().select(names), *self._pieces(wanted, names, where)]
            except FileNotFoundError:
                self._footers = None
                continue
            return current_rows(pa.concat_tables(pieces), form).select(columns or form.schema.names)
        raise StorageError(
            f"The files of {self._table.folder} keep changing. Try again when its job has ended."
        )

    def _pieces(self, wanted: pa.Array | None, columns: list[str], where: Any) -> Iterator[pa.Table]:
        first = self._table.format.key[0]
        if self._footers is None:
            self._footers = {name: footer(self._table, name) for name in self._table.files()}
        values = None if wanted is None else wanted.to_numpy(zero_copy_only=False)
        for name, (metadata, ranges) in self._footers.items():
            groups = [group for group, span in enumerate(ranges) if _may_hold(span, values)]
            if not groups:
                continue
            with (self._table.folder / name).open() as file:
                parquet = pq.ParquetFile(file, metadata=metadata)
                for group in groups:
                    rows = parquet.read_row_group(group, columns, use_threads=False)
                    rows = _widened(rows, self._table.format, columns)
                    rows = rows if wanted is None else rows.filter(pc.is_in(rows[first], wanted))
                    yield rows if where is None else rows.filter(where)


def file_name(kind: str, label: str = "") -> str:
    """Return the name for a file of a kind. Without a label it is a new one."""
    return f"{kind}-{label or f'{time.time_ns():016x}{secrets.token_hex(4)}'}.parquet"


def footer(table: Table, name: str) -> tuple[Any, list[Range | None]]:
    """Return a file's Parquet metadata, and each row group's range of the first key column, if stated."""
    with (table.folder / name).open() as file:
        metadata = _parquet(table.folder / name, file).metadata
    paths = [metadata.schema.column(index).path for index in range(metadata.num_columns)]
    column = paths.index(table.format.key[0])
    stated = (metadata.row_group(group).column(column).statistics for group in range(metadata.num_row_groups))
    return metadata, [(each.min, each.max) if each and each.has_min_max else None for each in stated]


def current_rows(rows: pa.Table, form: TableFormat) -> pa.Table:
    """Return the rows that are not superseded, sorted. `rows` has the key, detail and revision columns."""
    if len(rows) < 2:
        return rows
    age = "descending" if form.keep == "newest" else "ascending"
    rows = rows.sort_by([*_ascending(form.key), (REVISION, age), *_ascending(form.detail)])
    revision = rows[REVISION].to_numpy()
    starts = _changes(rows, form.key)
    keep = revision == revision[starts][np.cumsum(starts) - 1]
    keep &= starts | _changes(rows, form.detail)  # an interrupted compaction leaves exact twins
    if form.wildcard:
        wider = _changes(rows, form.key[:-1])
        newest = np.maximum.reduceat(revision, np.flatnonzero(wider))[np.cumsum(wider) - 1]
        keep &= pc.is_valid(rows[form.key[-1]]).to_numpy() | (revision == newest)
    return rows if keep.all() else rows.filter(pa.array(keep))


def _widened(rows: pa.Table, form: TableFormat, columns: Sequence[str] | None) -> pa.Table:
    """Add, as nulls, the columns that were added to the table after these rows were written."""
    names = list(columns or form.schema.names)
    if rows.column_names == names:
        return rows
    schema = pa.schema([form.schema.field(name) for name in names], form.schema.metadata)
    present = set(rows.column_names)
    arrays = [rows[each.name] if each.name in present else pa.nulls(len(rows), each.type) for each in schema]
    return pa.table(arrays, schema=schema)


def _ascending(columns: Sequence[str]) -> list[tuple[str, str]]:
    return [(name, "ascending") for name in columns]


def _changes(rows: pa.Table, columns: Sequence[str]) -> Any:
    """Return a mask of the rows that differ from the one before in any of the columns. Nulls are equal."""
    changed = np.zeros(len(rows), bool)
    changed[0] = True
    for name in columns:
        before, after = rows[name][:-1], rows[name][1:]
        one_null = pc.xor(pc.is_null(before), pc.is_null(after))
        changed[1:] |= pc.coalesce(pc.not_equal(before, after), one_null).to_numpy()
    return changed


def _may_hold(span: Range | None, values: Any) -> bool:
    if span is None or values is None:
        return True
    return bool(np.searchsorted(values, span[1], "right") > np.searchsorted(values, span[0]))


def _parquet(location: Location, file: Any) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(file)
    except pa.ArrowInvalid as error:
        raise StorageError(f"{location} is damaged ({error}). Restore it from a backup.") from None
