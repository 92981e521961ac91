"""Save the pixels that can be decoded of a damaged image file, and say what is wrong with it."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import BinaryIO, NamedTuple

import cv2
import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile
from PIL.GifImagePlugin import GifImageFile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PpmImagePlugin import PpmImageFile

from coremark_core.arrays import Grey
from coremark_pipelines.documents.codecs.jpeg_segments import END, Structure
from coremark_pipelines.documents.formats.png import PngDocument
from coremark_pipelines.documents.metadata import exif_geometry
from coremark_pipelines.documents.refusals import check_pages, check_pixels
from coremark_pipelines.documents.tiff.directory import (
    Compression,
    IfdEntry,
    Tag,
    TiffReader,
    stated_places,
    write_tiff,
)
from coremark_pipelines.documents.tiff.page_tags import PageTags
from coremark_pipelines.documents.tiff.tiff_file import TiffDocument
from coremark_pipelines.options import Limits

_LEAST_ROWS = 16  # fewer cannot show a line of text

_UNIT_ROWS = 16  # the row of blocks in which the data ends is only partly decoded
_MAKERS_TRAILERS = (b"\xff\xd8\xff", b"ftyp", b"SEFT")  # phones append previews, a film or their own records

ROW_FORMATS: dict[str, Callable[[BinaryIO], Image.Image]] = {
    "BMP": BmpImageFile,
    "GIF": GifImageFile,
    "PNM": PpmImageFile,
}


@dataclass(frozen=True)
class Damage:
    """A fault that a suspect was read in spite of."""

    what: str  # completes "the file is damaged: ..."
    lost: bool  # some of the picture could not be decoded


def _rows_lost(kept: int, height: int) -> Damage:
    """Return the damage of a picture whose lower part is lost. Raise EOFError if too little is left."""
    if kept < _LEAST_ROWS:
        raise EOFError
    return Damage(f"only {kept:,} of its {height:,} rows of pixels could be decoded", lost=True)


def _trailing(count: int) -> Damage | None:
    """Return the damage of a file that has so many bytes after its picture. A line ending is none."""
    return Damage(f"{count:,} bytes follow the end of its picture", lost=False) if count > 2 else None


_NO_END = Damage("its end marker is missing, but all its pixels were decoded", lost=False)
_LATER_PAGES_LOST = Damage("it is cut short or corrupt, so later pages may be lost", lost=True)
_DETAIL_LOST = Damage("a part of its data is missing or corrupt, so some detail is lost", lost=True)


def inspect_jpeg(content: bytes) -> Damage | None:
    """Return what is wrong with the end of a file whose pixels are whole."""
    if content.endswith(END):
        return None
    end = content.find(END, Structure.of(content).scans[-1].end)
    if end < 0:
        return _NO_END
    rest = content[end + len(END) :]
    return None if any(sign in rest for sign in _MAKERS_TRAILERS) else _trailing(len(rest))


def salvage_jpeg(content: bytes, limits: Limits) -> tuple[Grey, Damage]:
    """Return what libjpeg can decode, upright."""
    content = content.rstrip(b"\0")  # a download that broke off may have reserved its space
    image = JpegImageFile(io.BytesIO(content[: Structure.of(content).scans[-1].end].rstrip(b"\xff") + END))
    check_pixels(*image.size, limits)
    image.draft("L", None)
    grey = np.asarray(image.convert("L"))
    # libjpeg paints the blocks that it has no data for in one flat grey.
    blank = grey[-1, -1] if image.mode == "CMYK" else 128
    decoded = np.flatnonzero((grey != blank).any(axis=1))
    rows, damage = int(decoded[-1]) + 1 if len(decoded) else 0, _DETAIL_LOST
    if rows < len(grey):
        rows = (rows - 1) // _UNIT_ROWS * _UNIT_ROWS
        damage = _rows_lost(rows, len(grey))
    return exif_geometry(image.info.get("exif", b"")).shown(grey[:rows].copy()), damage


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


def inspect_png(content: bytes) -> Damage | None:
    """Return what is wrong with the end of a file whose pixels are whole."""
    end = next((chunk.end for chunk in _chunks(content) if chunk.name == b"IEND"), None)
    return _NO_END if end is None or end > len(content) else _trailing(len(content) - end)


def salvage_png(content: bytes, limits: Limits) -> tuple[Grey, Damage]:
    """Return the rows that can be decoded, in their stored orientation, by writing a sound file of them."""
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
        ending = inspect_png(content)
        return decoded(height, data), ending if ending is _NO_END else _BAD_CHECKSUM
    if not interlaced:
        damage = _rows_lost(rows, height)
        return decoded(rows, data[:sound]), damage
    return _from_passes(decoded(height, data[:sound].ljust(size, b"\0")), whole_passes, rows), _DETAIL_LOST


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


def salvage_rows(content: bytes, kind: str, limits: Limits) -> tuple[Grey, Damage]:
    """Decode the picture onto two backgrounds. The rows that come out the same have come from the file."""
    first, second = (_decoded(ROW_FORMATS[kind](io.BytesIO(content)), limits, fill) for fill in (0, 1))
    grey = np.asarray(first.convert("L"))
    same = (np.asarray(first) == np.asarray(second)).reshape(len(grey), -1).all(axis=1)
    if same.all():
        return grey, _LATER_PAGES_LOST
    # Most formats are stored from the top, and BMP from the bottom.
    top, bottom = int(same.argmin()), int(same[::-1].argmin())
    damage = _rows_lost(max(top, bottom), len(grey))
    return (grey[:top] if top >= bottom else grey[-bottom:]).copy(), damage


def _decoded(image: Image.Image, limits: Limits, fill: int) -> Image.Image:
    check_pixels(*image.size, limits)
    canvas = Image.new(image.mode, image.size, fill)
    if image.palette:
        canvas.putpalette(image.palette.palette, image.palette.rawmode or image.palette.mode)
    image.im = canvas.im
    try:
        image.load()
    except (OSError, EOFError, ValueError):
        if image.im is not canvas.im:  # the decoder brought its own memory, so nothing shows how far it got
            raise
        return canvas
    return image


def count_tiff_images(file: BinaryIO, limits: Limits) -> int:
    """Return how many directories can be read before the damage."""
    count = 0
    with suppress(EOFError, ValueError):
        reader = TiffReader(file)
        for offset in reader.chain():
            reader.directory(offset, only=[Tag.WIDTH])
            check_pages(count := count + 1, limits)
    return count


def salvage_tiff(file: BinaryIO, image: int, limits: Limits) -> tuple[Grey, Damage]:
    """Return what is left of the picture of one directory, counted from 0, as a file of its whole strips.

    libtiff is not used for this, as it may leave whatever was in memory in the rows that it cannot decode.
    """
    reader = TiffReader(file)
    tags = reader.directory(next(islice(reader.chain(), image, None)), lenient=True)
    layout, stated = PageTags(tags), stated_places(tags)
    check_pixels(layout.width, layout.height, limits)
    places = list(takewhile(lambda place: sum(place) <= reader.size, stated))
    if sum(size for _, size in places) > reader.size:
        raise ValueError("strips that overlap")
    rows, damage = layout.height, _LATER_PAGES_LOST
    if len(places) < len(stated):
        if layout.planar:
            raise EOFError
        rows = len(places) // layout.grid[1] * layout.piece_height
        start = stated[len(places)][0]
        if layout.compression == Compression.NONE and not layout.tiled and start < reader.size:
            places.append((start, reader.size - start))  # the strip that the cut lies in
            rows += places[-1][1] // layout.row_bytes(layout.width)
        damage = _rows_lost(rows := min(rows, layout.height), layout.height)
    tags = tags.with_numbers(Tag.HEIGHT, [rows], IfdEntry.LONG)
    sound = write_tiff([(tags, [reader.read(*place) for place in places])], big=reader.big)
    return TiffDocument(io.BytesIO(sound), limits).view(0), damage
