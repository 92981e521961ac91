"""Netpbm files: PBM, PGM and PPM, in binary or in text. A copy keeps the source's header."""

from __future__ import annotations

import re
from functools import partial

import numpy as np

from coremark_pipelines.documents.codecs.bits import pack_bilevel, unpack_bilevel
from coremark_pipelines.documents.codecs.pillow import refuse_animation
from coremark_pipelines.documents.colours import Colours, Samples
from coremark_pipelines.documents.orientation import Geometry
from coremark_pipelines.documents.raster import ImageDocument, Raster
from coremark_pipelines.documents.refusals import check_pixels

_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d{1,10}+)"
_HEADER = re.compile(rb"P(?:[14]|([2356]))" + 2 * _NUMBER + rb"(?(1)" + _NUMBER + rb")(?:#[^\r\n]*+)?\s")
_LONGEST_HEADER = 1 << 16  # bytes, with its comments
_LINE = 70  # characters: the longest line that the text formats allow


class PnmDocument(ImageDocument):
    """A file of one Netpbm image."""

    kind = "PNM"

    def _open(self) -> None:
        if not (header := _HEADER.match(self._file.read(_LONGEST_HEADER))):
            raise ValueError("a bad header")
        width, height, self._maximum = int(header[2]), int(header[3]), int(header[4] or 1)
        check_pixels(width, height, self._limits)
        if not 0 < self._maximum < 1 << 16:
            raise ValueError(f"samples up to {self._maximum}")
        self._header, variant = header[0], int(header[0][1:2])
        self._in_text, self._bilevel = variant <= 3, variant in (1, 4)
        self._shape = (height, width, 3) if variant in (3, 6) else (height, width)
        self._stored = np.dtype(">u2" if self._maximum > 255 else "u1")

    def _decode(self, index: int) -> Raster:
        self._file.seek(len(self._header))
        samples = self._read_text() if self._in_text else self._read_binary()
        colours = Colours("rgb" if samples.ndim == 3 else "grey", maximum=self._maximum)
        write = partial(self._write_text if self._in_text else self._write_binary, samples)
        return Raster(samples, Colours("bilevel") if self._bilevel else colours, Geometry(), write)

    def _unchanged(self, index: int) -> bytes:
        return self._decode(index).write()

    def _read_binary(self) -> Samples:
        height, width = self._shape[:2]
        shape = (height, -(-width // 8)) if self._bilevel else self._shape
        size = int(np.prod(shape)) * self._stored.itemsize
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError
        if re.match(rb"\s*P[1-6]\s", self._file.read(16)):
            refuse_animation(2)
        rows = np.frombuffer(data, self._stored).reshape(shape)
        return (
            unpack_bilevel(rows, width, zero_is_white=True)
            if self._bilevel
            else rows.astype(self._stored.type)
        )

    def _write_binary(self, samples: Samples) -> bytes:
        rows = pack_bilevel(samples, zero_is_white=True) if self._bilevel else samples
        return b"".join([self._header, np.ascontiguousarray(rows, self._stored).data])

    def _read_text(self) -> Samples:
        text, count = re.sub(rb"#[^\r\n]*", b"", self._file.read()), int(np.prod(self._shape))
        if self._bilevel:  # its digits need no space between them
            values = np.frombuffer(text.translate(None, b" \t\r\n"), np.uint8) - ord("0")
        else:
            values = np.fromiter((int(word[0]) for word in re.finditer(rb"\S+", text)), np.uint16)
        if len(values) < count:
            raise EOFError
        if len(values) > count or values.max() > self._maximum:
            raise ValueError("samples that do not fit the header")
        samples = values.astype(self._stored.type).reshape(self._shape)
        return samples - 1 if self._bilevel else samples  # 1 is black, and 0 wraps round to 255

    def _write_text(self, samples: Samples) -> bytes:
        values = (samples == 0).view(np.uint8) if self._bilevel else samples
        space = "" if self._bilevel else " "
        share = _LINE // len(f"{self._maximum}{space}")
        flat = values.reshape(-1)
        lines = (space.join(map(str, flat[at : at + share].tolist())) for at in range(0, len(flat), share))
        return self._header + "\n".join([*lines, ""]).encode()
