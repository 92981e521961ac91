"""ZIP archives, and the formats built on them: Word, PowerPoint, Excel, OpenDocument, EPUB and XPS.

`zipfile` reads only the directory. For a member's data it would read the whole directory again, and need it
to be there. It also lacks Deflate64, which Windows uses for large archives, and does not bound what bzip2 and
LZMA unpack to in one step.
"""

from __future__ import annotations

import io
import lzma
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import BinaryIO

from coremark_pipelines.containers.formats.unix_archives import decompressed, inflated
from coremark_pipelines.containers.formats.zip_ciphers import (
    WrongPassword,
    spellings,
    undo_aes,
    undo_traditional,
)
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
from coremark_pipelines.containers.streams import END_MISSING, ChunkReader, chunks_of, damage_of

_TAIL_BYTES = 1024  # room for the end records and a usual comment
_UTF8_FLAG, _ZIP64_FIELD, _UNSTATED = 0x800, 1, 0xFFFFFFFF
_DESCRIPTOR = re.compile(rb"PK\x07\x08(....)(....)", re.DOTALL)  # the checksum, and the packed size
_PACKAGE_PARTS = frozenset({"[Content_Types].xml", "mimetype"})  # one of them marks an office file
_INSERTED = re.compile(r"(^|/)(media|embeddings|pictures)/", re.IGNORECASE)  # what its author put in it
_NO_DIRECTORY = "the directory at the end of its ZIP archive is missing or corrupt"

_LOCAL_SIGNATURE = b"PK\x03\x04"
# The signature, flags, method, time, checksum, packed size, size, and the lengths of the name and the extras.
_LOCAL_HEADER = struct.Struct("<4s2xHHH2xIIIHH")
_DESCRIPTOR_FLAG = 0x8  # the sizes and the checksum follow the data
_ENCRYPTED_FLAG, _STRONG_FLAG = 0x1, 0x40
_STORED, _DEFLATE, _DEFLATE64, _LZMA, _AES = 0, 8, 9, 14, 99
_FRAMED = {12: "bzip2", 93: "zstd", 95: "xz"}  # methods whose data is a whole compressed file
_DEFLATE64_STEP = 4096  # packed bytes; they unpack to about 100 MB at the most
_AES_FIELD = 0x9901


def ends_like_zip(file: BinaryIO) -> bool:
    """Tell whether a file ends with a ZIP archive, whatever it begins with."""
    _, signature, record = _tail(file).rpartition(b"PK\x05\x06")
    return bool(signature) and len(record) == 18 + int.from_bytes(record[16:18], "little")


def _members(container: Container) -> Iterator[Member]:
    file = container.file
    if _stated_count(file) > container.opening.limits.max_members:  # its directory would fill the memory
        yield from _from_local_headers(file, None)
    elif (archive := _directory(file)) is None:
        yield from _from_local_headers(file, _NO_DIRECTORY)
    else:
        yield from _from_directory(archive)


def _directory(file: BinaryIO) -> zipfile.ZipFile | None:
    try:
        archive = zipfile.ZipFile(file)
    except Exception as error:
        damage_of(error)
        return None
    # If the end is missing, the directory that was found may be that of an archive stored in this one.
    file.seek(0)
    first = min((info.header_offset for info in archive.infolist()), default=0)
    return None if first and file.read(4) == _LOCAL_SIGNATURE else archive


def _from_directory(archive: zipfile.ZipFile) -> Iterator[Member]:
    infos = sorted(archive.infolist(), key=lambda info: info.header_offset)
    package = any(info.filename in _PACKAGE_PARTS for info in infos)
    if package and _is_locked_opendocument(archive):
        raise Unopened(encrypted("OpenDocument file", "open it with its password, and save it without one"))
    for info in infos:
        if not info.orig_filename.endswith(("/", "\\")):
            name = info.orig_filename
            name = name if info.flag_bits & _UTF8_FLAG else _decoded(name.encode("cp437"))
            entry = _EntryReader(info.header_offset, info.compress_size, info.file_size, info.CRC)
            internal, locked = package and not _INSERTED.search(name), bool(info.flag_bits & _ENCRYPTED_FLAG)
            yield Member(name, entry, info.file_size, internal=internal, encrypted=locked)


def _is_locked_opendocument(archive: zipfile.ZipFile) -> bool:
    info = archive.NameToInfo.get("META-INF/manifest.xml")
    if info is None or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return False
    try:
        with archive.open(info) as manifest:
            return b"encryption-data" in manifest.read(CHUNK_BYTES)
    except Exception as error:  # the pictures may be whole all the same
        damage_of(error)
        return False


def _from_local_headers(file: BinaryIO, damage: str | None) -> Iterator[Member]:
    """Follow the headers that stand before each member's data, which need no directory."""
    at, end = 0, file.seek(0, io.SEEK_END)
    while True:
        file.seek(at)
        header = file.read(_LOCAL_HEADER.size)
        if header.startswith(b"PK\x01\x02"):  # the directory begins, so no member is lost
            return
        if len(header) < _LOCAL_HEADER.size:
            raise EOFError
        if not header.startswith(_LOCAL_SIGNATURE):
            found = _search(file, at + 1, re.compile(re.escape(_LOCAL_SIGNATURE) + rb"|PK\x01\x02"))
            at = next((start for start, _ in found), end)
            continue
        _, flags, _, _, checksum, packed, size, name_size, extra_size = _LOCAL_HEADER.unpack(header)
        name, extra = _decoded(file.read(name_size)), file.read(extra_size)
        start = at + _LOCAL_HEADER.size + name_size + extra_size
        if flags & _DESCRIPTOR_FLAG:
            size, (packed, checksum) = None, _find_descriptor(file, start, end)
        elif _UNSTATED in (packed, size):
            size, packed = struct.unpack_from("<QQ", _extra_field(extra, _ZIP64_FIELD))
        if not name.endswith(("/", "\\")):
            entry = _EntryReader(at, packed, size, checksum)
            yield Member(name, entry, size, damage=damage, encrypted=bool(flags & _ENCRYPTED_FLAG))
        at = start + packed


def _find_descriptor(file: BinaryIO, start: int, end: int) -> tuple[int, int | None]:
    """Return the packed size and the checksum of a member that states them only after its data."""
    for at, match in _search(file, start, _DESCRIPTOR):
        if int.from_bytes(match[2], "little") == (at - start) & _UNSTATED:
            return at - start, int.from_bytes(match[1], "little")
    return end - start + 1, None  # it runs on past the end of the file


def _search(file: BinaryIO, at: int, pattern: re.Pattern[bytes]) -> Iterator[tuple[int, re.Match[bytes]]]:
    step, overlap = CHUNK_BYTES // 16, 16
    while True:
        file.seek(at)
        if not (block := file.read(step + overlap)):
            return
        yield from ((at + match.start(), match) for match in pattern.finditer(block) if match.start() < step)
        at += step


def _stated_count(file: BinaryIO) -> int:
    """Return the number of members if it is too large for the plain end record, and otherwise 0."""
    _, signature, record = _tail(file).rpartition(b"PK\x06\x06")
    return int.from_bytes(record[28:36], "little") if signature else 0


def _tail(file: BinaryIO) -> bytes:
    file.seek(max(file.seek(0, io.SEEK_END) - _TAIL_BYTES, 0))
    return file.read()


def _decoded(name: bytes) -> str:
    """macOS and Linux write UTF-8 without saying so. The format's own default is code page 437."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp437")


ZIP = Format(
    "ZIP archive or office file",
    lambda head, _: re.match(rb"PK(\x03\x04|\x05\x06|(\x07\x08|00)PK\x03\x04)", head),
    _members,
    Access.RANDOM,
    shared=True,
)


def _extra_field(extra: bytes, tag: int) -> bytes:
    """Return a header's extra fields from the value of one of them on."""
    while (field := struct.unpack_from("<HH", extra))[0] != tag:
        extra = extra[4 + field[1] :]
    return extra[4:]


@dataclass(frozen=True, slots=True)
class _EntryReader:
    """The content of a member."""

    offset: int  # of its local header
    packed_size: int
    size: int | None
    checksum: int | None

    def __call__(self, container: Container) -> Iterator[bytes]:
        container.file.seek(self.offset)
        header = container.file.read(_LOCAL_HEADER.size)
        if not header.startswith(_LOCAL_SIGNATURE):
            raise ValueError("its header is corrupt")
        _, flags, method, time, _, _, _, name_size, extra_size = _LOCAL_HEADER.unpack(header)
        extra = container.file.read(name_size + extra_size)[name_size:]
        data = Range(self.offset + len(header) + name_size + extra_size, self.packed_size)
        if flags & _STRONG_FLAG:
            raise Unopened(encrypted("member", "unpack the archive with the program that made it"))
        if method == _AES:
            strength, method = struct.unpack_from("<4xBH", _extra_field(extra, _AES_FIELD))
            undo = partial(undo_aes, size=self.packed_size, strength=strength)
            # The checksum is mostly left out, as it would give small files away.
            entry = replace(self, checksum=self.checksum or None)
            yield from entry._decrypted(container, data, method, undo)
        elif flags & _ENCRYPTED_FLAG:
            check = time >> 8 if flags & _DESCRIPTOR_FLAG else (self.checksum or 0) >> 24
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
