"""The JPEG of TIFF 6.0, which was withdrawn in 1995 but which scanners wrote for long after."""

from __future__ import annotations

import struct

from coremark_pipelines.documents.codecs.jpeg_segments import END, START, segment
from coremark_pipelines.documents.faults import unsupported
from coremark_pipelines.documents.tiff.directory import TiffReader, piece_places
from coremark_pipelines.documents.tiff.layout import CONVERT, Layout
from coremark_pipelines.documents.tiff.tags import Tag

OLD_JPEG_TAGS = range(512, 522)
_RESTART_INTERVAL, _QUANTISATION, _DC_TABLES, _AC_TABLES = 515, 519, 520, 521


def old_jpeg_stream(layout: Layout, reader: TiffReader) -> bytes:
    """Return the page as one ordinary JPEG stream."""
    tags = layout.directory
    places = piece_places(tags)
    start = tags.number(Tag.OLD_JPEG_OFFSET) or places[0][0]
    if reader.read(start, 2) == START:  # a whole stream, into which the strips point
        end = max([start + tags.number(Tag.OLD_JPEG_BYTES), *map(sum, places)])
        return reader.read_piece(start, end - start) + END
    if layout.planar or Tag.TILE_WIDTH in tags.entries:
        raise unsupported("old-style JPEG in tiles or planes", CONVERT)
    strips = [
        reader.read_piece(*place) + bytes([0xFF, 0xD0 + index % 8]) for index, place in enumerate(places)
    ]
    return START + _header(layout, reader, len(strips)) + b"".join(strips)[:-2] + END


def _header(layout: Layout, reader: TiffReader, strips: int) -> bytes:
    """Return the marker segments that the tags stand for."""
    tags, channels, parts = layout.directory, range(layout.channels), []
    across, down = (tags.numbers(Tag.SUBSAMPLING) or (2, 2)) if layout.channels == 3 else (1, 1)
    for channel in channels:
        parts.append(segment(0xDB, bytes([channel]) + reader.read(tags.numbers(_QUANTISATION)[channel], 64)))
        for kind, tag in enumerate((_DC_TABLES, _AC_TABLES)):
            at = tags.numbers(tag)[channel]
            table = reader.read(at, 16 + sum(reader.read(at, 16)))
            parts.append(segment(0xC4, bytes([kind << 4 | channel]) + table))
    interval = tags.number(_RESTART_INTERVAL)
    if strips > 1:  # each strip restarts
        interval = -(-layout.width // (8 * across)) * (tags.number(Tag.STRIP_ROWS) // (8 * down))
    frame = struct.pack(">BHHB", 8, layout.height, layout.width, layout.channels)
    frame += b"".join(bytes([c + 1, 0x11 if c else across << 4 | down, c]) for c in channels)
    scan = bytes([layout.channels]) + b"".join(bytes([c + 1, c * 0x11]) for c in channels) + b"\0\x3f\0"
    return b"".join(
        [*parts, segment(0xDD, struct.pack(">H", interval)), segment(0xC0, frame), segment(0xDA, scan)]
    )
