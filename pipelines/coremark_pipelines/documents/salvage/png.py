"""Save the rows of a damaged PNG file, by writing a sound file of those that can be decoded."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import cv2
import numpy as np

from coremark_core.arrays import Grey
from coremark_pipelines.documents.formats.png import PngDocument
from coremark_pipelines.documents.limits import check_pixels
from coremark_pipelines.documents.salvage.damage import DETAIL_LOST, NO_END, Damage, rows_lost, trailing
from coremark_pipelines.options import Limits

_SIGNATURE_BYTES = 8
_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type
_LAST_FILTER = 4
_STEP_BYTES = 256  # of compressed data; zlib drops what it has decoded in the step that fails
# The passes of an interlaced picture: the first column and row, and the steps between columns and rows.
_ADAM7 = ((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4), (0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2))
_BAD_CHECKSUM = Damage("a checksum in it is wrong, but all its pixels were decoded", lost=False)


class _Chunk(NamedTuple):
    name: bytes
    body: memoryview
    end: int  # may lie past the end of the file


def inspect(content: bytes) -> Damage | None:
    """Return what is wrong with the end of a file whose pixels are whole."""
    end = next((chunk.end for chunk in _chunks(content) if chunk.name == b"IEND"), None)
    return NO_END if end is None or end > len(content) else trailing(len(content) - end)


def salvage(content: bytes, limits: Limits) -> tuple[Grey, Damage]:
    """Return what can be decoded, in its stored orientation."""
    chunks = list(_chunks(content))
    header = bytes(chunks[0].body)
    width, height, bits, colour_type, interlaced = struct.unpack(">IIBB2x?", header)
    check_pixels(width, height, limits)
    passes = [
        (
            len(range(top, height, down)),
            1 + (len(range(left, width, across)) * bits * _CHANNELS[colour_type] + 7) // 8,
        )
        for left, top, across, down in (_ADAM7 if interlaced else [(0, 0, 1, 1)])
    ]
    size = sum(rows * stride for rows, stride in passes)
    data = _inflated(b"".join(chunk.body for chunk in chunks if chunk.name == b"IDAT"), size)
    whole_passes, rows, sound = _sound_part(data, passes)
    colours = [(each.name, bytes(each.body)) for each in chunks if each.name in (b"PLTE", b"tRNS")]

    def decoded(height: int, data: bytes) -> Grey:
        parts = [(b"IHDR", header[:4] + height.to_bytes(4, "big") + header[8:]), *colours]
        parts += [(b"IDAT", zlib.compress(data, 0)), (b"IEND", b"")]
        file = content[:_SIGNATURE_BYTES] + b"".join(_written(*part) for part in parts)
        return PngDocument(io.BytesIO(file), limits).view(0)

    if whole_passes == len(passes):
        ending = inspect(content)
        return decoded(height, data), ending if ending is NO_END else _BAD_CHECKSUM
    if not interlaced:
        damage = rows_lost(rows, height)
        return decoded(rows, data[:sound]), damage
    return _from_passes(decoded(height, data[:sound].ljust(size, b"\0")), whole_passes, rows), DETAIL_LOST


def _from_passes(padded: Grey, whole_passes: int, rows: int) -> Grey:
    """Scale the coarser picture of the whole passes up, and lay over it what the next pass has completed."""
    if not whole_passes:
        raise EOFError
    across, down = _ADAM7[whole_passes][2:]  # a pass fills in between the earlier pixels, at their steps
    to_coarse = np.array([[1 / across, 0, 0], [0, 1 / down, 0]])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    grey = cv2.warpAffine(
        padded[::down, ::across], to_coarse, padded.shape[::-1], None, flags, cv2.BORDER_REPLICATE
    )
    if whole_passes == len(_ADAM7) - 1:
        grey[: rows * down] = padded[: rows * down]
    return grey


def _sound_part(data: bytes, passes: list[tuple[int, int]]) -> tuple[int, int, int]:
    """Return how many passes are whole, how many rows of the next one, and the bytes that they take."""
    at = 0
    for index, (rows, stride) in enumerate(passes):
        for row in range(rows):
            if at + stride > len(data) or data[at] > _LAST_FILTER:
                return index, row, at
            at += stride
    return len(passes), 0, at


def _inflated(packed: bytes, size: int) -> bytes:
    inflater, data = zlib.decompressobj(-zlib.MAX_WBITS), bytearray()  # without zlib's header and checksum
    with suppress(zlib.error):
        for at in range(2, len(packed), _STEP_BYTES):
            data += inflater.decompress(packed[at : at + _STEP_BYTES])
            if inflater.eof or len(data) >= size:
                break
    return bytes(data[:size])


def _chunks(content: bytes) -> Iterator[_Chunk]:
    at, whole = _SIGNATURE_BYTES, memoryview(content)
    while len(name := content[at + 4 : at + 8]) == 4 and name.isalpha():
        end = at + 12 + int.from_bytes(whole[at : at + 4], "big")
        yield _Chunk(name, whole[at + 8 : end - 4], end)
        if name == b"IEND":
            return
        at = end


def _written(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I4s", len(body), name) + body + zlib.crc32(body, zlib.crc32(name)).to_bytes(4, "big")
