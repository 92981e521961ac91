"""The JPEG of TIFF 6.0, section 22, which was withdrawn in 1995 but which scanners wrote for long after.

Writers read that section in many ways. The tables are in tags, or in a JPEG header that a tag points at,
or at the start of the first strip. The strips are bare coded data, or all lie inside one whole stream.
"""

from __future__ import annotations

import io
import struct
from contextlib import suppress

from coremark_core.arrays import Ints
from coremark_pipelines.documents.codecs.jpeg_segments import (
    COMMENT,
    DHT,
    DQT,
    DRI,
    END,
    FRAME_MARKERS,
    JFIF,
    RESTART,
    SOS,
    START,
    Structure,
    read_frame,
    read_segments,
    segment,
)
from coremark_pipelines.documents.tiff.directory import Directory, TiffReader, stated_places
from coremark_pipelines.documents.tiff.layout import PageTags
from coremark_pipelines.documents.tiff.pieces import Piece, pieces_of, read_pieces
from coremark_pipelines.documents.tiff.tags import Compression, Photometric, Tag

Segments = list[tuple[int, bytes]]  # each marker with its body

_OLD_TAGS = range(512, 522)
_RESTART_INTERVAL, _QUANTISATION, _DC_TABLES, _AC_TABLES = 515, 519, 520, 521
_BASELINE = 0xC0
_HEADER_MARKERS = frozenset({DQT, DHT, DRI, SOS, COMMENT, *FRAME_MARKERS, *range(JFIF, 0xF0)})
_LONGEST_HEADER = 1 << 16  # bytes


def in_current_style(tags: Directory, reader: TiffReader, starts: Ints) -> tuple[PageTags, list[bytes]]:
    """Return the page with the same coded data as whole JPEG streams. See `read_pieces` for `starts`."""
    tags = tags.with_numbers(Tag.BITS, tags.numbers(Tag.BITS) or [8])
    start = tags.size(Tag.OLD_JPEG_OFFSET)
    if not 0 < start < reader.size - 1 or reader.read(start, 2) != START:
        start = next(iter(stated_places(tags)), (0, 0))[0]
    header = reader.read(start, min(_LONGEST_HEADER, reader.size - start))
    header = header if header.startswith(START) else b""
    if header and Tag.CHANNELS not in tags.entries:
        tags = tags.with_numbers(Tag.CHANNELS, [len(read_frame(header).sampling)])
    if tags.number(Tag.CHANNELS) == 3:  # whatever the tag says, as libtiff finds too
        tags = tags.with_numbers(Tag.PHOTOMETRIC, [Photometric.YCBCR])
    layout = PageTags(tags)
    if header and (whole := _whole_stream(layout, reader, start)):
        tags, streams = layout.in_strips(layout.height).without(Tag.PLANAR), [whole]
    else:
        shared = _split_header(header)[0] if header else _tagged_segments(layout, reader)
        coded = zip(pieces_of(layout), read_pieces(layout, reader, starts), strict=True)
        streams = [_stream(shared, data, piece) for piece, data in coded]
    if layout.channels == 3 and len(sampling := read_frame(streams[0]).sampling) == 3:
        tags = tags.with_numbers(Tag.SUBSAMPLING, sampling[0])
    tags = tags.without(*_OLD_TAGS, Tag.JPEG_TABLES).with_numbers(Tag.COMPRESSION, [Compression.JPEG])
    return PageTags(tags), streams


def _whole_stream(layout: PageTags, reader: TiffReader, start: int) -> bytes | None:
    """Return the stream at `start` if it holds the whole page, and the strips only point into it."""
    places = stated_places(layout.directory)
    stated_end = start + layout.directory.size(Tag.OLD_JPEG_BYTES)
    end = max([stated_end, *(offset + (size or reader.size) for offset, size in places)])
    stream = reader.read(start, min(end, reader.size) - start)
    with suppress(EOFError, ValueError):
        structure = Structure.of(stream)
        structure.check_scans(stream)
        first, last = structure.scans[0], structure.scans[-1]
        follows_header = start <= places[0][0] <= start + first.start if places else True
        # Strips that each begin afresh cannot be read as one scan, unless restart markers part them.
        in_one = follows_header and (len(places) <= 1 or first.restart_interval)
        covers = structure.frame.width >= layout.width and not 0 < structure.frame.height < layout.height
        if covers and (in_one or stated_end >= start + last.end > start + first.start):
            file = io.BytesIO(stream)  # the header and the strips may lie some bytes apart
            header = [segment(*each) for each in read_segments(file)]
            return b"".join([START, *header, stream[file.tell() - 2 : last.end], END])
    return None


def _split_header(data: bytes) -> tuple[Segments, bytes]:
    """Return the segments that the data begins with, if any, and what follows them."""
    segments, at = [], len(START) if data.startswith(START) else 0
    while data[at : at + 1] == b"\xff" and data[at + 1 : at + 2] and data[at + 1] in _HEADER_MARKERS:
        marker, end = data[at + 1], at + 2 + int.from_bytes(data[at + 2 : at + 4], "big")
        segments.append((marker, data[at + 4 : end]))
        at = end
        if marker == SOS:
            break
    return segments, data[at:]


def _tagged_segments(layout: PageTags, reader: TiffReader) -> Segments:
    """Return the marker segments that the tags stand for."""
    tags, segments = layout.directory, []
    tables = [tags.sizes(tag) for tag in (_QUANTISATION, _DC_TABLES, _AC_TABLES)]
    if not all(tables) or layout.channels > 4:
        raise ValueError("old-style JPEG without its tables")
    frame = struct.pack(">B4xB", 8, layout.channels)
    for channel in range(layout.channels):
        quantisation, *huffman = (offsets[min(channel, len(offsets) - 1)] for offsets in tables)
        segments.append((DQT, bytes([channel]) + reader.read(quantisation, 64)))
        for kind, at in enumerate(huffman):
            segments.append(
                (DHT, bytes([kind << 4 | channel]) + reader.read(at, 16 + sum(reader.read(at, 16))))
            )
        across, down = (1, 1) if channel else layout.subsampling
        frame += bytes([channel + 1, across << 4 | down, channel])
    scan = bytes(
        [layout.channels, *(byte for c in range(layout.channels) for byte in (c + 1, 0x11 * c)), 0, 63, 0]
    )
    interval = struct.pack(">H", tags.size(_RESTART_INTERVAL))
    return [*segments, (DRI, interval), (_BASELINE, frame), (SOS, scan)]


def _stream(shared: Segments, data: bytes, piece: Piece) -> bytes:
    """Return one piece as a whole stream, from the page's segments and whatever header it has itself."""
    own, data = _split_header(data)
    segments = [(marker, body) for marker, body in shared + own if marker in (DQT, DHT, DRI)]
    frames = [(marker, body) for marker, body in shared + own if marker in FRAME_MARKERS]
    if not frames:
        raise ValueError("old-style JPEG without its frame header")
    marker, frame = frames[-1]
    components = [frame[at : at + 3] for at in range(6, len(frame), 3)]
    # Without a scan header, the first component has the first tables and the others have the second.
    scan = dict(shared + own).get(SOS, b"")[1:-3] or bytes(
        byte for index, component in enumerate(components) for byte in (component[0], 0x11 * bool(index))
    )
    if piece.plane is not None and len(components) > 1:
        name, _, table = components[piece.plane]
        tables = dict(zip(scan[::2], scan[1::2], strict=True)).get(name, 0x11)
        components, scan = [bytes([name, 0x11, table])], bytes([name, tables])
    frame = frame[:1] + struct.pack(">HHB", piece.height, piece.width, len(components)) + b"".join(components)
    segments += [(marker, frame), (SOS, bytes([len(scan) // 2]) + scan + b"\0\x3f\0")]
    return b"".join([START, *(segment(*each) for each in segments), _renumbered(data), END])


def _renumbered(data: bytes) -> bytes:
    """Return coded data that was cut from a longer scan, with its restart markers counted from 0."""
    intervals = filter(None, RESTART.split(data.partition(END)[0]))
    return b"".join(interval + bytes([0xFF, 0xD0 + index % 8]) for index, interval in enumerate(intervals))[
        :-2
    ]
