"""Files that are compressed on their own: gzip, bzip2, xz, LZMA, Zstandard, LZ4 and Brotli."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import pyarrow as pa

from coremark_pipelines.containers.model import CHUNK_BYTES, HEAD_BYTES, Access, Container, Format, Member
from coremark_pipelines.containers.streams import ChunkReader, chunks_of

_SIGNATURES = {
    "gzip": rb"\x1f\x8b\x08",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\0",
    "lzma": rb"\x5d\0\0..(\xff{8}|.....\0\0\0)\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "lz4": rb"\x04\x22\x4d\x18",
}
_SIGNATURE = re.compile(
    b"|".join(b"(?P<%s>%s)" % (name.encode(), each) for name, each in _SIGNATURES.items()), re.DOTALL
)
_EXTENSION = re.compile(r"\.(gz|bz2|xz|lzma|zst|lz4|br)$", re.IGNORECASE)
_ARROW_STEP = 1 << 14  # bytes; of a damaged stream, Arrow drops what it has decoded in the last step


def decompressed(codec: str, file: BinaryIO) -> Iterator[bytes]:
    """Yield what a compressed file unpacks to, in chunks of bounded size."""
    if codec == "gzip":
        return chunks_of(gzip.GzipFile(fileobj=file, mode="rb"))
    if codec == "bzip2":
        return chunks_of(bz2.BZ2File(file))
    if codec in ("xz", "lzma"):
        return chunks_of(lzma.LZMAFile(file))
    stream = pa.CompressedInputStream(pa.PythonFile(file, "r"), codec)
    return iter(lambda: stream.read(_ARROW_STEP), b"")


def inflated(packed: Iterable[bytes], window_bits: int) -> Iterator[bytes]:
    """Yield what a Deflate stream unpacks to, in chunks of bounded size."""
    inflater = zlib.decompressobj(window_bits)
    for data in packed:
        while chunk := inflater.decompress(data, CHUNK_BYTES):
            yield chunk
            data = inflater.unconsumed_tail
        if inflater.eof:
            return
    raise EOFError


def _codec(head: bytes, name: str) -> str | None:
    if signature := _SIGNATURE.match(head):
        return signature.lastgroup
    return "brotli" if name.lower().endswith(".br") else None  # it has no signature


def _content(container: Container) -> Iterator[bytes]:
    stream = ChunkReader(chunks_of(container.file))  # Arrow closes the file that it is given
    codec = _codec(stream.peek(HEAD_BYTES), container.name)
    assert codec is not None
    return decompressed(codec, stream.file)


def _members(container: Container) -> Iterator[Member]:
    yield Member(_EXTENSION.sub("", container.name), _content)


FORMAT = Format("compressed file", _codec, _members, Access.STREAM, wrapper=True)
