"""winmail.dat (TNEF), in which Outlook packs the attachments of a message in rich text."""

from __future__ import annotations

import struct
from collections.abc import Iterator

from coremark_pipelines.containers.carving import carved
from coremark_pipelines.containers.model import Access, Container, Format, Member, held

_SIGNATURE = b"\x78\x9f\x3e\x22"
_ATTRIBUTE = struct.Struct("<xHxxI")  # its level, name, type and length; a checksum follows the value
_ATTACH_TITLE, _ATTACH_DATA, _ATTACH_PROPERTIES, _ATTACH_RENDERING = 0x8010, 0x800F, 0x9005, 0x9002


def _members(container: Container) -> Iterator[Member]:
    data, at, name = container.file.read(), len(_SIGNATURE) + 2, ""
    while at + _ATTRIBUTE.size <= len(data):
        attribute, size = _ATTRIBUTE.unpack_from(data, at)
        at += _ATTRIBUTE.size
        value, at = data[at : at + size], at + size + 2
        if attribute == _ATTACH_RENDERING:  # each attachment begins with it
            name = ""
        elif attribute == _ATTACH_TITLE:
            name = value.partition(b"\0")[0].decode("cp1252", "replace")
        elif attribute == _ATTACH_DATA:
            yield held(name or "attachment", value)
        elif attribute == _ATTACH_PROPERTIES:  # a forwarded message or a pasted picture lies among them
            if (start := value.find(_SIGNATURE)) >= 0:
                yield held(name or "forwarded", value[start:], internal=True)
            else:
                yield from carved(value, f"{name or 'attachment'}/")
    if at > len(data):
        raise EOFError


FORMAT = Format("winmail.dat file", lambda head, _: head.startswith(_SIGNATURE), _members, Access.MEMORY)
