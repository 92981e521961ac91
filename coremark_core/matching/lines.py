"""See only the lines of text in a picture, for a suspect that shows a line or two, or is streaked.

Beside such lines there is blank paper, the border of the crop or a streak, where the page has more text.
All of those are even along the line, and text is not.
"""

from __future__ import annotations

import cv2
import numpy as np

from coremark_core.arrays import Floats, Grey, Mask
from coremark_core.matching.candidates import Pairs
from coremark_core.matching.pictures import blur

# Lengths are in pixels of the page while it is tracked, where the text is about 4.5 high.
LETTER_SIGMA = 0.8
MEAN_REACH = 4.0  # the mean along a line is taken this far to either side
TEXT_SHARE = 0.4  # of the detail at the pairs: a place with less is not text
BLOT_PIXELS = 7  # of a suspect at half size: dark areas that are wider are streaks or stains, not strokes


def line_directions(pairs: Pairs, aspect: float) -> tuple[complex, complex]:
    """Return the usual direction of the pairs' lines in the reference picture, and in the suspect."""
    span = np.where(pairs.mirrored, pairs.span.conj(), pairs.span)
    seen, page = (
        pairs.turn * span + pairs.shear * span.conj(),
        pairs.span.real + 1j * pairs.span.imag / aspect,
    )
    on_page, on_suspect = (complex(np.exp(0.5j * np.angle((each**2).sum()))) for each in (page, seen))
    return on_page, on_suspect


def detail_along(picture: Grey, size: float, direction: complex) -> Floats:
    """Keep what changes along the lines. `size` is the picture's pixels in one of the page's."""
    fine = blur(picture.astype(np.float32), max(LETTER_SIGMA * size, 0.3))
    reach = max(round(MEAN_REACH * size), 1)
    steps = np.arange(-reach, reach + 1) * direction
    x, y = (
        np.maximum(1 - abs(np.arange(-reach, reach + 1) - each[:, None]), 0)
        for each in (steps.real, steps.imag)
    )
    stroke = (y.T @ x / len(steps)).astype(np.float32)
    stroke = stroke[np.ix_(stroke.any(1), stroke.any(0))]  # a thin kernel is several times quicker
    return np.asarray(fine - cv2.filter2D(fine, -1, stroke, borderType=cv2.BORDER_REPLICATE))


def explained_share(text: Mask, places: Floats, reach: float) -> float:
    """Return how much of the passages of text that these places touch lies within `reach` of one.

    `places` has x and y along its last axis, in pixels of the mask.
    """
    x, y = np.clip(np.rint(places), 0, np.array(text.shape[::-1]) - 1).astype(int).T
    around = np.ones((2 * round(reach) + 1,) * 2, np.uint8)
    passages = cv2.connectedComponents(cv2.dilate(text.astype(np.uint8), around))[1]
    near = np.zeros(text.shape, np.uint8)
    near[y, x] = 1
    touched = text & np.isin(passages, np.unique(passages[y, x]))
    return float((touched & (cv2.dilate(near, around) > 0)).sum() / max(touched.sum(), 1))


def without_blots(picture: Grey) -> Grey:
    """Return the ink of a picture on white paper. What a blot hides is filled with its row's mean ink.

    A gap would be as strong an anchor as the blot was, and would take the place of the text's own anchors.
    """
    fine = cv2.GaussianBlur(picture, (3, 3), 0)
    ground = cv2.morphologyEx(fine, cv2.MORPH_CLOSE, np.ones((BLOT_PIXELS, BLOT_PIXELS), np.uint8))
    share = np.minimum(np.arange(256) / (np.quantile(ground[::8, ::8], 0.9) + 1), 1)
    root, clear = (cv2.LUT(ground, np.rint(255 * share**power).astype(np.uint8)) for power in (1, 2))
    ink = cv2.multiply(cv2.subtract(ground, fine), root, scale=1 / 255)
    row = (picture.shape[1] // 6 + 1, 1)
    usual = cv2.divide(cv2.blur(ink, row), np.maximum(cv2.blur(clear, row), np.uint8(13)), scale=255)
    return cv2.bitwise_not(cv2.add(ink, cv2.multiply(cv2.bitwise_not(clear), usual, scale=1 / 255)))


def text_mask(picture: Grey, size: float, direction: complex, places: Floats) -> Mask:
    """Return where a picture changes both along and across the lines, nearly as much as at these places."""
    fine = blur(picture.astype(np.float32), max(LETTER_SIGMA * size, 0.3))
    cos, sin = (direction**2).real, (direction**2).imag
    mixed = np.array(
        [[cos / 4, sin / 2, -cos / 4], [-sin / 2, 0, -sin / 2], [-cos / 4, sin / 2, cos / 4]], np.float32
    )
    energy = blur(abs(cv2.filter2D(fine, -1, mixed, borderType=cv2.BORDER_REPLICATE)), 1.2 * size)
    x, y = np.clip([places.real, places.imag], 0, np.array(picture.shape)[::-1, None] - 1).astype(int)
    text = (energy > TEXT_SHARE * np.median(energy[y, x])).astype(np.uint8)
    side = 2 * round(2 * size) + 1
    return np.asarray(cv2.morphologyEx(text, cv2.MORPH_CLOSE, np.ones((side, side), np.uint8)) > 0)
