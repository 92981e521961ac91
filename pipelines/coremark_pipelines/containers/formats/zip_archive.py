"""ZIP archives, and the formats built on them: Word, PowerPoint, Excel, OpenDocument, EPUB and XPS."""

from __future__ import annotations

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from typing import BinaryIO

from coremark_pipelines.containers.formats.zip_entry import (
    DESCRIPTOR_FLAG,
    ENCRYPTED_FLAG,
    LOCAL_HEADER,
    LOCAL_SIGNATURE,
    ZipEntryReader,
    extra_field,
)
from coremark_pipelines.containers.model import (
    CHUNK_BYTES,
    Access,
    Container,
    Format,
    Member,
    Unopened,
    encrypted,
)
from coremark_pipelines.containers.streams import damage_of

_TAIL_BYTES = 1024  # room for the end records and a usual comment
_UTF8_FLAG, _ZIP64_FIELD, _UNSTATED = 0x800, 1, 0xFFFFFFFF
_DESCRIPTOR = re.compile(rb"PK\x07\x08(....)(....)", re.DOTALL)  # the checksum, and the packed size
_PACKAGE_PARTS = frozenset({"[Content_Types].xml", "mimetype"})  # one of them marks an office file
_INSERTED = re.compile(r"(^|/)(media|embeddings|pictures)/", re.IGNORECASE)  # what its author put in it
_NO_DIRECTORY = "the directory at the end of its ZIP archive is missing or corrupt"


def ends_like_one(file: BinaryIO) -> bool:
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
    return None if first and file.read(4) == LOCAL_SIGNATURE else archive


def _from_directory(archive: zipfile.ZipFile) -> Iterator[Member]:
    infos = sorted(archive.infolist(), key=lambda info: info.header_offset)
    package = any(info.filename in _PACKAGE_PARTS for info in infos)
    if package and _is_locked_opendocument(archive):
        raise Unopened(encrypted("OpenDocument file", "open it with its password, and save it without one"))
    for info in infos:
        if not info.orig_filename.endswith(("/", "\\")):
            name = info.orig_filename
            name = name if info.flag_bits & _UTF8_FLAG else _decoded(name.encode("cp437"))
            entry = ZipEntryReader(info.header_offset, info.compress_size, info.file_size, info.CRC)
            internal, locked = package and not _INSERTED.search(name), bool(info.flag_bits & ENCRYPTED_FLAG)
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
        header = file.read(LOCAL_HEADER.size)
        if header.startswith(b"PK\x01\x02"):  # the directory begins, so no member is lost
            return
        if len(header) < LOCAL_HEADER.size:
            raise EOFError
        if not header.startswith(LOCAL_SIGNATURE):
            found = _search(file, at + 1, re.compile(re.escape(LOCAL_SIGNATURE) + rb"|PK\x01\x02"))
            at = next((start for start, _ in found), end)
            continue
        _, flags, _, _, checksum, packed, size, name_size, extra_size = LOCAL_HEADER.unpack(header)
        name, extra = _decoded(file.read(name_size)), file.read(extra_size)
        start = at + LOCAL_HEADER.size + name_size + extra_size
        if flags & DESCRIPTOR_FLAG:
            size, (packed, checksum) = None, _find_descriptor(file, start, end)
        elif _UNSTATED in (packed, size):
            size, packed = struct.unpack_from("<QQ", extra_field(extra, _ZIP64_FIELD))
        if not name.endswith(("/", "\\")):
            entry = ZipEntryReader(at, packed, size, checksum)
            yield Member(name, entry, size, damage=damage, encrypted=bool(flags & ENCRYPTED_FLAG))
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


FORMAT = Format(
    "ZIP archive or office file",
    lambda head, _: re.match(rb"PK(\x03\x04|\x05\x06|(\x07\x08|00)PK\x03\x04)", head),
    _members,
    Access.RANDOM,
    shared=True,
)
