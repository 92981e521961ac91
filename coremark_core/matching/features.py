"""A page's features: the code and the place of each of its surest windows. The index is built from them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.matching.codes import Described, describe
from coremark_core.matching.pictures import shrink
from coremark_core.matching.scale_space import SIGMAS, Level, scale_space
from coremark_core.matching.serialization import FormatError, seal, unseal, version_of
from coremark_core.matching.windows import LONG, SHORT, Rule, Windows, find_windows

FEATURES_VERSION = 2  # how windows are chosen and described is part of the format
_KIND = b"CMFEATUR"

# The centre is in quarters of a pixel of the reference picture. The lowest bit of x is set for light text.
FEATURE = np.dtype([("code", "<u8"), ("x", "<u2"), ("y", "<u2"), ("span_x", "<f2"), ("span_y", "<f2")])

SUREST = Rule(coherence=0.25, peak=1.0, slack=1.0, partners=1, clearness=1.3)
ROOMY = replace(SUREST, peak=0.88)  # where a page has room: a line between two scales is taken at both
ANY_SHAPE = Rule(coherence=0.05, peak=0.0, slack=1.0, partners=1, clearness=0.0)  # for drawings
USUAL_FEATURES = 1000  # an A4 page of Latin text has about so many long windows; sparser ones add short ones
MOST_FEATURES = 6000  # a newspaper page
FEWEST_FEATURES = 60  # a page with fewer is described as a drawing too
DRAWING_FEATURES = 400
DRAWING_WINDOWS = (3, 12)  # a drawing's windows fit so many times into its longer side
FINEST_SIGMA = 0.27  # text heights: where a page's levels begin. Smaller print is looked for separately
_TILE = 8  # pixels of the finest level, in the map of ink that no window covers
_INK = 12  # grey levels: the range within a tile that counts as ink


def page_features(picture: Grey, text_height: float) -> bytes:
    """Return the stored features of a page with square pixels. `text_height` is in these pixels."""
    factor = 2 * min(max(int(FINEST_SIGMA * text_height / SIGMAS[0] / 2), 1), 2)
    levels = scale_space(picture, factor)
    windows = find_windows(levels, SUREST)
    if len(windows) < 0.7 * USUAL_FEATURES:
        windows = spread(find_windows(levels, ROOMY, (LONG, SHORT)), USUAL_FEATURES)
    found = [describe(levels, spread(windows, MOST_FEATURES))]
    found += _small_print(picture, factor, windows.take(windows.level > 0))
    if sum(map(len, found)) < FEWEST_FEATURES:
        found.append(describe(levels, drawing_windows(levels, DRAWING_FEATURES)))
    return _pack(Described.join(*found))


def read_features(blob: bytes) -> Ints:
    """Return a page's stored features, as an array of `FEATURE`."""
    return np.frombuffer(unseal(blob, _KIND, FEATURES_VERSION), FEATURE)


def sound(blob: bytes) -> bool:
    """Tell whether stored features are undamaged. They may be of an earlier version."""
    try:
        unseal(blob, _KIND, min(version_of(blob, _KIND), FEATURES_VERSION))
    except FormatError:
        return False
    return True


def usable(blob: bytes) -> bool:
    """Tell whether stored features can be indexed as they are, or must be made again from the reference."""
    return sound(blob) and version_of(blob, _KIND) == FEATURES_VERSION


def frames_of(features: Ints) -> tuple[Floats, Floats, Mask]:
    """Return each feature's centre and span, as complex numbers, and whether its text is light."""
    centre = ((features["x"] & 0xFFFE) + 1j * features["y"].astype(np.float32)) / 4
    span = features["span_x"].astype(np.float32) + 1j * features["span_y"].astype(np.float32)
    return centre, span, (features["x"] & 1) > 0


def drawing_windows(levels: list[Level], most: int) -> Windows:
    """Return windows between the strongest points of a picture that has no lines of text."""
    few, many = DRAWING_WINDOWS
    numbers = [
        n for n, each in enumerate(levels) if few < max(each.blurred.shape) / (LONG * each.sigma) < many
    ]
    if not numbers:
        return Windows.none()
    windows = find_windows(levels[numbers[0] : numbers[-1] + 1], ANY_SHAPE, (LONG, SHORT))
    return spread(replace(windows, level=windows.level + numbers[0]), most)


def spread(windows: Windows, most: int) -> Windows:
    """Return the surest windows of each part of a picture, so that no part takes them all."""
    if len(windows) <= most:
        return windows
    windows = windows.take(np.argsort(-windows.certainty, kind="stable"))
    x, y = windows.centre.real, windows.centre.imag
    side = math.sqrt((np.ptp(x) + 1) * (np.ptp(y) + 1) * 4 / most)
    tile = (y // side).astype(np.int64) << 20 | (x // side).astype(np.int64)
    order = np.argsort(tile, kind="stable")
    rank = np.empty(len(order))
    rank[order] = np.arange(len(order)) - np.searchsorted(tile[order], tile[order])
    return windows.take(np.argsort((rank + 1) / (windows.certainty + 1e-6), kind="stable")[:most])


def _small_print(picture: Grey, factor: int, known: Windows) -> Iterator[Described]:
    """Describe ink that no window covers at finer scales: footnotes, and pictures of other pages.

    Most pages have little of it, so this costs far less than another octave of the whole page.
    """
    tile = _TILE * factor // 2
    for left, top, width, height in _uncovered(picture, tile, known):
        levels = scale_space(picture[top : top + height, left : left + width], 1, 3 * factor.bit_length() - 1)
        windows = find_windows(levels[:-1], replace(SUREST, peak=0.9))
        found = describe(levels, spread(windows, MOST_FEATURES // 2))
        yield replace(found, centre=found.centre + complex(left, top))


def _uncovered(picture: Grey, tile: int, known: Windows) -> Iterator[Ints]:
    """Yield the left, top, width and height of each patch of uncovered ink that could hold a line."""
    if min(picture.shape) < tile:
        return
    means = shrink(picture, tile // 2, tile // 2)
    ink: Grey = (cv2.morphologyEx(means, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > _INK).astype(
        np.uint8
    )
    reach = (known.end - known.start) * (6 / LONG)  # a line's last word often lies beyond its last window
    ends = np.stack([known.start - reach, known.end + reach], axis=1) / (tile // 2) - (0.5 + 0.5j)
    lines = np.rint(np.stack([ends.real, ends.imag], axis=-1)).astype(np.int32)
    widths = np.rint(known.sigma * 4.5 / (tile // 2)).astype(int)
    for width in np.unique(widths):
        cv2.polylines(ink, list(lines[widths == width]), False, 0, max(int(width), 1))
    ink = cv2.morphologyEx(ink, cv2.MORPH_OPEN, np.ones((2, 2), np.uint8))
    boxes = cv2.connectedComponentsWithStats(ink)[2][1:, :4] * (tile // 2)
    patches = np.zeros_like(ink)
    for left, top, width, height in boxes[boxes[:, 2:].max(1) > 3 * LONG * SIGMAS[0]] // (tile // 2):
        patches[max(top - 2, 0) : top + height + 2, max(left - 2, 0) : left + width + 2] = 1
    yield from cv2.connectedComponentsWithStats(patches)[2][1:, :4] * (tile // 2)


def _pack(found: Described) -> bytes:
    features = np.empty(len(found), FEATURE)
    x, y = np.clip([np.rint(found.centre.real * 2) * 2, np.rint(found.centre.imag * 4)], 0, 0xFFFE)
    features["code"], features["x"], features["y"] = found.codes, x + found.light, y
    features["span_x"], features["span_y"] = found.span.real, found.span.imag
    return seal(_KIND, FEATURES_VERSION, features.tobytes())
