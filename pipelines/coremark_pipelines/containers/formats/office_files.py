"""Microsoft's older formats, which keep pictures among records of their own.

Compound files (OLE) are Outlook's .msg, Office 97-2003 files, and the objects embedded in office files. RTF
spells its pictures and objects in hexadecimal. Metafiles (EMF and WMF) often hold a pasted screenshot.
"""

from __future__ import annotations

import binascii
import re
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

from coremark_pipelines.containers.carving import carved
from coremark_pipelines.containers.formats.encoded_text import ENCRYPTED_TEXT, PGP_ARMOUR
from coremark_pipelines.containers.formats.unix_archives import inflated
from coremark_pipelines.containers.members import (
    Access,
    Container,
    Content,
    Format,
    Member,
    Unopened,
    check_memory,
    encrypted,
    held,
)

_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
# Streams and storages of a message, by their property tags in [MS-OXMSG].
_PROPERTY, _ATTACHMENT = "__substg1.0_", "__attach_version1.0_"
_ATTACHMENT_DATA, _EMBEDDED = f"{_PROPERTY}37010102", f"{_PROPERTY}3701000D"
BODY_TAGS = {0x1000: "body.txt", 0x1009: "body.rtf", 0x1013: "body.html"}
_BODIES = {f"{_PROPERTY}{tag:04X}": name for tag, name in BODY_TAGS.items()}
_UNICODE = "001F"
_NAME_TAGS = ("3707", "3704", "3001")  # the long file name, the short one, and the name that is displayed
_ENCRYPTED_STREAMS = ("EncryptedPackage", "EncryptedSummary", "\tDRMContent")
_WORD_ENCRYPTED = 0x01  # in byte 11 of the WordDocument stream
_FILE_PASS, _CONTINUE, _DRAWING_GROUP = 0x2F, 0x3C, 0xEB  # records of a workbook
_WHOLE_FILES = (b"PK\x03\x04", b"%PDF-", _OLE_SIGNATURE)
# What stands before zlib data: an EMF or a WMF picture with one id or two, or an object on a slide.
_PACKED_RECORD = re.compile(
    rb"(?:(?:\x40\x3d\x1a|\x60\x21\x1b)\xf0.{54}|(?:\x50\x3d\x1a|\x70\x21\x1b)\xf0.{70}|\x10\0\x11\x10.{8})(?=\x78)",
    re.DOTALL,
)
_LOCKED = encrypted("office file", "open it with its password, and save it without one")

# A run of digits that follows a control word or a group, or the length of a run of plain bytes.
_DATA = re.compile(rb"(?:\\[a-z]++-?\d*+\s?|\})([0-9A-Fa-f\s]{200,}+)|\\bin(\d+) ")
_RTF_SIGNATURE = b"{\\rtf"
_OUTLOOKS = (b"LZFu", b"MELA")  # Outlook packs the body of a message ([MS-OXRTFCP])
_OBJECT_HEADER_BYTES = 256


def _ole_members(container: Container) -> Iterator[Member]:
    import olefile  # type: ignore[import-untyped, unused-ignore]

    with olefile.OleFileIO(container.file) as ole:
        if any(ole.exists(name) for name in _ENCRYPTED_STREAMS):
            raise Unopened(_LOCKED)
        for path in ole.listdir():
            *storages, stream = path
            content, folder = partial(_content, ole, path), _folder(ole, storages)
            if stream == _ATTACHMENT_DATA:
                yield Member(folder.removesuffix("/"), content)
            elif body := _BODIES.get(stream[:-4]):  # the last four digits are its type
                yield Member(folder + body, partial(_body, content, stream), internal=True)
            elif not stream.startswith("__"):
                yield from _in_stream(stream, content(container)[0], folder + stream.lstrip("\1\2\3\5"))
        if any("incomplete" in message or "out of range" in message for _, message in ole.parsing_issues):
            raise EOFError


def _content(ole: Any, path: list[str], container: Container) -> list[bytes]:
    check_memory(ole.get_size(path), container.opening.limits)
    return [ole.openstream(path).read()]


def _body(content: Content, stream: str, container: Container) -> Iterator[bytes]:
    for data in content(container):
        yield data.decode("utf-16-le", "replace").rstrip("\0").encode() if stream.endswith(_UNICODE) else data


def _folder(ole: Any, storages: list[str]) -> str:
    """Return the path of a storage, in which an attachment has its own name."""
    parts = [
        _attachment_name(ole, storages[:depth]) if storage.startswith(_ATTACHMENT) else storage
        for depth, storage in enumerate(storages, 1)
        if storage != _EMBEDDED
    ]
    return "".join(f"{part}/" for part in parts)


def _attachment_name(ole: Any, storages: list[str]) -> str:
    for tag in _NAME_TAGS:
        for kind, encoding in ((_UNICODE, "utf-16-le"), ("001E", "cp1252")):
            path = [*storages, f"{_PROPERTY}{tag}{kind}"]
            if ole.exists(path) and (
                name := ole.openstream(path).read().decode(encoding, "replace").strip("\0")
            ):
                return str(name)
    return "attachment"


def _in_stream(stream: str, data: bytes, name: str) -> Iterator[Member]:
    if stream == "WordDocument" and len(data) > 11 and data[11] & _WORD_ENCRYPTED:
        raise Unopened(_LOCKED)
    if stream in ("Workbook", "Book"):
        data = b"".join(_drawings(data))
    if data.startswith(_WHOLE_FILES):
        yield held(name, data)
    elif stream.lower() == "\1ole10native" and (packaged := _packaged(data)):
        yield held(f"{name}/{packaged[0]}", packaged[1])
    else:
        yield from carved(data, f"{name}/")
        for number, record in enumerate(_PACKED_RECORD.finditer(data), 1):
            content = partial(_unpacked, memoryview(data)[record.end() :])
            yield Member(f"{name}/object {number}", content, internal=True)


def _unpacked(data: memoryview, container: Container) -> Iterator[bytes]:
    step = 1 << 16
    try:
        yield from inflated((bytes(data[at : at + step]) for at in range(0, len(data), step)), zlib.MAX_WBITS)
    except (zlib.error, EOFError):  # PowerPoint leaves these streams unfinished
        return


def _drawings(workbook: bytes) -> Iterator[bytes]:
    """Yield the pieces of a workbook's pictures, which are cut into records of 8 kB."""
    at, inside = 0, False
    while at + 4 <= len(workbook):
        kind, size = struct.unpack_from("<HH", workbook, at)
        if kind == _FILE_PASS:
            raise Unopened(_LOCKED)
        if inside := kind == _DRAWING_GROUP or (inside and kind == _CONTINUE):
            yield workbook[at + 4 : at + 4 + size]
        at += 4 + size


def _packaged(data: bytes) -> tuple[str, bytes] | None:
    """Return the name and content of a file that was inserted as an object."""
    header = re.match(rb"....\x02\0([^\0]*)\0[^\0]*\0\0\0\x03\0(....)", data, re.DOTALL)
    if header is None:
        return None
    start = header.end() + int.from_bytes(header[2], "little") + 4  # past a path, and the content's length
    size = int.from_bytes(data[start - 4 : start], "little")
    return header[1].decode("cp1252", "replace"), data[start : start + size]


OLE = Format(
    "Outlook or Office file", lambda head, _: head.startswith(_OLE_SIGNATURE), _ole_members, Access.RANDOM
)


def _rtf_members(container: Container) -> Iterator[Member]:
    text = container.file.read()
    if not text.startswith(_RTF_SIGNATURE):
        from compressed_rtf import decompress

        check_memory(int.from_bytes(text[4:8], "little"), container.opening.limits)
        text = decompress(text)
    for number, match in enumerate(_DATA.finditer(text), 1):
        if match[2]:
            data = text[match.end() : match.end() + int(match[2])]
        else:
            digits = match[1].translate(None, b" \t\r\n\v\f")
            data = binascii.a2b_hex(digits[: len(digits) // 2 * 2])
        if (start := data.find(_OLE_SIGNATURE, 0, _OBJECT_HEADER_BYTES)) >= 0:
            yield held(f"object {number}", data[start:], internal=True)
        elif _METAFILE_SIGNATURE.match(data):
            yield held(f"object {number}", data, internal=True)
        else:
            yield from carved(data, f"object {number}/")
    if PGP_ARMOUR in text:
        raise Unopened(ENCRYPTED_TEXT)


RTF = Format(
    "RTF file",
    lambda head, _: head.startswith(_RTF_SIGNATURE) or head[8:12] in _OUTLOOKS,
    _rtf_members,
    Access.MEMORY,
)


_METAFILE_SIGNATURE = re.compile(
    rb"\x01\0\0\0.{36} EMF|\xd7\xcd\xc6\x9a|[\x01\x02]\0\x09\0\0[\x01\x03]", re.DOTALL
)

METAFILE = Format(
    "Windows metafile",
    lambda head, _: _METAFILE_SIGNATURE.match(head),
    lambda container: carved(container.file.read()),
    Access.MEMORY,
)
