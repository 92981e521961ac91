"""Compare sets that are too large for the driver's memory."""

from __future__ import annotations

import hashlib
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

HELD_BYTES = 8 << 20  # more than this is moved to the driver's temporary folder
_BUCKETS = 251  # one is in memory at a time, so ten billion hashes need about 320 MB at once
_MIX = np.uint64(0x9E3779B97F4A7C15)  # odd, so that multiplying by it loses nothing

Values = NDArray[Any]  # 64-bit hashes, or byte strings of one width


def row_hashes(rows: pa.Table) -> Values:
    """Return a 64-bit hash of each row. It depends on the order of the columns, and not on their names."""
    hashes = np.zeros(len(rows), np.uint64)
    for column in rows.columns:
        distinct = pc.unique(column)
        digests = b"".join(
            hashlib.blake2b(repr(each).encode(), digest_size=8).digest() for each in distinct.to_pylist()
        )
        hashes = hashes * _MIX + np.frombuffer(digests, "<u8")[pc.index_in(column, distinct).to_numpy()]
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
        """Return the distinct values that are left, sorted. Call this once, at the end."""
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
            buckets = values.view("<u8")[:: self._dtype.itemsize // 8] % np.uint64(_BUCKETS)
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
