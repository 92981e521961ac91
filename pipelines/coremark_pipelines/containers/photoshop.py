"""The layers of a Photoshop file, or of a TIFF that Photoshop has saved. A hidden one keeps its pixels.

The layout is that of the Adobe Photoshop File Formats Specification. Pillow reads only big-endian layers of
8 bits, and none in a TIFF.
"""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Iterator

import imagecodecs
import numpy as np

from coremark_core.arrays import Grey
from coremark_pipelines.containers.icons import is_icon
from coremark_pipelines.documents.refusals import check_pixels
from coremark_pipelines.options import Limits

PHOTOSHOP, SIGNATURE = "Photoshop", b"8BPS\0"
IN_TIFF = b"Adobe Photoshop Document Data Block\0"
_DEPTHS = {b"Layr": 8, b"Lr16": 16, b"Lr32": 32}
_LAYERS = re.compile(rb"8B(?:IM|64)(Layr|Lr16|Lr32)|(?:MI|46)B8(ryaL|61rL|23rL)")
_RUN_LENGTHS, _ZIP, _PREDICTED = 1, 2, 3
_TRANSPARENCY = -1  # a channel's id; the colours count up from 0, and the masks down from here
_CONTRAST = 32  # grey levels, within which a channel shows nothing


class _Reader:
    """Numbers in a file's byte order. In a large document (PSB), lengths are twice as wide."""

    def __init__(self, data: bytes, at: int, order: str, *, large: bool) -> None:
        self.data, self.at, self.order, self.large = data, at, order, large

    def take(self, layout: str) -> tuple[int, ...]:
        layout = self.order + layout.replace("L", "Q" if self.large else "I")
        self.at += struct.calcsize(layout)
        return struct.unpack_from(layout, self.data, self.at - struct.calcsize(layout))

    def skip_block(self) -> None:
        (size,) = self.take("I")
        self.at += size


def photoshop_pictures(data: bytes, limits: Limits) -> Iterator[tuple[str, Grey]]:
    """Yield each layer with a label, and the flattened picture. `data` is a file, or the tags of a TIFF."""
    is_file = data.startswith(SIGNATURE)
    large, start = is_file and data[5] == 2, data.find(IN_TIFF)
    if is_file:
        reader = _Reader(data, 12, ">", large=large)
        channels, height, width, depth, _ = reader.take("HIIHH")
        reader.skip_block()  # the colour table
        reader.skip_block()  # resources
        (size,), start = reader.take("L"), reader.at
        if size and reader.take("L")[0]:
            yield from _layers(reader, depth, limits)
        reader.at = start + size
        if not is_icon(width, height):
            check_pixels(width, height, limits)
            planes = _samples(reader, len(data), (channels * height, width), depth).reshape(-1, height, width)
            yield from (
                ("the flattened picture", each) for each in _showing(list(planes[:3]), list(planes[3:]))
            )
    if start >= 0 and (block := _LAYERS.search(data, start)):
        reader = _Reader(data, block.end() + 4 + 4 * large, ">" if block[1] else "<", large=large)
        yield from _layers(reader, _DEPTHS[block[1] or block[2][::-1]], limits)


def _layers(reader: _Reader, depth: int, limits: Limits) -> Iterator[tuple[str, Grey]]:
    layers = []
    for _ in range(abs(reader.take("h")[0])):
        top, left, bottom, right, count = reader.take("iiiiH")
        layers.append((right - left, bottom - top, [reader.take("hL") for _ in range(count)]))
        reader.at += 12  # how it is blended
        reader.skip_block()
    for number, (width, height, channels) in enumerate(layers, 1):
        planes = {}
        for channel, size in channels:
            end = reader.at + size
            if channel >= _TRANSPARENCY and not is_icon(width, height):
                check_pixels(width, height, limits)
                planes[channel] = _samples(reader, end, (height, width), depth)
            reader.at = end
        colours = [planes.pop(each) for each in range(3) if each in planes]
        yield from ((f"layer {number}", each) for each in _showing(colours, list(planes.values())))


def _showing(colours: list[Grey], others: list[Grey]) -> list[Grey]:
    """Return the colours as one grey, and each channel of transparency or black ink, unless they are even."""
    grey = [np.asarray(np.mean(colours, axis=0, dtype=np.float32), np.uint8)] if colours else []
    return [each for each in (*grey, *(255 - each for each in others)) if np.ptp(each) > _CONTRAST]


def _samples(reader: _Reader, end: int, shape: tuple[int, int], depth: int) -> Grey:
    (coding,), (rows, width) = reader.take("H"), shape
    size = rows * ((width * depth + 7) // 8)
    coded = reader.data[reader.at + (coding == _RUN_LENGTHS) * rows * (4 if reader.large else 2) : end]
    if coding == _RUN_LENGTHS:
        coded = bytes(imagecodecs.packbits_decode(coded))
    elif coding in (_ZIP, _PREDICTED):
        coded = zlib.decompressobj().decompress(coded, size)
    samples: Grey = np.frombuffer(coded, np.uint8, size).reshape(rows, -1)
    if depth == 1:
        return np.asarray(255 - 255 * np.unpackbits(samples, axis=1, count=width), np.uint8)
    if depth == 32:  # with prediction, a row has the first bytes of all its numbers, and so on
        if coding == _PREDICTED:
            samples = samples.cumsum(axis=1, dtype=np.uint8).reshape(rows, 4, width).transpose(0, 2, 1).copy()
        light = np.nan_to_num(samples.reshape(rows, -1).view(f"{reader.order}f4"))
        return np.asarray(255 * light.clip(0, 1), np.uint8)
    values = samples.view(f"{reader.order}u{depth // 8}")
    if coding == _PREDICTED:
        values = values.cumsum(axis=1, dtype=f"u{depth // 8}")
    return np.asarray(values >> (depth - 8), np.uint8)
