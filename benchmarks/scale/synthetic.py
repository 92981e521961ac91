"""Fill a catalog with made-up rows, laid out in size tiers as many earlier jobs would have left them.

The rows are those of documents of ten pages that went to a hundred recipients. They are written straight
into parts, since marking them would take weeks. The pages have no references, characters or features.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.scale.commands import recipient_name
from coremark_pipelines.catalog import Catalog
from coremark_pipelines.storage.parts import PART, new_id
from coremark_pipelines.storage.rewrites import LOWEST_TIER, Rewrite, finish
from coremark_pipelines.storage.tables import Table

PAGES, RECIPIENTS = 10, 100
ROWS_A_FILE = PAGES * RECIPIENTS
_TIER_SHARE = 0.7  # of the rows that are left, in each run: about the most runs that compaction allows
_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)
_NAMES = pa.array([recipient_name(index) for index in range(RECIPIENTS)])

Columns = dict[str, object]  # arrays, or one value for every row


class Files:
    """A range of made-up documents. Their page ids and their copies' hashes rise with their numbers."""

    def __init__(self, files: range) -> None:
        self.files = files

    def page_ids(self, pages: np.ndarray) -> pa.Array:
        """Return the ids of pages, which are numbered through all of these documents."""
        return self._digests(pages, len(self.files) * PAGES, 32)

    def copy_hashes(self, copies: np.ndarray) -> pa.Array:
        return self._digests(copies, len(self.files) * RECIPIENTS, 64)

    def issued(self, rows: np.ndarray) -> Columns:
        return self._copy(rows // RECIPIENTS, rows % RECIPIENTS)

    def copies(self, rows: np.ndarray) -> Columns:
        pages = rows // ROWS_A_FILE * PAGES + rows % PAGES
        return self._copy(pages, rows // PAGES % RECIPIENTS) | {"output_root": "/outbox", "output_bytes": 1}

    def outputs(self, rows: np.ndarray) -> Columns:
        return {"output_sha256": self.copy_hashes(rows), "recipient": _NAMES.take(rows % RECIPIENTS)}

    def pages(self, pages: np.ndarray) -> Columns:
        numbers = pa.array(10**9 + self.files.start + pages // PAGES).cast(pa.string())
        return {
            "page_id": self.page_ids(pages),
            "source": pc.binary_join_element_wise("earlier/", numbers, ".tif", ""),
            "source_root": "/archive",
            "source_sha256": self._digests(pages // PAGES, len(self.files), 64),
            "page": pages % PAGES + 1,
            "pages": PAGES,
            "status": "marked",
            "time": datetime(2026, 1, 1),
        }

    def _copy(self, pages: np.ndarray, recipients: np.ndarray) -> Columns:
        def spread(columns: Columns, index: np.ndarray) -> Columns:
            arrays = {name: pa.array(each) for name, each in columns.items() if hasattr(each, "take")}
            return columns | {name: array.take(index) for name, array in arrays.items()}

        distinct, index = np.unique(pages, return_inverse=True)
        columns, names = spread(self.pages(distinct), index), _NAMES.take(recipients)
        distinct, index = np.unique(pages // PAGES * RECIPIENTS + recipients, return_inverse=True)
        return columns | {
            "recipient": names,
            "mark_id": recipients + 1,
            "output": pc.binary_join_element_wise(names, columns["source"], "/"),
            "output_sha256": self.copy_hashes(distinct).take(index),
            "strength": 1.0,
        }

    def _digests(self, numbers: np.ndarray, count: int, digits: int) -> pa.Array:
        """Return hexadecimal texts that look random, cover all values evenly, and rise with the numbers."""
        state = numbers.astype(np.uint64)[:, None] * np.uint64(4) + np.arange(digits // 16, dtype=np.uint64)
        state += np.uint64(self.files.start << 32)
        for _ in range(3):  # a multiply-and-shift hash
            state = (state ^ state >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
        step = np.uint64((2**64 - 1) // count)
        state[:, 0] = numbers.astype(np.uint64) * step + state[:, 0] % step
        octets = state.astype(">u8").view(np.uint8)
        text = _HEX[np.stack([octets >> 4, octets & 15], axis=2)].reshape(len(numbers), digits)
        return pa.array(text.view(f"S{digits}").ravel()).cast(pa.string())


def fill(catalog: Catalog, rows: int) -> list[Files]:
    """Give an empty catalog so many pages times recipients, and return the documents of each run."""
    runs = list(_tiers(rows // ROWS_A_FILE, LOWEST_TIER * catalog.issued.format.part_rows / ROWS_A_FILE))
    for table, make, rows_a_file in (
        (catalog.issued, Files.issued, ROWS_A_FILE),
        (catalog.copies, Files.copies, ROWS_A_FILE),
        (catalog.outputs, Files.outputs, RECIPIENTS),
        (catalog.pages, Files.pages, PAGES),
        (catalog.page_sources, Files.pages, PAGES),
    ):
        rewrite, written = Rewrite(table), []
        for files in runs:
            run, step = new_id()[-12:], table.format.part_rows // rows_a_file
            for start, end in pairwise([*range(0, len(files.files), step), len(files.files)]):
                part = as_rows(table, make, files, range(start * rows_a_file, end * rows_a_file))
                written.append(replace(table.write([part], PART, run=run), settled=True))
        rewrite.replace(rewrite.files, written)
        finish([rewrite])
    return runs


def as_rows(
    table: Table, make: Callable[[Files, np.ndarray], Columns], files: Files, rows: range
) -> pa.Table:
    """Return some of a table's rows for these documents."""
    columns, arrays = make(files, np.asarray(rows)) | {"revision": 1}, []
    for field in table.format.schema:
        value = columns.get(field.name)
        one = not hasattr(value, "take")
        arrays.append(
            pa.repeat(pa.scalar(value, field.type), len(rows)) if one else pa.array(value).cast(field.type)
        )
    return pa.table(arrays, schema=table.format.schema)


def _tiers(files: int, smallest: float) -> Iterator[Files]:
    start = 0
    while start < files:
        left = files - start
        count = left if left * (1 - _TIER_SHARE) < smallest else round(left * _TIER_SHARE)
        yield Files(range(start, start + count))
        start += count
