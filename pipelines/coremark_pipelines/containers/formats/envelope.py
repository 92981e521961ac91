"""Signed envelopes (CMS, RFC 5652): .p7m files, and the body of mail that is signed with S/MIME."""

from __future__ import annotations

import re
from collections.abc import Iterator

from coremark_pipelines.containers.model import Access, Container, Format, Member, Unopened, encrypted, held

# A ContentInfo up to the last number of its type: 2 is signed, and 3 is encrypted.
_CONTENT_INFO = re.compile(rb"\x30.{1,5}?\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07([\x02\x03])", re.DOTALL)
_DATA_TYPE = bytes.fromhex("06092a864886f70d010701")  # stands just before the signed content
_OCTETS, _OPENING_TAGS = 0x04, (0xA0, 0x24)  # the content is one string of octets, or a list of them


def _members(container: Container) -> Iterator[Member]:
    data = container.file.read()
    if (info := _CONTENT_INFO.match(data)) and info[1] != b"\2":
        raise Unopened(encrypted("envelope", "decrypt it with the key of the person it was sent to"))
    at, pieces = data.index(_DATA_TYPE) + len(_DATA_TYPE), []
    while data[at] in _OPENING_TAGS:
        at = _value(data, at)[0]
    while at + 1 < len(data) and data[at] == _OCTETS:
        start, at = _value(data, at)
        pieces.append(data[start:at])
    if pieces:  # a signature for another file has none
        yield held(container.name.removesuffix(".p7m"), b"".join(pieces))


def _value(data: bytes, at: int) -> tuple[int, int]:
    """Return the start and the end of the value whose tag is at `at`. An unstated length counts as 0."""
    if (first := data[at + 1]) < 0x80:
        return at + 2, at + 2 + first
    start = at + 2 + first - 0x80
    return start, start + int.from_bytes(data[at + 2 : start], "big")


FORMAT = Format(
    "signed envelope", lambda head, _: _CONTENT_INFO.match(head), _members, Access.MEMORY, wrapper=True
)
