"""TIFF pages whose strips are JPEG streams (TIFF Technical Note 2)."""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np

from coremark_pipelines.documents.codecs.jpeg import JpegCoding, decode_stream
from coremark_pipelines.documents.codecs.jpeg_segments import (
    ADOBE,
    DQT,
    END,
    JFIF,
    NO_TRANSFORM,
    START,
    FrameHeader,
    header_segments,
    read_frame,
    segment,
)
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.faults import unsupported
from coremark_pipelines.documents.tiff.coding import PageCoding
from coremark_pipelines.documents.tiff.directory import Directory
from coremark_pipelines.documents.tiff.layout import CONVERT, PageTags
from coremark_pipelines.documents.tiff.lossless import LosslessCoding
from coremark_pipelines.documents.tiff.pieces import Piece, strips_of
from coremark_pipelines.documents.tiff.tags import Compression, Photometric, Tag
from coremark_pipelines.options import Limits

_LONGEST_SIDE = 65472  # pixels: libjpeg's limit, in whole blocks of any subsampling
_WIDEST_BLOCK = 32  # pixels; some writers give a stream's width in whole blocks
_CHECKED = Limits(max_pixels=sys.maxsize)  # a stream is held to the size of its piece instead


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
