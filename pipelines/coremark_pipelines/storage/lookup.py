"""Look rows up by a table's first key column, at a cost that hardly grows with the table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from coremark_pipelines.errors import StorageError
from coremark_pipelines.storage.cache import Cache
from coremark_pipelines.storage.parquet import ParquetReader, holds_any
from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.storage.summaries import Inventory
from coremark_pipelines.storage.threads import streaming

if TYPE_CHECKING:
    from coremark_pipelines.storage.tables import Table

CACHE_BYTES = 16 << 20  # for footers, and as much again for row groups
_ATTEMPTS = 5  # a reader starts again if compaction deletes a file under it


class TableReader:
    """A table as it was when it was first asked. It takes its list of files along to the workers."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._files: list[TableFile] | None = None
        self._footers = Cache(CACHE_BYTES, ParquetReader.memory)
        self._groups: Cache[bytes] = Cache(CACHE_BYTES, len)

    def pin(self) -> list[TableFile]:
        """Return the files that this reader sees, and list them if that has not happened yet."""
        files = self._files
        if files is None:
            files = self._files = Inventory.take(self._table).files
        return files

    def refresh(self) -> None:
        """See the files that exist at the next lookup."""
        self._files = None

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
        for _ in range(_ATTEMPTS):
            try:
                pieces = list(self._pieces(keys, columns, where))
                return pa.concat_tables(pieces or [self._table.format.schema.empty_table().select(columns)])
            except FileNotFoundError:
                self.refresh()
        raise StorageError(
            f"The files of {self._table.folder} keep changing. Try again when its job has ended."
        )

    def _pieces(self, keys: list[str] | None, columns: list[str], where: Any) -> Iterator[pa.Table]:
        wanted = None if keys is None else pa.array(keys, pa.string())

        def read(place: tuple[ParquetReader, list[int]]) -> pa.Table:
            rows = place[0].read(place[1], columns, wanted, self._groups if self._table.folder.url else None)
            return rows if where is None else rows.filter(where)

        each = streaming if self._table.folder.url else map
        files = [
            file for file in self.pin() if file.rows != 0 and (keys is None or holds_any(file.span, keys))
        ]
        opened = each(self._open, files)
        return each(
            read, ((file, some) for file in opened for some in file.stretches(file.groups_with(keys)))
        )

    def _open(self, file: TableFile) -> ParquetReader:
        return self._footers.get(file.name, partial(self._table.open, file))
