"""Find pictures by their signatures, in formats that store them unchanged among records of their own."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator

from coremark_pipelines.containers.members import Member, held

_START = re.compile(
    rb"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
    rb"|\xff\xd8\xff[\xc0\xc4\xdb\xe0-\xef\xfe]"
    # A bitmap's header: its size, a width and a height under 65,536, one plane, the depth, the coding.
    rb"|[\x28\x6c\x7c]\0\0\0..\0\0..(?:\0\0|\xff\xff)\x01\0[\x01\x04\x08\x10\x18\x20]\0[\0-\x03]\0\0\0",
    re.DOTALL,
)
_JPEG_MARKER = re.compile(rb"\xff[^\0\xd0-\xd7\xff]")
_SCAN, _END = 0xDA, 0xD9
_BITMAP = struct.Struct("<Iii2xHII8xI")  # header size, width, height, depth, coding, bytes, colours
_RUN_LENGTHS, _BITFIELDS = (1, 2), 3


def carved(data: bytes, folder: str = "") -> Iterator[Member]:
    """Yield the PNG, JPEG and bitmap pictures in `data`, numbered from 1. The last may be cut short."""
    at = number = 0
    while match := _START.search(data, at):
        start, header = match.start(), b""
        if data[start] == 0x89:
            extension, end = "png", _png_end(data, start)
        elif data[start] == 0xFF:
            extension, end = "jpg", _jpeg_end(data, start)
        else:
            extension, (header, end) = "bmp", _bitmap(data, start)
        at = max(end, start + 1)
        if end:
            number += 1
            yield held(f"{folder}picture {number}.{extension}", header + data[start:end])


def _png_end(data: bytes, start: int) -> int:
    at = start + 8
    while (name := data[at + 4 : at + 8]).isalpha():
        at += 12 + int.from_bytes(data[at : at + 4], "big")
        if name == b"IEND":
            break
    return at


def _jpeg_end(data: bytes, start: int) -> int:
    """Return 0 if the signature is there by chance. A thumbnail's end marker is skipped with its segment."""
    at, scanning = start + 2, False
    while marker := (_JPEG_MARKER.search if scanning else _JPEG_MARKER.match)(data, at):
        at = marker.end()
        if data[at - 1] == _END:
            return at if scanning else 0
        scanning |= data[at - 1] == _SCAN
        at += int.from_bytes(data[at : at + 2], "big")
    return len(data) if scanning else 0


def _bitmap(data: bytes, start: int) -> tuple[bytes, int]:
    """Return the file header that a stored bitmap lacks, and its end, or 0 if it is none."""
    if start + _BITMAP.size > len(data):
        return b"", 0
    header_size, width, height, depth, compression, coded, colours = _BITMAP.unpack_from(data, start)
    table = (colours or (1 << depth if depth <= 8 else 0)) + 3 * (
        compression == _BITFIELDS and header_size == 40
    )
    offset = header_size + 4 * table
    size = offset + (coded if compression in _RUN_LENGTHS else (width * depth + 31) // 32 * 4 * abs(height))
    if not width * height or start + size > len(data):
        return b"", 0
    return struct.pack("<2sI4xI", b"BM", 14 + size, 14 + offset), start + size
