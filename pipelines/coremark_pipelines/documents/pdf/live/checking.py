"""Compare a page in its new fonts with its source, and find the text that is to blame for a difference."""

from __future__ import annotations

import sys
import unicodedata
from collections import Counter

import cv2
import numpy as np

from coremark_core.arrays import Grey, Ints, Mask
from coremark_core.outlines.outline import EM
from coremark_pipelines.documents.pdf.drawing import ShownText
from coremark_pipelines.documents.pdf.live.typesetting import Setting
from coremark_pipelines.documents.pdf.page_grids import Grid
from coremark_pipelines.documents.pdf.source import SourcePage

_TOLERANCE = 96  # grey levels by which a spot of two pixels by two may differ from the source
_REACH = 0.5 * EM  # beyond a glyph's own box, in which the source may have drawn it otherwise


def text_that_differs(
    source: SourcePage, grid: Grid, setting: Setting, original: Grey, rebuilt: Grey, characters: str
) -> set[ShownText] | None:
    """Return the text that lies where a rebuilt page differs from its source, or None if it does not.

    A stand-in cannot look like a glyph that the file lacks, so there the `characters` must be the same.
    """
    stood_in = np.array([each.stand_ins is not None for each in setting.glyphs])[setting.which]
    if stood_in.any() and (misread := _misread(source, grid, setting, stood_in, characters)):
        return misread
    difference = cv2.absdiff(original, rebuilt)
    cv2.threshold(difference, _TOLERANCE, 1, cv2.THRESH_BINARY, difference)
    cv2.erode(difference, np.ones((2, 2), np.uint8), difference)
    if not cv2.countNonZero(difference):
        return None
    for left, top, right, bottom in _boxes(setting, _REACH, difference.shape)[stood_in].tolist():
        difference[top:bottom, left:right] = 0
    if (spots := cv2.findNonZero(difference)) is None:
        return None
    x, y = np.asarray(spots, np.intp).reshape(-1, 2).T  # the source's hints may have moved an edge by a pixel
    hinted = ~(_unlike_nearby(original, rebuilt, y, x) | _unlike_nearby(rebuilt, original, y, x))
    if hinted.all():
        return None
    difference[y[hinted], x[hinted]] = 0
    boxes = enumerate(_boxes(setting, 0, difference.shape).tolist())
    hit = [index for index, (left, top, right, bottom) in boxes if difference[top:bottom, left:right].any()]
    return {source.drawing.shown[operation] for operation in setting.operation[hit].tolist()}


def _misread(
    source: SourcePage, grid: Grid, setting: Setting, stood_in: Mask, rebuilt: str
) -> set[ShownText]:
    """Return the stand-ins in whose place PDFium reads a letter in the source that the rebuilt page lacks."""
    lost = _letters(source.renderer.text(source.index)) - _letters(rebuilt)
    if not lost:
        return set()
    # Most often these belong to an embedded font that does not say what its glyphs mean.
    boxes, operations = _boxes(setting, 0, (grid.height, grid.width))[stood_in], setting.operation[stood_in]
    texts = b"".join(setting.glyphs[each].record.text for each in setting.which[stood_in])
    written, misread = _letters(texts.decode("utf-16-be", "ignore")), set()
    for x, y, character in source.renderer.characters(source.index):
        letters, at = _letters(chr(min(character, sys.maxunicode))), grid.to_pixels.transform((x, y))
        if letters & lost and (here := np.all((boxes[:, :2] <= at) & (boxes[:, 2:] >= at), axis=1)).any():
            if not letters <= written:
                misread |= {source.drawing.shown[operation] for operation in operations[here].tolist()}
            written -= letters
    return misread


def _letters(text: str) -> Counter[str]:
    return Counter(filter(str.isalnum, unicodedata.normalize("NFKD", text)))


def _unlike_nearby(one: Grey, other: Grey, y: Ints, x: Ints) -> Mask:
    """Return which of these pixels of one picture are unlike all that the other has at and beside them."""
    rows, columns = (
        [np.clip(at + step, 0, size - 1) for step in (-1, 0, 1)]
        for at, size in zip((y, x), one.shape, strict=True)
    )
    near, own = (
        np.array([other[row, column] for row in rows for column in columns]),
        one[y, x].astype(np.int16),
    )
    return np.asarray(np.maximum(own - near.max(axis=0), near.min(axis=0) - own) > _TOLERANCE)


def _boxes(setting: Setting, margin: float, shape: tuple[int, ...]) -> Ints:
    """Return left, top, right and bottom around each occurrence. One without a place gets zeros."""
    inked = np.array([each.record.outline.box for each in setting.glyphs], float)
    cells = np.array([(0, -0.2 * EM, each.record.width, 0.8 * EM) for each in setting.glyphs])
    low, high = np.minimum(inked, cells)[:, :2] - margin, np.maximum(inked, cells)[:, 2:] + margin
    centres, halves = ((high + low) / 2)[setting.which, :, None], ((high - low) / 2)[setting.which, :, None]
    linear = setting.maps[..., :2]
    middle, reach = (linear @ centres)[..., 0] + setting.maps[..., 2], (np.abs(linear) @ halves)[..., 0] + 1
    corners = np.nan_to_num(np.hstack([middle - reach, middle + reach + 1]))
    return np.asarray(np.clip(corners, 0, shape[::-1] * 2).astype(np.intp))
