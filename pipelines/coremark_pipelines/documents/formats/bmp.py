"""Windows and OS/2 bitmaps. A copy is the source's own headers and palette around new rows."""

from __future__ import annotations

import struct
from collections.abc import Callable

import numpy as np

from coremark_pipelines.documents.codecs.bits import pack_rows, unpack_rows
from coremark_pipelines.documents.codecs.run_lengths import decode_bmp_runs, encode_bmp_runs
from coremark_pipelines.documents.colours import Colours, Samples, palette_colours
from coremark_pipelines.documents.orientation import METRES_AN_INCH, Geometry
from coremark_pipelines.documents.raster import ImageDocument, Raster
from coremark_pipelines.documents.refusals import check_pixels, unsupported

_FILE_HEADER, _OS2_HEADER, _FIRST_WITH_ALPHA, _WITH_PROFILE = 14, 12, 56, 124  # sizes in bytes
_PLAIN, _RUNS, _MASKED = 0, (1, 2), (3, 6)  # kinds of compression
_DEPTHS = {_PLAIN: (1, 2, 4, 8, 16, 24, 32), 1: (8,), 2: (4,), **dict.fromkeys(_MASKED, (16, 24, 32))}
_DEFAULT_MASKS = {16: (0x7C00, 0x3E0, 0x1F), 32: (0xFF0000, 0xFF00, 0xFF)}
_BOTTOM_UP = 4  # the EXIF orientation that reverses the rows

_Pack = Callable[[Samples], Samples]  # samples to (height, bytes) rows, without their padding


class BmpDocument(ImageDocument):
    """A BMP file of 1 to 32 bits a pixel."""

    kind = "BMP"

    def _open(self) -> None:
        head = self._file.read(_FILE_HEADER + _WITH_PROFILE)
        self._start, self._header_size = struct.unpack_from("<II", head, 10)
        if self._header_size == _OS2_HEADER:
            fields = (*struct.unpack_from("<HH2xH", head, 18), _PLAIN, 0, 0)
        else:
            fields = struct.unpack_from("<ii2xHI4xii", head, 18)
        self._width, height, self._bits, self._compression, across, down = fields
        self._height = abs(height)
        check_pixels(self._width, self._height, self._limits)
        if self._start < _FILE_HEADER + self._header_size:
            raise ValueError("pixels that begin inside the header")
        if self._bits not in _DEPTHS.get(self._compression, ()):
            raise unsupported("a BMP of this depth or compression", "convert it to PNG")
        density = across * METRES_AN_INCH, down * METRES_AN_INCH
        self._geometry = Geometry(_BOTTOM_UP if height > 0 else 1, density)
        self._stride = -(-self._width * self._bits // 32) * 4

    def _decode(self, index: int) -> Raster:
        content = self.content()
        head, profile = content[: self._start], self._profile(content)
        pack: _Pack
        if self._compression in _RUNS:
            samples = decode_bmp_runs(content[self._start :], self._width, self._height, self._bits)
            colours, pack = self._palette(head), self._pack_indices
        elif len(content) < self._start + self._stride * self._height:
            raise EOFError
        else:
            rows = np.frombuffer(content, np.uint8, self._stride * self._height, self._start)
            samples, colours, pack = self._unpack(rows.reshape(self._height, -1), head)

        def write() -> bytes:
            runs = encode_bmp_runs(samples, self._bits) if self._compression in _RUNS else None
            if runs is not None and runs.size < self._stride * self._height:
                return self._join(head, runs, self._compression, profile)
            rows = pack(samples)
            rows = np.pad(rows, ((0, 0), (0, -rows.shape[1] % 4))) if rows.shape[1] % 4 else rows
            return self._join(head, rows, self._compression if runs is None else _PLAIN, profile)

        return Raster(samples, colours, self._geometry, write)

    def _pack_indices(self, samples: Samples) -> Samples:
        return samples if self._bits == 8 else pack_rows(samples, self._bits)

    def _unpack(self, rows: Samples, head: bytes) -> tuple[Samples, Colours, _Pack]:
        bits, height = self._bits, self._height
        if bits < 8:
            return unpack_rows(rows, bits, self._width), self._palette(head), self._pack_indices
        pixels = rows[:, : self._width * bits // 8].copy()
        if bits == 8:
            return pixels, self._palette(head), self._pack_indices
        masks = self._masks(head) if bits != 24 else ()
        if bits == 24 or masks in (_DEFAULT_MASKS[32], (*_DEFAULT_MASKS[32], 0xFF000000)):
            samples = pixels.reshape(height, self._width, -1)
            alpha = 3 if len(masks) == 4 and samples[..., 3].any() else None  # all clear means none
            return samples, Colours("bgr", alpha=alpha), lambda samples: samples.reshape(height, -1)
        return _unpack_fields(pixels.view(f"<u{bits // 8}"), masks)

    def _masks(self, head: bytes) -> tuple[int, ...]:
        if self._compression == _PLAIN:
            return _DEFAULT_MASKS[self._bits]
        count = 4 if self._header_size >= _FIRST_WITH_ALPHA or self._compression == _MASKED[1] else 3
        *colours, last = struct.unpack_from(f"<{count}I", head, 54)
        masks = (*colours, last) if last else tuple(colours)
        if len(masks) < 3 or not all(0 < mask < 1 << self._bits for mask in masks):
            raise ValueError("bad colour masks")
        return masks

    def _palette(self, head: bytes) -> Colours:
        size = 3 if self._header_size == _OS2_HEADER else 4
        table = np.frombuffer(head[_FILE_HEADER + self._header_size :][: size << self._bits], np.uint8)
        if len(table) < size:
            raise ValueError("no palette")
        return palette_colours(table[: len(table) // size * size].reshape(-1, size)[:, 2::-1])

    def _profile(self, content: bytes) -> bytes:
        if self._header_size < _WITH_PROFILE:
            return b""
        offset, size = struct.unpack_from("<II", content, _FILE_HEADER + 112)
        return content[_FILE_HEADER + offset :][:size] if _FILE_HEADER + offset >= self._start else b""

    def _join(self, source_head: bytes, rows: Samples, compression: int, profile: bytes) -> bytes:
        head = bytearray(source_head)
        struct.pack_into("<I", head, 2, len(head) + rows.size + len(profile))
        if self._header_size > _OS2_HEADER:
            struct.pack_into("<II", head, 30, compression, rows.size)
        if profile:
            struct.pack_into("<I", head, _FILE_HEADER + 112, len(head) + rows.size - _FILE_HEADER)
        return b"".join([head, rows.data, profile])


def _unpack_fields(pixels: Samples, masks: tuple[int, ...]) -> tuple[Samples, Colours, _Pack]:
    """Spread bit fields, such as 5-6-5, over 16 bits each."""
    shifts = [(mask & -mask).bit_length() - 1 for mask in masks]
    fields = [(shift, 65535 / (mask >> shift), mask) for shift, mask in zip(shifts, masks, strict=True)]
    samples = np.dstack(
        [np.rint(((pixels & mask) >> shift) * scale).astype(np.uint16) for shift, scale, mask in fields]
    )

    def pack(samples: Samples) -> Samples:
        packed = np.zeros_like(pixels)
        for channel, (shift, scale, _) in enumerate(fields):
            packed |= np.rint(samples[..., channel] / scale).astype(pixels.dtype) << shift
        return packed.view(np.uint8)

    return samples, Colours("rgb", alpha=3 if len(masks) == 4 else None, maximum=65535), pack
