"""winmail.dat, in which Outlook packs a message in rich text and its attachments ([MS-OXTNEF])."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import dataclass

from coremark_pipelines.containers.formats.office_files import BODY_TAGS
from coremark_pipelines.containers.members import Access, Container, Format, Member, held

_SIGNATURE = b"\x78\x9f\x3e\x22"
_ATTRIBUTE = struct.Struct("<xHxxI")  # its level, name, type and length; a checksum follows the value
_BODY, _ATTACH_TITLE, _ATTACH_DATA, _ATTACH_RENDERING = 0x800C, 0x8010, 0x800F, 0x9002
_PROPERTY_LISTS = (0x9003, 0x9005)  # of the message, and of an attachment
# The tags and types of MAPI properties.
_DATA_TAG, _LONG_NAME_TAG, _DISPLAY_NAME_TAG, _FIRST_NAMED_TAG = 0x3701, 0x3707, 0x3001, 0x8000
_OBJECT, _UNICODE, _SEVERAL = 0x000D, 0x001F, 0x1000
_OF_STATED_LENGTH = (_OBJECT, 0x001E, _UNICODE, 0x0102)
_FIXED_BYTES = (
    dict.fromkeys((0, 1, 2, 3, 4, 10, 11), 4) | dict.fromkeys((5, 6, 7, 0x14, 0x40), 8) | {0x48: 16}
)
_RTF_TAG, _BODIES = 0x1009, BODY_TAGS | {_BODY: "body.txt"}
_LESSER_NAMES = (_ATTACH_TITLE, _DISPLAY_NAME_TAG)
_GUID_BYTES = 16


@dataclass
class _Attachment:
    name: str = ""
    data: bytes = b""  # an attachment that is only a link has none, and gets a row that says so

    def member(self) -> Member:
        return held(self.name or "attachment", self.data)


def _members(container: Container) -> Iterator[Member]:
    """An attachment's name may follow its data, so each is yielded when the next begins."""
    attachment = None
    try:
        for tag, kind, value in _fields(container.file.read()):
            if tag == _ATTACH_RENDERING:
                yield from [attachment.member()] if attachment else []
                attachment = _Attachment()
            elif name := _BODIES.get(tag):
                yield held(name, value if tag == _RTF_TAG else value.replace(b"\0", b""), internal=True)
            elif tag in (_ATTACH_DATA, _DATA_TAG):
                attachment = attachment or _Attachment()
                data = value[_GUID_BYTES:] if kind == _OBJECT else value  # an object begins with its class
                # Beside an object or a forwarded message, the attribute may hold a mere placeholder.
                attachment.data = max(attachment.data, data, key=len)
            elif attachment and tag in (_LONG_NAME_TAG, *(() if attachment.name else _LESSER_NAMES)):
                text = value.decode("utf-16-le" if kind == _UNICODE else "cp1252", "replace")
                attachment.name = text.partition("\0")[0] or attachment.name
    except (EOFError, ValueError):
        yield from [attachment.member()] if attachment else []
        raise
    yield from [attachment.member()] if attachment else []


def _fields(data: bytes) -> Iterator[tuple[int, int | None, bytes]]:
    """Yield the attributes, and the MAPI properties in them with their types. No number stands for both."""
    at = len(_SIGNATURE) + 2
    while at + _ATTRIBUTE.size <= len(data):
        attribute, size = _ATTRIBUTE.unpack_from(data, at)
        at += _ATTRIBUTE.size
        value, at = data[at : at + size], at + size + 2
        yield from _properties(value) if attribute in _PROPERTY_LISTS else [(attribute, None, value)]
    if at > len(data) or data[at:].strip(b"\0\r\n"):
        raise EOFError


def _properties(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    at = 0

    def take(size: int) -> bytes:
        nonlocal at
        if size and at >= len(data):
            raise EOFError
        start, at = at, at + (size + 3) // 4 * 4
        return data[start : start + size]

    def number() -> int:
        return int.from_bytes(take(4), "little")

    for _ in range(number()):
        tag, kind = divmod(number(), 1 << 16)
        if tag >= _FIRST_NAMED_TAG:  # a set, and then a name or a number within it
            take(_GUID_BYTES)
            take(number() if number() else 4)
        several, kind = kind & _SEVERAL, kind & ~_SEVERAL
        if kind in _OF_STATED_LENGTH:
            for _ in range(number()):
                value = take(number())
                if tag < _FIRST_NAMED_TAG:
                    yield tag, kind, value
        elif kind in _FIXED_BYTES:
            take(_FIXED_BYTES[kind] * (number() if several else 1))
        else:
            raise ValueError("a property is of an unknown type")


TNEF = Format("winmail.dat file", lambda head, _: head.startswith(_SIGNATURE), _members, Access.MEMORY)
