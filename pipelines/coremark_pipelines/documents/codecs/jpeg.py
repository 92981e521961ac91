"""JPEG streams, decoded to their own components and encoded again with their own tables.

With no colour conversion and the same quantisation on the same grid, a block that was not edited
rounds back to the coefficients that it had, so a copy loses almost nothing.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.pillow import load_samples, save, shared_image
from coremark_pipelines.documents.colours import Samples

START, END = b"\xff\xd8", b"\xff\xd9"
JFIF, ADOBE, COMMENT = 0xE0, 0xEE, 0xFE
_HUFFMAN_TABLES, _SCAN = 0xC4, 0xDA
# How many code words of each length the standard's example table for luminance has.
_STANDARD_HUFFMAN = bytes([0, 2, 1, 3, 3, 2, 4, 3, 5, 5, 4, 4, 0, 0, 1, 125])
_PILLOW_SAMPLING = {(1, 1): 0, (2, 1): 1, (2, 2): 2}
_DENSEST_BUFFERED = 1.6  # bytes a pixel: Pillow gives an optimised or progressive stream room for 2
_MISSING = 128, 127  # what libjpeg shows once the data has run out, and its inverse
_MODES = {1: "L", 3: "YCbCr", 4: "CMYK"}  # the modes that Pillow hands to libjpeg unconverted


def segment(marker: int, body: bytes) -> bytes:
    """Return a marker segment."""
    return bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2, "big") + body


NO_TRANSFORM = segment(ADOBE, b"Adobe\0\x64\0\0\0\0\0")  # says that three components are R, G and B


def read_segments(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Yield each marker before the first scan, with its body. The file is left after the scan's marker."""
    file.seek(len(START))
    before = b""
    while byte := file.read(1):
        if before == b"\xff" and byte not in b"\0\xff":  # anything else is padding
            if byte[0] == _SCAN:
                return
            yield byte[0], file.read(max(int.from_bytes(file.read(2), "big") - 2, 0))
        before = byte
    raise EOFError


def header_segments(stream: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each marker before the first scan, with its body."""
    return read_segments(io.BytesIO(stream))


def open_stream(stream: bytes) -> JpegImageFile:
    """Open a stream without its metadata, about whose faults Pillow would print warnings."""
    file = io.BytesIO(stream)
    kept = [segment(marker, body) for marker, body in read_segments(file) if not JFIF < marker < ADOBE]
    return JpegImageFile(io.BytesIO(b"".join([START, *kept, memoryview(stream)[file.tell() - 2 :]])))


@dataclass(frozen=True)
class JpegCoding:
    """The settings that a stream was written with, as near as Pillow can repeat them."""

    tables: tuple[tuple[int, ...], ...]  # quantisation, one a component; the last serves the rest
    sampling: tuple[int, int]  # of the first component, against the others
    optimized: bool
    progressive: bool = False

    @classmethod
    def of(cls, stream: bytes) -> JpegCoding:
        """Read the settings from a stream's header."""
        image = open_stream(stream)
        tables = [tuple(image.quantization[table]) for *_, table in image.layer]
        while len(tables) > 1 and tables[-1] == tables[-2]:
            tables.pop()
        first, *others = [(across, down) for _, across, down, _ in image.layer]
        if set(others) != {(1, 1)}:
            first = (1, 1)
        elif first not in _PILLOW_SAMPLING:  # 4:1:1 and 4:4:0 become the nearest that loses no detail
            first = (2, 1) if first[0] > 1 else (1, 1)
        huffman = (body for marker, body in header_segments(stream) if marker == _HUFFMAN_TABLES)
        standard = any(_STANDARD_HUFFMAN in body for body in huffman)
        if len(stream) > _DENSEST_BUFFERED * image.width * image.height + (1 << 15):
            return cls(tuple(tables), first, optimized=False)
        return cls(tuple(tables), first, not standard, bool(image.info.get("progressive")))

    def encode(self, samples: Samples, components: int, header: bytes = b"") -> bytes:
        """Return the stream of `decode_components` samples, with `header` for its only metadata."""
        stream = save(
            shared_image(samples, _MODES[components]),
            "JPEG",
            qtables=[list(table) for table in self.tables[:components]],
            subsampling=_PILLOW_SAMPLING[self.sampling] if components > 1 else 0,
            optimize=self.optimized,
            progressive=self.progressive,
        )
        own_marker = next(header_segments(stream))[1]  # JFIF or Adobe, which would name a colour space
        return b"".join([START, header, memoryview(stream)[6 + len(own_marker) :]])

    def round_trip(self, grey: Grey) -> Grey:
        """Return grey pixels as the first component would keep them."""
        return np.asarray(Image.open(io.BytesIO(self.encode(np.ascontiguousarray(grey), 1))))


def decode_stream(stream: bytes, max_pixels: int | None = None) -> Samples:
    """Return `decode_components` of a stream. Raises EOFError if its data runs out, even at an end marker."""
    image = open_stream(stream)
    if max_pixels and image.width * image.height > max_pixels:
        raise ValueError(f"a JPEG stream of {image.width} x {image.height} pixels")
    samples = decode_components(image)
    # libjpeg only warns, which Pillow does not pass on. But the page then ends in plain grey, and
    # unlike a page that is grey by design, it changes when more data is put before the end marker.
    if samples[-1, -1].flat[0] in _MISSING:
        file = io.BytesIO(stream)
        list(read_segments(file))
        longer = stream[: stream.find(END, file.tell())] + bytes(range(1, 255)) + END
        if not np.array_equal(samples, decode_components(open_stream(longer))):
            raise EOFError
    return samples


def decode_components(image: JpegImageFile) -> Samples:
    """Decode without colour conversion. Four components come inverted, and are inverted again to encode."""
    mode = _MODES[image.layers]
    image.draft(mode, None)
    image.tile = [image.tile[0]._replace(args=("CMYK;I" if mode == "CMYK" else mode, mode))]
    return load_samples(image)
