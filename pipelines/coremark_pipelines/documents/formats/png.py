"""PNG files. A copy is the source's own chunks around new image data."""

from __future__ import annotations

import io
import logging
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import cv2
import imagecodecs
import numpy as np
from PIL.PngImagePlugin import PngImageFile

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.bits import pack_rows
from coremark_pipelines.documents.codecs.pillow import load_samples
from coremark_pipelines.documents.colours import Colours, Samples, grey_ramp, palette_colours, to_grey
from coremark_pipelines.documents.formats.frames import refuse_animation, view_frame
from coremark_pipelines.documents.geometry import METRES_AN_INCH, Geometry
from coremark_pipelines.documents.limits import check_pages, check_pixels
from coremark_pipelines.documents.metadata import clean_exif, clean_xmp, exif_geometry
from coremark_pipelines.documents.raster import ImageDocument, Raster
from coremark_pipelines.documents.rate_control import Fitting, trial_rows

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
# The chunks that describe the picture. A private one may hold an editor's copy of it.
_KEPT = b"PLTE tRNS gAMA cHRM sRGB iCCP cICP mDCV cLLI sBIT bKGD pHYs oFFs sCAL tIME tEXt zTXt iTXt"
_XMP_KEYWORD = b"XML:com.adobe.xmp\0"
# ImageMagick spells whole EXIF and Photoshop blocks in hexadecimal, thumbnails included.
_RAW_PROFILE = b"Raw profile type "
_GREY, _PALETTE = 0, 3  # colour types
_COLOUR_TYPES = {
    _GREY: ("L", Colours("grey")),
    2: ("RGB", Colours("rgb")),
    4: ("LA", Colours("grey", alpha=3)),  # Pillow keeps it as L, L, L, A
    6: ("RGBA", Colours("rgb", alpha=3)),
}
_LEVELS = (1, 3, 6, 9, 12)  # of deflate, from the fastest; past zlib's 9 they are libdeflate's

# libpng warns of every interlaced file, and a logger without a handler prints.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


class PngDocument(ImageDocument):
    """A PNG file of any colour type and depth. Interlacing is not kept."""

    kind = "PNG"

    def _open(self) -> None:
        head = self._file.read(33)
        if len(head) < 33:
            raise EOFError
        width, height, self._bits, self._colour_type = struct.unpack_from(">IIBB", head, 16)
        check_pixels(width, height, self._limits)
        while (chunk := self._file.read(12))[4:8] not in (b"IDAT", b""):
            if chunk[4:8] == b"acTL":
                self.page_count = max(int.from_bytes(chunk[8:], "big"), 1)
            self._file.seek(int.from_bytes(chunk[:4], "big"), io.SEEK_CUR)
        check_pages(self.page_count, self._limits)

    def _decode(self, index: int) -> Raster:
        refuse_animation(self.page_count)
        chunks = list(_chunks(self._content()))
        samples, colours = self._samples(chunks)
        coded_bytes = sum(len(body) for name, body in chunks if name == b"IDAT")
        around = [(name, b"" if name == b"IDAT" else bytes(body)) for name, body in chunks]
        coding = _Coding(_COLOUR_TYPES.get(self._colour_type, "L")[0], self._bits)
        fitting = Fitting(samples, coded_bytes, _LEVELS, coding.suited_to(trial_rows(samples)).encode)
        return Raster(samples, colours, _geometry(dict(chunks)), lambda: _join(around, fitting.write()))

    def _view(self, index: int) -> Grey:
        if self.page_count > 1:
            return view_frame(PngImageFile(io.BytesIO(self._content())), index)
        chunks = list(_chunks(self._content()))
        return _geometry(dict(chunks)).shown(to_grey(*self._samples(chunks)))

    def _samples(self, chunks: list[tuple[bytes, memoryview]]) -> tuple[Samples, Colours]:
        """Decode the pixels alone: decoders refuse, or warn of, faults in metadata that viewers ignore."""
        named, bits = dict(chunks), self._bits
        image_data = b"".join(body for name, body in chunks if name == b"IDAT")
        bare = _join([(b"IHDR", bytes(named[b"IHDR"])), (b"IDAT", b"")], image_data, interlaced=True)
        if bits == 16:
            samples = imagecodecs.png_decode(bare)
            colours = _COLOUR_TYPES[self._colour_type][1]
            return samples, replace(colours, alpha=colours.alpha and samples.shape[2] - 1)
        samples = load_samples(PngImageFile(io.BytesIO(bare)))
        if self._colour_type == _PALETTE:
            palette = np.frombuffer(named[b"PLTE"], np.uint8).reshape(-1, 3)[: 1 << bits]
            return samples, palette_colours(palette, bytes(named.get(b"tRNS", b"")))
        if bits in (2, 4):
            return samples >> (8 - bits), grey_ramp(bits)
        return samples, Colours("bilevel") if bits == 1 else _COLOUR_TYPES[self._colour_type][1]


@dataclass(frozen=True)
class _Coding:
    mode: str
    bits: int
    filtered: bool = True

    def suited_to(self, rows: Samples) -> _Coding:
        """Filters help scans, and hinder flat colours and palettes."""
        return min(
            self, replace(self, filtered=False), key=lambda coding: len(coding.encode(rows, _LEVELS[1]))
        )

    def encode(self, samples: Samples, level: int) -> bytes:
        """Return the compressed image data."""
        rows = pack_rows(samples, self.bits) if self.bits < 8 else samples
        if self.bits == 8 and rows.ndim == 3 and self.mode != "RGBA":
            rows = cv2.cvtColor(rows, cv2.COLOR_RGBA2RGB) if self.mode == "RGB" else rows[..., ::3].copy()
        data = compress_rows(rows, level if level <= 9 else 0, filtered=self.filtered)
        return data if level <= 9 else bytes(imagecodecs.deflate_encode(zlib.decompress(data), level))


def compress_rows(rows: Samples, level: int, *, filtered: bool) -> bytes:
    """Return PNG's image data for samples of one to four channels. A PDF takes it as it stands."""
    filters = imagecodecs.PNG.FILTER.ALL if filtered else imagecodecs.PNG.FILTER.NONE
    most = (rows.nbytes + len(rows)) * 9 // 8 + 1024  # its own estimate forgets the filter byte of each row
    file = bytes(imagecodecs.png_encode(rows, level=level, filter=filters, out=most))
    return b"".join(body for name, body in _chunks(file) if name == b"IDAT")


def _geometry(chunks: dict[bytes, memoryview]) -> Geometry:
    geometry = exif_geometry(bytes(chunks.get(b"eXIf", b"")))
    if len(chunks.get(b"pHYs", b"")) != 9:
        return geometry
    across, down, in_metres = struct.unpack(">II?", chunks[b"pHYs"])
    return replace(geometry, density=(across * METRES_AN_INCH, down * METRES_AN_INCH), per_inch=in_metres)


def _chunks(content: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Yield each chunk before the end. Pillow does not check the image data's checksums, so this does."""
    at, whole = len(_SIGNATURE), memoryview(content)
    while (name := content[at + 4 : at + 8]) != b"IEND":
        end = at + 8 + int.from_bytes(whole[at : at + 4], "big")
        if end + 4 > len(content):
            raise EOFError
        if zlib.crc32(whole[at + 4 : end]) == int.from_bytes(whole[end : end + 4], "big"):
            yield name, whole[at + 8 : end]
        elif name[:1].isupper():  # a critical chunk
            raise ValueError(f"a wrong checksum at byte {at}")
        at = end + 4


def _join(source: list[tuple[bytes, bytes]], image_data: bytes, *, interlaced: bool = False) -> bytes:
    chunks = []
    for name, body in source:
        if name == b"IHDR":
            body = body if interlaced else body[:12] + b"\0"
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
