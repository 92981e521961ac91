"""JPEG 2000 codestreams, decoded to their own components and encoded again with their own wavelet."""

from __future__ import annotations

import io
import struct
from collections import Counter
from dataclasses import dataclass

import imagecodecs
import numpy as np
from PIL import Image
from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.pillow import save
from coremark_pipelines.documents.colours import Samples
from coremark_pipelines.documents.refusals import unsupported

START = b"\xff\x4f\xff\x51"
_END, _CODING_STYLE, _TILE_PART = b"\xff\xd9", b"\xff\x52", b"\xff\x90"
_TILE_HEADER = struct.Struct(">4xHIxB")  # the tile, the size of this part of it, and how many parts it has
_GROWTH = 1.22  # of the source's size: the room that the mark gets, since the rate is met exactly
_PSNR_STEPS = (0, 70, 60, 54, 48, 44, 40, 36)  # dB, where no rate can be set; 0 is lossless
_BUSY_SHARE = 2.0  # a page's busiest tiles get about twice its mean of bits a pixel


def codestream_size(head: bytes | memoryview) -> tuple[int, int]:
    """Return the width and the height from the first 24 bytes."""
    right, bottom, left, top = struct.unpack_from(">4I", head, 8)
    return right - left, bottom - top


def _find_segment(stream: bytes, marker: bytes) -> int:
    """Return the offset of a marker segment that belongs in the main header, or ends it."""
    at = 2
    while not stream.startswith(marker, at):
        if at + 4 > len(stream):
            raise EOFError
        at += 2 + int.from_bytes(stream[at + 2 : at + 4], "big")
    return at


def _end_of_tiles(stream: bytes) -> int:
    """Return where the last tile ends. Raises EOFError if any is missing, which OpenJPEG shows as blank."""
    right, bottom, _, _, width, height, left, top = struct.unpack_from(">8I", stream, 8)
    count = -(-(right - left) // width) * -(-(bottom - top) // height)
    at, found, announced = _find_segment(stream, _TILE_PART), Counter[int](), Counter[int]()
    while stream.startswith(_TILE_PART, at):
        if at + _TILE_HEADER.size > len(stream):
            raise EOFError
        tile, size, parts = _TILE_HEADER.unpack_from(stream, at)
        size = size or stream.rfind(_END) - at  # the last part need not state its size
        if size < _TILE_HEADER.size or at + size > len(stream):
            raise EOFError
        found[tile] += 1
        announced[tile], at = max(parts, announced[tile]), at + size
    closed = stream.startswith(_END, at)
    if len(found) < count or not (closed or found == announced):
        raise EOFError
    return at


@dataclass(frozen=True)
class Jpeg2000Coding:
    """The settings that a codestream was written with."""

    bits: int
    subsampled: bool
    reversible: bool
    decorrelated: bool  # the first three components are coded as luma and chroma
    resolutions: int
    bytes_a_pixel: float

    @classmethod
    def of(cls, stream: bytes) -> Jpeg2000Coding:
        """Read the settings from a codestream's header."""
        (count,) = struct.unpack_from(">H", stream, 40)
        components = [tuple(stream[at : at + 3]) for at in range(42, 42 + 3 * count, 3)]
        depths = {depth + 1 for depth, _, _ in components}
        if not 0 < count <= 4 or len(depths) > 1 or max(depths) > 16 or components[0][1:] != (1, 1):
            raise unsupported(
                "JPEG 2000 with components of this depth, sampling or number", "convert it to TIFF"
            )
        at = _find_segment(stream, _CODING_STYLE)
        decorrelated, levels, reversible = struct.unpack_from(">8x?B3x?", stream, at)
        width, height = codestream_size(stream)
        subsampled = any(component[1:] != (1, 1) for component in components)
        return cls(
            max(depths), subsampled, reversible, decorrelated, levels + 1, len(stream) / (width * height)
        )

    def decode(self, stream: bytes) -> Samples:
        """Return (height, width) or (height, width, components) samples. Subsampled YCbCr becomes RGB."""
        stream = stream[: _end_of_tiles(stream)] + _END
        if self.subsampled:
            return np.array(Jpeg2KImageFile(io.BytesIO(stream)))
        return np.asarray(imagecodecs.jpeg2k_decode(stream, numthreads=1))

    def encode(self, samples: Samples, share: float = 1.0) -> bytes:
        """Return the best codestream of about the source's size, which is lossless if the source was."""
        room = self.bytes_a_pixel * share * _GROWTH * samples.shape[0] * samples.shape[1]
        resolutions = min(self.resolutions, min(samples.shape[:2]).bit_length())
        decorrelated = (self.decorrelated or self.subsampled) and samples.ndim == 3 and samples.shape[2] >= 3
        if self.bits == 8 or (self.bits == 16 and samples.ndim == 2):  # all that Pillow can write
            settings = {"irreversible": not self.reversible, "mct": int(decorrelated), "comment": b" "}
            rates = [max(samples.nbytes / room, 1)]
            image = Image.fromarray(samples)
            return save(
                image, "JPEG2000", no_jp2=True, quality_layers=rates, num_resolutions=resolutions, **settings
            )
        for psnr in _PSNR_STEPS:
            stream = imagecodecs.jpeg2k_encode(
                samples,
                psnr,
                codecformat="j2k",
                planar=False,
                bitspersample=self.bits,
                resolutions=resolutions,
                reversible=self.reversible or not psnr,
                mct=decorrelated,
                numthreads=1,
            )
            if len(stream) <= room or self.bits < 8:  # few bits are levels or indices, which loss would ruin
                break
        return bytes(stream)

    def round_trip(self, grey: Grey) -> Grey:
        """Return the grey pixels of a page's busiest part as an 8-bit copy would keep them."""
        return np.asarray(imagecodecs.jpeg2k_decode(self.encode(grey, _BUSY_SHARE), numthreads=1))
