"""tar archives, and files that are compressed alone: gzip, bzip2, xz, LZMA, Zstandard, LZ4 and Brotli."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import tarfile
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO, Self

import pyarrow as pa

from coremark_pipelines.containers.members import (
    CHUNK_BYTES,
    HEAD_BYTES,
    Access,
    Container,
    Content,
    Format,
    Member,
    Range,
    Refused,
)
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

_SPARSE = "the member is stored as a sparse file, which is not read: unpack the archive, and scan the folder"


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


def _compressed_members(container: Container) -> Iterator[Member]:
    yield Member(_EXTENSION.sub("", container.name), _content)


COMPRESSED = Format("compressed file", _codec, _compressed_members, Access.STREAM, wrapper=True)


class _Header(tarfile.TarInfo):
    """A header that fails where it is damaged. `tarfile` would take that for the end of the archive."""

    @classmethod
    def fromtarfile(cls, tar: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(tar)
        except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
            raise  # for the blocks of zeros that end an archive
        except (tarfile.EmptyHeaderError, tarfile.TruncatedHeaderError):  # type: ignore[attr-defined]
            raise EOFError from None
        except tarfile.HeaderError as error:
            raise ValueError(error) from None


def _is_tar(head: bytes, name: str) -> bool:
    """The oldest tar format has no signature, but every header has a checksum."""
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


def _tar_members(container: Container) -> Iterator[Member]:
    with tarfile.TarFile(fileobj=container.file, tarinfo=_Header, encoding="utf-8") as archive:
        while info := archive.next():
            archive.members.clear()  # type: ignore[attr-defined]  # it would keep every header
            if info.isreg():  # links are never followed
                content: Content = Refused(_SPARSE) if info.issparse() else Range(info.offset_data, info.size)
                yield Member(info.name, content, info.size)


TAR = Format("tar archive", _is_tar, _tar_members, Access.STREAM, shared=True)
