"""Read a large remote file as a decoder or an archive reader does, in pieces and in any order."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

from coremark_pipelines.storage.cache import Cache

BLOCK_BYTES = 1 << 20
MOST_BLOCKS = 16  # in one request
CACHE_BYTES = 2 * MOST_BLOCKS * BLOCK_BYTES


class RemoteFile(io.RawIOBase):
    """A file that is fetched in blocks, and in ever more of them at once while it is read in sequence."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch, self._size, self._position = fetch, size, 0
        self._blocks: Cache[bytes] = Cache(CACHE_BYTES, len)
        self._last = range(0)  # the blocks of the last request

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        if position < 0:
            raise OSError("negative seek position")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        number, offset = divmod(self._position, BLOCK_BYTES)
        piece = self._blocks.get(number, lambda: self._request(number))[offset : offset + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def _request(self, first: int) -> bytes:
        count = min(2 * len(self._last), MOST_BLOCKS) if self._last and first == self._last.stop else 1
        self._last = range(first, first + count)
        content = self._fetch(first * BLOCK_BYTES, min(self._last.stop * BLOCK_BYTES, self._size))
        for number, start in enumerate(range(BLOCK_BYTES, len(content), BLOCK_BYTES), first + 1):
            self._blocks.put(number, content[start : start + BLOCK_BYTES])
        return content[:BLOCK_BYTES]
