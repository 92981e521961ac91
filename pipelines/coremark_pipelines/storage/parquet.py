"""Read one Parquet file in few requests: one for its footer, and one for each stretch of row groups."""

from __future__ import annotations

import io
import json
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from coremark_pipelines.errors import StorageError
from coremark_pipelines.storage.cache import Cache
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.table_format import TableFormat

KEYS = b"coremark.keys"  # a bulky file lists its keys in its footer, so that planning reads none of its rows
TAIL_BYTES = 256 << 10  # asked for at first: the footer of a full part, or the whole of a small file
STRETCH_ROWS = 1 << 16  # neighbouring row groups are read together, up to about this many rows
HIGHEST = "\U0010ffff" * 2  # sorts after every key

Span = tuple[str, str]  # the lowest and the highest value of the first key column


class ParquetReader:
    """One file of a table, with its footer loaded. Without its `size`, the whole file is fetched."""

    def __init__(self, location: Location, form: TableFormat, size: int | None = None) -> None:
        self.location, self._form = location, form
        self._start = max(0, size - TAIL_BYTES) if size else 0
        self._tail = location.read(self._start, size) if self._start else location.read()
        needed = int.from_bytes(self._tail[-8:-4], "little") + 8
        if size and len(self._tail) < needed <= size:
            self._start = size - needed
            self._tail = location.read(self._start, size)
        with self._decoding():
            self.metadata = pq.read_metadata(pa.BufferReader(self._tail))
        schema = self.metadata.schema
        self._leaves = [schema.column(index).path.split(".")[0] for index in range(len(schema))]
        if form.key[0] not in self._leaves:
            raise self._damaged(f"it has no column {form.key[0]}")
        self.rows: int = self.metadata.num_rows
        self.groups = range(self.metadata.num_row_groups)
        self.group_rows: list[int] = [self.metadata.row_group(group).num_rows for group in self.groups]

    def memory(self) -> int:
        """Return about how many bytes this holds. A parsed footer takes several times its stored size."""
        return len(self._tail) + 8 * int(self.metadata.serialized_size)

    @property
    def outdated(self) -> bool:
        """Whether the table has gained columns since this file was written."""
        return not set(self._form.schema.names) <= set(self._leaves)

    @cached_property
    def spans(self) -> list[Span]:
        """The range of each row group. One that states none may hold any key."""
        column = self._leaves.index(self._form.key[0])
        stated = (self.metadata.row_group(group).column(column).statistics for group in self.groups)
        return [(each.min, each.max) if each and each.has_min_max else ("", HIGHEST) for each in stated]

    def groups_with(self, keys: Sequence[str] | None) -> list[int]:
        """Return the row groups that may hold one of these sorted keys. None stands for any key."""
        return [group for group in self.groups if keys is None or holds_any(self.spans[group], keys)]

    def groups_within(self, span: Span) -> list[int]:
        """Return the row groups that may hold a key in this range."""
        return [group for group in self.groups if overlap(self.spans[group], span)]

    def keys(self) -> list[str]:
        """Return the distinct values of the first key column."""
        if listed := (self.metadata.metadata or {}).get(KEYS):
            return list(json.loads(listed))
        first = self._form.key[0]
        return list(pc.unique(self.read(self.groups, [first])[first]).to_pylist())

    def stretches(self, groups: Iterable[int]) -> Iterator[list[int]]:
        """Cut ascending row groups into lists that are worth one request each."""
        stretch: list[int] = []
        rows, most = 0, 0 if self._form.bulky else STRETCH_ROWS
        for group in groups:
            if stretch and (group > stretch[-1] + 2 or rows >= most):
                yield stretch
                stretch, rows = [], 0
            stretch.append(group)
            rows += self.group_rows[group]
        if stretch:
            yield stretch

    def read(
        self,
        groups: Sequence[int],
        columns: Sequence[str] | None = None,
        keys: pa.Array | None = None,
        cache: Cache[bytes] | None = None,
    ) -> pa.Table:
        """Return ascending row groups as they stand, from at most one request.

        With `keys`, return only the rows that have one of them in the first key column, which must be among
        `columns`. The other columns of a row group without such a row are not decoded.
        """
        names, first = list(columns or self._form.schema.names), self._form.key[0]
        if not groups:
            return self._form.schema.empty_table().select(names)
        window = self._window(groups, names, cache)
        with self._decoding():
            file = pq.ParquetFile(
                window, metadata=self.metadata, pre_buffer=False, page_checksum_verification=True
            )
            read = partial(file.read_row_groups, use_threads=False)
            if keys is None:
                return self._form.widened(read(groups, names), names)
            found = pc.is_in(read(groups, [first])[first], keys).to_numpy()
            masks = np.split(found, np.cumsum([self.group_rows[group] for group in groups[:-1]], dtype=int))
            hits = {group: mask for group, mask in zip(groups, masks, strict=True) if mask.any()}
            if not hits:
                return self.read([], names)
            return self._form.widened(
                read(list(hits), names).filter(np.concatenate(list(hits.values()))), names
            )

    def _window(self, groups: Sequence[int], names: list[str], cache: Cache[bytes] | None) -> _Window:
        leaves = [index for index, name in enumerate(self._leaves) if name in names] or [0]
        start, end = self._extent(groups[0], leaves[0])[0], self._extent(groups[-1], leaves[-1])[1]
        if start >= self._start:
            return _Window(self._tail, self._start)
        fetch = partial(self.location.read, start, end)
        return _Window(cache.get((self.location, start, end), fetch) if cache else fetch(), start)

    def _extent(self, group: int, leaf: int) -> tuple[int, int]:
        chunk = self.metadata.row_group(group).column(leaf)
        start = chunk.dictionary_page_offset if chunk.has_dictionary_page else chunk.data_page_offset
        return start, start + chunk.total_compressed_size

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowInvalid, OSError) as error:
            raise self._damaged(" ".join(str(error).split())) from None

    def _damaged(self, cause: str) -> StorageError:
        return StorageError(f"{self.location} is damaged ({cause}). Restore it from a backup.")


def holds_any(span: Span, keys: Sequence[str]) -> bool:
    """Tell whether one of these sorted keys lies in a range."""
    index = bisect_left(keys, span[0])
    return index < len(keys) and keys[index] <= span[1]


def overlap(one: Span, other: Span) -> bool:
    """Tell whether two ranges share a value."""
    return one[0] <= other[1] and other[0] <= one[1]


class _Window(io.BytesIO):
    """A piece of a file, which is read at the offsets that it has in the whole file."""

    def __init__(self, content: bytes, start: int) -> None:
        super().__init__(content)
        self._start = start

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        inside = max(0, offset - self._start) if whence == io.SEEK_SET else offset
        return super().seek(inside, whence) + self._start

    def tell(self) -> int:
        return super().tell() + self._start
