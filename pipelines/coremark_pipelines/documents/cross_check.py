"""Compare a copy with its source through decoders that had no part in writing it.

Code that writes a file wrongly tends to read it back in the same wrong way. So another library decodes
both files. If it can read the source, it must read the copy too, and see the same page in it.
"""

from __future__ import annotations

import io
import logging
import re
import threading
from collections.abc import Callable
from functools import partial
from importlib import import_module

import cv2
import imagecodecs
import numpy as np
import tifffile
from numpy.lib.stride_tricks import sliding_window_view

from coremark_pipelines.documents.colours import Samples, to_grey
from coremark_pipelines.documents.model import Document, DocumentError
from coremark_pipelines.documents.raster import ImageDocument, Raster

_Reader = Callable[[bytes, int], Samples]  # a file, and the index of an image in it

_BAND_ROWS = 256
_SAMPLED = 500  # changed samples of a band that are looked at
_TOLERANCE = 0.25  # of the range of a sample; lossy codecs ring by less
_STRAY = 100  # samples of a band: fewer than a letter has
_LINE, _LINE_PIXELS = 0.025, 16  # the most that a notice is tall: a share of the longer side, or pixels
_MOST_PLANES = 8
_CORRELATED = 1 << 20  # about so many pixels, in rows from all over the page
_FAITHFUL = 0.9  # the least correlation of a marked page with its source
_MISREAD = 0.02  # of correlation; a mark can only lower it

# It warns of every odd tag, and a logger without a handler prints.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def _pillow(module: str, name: str, content: bytes, index: int) -> Samples:
    """Use a format's own class, since `Image.open` has a lower limit on pixels than ours, and warns."""
    image = getattr(import_module(module), name)(io.BytesIO(content))
    return np.asarray(image.convert("RGB") if image.mode == "P" else image)


_READERS: dict[str, list[tuple[str, _Reader]]] = {
    "TIFF": [
        ("libtiff", lambda content, index: imagecodecs.tiff_decode(content, index, verbose=1)),
        # Palette indices, and samples in another layout, can only be compared as the colours that they show.
        ("libtiff", lambda content, index: imagecodecs.tiff_decode(content, index, asrgb=True, verbose=1)),
        (
            "tifffile",
            lambda content, index: tifffile.TiffFile(io.BytesIO(content)).pages[index].asarray(maxworkers=1),
        ),
    ],
    "JPEG": [("libjpeg", lambda content, _: imagecodecs.jpeg8_decode(content))],
    "JPEG 2000": [
        ("OpenJPEG", lambda content, _: imagecodecs.jpeg2k_decode(content, numthreads=1)),
        ("Pillow", partial(_pillow, "PIL.Jpeg2KImagePlugin", "Jpeg2KImageFile")),
    ],
    "PNG": [("Pillow", partial(_pillow, "PIL.PngImagePlugin", "PngImageFile"))],
    "BMP": [("Pillow", partial(_pillow, "PIL.BmpImagePlugin", "BmpImageFile"))],
    "PNM": [("Pillow", partial(_pillow, "PIL.PpmImagePlugin", "PpmImageFile"))],
    "GIF": [("giflib", lambda content, _: imagecodecs.gif_decode(content))],
    "WebP": [("libwebp", lambda content, _: imagecodecs.webp_decode(content, hasalpha=False))],
}


def cross_check(
    source: Document, copy: Document, reach: int, between_pages: Callable[[], None], *, notice: bool = False
) -> None:
    """Raise DocumentError if another decoder finds the copy damaged.

    `reach` is the furthest that the mark moves an edge, in pixels. With a `notice`, a page may also have one
    new line where it was empty. PDF, AVIF and HEIC need no check here, because this project already writes
    each with one library and reads it with another.
    """
    if not (isinstance(source, ImageDocument) and isinstance(copy, ImageDocument)):
        return
    before, after = source.content(), copy.content()
    for index in range(source.page_count if before != after else 0):
        between_pages()
        if problem := _compare(source, copy, index, (before, after), reach, notice):
            raise DocumentError(problem)


def _compare(
    source: ImageDocument,
    copy: ImageDocument,
    index: int,
    contents: tuple[bytes, bytes],
    reach: int,
    notice: bool,
) -> str | None:
    """Return what is wrong with one page, by the first decoder that can judge it."""
    problem, page = None, f"page {index + 1}"
    for name, read in _READERS.get(source.kind, []):
        original, known = _attempt(read, contents[0], source.image_index(index))
        if original is None:
            continue
        marked, complaints = _attempt(read, contents[1], copy.image_index(index))
        if marked is None:
            return f"{name} opens {page} of the source, but not of the copy"
        if new := complaints.keys() - known.keys():  # libtiff goes on, but programs that use it may not
            return f"{name} finds a fault in {page} of the copy that the source lacks: {complaints[min(new)]}"
        if looks_the_same(original, _without_line(original, marked, reach) if notice else marked, reach):
            return None
        truth = source.raster(index)
        if _likeness(marked, truth) > max(_likeness(original, truth) + _MISREAD, _FAITHFUL):
            return None  # it shows the source wrongly, and the plainer copy rightly
        problem = f"{name} shows {page} of the copy differently from the source"
    return problem


def looks_the_same(original: Samples, marked: Samples, reach: int) -> bool:
    """Whether two decoded pages differ only by edges that have moved up to `reach` pixels."""
    if original.shape != marked.shape:
        return False
    tolerance = int(_TOLERANCE * ((1 << int(max(original.max(), marked.max())).bit_length()) - 1))
    return not any(
        _count_stray(before, after, top, reach, tolerance) > _STRAY
        for before, after in zip(_planes(original), _planes(marked), strict=True)
        for top in range(0, len(before), _BAND_ROWS)
    )


def _without_line(original: Samples, marked: Samples, reach: int) -> Samples:
    """Take back what is new where the original is even, if all of that lies in one thin strip."""
    if original.shape != marked.shape:
        return marked
    marked, window = marked.copy(), np.ones((2 * reach + 1,) * 2, np.uint8)
    for before, after in zip(_planes(original), _planes(marked), strict=True):
        levels = before.astype(np.float32)
        tolerance = _TOLERANCE * max(before.max(), after.max())
        even = cv2.morphologyEx(levels, cv2.MORPH_GRADIENT, window) <= tolerance
        y, x = np.nonzero(even & (np.abs(levels - after) > tolerance))
        if len(y):
            rows, columns = (np.quantile(each, [0.02, 0.98]).astype(int) for each in (y, x))
            if (thickness := min(np.ptp(rows), np.ptp(columns))) <= max(
                _LINE * max(before.shape), _LINE_PIXELS
            ):
                strip = tuple(
                    slice(max(low - 2 * thickness, 0), high + 2 * thickness) for low, high in (rows, columns)
                )
                after[strip] = before[strip]
    return marked


def _attempt(read: _Reader, content: bytes, index: int) -> tuple[Samples | None, dict[str, str]]:
    """Return a page, or None if it is refused, and the decoder's complaints, keyed without their numbers."""
    complaints, thread, logger = {}, threading.get_ident(), logging.getLogger("imagecodecs")

    def collect(record: logging.LogRecord) -> bool:
        if mine := threading.get_ident() == thread:
            message = record.getMessage().removeprefix("memtif: ")
            if "JPEG" not in message:  # some of those are given for sound strips, and the pixels will tell
                complaints[re.sub(r"\d", "", message)] = message
        return not mine

    logger.addFilter(collect)
    try:
        return np.asarray(read(content, index)), complaints
    except MemoryError:
        raise
    except Exception:  # each library has its own ways of refusing a file
        return None, complaints
    finally:
        logger.removeFilter(collect)


def _likeness(decoded: Samples, truth: Raster) -> float:
    """Return how closely the first channel follows the page as this project reads it, from 0 to 1."""
    plane, grey = _planes(decoded)[0], to_grey(truth.samples, truth.colours)
    if plane.shape != grey.shape:
        return 0.0
    step = 1 + plane.size // _CORRELATED
    with np.errstate(invalid="ignore"):
        correlation = np.corrcoef(plane[::step].ravel(), grey[::step].ravel())[0, 1]
    return abs(float(np.nan_to_num(correlation)))  # a flat picture has none


def _planes(samples: Samples) -> Samples:
    """Return (channels, height, width) numbers, whichever way round the decoder gave them."""
    samples = np.atleast_3d(samples.view(np.uint8) if samples.dtype == bool else samples)
    return np.moveaxis(samples, 2, 0) if samples.shape[2] <= _MOST_PLANES else samples


def _count_stray(before: Samples, after: Samples, top: int, reach: int, tolerance: int) -> float:
    """Estimate how many samples of a band have, in either page, a value that the other has nowhere near."""
    old, new = before[top : top + _BAND_ROWS], after[top : top + _BAND_ROWS]
    changed = np.flatnonzero(np.maximum(old, new) - np.minimum(old, new) > tolerance)
    if len(changed) <= _STRAY:
        return 0
    y, x = np.divmod(changed[np.linspace(0, len(changed) - 1, _SAMPLED).astype(int)], old.shape[1])
    y += top
    side = np.minimum(2 * reach + 1, before.shape)
    corner = (
        np.clip(y - reach, 0, before.shape[0] - side[0]),
        np.clip(x - reach, 0, before.shape[1] - side[1]),
    )
    stray = np.zeros(len(y), bool)
    for one, other in ((before, after), (after, before)):
        near, value = sliding_window_view(other, tuple(side))[corner], one[y, x].astype(np.int64)
        stray |= (value + tolerance < near.min(axis=(1, 2))) | (value - tolerance > near.max(axis=(1, 2)))
    return float(stray.mean() * len(changed))
