"""7z archives.

py7zr reads the header and supplies the decoders. Its own extraction is not used, because it stops at a
member's name that it dislikes, and cannot hand members over one at a time.
"""

from __future__ import annotations

import lzma
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from coremark_pipelines.containers.carving import carved
from coremark_pipelines.containers.members import (
    CHUNK_BYTES,
    Access,
    Container,
    Format,
    Member,
    Range,
    Unopened,
    encrypted,
    password_fix,
)
from coremark_pipelines.containers.streams import ChunkReader, chunks_of, damage_of
from coremark_pipelines.runner.worker import heartbeat

_STEP_BYTES = 8 * CHUNK_BYTES  # more than py7zr reads in a step, or its input would pile up in memory
_UNSUPPORTED = (
    "the member is packed in a way that is not read: unpack the archive with 7-Zip, and scan the folder"
)
_NO_HEADER = "the list of members at the end of its 7z archive is missing or corrupt"
_SIGNATURE_HEADER_BYTES = 32
_USUAL_CODING = [{"id": lzma.FILTER_LZMA2, "dict_size": 64 << 20}]  # 7-Zip's, up to its highest level


def _members(container: Container) -> Iterator[Member]:
    if (archive := _open(container)) is None:
        yield from _without_header(container)
        raise EOFError
    if (streams := archive.header.main_streams) is None:
        return
    start, index = archive.afterheader + streams.packinfo.packpos, 0
    for block in streams.unpackinfo.folders:  # the members of a block are packed as one stream
        sizes = streams.packinfo.packsizes[index : index + max(len(block.packed_indices), 1)]
        packed = ChunkReader(Range(start, sizes[0])(container))
        unpacked, offset = ChunkReader(_unpacked(block, packed, sizes[0], container)), 0
        for file in block.files or ():
            content = partial(_content, unpacked, offset, file, archive.needs_password())
            yield Member(file.filename, content, file.uncompressed, encrypted=archive.needs_password())
            offset += file.uncompressed
        start, index = start + sum(sizes), index + len(sizes)


def _without_header(container: Container) -> Iterator[Member]:
    """Yield the pictures in the first block, on the guess that it is packed in the usual way."""
    container.file.seek(_SIGNATURE_HEADER_BYTES)
    data = bytearray()
    with lzma.LZMAFile(container.file, format=lzma.FORMAT_RAW, filters=_USUAL_CODING) as unpacked:
        block = ChunkReader(chunks_of(unpacked))
        while len(data) < container.opening.limits.max_member_bytes and (chunk := block.read1()):
            data += chunk
    return (replace(member, damage=_NO_HEADER) for member in carved(bytes(data)))


def _open(container: Container) -> Any:
    """Return the archive, or None if its header cannot be read."""
    import py7zr

    password = container.opening.password
    try:
        return py7zr.SevenZipFile(container.file)
    except py7zr.PasswordRequired:  # even for the names
        container.file.seek(0)
    except Exception as error:
        damage_of(error)
        return None
    try:
        return py7zr.SevenZipFile(container.file, password=password)
    except Exception as error:
        damage_of(error)
        raise Unopened(encrypted("7z archive", password_fix(container.opening))) from None


def _unpacked(block: Any, packed: ChunkReader, packed_size: int, container: Container) -> Iterator[bytes]:
    import py7zr

    block.password = container.opening.password
    try:
        decoder = block.get_decompressor(packed_size)
    except py7zr.PasswordRequired:
        raise Unopened(encrypted("member", password_fix(container.opening))) from None
    except py7zr.UnsupportedCompressionMethodError:
        raise Unopened(_UNSUPPORTED) from None
    left = block.get_unpack_size()
    while left > 0:
        heartbeat()
        before = packed.tell()
        chunk = decoder.decompress(packed, min(left, _STEP_BYTES))
        if not chunk and packed.tell() == before:
            raise EOFError
        left -= len(chunk)
        yield bytes(chunk)
    block.decompressor = None  # it holds a dictionary of many megabytes


def _content(
    block: ChunkReader, offset: int, file: Any, locked: bool, container: Container
) -> Iterator[bytes]:
    checksum = 0
    try:
        for chunk in Range(offset, file.uncompressed)(Container(block.file, "", container.opening)):
            checksum = zlib.crc32(chunk, checksum)
            yield chunk
        if file.crc32 not in (None, checksum):
            raise ValueError("its checksum in the archive is wrong")
    except (EOFError, ValueError) as error:
        if locked:  # a wrong password shows only as corrupt data
            raise Unopened(encrypted("member", password_fix(container.opening))) from None
        raise ValueError(block.damage or damage_of(error)) from None


SEVEN_ZIP = Format(
    "7z archive", lambda head, _: head.startswith(b"7z\xbc\xaf\x27\x1c"), _members, Access.RANDOM
)
