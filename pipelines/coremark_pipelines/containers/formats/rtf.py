"""Rich Text Format, which spells its pictures and embedded objects in hexadecimal."""

from __future__ import annotations

import binascii
import re
from collections.abc import Iterator

from coremark_pipelines.containers.budget import check_memory
from coremark_pipelines.containers.carving import carved
from coremark_pipelines.containers.formats import ole
from coremark_pipelines.containers.formats.text import ENCRYPTED_TEXT, PGP_ARMOUR
from coremark_pipelines.containers.model import Access, Container, Format, Member, Unopened, held

# A run of digits that follows a control word or a group, or the length of a run of plain bytes.
_DATA = re.compile(rb"(?:\\[a-z]++-?\d*+\s?|\})([0-9A-Fa-f\s]{200,}+)|\\bin(\d+) ")
_SIGNATURE = b"{\\rtf"
_OUTLOOKS = (b"LZFu", b"MELA")  # Outlook packs the body of a message ([MS-OXRTFCP])
_OBJECT_HEADER_BYTES = 256


def _members(container: Container) -> Iterator[Member]:
    text = container.file.read()
    if not text.startswith(_SIGNATURE):
        from compressed_rtf import decompress

        check_memory(int.from_bytes(text[4:8], "little"), container.opening.limits)
        text = decompress(text)
    for number, match in enumerate(_DATA.finditer(text), 1):
        if match[2]:
            data = text[match.end() : match.end() + int(match[2])]
        else:
            digits = match[1].translate(None, b" \t\r\n\v\f")
            data = binascii.a2b_hex(digits[: len(digits) // 2 * 2])
        if (start := data.find(ole.SIGNATURE, 0, _OBJECT_HEADER_BYTES)) >= 0:
            yield held(f"object {number}", data[start:], internal=True)
        else:
            yield from carved(data, f"object {number}/")
    if PGP_ARMOUR in text:
        raise Unopened(ENCRYPTED_TEXT)


FORMAT = Format(
    "RTF file",
    lambda head, _: head.startswith(_SIGNATURE) or head[8:12] in _OUTLOOKS,
    _members,
    Access.MEMORY,
)
