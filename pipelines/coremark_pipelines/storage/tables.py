"""A table is a folder of Parquet files, which workers add to without talking to each other.

Workers write small `new-*` files. `compaction.compact` merges them into few `part-*` files, and drops the
rows that were superseded. Readers here give the same answer before, during and after that.
"""

from __future__ import annotations

import io
import json
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.lookup import TableReader
from coremark_pipelines.storage.parquet import HIGHEST, KEYS, ParquetReader
from coremark_pipelines.storage.parts import NEW, PART, SUFFIX, TableFile, file_name, new_id
from coremark_pipelines.storage.summaries import FOLDER
from coremark_pipelines.storage.table_format import REVISION, TableFormat, ascending

__all__ = ["NEW", "PART", "REVISION", "Row", "Table", "TableFormat", "TableReader", "table_time"]

Row = dict[str, Any]


def table_time(timestamp: float | None = None) -> datetime:
    """Return a POSIX time, or else the present one, as the tables hold it: in UTC, without a zone."""
    return datetime.fromtimestamp(time.time() if timestamp is None else timestamp, UTC).replace(tzinfo=None)


_WRITING = {"compression": "zstd", "write_page_checksum": True}

# Which part of a bulky table has each key, so that compaction need not read the footers of them all.
_KEY_TABLE = TableFormat(
    "keys",
    pa.schema({"key": pa.string(), "part": pa.string()}),
    key=("key", "part"),
    group_rows=4_096,
    part_rows=500_000,
)


@dataclass(frozen=True)
class Table:
    """A table in storage."""

    folder: Location
    format: TableFormat

    @property
    def key_table(self) -> Table:
        """The table of a bulky table's keys. It is derived data, and only a large table has any."""
        return Table(self.folder.parent / FOLDER / f"{self.folder.name}-keys", _KEY_TABLE)

    def append(self, rows: Sequence[Row] | pa.Table) -> None:
        """Write rows durably as one new file. Columns that a row leaves out are null."""
        if not len(rows):
            return
        form = self.format
        table = rows if isinstance(rows, pa.Table) else pa.Table.from_pylist(rows, form.columns)
        revision = pa.array(np.full(len(table), time.time_ns()))
        columns = form.widened(table, form.columns.names).columns
        stamped = pa.table([*columns, revision], schema=form.schema)
        self.write([stamped if form.bulky else stamped.sort_by(ascending([*form.key, *form.detail]))])

    def write(
        self, pieces: Iterable[pa.Table], kind: str = NEW, file_id: str = "", run: str = ""
    ) -> TableFile:
        """Write one file durably, from rows that have their revisions. Pieces are compressed as they come."""
        form, sink, count = self.format, io.BytesIO(), 0
        keys: dict[str, None] = {}  # of a sorted table, only the lowest and highest of each piece
        with pq.ParquetWriter(sink, form.schema, **{**_WRITING, **form.writing}) as writer:
            held = form.schema.empty_table()
            for piece in filter(len, pieces):
                first, count = piece[form.key[0]], count + len(piece)
                found = pc.unique(first).to_pylist() if form.bulky else pc.min_max(first).as_py().values()
                keys.update(dict.fromkeys(found))
                held = pa.concat_tables([held, piece])
                if whole := len(held) // form.group_rows * form.group_rows:
                    writer.write_table(held[:whole], form.group_rows)
                    held = held[whole:]
            if len(held):
                writer.write_table(held)
            if form.bulky:
                writer.add_key_value_metadata({KEYS: json.dumps(list(keys))})
        name, content = file_name(kind, file_id or new_id(), count, run), sink.getvalue()
        (self.folder / name).write(content, durable=True)
        return TableFile(name, len(content), count, (min(keys), max(keys)) if keys else ("", HIGHEST))

    def listing(self) -> list[TableFile]:
        """Return all of the table's files, in name order."""
        return [
            TableFile.listed(name, size)
            for name, size in self.folder.sizes().items()
            if name.startswith((NEW, PART)) and name.endswith(SUFFIX)
        ]

    def files(self, kind: str = "") -> list[str]:
        """Return the names of the table's files, or of those of one kind."""
        return [file.name for file in self.listing() if file.name.startswith(kind)]

    def open(self, file: TableFile | str, *, whole: bool = False) -> ParquetReader:
        """Fetch a file's footer, or the whole file if all of it will be read."""
        location = self.folder / (file if isinstance(file, str) else file.name)
        size = None if whole else location.size() if isinstance(file, str) else file.size
        return ParquetReader(location, self.format, size)

    def keys(self, file: TableFile | str) -> list[str]:
        """Return the distinct values of the first key column in one file."""
        return self.open(file).keys()

    def read_file(self, file: TableFile | str, columns: Sequence[str] | None = None) -> pa.Table:
        """Return one file's rows as they stand."""
        parquet = self.open(file, whole=not columns)
        if not columns or not self.format.bulky or len(parquet.groups) < 2:
            return parquet.read(parquet.groups, columns)
        return pa.concat_tables(parquet.read([group], columns) for group in parquet.groups)

    def row_groups(self, file: TableFile | str) -> Iterator[pa.Table]:
        """Yield one file's rows as they stand, decoding only a row group at a time."""
        parquet = self.open(file, whole=True)
        return (parquet.read([group]) for group in parquet.groups)

    def read(self, columns: Sequence[str] | None = None) -> pa.Table:
        """Return the whole table. It must fit in memory."""
        return self.reader().select(None, columns)

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Yield the table a few row groups at a time. After a killed job, rows may repeat."""
        for parquet in map(self.open, self.listing()):
            for groups in parquet.stretches(parquet.groups):
                yield parquet.read(groups, columns)

    def reader(self) -> TableReader:
        """Return an object for lookups, which sees the files that exist at its first one."""
        return TableReader(self)
