"""Bilevel TIFF pages in the CCITT codes."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from coremark_core.arrays import Grey
from coremark_core.bitmap import Bitmap
from coremark_pipelines.documents.codecs.group3 import Group3, decode_group3, encode_group3
from coremark_pipelines.documents.codecs.group4 import decode_group4, encode_group4
from coremark_pipelines.documents.tiff.coding import PageCoding
from coremark_pipelines.documents.tiff.directory import Directory
from coremark_pipelines.documents.tiff.layout import PageTags
from coremark_pipelines.documents.tiff.pieces import Piece, pieces_of
from coremark_pipelines.documents.tiff.tags import Compression, Tag

_TWO_DIMENSIONAL, _FILLED = 1, 4  # bits of the Group 3 options


class FaxCoding(PageCoding):
    """Group 3, Group 4 or bare runs. A copy is one strip, which is smallest and what fax software expects."""

    def __init__(self, layout: PageTags) -> None:
        super().__init__(layout)
        if not layout.bilevel:
            raise ValueError("fax compression of a page that is not black and white")
        self._white = 255 if layout.zero_is_white else 0
        options = layout.directory.number(Tag.GROUP3_OPTIONS)
        self._group3 = {
            int(Compression.FAX_RUNS): Group3(line_ends=False, filled=True),
            int(Compression.GROUP3): Group3(True, bool(options & _FILLED), bool(options & _TWO_DIMENSIONAL)),
        }.get(layout.compression)

    def decode(self, data: bytes, piece: Piece) -> Grey:
        return self._bitmap(data, piece).grey()

    def decode_strips(self, strips: Iterable[bytes]) -> Bitmap:
        """Return a whole page that is stored in strips, without unpacking it."""
        pieces = zip(strips, pieces_of(self.layout), strict=True)
        words = [self._bitmap(*each).words for each in pieces]
        return Bitmap(words[0] if len(words) == 1 else np.concatenate(words), self.layout.width)

    def _bitmap(self, data: bytes, piece: Piece) -> Bitmap:
        data, variant = self.layout.in_fill_order(data), self._group3
        if variant is None:
            return decode_group4(data, piece.width, piece.height, self._white)
        try:
            return decode_group3(data, piece.width, piece.height, variant, self._white)
        except EOFError:
            if not variant.line_ends or data.startswith(b"\0"):
                raise
        # Some writers omit the line ends. Every row must then be sound, so nothing is guessed.
        variant = variant._replace(line_ends=False, filled=False)
        return decode_group3(data, piece.width, piece.height, variant, self._white)

    def encode(self, samples: Grey | Bitmap) -> tuple[Directory, list[bytes]]:
        if self._group3:
            stream = encode_group3(samples, self._group3, self._white)
        else:
            stream = encode_group4(samples, self._white)
        return self.layout.in_strips(self.layout.height), [self.layout.in_fill_order(stream)]
