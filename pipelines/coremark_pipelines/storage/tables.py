"""A table is a folder of Parquet files, which writers add to without talking to each other.

They write small `new-*` files, and commit them. Compaction merges those into few `part-*` files, and drops
the rows that were superseded. Readers here give the same answer before, during and after that.
"""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coremark_pipelines.errors import StorageError
from coremark_pipelines.storage.cache import Cache
from coremark_pipelines.storage.commit_log import CommitLog, LogFormat
from coremark_pipelines.storage.commits import Commit
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parquet import ParquetReader, encode, holds_any
from coremark_pipelines.storage.parts import HIGHEST, NEW, PART, SUFFIX, TableFile, new_id, tagged_name
from coremark_pipelines.storage.table_format import REVISION, TableFormat, ascending
from coremark_pipelines.storage.threads import streaming

__all__ = ["NEW", "PART", "REVISION", "Row", "Rows", "Table", "TableFormat", "TableReader", "table_time"]

Row = dict[str, Any]
Rows: TypeAlias = Sequence[Row] | pa.Table

CACHE_BYTES = 16 << 20  # of each reader, for footers, and as much again for row groups
_ATTEMPTS = 5  # a reader starts again if compaction deletes a file under it

# Which part of a bulky table has each key, so that compaction need not read the footers of them all.
_KEY_TABLE = TableFormat(
    "keys",
    pa.schema({"key": pa.string(), "part": pa.string()}),
    key=("key", "part"),
    group_rows=4_096,
    part_rows=500_000,
)


def table_time(timestamp: float | None = None) -> datetime:
    """Return a POSIX time, or else the present one, as the tables hold it: in UTC, without a zone."""
    return datetime.fromtimestamp(time.time() if timestamp is None else timestamp, UTC).replace(tzinfo=None)


def log_format(forms: Iterable[TableFormat], facts: Iterable[str] = (), *, shared: bool = True) -> LogFormat:
    """Return the format of a log of these tables. A job without the key may record the `facts`."""
    folders = {form.name: form for form in forms}
    folders |= {_key_folder(name): form for name, form in folders.items() if form.bulky}
    keyless = {name for name, form in folders.items() if form.keyless}
    return LogFormat(tuple(folders), frozenset(keyless.union(facts)), shared)


@dataclass(frozen=True)
class Table:
    """A table in storage. It has the files that its log's snapshot gives it."""

    log: CommitLog
    format: TableFormat
    key_table_of: str = ""

    @property
    def path(self) -> str:
        """Its folder, inside the catalog or the results."""
        return _key_folder(self.key_table_of) if self.key_table_of else self.format.name

    @property
    def folder(self) -> Location:
        return self.log.folder / self.path

    @property
    def key_table(self) -> Table:
        """The table of a bulky table's keys. It is derived data, and only a large table has any."""
        return Table(self.log, _KEY_TABLE, self.format.name)

    def append(self, rows: Rows) -> None:
        """Add rows durably, as a commit of their own. Columns that a row leaves out are null."""
        append_together(self.log, [[(self, rows)]])

    def write_new(self, rows: Rows, revision: int) -> TableFile:
        """Write rows as one new file, which is still to be committed."""
        return self.write([_stamped(rows, self.format, revision)])

    def write(
        self, pieces: Iterable[pa.Table], kind: str = NEW, file_id: str = "", run: str = ""
    ) -> TableFile:
        """Write one file durably, from rows that have their revisions. It is still to be committed."""
        made = encode(pieces, self.format)
        stem = "-".join(filter(None, [kind, file_id or new_id(), str(made.rows), run]))
        name = tagged_name(self.path, stem, self.log.epoch, made.footer_sha256, self.log.sealer)
        (self.folder / name).write(made.content, durable=True)
        digests = hashlib.sha256(made.content).hexdigest(), made.footer_sha256
        return TableFile(
            self.path, name, len(made.content), made.rows, made.span, *digests, self.format.layout
        )

    def parts(self) -> list[TableFile]:
        """Return the table's files in the snapshot, in name order."""
        return self.log.snapshot.files_of(self.path)

    def listing(self) -> list[TableFile]:
        """Return the table's files, with those that others have committed since the last refresh."""
        return self.log.refresh().files_of(self.path)

    def files(self, kind: str = "") -> list[str]:
        """Return the names of the table's files, or of those of one kind."""
        return [file.name for file in self.listing() if file.name.startswith(kind)]

    def open(self, file: TableFile | str, *, whole: bool = False) -> ParquetReader:
        """Fetch and verify a file's footer, or the whole file if all of it will be read."""
        file = self._named(file) if isinstance(file, str) else file
        return ParquetReader(self.log, self.format, file, whole=whole)

    def examine(self, file: TableFile) -> tuple[TableFile, int]:
        """Read an uncommitted file, and return it as a commit lists it, with its highest revision."""
        parquet = self.open(file, whole=True)
        keys = parquet.keys() or ["", HIGHEST]
        revision = pc.max(parquet.read(parquet.groups, [REVISION])[REVISION]).as_py() or 0
        digests = {"sha256": parquet.sha256, "footer_sha256": parquet.footer_sha256}
        return replace(file, rows=parquet.rows, span=(min(keys), max(keys)), **digests), revision  # type: ignore[arg-type]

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

    def rows_since(self, earlier: Iterable[TableFile], columns: Sequence[str]) -> pa.Table:
        """Return the rows of the files that `parts` has gained. After a compaction, some are old."""
        known = {file.name for file in earlier}
        for _ in range(_ATTEMPTS):
            fresh = [file for file in self.parts() if file.name not in known]
            try:
                pieces = self.log.side_by_side(partial(self.read_file, columns=columns), fresh)
                return pa.concat_tables([self.format.schema.empty_table().select(columns), *pieces])
            except FileNotFoundError:
                self.log.survey()
        raise _keeps_changing(self)

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Yield the table a few row groups at a time. After a killed job, rows may repeat."""
        try:
            for parquet in map(self.open, self.parts()):
                for groups in parquet.stretches(parquet.groups):
                    yield parquet.read(groups, columns)
        except FileNotFoundError:
            self.log.survey()
            raise _keeps_changing(self) from None

    def reader(self) -> TableReader:
        """Return an object for lookups."""
        return TableReader(self)

    def _named(self, name: str) -> TableFile:
        for look in (self.parts, self.listing):
            if file := next((each for each in look() if each.name == name), None):
                return file
        raise FileNotFoundError(name)


def write_alone(folder: Location, form: TableFormat, rows: Rows) -> None:
    """Write a table that is never added to, as one file without a commit."""
    (folder / f"{PART}-0{SUFFIX}").write(encode([_stamped(rows, form, time.time_ns())], form).content)


def append_together(
    log: CommitLog, stages: Sequence[Sequence[tuple[Table, Rows]]], first: Sequence[Callable[[], None]] = ()
) -> None:
    """Add rows to several tables in one commit. Each stage's files are written before the next one's.

    The calls in `first` write other files, along with the first stage.
    """
    stages = [[(table, rows) for table, rows in stage if len(rows)] for stage in stages]
    if not any(stages):
        return
    log.look_ahead()
    log.require_key_for(table.path for stage in stages for table, _ in stage)
    revision, written = log.next_revision(), []
    for number, stage in enumerate(stages):
        writes = [
            *(partial(table.write_new, rows, revision) for table, rows in stage),
            *first[: 0 if number else None],
        ]
        written += log.side_by_side(lambda write: write(), writes)[: len(stage)]
    log.commit(Commit(added=tuple(written)))


class TableReader:
    """Lookups by a table's first key column, at a cost that hardly grows with the table.

    It sees the files that the snapshot has at its first lookup, and takes that list along to the workers.
    """

    def __init__(self, table: Table) -> None:
        self._table = table
        self._files: list[TableFile] | None = None
        self._footers = Cache(CACHE_BYTES, ParquetReader.memory)
        self._groups: Cache[bytes] = Cache(CACHE_BYTES, len)

    def pin(self) -> list[TableFile]:
        """Return the files that this reader sees."""
        files = self._files
        if files is None:
            files = self._files = self._table.parts()
        return files

    def release(self) -> None:
        """See the files that the snapshot has at the next lookup."""
        self._files = None

    def refresh(self) -> None:
        """See all that has been committed by now."""
        self._files = self._table.listing()

    def select(
        self, values: Iterable[str] | None, columns: Sequence[str] | None = None, where: Any = None
    ) -> pa.Table:
        """Return the current rows whose first key column is among `values` (None: all of them).

        `where`, a pyarrow expression on `columns`, saves memory. It must keep a row of every group.
        """
        form = self._table.format
        names = list(dict.fromkeys([*(columns or form.schema.names), *form.identity]))
        return form.current_rows(self.stored(values, names, where)).select(columns or form.schema.names)

    def stored(self, values: Iterable[str] | None, columns: list[str], where: Any = None) -> pa.Table:
        """Return rows like `select` but quicker: unsorted, and with any that repeat or are superseded.

        The first key column must be among `columns`.
        """
        keys = None if values is None else sorted(set(values))
        for attempt in range(_ATTEMPTS):
            try:
                pieces = list(self._pieces(keys, columns, where))
                return pa.concat_tables(pieces or [self._table.format.schema.empty_table().select(columns)])
            except FileNotFoundError:
                if attempt:  # this raises if the file is lost, and not just merged into another
                    self._table.log.survey()
                self.refresh()
        raise _keeps_changing(self._table)

    def _pieces(self, keys: list[str] | None, columns: list[str], where: Any) -> Iterator[pa.Table]:
        wanted, remote = None if keys is None else pa.array(keys, pa.string()), self._table.folder.url

        def read(place: tuple[ParquetReader, list[int]]) -> pa.Table:
            rows = place[0].read(place[1], columns, wanted, self._groups if remote else None)
            return rows if where is None else rows.filter(where)

        each = streaming if remote else map
        files = [
            file for file in self.pin() if file.rows != 0 and (keys is None or holds_any(file.span, keys))
        ]
        opened = each(self._open, files)
        return each(
            read, ((file, some) for file in opened for some in file.stretches(file.groups_with(keys)))
        )

    def _open(self, file: TableFile) -> ParquetReader:
        return self._footers.get(file.name, partial(self._table.open, file))


def _stamped(rows: Rows, form: TableFormat, revision: int) -> pa.Table:
    table = rows if isinstance(rows, pa.Table) else pa.Table.from_pylist(rows, form.columns)
    columns = form.widened(table, form.columns.names).columns
    stamped = pa.table([*columns, pa.array(np.full(len(table), revision))], schema=form.schema)
    return stamped if form.bulky else stamped.sort_by(ascending([*form.key, *form.detail]))


def _key_folder(table: str) -> str:
    return f".parts/{table}-keys"


def _keeps_changing(table: Table) -> StorageError:
    return StorageError(f"The files of {table.folder} keep changing. Try again when its job has ended.")
