"""Write one Parquet file, and read it in few requests: one for its footer, and one for each stretch of rows.

Its commit has the digest of its footer, and its footer those of its blocks. So every byte that a lookup reads
is verified, however little of the file that is.
"""

from __future__ import annotations

import base64
import hashlib
import io
import json
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from coremark_pipelines.errors import DamagedError
from coremark_pipelines.storage.cache import Cache
from coremark_pipelines.storage.commit_log import CommitLog, damaged
from coremark_pipelines.storage.parts import HIGHEST, Span, TableFile
from coremark_pipelines.storage.table_format import TableFormat

KEYS = b"coremark.keys"  # a bulky file lists its keys in its footer, so that planning reads none of its rows
TAIL_BYTES = 256 << 10  # asked for at first: the footer of a full part, or the whole of a small file
STRETCH_ROWS = 1 << 16  # neighbouring row groups are read together, up to about this many rows
BLOCKS = b"coremark.blocks"  # in the footer: the digest of each block of the file before it
BLOCK_BYTES = 64 << 10  # a read is widened to whole blocks
_DIGEST_BYTES = 16  # of a block's SHA-256
_WRITING = {"compression": "zstd", "write_page_checksum": True}


class ParquetReader:
    """One file of a table, with its footer loaded, or all of it if it is small or wanted `whole`."""

    def __init__(self, log: CommitLog, form: TableFormat, file: TableFile, *, whole: bool = False) -> None:
        self.location = location = log.folder / file.path
        self._form = form
        self._start = 0 if whole else max(0, file.size - TAIL_BYTES)
        if file.size <= TAIL_BYTES and location.url:
            self._tail = log.small_files.get(file.path, location.read)
        else:
            self._tail = location.read(self._start, file.size) if self._start else location.read()
        needed = _footer_bytes(self._tail)
        if self._start and len(self._tail) < needed <= file.size:
            self._start = file.size - needed
            self._tail = location.read(self._start, file.size)
        self.sha256 = None if self._start else hashlib.sha256(self._tail).hexdigest()
        self.footer_sha256 = hashlib.sha256(self._tail[-needed:]).hexdigest()
        for stated, found in ((file.sha256, self.sha256), (file.footer_sha256, self.footer_sha256)):
            if stated and found and stated != found:
                raise self._damaged("it does not have the digest that its commit gives")
        if file.footer_sha256 is None and not log.vouches_for(file, self.footer_sha256):
            raise damaged(location, "is in no commit, and is damaged or was not written with the key")
        with self._decoding():
            self.metadata = pq.read_metadata(pa.BufferReader(self._tail))
            blocks = (self.metadata.metadata or {}).get(BLOCKS)  # earlier releases wrote none
            self._blocks, self._footer_start = blocks and base64.b64decode(blocks), file.size - needed
        schema = self.metadata.schema
        self._leaves = [schema.column(index).path.split(".")[0] for index in range(len(schema))]
        if form.key[0] not in self._leaves:
            raise self._damaged(f"it has no column {form.key[0]}")
        self.rows: int = self.metadata.num_rows
        self.groups = range(self.metadata.num_row_groups)
        self.group_rows: list[int] = [self.metadata.row_group(group).num_rows for group in self.groups]
        if not self._start and not file.sha256:
            self._verified(self._tail[:-needed], 0)

    def memory(self) -> int:
        """Return about how many bytes this holds. A parsed footer takes several times its stored size."""
        return len(self._tail) + 8 * int(self.metadata.serialized_size)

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
        if not self._start:
            return _Window(self._tail, 0)
        start, end = start - start % BLOCK_BYTES, min(end + -end % BLOCK_BYTES, self._footer_start)
        if start >= self._start:
            return _Window(self._verified(self._tail[start - self._start : end - self._start], start), start)

        def fetch() -> bytes:
            return self._verified(self.location.read(start, end), start)

        return _Window(cache.get((self.location, start, end), fetch) if cache else fetch(), start)

    def _verified(self, content: bytes, start: int) -> bytes:
        """Return whole blocks of the file, if they have the digests that the footer gives."""
        first = start // BLOCK_BYTES * _DIGEST_BYTES
        if self._blocks and not self._blocks.startswith(_block_digests(content), first):
            raise self._damaged("its rows do not have the digests that its footer gives")
        return content

    def _extent(self, group: int, leaf: int) -> tuple[int, int]:
        chunk = self.metadata.row_group(group).column(leaf)
        start = chunk.dictionary_page_offset if chunk.has_dictionary_page else chunk.data_page_offset
        return start, start + chunk.total_compressed_size

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, OSError) as error:
            raise self._damaged(" ".join(str(error).split())) from None

    def _damaged(self, cause: str) -> DamagedError:
        return damaged(self.location, f"is damaged: {cause.rstrip('.')}")


@dataclass(frozen=True)
class Encoded:
    """A Parquet file that has not been written yet."""

    content: bytes
    rows: int
    span: Span

    @property
    def footer_sha256(self) -> str:
        return hashlib.sha256(self.content[-_footer_bytes(self.content) :]).hexdigest()


def encode(pieces: Iterable[pa.Table], form: TableFormat) -> Encoded:
    """Make one file of rows that have their revisions. Pieces are compressed as they come."""
    sink, count = io.BytesIO(), 0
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
        with sink.getbuffer() as written:  # all but the footer
            writer.add_key_value_metadata({BLOCKS: base64.b64encode(_block_digests(written))})
        if form.bulky:
            writer.add_key_value_metadata({KEYS: json.dumps(list(keys))})
    return Encoded(sink.getvalue(), count, (min(keys), max(keys)) if keys else ("", HIGHEST))


def _footer_bytes(tail: bytes) -> int:
    return int.from_bytes(tail[-8:-4], "little") + 8


def _block_digests(content: bytes | memoryview) -> bytes:
    starts = range(0, len(content), BLOCK_BYTES)
    return b"".join(hashlib.sha256(content[at : at + BLOCK_BYTES]).digest()[:_DIGEST_BYTES] for at in starts)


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
