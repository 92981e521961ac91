"""TIFF pages whose strips are rows of samples, plain or compressed without loss."""

from __future__ import annotations

import lzma
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import imagecodecs
import numpy as np

from coremark_pipelines.documents.codecs.bits import pack_bilevel, pack_rows, unpack_bilevel, unpack_rows
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.faults import unsupported
from coremark_pipelines.documents.rate_control import MOST_GROWTH
from coremark_pipelines.documents.tiff.directory import Directory, TiffReader
from coremark_pipelines.documents.tiff.layout import CONVERT, Layout, Piece
from coremark_pipelines.documents.tiff.tags import Compression, Photometric, Tag

_Expand = Callable[[bytes, int], bytes | bytearray]  # to at most so many bytes, whatever the data claims
_Compress = Callable[[Any], bytes | bytearray]  # of (rows, bytes) uint8, which passes for a buffer

_DEFLATE: tuple[_Expand, _Compress] = (
    lambda data, size: zlib.decompressobj().decompress(data, size + 1),  # one more, to reach the checksum
    imagecodecs.deflate_encode,
)
_DEFLATE_HARD: _Compress = partial(imagecodecs.deflate_encode, level=12)  # slow, so only when needed
CODECS: dict[int, tuple[_Expand, _Compress]] = {
    Compression.NONE: (lambda data, size: data, np.ndarray.tobytes),
    Compression.LZW: (lambda data, size: imagecodecs.lzw_decode(data, out=size), imagecodecs.lzw_encode),
    Compression.DEFLATE: _DEFLATE,
    Compression.OLD_DEFLATE: _DEFLATE,
    Compression.PACKBITS: (
        lambda data, size: imagecodecs.packbits_decode(data),
        partial(imagecodecs.packbits_encode, axis=-1),  # a run may not cross the end of a row
    ),
    Compression.LZMA: (lambda data, size: lzma.LZMADecompressor().decompress(data, size), lzma.compress),
    Compression.ZSTD: (lambda data, size: imagecodecs.zstd_decode(data, out=size), imagecodecs.zstd_encode),
}
_STRIP_SAMPLES = 1 << 20  # compresses as well as one strip for the page, and keeps temporaries small
_DIFFERENCES = 2  # the predictor that stores each sample less its left neighbour


class LosslessPage:
    """Any page but a fax or a JPEG."""

    round_trip = None

    def __init__(self, layout: Layout, reader: TiffReader) -> None:
        self._layout, tags = layout, layout.directory
        if layout.photometric == Photometric.YCBCR and tags.numbers(Tag.SUBSAMPLING) != (1, 1):
            raise unsupported("a TIFF of subsampled YCbCr that is not JPEG", CONVERT)
        self._expand, self._compress = CODECS[layout.compression]
        self._stored = np.dtype(tags.order + "u2" if layout.bits == 16 else "u1")
        takes_predictor = layout.compression not in (Compression.NONE, Compression.PACKBITS)
        self._predicted = takes_predictor and layout.bits >= 8 and tags.number(Tag.PREDICTOR) == _DIFFERENCES
        shape = (layout.height, layout.width, layout.channels)
        self.samples: Samples = np.empty(shape[: 3 if layout.channels > 1 else 2], self._stored.type)
        self._source_bytes = 0
        for piece in layout.pieces(reader):
            self._source_bytes += len(piece.data)
            piece.paste(self._decode(piece), self.samples)

    def encode(self) -> tuple[Directory, list[bytes]]:
        """Return the tags and the strips of the samples as they now are."""
        layout = self._layout
        rows = min(max(_STRIP_SAMPLES // (layout.width * layout.channels), 1), layout.height)
        planes = np.moveaxis(self.samples, 2, 0) if layout.planar else [self.samples]
        bands = [plane[top : top + rows] for plane in planes for top in range(0, layout.height, rows)]
        strips = [self._encode(band, self._compress) for band in bands]
        if (
            CODECS[layout.compression] is _DEFLATE
            and sum(map(len, strips)) > MOST_GROWTH * self._source_bytes
        ):
            strips = [self._encode(band, _DEFLATE_HARD) for band in bands]
        return layout.in_strips(rows), strips

    def _decode(self, piece: Piece) -> Samples:
        bits, channels = self._layout.bits, 1 if self._layout.planar else self._layout.channels
        size = piece.height * -(-piece.width * channels * bits // 8)
        data = self._expand(piece.data, size)
        if len(data) < size:
            raise EOFError
        rows = np.frombuffer(data, np.uint8, size).reshape(piece.height, -1)
        if bits == 1:
            return unpack_bilevel(rows, piece.width, zero_is_white=self._layout.zero_is_white)
        if bits < 8:
            return unpack_rows(rows, bits, piece.width)
        samples: Samples = rows.view(self._stored).astype(self._stored.type, copy=False)
        samples = samples.reshape(piece.height, piece.width, channels) if channels > 1 else samples
        return np.asarray(imagecodecs.delta_decode(samples, axis=1)) if self._predicted else samples

    def _encode(self, samples: Samples, compress: _Compress) -> bytes:
        layout = self._layout
        if layout.bits == 1:
            rows = pack_bilevel(samples, zero_is_white=layout.zero_is_white)
        elif layout.bits < 8:
            rows = pack_rows(samples, layout.bits)
        else:
            if self._predicted:
                whole, samples = samples, samples.copy()
                np.subtract(whole[:, 1:], whole[:, :-1], out=samples[:, 1:])
            rows = np.ascontiguousarray(samples, self._stored).reshape(len(samples), -1).view(np.uint8)
        return layout.in_fill_order(bytes(compress(rows)))
