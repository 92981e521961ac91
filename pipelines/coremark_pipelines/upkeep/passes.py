"""Pass over all of a catalog's files on the workers, and compare sets that outgrow the driver's memory."""

from __future__ import annotations

import hashlib
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from coremark_pipelines.catalog import CatalogSnapshot, Place
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.index.segment_list import FOLDER as INDEX
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.commit_log import FOLDER as COMMITS
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.parts import TableFile
from coremark_pipelines.storage.tables import Table

BATCH = 64  # small files in one item, which a worker reads at the same time
PAGE_ID, SHA256 = "S32", "S64"  # the types of arrays that hold them as hexadecimal text
HELD_BYTES = 8 << 20  # of a set; more than this is moved to the driver's temporary folder
_BUCKETS = 251  # one is in memory at a time, so ten billion hashes need about 320 MB at once
_MIX = np.uint64(0x9E3779B97F4A7C15)  # odd, so that multiplying by it loses nothing
_KEY_IN_PATH = re.compile(r"(?:[0-9a-f]{2}/)?([0-9a-f]{64}|[0-9a-f]{32})[-./]")  # of a kept file

Values = NDArray[Any]  # 64-bit hashes, or byte strings of one width
Context = TypeVar("Context")
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Part:
    """One file of one table."""

    table: Table
    file: TableFile

    @property
    def location(self) -> Location:
        return self.table.folder / self.file.name

    def __str__(self) -> str:
        return str(self.location)


def parts_of(tables: Iterable[Table]) -> list[Part]:
    """Return all the files of these tables."""
    return [Part(table, file) for table in tables for file in table.parts()]


def stored_places(catalog: CatalogSnapshot) -> Iterator[Place]:
    """Yield each kept file, such as a reference, that lies in the catalog, whether it is recorded or not."""
    others = {*catalog.log.format.tables, COMMITS, INDEX}
    folders = (name for name in catalog.folder.names() if "." not in name and name not in others)
    for name in (name for name in folders if not (catalog.folder / name).is_file()):
        for entry in Tree(catalog.folder / name):
            if named := _KEY_IN_PATH.match(entry.name):
                yield Place(named[1], f"{name}/{entry.name}")


def is_page_id(key: str) -> bool:
    """Tell whether a kept file's key is a page id, and not the digest of a source."""
    return len(key) == 32


def distinct(rows: pa.Table, column: str) -> list[str]:
    """Return the values of a column, if the table has it."""
    return list(pc.unique(rows[column]).drop_null().to_pylist()) if column in rows.column_names else []


def batches(items: Iterable[Item]) -> Iterator[list[Item]]:
    """Cut items into lists of `BATCH`."""
    rest = iter(items)
    while batch := list(islice(rest, BATCH)):
        yield batch


def on_workers(
    runner: Runner,
    function: Callable[[Context, Item], Result],
    context: Context,
    items: Iterable[Item],
    folder: Location,
    failed: Callable[[Item, str], None] | None = None,
    *,
    secret: bool = False,
) -> Iterator[Result]:
    """Yield `function(context, item)` for every item, in any order. The workers must see `folder`.

    If an item raises, or brings its worker down, `failed` is told why. Without it, the job stops. A `secret`
    context is only sent over a private connection.
    """
    for outcome in runner.run(_call_each, (function, context), items, needs=[folder], secret=secret):
        if not isinstance(outcome, Failed):
            yield from outcome.result
        elif failed:
            failed(outcome.item, outcome.reason)
        else:
            raise CoreMarkError(
                f"Cannot read {folder}: {outcome.reason}. `coremark check` shows whether it is damaged."
            )


def _call_each(call: tuple[Callable[[Any, Item], Result], Any], items: Iterator[Item]) -> list[Result]:
    function, context = call
    return [function(context, item) for item in items]


def row_hashes(rows: pa.Table) -> Values:
    """Return a 64-bit hash of each row. It depends on the order of the columns, and not on their names."""
    hashes = np.zeros(len(rows), np.uint64)
    for column in rows.columns:
        values = pc.unique(column)
        digests = b"".join(
            hashlib.blake2b(repr(each).encode(), digest_size=8).digest() for each in values.to_pylist()
        )
        hashes = hashes * _MIX + np.frombuffer(digests, "<u8")[pc.index_in(column, values).to_numpy()]
    return hashes


class Difference:
    """The values that were added and never subtracted. They may come in any order, and may repeat."""

    def __init__(self, dtype: str = "uint64") -> None:
        self._dtype = np.dtype(dtype)
        self._held: dict[str, list[Values]] = {"added": [], "subtracted": []}
        self._bytes = 0
        self._folder: tempfile.TemporaryDirectory[str] | None = None  # deleted with this object

    def add(self, values: Values) -> None:
        self._hold("added", values)

    def subtract(self, values: Values) -> None:
        self._hold("subtracted", values)

    def result(self) -> Values:
        """Return the values values that are left, sorted. Call this once, at the end."""
        if self._folder is None:
            return np.setdiff1d(self._take("added"), self._take("subtracted"))
        self._spill()
        with self._folder:
            left = [
                np.setdiff1d(self._load("added", bucket), self._load("subtracted", bucket))
                for bucket in range(_BUCKETS)
            ]
        return np.sort(np.concatenate(left))

    def _hold(self, side: str, values: Values) -> None:
        self._held[side].append(np.asarray(values, self._dtype))
        self._bytes += len(values) * self._dtype.itemsize
        if self._bytes > HELD_BYTES:
            self._spill()

    def _take(self, side: str) -> Values:
        held, self._held[side] = self._held[side], []
        return np.concatenate([np.empty(0, self._dtype), *held])

    def _spill(self) -> None:
        for side in self._held:
            values = self._take(side)
            buckets = values.view("<u8").reshape(-1, self._dtype.itemsize // 8).sum(axis=1) % np.uint64(
                _BUCKETS
            )
            order = np.argsort(buckets)
            ends = np.searchsorted(buckets[order], np.arange(1, _BUCKETS, dtype=np.uint64))
            for bucket, piece in enumerate(np.split(values[order], ends)):
                with self._file(side, bucket).open("ab") as file:
                    file.write(piece.tobytes())
        self._bytes = 0

    def _load(self, side: str, bucket: int) -> Values:
        return np.fromfile(self._file(side, bucket), self._dtype)

    def _file(self, side: str, bucket: int) -> Path:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="coremark-")
        return Path(self._folder.name, f"{side}-{bucket}")
