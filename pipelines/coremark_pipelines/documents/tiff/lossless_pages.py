"""TIFF pages that are stored without loss: as rows of samples, plain or compressed, or in the fax codes."""

from __future__ import annotations

import lzma
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from math import prod
from typing import Any

import imagecodecs
import numpy as np

from coremark_core.arrays import Grey
from coremark_core.bitmap import Bitmap
from coremark_pipelines.documents.codecs.bits import pack_bilevel, pack_rows, unpack_bilevel, unpack_rows
from coremark_pipelines.documents.codecs.group3 import Group3, decode_group3, encode_group3
from coremark_pipelines.documents.codecs.group4 import decode_group4, encode_group4
from coremark_pipelines.documents.codecs.run_lengths import decode_packbits
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.rate_control import MOST_GROWTH
from coremark_pipelines.documents.refusals import unsupported
from coremark_pipelines.documents.tiff.directory import Compression, Directory, Tag
from coremark_pipelines.documents.tiff.page_tags import CONVERT, PageTags
from coremark_pipelines.documents.tiff.pieces import (
    PageCoding,
    Piece,
    from_units,
    pieces_of,
    strips_of,
    to_units,
    units_shape,
)

_Expand = Callable[[bytes, int], bytes | bytearray]  # to at most so many bytes, whatever the data claims
_Compress = Callable[[Any], bytes | bytearray]  # of (rows, bytes) uint8, which passes for a buffer

_LZMA_MEMORY = 1 << 27  # bytes; its header asks for a dictionary, and the strongest preset needs half this

_TWO_DIMENSIONAL, _FILLED = 1, 4  # bits of the Group 3 options


def _inflate(data: bytes, size: int) -> bytes | bytearray:
    try:
        return imagecodecs.deflate_decode(data, out=size)
    except imagecodecs.DeflateError:  # zlib is slower, but takes a strip that is too long, and says more
        return zlib.decompressobj().decompress(data, size + 1)  # one more, to reach the checksum


_DEFLATE: tuple[_Expand, _Compress] = _inflate, partial(imagecodecs.deflate_encode, level=1)
# Each level takes several times as long as the one before, so it is used only past this growth of a copy.
_HARDER_DEFLATE = ((6, 1.1), (12, MOST_GROWTH))
CODECS: dict[int, tuple[_Expand, _Compress]] = {
    Compression.NONE: (lambda data, size: data, np.ndarray.tobytes),
    Compression.LZW: (lambda data, size: imagecodecs.lzw_decode(data, out=size), imagecodecs.lzw_encode),
    Compression.DEFLATE: _DEFLATE,
    Compression.OLD_DEFLATE: _DEFLATE,
    # A run may not cross the end of a row.
    Compression.PACKBITS: (decode_packbits, partial(imagecodecs.packbits_encode, axis=-1)),
    Compression.LZMA: (
        lambda data, size: lzma.LZMADecompressor(memlimit=_LZMA_MEMORY).decompress(data, size),
        partial(lzma.compress, check=lzma.CHECK_NONE),
    ),
    Compression.ZSTD: (lambda data, size: imagecodecs.zstd_decode(data, out=size), imagecodecs.zstd_encode),
}
_STRIP_SAMPLES = 1 << 20  # compresses as well as one strip for the page, and keeps temporaries small
_BLOCK_ROWS = 4  # a strip holds whole blocks of subsampled chroma
_NO_PREDICTOR, _DIFFERENCES = 1, 2  # the second stores each sample less its left neighbour


class LosslessCoding(PageCoding):
    """The compression of any page but a fax or a JPEG."""

    def __init__(self, layout: PageTags) -> None:
        super().__init__(layout)
        self._expand, self._compress = CODECS[layout.compression]
        self._stored = np.dtype(layout.directory.order + "u2" if layout.bits == 16 else "u1")
        self._subsampling = (1, 1) if layout.planar else layout.subsampling
        self._source_bytes = 0
        predictor = layout.directory.number(Tag.PREDICTOR)
        # With these two, only tifffile writes a predictor. From anyone else the tag is a leftover.
        software = layout.directory.entries.get(Tag.SOFTWARE)
        by_tifffile = software is not None and software.data.startswith(b"tifffile")
        if layout.compression in (Compression.NONE, Compression.PACKBITS) and not by_tifffile:
            predictor = _NO_PREDICTOR
        if predictor > _DIFFERENCES:
            raise unsupported(f"a TIFF with predictor {predictor}", CONVERT)
        self._predicted = predictor == _DIFFERENCES and layout.bits in (8, 16)
        if self._subsampling != (1, 1) and (self._predicted or (layout.channels, layout.bits) != (3, 8)):
            raise unsupported("a TIFF of subsampled YCbCr with a predictor, alpha or over 8 bits", CONVERT)

    def decode(self, data: bytes, piece: Piece) -> Samples:
        layout, first = self.layout, not self._source_bytes
        self._source_bytes += len(data)
        # The last strip may have been filled up to the height of the others.
        row_bytes = layout.row_bytes(piece.width)
        most = (layout.piece_height + _BLOCK_ROWS) * (row_bytes + 3 * _BLOCK_ROWS)
        flat = np.frombuffer(self._expand(layout.in_fill_order(data), most), np.uint8)
        if (
            first
            and len(flat) == piece.height * row_bytes
            and Tag.SUBSAMPLING not in layout.directory.entries
        ):
            self._subsampling = (1, 1)  # the writer did not know that 2 by 2 is the default
        subsampled = self._subsampling != (1, 1)
        shape = (
            units_shape(piece.height, piece.width, self._subsampling)
            if subsampled
            else (piece.height, row_bytes)
        )
        if len(flat) < prod(shape):
            raise EOFError
        rows = flat[: prod(shape)].reshape(shape)
        return from_units(rows, self._subsampling) if subsampled else self._unpack(rows, piece.width)

    def encode(self, samples: Samples) -> tuple[Directory, list[bytes]]:
        layout = self.layout
        blocks = max(_STRIP_SAMPLES // (layout.width * layout.channels * _BLOCK_ROWS), 1)
        rows = min(blocks * _BLOCK_ROWS, layout.height)

        def compressed(compress: _Compress) -> list[bytes]:
            bands = (self._pack(band) for _, band in strips_of(layout, samples, rows))
            return [layout.in_fill_order(bytes(compress(band))) for band in bands]

        strips = compressed(self._compress)
        for level, growth in _HARDER_DEFLATE if CODECS[layout.compression] is _DEFLATE else ():
            if sum(map(len, strips)) > growth * self._source_bytes > 0:
                strips = compressed(partial(imagecodecs.deflate_encode, level=level))
        return layout.in_strips(rows), strips

    def _unpack(self, rows: Samples, width: int) -> Samples:
        layout, channels = self.layout, self.layout.channels // self.layout.planes
        if layout.bilevel:
            return unpack_bilevel(rows, width, zero_is_white=layout.zero_is_white)
        if layout.bits % 8:
            samples = unpack_rows(rows, layout.bits, width * channels)
        else:
            samples = rows.view(self._stored).astype(self._stored.type, copy=False)
        samples = samples.reshape(len(rows), width, channels) if channels > 1 else samples
        return np.asarray(imagecodecs.delta_decode(samples, axis=1)) if self._predicted else samples

    def _pack(self, samples: Samples) -> Samples:
        layout = self.layout
        if layout.bilevel:
            return pack_bilevel(samples, zero_is_white=layout.zero_is_white)
        if self._subsampling != (1, 1):
            samples = to_units(samples, self._subsampling)
        if self._predicted:
            whole, samples = samples, samples.copy()
            np.subtract(whole[:, 1:], whole[:, :-1], out=samples[:, 1:])
        if layout.bits % 8:
            return pack_rows(samples.reshape(len(samples), -1), layout.bits)
        return np.ascontiguousarray(samples, self._stored).reshape(len(samples), -1).view(np.uint8)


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
