"""A page's features: the code and the place of each of its surest windows. The index is built from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Ints, Mask
from coremark_core.matching.pictures import resized
from coremark_core.matching.scale_space import SIGMAS, TILE, Level, finer_lines, scale_space
from coremark_core.matching.serialization import FormatError, seal, unseal, version_of
from coremark_core.matching.window_codes import Described, describe
from coremark_core.matching.windows import LONG, SHORT, WindowRule, Windows, find_windows, spread

FEATURES_VERSION = 2  # how windows are chosen and described is part of the format
_KIND = b"CMFEATUR"

# The centre is in quarters of a pixel of the reference picture. The lowest bit of x is set for light text.
FEATURE = np.dtype([("code", "<u8"), ("x", "<u2"), ("y", "<u2"), ("span_x", "<f2"), ("span_y", "<f2")])

SUREST = WindowRule(coherence=0.25, peak=1.0, slack=1.0, partners=1, clearness=1.3)
# Wider spacing makes a line seem larger, so text that stands apart is also taken at the adjacent scales.
ROOMY = replace(SUREST, peak=0.85)
ANY_SHAPE = WindowRule(coherence=0.05, peak=0.0, slack=1.0, partners=1, clearness=0.0)  # for drawings
USUAL_FEATURES = 1000  # an A4 page of Latin text has about so many long windows; sparser ones add short ones
MOST_FEATURES = (2000, 5000)  # on an A4 page and on a newspaper page; small print may add the first again
FEATURE_SQUARES = 14  # between those, a page gets one for so many text heights squared
FEWEST_FEATURES = 60  # a page with fewer is described as a drawing too
DRAWING_FEATURES = 400
DRAWING_WINDOWS = (3, 8)  # a drawing's windows fit so many times into its longer side
FINEST_SIGMA = 0.27  # text heights: where a page's levels begin. Smaller print is looked for separately
MARGIN_HEIGHTS = 4  # text heights of blank paper that are kept around a page's ink
BODY_SHARE = 0.5  # a level with this share of the best level's lines holds body text


def page_features(picture: Grey, text_height: float) -> bytes:
    """Return the stored features of a page with square pixels. `text_height` is in these pixels."""
    factor = 2 * min(max(int(FINEST_SIGMA * text_height / SIGMAS[0] / 2), 1), 2)
    most = int(np.clip(picture.size / (FEATURE_SQUARES * text_height**2), *MOST_FEATURES))
    left, top, width, height = cv2.boundingRect(cv2.bitwise_not(picture))  # blank margins only take time
    margin = round(MARGIN_HEIGHTS * text_height)
    right, bottom, left, top = (
        left + width + margin,
        top + height + margin,
        max(left - margin, 0),
        max(top - margin, 0),
    )
    picture = np.ascontiguousarray(picture[top:bottom, left:right])
    levels = scale_space(picture, factor)
    windows = find_windows(_lenient_outside_body(levels), SUREST)
    if len(windows) < 0.7 * USUAL_FEATURES:
        windows = spread(find_windows(levels, ROOMY, (LONG, SHORT)), USUAL_FEATURES)
    found = [describe(levels, spread(windows, most)), *_small_print(picture, levels)]
    if sum(map(len, found)) < FEWEST_FEATURES:
        found.append(describe(levels, drawing_windows(levels, DRAWING_FEATURES)))
    whole = Described.join(*found)
    return pack_features(replace(whole, centre=whole.centre + complex(left, top)))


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


def _lenient_outside_body(levels: list[Level]) -> list[Level]:
    """Return the levels with their peaks raised, so that `SUREST` is `ROOMY` where there is no body text."""
    lines = [(each.coherence >= SUREST.coherence) & (each.peak >= 1) for each in levels]
    counts = [np.count_nonzero(each) for each in lines]
    body = [each for each, count in zip(lines, counts, strict=True) if count >= BODY_SHARE * max(counts)]
    raised = []
    for level in levels:
        outside = sum(resized(each, level.peak.shape) for each in body) < np.float32(0.5)
        raised.append(replace(level, peak=np.where(outside, level.peak / ROOMY.peak, level.peak)))
    return raised


def _small_print(picture: Grey, levels: list[Level]) -> Iterator[Described]:
    """Describe text that is too small for a page's levels: footnotes, and pictures of other pages.

    Only the rows of the page that have such text are described, and most pages have none.
    """
    if not levels:
        return
    first = levels[0]
    tiles = finer_lines(first).astype(np.uint8)
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(tiles)
    tiles &= (boxes[:, 2:4].max(1) * TILE > 2 * LONG * SIGMAS[0])[labels]
    tiles = cv2.dilate(tiles, np.ones((3, 3), np.uint8)).astype(np.uint8)
    if not tiles.any():
        return
    side, wanted = TILE * first.sharp_factor, tiles.any(1)
    rows = np.flatnonzero(np.repeat(wanted, side)[: len(picture)])
    fine = scale_space(picture[rows], first.sharp_factor, len(SIGMAS) + 1)
    found = describe(fine, spread(find_windows(fine[:-1], ROOMY, within=tiles[wanted]), MOST_FEATURES[0]))
    at = np.clip(found.centre.imag, 0, len(rows) - 1).astype(int)
    yield replace(found, centre=found.centre + 1j * (rows[at] - at))


def pack_features(found: Described) -> bytes:
    """Return a page's windows in their stored form, which keeps only the signs of the coefficients."""
    features, centre = np.empty(len(found), FEATURE), found.centre
    x, y = np.clip([np.rint(centre.real * 2) * 2, np.rint(centre.imag * 4)], 0, 0xFFFE)
    features["code"], features["x"], features["y"] = found.codes, x + found.light, y
    features["span_x"], features["span_y"] = found.span.real, found.span.imag
    return seal(
        _KIND, FEATURES_VERSION, features[np.unique(features.view("V16"), return_index=True)[1]].tobytes()
    )
