"""TIFF pages whose strips are JPEG streams."""

from __future__ import annotations

import numpy as np

from coremark_pipelines.documents.codecs.jpeg import JpegCoding, decode_stream
from coremark_pipelines.documents.codecs.jpeg_segments import END, NO_TRANSFORM, START
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.faults import unsupported
from coremark_pipelines.documents.tiff.directory import Directory, TiffReader
from coremark_pipelines.documents.tiff.layout import CONVERT, Layout, Piece
from coremark_pipelines.documents.tiff.old_jpeg import OLD_JPEG_TAGS, old_jpeg_stream
from coremark_pipelines.documents.tiff.tags import Compression, Photometric, Tag
from coremark_pipelines.options import Limits

_TALLEST_STRIP = 65488  # rows: libjpeg's limit, in whole blocks


class JpegPage:
    """A copy keeps the source's quantisation and block grid. Old-style JPEG becomes the current style."""

    def __init__(self, layout: Layout, reader: TiffReader) -> None:
        if layout.bits != 8 or layout.channels not in (1, 3, 4):
            raise unsupported(f"a JPEG TIFF with {layout.channels} channels of {layout.bits} bits", CONVERT)
        self._layout, entries = layout, layout.directory.entries
        tables = entries[Tag.JPEG_TABLES].data if Tag.JPEG_TABLES in entries else START
        if layout.compression == Compression.OLD_JPEG:
            pieces = iter([Piece(old_jpeg_stream(layout, reader), 0, 0, layout.height, layout.width, None)])
            if layout.channels == 3:  # whatever the tag says, as libtiff finds too
                layout.photometric = Photometric.YCBCR
        else:
            pieces = layout.pieces(reader)
        shape = (layout.height, layout.width, 4)
        self.samples: Samples = np.empty(shape[: 3 if layout.channels > 1 else 2], np.uint8)
        for piece in pieces:
            stream = tables.removesuffix(END) + piece.data.removeprefix(START)
            if (piece.top, piece.left, piece.plane or 0) == (0, 0, 0):
                self._coding = JpegCoding.of(stream)
            decoded = decode_stream(stream, Limits(4 * (piece.height + 16) * (piece.width + 16)))
            if decoded.ndim == 3 and layout.channels == 4:
                np.invert(decoded, out=decoded)  # only JPEG files store their inks inverted
            if decoded.shape == self.samples.shape:
                self.samples = decoded
            else:
                piece.paste(decoded, self.samples)
        self.round_trip = self._coding.round_trip

    def encode(self) -> tuple[Directory, list[bytes]]:
        """Return the tags and the strips of the samples as they now are."""
        layout, rows = self._layout, min(self._layout.height, _TALLEST_STRIP)
        tags = layout.in_strips(rows).without(Tag.JPEG_TABLES, Tag.PLANAR, *OLD_JPEG_TAGS)
        tags = tags.with_numbers(Tag.COMPRESSION, [Compression.JPEG])
        tags = tags.with_numbers(Tag.PHOTOMETRIC, [layout.photometric])
        if layout.photometric == Photometric.YCBCR:
            tags = tags.with_numbers(Tag.SUBSAMPLING, self._coding.sampling)
        header = NO_TRANSFORM if layout.photometric == Photometric.RGB else b""
        bands = (self.samples[top : top + rows] for top in range(0, layout.height, rows))
        inverted = layout.channels == 4
        return tags, [
            self._coding.encode(~band if inverted else band, layout.channels, header) for band in bands
        ]
