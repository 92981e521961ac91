"""Bilevel TIFF pages in the CCITT codes."""

from __future__ import annotations

import numpy as np

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.group3 import Group3, decode_group3, encode_group3
from coremark_pipelines.documents.codecs.group4 import decode_group4, encode_group4
from coremark_pipelines.documents.tiff.directory import Directory, TiffReader
from coremark_pipelines.documents.tiff.layout import Layout, Piece
from coremark_pipelines.documents.tiff.tags import Compression, Tag

_TWO_DIMENSIONAL, _FILLED = 1, 4  # bits of the Group 3 options


class FaxPage:
    """A copy is one strip, which is the smallest and what fax software expects."""

    round_trip = None

    def __init__(self, layout: Layout, reader: TiffReader) -> None:
        if layout.bits != 1:
            raise ValueError(f"fax compression of {layout.bits}-bit samples")
        self._layout, self._white = layout, 255 if layout.zero_is_white else 0
        options = layout.directory.number(Tag.GROUP3_OPTIONS)
        self._group3 = {
            int(Compression.FAX_RUNS): Group3(line_ends=False, filled=True),
            int(Compression.GROUP3): Group3(True, bool(options & _FILLED), bool(options & _TWO_DIMENSIONAL)),
        }.get(layout.compression)
        self.samples: Grey = np.empty((layout.height, layout.width), np.uint8)
        for piece in layout.pieces(reader):
            if (piece.height, piece.width) == self.samples.shape:
                self.samples = self._decode(piece)
            else:
                piece.paste(self._decode(piece), self.samples)

    def encode(self) -> tuple[Directory, list[bytes]]:
        """Return the tags and the strip of the samples as they now are."""
        if self._group3:
            stream = encode_group3(self.samples, self._group3, self._white)
        else:
            stream = encode_group4(self.samples, self._white)
        return self._layout.in_strips(self._layout.height), [self._layout.in_fill_order(stream)]

    def _decode(self, piece: Piece) -> Grey:
        if self._group3:
            return decode_group3(piece.data, piece.width, piece.height, self._group3, self._white)
        return decode_group4(piece.data, piece.width, piece.height, self._white)
