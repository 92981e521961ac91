"""JPEG streams, decoded to their own components and encoded again with their own tables.

With no colour conversion and the same quantisation on the same grid, a block that was not edited
rounds back to the coefficients that it had, so a copy loses almost nothing.
"""

from __future__ import annotations

import io
from dataclasses import dataclass, replace
from itertools import pairwise

import imagecodecs
import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.jpeg_segments import (
    ADOBE,
    DHT,
    END,
    JFIF,
    START,
    Scan,
    Structure,
    header_segments,
    read_frame,
    read_segments,
    segment,
)
from coremark_pipelines.documents.codecs.pillow import load_samples, save, shared_image
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.refusals import check_pixels, unsupported
from coremark_pipelines.options import Limits

# How many code words of each length the standard's example table for luminance has.
_STANDARD_HUFFMAN = bytes([0, 2, 1, 3, 3, 2, 4, 3, 5, 5, 4, 4, 0, 0, 1, 125])
_PILLOW_SAMPLING = {(1, 1): 0, (2, 1): 1, (2, 2): 2}
_DENSEST_BUFFERED = 1.6  # bytes a pixel: Pillow gives an optimised or progressive stream room for 2
_MISSING = 128, 127  # what libjpeg shows once the data has run out, and its inverse
_MODES = {1: "L", 3: "YCbCr", 4: "CMYK"}  # the modes that Pillow hands to libjpeg unconverted
_FILLER = bytes(range(1, 255))  # coded data that holds no marker
_SPARE_ZEROS = 3  # bytes: the last few code words of any picture may happen to be zeros


def open_stream(stream: bytes) -> JpegImageFile:
    """Open a stream without its metadata, about whose faults Pillow would print warnings."""
    file = io.BytesIO(stream)
    kept = [segment(marker, body) for marker, body in read_segments(file) if not JFIF < marker < ADOBE]
    bare = b"".join([START, *kept, memoryview(stream)[file.tell() - 2 :]])
    image = JpegImageFile(io.BytesIO(bare))
    image.decodermaxblock = len(bare)  # libjpeg cannot pause arithmetic decoding to wait for more
    return image


@dataclass(frozen=True)
class JpegCoding:
    """The settings that a stream was written with, as near as Pillow can repeat them."""

    tables: tuple[tuple[int, ...], ...]  # quantisation, one a component; the last serves the rest
    sampling: tuple[int, int]  # of the first component, against the others
    optimized: bool
    progressive: bool
    change: str | None  # what cannot be repeated, in words for `raster.stored_as`

    @classmethod
    def of(cls, stream: bytes) -> JpegCoding:
        """Read the settings from a stream's header."""
        image, frame = open_stream(stream), read_frame(stream)
        tables = [tuple(image.quantization[table]) for *_, table in image.layer]
        while len(tables) > 1 and tables[-1] == tables[-2]:
            tables.pop()
        first, *others = frame.sampling
        sampling = (min(first[0], 2), min(first[1], 2)) if set(others) == {(1, 1)} else (1, 1)
        sampling = sampling if sampling in _PILLOW_SAMPLING else (1, 1)  # the nearest that loses no detail
        changes = {
            "finer colour sampling": sampling != first and len(set(frame.sampling)) > 1,
            "Huffman instead of arithmetic coding": frame.is_arithmetic,
        }
        change = " and ".join(words for words, applies in changes.items() if applies) or None
        huffman = (body for marker, body in header_segments(stream) if marker == DHT)
        standard = any(_STANDARD_HUFFMAN in body for body in huffman)
        coding = cls(tuple(tables), sampling, not standard, frame.is_progressive, change)
        return coding.suited_to(len(stream), frame.width * frame.height)

    def suited_to(self, coded_bytes: int, pixels: int) -> JpegCoding:
        """Return settings that Pillow can write a picture of this size and detail with."""
        if coded_bytes <= _DENSEST_BUFFERED * pixels + (1 << 15):
            return self
        change = self.change or ("baseline instead of progressive coding" if self.progressive else None)
        return replace(self, optimized=False, progressive=False, change=change)

    def encode(self, samples: Samples, components: int, header: bytes = b"") -> bytes:
        """Return the stream of `decode_stream` samples, with `header` for its only metadata."""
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


def normalize_stream(stream: bytes, limits: Limits, height: int = 0) -> bytes:
    """Return a stream that every decoder accepts. One that needs no change is returned itself.

    A missing end marker is added. A height that follows the data (DNL) moves to the frame header.
    `height` is the number of rows that the PDF or TIFF around the stream gives, if there is one. It
    replaces a height that the stream leaves open or overstates.

    Raises EOFError if pixels are lost, ValueError if the stream is corrupt, and DocumentError if it is
    past the limits or of a kind that is not read. `faults.decoding` turns the first two into the last.
    """
    return _normalized(stream, limits, height)[0]


def decode_stream(stream: bytes, limits: Limits, height: int = 0, *, luma_only: bool = False) -> Samples:
    """Return a stream's components, without colour conversion. See `normalize_stream` for the rest.

    Four components come inverted, and are inverted again to encode. `luma_only` skips those of YCbCr
    after the first.
    """
    stream, structure = _normalized(stream, limits, height)
    samples = _decode(stream, luma_only)
    looks_cut = samples[-1, -1].flat[0] in _MISSING or structure.lacks_detail  # but either may be by design
    if looks_cut and _runs_out(stream, structure):
        raise EOFError
    return samples


def _normalized(stream: bytes, limits: Limits, height: int) -> tuple[bytes, Structure]:
    structure = Structure.of(stream)
    frame, dnl, at = structure.frame, structure.dnl, structure.height_at
    if not frame.is_ordinary:
        raise unsupported("a 12-bit or lossless JPEG", "convert it to TIFF or PNG")
    stated = int.from_bytes(stream[dnl][4:], "big") if dnl else frame.height
    rows = min(stated or height, height or stated)
    check_pixels(frame.width, rows, limits)
    if dnl or rows != frame.height:
        stream = stream[: dnl.start] + stream[dnl.stop :] if dnl else stream
        stream = stream[:at] + rows.to_bytes(2, "big") + stream[at + 2 :]
        structure = Structure.of(stream)
    structure.check_scans(stream)
    if not structure.closed:
        stream = _closed(stream, structure.scans[-1])
        structure = Structure.of(stream)
    return stream, structure


def _closed(stream: bytes, last: Scan) -> bytes:
    """Add the end marker to a stream that holds every pixel.

    A download that broke off may be filled up with zeros, and those decode without a fault. So zeros at
    the end must either be padding that no pixel needs, or end exactly where the picture does.
    """

    def is_whole(size: int) -> bool:
        closed = data[:size] + END
        return not _runs_out(closed, Structure.of(closed))

    data = stream[: last.end].rstrip(b"\xff")
    least = size = max(len(data.rstrip(b"\0")), last.start)
    for size in range(least, min(least + _SPARE_ZEROS, len(data)) + 1):
        if data[size - 1] != 0xFF and is_whole(size):  # that byte needs the zero after it
            return data[:size] + END
    if size < len(data) and is_whole(len(data)) and not is_whole(len(data) - _SPARE_ZEROS):
        return data + END
    raise EOFError


def _runs_out(stream: bytes, structure: Structure) -> bool:
    """Whether a scan needs more data than it has.

    libjpeg only warns of that, and Pillow does not pass the warning on. But the pixels then change when
    more data is put after the scan, where otherwise it is skipped.
    """
    cuts = [0, *(scan.end for scan in structure.scans), len(stream)]
    parts = [stream[start:end].rstrip(b"\xff") for start, end in pairwise(cuts)]
    return not np.array_equal(_decode(stream), _decode(_FILLER.join(parts)))


def _decode(stream: bytes, luma_only: bool = False) -> Samples:
    if len(read_frame(stream).sampling) == 2:  # grey with alpha, in a TIFF. Pillow does not read it.
        return np.asarray(imagecodecs.jpeg8_decode(stream))
    image = open_stream(stream)
    if luma_only:
        image.draft("L", None)
        return load_samples(image)
    mode = _MODES[image.layers]
    image.draft(mode, None)
    image.tile = [image.tile[0]._replace(args=("CMYK;I" if mode == "CMYK" else mode, mode))]
    return load_samples(image)
