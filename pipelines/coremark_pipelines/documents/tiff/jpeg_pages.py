"""TIFF pages whose strips are JPEG streams (TIFF Technical Note 2), or are in the old style.

That is the JPEG of TIFF 6.0, section 22, which was withdrawn in 1995 but which scanners wrote for long after.
Writers read that section in many ways. The tables are in tags, or in a JPEG header that a tag points at,
or at the start of the first strip. The strips are bare coded data, or all lie inside one whole stream.
"""

from __future__ import annotations

import io
import struct
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np

from coremark_core.arrays import Ints
from coremark_pipelines.documents.codecs.jpeg import JpegCoding, decode_stream
from coremark_pipelines.documents.codecs.jpeg_segments import (
    ADOBE,
    COMMENT,
    DHT,
    DQT,
    DRI,
    END,
    FRAME_MARKERS,
    JFIF,
    NO_TRANSFORM,
    RESTART,
    SOS,
    START,
    FrameHeader,
    Structure,
    header_segments,
    read_frame,
    read_segments,
    segment,
)
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.refusals import unsupported
from coremark_pipelines.documents.tiff.directory import (
    Compression,
    Directory,
    Photometric,
    Tag,
    TiffReader,
    stated_places,
)
from coremark_pipelines.documents.tiff.lossless_pages import LosslessCoding
from coremark_pipelines.documents.tiff.page_tags import CONVERT, PageTags
from coremark_pipelines.documents.tiff.pieces import PageCoding, Piece, pieces_of, read_pieces, strips_of
from coremark_pipelines.options import Limits

_LONGEST_SIDE = 65472  # pixels: libjpeg's limit, in whole blocks of any subsampling
_WIDEST_BLOCK = 32  # pixels; some writers give a stream's width in whole blocks
_CHECKED = Limits(max_pixels=sys.maxsize)  # a stream is held to the size of its piece instead

Segments = list[tuple[int, bytes]]  # each marker with its body

_OLD_TAGS = range(512, 522)
_RESTART_INTERVAL, _QUANTISATION, _DC_TABLES, _AC_TABLES = 515, 519, 520, 521
_BASELINE = 0xC0
_HEADER_MARKERS = frozenset({DQT, DHT, DRI, SOS, COMMENT, *FRAME_MARKERS, *range(JFIF, 0xF0)})
_LONGEST_HEADER = 1 << 16  # bytes


class JpegPageCoding(PageCoding):
    """JPEG compression. A copy keeps the source's planes, quantisation and block grid."""

    def __init__(self, layout: PageTags) -> None:
        super().__init__(layout)
        self._components = layout.channels // layout.planes  # of each stream
        if layout.bits != 8 or self._components > 4 or self.colours.palette is not None:
            raise unsupported("a JPEG TIFF with a palette, over 4 channels or other than 8 bits", CONVERT)
        tables = layout.directory.entries.get(Tag.JPEG_TABLES)
        self._tables = tables.data.removesuffix(END) if tables else START
        self._codings: dict[int | None, JpegCoding] = {}  # by plane
        self._seen: set[tuple[int | None, bytes]] = set()  # planes with their quantisation tables
        self._header, self._source_bytes = b"", 0
        self._as_jpeg = self._components != 2 and layout.width <= _LONGEST_SIDE  # or Pillow cannot write it
        if not self._as_jpeg:
            self.change = "lossless Deflate instead of JPEG compression"

    def decode(self, data: bytes, piece: Piece) -> Samples:
        stream = self._tables + data.removeprefix(START)
        frame = read_frame(stream)
        if len(frame.sampling) != self._components or frame.width > 2 * piece.width + _WIDEST_BLOCK:
            raise ValueError("a JPEG stream that does not fit its strip")
        decoded = decode_stream(stream, _CHECKED, piece.height)
        self._source_bytes += len(data)
        if self._as_jpeg:
            self._note_settings(stream, frame, piece.plane)
        return np.invert(decoded, out=decoded) if self._components == 4 else decoded

    def encode(self, samples: Samples) -> tuple[Directory, list[bytes]]:
        layout, rows = self.layout, min(self.layout.height, _LONGEST_SIDE)
        tags = layout.in_strips(rows).without(Tag.JPEG_TABLES)
        if layout.photometric == Photometric.YCBCR and self._components >= 3:
            tags = tags.with_numbers(
                Tag.SUBSAMPLING, self._codings[None].sampling if self._as_jpeg else (1, 1)
            )
        if not self._as_jpeg:
            tags = tags.without(Tag.FILL_ORDER, Tag.PREDICTOR).with_numbers(
                Tag.COMPRESSION, [Compression.DEFLATE]
            )
            return LosslessCoding(PageTags(tags)).encode(
                samples[..., : layout.channels] if samples.ndim == 3 else samples
            )
        strips = []
        for plane, band in strips_of(layout, samples, rows):
            coding = self._codings[plane].suited_to(self._source_bytes, layout.width * layout.height)
            band = ~band if self._components == 4 else np.ascontiguousarray(band)
            strips.append(coding.encode(band, self._components, self._header))
        return tags, strips

    def _note_settings(self, stream: bytes, frame: FrameHeader, plane: int | None) -> None:
        """Keep the finest settings that any piece of a plane has, so that a copy loses nothing."""
        segments = list(header_segments(stream))
        tables = b"".join(body for marker, body in segments if marker == DQT)
        if (plane, tables) in self._seen:
            return
        if not self._seen:
            self._header = _colour_segments(segments)
            if self.colours.space == "rgb" and self._components == 3:
                self._settle_colours(frame)
        self._seen.add((plane, tables))
        coding = replace(JpegCoding.of(stream), progressive=False)  # TIFF does not allow it
        known = self._codings.get(plane, coding)
        self._codings[plane] = coding = min(known, coding, key=lambda each: sum(each.tables[0]))
        if not plane:
            self.round_trip, self.change = coding.round_trip, coding.change

    def _settle_colours(self, frame: FrameHeader) -> None:
        """Some writers tag a page as RGB, though its streams are in YCbCr like any JPEG file."""
        if len(set(frame.sampling)) > 1 or b"JFIF" in self._header:
            self.colours = replace(self.colours, space="grey")
        elif not self._header:
            self._header = NO_TRANSFORM


def _colour_segments(segments: list[tuple[int, bytes]]) -> bytes:
    """Return the segments that name a colour space. Readers differ on whether these or the tags count."""
    return b"".join(
        segment(marker, body[:12] + (b"\0\0" if marker == JFIF else b""))  # without JFIF's thumbnail
        for marker, body in segments
        if (marker, body[:4]) in ((JFIF, b"JFIF"), (ADOBE, b"Adob"))
    )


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
