"""Chunks of bytes as a file, and the difference between damage and other failures."""

from __future__ import annotations

import errno
import io
import re
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, cast

from coremark_pipelines.containers.members import CHUNK_BYTES
from coremark_pipelines.documents import DocumentError
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.runner.worker import heartbeat

_LARGEST_READ = 64 << 20  # a parser that asks for more at once has believed a corrupt length
_LONGEST_LINE = 1 << 20  # bytes, of a header
_ENDS_EARLY = re.compile("truncated|end of (data|file|stream)|ended before", re.IGNORECASE)
END_MISSING = "its end is missing"


def damage_of(error: Exception) -> str:
    """Return what an exception says about a file's content. Raise it again if it is about anything else.

    Parsers raise exceptions of every type for bad content, so it is the other causes that are listed.
    """
    of_system = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
    if of_system or isinstance(error, CoreMarkError | DocumentError | MemoryError):
        raise error
    if isinstance(error, EOFError) or _ENDS_EARLY.search(str(error)):
        return END_MISSING
    return " ".join(str(error).split())[:120] or type(error).__name__


def chunks_of(file: Any, size: int = CHUNK_BYTES) -> Iterator[bytes]:
    """Yield the rest of a file. A decompressor gives all that it has decoded before it fails."""
    read = getattr(file, "read1", file.read)
    while chunk := read(size):
        heartbeat()
        yield chunk


class ChunkReader(io.BufferedIOBase):
    """A file that reads from chunks, and seeks only forward.

    If the chunks turn out to be damaged, the file just ends there, and `damage` says why.
    """

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self.damage: str | None = None
        self._chunks = iter(chunks)
        self._chunk, self._used, self._position = b"", 0, 0
        self._refusal: DocumentError | None = None

    @property
    def file(self) -> BinaryIO:
        """This object, under the type that parsers ask for."""
        return cast(BinaryIO, self)

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def peek(self, size: int) -> bytes:
        """Return the next bytes without using them up."""
        while len(self._chunk) - self._used < size and (more := self._next()):
            self._chunk, self._used = self._chunk[self._used :] + more, 0
        return self._chunk[self._used : self._used + size]

    def read1(self, size: int = -1, /) -> bytes:
        if self._used == len(self._chunk):
            self._chunk, self._used = self._next(), 0
        data = self._chunk[self._used : None if size < 0 else self._used + size]
        self._used += len(data)
        self._position += len(data)
        return data

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size <= _LARGEST_READ:
            raise ValueError("a header states an impossible length")
        parts = []
        while size and (part := self.read1(size)):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def readline(self, size: int | None = -1, /) -> bytes:
        most, line = _LONGEST_LINE if size is None or size < 0 else min(size, _LONGEST_LINE), b""
        while len(line) < most and not line.endswith(b"\n") and self.peek(1):
            end = self._chunk.find(b"\n", self._used, self._used + most - len(line))
            line += self.read1(end + 1 - self._used if end >= 0 else most - len(line))
        if len(line) == _LONGEST_LINE:
            raise ValueError("a header has no end")
        return line

    def seek(self, position: int, whence: int = io.SEEK_SET, /) -> int:
        if whence != io.SEEK_SET or position < self._position:
            raise ValueError("a header points backwards")
        while self._position < position and self.read1(position - self._position):
            pass
        return self._position

    def _next(self) -> bytes:
        if self._refusal:  # or the readers above this one would take the end for damage
            raise self._refusal
        try:
            return next(filter(None, self._chunks), b"")
        except DocumentError as refusal:
            self._refusal = refusal
            raise
        except Exception as error:
            self.damage = damage_of(error)
            return b""
