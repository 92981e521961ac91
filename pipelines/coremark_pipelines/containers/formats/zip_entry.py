"""The data of one member of a ZIP archive.

`zipfile` would read the whole directory for it, needs that directory to be there, lacks Deflate64, which
Windows uses for large archives, and does not bound what bzip2 and LZMA unpack to in one step.
"""

from __future__ import annotations

import lzma
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from coremark_pipelines.containers.formats.compressed import decompressed, inflated
from coremark_pipelines.containers.formats.zip_ciphers import (
    WrongPassword,
    spellings,
    undo_aes,
    undo_traditional,
)
from coremark_pipelines.containers.model import Container, Range, Unopened, encrypted, password_fix
from coremark_pipelines.containers.streams import END_MISSING, ChunkReader, chunks_of

LOCAL_SIGNATURE = b"PK\x03\x04"
# The signature, flags, method, time, checksum, packed size, size, and the lengths of the name and the extras.
LOCAL_HEADER = struct.Struct("<4s2xHHH2xIIIHH")
DESCRIPTOR_FLAG = 0x8  # the sizes and the checksum follow the data
ENCRYPTED_FLAG, _STRONG_FLAG = 0x1, 0x40
_STORED, _DEFLATE, _DEFLATE64, _LZMA, _AES = 0, 8, 9, 14, 99
_FRAMED = {12: "bzip2", 93: "zstd", 95: "xz"}  # methods whose data is a whole compressed file
_DEFLATE64_STEP = 4096  # packed bytes; they unpack to about 100 MB at the most
_AES_FIELD = 0x9901


def extra_field(extra: bytes, tag: int) -> bytes:
    """Return a header's extra fields from the value of one of them on."""
    while (field := struct.unpack_from("<HH", extra))[0] != tag:
        extra = extra[4 + field[1] :]
    return extra[4:]


@dataclass(frozen=True, slots=True)
class ZipEntryReader:
    """The content of a member."""

    offset: int  # of its local header
    packed_size: int
    size: int | None
    checksum: int | None

    def __call__(self, container: Container) -> Iterator[bytes]:
        container.file.seek(self.offset)
        header = container.file.read(LOCAL_HEADER.size)
        if not header.startswith(LOCAL_SIGNATURE):
            raise ValueError("its header is corrupt")
        _, flags, method, time, _, _, _, name_size, extra_size = LOCAL_HEADER.unpack(header)
        extra = container.file.read(name_size + extra_size)[name_size:]
        data = Range(self.offset + len(header) + name_size + extra_size, self.packed_size)
        if flags & _STRONG_FLAG:
            raise Unopened(encrypted("member", "unpack the archive with the program that made it"))
        if method == _AES:
            strength, method = struct.unpack_from("<4xBH", extra_field(extra, _AES_FIELD))
            undo = partial(undo_aes, size=self.packed_size, strength=strength)
            # The checksum is mostly left out, as it would give small files away.
            entry = replace(self, checksum=self.checksum or None)
            yield from entry._decrypted(container, data, method, undo)
        elif flags & ENCRYPTED_FLAG:
            check = time >> 8 if flags & DESCRIPTOR_FLAG else (self.checksum or 0) >> 24
            try:
                yield from self._decrypted(container, data, method, partial(undo_traditional, check=check))
            except (ValueError, EOFError, zlib.error, lzma.LZMAError):
                raise ValueError("not all of it decrypts, so the password may be wrong") from None
        else:
            yield from self._checked(data(container), method)

    def _decrypted(
        self, container: Container, data: Range, method: int, undo: Callable[..., Iterator[bytes]]
    ) -> Iterator[bytes]:
        def content(password: bytes) -> Iterator[bytes]:
            return self._checked(undo(data(container), password=password), method)

        fitting = []
        for password in spellings(container.opening.password):
            with suppress(WrongPassword):
                content(password)
                fitting.append(password)
        if not fitting:
            raise Unopened(encrypted("member", password_fix(container.opening)))
        # If a wrong spelling has passed the short check too, only the checksum at the end tells them apart.
        most = container.opening.limits.max_file_bytes
        return content(next((each for each in fitting[:-1] if _is_whole(content(each), most)), fitting[-1]))

    def _checked(self, packed: Iterator[bytes], method: int) -> Iterator[bytes]:
        checksum, stream = 0, ChunkReader(packed)
        for chunk in self._unpacked(stream, method):
            checksum = zlib.crc32(chunk, checksum)
            yield chunk
        stream.seek(self.packed_size + 1)  # an authentication code lies past the end of the packed data
        if stream.damage == END_MISSING:
            raise EOFError
        if stream.damage or self.checksum not in (None, checksum):
            raise ValueError(stream.damage or "its checksum in the archive is wrong")

    def _unpacked(self, stream: ChunkReader, method: int) -> Iterator[bytes]:
        if method == _STORED:
            return chunks_of(stream)
        if method == _DEFLATE:
            return inflated(chunks_of(stream), -zlib.MAX_WBITS)
        if method == _DEFLATE64:
            import inflate64

            return map(inflate64.Inflater().inflate, chunks_of(stream, _DEFLATE64_STEP))
        if method == _LZMA:  # the properties of an .lzma file, without the size that follows them there
            properties = stream.read(struct.unpack("<2xH", stream.read(4))[0])
            header = properties + struct.pack("<q", -1 if self.size is None else self.size)
            return decompressed("lzma", ChunkReader(chain([header], chunks_of(stream))).file)
        if method in _FRAMED:
            return decompressed(_FRAMED[method], ChunkReader(chunks_of(stream)).file)  # Arrow closes its file
        raise Unopened(
            f"the member is packed with ZIP method {method}, which is not read: "
            "unpack the archive with 7-Zip, and scan the folder"
        )


def _is_whole(content: Iterator[bytes], most: int) -> bool:
    """Tell whether no damage shows in the first `most` bytes."""
    stream = ChunkReader(content)
    stream.seek(most)
    return not stream.damage
