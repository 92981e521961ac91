"""What the catalog keeps of a page: its carriers, and a small picture with few grey levels.

Averaging keeps the place of an edge to a fraction of a pixel, so strokes need only be two or three
pixels thick. Tracing needs nothing else, so a later change to segmentation cannot orphan a copy.
"""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass
from functools import lru_cache

import cv2
import imagecodecs
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, kernel
from coremark_core.bitmap import Bitmap
from coremark_core.cores.carriers import Carriers
from coremark_core.matching.bands import page_bands
from coremark_core.matching.features import page_features
from coremark_core.matching.pictures import shrink
from coremark_core.matching.serialization import pack, unpack

REFERENCE_VERSION = 1
_KIND = b"CMREFERE"

STROKE_PIXELS = 1.5  # the median carrier keeps at least this thickness,
TEXT_PIXELS = 8.0  # and the text at least this height
MOST_TEXT_PIXELS = 30.0  # but hairlines do not keep the text taller than this
LONGEST_SIDE = 16_000  # pixels; OpenCV cannot warp much more
LINES_WITHOUT_TEXT = 170  # a page without carriers is treated as if its longer side were so many text heights
FINE_BYTES = 175_000  # a reference keeps 16 grey levels if it then takes no more than this, and else 4
_EDGE_BYTES = 0.7  # the least that a grey pixel takes with 16 levels, which saves trying on most dense pages
PAPER_GRAIN = 0.1  # share of the contrast that still counts as paper, which then compresses to nothing
_DEFLATE_LEVEL = 1
_QUARTERS, _STEP_PARTS = 4, 64  # to a page pixel: how finely a carrier's shape and its step are stored
_ORIGIN_PARTS, _NO_ORIGIN = 32, -(1 << 30)  # the same for a glyph's origin, and what stands for none


@dataclass(frozen=True)
class PageRecord:
    """The blobs that the catalog stores for a page."""

    reference: bytes  # read when the page is a candidate
    features: bytes  # what the index is built from
    bands: bytes  # see `bands.py`


@dataclass(frozen=True)
class Reference:
    """A page as it is compared with suspects."""

    page_id: str
    page_shape: tuple[int, int]
    factors: tuple[int, int]  # page pixels in one pixel of `picture`: across and down
    aspect: float  # the height of a pixel of `picture` over its width
    text_height: float  # in pixels of `picture`
    picture: Grey  # full ink is 0, and paper is 255
    carriers: Carriers  # in page pixels
    origins: Floats | None = None  # of each carrier's glyph in live text, across the carrier; NaN in a scan


def describe_page(
    grey: Grey | Bitmap,
    carriers: Carriers,
    *,
    page_id: str,
    text_height: float,
    bilevel: bool,
    pixel_aspect: float = 1.0,
    origins: Floats | None = None,
) -> PageRecord:
    """Return what is needed to find an unmarked page again, and to measure its carriers."""
    if text_height <= 0:
        text_height = max(grey.shape) / LINES_WITHOUT_TEXT
    if not len(carriers):  # the height of specks, as likely as not
        text_height = max(text_height, max(grey.shape) / LINES_WITHOUT_TEXT)
    factors = _factors(grey.shape, carriers, text_height, pixel_aspect)
    room = FINE_BYTES if len(carriers) else 0
    return _described(grey, carriers, page_id, text_height, factors, room, bilevel, pixel_aspect, origins)


def describe_view(grey: Grey, view_id: str, text_height: float) -> PageRecord:
    """Return the record of a picture without carriers, on which text of this height can be measured."""
    none = _unpack_carriers(_deflate(np.zeros(0, np.uint8)))
    factors = _factors(grey.shape, none, max(text_height, TEXT_PIXELS), 1.0)
    return _described(grey, none, view_id, text_height, factors, FINE_BYTES)


def _described(
    grey: Grey | Bitmap,
    carriers: Carriers,
    page_id: str,
    text_height: float,
    factors: tuple[int, int],
    fine_bytes: int,
    bilevel: bool = False,
    pixel_aspect: float = 1.0,
    origins: Floats | None = None,
) -> PageRecord:
    across, down = factors
    height, aspect = max(text_height / down, 4.0), pixel_aspect * down / across
    picture = shrink(grey, across, down)
    if not bilevel:
        picture = _full_contrast(picture, height)
    stored_carriers = _pack_carriers(carriers)
    levels, ink, stored = _pack_picture(picture, fine_bytes - len(stored_carriers))
    fields = {
        "page_id": page_id,
        "page_shape": grey.shape,
        "factors": (across, down),
        "aspect": aspect,
        "text_height": height,
        "levels": levels,
    }
    arrays = {"picture": stored, "carriers": stored_carriers}
    if origins is not None and len(carriers):
        parts = np.nan_to_num(np.rint(origins * _ORIGIN_PARTS), nan=_NO_ORIGIN)
        arrays["origins"] = _deflate(np.diff(parts, prepend=0).astype("<i4"))
    features = page_features(square_pixels(picture, aspect), height * aspect)
    return PageRecord(
        pack(_KIND, REFERENCE_VERSION, fields, arrays),
        features,
        page_bands(ink, factors, aspect),
    )


@lru_cache(2)  # the steps that trace one suspect each ask for the same page
def read_reference(blob: bytes) -> Reference:
    """Decode what `describe_page` stored. Callers share the result, and must not change its arrays."""
    fields, arrays = unpack(blob, _KIND, REFERENCE_VERSION)
    (height, width), (across, down) = fields["page_shape"], fields["factors"]
    packed = np.frombuffer(zlib.decompress(arrays["picture"].data), np.uint8)
    origins = None
    if "origins" in arrays:
        parts = np.cumsum(np.frombuffer(zlib.decompress(arrays["origins"].data), "<i4"))
        origins = np.where(parts == _NO_ORIGIN, np.nan, parts / _ORIGIN_PARTS)
    return Reference(
        fields["page_id"],
        (height, width),
        (across, down),
        fields["aspect"],
        fields["text_height"],
        _unpack_levels(packed.reshape(-1, width // across), fields["levels"])[: height // down],
        _unpack_carriers(arrays["carriers"]),
        origins,
    )


def features_from(reference: bytes | None) -> bytes:
    """Return a page's stored features, made again from its reference. A page without one has none."""
    if reference is None:
        return page_features(np.zeros((1, 1), np.uint8), 1.0)
    page = read_reference(reference)
    return page_features(square_pixels(page.picture, page.aspect), page.text_height * page.aspect)


def page_picture(reference: bytes, longer_side: int) -> Grey:
    """Return a picture of a catalogued page, with square pixels and at most this size."""
    page = read_reference(reference)
    picture = square_pixels(page.picture, page.aspect)
    whole = max(min(max(picture.shape) // longer_side, *picture.shape), 1)
    picture = shrink(picture, whole, whole)
    factor = min(longer_side / max(picture.shape), 1)
    size = [max(round(side * factor), 1) for side in picture.shape[::-1]]
    return cv2.resize(picture, size, interpolation=cv2.INTER_AREA)


def square_pixels(picture: Grey, aspect: float) -> Grey:
    """Stretch a picture downward, so that its pixels are as high as they are wide."""
    height = max(round(picture.shape[0] * aspect), 1)
    return picture if height == picture.shape[0] else cv2.resize(picture, (picture.shape[1], height))


def _factors(
    shape: tuple[int, ...], carriers: Carriers, text_height: float, aspect: float
) -> tuple[int, int]:
    """Return by how many pixels to shrink, across and down."""
    size = text_height * aspect / TEXT_PIXELS  # in pixel widths
    if len(carriers):
        widths = carriers.thickness * np.where(carriers.vertical, 1, aspect)
        size = min(size, float(np.median(widths)) / STROKE_PIXELS)
    longer = max(shape[1], shape[0] * aspect)
    size = max(size, math.ceil(text_height * aspect / MOST_TEXT_PIXELS), math.ceil(longer / LONGEST_SIDE))
    return min(int(size), shape[1]), max(min(round(int(size) / aspect), shape[0]), 1)


def _full_contrast(picture: Grey, text_height: float) -> Grey:
    """Make paper white whatever its stains, and the usual ink black."""
    tile = max(min(round(text_height / 3), *picture.shape), 1)
    means = shrink(picture, tile, tile)
    paper = cv2.blur(cv2.morphologyEx(means, cv2.MORPH_CLOSE, np.ones((9, 9), np.uint8)), (5, 5))
    sample = picture[::3, ::3]
    # Dark panels and photographs stay dark.
    paper = np.maximum(paper, np.uint8(max(0.6 * np.quantile(sample[::2, ::2], 0.99), 1)))
    flat = cv2.divide(picture, cv2.resize(paper, picture.shape[::-1]), scale=255)
    counts = np.cumsum(np.bincount(flat[::3, ::3].ravel(), minlength=256))
    ink = min(int(np.searchsorted(counts, 0.05 * counts[215])), 200)
    ramp = (np.arange(256) - ink) / ((255 - ink) * (1 - PAPER_GRAIN))
    return cv2.LUT(flat, np.rint(255 * np.clip(ramp, 0, 1)).astype(np.uint8))


def _pack_picture(picture: Grey, room: int) -> tuple[int, Grey, Ints]:
    """Return how many grey levels are kept, the picture in them and its bytes. Sixteen must fit in `room`."""
    edges = cv2.countNonZero(cv2.inRange(picture, 9, 246))
    choices = [16] * (0 < _EDGE_BYTES * edges <= room) + [4 if edges else 2]
    for levels in choices:
        ink = _levels(picture, levels)
        if len(stored := _deflate(_stack_rows(ink, levels.bit_length() - 1))) <= room:
            break
    return levels, ink, stored


def _deflate(array: Ints) -> Ints:
    """Compress in zlib's format, with libdeflate, which is about twice as fast."""
    return np.frombuffer(imagecodecs.deflate_encode(array.tobytes(), _DEFLATE_LEVEL), np.uint8)


def _levels(picture: Grey, levels: int) -> Grey:
    return cv2.LUT(picture, np.rint((255 - np.arange(256)) * (levels - 1) / 255).astype(np.uint8))


@kernel
def _stack_rows(ink: Ints, bits: int) -> Ints:
    """Put the pixels of several rows in one byte. Down the page, since most strokes run that way."""
    rows = 8 // bits
    packed = np.zeros((-(-ink.shape[0] // rows), ink.shape[1]), np.uint8)
    for y in range(ink.shape[0]):
        line, out, place = ink[y], packed[y // rows], np.uint8(1 << bits * (y % rows))
        for x in range(len(line)):
            out[x] += line[x] * place
    return packed


def _unpack_levels(packed: Ints, levels: int) -> Grey:
    shifts = range(0, 8, levels.bit_length() - 1)
    tables = [255 - (np.arange(256) >> shift & levels - 1) * (255 // (levels - 1)) for shift in shifts]
    rows = [cv2.LUT(packed, table.astype(np.uint8)) for table in tables]
    return np.stack(rows, axis=1).reshape(-1, packed.shape[1])


def _pack_carriers(carriers: Carriers) -> Ints:
    """Store small differences, with bytes of like significance together."""
    middle = np.rint(carriers.centre_middle * _QUARTERS)
    columns: list[Floats] = [
        carriers.vertical,
        np.diff(carriers.start, prepend=0),
        carriers.length,
        np.diff(middle, prepend=0),
        np.rint(carriers.centre_first * _QUARTERS - middle),
        np.rint(carriers.centre_last * _QUARTERS - middle),
        np.rint(carriers.thickness * _QUARTERS),
        np.maximum(np.rint(carriers.step * _STEP_PARTS), 1),
    ]
    signed = np.array(columns, np.int32)
    folded = (signed << 1 ^ signed >> 31).astype("<i4")
    return _deflate(folded.view(np.uint8).reshape(len(columns), -1, 4).transpose(0, 2, 1))


def _unpack_carriers(stored: Ints) -> Carriers:
    planes = np.frombuffer(zlib.decompress(stored.data), np.uint8).reshape(8, 4, -1)
    folded = (planes.astype(np.int64) << np.arange(0, 32, 8)[:, None]).sum(1)
    vertical, start, length, middle, first, last, thickness, step = folded >> 1 ^ -(folded & 1)
    middle = np.cumsum(middle)
    return Carriers(
        vertical=vertical > 0,
        start=np.cumsum(start),
        length=length,
        centre_first=(middle + first) / _QUARTERS,
        centre_middle=middle / _QUARTERS,
        centre_last=(middle + last) / _QUARTERS,
        thickness=thickness / _QUARTERS,
        step=step / _STEP_PARTS,
    )
