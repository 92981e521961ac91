"""Files for decoders and archive readers: one that is fetched in pieces, and a temporary one."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, cast

from coremark_pipelines.errors import StorageError
from coremark_pipelines.storage.cache import Cache

BLOCK_BYTES = 1 << 20
MOST_BLOCKS = 16  # in one request
CACHE_BYTES = 2 * MOST_BLOCKS * BLOCK_BYTES


class BlockReader(io.RawIOBase):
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


def temporary_file(in_memory_bytes: int = 1) -> BinaryIO:
    """Return a nameless file, which moves from memory to the disk when it passes a size.

    If the temporary folder is full, it raises StorageError. That stops the job, and no document is blamed.
    """
    return cast(BinaryIO, _TemporaryFile(in_memory_bytes))


class _TemporaryFile(tempfile.SpooledTemporaryFile[bytes]):
    """Writes are buffered, so any call that flushes them can be the one that fails."""

    def write(self, content: Any) -> int:
        with _using_temporary_folder():
            return super().write(content)

    def flush(self) -> None:
        with _using_temporary_folder():
            super().flush()

    def rollover(self) -> None:
        with _using_temporary_folder():
            super().rollover()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.flush()
        return super().seek(offset, whence)

    def close(self) -> None:
        with suppress(OSError):  # what could not be written is no longer wanted
            super().close()

    def __exit__(self, *exception: object) -> None:
        self.close()


@contextmanager
def _using_temporary_folder() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot write to the temporary folder {tempfile.tempdir or ''}: {error.strerror}. "
            "Make room there, or set TMPDIR to another folder, then run the same command again."
        ) from None
