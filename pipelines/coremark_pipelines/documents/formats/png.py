"""PNG files. A copy is the source's own chunks around new image data."""

from __future__ import annotations

import io
import logging
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import imagecodecs
import numpy as np
from PIL.PngImagePlugin import PngImageFile

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.bits import pack_rows, unpack_rows
from coremark_pipelines.documents.codecs.pillow import refuse_animation, view_frame
from coremark_pipelines.documents.codecs.png_rows import compress_rows
from coremark_pipelines.documents.colours import Colours, Samples, grey_ramp, palette_colours, to_grey
from coremark_pipelines.documents.metadata import clean_exif, clean_xmp, exif_geometry
from coremark_pipelines.documents.orientation import METRES_AN_INCH, Geometry
from coremark_pipelines.documents.raster import ImageDocument, Raster, stored_as
from coremark_pipelines.documents.rate_control import RateControl, trial_rows
from coremark_pipelines.documents.refusals import check_pages, check_pixels

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
# The chunks that describe the picture. A private one may hold an editor's copy of it.
_KEPT = b"PLTE tRNS gAMA cHRM sRGB iCCP cICP mDCV cLLI sBIT bKGD pHYs oFFs sCAL tIME tEXt zTXt iTXt"
_XMP_KEYWORD = b"XML:com.adobe.xmp\0"
# ImageMagick spells whole EXIF and Photoshop blocks in hexadecimal, thumbnails included.
_RAW_PROFILE = b"Raw profile type "
_GREY, _PALETTE = 0, 3  # colour types
_COLOUR_TYPES = {  # with the depths that each may have
    _GREY: (Colours("grey"), (1, 2, 4, 8, 16)),
    2: (Colours("rgb"), (8, 16)),
    _PALETTE: (Colours("palette"), (1, 2, 4, 8)),
    4: (Colours("grey", alpha=1), (8, 16)),
    6: (Colours("rgb", alpha=3), (8, 16)),
}
_HEADER = struct.Struct(">IIBBxx?")  # width, height, bits, colour type, and whether it is interlaced
_LEVELS = (1, 3, 6, 9, 12)  # of deflate, from the fastest

# libpng warns of every interlaced file, and a logger without a handler prints.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


class PngDocument(ImageDocument):
    """A PNG file of any colour type and depth. Interlacing is not kept."""

    kind = "PNG"

    def _open(self) -> None:
        head = self._file.read(33)
        if len(head) < 33:
            raise EOFError
        self._width, self._height, self._bits, self._colour_type, self._interlaced = _HEADER.unpack_from(
            head, 16
        )
        if head[12:16] != b"IHDR" or self._bits not in _COLOUR_TYPES.get(self._colour_type, (None, ()))[1]:
            raise ValueError("a bad header")
        check_pixels(self._width, self._height, self._limits)
        while (chunk := self._file.read(12))[4:8] not in (b"IDAT", b""):
            if chunk[4:8] == b"acTL":
                self.page_count = max(int.from_bytes(chunk[8:], "big"), 1)
            self._file.seek(int.from_bytes(chunk[:4], "big"), io.SEEK_CUR)
        check_pages(self.page_count, self._limits)

    def _decode(self, index: int) -> Raster:
        refuse_animation(self.page_count)
        chunks = list(_chunks(self.content()))
        samples, colours = self._samples(chunks)
        coded_bytes = sum(len(body) for name, body in chunks if name == b"IDAT")
        around = [(name, b"" if name == b"IDAT" else bytes(body)) for name, body in chunks]
        rows = trial_rows(samples)  # filters help scans, and hinder flat colours and palettes
        encode = min(
            (partial(self._encode, filtered=filtered) for filtered in (True, False)),
            key=lambda encode: len(encode(rows, _LEVELS[0])),
        )
        rate_control = RateControl(samples, coded_bytes, _LEVELS, encode)
        note = stored_as("plain instead of interlaced rows" if self._interlaced else None)
        return Raster(
            samples, colours, _geometry(dict(chunks)), lambda: _join(around, rate_control.write()), note=note
        )

    def _encode(self, samples: Samples, level: int, *, filtered: bool) -> bytes:
        return compress_rows(
            pack_rows(samples, self._bits) if self._bits < 8 else samples, level, filtered=filtered
        )

    def _view(self, index: int) -> Grey:
        if self.page_count > 1:
            return view_frame(PngImageFile(io.BytesIO(self.content())), index)
        chunks = list(_chunks(self.content()))
        return _geometry(dict(chunks)).shown(to_grey(*self._samples(chunks)))

    def _samples(self, chunks: list[tuple[bytes, memoryview]]) -> tuple[Samples, Colours]:
        bits, named = self._bits, dict(chunks)
        if [name for name, _ in chunks].count(b"IHDR") != 1:
            raise ValueError("two headers")
        samples = self._inflate(b"".join(body for name, body in chunks if name == b"IDAT"))
        if self._colour_type == _PALETTE:
            palette = np.frombuffer(named.get(b"PLTE", b""), np.uint8).reshape(-1, 3)[: 1 << bits]
            if not len(palette):
                raise ValueError("no palette")
            return samples, palette_colours(palette, bytes(named.get(b"tRNS", b"")))
        if bits == 1:
            return np.negative(samples, out=samples), Colours("bilevel")  # 1 wraps round to 255
        return samples, grey_ramp(bits) if bits < 8 else _COLOUR_TYPES[self._colour_type][0]

    def _inflate(self, image_data: bytes) -> Samples:
        """Return the samples as they are stored. Unlike Pillow, libpng refuses data that ends early.

        It is given the pixels alone, since it refuses faults in metadata that viewers ignore. Palette
        indices pass for grey, and packed rows for bytes, so that it does not expand them.
        """
        width, bits = self._width, self._bits
        if packed := bits < 8 and not self._interlaced:
            width, bits = -(-width * bits // 8), 8
        colour_type = _GREY if self._colour_type == _PALETTE else self._colour_type
        header = _HEADER.pack(width, self._height, bits, colour_type, self._interlaced)
        chunks = [_chunk(b"IHDR", header), _chunk(b"IDAT", image_data), _chunk(b"IEND", b"")]
        samples = np.asarray(imagecodecs.png_decode(b"".join([_SIGNATURE, *chunks])))
        if packed:
            return unpack_rows(samples, self._bits, self._width)
        return samples >> (8 - bits) if bits < 8 else samples


def _geometry(chunks: dict[bytes, memoryview]) -> Geometry:
    geometry = exif_geometry(bytes(chunks.get(b"eXIf", b"")))
    if len(chunks.get(b"pHYs", b"")) != 9:
        return geometry
    across, down, in_metres = struct.unpack(">II?", chunks[b"pHYs"])
    return replace(geometry, density=(across * METRES_AN_INCH, down * METRES_AN_INCH), per_inch=in_metres)


def _chunks(content: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Yield each chunk whose checksum is right. The last, which holds nothing, may be missing."""
    at, whole = len(_SIGNATURE), memoryview(content)
    while at < len(content) and (name := content[at + 4 : at + 8]) != b"IEND":
        end = at + 8 + int.from_bytes(whole[at : at + 4], "big")
        if end + 4 > len(content):
            raise EOFError
        if zlib.crc32(whole[at + 4 : end]) == int.from_bytes(whole[end : end + 4], "big"):
            yield name, whole[at + 8 : end]
        elif name[:1].isupper():  # a critical chunk
            raise ValueError(f"a wrong checksum at byte {at}")
        at = end + 4


def _join(source: list[tuple[bytes, bytes]], image_data: bytes) -> bytes:
    chunks = []
    for name, body in source:
        if name == b"IHDR":
            body = body[:12] + b"\0"  # not interlaced
        elif name == b"IDAT":
            body, image_data = image_data, b""
        elif name == b"eXIf":
            body = clean_exif(body)
        elif body.startswith(_XMP_KEYWORD):
            compressed = name == b"zTXt" or (name == b"iTXt" and body[len(_XMP_KEYWORD) :][:1] == b"\1")
            body = b"" if compressed else clean_xmp(body)
        elif name not in _KEPT.split() or body.startswith(_RAW_PROFILE):
            continue
        if body:
            chunks.append(_chunk(name, body))
    return b"".join([_SIGNATURE, *chunks, _chunk(b"IEND", b"")])


def _chunk(name: bytes, body: bytes) -> bytes:
    checksum = zlib.crc32(body, zlib.crc32(name))
    return len(body).to_bytes(4, "big") + name + body + checksum.to_bytes(4, "big")
