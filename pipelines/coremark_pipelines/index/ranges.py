"""Read many small ranges of the index's files, from a disk or from an object store."""

from __future__ import annotations

import shutil
import tempfile
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import IO

import numpy as np

from coremark_core.arrays import Ints
from coremark_core.matching import FormatError, check_segment_file
from coremark_core.matching.lookup import Ranges, gather
from coremark_core.matching.segments import ENTRY
from coremark_core.matching.versions import Segment
from coremark_pipelines.index.segment_list import DamagedIndex
from coremark_pipelines.storage.file_objects import temporary_file
from coremark_pipelines.storage.location import Location
from coremark_pipelines.storage.threads import concurrently

DISK_GAP = 4096  # bytes between two ranges that cost less to read than a second call does
STORE_GAP = 32_768  # the same for a request to an object store
REQUEST_BYTES = 256_000  # that arrive in the time of one request
SMALL_BYTES = 8_000_000  # a file up to this size is checked, or fetched, whole at its first use
MOST_COPIED_BYTES = 2_000_000_000  # of a remote index that a worker keeps on its disk
MOST_COPIED_FILES = 200


class RangeReader:
    """The files of some segments. It keeps none of them in memory.

    A remote file is read by range until that has cost as much as fetching all of it would. It is then copied
    to a temporary file without a name, which vanishes with the process, as long as there is room.
    """

    def __init__(self, folders: Mapping[Segment, Location]) -> None:
        self.bytes_read = self.reads = 0
        self._segments = {each.name: (each, folder) for each, folder in folders.items()}
        self._requests: Counter[str] = Counter()
        self._copies: dict[str, IO[bytes]] = {}
        self._checked: set[str] = set()
        self._room = min(MOST_COPIED_BYTES, shutil.disk_usage(tempfile.gettempdir()).free // 8)
        self._lock = threading.Lock()

    def __del__(self) -> None:
        for copy in self._copies.values():
            copy.close()

    def __call__(self, wanted: Sequence[Ranges]) -> list[Ints]:
        """Return each file's ranges, joined. Raises FileNotFoundError if a merge has replaced a file."""
        with self._lock:
            far = [each for each in wanted if self._file(each[0]).url and each[0] not in self._copies]
            concurrently(
                self._copy, [name for name, starts, ends in far if self._worth_copying(name, starts, ends)]
            )
            spans = {
                name: _coalesced(starts, ends, STORE_GAP)
                for name, starts, ends in far
                if name not in self._copies
            }
            requests = [
                (name, a, b) for name, each in spans.items() for a, b in zip(*each.tolist(), strict=True)
            ]
            fetched = iter(concurrently(lambda each: self._file(each[0]).read(each[1], each[2]), requests))
            joined = []
            for name, starts, ends in wanted:
                read = spans[name] if name in spans else _coalesced(starts, ends, DISK_GAP)
                pieces = [next(fetched) for _ in read[0]] if name in spans else self._from_disk(name, read)
                joined.append(self._cut(name, b"".join(pieces), read, starts, ends))
            return joined

    def _file(self, name: str) -> Location:
        return self._segments[name.partition(".")[0]][1] / name

    def _size(self, name: str) -> int:
        """Return about how many bytes a file has."""
        segment = self._segments[name.partition(".")[0]][0]
        return (
            16 * segment.pages
            if name == segment.pages_file
            else segment.entries * ENTRY.itemsize // segment.parts
        )

    def _worth_copying(self, name: str, starts: Ints, ends: Ints) -> bool:
        """Count these requests, and set room aside for the file if it has now earned a copy."""
        self._requests[name] += _coalesced(starts, ends, STORE_GAP).shape[1]
        size = self._size(name)
        earned = size <= max(SMALL_BYTES, self._requests[name] * REQUEST_BYTES)
        if not earned or size > self._room or len(self._checked) >= MOST_COPIED_FILES:
            return False
        self._room -= size
        self._checked.add(name)
        return True

    def _copy(self, name: str) -> None:
        content = self._whole(name)
        copy = temporary_file()
        copy.write(content)
        self._copies[name] = copy

    def _whole(self, name: str) -> bytes:
        content = self._file(name).read()
        try:
            check_segment_file(content)
        except FormatError as error:
            raise DamagedIndex(self._file(name), error) from None
        return content

    def _from_disk(self, name: str, spans: Ints) -> list[bytes]:
        def read(file: IO[bytes]) -> list[bytes]:
            pieces = []
            for start, end in zip(*spans.tolist(), strict=True):
                file.seek(start)
                pieces.append(file.read(end - start))
            return pieces

        def read_local() -> list[bytes]:
            with open(location.path, "rb", buffering=0) as file:
                return read(file)

        if name in self._copies:
            return read(self._copies[name])
        if name not in self._checked and self._size(name) <= SMALL_BYTES:
            self._whole(name)
            self._checked.add(name)
        location = self._file(name)
        return location.attempt("read", read_local)

    def _cut(self, name: str, data: bytes, spans: Ints, starts: Ints, ends: Ints) -> Ints:
        """Return the wanted ranges, given the bytes of the spans that hold them."""
        lengths = spans[1] - spans[0]
        if len(data) != lengths.sum():
            raise DamagedIndex(self._file(name), "it is damaged: it ends too soon")
        self.bytes_read, self.reads = self.bytes_read + len(data), self.reads + len(lengths)
        shift = (np.cumsum(lengths) - spans[1])[np.searchsorted(spans[0], starts, "right") - 1]
        return gather(np.frombuffer(data, np.uint8), starts + shift, ends + shift)


def _coalesced(starts: Ints, ends: Ints, gap: int) -> Ints:
    """Return the starts and the ends of spans that hold ascending ranges, with small gaps bridged."""
    breaks = np.flatnonzero(starts[1:] - ends[:-1] > gap)
    return np.array([starts[np.r_[0, breaks + 1]], ends[np.r_[breaks, -1]]])
